"""A working set of whole columns, the pool, for a matrix in bands of columns.

The pass that checks some fits also picks out the columns that they are likeliest to want. With
several paths the pool stays on the workers, and each path's next stretch is a task. It comes to
this process only if a worker has no room for it.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dask_ol2 import progress
from dask_ol2.arrays import Block, Indices, Mask, Matrix, Vector, highest
from dask_ol2.cluster.tasks import Call, Held
from dask_ol2.data import blocks
from dask_ol2.design.passes.check import ENTRY_BYTES, Offer, Wanted, check
from dask_ol2.design.passes.memory_plan import MemoryPlan, plan_memory
from dask_ol2.design.passes.shelf import Part, Shelf
from dask_ol2.design.passes.stream import Stream
from dask_ol2.design.passes.survey import survey
from dask_ol2.design.responses import Responses
from dask_ol2.design.streamed import FETCH_PARTS, StreamedDesign
from dask_ol2.driver.rounds.batched import Checked, SharedSet, Trial
from dask_ol2.driver.routes.rows import fit_bytes, folds_bytes
from dask_ol2.driver.routes.shared_set import checking_demand
from dask_ol2.driver.routes.stretches import Limits, Rows, Stretch, Tried, solve_stretches
from dask_ol2.driver.working_set import FETCHED, FETCHED_FOR_MANY, is_full
from dask_ol2.native.tuning import NEARLY, SET_SHARE
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.jobs import Job, Outcome

#: A piece may pick this many times its even share of a step, since good columns cluster.
SLACK = 3
#: A pool holds at most this many times the active columns and one step.
KEPT = 2
#: It may take one over these of the client's allowance, and of what the rows leave of a worker's.
CLIENT_PARTS, WORKER_PARTS = 4, 3
#: A pass over packed calls is cheap, so a path goes ahead of its last check by only so many
#: iterations on all the columns.
AHEAD_WORK = 3


def fetching_plan(problem: Problem) -> MemoryPlan:
    """The columns that a pass picks wait on the workers until it ends."""
    (n, p), demand = problem.inputs.matrix.shape, checking_demand(problem)
    waiting = problem.runner.capacity.budget // FETCH_PARTS
    return plan_memory(problem, demand._replace(held=demand.held + waiting), axis=int(p > n))


def _rows_bytes(problem: Problem) -> int:
    """On a worker that solves stretches."""
    return folds_bytes(problem, 0) + problem.runner.capacity.threads * fit_bytes(problem, 0)


class PooledDesign(StreamedDesign):
    """Taking columns that are on the shelf costs no pass."""

    def __init__(self, stream: Stream, shift: Vector | None, shelf: Shelf) -> None:
        super().__init__(stream, shift)
        self._shelf = shelf

    def take(self, columns: Indices) -> Block:
        if not (is_kept := np.isin(columns, self._shelf.columns)).any():
            return super().take(columns)
        kept = self._shelf.take(columns[is_kept])
        if is_kept.all():
            return kept
        both = blocks.stack_rows([kept, super().take(columns[~is_kept])])
        return both[np.argsort(~is_kept, kind="stable").argsort()]


class Pool(SharedSet):
    """Making one runs the first pass, on the `null_residuals` that `survey` takes."""

    design: PooledDesign

    def __init__(
        self,
        problem: Problem,
        stream: Stream,
        responses: Responses,
        rows: Rows,
        null_residuals: Matrix,
        label: str,
    ) -> None:
        self._problem, self._stream, runner = problem, stream, problem.runner
        self._weights, self._rows = responses.all_weights[0], rows
        self._column_bytes = problem.inputs.matrix.column_bytes(problem.form.free) + 8
        self.capacity = max(8, runner.client_capacity.budget // (CLIENT_PARTS * self._column_bytes))
        room = (runner.capacity.budget - _rows_bytes(problem)) // WORKER_PARTS
        #: The most columns that a worker can hold.
        self._worker_capacity = min(self.capacity, room // self._column_bytes)
        is_many = problem.folds * problem.fold_targets > 1
        self._growth = FETCHED_FOR_MANY if is_many else FETCHED
        is_shared_out = is_many and not runner.inline and room > _rows_bytes(problem) // 2
        self._shelf = Shelf(runner if is_shared_out and self._worker_capacity >= 8 else None)
        quota = self._quota(0, workers=1)  # one worker merges the first ones
        summary, _, first = survey(
            stream, responses, problem.form.free, null_residuals, label, quota=quota
        )
        super().__init__(summary, problem.form.loss.outputs, self.capacity)
        self.design = PooledDesign(stream, summary.shift, self._shelf)
        self._offer = None if first is None else Offer(first.columns, first.scores)
        if first is not None:
            self._shelf.add([Part(first.columns, self._placed("columns", first.values))])
        self._held_rows: Held = self._placed("rows", rows)
        #: Of the last stretches, by the job's name.
        self._tried: dict[str, list[Tried]] = {}

    @abstractmethod
    def checked(self, job: Job, tried: Tried, correlation: Vector) -> Checked:
        """From bounds on its correlations, which it may write over."""

    def _placed(self, label: str, value: object) -> Held:
        """Where the pool is."""
        return value if self._shelf.runner is None else self._shelf.runner.hold(label, value)

    def _bring_here(self) -> None:
        self._shelf.bring_here()
        self._held_rows = self._rows

    def _most(self) -> int:
        """The columns that there is room for, where the pool is now."""
        return self.capacity if self._shelf.runner is None else self._worker_capacity

    def _step(self, active: int, workers: int | None = None) -> int:
        """The columns that a round adds. Until its pass ends, they wait on the workers."""
        capacity = self._problem.runner.capacity
        waiting = (workers or capacity.workers) * capacity.budget // (20 * self._column_bytes)
        room = self.capacity // 5 if self._shelf.runner is None else self._worker_capacity // 3
        return max(1, min(room, waiting, self._growth.count(active)))

    def _quota(self, active: int, workers: int | None = None) -> int:
        pieces = len(self._stream.pieces)
        return -(-self._step(active, workers) * min(SLACK, pieces) // pieces)

    def release(self) -> None:
        self._bring_here()

    def _check(self, folds: Sequence[int], us: Matrix, wanted: Wanted) -> Iterator[Vector]:
        where = self._stream, self._shelf, self.summary, self._weights
        bounds, self._offer = check(*where, folds, us, wanted)
        return bounds

    def seed(self, violation: Vector, required: Mask) -> None:
        if not self.columns.size:
            ranking = np.where(required, 2.0, violation / (1 + violation.max())) + 1e-300
            ranking[self.summary.free] = 0.0
            if self._offer is None or required.any():
                # The first pass came from a checkpoint or found no correlation, and so brought no
                # column; or some are needed that it did not know of.
                self._shelf.clear()
                self._leave_if_full(int(required.sum()))
                quota, zero = max(self._quota(0), int(required.sum())), np.zeros(1)
                wanted = Wanted(quota, zero, ranking, zero, floor=1.0)
                self._check([0], np.zeros((1, self.design.shape[0])), wanted)
            assert self._offer is not None
            self._offer = self._offer._replace(scores=ranking[self._offer.columns])
        self.grow(violation, required)

    def _leave_if_full(self, active: int) -> None:
        if is_full(active + self._step(active) // 2, self._most(), self.width):
            self._bring_here()

    def grow(self, violation: Vector, active: Mask) -> bool:
        offer, self._offer = self._offer, None
        if offer is None or not offer.columns.size:
            return False
        count = int(active.sum())
        self._leave_if_full(count)
        step, kept = self._step(count), self.columns
        added = offer.columns[highest(offer.scores, step + int(active[offer.columns].sum()))]
        # Most of the columns that earlier alphas nearly wanted are far from the later ones.
        size = min(self._most(), KEPT * (count + max(step, self._growth.least)))
        if kept.size + added.size > size:
            room = max(size - added.size, int(active[kept].sum()))
            kept = kept[highest(np.where(active, np.inf, violation)[kept], room)]
        self._shelf.keep(np.concatenate([kept, added]))
        self.columns = self._shelf.columns
        return True

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        self._shelf.keep(self.columns)
        self.columns, self._offer = self._shelf.columns, None
        stretches = self._stretches(self.restricted(jobs))
        if self._shelf.runner is not None and not all(stretches):
            self._bring_here()
            return self.solve(jobs)
        self._tried = {job.name: own for job, own in zip(jobs, stretches, strict=True)}
        return [[tried.fit for tried in own] for own in stretches]

    def _stretches(self, jobs: list[Job]) -> list[Stretch]:
        control, runner = self._problem.control, self._shelf.runner
        # Their tolerance leaves room for the columns outside.
        control, work = replace(control, tol=SET_SHARE * control.tol), AHEAD_WORK * self.width
        summary = self._placed("spreads", self.summary.take(self.columns))
        if runner is None:
            limits = Limits(control, self._problem.runner.client_capacity.budget, work)
            with progress.listening(progress.Listener()):  # these fits may yet be done again
                return solve_stretches(self._rows, self._shelf.joined(), summary, limits, jobs)
        limits = Limits(control, self._task_budget(), work)
        given = self._held_rows, self._shelf.joined(), summary, limits
        runner.roster()
        calls = [Call(solve_stretches, (*given, [job])) for job in jobs]
        return [own for (own,) in runner.fetch(runner.submit("stretch", calls, spread=True))]

    def _task_budget(self) -> int:
        """The cache lends room for the pool and its fits: more each time that the pool doubles."""
        capacity, stream = self._problem.runner.capacity, self._stream
        fixed = self.columns.size * self._column_bytes + folds_bytes(self._problem, 0)
        wanted = 2 ** (WORKER_PARTS * fixed).bit_length()
        stream.borrow(max(0, wanted - (capacity.budget - stream.planned_cache)))
        return max(1, (capacity.budget - stream.cached - fixed) // capacity.threads)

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
        tried, self._tried = [self._tried[job.name][step] for job, step, _ in trials], {}
        folds = [trial.job.fold for trial in trials for _ in range(self.outputs)]
        bounds = self._check(folds, np.vstack([own.us for own in tried]), self._wanted(trials))
        for trial, own in zip(trials, tried, strict=True):
            correlation = np.concatenate([next(bounds) for _ in range(self.outputs)])
            yield self.checked(trial.job, own, correlation)
