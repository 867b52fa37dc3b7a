"""Two ways to solve on some columns of a matrix that is out of core, one for each grain."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_ol2 import progress
from dask_ol2.arrays import Block, Indices, Mask, Vector, highest
from dask_ol2.cluster.inline import Inline
from dask_ol2.data import blocks
from dask_ol2.data.inputs import MATRIX, TARGET, WEIGHTS, Inputs
from dask_ol2.data.packed import UNPACKED_BYTES, Calls
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.data.stored import stored
from dask_ol2.design.passes.candidates import Candidates
from dask_ol2.design.passes.check import ENTRY_BYTES, Wanted, check
from dask_ol2.design.passes.memory_plan import Demand, plan_memory, vectors_in_a_pass
from dask_ol2.design.passes.stream import Stream
from dask_ol2.design.passes.survey import survey
from dask_ol2.design.responses import Responses
from dask_ol2.design.standardized import Operator
from dask_ol2.driver.routes.gram import Gram, gram_demand
from dask_ol2.driver.working_set import FETCHED, NEARLY, SET_SHARE, SUMMED
from dask_ol2.objective.least_squares.certificate import Certifier, Point
from dask_ol2.objective.least_squares.held import ResidentSet
from dask_ol2.objective.least_squares.quadratic import Residual
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.jobs import Job, Outcome
from dask_ol2.storage.tally import Tally

#: A piece may bring back this many times its even share of a step, since good columns cluster.
SLACK = 3
#: A pool holds at most this many times the active columns and one step.
KEPT = 2
#: A pass over packed calls is cheap, so a path goes ahead of its last check by only so many
#: iterations on all the columns.
AHEAD_WORK = 3


class Trial(NamedTuple):
    """A solution on the subset, to be checked on all the columns."""

    job: Job
    #: Its place in the job.
    step: int
    x: Vector  # (columns,)


class Subset(ABC):
    #: The most columns that it has memory for.
    capacity: int

    def __init__(self, problem: Problem, stream: Stream, quota: int = 0) -> None:
        self._problem, rows = problem, Responses.of(problem)
        self.summary, _, self._offered = survey(stream, rows, quota=quota)
        self._operator = Operator(stream, rows, self.summary)
        self.columns: Indices = np.arange(0)
        # A subset's own fits are neither final nor saved, and leave room for the whole gap.
        control = replace(problem.control, tol=SET_SHARE * problem.control.tol)
        self._part = replace(problem, control=control, checkpoint=None)

    def certify(self, fold: int, penalty: Regulariser, x: Vector, residual: Residual) -> Point:
        rounding = self._operator.rounding(fold)
        return Certifier(penalty, rounding, self._problem.control.tol)(x, residual)

    def release(self) -> None:
        """FreeColumns what can be had again."""
        self._operator.stream.drop_cache()

    def expand(self, x: Vector) -> Vector:
        whole = np.zeros(self._operator.shape[1])
        whole[self.columns] = x
        return whole

    def _restricted(self, jobs: Sequence[Job]) -> list[Job]:
        return [
            replace(
                job,
                penalty=job.penalty.restricted(self.columns),
                start=None if job.start is None else job.start[self.columns],
                keeps_x=True,
                counted=False,
            )
            for job in jobs
        ]

    @abstractmethod
    def seed(self, kkt_violation: Vector, required: Mask) -> None:
        """Choose the first columns."""

    @abstractmethod
    def grow(self, kkt_violation: Vector, active: Mask) -> bool:
        """Add the nearest columns, dropping inactive ones if need be. False if none could be."""

    @abstractmethod
    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]: ...

    @abstractmethod
    def make_room(self, trials: int) -> int:
        """How many of so many trials one check can take."""

    @abstractmethod
    def check(self, trials: Sequence[Trial]) -> Iterator[Residual]:
        """Outside the subset, an entry of Aᵀr may be only a bound on its magnitude."""


class SummedSubset(Subset):
    """For bands of rows. One pass sums the subset's moments, and a second checks its solution."""

    def __init__(self, problem: Problem, stream: Stream, capacity: int) -> None:
        super().__init__(problem, stream)
        self.capacity = capacity

    def seed(self, kkt_violation: Vector, required: Mask) -> None:
        if not self.columns.size:
            self.grow(kkt_violation, required)

    def grow(self, kkt_violation: Vector, active: Mask) -> bool:
        size = min(
            self.capacity,
            max((1 + SUMMED.share) * int(active.sum()), self.columns.size + SUMMED.least),
        )
        ranking = np.where(active, np.inf, kkt_violation)
        before, self.columns = self.columns, highest(ranking, size)
        return bool(np.setdiff1d(self.columns, before).size)

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        return Gram(self._part, self._operator.stream, self.columns).solve(self._restricted(jobs))

    def make_room(self, trials: int) -> int:
        return min(trials, vectors_in_a_pass(self._problem))

    def check(self, trials: Sequence[Trial]) -> Iterator[Residual]:
        folds, targets = [t.job.fold for t in trials], [t.job.target for t in trials]
        xs = np.array([self.expand(trial.x) for trial in trials])
        return iter(self._operator.residuals(folds, targets, xs))


