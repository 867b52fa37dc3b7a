"""`dask-ol2 fit`: from any data to a certified model."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from dask_ol2.cli import console, flags, models, outputs, repeats, summaries
from dask_ol2.cli.placement import is_copy, is_small, take_placement
from dask_ol2.errors import DataError

if TYPE_CHECKING:
    from dask_ol2.datasets.dataset import Dataset

#: Columns whose standard deviations differ by more than this get a hint to standardize.
UNEVEN_SCALES = 100
#: The least memory that a fit takes in this process, for each feature.
FEATURE_BYTES = 120

_model, _solver = flags.in_section("The model"), flags.in_section("The solver")
_search = flags.in_section("The search, without --alpha")


@click.command("fit", cls=flags.Command, short_help="Fit a model to a file or a dataset.")
@flags.data
@click.option("-o", "--output", metavar="MODEL", help="Save the model to this file or URL.")
@flags.force
@flags.scratch
@flags.storage
@flags.reporting
@_model(
    "--loss",
    type=click.Choice(list(models.BY_LOSS)),
    default="squared",
    help="logistic is for two classes or more, and poisson for counts. Default: squared.",
)
@_model("--penalty", **flags.PENALTY)
@_model(
    "--alpha",
    type=flags.Number(0, min_open=True),
    help="The penalty's strength. Without it, cross-validation chooses.",
)
@_model("--l1-ratio", type=flags.Number(0, 1), help="The elastic net's share of l1. Default: 0.5.")
@_model("--sequence", type=click.Choice(flags.SEQUENCES), help="The weights by rank. Default: bh.")
@_model("--q", type=flags.Number(0, 1, min_open=True), help="Shapes the sequence. Default: 0.1.")
@_model("--positive", is_flag=True, help="Hold the penalised coefficients at or above zero.")
@_model(
    "--class-weight",
    type=click.Choice(["balanced"]),
    help="With --loss logistic, give every class the same total weight.",
)
@_model("--standardize", is_flag=True, help="Penalise columns as if scaled to unit deviation.")
@_model("--no-intercept", is_flag=True, help="Fit no intercept.")
@_search("--cv", type=click.IntRange(2), metavar="FOLDS", help=f"Default: {models.FOLDS}.")
@_search("--alphas", type=click.IntRange(1), metavar="N", help="How many to try. Default: 100.")
@_search(
    "--eps",
    type=flags.Number(0, 1, min_open=True, max_open=True),
    help="The last alpha, as a share of the first. Default: as low as the data needs.",
)
@_search(
    "--patience",
    type=click.IntRange(0),
    metavar="N",
    help=f"Stop after N alphas that lower no error; 0 tries all. Default: {models.PATIENCE}.",
)
@_search(
    "--selection",
    type=click.Choice(["min", "1se"]),
    help="The least error, or the largest alpha within a standard error of it. Default: min.",
)
@_solver(
    "--tol",
    type=flags.Number(0, 1, min_open=True, max_open=True),
    help="The relative duality gap to reach. Default: 1e-6.",
)
@_solver("--max-iter", type=click.IntRange(1), metavar="N", help="Default: 10000.")
@_solver("--strategy", type=click.Choice(flags.STRATEGIES), help="Default: auto.")
@_solver("--checkpoint", metavar="FOLDER", help="Save progress here. The same command resumes.")
@flags.cluster
@flags.reading
def command(
    data: tuple[str, ...],
    output: str | None,
    force: bool,
    scratch: str | None,
    storage_options: dict[str, Any] | None,
    as_json: bool,
    checkpoint: str | None,
    **given: Any,
) -> None:
    """Fit DATA: a zarr dataset, or any file that `convert` reads. A text target gives a classifier.

    Small data is fitted in this process, and large data on a local cluster, unless a flag says
    where. The exit code is 3 if the fit did not converge.

    \b
    Examples:
      dask-ol2 fit train.csv --target y --standardize -o y.model
      dask-ol2 fit cases.csv --target ill --loss logistic --covariate age --standardize
      dask-ol2 fit chr*.bed --target-file pheno.txt --target height --covariate-file covar.txt
      dask-ol2 fit train.zarr --penalty ridge --alpha 10 --workers 4 --memory-limit 2GiB
      dask-ol2 fit s3://bucket/train.zarr --scheduler tcp://scheduler:8786 --json
    """
    reading, placement = flags.take_read_options(given), take_placement(given)
    request, place = models.Request(**given), None
    if reading.offset is not None and request.loss != "poisson":
        raise click.UsageError(f"--offset has no effect with --loss {request.loss}.")
    inputs = [*data, *reading.files]
    folders = {"--checkpoint": checkpoint, "--scratch": scratch}
    outputs.check_outside(folders, inputs, storage_options)
    if output is not None:
        place = outputs.free_file(output, force, inputs, storage_options)
    outputs.check_present(inputs, storage_options)
    from dask_ol2 import save_model
    from dask_ol2.cluster.capacity import address_space
    from dask_ol2.formats.conversion import opened

    reading = replace(reading, most_features=address_space() // FEATURE_BYTES)
    reading = replace(reading, counts=request.loss == "poisson")
    running: dict[str, Any] = {"storage_options": storage_options, "progress": console.progress()}
    with opened(data, reading, scratch=scratch, **running) as dataset:
        if dataset.y is None:
            raise DataError(_no_target(dataset))
        repeats.warn_if_target_is_a_feature(dataset)
        small, copied = is_small(dataset.X), is_copy(dataset.X, data[0], storage_options)
        # A checkpoint would not know the next run's copy, and remote workers may not see this one.
        unshared = copied and bool(checkpoint or (placement.scheduler and not scratch))
        if unshared and not small:
            _check_copy(checkpoint)
        with placement.site(stay_here=small) as site:
            running |= {"client": site.client, "memory_limit": placement.memory_limit}
            load = site.client is None or (small and unshared)
            model, alpha = models.fit(request, dataset, load, checkpoint=checkpoint, **running)
            model.id_name_ = reading.id or dataset._preparation.id
            # Saved before the cluster stops, in case it does not stop cleanly.
            if place is not None:
                save_model(model, place.url, overwrite=force, storage_options=storage_options)
    facts = summaries.model_facts(model) | {"penalty": request.penalty, "alpha": alpha}
    rows = summaries.model_rows(model, facts, site.description)
    if place is not None:
        rows.append(("Wrote", place))
    console.report(facts | {"output": place and str(place)}, rows, as_json)
    _advise(model, request, facts)
    console.exit_unless(model.converged_)


def _no_target(dataset: "Dataset") -> str:
    names = dataset.feature_names
    if dataset._preparation.cohort_size:
        return "None of the samples has a phenotype of its own. Give --target-file."
    among = f" The columns are {summaries.listed(names)}." if names else ""
    return f"The data has no target. Name it with --target, or give --target-file.{among}"


def _check_copy(checkpoint: str | None) -> None:
    if checkpoint:
        raise DataError(
            "--checkpoint cannot resume from a temporary copy of large data. Convert it once, "
            "by `dask-ol2 convert` with the flags that read it, and fit that dataset without them."
        )
    console.note(
        "The workers must read a copy of the data in this machine's temporary folder. If they run "
        "elsewhere, pass --scratch with a folder or URL that they share."
    )


def _advise(model: Any, request: models.Request, facts: summaries.Facts) -> None:
    spreads = model.feature_std_.copy()
    spreads[summaries.covariates(model)] = 0.0
    varying = spreads.nonzero()[0]
    if varying.size and not request.standardize:
        low, high = varying[spreads[varying].argmin()], spreads.argmax()
        if spreads[high] > UNEVEN_SCALES * spreads[low]:
            names = summaries.feature_names(model)
            console.note(
                f"The columns' standard deviations run from {spreads[low]:.3g} ({names[low]}) to "
                f"{spreads[high]:.3g} ({names[high]}), so the penalty favours the wide ones. "
                "--standardize treats them alike."
            )
    if facts["constant_target"]:
        console.note("The target is the same in every row, so there is nothing to predict.")
    elif not facts["converged"]:
        return  # a warning has said what to do, and the coefficients prove nothing
    elif request.alpha is not None and not facts["n_nonzero"]:
        each = "penalised coefficient" if facts["covariates"] else "coefficient"
        held = " With --positive, it may be that none can rise above zero." * request.positive
        console.note(
            f"Every {each} is zero. Lower --alpha, or leave it out to have it chosen.{held}"
        )
    elif not facts["n_nonzero"]:
        console.note("The model is empty: no feature helped enough to predict held-out rows.")
    elif (
        facts["loss"] != "logistic"
        and facts["cv_score"] is not None
        and facts["cv_score"] <= facts["trivial_score"]
    ):
        rival = "the covariates alone" if facts["covariates"] else "one with no features"
        console.note(f"On held-out rows, the model did no better than {rival}.")
