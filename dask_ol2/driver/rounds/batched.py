"""The working set's loop out of core: many fits solve on one set, and one pass certifies them all.

`admm/working_set_rules.py` says why this is not the loop that runs in memory.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dask_ol2 import progress
from dask_ol2.arrays import Vector
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.design.passes.memory_plan import Demand, vector_allowance
from dask_ol2.driver import working_set as rules
from dask_ol2.driver.routes.base import Strategy
from dask_ol2.driver.routes.subsets import Subset, Trial, open_subset
from dask_ol2.objective.least_squares.held import ResidentSet
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.admm.monitor import Record
from dask_ol2.solvers.jobs import Job, Outcome, restore

#: A pass costs about as much as this many iterations on all the columns would in memory. A round
#: tries twice the fits that the last one finished, and as many more as cost one pass.
PASS_WORK = 2


@dataclass
class _Path:
    """A job's finished fits, and what remains of it."""

    done: list[Outcome]
    rest: Job
    #: The rounds of the fit that is under way.
    history: list[Record] = field(default_factory=list)
    #: The most fits to try in the next round. Those behind one that lacks a column are wasted.
    reach: int = sys.maxsize

    @property
    def is_open(self) -> bool:
        return bool(self.rest.alphas.size)

    @property
    def is_blocked(self) -> bool:
        """Whether its fit waits for more columns."""
        return bool(self.history)

    def give_up(self) -> None:
        job = self.rest
        x = np.zeros(job.penalty.l1.size) if job.start is None else job.start
        self.done.append(Outcome(x, np.nan, 1.0, job.spent, rules.OUTGROWN, self.history))
        self.rest, self.history = job.part(job.alphas.size), []