class FetchedSubset(Subset):
    """For bands of columns. The pass that checks a solution also brings back the next columns."""

    def __init__(self, problem: Problem, stream: Stream) -> None:
        source = problem.inputs.matrix
        self._column_bytes = source.column_bytes() + 8
        self._pool_bytes = problem.runner.client_capacity.budget // 4
        self.capacity = max(8, self._pool_bytes // self._column_bytes)
        self._problem, self._pieces = problem, len(stream.pieces)
        self._pool: Candidates | None = None
        self._solver: ResidentSet | None = None
        super().__init__(problem, stream, self._quota(0, workers=1))  # one worker merges them
        rows = self._operator.rows
        self._targets = MemorySource(rows.targets.T, TARGET)
        self._weights = None if rows.weights is None else MemorySource(rows.weights[0], WEIGHTS)

    def _step(self, active: int, workers: int | None = None) -> int:
        """The columns that a round adds. Until its pass ends, they wait on the workers."""
        capacity = self._problem.runner.capacity
        waiting = (workers or capacity.workers) * capacity.budget // (20 * self._column_bytes)
        return max(1, min(self.capacity // 5, waiting, FETCHED.count(active)))

    def _quota(self, active: int, workers: int | None = None) -> int:
        return -(-self._step(active, workers) * min(SLACK, self._pieces) // self._pieces)

    def release(self) -> None:
        super().release()
        self._solver = None

    def seed(self, kkt_violation: Vector, required: Mask) -> None:
        if self._pool is not None:
            self.grow(kkt_violation, required)
            return
        ranking = np.where(required, 2.0, kkt_violation / (1 + kkt_violation.max())) + 1e-300
        if self._offered is None:
            # The first pass came from a checkpoint, or found no correlation, and brought no column.
            quota, zero = max(self._quota(0), int(required.sum())), np.zeros(1)
            wanted = Wanted(quota, zero, ranking, zero, floor=1.0)
            nothing = np.zeros((1, self._operator.shape[0]))
            _, self._offered = check(self._operator, [0], nothing, wanted)
        assert self._offered is not None
        self._offered = replace(self._offered, scores=ranking[self._offered.columns])
        self.grow(kkt_violation, required)

    def grow(self, kkt_violation: Vector, active: Mask) -> bool:
        offered, self._offered = self._offered, None
        if offered is None:
            return False
        count = int(active.sum())
        step = self._step(count)
        offered = offered.take(highest(offered.scores, step + int(active[offered.columns].sum())))
        # Most of the columns that earlier alphas nearly wanted are far from the later ones.
        size = min(self.capacity, KEPT * (count + max(step, FETCHED.least)))
        pool, self._solver = self._pool, None
        if pool is not None and pool.columns.size + offered.columns.size > size:
            ranking = np.where(active, np.inf, kkt_violation)[pool.columns]
            pool = pool.take(highest(ranking, size - offered.columns.size))
        self._pool = Candidates.merged(pool, offered)
        assert self._pool is not None
        self.columns = self._pool.columns
        return True

    def _for_products(self, values: Block) -> Block:
        """In float64 if there is room, where each product would otherwise convert them again."""
        if isinstance(values, np.ndarray) and self._operator.shift is None and stored(values):
            return values
        room = min(self._pool_bytes, UNPACKED_BYTES if isinstance(values, Calls) else np.inf)
        return blocks.shifted(values, None) if 8 * values.size <= room else values

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        assert self._pool is not None
        with progress.listening(progress.Listener()):  # its passes are not over the data
            if self._solver is None:
                matrix = MemorySource(self._for_products(self._pool.values).T, MATRIX)
                inputs = Inputs(matrix, self._targets, self._weights)
                runner = Inline(self._problem.runner.client_capacity.limit)
                self._solver = ResidentSet(
                    replace(self._part, inputs=inputs, runner=runner, tally=Tally())
                )
            packed = isinstance(self._pool.values, Calls)
            work = AHEAD_WORK * self._operator.shape[1] if packed else np.inf
            return self._solver.solve(self._restricted(jobs), work)

    def make_room(self, trials: int) -> int:
        return self._operator.make_room(trials, ENTRY_BYTES)

    def _wanted(self, trials: Sequence[Trial]) -> Wanted:
        """The earlier a trial is in its path, the sooner its columns are needed."""
        first, ones = trials[0].job.penalty, np.ones(self._operator.shape[1])
        gains = first.kkt_violation(1 / self.summary.scalings[0].scale, 1) * first.l1.max()
        gains[self.columns] = 0.0
        used = np.array([trial.x != 0 for trial in trials])
        bars = [
            NEARLY * job.alphas[step] / job.penalty.kkt_violation(ones, 2 * size + 1).min()
            for (job, step, _), size in zip(trials, used.sum(axis=1).tolist(), strict=True)
        ]
        steps = np.array([trial.step for trial in trials], dtype=np.float64)
        quota = self._quota(int(used.any(axis=0).sum()))
        return Wanted(
            quota, 1 / np.array(bars), gains, 1 + steps.max() - steps, signed=first.is_signed
        )

    def check(self, trials: Sequence[Trial]) -> Iterator[Residual]:
        solver, operator, rows = self._solver, self._operator, self._operator.rows
        assert solver is not None
        folds = [trial.job.fold for trial in trials]
        r = np.array(
            [
                rows.centred(job.fold, job.target) - solver.fitted(job.fold, x)
                for job, _, x in trials
            ]
        )
        weighted = r if rows.weights is None else r * rows.weights[folds]
        squares = np.einsum("ij,ij->i", weighted, r).tolist()
        bounds, self._offered = check(operator, folds, weighted, self._wanted(trials))
        with progress.listening(progress.Listener()):
            inside = solver.operator.backward(folds, weighted)
        known = self.expand(np.ones(self.columns.size)) > 0
        for (job, _, x), square, y, exact in zip(trials, squares, bounds, inside, strict=True):
            y[self.columns], operator.rounding(job.fold).known = exact, known
            yield operator.residual(job.fold, job.target, self.expand(x), square, y)


def open_subset(problem: Problem, demand: Demand) -> Subset:
    """Run the first pass, with the kind of subset that the matrix's chunks suit."""
    (n, p), budget = problem.inputs.matrix.shape, problem.runner.capacity.budget
    # The columns that a pass brings back wait on the workers until it ends.
    fetching = plan_memory(
        problem, demand._replace(held=demand.held + budget // 6), axis=int(p > n)
    )
    if fetching.tiling.has_whole(1):
        return FetchedSubset(problem, Stream(problem, fetching))
    sizes = range(1, p + 1)
    capacity = bisect_right(sizes, 0.8 * budget, key=lambda m: gram_demand(problem, m).least)
    capacity = max(1, capacity)
    summing = plan_memory(problem, gram_demand(problem, capacity), axis=0, whole=True, reread=False)
    # Data that fits beside a somewhat smaller subset is worth keeping: it is then read once.
    smaller = max(1, min(capacity, max(capacity // 2, SUMMED.least)))
    caching = plan_memory(problem, gram_demand(problem, smaller), axis=0, whole=True)
    if caching.cache * problem.runner.capacity.workers >= problem.inputs.matrix.nbytes:
        return SummedSubset(problem, Stream(problem, caching), smaller)
    return SummedSubset(problem, Stream(problem, summing), capacity)
