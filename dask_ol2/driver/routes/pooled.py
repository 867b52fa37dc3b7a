"""For sparse fits in bands of columns: solve on a pool of them, and check on all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_ol2.arrays import Vector
from dask_ol2.design.passes.stream import Stream
from dask_ol2.driver.rounds.batched import Checked, Verdict
from dask_ol2.driver.routes.base import Needs, Route
from dask_ol2.driver.routes.cases import Cases
from dask_ol2.driver.routes.newton_on_tiles import after_outgrowing
from dask_ol2.driver.routes.pool import Pool, fetching_plan
from dask_ol2.driver.routes.refits import refit_rows
from dask_ol2.driver.routes.rows import least_bytes, saved_least_squares, targets_of
from dask_ol2.driver.routes.shared_set import CheckedSquares, SharedSetRoute
from dask_ol2.driver.routes.stretches import NewtonRows, SquaresRows, Tried
from dask_ol2.objective.least_squares.residuals import LeastSquares
from dask_ol2.objective.likelihood.certificate import Gradient, certify
from dask_ol2.objective.likelihood.coordinates import Coordinates
from dask_ol2.objective.losses.base import Loss
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.jobs import Job, Outcome
from dask_ol2.solvers.refits import Found, Refitter, Tied


class _SquaresPool(Pool):
    def __init__(self, problem: Problem, stream: Stream) -> None:
        self.targets = targets = targets_of(problem, stream)
        rows, nulls = SquaresRows(targets), targets.null_residuals()
        super().__init__(problem, stream, targets.rows, rows, nulls, "survey")
        self._whole = LeastSquares(self.design, self.summary, targets)

    def checked(self, job: Job, tried: Tried, correlation: Vector) -> Checked:
        x, rounding = self.expand(tried.fit.x), self._whole.rounding(job.fold)
        rounding.known = np.zeros(x.size, dtype=bool)
        rounding.known[self.columns], (squares, correlation[self.columns]) = True, tried.inside
        residual = self._whole.residual(job.fold, job.target, x, squares, correlation)
        return CheckedSquares(x, residual, rounding, self._problem.control.tol)

    def refit(self, fits: Sequence[Tied], refitter: Refitter[Found]) -> list[Found]:
        return refit_rows(self._problem, self._whole, fits, refitter)


class PooledSquares(SharedSetRoute):
    first_handover = 1

    @staticmethod
    def needs(problem: Problem) -> Needs:
        return Needs(fetching_plan(problem), least_bytes(problem))

    def __init__(self, problem: Problem) -> None:
        stream = Stream(problem, fetching_plan(problem))
        pool = _SquaresPool(problem, stream)
        self.objective = pool.targets.objective(pool.summary)
        super().__init__(problem, stream, pool, saved_least_squares(problem))


@dataclass
class _CheckedGradient(Checked):
    gradient: Gradient
    loss: Loss
    coordinates: Coordinates

    def __post_init__(self) -> None:
        self.correlation = self.gradient.correlation

    def verdict(self, penalty: Regulariser) -> Verdict:
        point = certify(self.gradient, self.loss, penalty, self.coordinates)
        return Verdict(point.objective, point.gap, point.gap)


class _NewtonPool(Pool):
    def __init__(self, problem: Problem, stream: Stream) -> None:
        self.cases = cases = Cases.of(problem, stream)
        rows, nulls = NewtonRows(cases), cases.null_residuals()
        super().__init__(problem, stream, cases.rows, rows, nulls, "gradient")
        self.whole = cases.objective(self.design, self.summary)

    def checked(self, job: Job, tried: Tried, correlation: Vector) -> Checked:
        inside: Gradient = tried.inside
        correlation[self.entries()] = inside.correlation
        gradient = inside._replace(x=self.expand(inside.x), correlation=correlation)
        return _CheckedGradient(gradient, self.whole.loss, self.whole.coordinates[job.fold])

    def refit(self, fits: Sequence[Tied], refitter: Refitter[Found]) -> list[Found]:
        return self.cases.refit(self._problem, self.design, self.summary, fits, refitter)


class PooledNewton(SharedSetRoute):
    needs = PooledSquares.needs

    def __init__(self, problem: Problem) -> None:
        stream = Stream(problem, fetching_plan(problem))
        self._problem, self._pool = problem, _NewtonPool(problem, stream)
        self.objective = self._pool.whole
        super().__init__(problem, stream, self._pool, self._pool.cases.saved(problem))

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        return self._pool.cases.nulls.skipping_void(self.objective, jobs, super().solve)

    def fallback(self) -> Route:
        return after_outgrowing(self._problem, self._pool.whole, self._pool.cases.nulls)
