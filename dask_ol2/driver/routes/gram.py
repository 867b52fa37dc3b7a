"""For tall least squares: one pass sums the moments, and every fit then runs beside them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np

from dask_ol2.arrays import Indices, Vector, sum_error
from dask_ol2.cluster import blas
from dask_ol2.cluster.tasks import Call
from dask_ol2.data.statistics import Transform
from dask_ol2.design.base import Design
from dask_ol2.design.basis import FAINT
from dask_ol2.design.covariates import Covariates
from dask_ol2.design.moments import Moments
from dask_ol2.design.passes.memory_plan import (
    Demand,
    MemoryPlan,
    plan_memory,
    vector_allowance,
    vectors_in_a_pass,
    with_cohort_shared_out,
)
from dask_ol2.design.passes.moments import GroupMoments, Sweep, sum_moments
from dask_ol2.design.passes.stream import Stream, TaskResult
from dask_ol2.design.resampling import Resampling
from dask_ol2.driver.ahead import Ahead
from dask_ol2.driver.loop import Rounds, fit_path
from dask_ol2.driver.rounds.least_squares import LeastSquaresRounds
from dask_ol2.driver.rounds.whole import WholeRounds
from dask_ol2.driver.routes.base import Declined, Needs, Route
from dask_ol2.driver.routes.by_qr import finish_by_qr
from dask_ol2.driver.routes.refits import compiled_first
from dask_ol2.driver.routes.rows import design_of, saved_least_squares, targets_of, uncached_design
from dask_ol2.objective.least_squares.base import SquaredError
from dask_ol2.objective.least_squares.gram import (
    FAINT_IN_MOMENTS,
    FoldGram,
    GramSubsets,
    objective_of,
)
from dask_ol2.objective.least_squares.quadratic import Anchor
from dask_ol2.objective.least_squares.residuals import LeastSquares
from dask_ol2.objective.problem import Problem
from dask_ol2.settings import Control
from dask_ol2.solvers.held import HeldMoments
from dask_ol2.solvers.jobs import Job, Outcome, by_fold, take_further
from dask_ol2.solvers.refits import Found, Refitter, Tied
from dask_ol2.solvers.saved_fits import SavedFits

#: Squares of p × p that a fit needs beside the moments: the Gram matrix, its factor, and the
#: polishing step's Hessian and factor.
FIT_SQUARES = 4
#: Up to this many features, an iteration on all of them costs no more than on a few.
SUBSETS_FROM = 256
#: Beyond this many, a ridge's fits share an eigendecomposition in place of a factor each.
SHARED_FROM = 500
#: With so few features, fits at so many alphas cost no more than setting out on them does.
CHEAP_FEATURES, CHEAP_ALPHAS = 64, 34


def _demand(problem: Problem, columns: int, blocks: range | None = None) -> Demand:
    """Of a pass that sums these blocks, or all, while the sums of the earlier ones are held."""
    square = 8 * (columns + problem.inputs.targets.shape[1]) ** 2
    resampling = Resampling.of(problem)
    # A test set of several blocks is a square of its own.
    held = resampling.held + FIT_SQUARES + (resampling.splits and not resampling.is_partition)
    blocks = blocks or range(resampling.count)
    return Demand(held * square, (blocks.stop + 2) * square, len(blocks) * square)


def _sweeps(problem: Problem) -> Sequence[range | None]:
    """The blocks of each pass: as many as fit. One pass for all, if that fits or nothing does."""
    source, count, start, found = problem.inputs.matrix, Resampling.of(problem).count, 0, []
    spare = problem.runner.capacity.budget - 2 * source.chunk_bytes
    while start < count and problem.form.loss.is_quadratic:
        choices = (range(start, stop) for stop in range(count, start, -1))
        fitting = (b for b in choices if _demand(problem, source.shape[1], b).least <= spare)
        if (blocks := next(fitting, None)) is None:
            return [None]
        found.append(blocks)
        start = blocks.stop
    return found if len(found) > 1 else [None]


def gram_demand(problem: Problem, columns: int | None = None) -> Demand:
    """Of the first pass. A working set, of so many columns, has only one."""
    if columns is not None:
        return _demand(problem, columns)
    return _demand(problem, problem.inputs.matrix.shape[1], _sweeps(problem)[0])


def _plan(problem: Problem, blocks: range | None) -> MemoryPlan:
    demand = _demand(problem, problem.inputs.matrix.shape[1], blocks)
    plan = plan_memory(problem, demand, axis=0, whole=True, reread=False)
    return with_cohort_shared_out(problem, plan)


def faintest(problem: Problem) -> float:
    """The shortest direction among the free columns whose rounding, in moments, `tol` can bear."""
    wanted = math.sqrt(10 * sum_error(problem.inputs.matrix.shape[0]) / problem.control.tol)
    return min(FAINT, max(FAINT_IN_MOMENTS, wanted))


def moments_resolve(problem: Problem, covariates: Covariates) -> bool:
    """Whether every fold's free columns are far enough from dependent to be fitted by moments."""
    gains = [layout.basis.gain for layout in covariates.layouts if layout.basis]
    return max(gains, default=0.0) * faintest(problem) <= 1


