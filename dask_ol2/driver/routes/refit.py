"""Fits that rounding stopped short are taken further from a QR factor, which costs one more pass.

Nearly equal columns, such as the start and end times of events, differ by less than AᵀA can show.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dask_ol2.arrays import Indices, Vector
from dask_ol2.design.passes.memory_plan import MOST_REREADS, Demand, plan_memory
from dask_ol2.design.passes.moments import Grouping, sum_groups
from dask_ol2.design.passes.stream import Stream, TaskResult
from dask_ol2.design.summary import Summary
from dask_ol2.design.triangles import Triangle, TriangleSum
from dask_ol2.objective.least_squares.dense import RootQuadratic
from dask_ol2.objective.problem import Problem
from dask_ol2.objective.rounding import sum_error
from dask_ol2.settings import Control
from dask_ol2.solvers.jobs import Job, Outcome, fit_path, fit_whole, take_further

#: A gap below this is not worth the pass: the tolerance is at fault, and not the columns.
GOOD_ENOUGH = 1e-10
#: Beyond this many columns, each Newton step would take many seconds.
MOST_COLUMNS = 2500
#: Squares that a factorization needs at once, with NumPy's copies.
SQUARES = 8


@dataclass(frozen=True)
class _Setup:
    grouping: Grouping
    summary: Summary
    control: Control
    unit: float

    def quadratic(self, training: Triangle, job: Job) -> RootQuadratic:
        scale, upper = self.summary.scalings[job.fold].scale, training.upper[:, 1:]
        squares, target = np.einsum("ij,ij->j", upper, upper), scale.size + job.target
        if self.summary.transform.centre:
            upper = upper[1:]  # the first row holds the means
        columns = np.ascontiguousarray((upper[:, : scale.size] / scale).T)
        magnitude = squares[: scale.size] / scale**2
        return RootQuadratic(
            columns, upper[:, target], magnitude, self.unit, float(squares[target])
        )

    def test_error(self, test: Triangle | None, job: Job, x: Vector) -> float:
        if test is None:
            return np.nan
        whole, fold = self.summary.scalings[0], self.summary.scalings[job.fold]
        centres = self.summary.target_centre[:, job.target]
        v, coef = np.zeros(test.upper.shape[1]), x / fold.scale
        v[0] = centres[job.fold] - centres[0] - (fold.centre - whole.centre) @ coef
        v[1 : 1 + x.size], v[1 + x.size + job.target] = coef, -1.0
        return test.mean_square(v)


def fit_paths(setup: _Setup, triangles: TaskResult, jobs: Sequence[Job]) -> list[Outcome]:
    found: dict[int, Outcome] = {}
    for fold in sorted({job.fold for job in jobs}):
        training = setup.grouping.training(triangles.value, fold)
        test = setup.grouping.test(triangles.value, fold) if fold else None
        for k, job in enumerate(jobs):
            if job.fold == fold:
                fit = partial(fit_whole, setup.quadratic(training, job))
                error = partial(setup.test_error, test, job)
                (found[k],) = fit_path(job, setup.control, None, fit, error)
    return [found[k] for k in range(len(jobs))]


def _nothing(_: object) -> None:
    return None


def _is_short(outcome: Outcome) -> bool:
    return outcome.stop_reason == "precision" and outcome.gap > GOOD_ENOUGH


def refit(
    problem: Problem,
    summary: Summary,
    jobs: Sequence[Job],
    outcomes: list[list[Outcome]],
    columns: Indices | None = None,
) -> None:
    """Replace the outcomes that fell short, if there is room. `columns` are those summarised."""
    if not any(_is_short(outcome) for path in outcomes for outcome in path):
        return
    grouping, (_, targets, p) = Grouping.of(problem), summary.cross.shape
    square = 8 * (1 + p + targets) ** 2
    held = grouping.count * square
    demand = Demand(held + SQUARES * square, held + SQUARES * square, held)
    if p > MOST_COLUMNS or demand.least > problem.runner.capacity.budget:
        return
    memory = plan_memory(problem, demand, axis=0, whole=True, reread=False)
    if memory.tiling.passes > MOST_REREADS:
        return
    shift = np.concatenate([summary.scalings[0].centre, summary.target_centre[0]])
    start, stream = partial(TriangleSum, shift), Stream(problem, memory)
    triangles, _ = sum_groups(problem, stream, "triangle", start, columns, _nothing)
    setup = _Setup(grouping, summary, problem.control, sum_error(problem.inputs.matrix.shape[0]))
    further = partial(problem.runner.run, "refit", fit_paths, setup, triangles)
    take_further(jobs, outcomes, _is_short, further)
