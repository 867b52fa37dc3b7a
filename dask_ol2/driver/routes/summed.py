"""For sparse least squares in bands of rows: one pass sums a set's moments, and another checks."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dask_ol2.arrays import Mask, Vector, highest
from dask_ol2.design.passes.memory_plan import MemoryPlan, plan_memory, vectors_in_a_pass
from dask_ol2.design.passes.stream import Stream
from dask_ol2.design.passes.survey import survey
from dask_ol2.design.streamed import StreamedDesign
from dask_ol2.driver.rounds.batched import Checked, SharedSet, Trial
from dask_ol2.driver.routes.base import Declined, Needs
from dask_ol2.driver.routes.gram import Gram, gram_demand, moments_resolve
from dask_ol2.driver.routes.refits import in_groups, refit_rows, within
from dask_ol2.driver.routes.rows import least_bytes, saved_least_squares, targets_of
from dask_ol2.driver.routes.shared_set import CheckedSquares, SharedSetRoute
from dask_ol2.driver.working_set import SUMMED
from dask_ol2.native.tuning import SET_SHARE
from dask_ol2.objective.least_squares.residuals import LeastSquares
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.jobs import Job, Outcome
from dask_ol2.solvers.refits import Found, Refitter, Tied


class SummedSet(SharedSet):
    """The free columns are always in it."""

    def __init__(self, problem: Problem, stream: Stream, loss: LeastSquares, capacity: int) -> None:
        super().__init__(loss.summary, 1, max(1, capacity - problem.form.free.size))
        self._stream, self._loss, self._tol = stream, loss, problem.control.tol
        self.design = loss.design
        # The set's own fits are neither final nor saved.
        control = replace(problem.control, tol=SET_SHARE * self._tol)
        self._part = replace(problem, control=control, checkpoint=None)

    def seed(self, violation: Vector, required: Mask) -> None:
        if not self.columns.size:
            self.grow(violation, required)

    def grow(self, violation: Vector, active: Mask) -> bool:
        size = max((1 + SUMMED.share) * int(active.sum()), self.columns.size + SUMMED.least)
        chosen = highest(np.where(active, np.inf, violation), min(self.capacity, size))
        before, self.columns = self.columns, np.union1d(chosen, self.summary.free)
        return bool(np.setdiff1d(self.columns, before).size)

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        return Gram(self._part, self._stream, self.columns).solve(self.restricted(jobs))

    def refit(self, fits: Sequence[Tied], refitter: Refitter[Found]) -> list[Found]:
        """One pass sums the moments of the columns that many of them use."""
        found: list[Found] = []
        for used, group in in_groups(fits, self.width, self.capacity):
            if used.size > self.capacity:
                found += refit_rows(self._part, self._loss, group, refitter)
                continue
            columns = np.union1d(used, self.summary.free)
            gram = Gram(self._part, self._stream, columns)
            found += gram.refit(within(group, columns, self.width), refitter)
        return found

    def make_room(self, trials: int) -> int:
        return min(trials, vectors_in_a_pass(self._part))

    def check(self, trials: Sequence[Trial]) -> Iterator[Checked]:
        folds, targets = [t.job.fold for t in trials], [t.job.target for t in trials]
        xs = np.array([self.expand(trial.fit.x) for trial in trials])
        for fold, x, residual in zip(
            folds, xs, self._loss.evaluate(folds, targets, xs), strict=True
        ):
            yield CheckedSquares(x, residual, self._loss.rounding(fold), self._tol)


def _planned(problem: Problem) -> tuple[MemoryPlan, int]:
    """With the most columns that a set may have."""
    sizes, budget = range(1, problem.inputs.matrix.shape[1] + 1), problem.runner.capacity.budget
    most = max(1, bisect_right(sizes, 0.8 * budget, key=lambda m: gram_demand(problem, m).least))
    # Data that fits beside a somewhat smaller set is worth keeping: it is then read once.
    fewer = max(1, min(most, max(most // 2, SUMMED.least)))
    caching = plan_memory(problem, gram_demand(problem, fewer), axis=0, whole=True)
    if caching.cache * problem.runner.capacity.workers >= problem.inputs.matrix.nbytes:
        return caching, fewer
    return plan_memory(problem, gram_demand(problem, most), axis=0, whole=True, reread=False), most


class Summed(SharedSetRoute):
    first_handover = 1

    @staticmethod
    def needs(problem: Problem) -> Needs:
        return Needs(_planned(problem)[0], least_bytes(problem))

    def __init__(self, problem: Problem) -> None:
        plan, capacity = _planned(problem)
        stream = Stream(problem, plan)
        targets = targets_of(problem, stream)
        if not moments_resolve(problem, targets.covariates):
            raise Declined
        summary = survey(
            stream, targets.rows, problem.form.free, targets.null_residuals(), "survey"
        )[0]
        loss = LeastSquares(StreamedDesign(stream, summary.shift), summary, targets)
        self.objective = targets.objective(summary)
        shared = SummedSet(problem, stream, loss, capacity)
        super().__init__(problem, stream, shared, saved_least_squares(problem))
