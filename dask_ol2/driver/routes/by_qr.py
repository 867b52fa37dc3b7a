"""Fits that rounding stopped short are taken further from a QR factor, which costs one more pass.

Nearly equal columns, such as the start and end times of events, differ by less than AᵀA can show.
"""

from collections.abc import Sequence
from functools import partial

from dask_ol2.arrays import Indices
from dask_ol2.design.passes.memory_plan import MOST_REREADS, Demand, plan_memory
from dask_ol2.design.passes.moments import Sweep, sum_groups
from dask_ol2.design.passes.stream import Stream, TaskResult
from dask_ol2.design.resampling import Resampling
from dask_ol2.design.triangles import TriangleSum
from dask_ol2.driver.loop import fit_path
from dask_ol2.driver.rounds.whole import WholeRounds
from dask_ol2.objective.least_squares.base import SquaredError
from dask_ol2.objective.least_squares.triangle import FoldTriangle, shift_of
from dask_ol2.objective.problem import Problem
from dask_ol2.settings import Control
from dask_ol2.solvers.jobs import Job, Outcome, by_fold, take_further
from dask_ol2.solvers.saved_fits import SavedFits

#: A gap below this is not worth the pass: the tolerance is at fault, and not the columns.
GOOD_ENOUGH = 1e-10
#: Beyond this many columns, each Newton step would take many seconds.
MOST_COLUMNS = 2500
#: Squares that a factorization needs at once, with NumPy's copies.
SQUARES = 8


def _fit_jobs(
    resampling: Resampling,
    objective: SquaredError,
    control: Control,
    rows: int,
    triangles: TaskResult,
    jobs: Sequence[Job],
) -> list[Outcome]:
    found: dict[int, Outcome] = {}
    for fold, places in by_fold(jobs):
        test = resampling.test(triangles.value, fold) if fold else None
        training = resampling.training(triangles.value, fold)
        triangle = FoldTriangle(training, test, objective, fold, rows)
        for k, target in ((k, jobs[k].target) for k in places):
            rounds = WholeRounds(triangle.quadratic(target), partial(triangle.completed, target))
            (found[k],) = fit_path(rounds, jobs[k], control, SavedFits())
    return [found[k] for k in range(len(jobs))]


def _nothing(_: object) -> None:
    return None


def _is_short(outcome: Outcome) -> bool:
    return outcome.stop_reason == "precision" and outcome.gap > GOOD_ENOUGH


def finish_by_qr(
    problem: Problem,
    objective: SquaredError,
    jobs: Sequence[Job],
    outcomes: list[list[Outcome]],
    columns: Indices | None = None,
) -> None:
    """Replace the outcomes that fell short, if there is room. `columns` are those summarised."""
    if not any(_is_short(outcome) for path in outcomes for outcome in path):
        return
    resampling, p = Resampling.of(problem), objective.summary.cross.shape[-1]
    targets = problem.inputs.targets.shape[1]
    square = 8 * (1 + p + targets) ** 2
    held, summed = resampling.held * square, resampling.count * square
    demand = Demand(held + SQUARES * square, summed + SQUARES * square, summed)
    if p > MOST_COLUMNS or demand.least > problem.runner.capacity.budget:
        return
    memory = plan_memory(problem, demand, axis=0, whole=True, reread=False)
    if memory.tiling.passes > MOST_REREADS:
        return
    start, stream = partial(TriangleSum, shift_of(objective)), Stream(problem, memory)
    triangles, _ = sum_groups(problem, [Sweep(stream)], "triangle", start, columns, _nothing)
    setup = resampling, objective, problem.control, problem.inputs.matrix.shape[0]
    further = partial(problem.runner.run, "by_qr", _fit_jobs, *setup, triangles)
    take_further(jobs, outcomes, _is_short, further)
