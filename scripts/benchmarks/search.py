"""Searches with their default settings: passes on wide data, and who does the computing."""

import sys
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import clone

from benchmarks.common import (
    MIB,
    Run,
    heading,
    in_a_fresh_process,
    peak_resident,
    row,
    timed,
    verdict,
    watched_cluster,
)
from benchmarks.problems import dense_store
from dask_ol2 import (
    ConvergenceWarning,
    OrderedElasticNetCV,
    OrderedLassoCV,
    OrderedRidgeCV,
)
from dask_ol2.driver.routes import pool

#: Each search, and the most passes that it should take.
WIDE = (
    (OrderedRidgeCV(sequence="constant"), 4),
    (OrderedRidgeCV(), 60),
    (OrderedElasticNetCV(patience=5), 10),
)
CLIENT_MIB = 1536


def wide(run: Run) -> None:
    searches = [(model, most) for model, most in WIDE if run.wants(repr(model))]
    if not searches:
        return
    data = dense_store(run, 1000, run.scaled(250_000), 20, "float32")
    heading(
        "{:,} × {:,} float32, 5 folds × 100 alphas, two workers of 512 MiB".format(*data.shape),
        *("search", "strategy", "alphas tried", "chosen", "active", "passes", "target", "seconds"),
        *("restarts", "peak of a worker, MiB", "of the client and scheduler, MiB"),
    )
    for search, most in searches:
        with watched_cluster() as cluster:
            Path("/proc/self/clear_refs").write_text("5")  # forgets this process's peak
            seconds, model = timed(partial(clone(search).fit, data.X, data.y))
            peak = peak_resident() // MIB
            met = model.n_passes_ <= most and not cluster.restarts and peak < CLIENT_MIB
            row(
                f"`{model!r}`",
                model.strategy_,
                model.alphas_.size,
                1 + model.alphas_.tolist().index(model.alpha_),
                f"{np.count_nonzero(model.coef_):,}",
                f"{model.n_passes_:.1f}",
                f"≤ {most}: {verdict(met)}",
                f"{seconds:.0f}",
                cluster.restarts,
                cluster.peak_mib,
                f"{peak:,}",
            )
            del model


def _shares(run: Run, search: Any, is_here: bool) -> tuple[float, float, float, int, int]:
    """The seconds and passes, this process's share of the computing and its MiB, and restarts."""
    warnings.simplefilter("error", ConvergenceWarning)
    pool.WORKER_PARTS = sys.maxsize if is_here else pool.WORKER_PARTS
    data = dense_store(run, 1000, run.scaled(200_000), 20, "float32")
    with watched_cluster() as cluster:

        def spent() -> Any:
            return np.array([time.process_time(), *cluster.client.run(time.process_time).values()])

        before = spent()
        seconds, model = timed(partial(search.fit, data.X, data.y))
        times, peak = spent() - before, peak_resident() // MIB
        return seconds, model.n_passes_, times[0] / times.sum(), peak, cluster.restarts


def shares(run: Run) -> None:
    data = dense_store(run, 1000, run.scaled(200_000), 20, "float32")
    heading(
        "Who computes: {:,} × {:,} float32, two workers of 512 MiB".format(*data.shape),
        *("search", "the pool is on", "passes", "seconds", "the client and scheduler's share"),
        *("their peak, MiB", "target"),
    )
    search, floor = OrderedLassoCV(patience=5), 0.0
    for place in "the client", "the workers":
        seconds, passes, share, peak, restarts = in_a_fresh_process(_shares, run, search, not floor)
        met = verdict(share <= 0.25 and peak <= 600 and seconds <= floor and not restarts)
        target, floor = f"≤ 25%, ≤ 600 MiB, no slower: {met}" * bool(floor), seconds
        row(f"`{search!r}`", place, f"{passes:.1f}", f"{seconds:.0f}", f"{share:.0%}", peak, target)


def main(run: Run) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)  # so that every fit is certified
        warnings.filterwarnings("ignore", "The search has read the data")
        wide(run)
        if run.wants("shares"):
            shares(run)
