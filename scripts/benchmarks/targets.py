"""Searches of several targets: their passes, beside those of one."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.cohorts import CAUSAL, cohort
from benchmarks.common import MIB, Run, heading, row, timed, verdict, watched_cluster
from benchmarks.problems import tall_store
from dask_ol2 import OrderedElasticNetCV, open_dataset
from dask_ol2.data.inputs import as_source
from dask_ol2.estimators.prediction import scores_of

#: The share of each target's values that are missing, where some are.
GAPS = 0.05


def _traits(X: Any, count: int, rng: np.random.Generator) -> Any:
    """Each has its own features, which explain half of it."""
    effects = np.zeros((count, X.shape[1]))
    for own in effects:
        own[rng.choice(own.size, min(CAUSAL, own.size), replace=False)] = rng.normal(size=CAUSAL)
    genetic = scores_of(as_source(X), effects).compute()
    return genetic / genetic.std(axis=0) + rng.standard_normal(genetic.shape)


def _searches(run: Run, title: str, X: Any, count: int, memory: int, most: Any) -> None:
    rng = np.random.default_rng(run.seed)
    Y, alone = _traits(X, count, rng), 0.0
    heading(
        f"{title}, {X.shape[0]:,} × {X.shape[1]:,}, on two workers of {memory:,} MiB",
        *("targets", "strategy", "passes", "seconds", "target"),
    )
    gapped = np.where(rng.random(Y.shape) < GAPS, np.nan, Y)
    for label, y in ("1", Y[:, 0]), (count, Y), (f"{count}, each with {GAPS:.0%} gaps", gapped):
        with watched_cluster(2, memory * MIB) as cluster:
            seconds, model = timed(partial(OrderedElasticNetCV(patience=5).fit, X, y))
            met = model.n_passes_ <= most(alone) and model.converged_ and not cluster.restarts
        target = f"≤ {most(alone):.1f}: {verdict(met)}" if alone else ""
        row(label, model.strategy_, f"{model.n_passes_:.1f}", f"{seconds:.0f}", target)
        alone = alone or model.n_passes_


def main(run: Run) -> None:
    if run.wants("tall"):
        X = tall_store(run).X
        _searches(run, "tall", X, 20, 512, lambda _: 1.0)
    if run.wants("cohort"):
        X = open_dataset(cohort(run, 5000, run.scaled(100_000))).X
        _searches(run, "cohort", X, 10, 2048, lambda passes: 2 * passes)
