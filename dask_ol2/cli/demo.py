"""`dask-ol2 demo`: the whole job, on synthetic data whose answer is known."""

import math
import os
import shutil
import tempfile
import time

import click

from dask_ol2.cli import console, flags, summaries
from dask_ol2.cli.placement import Placement

TRUE_FEATURES = 20
#: The demo's workers. More would take longer to start than they save.
WORKERS = 2
L1_RATIO = 0.9


@click.command("demo", cls=flags.Command, short_help="Fit synthetic data on a local cluster.")
@click.option("--rows", type=click.IntRange(2), default=50_000, show_default=True)
@click.option("--features", type=click.IntRange(1), default=500, show_default=True)
@click.option("--scratch", type=click.Path(exists=True, file_okay=False), help="Where to write.")
@flags.reporting
@flags.local_cluster
def command(
    rows: int,
    features: int,
    scratch: str | None,
    as_json: bool,
    workers: int | None,
    memory_limit: int | None,
) -> None:
    """Write a correlated synthetic dataset to zarr, fit it on a local cluster, and remove it.

    \b
    Examples:
      dask-ol2 demo
      dask-ol2 demo --rows 500000 --features 1000 --workers 2 --memory-limit 512MiB
    """
    placement = Placement(None, workers or WORKERS, memory_limit)
    from dask_ol2 import OrderedElasticNet, write_dataset
    from dask_ol2.datasets.synthetic import Design

    design = Design(rows, features, min(TRUE_FEATURES, features))
    with tempfile.TemporaryDirectory(prefix="dask-ol2-demo-", dir=scratch) as folder:
        _check_room(folder, 8 * rows * (features + 1))
        with placement.site(stay_here=False) as site:
            console.say(f"Writing {rows:,} × {features:,} correlated values to a zarr store ...")
            store = os.path.join(folder, "demo.zarr")
            dataset = write_dataset(store, *design.arrays(), progress=console.progress())
            console.say(f"Fitting {site.description} ...")
            # With noise of variance 1, this alpha puts λ on the scale of a null feature's z-score.
            model = OrderedElasticNet(
                1 / (L1_RATIO * math.sqrt(rows)),
                l1_ratio=L1_RATIO,
                standardize=True,
                client=site.client,
                progress=console.progress(),
            )
            start = time.perf_counter()
            model.fit(dataset.X, dataset.y)
            seconds = time.perf_counter() - start
    model.target_name_ = "y"
    found = int((model.coef_ * design.coef > 0).sum())
    facts = summaries.model_facts(model)
    facts |= {"n_true": design.true_features, "n_true_found": found, "seconds": seconds}
    others = console.counted(facts["n_nonzero"] - found, "other")
    lines = [
        *summaries.model_rows(model, facts, site.description),
        ("Time", f"{seconds:.1f} s for the fit"),
        ("Found", f"{found} of the {design.true_features} true features, and {others}"),
    ]
    console.report(facts, lines, as_json)
    console.exit_unless(model.converged_)


def _check_room(folder: str, needed: int) -> None:
    from dask_ol2.cluster.capacity import format_bytes

    free = shutil.disk_usage(folder).free
    if needed > free:
        raise OSError(
            f"The data takes {format_bytes(needed)}, but {os.path.dirname(folder)} has "
            f"{format_bytes(free)} free. Lower --rows or --features, or pass --scratch."
        )
