"""For sparse least squares on a matrix in memory: each path has a working set of its own."""

import math
from collections.abc import Callable, Sequence
from functools import partial

from dask_ol2.arrays import Vector
from dask_ol2.cluster.side_by_side import in_threads
from dask_ol2.design.base import Design
from dask_ol2.design.held import HeldDesign
from dask_ol2.design.passes.memory_plan import Demand, plan_memory
from dask_ol2.design.passes.stream import Stream
from dask_ol2.design.passes.survey import survey
from dask_ol2.driver import working_set as rules
from dask_ol2.driver.ahead import Ahead
from dask_ol2.driver.loop import fit_path
from dask_ol2.driver.rounds.least_squares import LeastSquaresRounds
from dask_ol2.driver.routes.base import Needs, Route
from dask_ol2.driver.routes.refits import refit_rows
from dask_ol2.driver.routes.rows import design_of, least_bytes, saved_least_squares, targets_of
from dask_ol2.objective.least_squares.held import HeldSubsets, set_capacity
from dask_ol2.objective.least_squares.packed import PackedSubsets
from dask_ol2.objective.least_squares.residuals import LeastSquares
from dask_ol2.objective.problem import Problem
from dask_ol2.settings import Control
from dask_ol2.solvers.compiled_paths import knows
from dask_ol2.solvers.held import held_squares
from dask_ol2.solvers.jobs import Job, Outcome
from dask_ol2.solvers.refits import Found, Refitter, Tied
from dask_ol2.solvers.saved_fits import SavedFits


def each_path(
    design: HeldDesign, control: Control, jobs: Sequence[Job], fit: Callable[[Job, int], Found]
) -> list[Found]:
    """fit(job, threads) of each. Compiled paths and packed products leave BLAS idle."""
    if design.is_packed or all(knows(job.penalty, control) for job in jobs):
        return in_threads(jobs, fit)
    return [fit(job, 1) for job in jobs]


def held_path(
    loss: LeastSquares,
    control: Control,
    saved: SavedFits,
    budget: int,
    most_work: float,
    job: Job,
    threads: int,
) -> list[Outcome]:
    design, case, share = loss.design, (loss, job.fold, job.target), budget // threads
    assert isinstance(design, HeldDesign)
    whole = PackedSubsets(*case, share) if design.is_packed else None
    rounds = LeastSquaresRounds(whole or HeldSubsets(*case, set_capacity(design, share)))
    ahead = Ahead.of(partial(held_squares, *case, share), job, control)
    return fit_path(rounds, job, control, saved, most_work, ahead)


class HeldSets(Route):
    #: A path may come back, since an ordered model can begin as one huge tie and then shrink.
    first_handover = 1
    is_side_by_side = True

    @staticmethod
    def needs(problem: Problem) -> Needs:
        return Needs(plan_memory(problem, Demand(0, 0), axis=1), least_bytes(problem))

    def __init__(self, problem: Problem) -> None:
        self._problem, stream = problem, Stream(problem, self.needs(problem).workers)
        targets = targets_of(problem, stream)
        summary = survey(
            stream, targets.rows, problem.form.free, targets.null_residuals(), "survey"
        )[0]
        design, self.objective = design_of(stream, summary), targets.objective(summary)
        assert isinstance(design, HeldDesign)
        self._design, self._loss = design, LeastSquares(design, summary, targets)
        self._capacity = set_capacity(design, problem.runner.capacity.budget)

    def has_room_for(self, x: Vector | None) -> bool:
        return x is None or not rules.is_full(int((x != 0).sum()), self._capacity, x.size)

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        problem = self._problem
        saved, budget = saved_least_squares(problem), problem.runner.capacity.budget
        fit = partial(held_path, self._loss, problem.control, saved, budget, math.inf)
        return each_path(self._design, problem.control, jobs, fit)

    def refit(self, fits: Sequence[Tied], refitter: Refitter[Found]) -> list[Found]:
        return refit_rows(self._problem, self._loss, fits, refitter)

    def design(self) -> Design:
        return self._loss.design
