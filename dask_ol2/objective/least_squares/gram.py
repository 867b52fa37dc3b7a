"""Fits from moments alone. On a cluster, all of this runs on the worker that holds them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dask_ol2.arrays import Indices, Vector
from dask_ol2.cluster import blas
from dask_ol2.data.statistics import Spread, Transform
from dask_ol2.design.linalg import ShiftedSolver
from dask_ol2.design.moments import Moments, add_outer
from dask_ol2.design.passes.moments import Grouping, GroupMoments
from dask_ol2.design.passes.stream import TaskResult
from dask_ol2.design.summary import Summary
from dask_ol2.driver.rounds.least_squares import Columns, WorkingSetLoop
from dask_ol2.objective.least_squares.dense import GramQuadratic
from dask_ol2.objective.least_squares.quadratic import Anchor, Quadratic, Residual
from dask_ol2.objective.rounding import Rounding, sum_error
from dask_ol2.settings import Control
from dask_ol2.solvers.jobs import Job, Outcome, fit_path, fit_whole
from dask_ol2.storage.checkpoint import Checkpoint

#: Up to this many features, an iteration on all of them costs no more than on a few.
SUBSETS_FROM = 256


@dataclass(frozen=True)
class Setup:
    grouping: Grouping
    p: int
    transform: Transform
    control: Control
    checkpoint: Checkpoint | None = None


def total(setup: Setup, moments: TaskResult) -> Moments:
    return setup.grouping.training(moments.value, 0)


def summary_of(
    transform: Transform, p: int, folds: Iterable[Moments], tests: Sequence[Moments | None] = ()
) -> Summary:
    parts = []
    for moments in folds:
        mean, cross = moments.mean, moments.scatter[p:, :p].copy()
        if not transform.centre:
            cross += moments.weight * np.outer(mean[p:], mean[:p])
        parts.append((moments.weight, mean, moments.scatter.diagonal().copy(), cross))
    weight, means, scatters, crosses = map(np.array, zip(*parts, strict=True))
    trivial = np.full((len(tests), crosses.shape[1]), np.nan)
    for k, test in enumerate(tests):
        if test is not None:
            misses = test.mean[p:] - transform.centre * means[1 + k, p:]
            trivial[k] = test.scatter.diagonal()[p:] / test.weight + misses**2
    columns = Spread(weight, means[:, :p], scatters[:, :p])
    targets = Spread(weight, means[:, p:], scatters[:, p:])
    return Summary(transform, columns, targets, crosses, trivial)


def summarise(setup: Setup, moments: GroupMoments) -> Summary:
    grouping, folds = setup.grouping, range(1 + setup.grouping.splits)
    training = (grouping.training(moments, fold) for fold in folds)
    tests = [grouping.test(moments, fold) for fold in folds[1:]]
    return summary_of(setup.transform, setup.p, training, tests)


class _Subsets(Columns):
    """Offers a Gram matrix to `WorkingSetLoop`."""

    def __init__(self, quadratic: GramQuadratic) -> None:
        self._quadratic = quadratic
        self.size = self.capacity = quadratic.size
        self.rounding: Rounding = quadratic.rounding

    def evaluate(self, x: Vector) -> Residual:
        return self._quadratic.evaluate(x)

    def restricted(self, columns: Indices) -> tuple[Indices, Quadratic]:
        return columns, self._quadratic.restricted(columns)


class FoldGram:
    """One fold's centred, scaled Gram matrix, shared by its targets and penalties."""

    def __init__(self, moments: Moments, summary: Summary, fold: int = 0) -> None:
        self._summary, self._fold, self._unit = summary, fold, sum_error(moments.rows)
        scaling, transform = summary.scalings[fold], summary.transform
        scale, p = scaling.scale, scaling.scale.size
        gram, magnitude = moments.scatter[:p, :p].copy(), moments.magnitude.copy()
        self._squares = moments.scatter.diagonal()[p:].copy()
        if not transform.centre:
            add_outer(gram, np.sqrt(moments.weight) * moments.mean[:p], 1.0)
            magnitude += moments.weight * moments.mean**2
            self._squares += moments.weight * moments.mean[p:] ** 2
        if scaling.rescaled:
            gram /= scale
            gram /= scale[:, None]
        self._solver = ShiftedSolver(gram)
        self._magnitude, self._target_magnitude = magnitude[:p] / scale**2, magnitude[p:]

    def _at_zero(self, target: int) -> Anchor:
        size = float(self._target_magnitude[target])
        residual = Residual(
            float(self._squares[target]),
            self._summary.correlation(self._fold, target),
            blur=self._unit * size**0.5,
            noise=self._unit * size,
        )
        return Anchor(np.zeros(self._magnitude.size), residual)

    def fit_path(
        self,
        job: Job,
        control: Control,
        checkpoint: Checkpoint | None = None,
        test: Moments | None = None,
        anchor: Anchor | None = None,
    ) -> list[Outcome]:
        quadratic = GramQuadratic(self._solver, self._magnitude, self._unit)
        quadratic.anchor(*(anchor or self._at_zero(job.target)))
        grows = anchor is None and quadratic.size > SUBSETS_FROM and suits_subsets(job, control)
        fit = (
            WorkingSetLoop(_Subsets(quadratic), blas.threads_for).fit
            if grows
            else partial(fit_whole, quadratic)
        )

        def test_error(x: Vector) -> float:
            if test is None:
                return np.nan
            return test.squared_error(*self._summary.model(self._fold, job.target, x), job.target)

        with blas.threads_for(quadratic.size**2):
            return fit_path(job, control, checkpoint, fit, test_error)


def suits_subsets(job: Job, control: Control) -> bool:
    return control.settings.stopping == "gap" and job.penalty.is_sparse


def fit_paths(
    setup: Setup,
    moments: TaskResult,
    summary: Summary,
    jobs: Sequence[Job],
    anchors: Sequence[Anchor] | None = None,
) -> list[list[Outcome]]:
    outcomes: list[list[Outcome]] = [[] for _ in jobs]
    for fold in sorted({job.fold for job in jobs}):
        gram = FoldGram(setup.grouping.training(moments.value, fold), summary, fold)
        test = setup.grouping.test(moments.value, fold) if fold else None
        for k, job in enumerate(jobs):
            if job.fold == fold:
                anchor = anchors[k] if anchors else None
                outcomes[k] = gram.fit_path(job, setup.control, setup.checkpoint, test, anchor)
        del gram  # before the next is made
    return outcomes