def fit_gram(
    gram: FoldGram, job: Job, control: Control, saved: SavedFits, anchor: Anchor | None = None
) -> list[Outcome]:
    """`anchor` is a point near the answer whose true residual is known."""
    size, is_sparse = job.penalty.l1.size, job.penalty.is_sparse
    rounds: Rounds[Any]
    if anchor is None and size > SUBSETS_FROM and is_sparse and control.settings.stopping == "gap":
        rounds = LeastSquaresRounds(GramSubsets(gram, job.target))
    else:
        rounds = WholeRounds(
            gram.quadratic(job.target, anchor), partial(gram.completed, job.target)
        )
    is_shared = not is_sparse and size > SHARED_FROM
    ahead = (
        None
        if anchor or is_shared
        else Ahead.of(partial(HeldMoments, gram, job.target), job, control)
    )
    with blas.threads_for(size**2):
        return fit_path(rounds, job, control, saved, ahead=ahead)


def refit_gram(gram: FoldGram, tied: Tied, squares: Vector, refitter: Refitter[Found]) -> Found:
    with blas.threads_for(tied.fit.entries.size**2):
        return refitter.of_squares(GramSubsets(gram, tied.target), tied, squares)


def _refit_fold(
    gram: FoldGram, squares: Vector, refitter: Refitter[Found], fits: list[Tied]
) -> list[Found]:
    def one_by_one(fits: list[Tied]) -> list[Found]:
        return [refit_gram(gram, tied, squares, refitter) for tied in fits]

    return compiled_first(fits, refitter, lambda _, t, __: HeldMoments(gram, t), one_by_one, False)


@dataclass(frozen=True)
class _Tasks:
    """What runs on the worker that holds the moments."""

    resampling: Resampling
    control: Control
    saved: SavedFits

    def describe(
        self, transform: Transform, p: int, free: Indices, faint: float, moments: GroupMoments
    ) -> tuple[SquaredError, bool]:
        folds = range(1 + self.resampling.splits)
        training = (self.resampling.training(moments, fold) for fold in folds)
        tests = (self.resampling.test(moments, fold) for fold in folds[1:])
        return objective_of(transform, p, free, training, tests, faint)

    def total(self, moments: TaskResult) -> Moments:
        return self.resampling.training(moments.value, 0)

    def _gram(self, moments: TaskResult, objective: SquaredError, fold: int) -> FoldGram:
        test = self.resampling.test(moments.value, fold) if fold else None
        return FoldGram(self.resampling.training(moments.value, fold), objective, fold, test)

    def refit(
        self,
        moments: TaskResult,
        objective: SquaredError,
        refitter: Refitter[Found],
        fits: Sequence[Tied],
    ) -> list[Found]:
        found = []
        for fold, run in groupby(fits, attrgetter("fold")):
            gram = self._gram(moments, objective, fold)
            squares = objective.summary.scalings[fold].squares
            found += _refit_fold(gram, squares, refitter, list(run))
            del gram  # before the next is made
        return found

    def fit_paths(
        self,
        moments: TaskResult,
        objective: SquaredError,
        jobs: Sequence[Job],
        anchors: Sequence[Anchor] | None = None,
    ) -> list[list[Outcome]]:
        outcomes: list[list[Outcome]] = [[] for _ in jobs]
        for fold, places in by_fold(jobs):
            gram = self._gram(moments, objective, fold)
            for k in places:
                anchor = anchors[k] if anchors else None
                outcomes[k] = fit_gram(gram, jobs[k], self.control, self.saved, anchor)
            del gram  # before the next is made
        return outcomes