class WorkingSet(Strategy):
    @staticmethod
    def demand(problem: Problem) -> Demand:
        vectors = vector_allowance(problem)
        return Demand(vectors, 2 * vectors, vectors // 2)

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._columns: ResidentSet | Subset = (
            ResidentSet(problem)
            if problem.runner.inline and isinstance(problem.inputs.matrix, MemorySource)
            else open_subset(problem, self.demand(problem))
        )
        self.summary, self._capacity = self._columns.summary, self._columns.capacity
        #: Where the jobs that may pause have got to, by name.
        self._paused: dict[str, _Path] = {}

    def has_room_for(self, x: Vector | None) -> bool:
        """Whether a fit that starts there is worth trying."""
        return x is None or not rules.is_full(int(np.count_nonzero(x)), self._capacity, x.size)

    def release(self) -> None:
        """Leave the workers' memory to another strategy, until the next fit."""
        if isinstance(self._columns, Subset):
            self._columns.release()

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        subset = self._columns
        if isinstance(subset, ResidentSet):
            return subset.solve(jobs)
        paths = [self._resume(job) for job in jobs]
        if any(path.is_open for path in paths):
            self._seed(subset, paths)
        together, least = len(paths), min(job.first for job in jobs)
        pausing = all(job.may_pause for job in jobs)
        while unfinished := [path for path in paths if path.is_open][:together]:
            # As many folds and alphas as there is room for share each round.
            room = subset.make_room(sum(path.rest.alphas.size for path in unfinished))
            batch = unfinished[:room]
            kkt_violation = self._round(subset, batch, room)
            together = self._grow(subset, batch, kkt_violation, together)
            if pausing and together >= len(paths) and all(p.rest.first > least for p in paths):
                break
        if pausing:
            for job, path in zip(jobs, paths, strict=True):
                self._paused[job.name] = replace(path, done=[])
        return [path.done for path in paths]

    def _resume(self, job: Job) -> _Path:
        path = _Path(*restore(self._problem.checkpoint, job))
        paused = self._paused.pop(job.name, None)
        if paused is None or paused.rest.start is None or paused.rest.first != path.rest.first:
            return path
        rest = replace(path.rest, start=paused.rest.start, spent=paused.rest.spent)
        return replace(paused, done=path.done, rest=rest)

    def _seed(self, subset: Subset, paths: list[_Path]) -> None:
        """Start from the columns most correlated with the targets, or from a checkpoint's."""
        checkpoint = self._problem.checkpoint
        kkt_violation = np.zeros(self._problem.inputs.matrix.shape[1])
        for job in (path.rest for path in paths):
            correlation = self.summary.correlation(job.fold, job.target)
            np.maximum(kkt_violation, job.penalty.kkt_violation(correlation, 1), out=kkt_violation)
        required = np.zeros(kkt_violation.size, dtype=bool)
        for start in (path.rest.start for path in paths if subset.columns.size):
            if start is not None:
                required |= start != 0
        if checkpoint is not None and (saved := checkpoint.load("active")) is not None:
            required[saved["columns"]] = True
        subset.seed(kkt_violation, required)

    def _round(self, subset: Subset, paths: list[_Path], room: int) -> Vector:
        """Try `room` fits, the next few of each path. Returns how near each column is to one."""
        jobs: dict[int, Job] = {}
        for k, path in sorted(enumerate(paths), key=lambda pair: pair[1].rest.alphas.size):
            jobs[k] = path.rest.part(0, min(path.reach, room // (len(paths) - len(jobs))))
            room -= jobs[k].alphas.size
        found = subset.solve([jobs[k] for k in range(len(paths))])
        tried: list[tuple[_Path, Trial, Outcome]] = []
        for path, outcomes in zip(paths, found, strict=True):
            if outcomes[-1].stop_reason == rules.OUTGROWN:
                outcomes.pop()
            if not outcomes:
                path.give_up()
            tried += [(path, Trial(path.rest, k, fit.x), fit) for k, fit in enumerate(outcomes)]
        kkt_violation = np.zeros(self._problem.inputs.matrix.shape[1])
        residuals = subset.check([trial for _, trial, _ in tried]) if tried else ()
        for (path, (job, step, part), outcome), residual in zip(tried, residuals, strict=True):
            penalty = job.penalty.scaled(job.alphas[step])
            if not (step and path.is_blocked):
                x = subset.expand(part)
                point = subset.certify(job.fold, penalty, x, residual)
                progress.note(iteration=outcome.n_iter, gap=point.gap)
                complete = rules.is_complete(point, outcome.gap, subset.columns.size)
                whole = replace(outcome, x=x, objective=point.objective, gap=point.gap)
                self._advance(path, whole, complete)
                iterations = outcome.n_iter - (0 if step else job.spent)
                work = len(paths) * iterations * np.count_nonzero(part)
                path.reach = 2 * (step + 1) + PASS_WORK * x.size // max(1, int(work))
            pull = penalty.kkt_violation(residual.correlation, subset.columns.size)
            np.maximum(kkt_violation, pull, out=kkt_violation)
        return kkt_violation

    def _grow(
        self, subset: Subset, paths: list[_Path], kkt_violation: Vector, together: int
    ) -> int:
        """Add columns for as many paths as fit side by side. Returns how many go on at a time."""
        active = np.zeros(kkt_violation.size, dtype=bool)
        kept: list[_Path] = []
        for path in (path for path in paths if path.is_open):
            start = path.rest.start
            joined = active if start is None else active | (start != 0)
            if not rules.is_full(int(joined.sum()), subset.capacity, active.size):
                active, kept = joined, [*kept, path]
            elif kept:
                together = len(kept)
                break
            else:
                path.give_up()
        else:
            if 4 * active.sum() < subset.capacity:  # those that wait may have room again
                together = max(together, 2 * len(kept))
        if self._problem.checkpoint is not None:
            self._problem.checkpoint.save("active", {"columns": active.nonzero()[0]})
        blocked = [path for path in kept if path.is_blocked]
        if kept and not subset.grow(kkt_violation, active) and blocked:
            if len(kept) > 1:
                return len(kept) // 2
            blocked[0].give_up()
        return together

    def _advance(self, path: _Path, outcome: Outcome, complete: bool) -> None:
        """Finish a path's current fit if it can get no further, or else note its progress."""
        control, job = self._problem.control, path.rest
        row = outcome.history[-1]._replace(objective=outcome.objective, gap=outcome.gap)
        path.history.append(row)
        reason = rules.stop_reason(outcome.gap, outcome.n_iter, complete, control)
        if reason is None:
            path.rest = replace(job, start=outcome.x, spent=outcome.n_iter)
            return
        finished = replace(outcome, stop_reason=reason, history=path.history)
        finished.save(self._problem.checkpoint, job, 0)
        path.done.append(finished.for_job(job, 0))
        path.rest, path.history = replace(job.part(1), start=outcome.x), []
        progress.finished(job.counted)
