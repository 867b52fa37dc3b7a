"""Logistic fits of the stores, on two workers of 512 MiB. A case is a y above the median."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import zarr

from benchmarks.common import Run, heading, row, timed, verdict, watched_cluster
from benchmarks.problems import alpha_max, dense_store, tall_store
from dask_ol2 import (
    ConvergenceWarning,
    OrderedLogisticRegressionCV,
    OrderedPenalty,
    sequences,
    solve,
)
from dask_ol2.datasets.dataset import Dataset


def _classes(run: Run, data: Dataset) -> Any:
    y = data.y[:]
    path, chunks = run.folder / "classes.zarr", data.y.chunks
    values, config = (y > np.median(y)).astype(np.int8), {"write_empty_chunks": True}
    return zarr.create_array(path, data=values, chunks=chunks, overwrite=True, config=config)


def _net(X: Any, y: Any) -> OrderedPenalty:
    """With an intercept, the squared loss and the logistic have the same α_max."""
    lam = sequences.bh(X.shape[1], 0.1)
    return OrderedPenalty(alpha_max(X, y) / 12 * lam, 10 * lam)


def _ridge(X: Any, y: Any) -> OrderedPenalty:
    return OrderedPenalty(l2=1000 * sequences.bh(X.shape[1], 0.1))


def _single(
    run: Run, label: str, data: Dataset, most: int, most_ratio: float = np.inf, penalty: Any = _net
) -> None:
    y = _classes(run, data)
    with watched_cluster() as cluster:
        squared = partial(solve, data.X, data.y, penalty(data.X, data.y), fit_intercept=True)
        logistic = partial(
            solve, data.X, y, penalty(data.X, y), loss="logistic", fit_intercept=True
        )
        (floor, _), (seconds, fit) = timed(squared), timed(logistic)
        met = fit.n_passes <= most and seconds <= most_ratio * floor and not cluster.restarts
        target = f"≤ {most} passes" + f", ≤ {most_ratio:g}×" * (most_ratio < np.inf)
        figures = (
            np.count_nonzero(fit.coef),
            f"{fit.n_passes:.1f}",
            f"{seconds:.1f}",
            f"{seconds / floor:.2f}",
        )
        row(label, fit.strategy, *figures, f"{target}: {verdict(met)}", cluster.peak_mib)


def _search(run: Run, data: Dataset) -> None:
    y = _classes(run, data)
    with watched_cluster() as cluster:
        seconds, model = timed(partial(OrderedLogisticRegressionCV().fit, data.X, y))
        met = verdict(model.n_passes_ <= 40 and not cluster.restarts)
        label, active = f"tall search, {model.alphas_.size} alphas", np.count_nonzero(model.coef_)
        figures = active, f"{model.n_passes_:.1f}", f"{seconds:.1f}", ""
        row(label, model.strategy_, *figures, f"≤ 40 passes: {met}", cluster.peak_mib)


def main(run: Run) -> None:
    heading(
        "Logistic, out of core, two workers of 512 MiB",
        *("work", "strategy", "active", "passes", "seconds", "over least squares", "target"),
        "peak of a worker, MiB",
    )
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        if run.wants("tall fit"):
            _single(run, "tall fit", tall_store(run), 8, 3)
        if run.wants("wide fit"):
            _single(run, "wide fit", dense_store(run, 1000, run.scaled(500_000), 20, "float32"), 10)
        for label, n, p in (
            ("wide ridge", 1000, run.scaled(500_000)),
            ("tiled ridge", run.scaled(50_000), 4000),
        ):
            if run.wants(label):
                _single(run, label, dense_store(run, n, p, 20, "float32"), 99, penalty=_ridge)
        if run.wants("tall search"):
            _search(run, tall_store(run))
