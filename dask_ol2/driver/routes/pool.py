"""A working set whose columns are brought here, for a matrix in bands of columns.

The pass that checks some fits also brings back the columns that they are likeliest to want.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from dask_ol2 import progress
from dask_ol2.arrays import Block, Indices, Mask, Matrix, Vector, highest
from dask_ol2.data import blocks
from dask_ol2.data.packed import UNPACKED_BYTES, Calls
from dask_ol2.data.stored import stored
from dask_ol2.design.held import HeldDesign
from dask_ol2.design.passes.candidates import Candidates
from dask_ol2.design.passes.check import ENTRY_BYTES, Wanted, check
from dask_ol2.design.passes.memory_plan import MemoryPlan, plan_memory
from dask_ol2.design.passes.stream import Stream
from dask_ol2.design.passes.survey import survey
from dask_ol2.design.responses import Responses
from dask_ol2.design.streamed import FETCH_PARTS, StreamedDesign
from dask_ol2.design.summary import Summary
from dask_ol2.driver.rounds.batched import Checked, SharedSet, Trial
from dask_ol2.driver.routes.shared_set import checking_demand
from dask_ol2.driver.working_set import FETCHED
from dask_ol2.native.tuning import NEARLY, SET_SHARE
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.jobs import Job, Outcome

#: A piece may bring back this many times its even share of a step, since good columns cluster.
SLACK = 3
#: A pool holds at most this many times the active columns and one step.
KEPT = 2
#: A pass over packed calls is cheap, so a path goes ahead of its last check by only so many
#: iterations on all the columns.
AHEAD_WORK = 3


def fetching_plan(problem: Problem) -> MemoryPlan:
    """The columns that a pass brings back wait on the workers until it ends."""
    (n, p), demand = problem.inputs.matrix.shape, checking_demand(problem)
    waiting = problem.runner.capacity.budget // FETCH_PARTS
    return plan_memory(problem, demand._replace(held=demand.held + waiting), axis=int(p > n))


class PooledDesign(StreamedDesign):
    """Taking columns that are in the pool costs no pass."""

    pool: Candidates | None = None

    def take(self, columns: Indices) -> Block:
        if self.pool is None or not (is_here := np.isin(columns, self.pool.columns)).any():
            return super().take(columns)
        order = self.pool.columns.argsort()
        here = self.pool.values[order[self.pool.columns[order].searchsorted(columns[is_here])]]
        if is_here.all():
            return here
        both = blocks.stack_rows([here, super().take(columns[~is_here])])
        return both[np.argsort(~is_here, kind="stable").argsort()]


class Pool(SharedSet):
    """Making one runs the first pass, on the `null_residuals` that `survey` takes."""

    design: PooledDesign

    def __init__(
        self, problem: Problem, stream: Stream, rows: Responses, null_residuals: Matrix, label: str
    ) -> None:
        self._problem, self._stream, self._rows = problem, stream, rows
        self._column_bytes = problem.inputs.matrix.column_bytes(problem.form.free) + 8
        self._pool_bytes = problem.runner.client_capacity.budget // 4
        self.capacity = max(8, self._pool_bytes // self._column_bytes)
        quota = self._quota(0, workers=1)  # one worker merges the first ones
        summary, _, self._offered = survey(
            stream, rows, problem.form.free, null_residuals, label, quota=quota
        )
        super().__init__(summary, problem.form.loss.outputs, self.capacity)
        self.design = PooledDesign(stream, summary.shift)
        #: For the fits on the pool. They leave room for the columns outside.
        self.control = replace(problem.control, tol=SET_SHARE * problem.control.tol)
        self._is_prepared = False

    @abstractmethod
    def prepare(self, design: HeldDesign | None, summary: Summary | None) -> None:
        """Make ready to fit on these columns. With None, let go of the last ones."""

    @abstractmethod
    def fit(self, jobs: Sequence[Job], most_work: float) -> list[list[Outcome]]:
        """The jobs are restricted to the pool already."""

    @abstractmethod
    def residuals(self, trials: Sequence[Trial]) -> tuple[Matrix, Callable[[int, Vector], Checked]]:
        """The weighted residuals, of shape (trials, K, n).

        Also what makes trial k's check, from bounds on its correlations.
        """

    def _step(self, active: int, workers: int | None = None) -> int:
        """The columns that a round adds. Until its pass ends, they wait on the workers."""
        capacity = self._problem.runner.capacity
        waiting = (workers or capacity.workers) * capacity.budget // (20 * self._column_bytes)
        return max(1, min(self.capacity // 5, waiting, FETCHED.count(active)))

    def _quota(self, active: int, workers: int | None = None) -> int:
        pieces = len(self._stream.pieces)
        return -(-self._step(active, workers) * min(SLACK, pieces) // pieces)

    def release(self) -> None:
        self.prepare(None, None)
        self._is_prepared = False

    def _check(self, folds: Sequence[int], us: Matrix, wanted: Wanted) -> Iterator[Vector]:
        weights = self._rows.all_weights[0]
        bounds, self._offered = check(self._stream, self.summary, weights, folds, us, wanted)
        return bounds

    def seed(self, violation: Vector, required: Mask) -> None:
        if self.design.pool is None:
            ranking = np.where(required, 2.0, violation / (1 + violation.max())) + 1e-300
            ranking[self.summary.free] = 0.0
            if self._offered is None or required.any():
                # The first pass came from a checkpoint or found no correlation, and so brought no
                # column; or some are needed that it did not know of.
                quota, zero = max(self._quota(0), int(required.sum())), np.zeros(1)
                wanted = Wanted(quota, zero, ranking, zero, floor=1.0)
                self._check([0], np.zeros((1, self.design.shape[0])), wanted)
            assert self._offered is not None
            self._offered = replace(self._offered, scores=ranking[self._offered.columns])
        self.grow(violation, required)

    def grow(self, violation: Vector, active: Mask) -> bool:
        offered, self._offered = self._offered, None
        if offered is None:
            return False
        count = int(active.sum())
        step = self._step(count)
        offered = offered.take(highest(offered.scores, step + int(active[offered.columns].sum())))
        # Most of the columns that earlier alphas nearly wanted are far from the later ones.
        size, pool = min(self.capacity, KEPT * (count + max(step, FETCHED.least))), self.design.pool
        self.release()
        if pool is not None and pool.columns.size + offered.columns.size > size:
            ranking = np.where(active, np.inf, violation)[pool.columns]
            pool = pool.take(highest(ranking, size - offered.columns.size))
        self.design.pool = Candidates.merged(pool, offered)
        assert self.design.pool is not None
        self.columns = self.design.pool.columns
        return True

    def _for_products(self, values: Block) -> Block:
        """In float64 if there is room, where each product would otherwise convert them again."""
        if isinstance(values, np.ndarray) and self.summary.shift is None and stored(values):
            return values
        room = min(self._pool_bytes, UNPACKED_BYTES if isinstance(values, Calls) else np.inf)
        return blocks.shifted(values, None) if 8 * values.size <= room else values

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        assert self.design.pool is not None
        if not self._is_prepared:
            summary = self.summary.take(self.columns)
            self.prepare(
                HeldDesign(self._for_products(self.design.pool.values).T, summary.shift), summary
            )
            self._is_prepared = True
        is_packed = isinstance(self.design.pool.values, Calls)
        with progress.listening(progress.Listener()):  # these fits may yet be done again
            return self.fit(
                self.restricted(jobs), AHEAD_WORK * self.width if is_packed else math.inf
            )

    def make_room(self, trials: int) -> int:
        return max(1, self.design.make_room(trials * self.outputs, ENTRY_BYTES) // self.outputs)

    def _wanted(self, trials: Sequence[Trial]) -> Wanted:
        """The earlier a trial is in its path, the sooner its columns are needed."""
        first, ones = trials[0].job.penalty, np.ones(self.outputs * self.width)
        units = np.tile(1 / self.summary.scalings[0].scale, self.outputs)
        gains = self.by_column(first.kkt_violation(units, 1)) * first.l1.max()
        gains[self.columns] = 0.0
        used = np.array([trial.fit.x != 0 for trial in trials])
        bars = [
            NEARLY * job.alphas[step] / job.penalty.kkt_violation(ones, 2 * size + 1).min()
            for (job, step, _), size in zip(trials, used.sum(axis=1).tolist(), strict=True)
        ]
        steps = np.array([trial.step for trial in trials], dtype=np.float64)
        quota = self._quota(int(self.by_column(used.any(axis=0)).sum()))
        by_vector = (
            each.repeat(self.outputs) for each in (1 / np.array(bars), 1 + steps.max() - steps)
        )
        return Wanted(quota, next(by_vector), gains, next(by_vector), signed=first.is_signed)

    def check(self, trials: Sequence[Trial]) -> Iterator[Checked]:
        us, checked = self.residuals(trials)
        folds = [trial.job.fold for trial in trials for _ in range(self.outputs)]
        bounds = self._check(folds, us.reshape(len(folds), -1), self._wanted(trials))
        for k in range(len(trials)):
            yield checked(k, np.concatenate([next(bounds) for _ in range(self.outputs)]))
