"""Searches of several targets: their passes, beside those of one."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.cohorts import CAUSAL, cohort
from benchmarks.common import MIB, Run, heading, row, timed, verdict, watched_cluster
from benchmarks.problems import tall_store
from dask_ol2 import OrderedLassoCV, open_dataset, progress
from dask_ol2.data.inputs import as_source
from dask_ol2.estimators.prediction import scores_of


class _Sweeps(progress.Tracker):
    """Counts the passes, with those over the workers' cache, which `n_passes_` leaves out."""

    count = 0

    def stage(self, label: str, total: int | None, unit: str) -> None:
        self.count += label.startswith("Pass")


def _traits(X: Any, count: int, rng: np.random.Generator) -> Any:
    """Each has its own features, which explain half of it."""
    effects = np.zeros((count, X.shape[1]))
    for own in effects:
        own[rng.choice(own.size, min(CAUSAL, own.size), replace=False)] = rng.normal(size=CAUSAL)
    genetic = scores_of(as_source(X), effects).compute()
    return genetic / genetic.std(axis=0) + rng.standard_normal(genetic.shape)


def _searches(run: Run, title: str, X: Any, count: int, memory: int, most: Any) -> None:
    """most(passes) is the target, given those of one."""
    rng = np.random.default_rng(run.seed)
    Y, alone = _traits(X, count, rng), 0.0
    heading(
        f"{title}, {X.shape[0]:,} × {X.shape[1]:,}, on two workers of {memory:,} MiB",
        *("targets", "strategy", "passes", "with cached ones", "seconds", "target"),
    )
    for label, y in ("1", Y[:, 0]), (str(count), Y):
        with watched_cluster(2, memory * MIB) as cluster, progress.tracking(sweeps := _Sweeps()):
            seconds, model = timed(partial(OrderedLassoCV(patience=5).fit, X, y))
            met = sweeps.count <= most(alone) and model.converged_ and not cluster.restarts
        target = f"≤ {most(alone):.0f}: {verdict(met)}" if alone else ""
        row(
            label, model.strategy_, f"{model.n_passes_:.1f}", sweeps.count, f"{seconds:.0f}", target
        )
        alone = alone or sweeps.count


def main(run: Run) -> None:
    if run.wants("tall"):
        X = tall_store(run).X
        _searches(run, "tall", X, 20, 512, lambda _: 1.0)
    if run.wants("cohort"):
        X = open_dataset(cohort(run, 2000, run.scaled(20_000))).X
        _searches(run, "cohort", X, 10, 2048, lambda passes: 2 * passes)
