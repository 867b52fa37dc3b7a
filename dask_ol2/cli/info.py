"""`dask-ol2 info`: what a model or a dataset holds."""

import dataclasses
from typing import Any

import click

from dask_ol2.cli import console, flags, outputs, repeats, several, summaries
from dask_ol2.cli.placement import Placement, in_memory, is_small, take_placement
from dask_ol2.storage.files import read_start
from dask_ol2.storage.location import Location
from dask_ol2.storage.probing import kind_of

#: A model file is a zip whose first member has this name, which starts at this byte.
_MEMBER, _NAME_AT = b"model.json", 30


@click.command("info", cls=flags.Command, short_help="Describe a model or a dataset.")
@click.argument("paths", metavar="MODEL|DATA...", nargs=-1, required=True)
@click.option("--penalty", **flags.PENALTY)
@flags.scratch
@flags.storage
@flags.reporting
@flags.cluster
@flags.marks
@flags.reading
def command(
    paths: tuple[str, ...],
    penalty: str,
    scratch: str | None,
    storage_options: dict[str, Any] | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Describe a model, or give the shape and chunks of DATA and the plan for fitting it.

    The plan is that of `fit` with these flags and a small --alpha. Of a large zarr dataset, only
    the metadata is read.

    \b
    Examples:
      dask-ol2 info y.model
      dask-ol2 info train.zarr --penalty ridge --workers 2 --memory-limit 512MiB
    """
    reading, placement = flags.take_read_options(given), take_placement(given)
    path, *more = paths
    if not more and _is_model(Location.of(path, storage_options)):
        if reading.given() or placement.is_chosen or scratch or penalty != flags.PENALTY["default"]:
            raise click.UsageError("That is a model, and those flags apply only to data.")
        from dask_ol2.estimators.gathering import members
        from dask_ol2.estimators.saved import outline

        model = outline(Location.of(path, storage_options))
        facts, rows = several.described(model, list(map(summaries.model_facts, members(model))))
        console.report({"kind": "model", **facts}, rows, as_json)
        return
    outputs.check_outside({"--scratch": scratch}, [*paths, *reading.inputs], storage_options)
    outputs.check_present([*paths, *reading.inputs], storage_options)
    from dask_ol2.formats.conversion import opened

    access: dict[str, Any] = {"storage_options": storage_options, "progress": console.progress()}
    with opened(paths, reading, scratch=scratch, **access) as dataset:
        repeats.warn_if_target_is_a_feature(dataset)
        facts = summaries.dataset_facts(dataset)
        plan, line = _plan(dataset, penalty, placement)
    rows = [*summaries.dataset_rows(facts), ("Plan", line)]
    console.report({"kind": "dataset", **facts, "plan": plan}, rows, as_json)


def _is_model(location: Location) -> bool:
    if kind_of(location) != "file":
        return False
    start = read_start(location, _NAME_AT + len(_MEMBER))
    return start.startswith(b"PK") and start[_NAME_AT:] == _MEMBER


def _plan(dataset: Any, penalty: str, placement: Placement) -> tuple[dict[str, Any] | None, str]:
    import numpy as np

    from dask_ol2.data.inputs import MATRIX, TARGET, Inputs, as_source
    from dask_ol2.data.sources.memory import MemorySource
    from dask_ol2.driver.planner import make_plan
    from dask_ol2.errors import MemoryLimitError
    from dask_ol2.fitting.options import Options
    from dask_ol2.fitting.workspace import open_problem
    from dask_ol2.objective.problem import Workload

    classes = len(dataset.classes or ())
    # Only the targets' shape bears on the plan.
    width = classes if classes > 2 else len(dataset.target_names or ()) or 1
    targets = np.broadcast_to(np.int8(0), (dataset.shape[0], width))
    with placement.site(stay_here=is_small(dataset.X)) as site:
        matrix = as_source(in_memory(dataset.X, MATRIX, 2) if site.client is None else dataset.X)
        inputs = Inputs(matrix, MemorySource(targets, TARGET), None)
        limit = placement.memory_limit
        options = Options(
            fit_intercept=True, client=site.client, memory_limit=limit, progress=False
        )
        try:
            with open_problem(inputs, options) as problem:
                plan = make_plan(problem, "auto", Workload(sparse=penalty != "ridge"))
        except MemoryLimitError as error:
            return None, f"none. {error}"
    return {
        k: v for k, v in dataclasses.asdict(plan).items() if k != "solvers"
    }, f"{site.description}, {plan}"