class Gram(Route):
    objective: SquaredError

    @staticmethod
    def needs(problem: Problem) -> Needs:
        plan = max((_plan(problem, blocks) for blocks in _sweeps(problem)), key=attrgetter("peak"))
        columns, targets = problem.inputs.matrix.shape[1], problem.inputs.targets.shape[1]
        return Needs(plan, 8 * problem.folds * (6 + targets) * columns)

    def __init__(
        self, problem: Problem, stream: Stream | None = None, columns: Indices | None = None
    ) -> None:
        """With a stream and columns, among them the free ones, it serves a working set."""
        self._problem, self._columns, free = problem, columns, problem.form.free
        p = problem.inputs.matrix.shape[1]
        if columns is not None:
            p, free = columns.size, columns.searchsorted(free)
        self._tasks = _Tasks(Resampling.of(problem), problem.control, saved_least_squares(problem))
        describe = partial(self._tasks.describe, problem.transform, p, free, faintest(problem))
        if stream is None:
            sweeps = [Sweep(Stream(problem, _plan(problem, b)), b) for b in _sweeps(problem)]
        else:
            sweeps = [Sweep(stream)]
        self._moments, (self.objective, is_resolved) = sum_moments(
            problem, sweeps, columns, describe
        )
        if not is_resolved and columns is None:
            raise Declined

    def batch(self, job: Job) -> int:
        return CHEAP_ALPHAS * self._problem.folds if job.penalty.l1.size <= CHEAP_FEATURES else 1

    def moments(self) -> Moments:
        return self._problem.runner.run("moments", self._tasks.total, self._moments)

    def _dealt(self, label: str, task: Any, items: Sequence[Any], *before: Any) -> list[Any]:
        """task(moments, objective, *before, items), with the items dealt among the workers."""
        runner = self._problem.runner
        runner.roster()  # workers may have joined during the pass
        count, arguments = min(len(items), runner.present), (self._moments, self.objective, *before)
        calls = [Call(task, (*arguments, items[k::count])) for k in range(count)]
        hands = runner.fetch(runner.submit(label, calls))
        return [hands[k % count][k // count] for k in range(len(items))]

    def refit(self, fits: Sequence[Tied], refitter: Refitter[Found]) -> list[Found]:
        return self._dealt("refit", self._tasks.refit, fits, refitter)

    def design(self) -> Design:
        return uncached_design(self._problem, self.objective.summary)

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        outcomes = self._dealt("solve", self._tasks.fit_paths, jobs)
        if self._columns is None:
            take_further(jobs, outcomes, lambda fit: fit.stop_reason == "precision", self._refine)
        else:
            finish_by_qr(self._problem, self.objective, jobs, outcomes, self._columns)
        return outcomes

    def _refine(self, jobs: list[Job]) -> list[Outcome]:
        """Near a perfect fit AᵀA has too few digits: expand around the true residual."""
        problem, summary = self._problem, self.objective.summary
        demand, batch = Demand(0, 3 * vector_allowance(problem)), vectors_in_a_pass(problem)
        stream = Stream(problem, plan_memory(problem, demand, axis=0, reread=False))
        loss = LeastSquares(design_of(stream, summary), summary, targets_of(problem, stream))
        fit_paths, refined = replace(self._tasks, saved=SavedFits()).fit_paths, []
        for some in (jobs[k : k + batch] for k in range(0, len(jobs), batch)):
            xs = np.array([job.start for job in some])
            exact = loss.evaluate([job.fold for job in some], [job.target for job in some], xs)
            anchors = list(map(Anchor, xs, exact))
            refined += problem.runner.run(
                "refine", fit_paths, self._moments, self.objective, some, anchors
            )
        return [outcome for (outcome,) in refined]
