"""What the routes with one working set for many fits have in common."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_ol2.arrays import Vector
from dask_ol2.design.base import Design
from dask_ol2.design.passes.memory_plan import Demand, vector_allowance
from dask_ol2.design.passes.stream import Stream
from dask_ol2.driver import working_set as rules
from dask_ol2.driver.rounds.batched import BatchedRounds, Checked, SharedSet, Verdict
from dask_ol2.driver.routes.base import Route
from dask_ol2.objective.least_squares.certificate import Certifier
from dask_ol2.objective.least_squares.quadratic import Residual
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.problem import Problem
from dask_ol2.objective.rounding import Rounding
from dask_ol2.solvers.jobs import Job, Outcome
from dask_ol2.solvers.refits import Found, Refitter, Tied
from dask_ol2.solvers.saved_fits import SavedFits


def checking_demand(problem: Problem) -> Demand:
    vectors = vector_allowance(problem)
    return Demand(vectors, 2 * vectors, vectors // 2)


@dataclass
class CheckedSquares(Checked):
    x: Vector
    residual: Residual
    rounding: Rounding
    tol: float

    def __post_init__(self) -> None:
        self.correlation = self.residual.correlation

    def verdict(self, penalty: Regulariser) -> Verdict:
        point = Certifier(penalty, self.rounding, self.tol)(self.x, self.residual)
        return Verdict(point.objective, point.gap, point.apparent)


class SharedSetRoute(Route):
    def __init__(
        self, problem: Problem, stream: Stream, shared: SharedSet, saved: SavedFits
    ) -> None:
        self._stream, self._set = stream, shared
        self._rounds = BatchedRounds(shared, problem.control, saved)
        self.shares_passes = not problem.runner.inline

    def has_room_for(self, x: Vector | None) -> bool:
        active = 0 if x is None else int(np.count_nonzero(self._set.by_column(x != 0)))
        return not rules.is_full(active, self._set.capacity, self._set.width)

    def release(self) -> None:
        self._stream.drop_cache()
        self._set.release()

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        with self._stream.keeping_the_cores():
            return self._rounds.run(jobs)

    def refit(self, fits: Sequence[Tied], refitter: Refitter[Found]) -> list[Found]:
        return self._set.refit(fits, refitter)

    def design(self) -> Design:
        return self._set.design
