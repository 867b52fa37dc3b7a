"""For sparse fits in bands of columns: solve on a pool of them here, and check on all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.cluster import blas
from dask_ol2.design.held import HeldDesign
from dask_ol2.design.passes.stream import Stream
from dask_ol2.design.summary import Summary
from dask_ol2.driver.loop import fit_path
from dask_ol2.driver.rounds.batched import Checked, Trial, Verdict
from dask_ol2.driver.rounds.newton import NewtonRounds
from dask_ol2.driver.routes.base import Needs, Route
from dask_ol2.driver.routes.held import each_path, fit_held
from dask_ol2.driver.routes.newton_here import Cases, NewtonByProducts, square_side
from dask_ol2.driver.routes.pool import Pool, fetching_plan
from dask_ol2.driver.routes.refits import refit_rows
from dask_ol2.driver.routes.rows import least_bytes, saved_least_squares, targets_of
from dask_ol2.driver.routes.shared_set import CheckedSquares, SharedSetRoute
from dask_ol2.objective.least_squares.held import sparse_scores
from dask_ol2.objective.least_squares.residuals import LeastSquares
from dask_ol2.objective.likelihood.base import Likelihood
from dask_ol2.objective.likelihood.certificate import Gradient, certify
from dask_ol2.objective.likelihood.coordinates import Coordinates
from dask_ol2.objective.likelihood.on_client import ClientOracle
from dask_ol2.objective.losses.base import Loss
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.jobs import Job, Outcome
from dask_ol2.solvers.refits import Found, Refitter, Tied
from dask_ol2.solvers.saved_fits import SavedFits


class _SquaresPool(Pool):
    def __init__(self, problem: Problem, stream: Stream) -> None:
        self.targets = targets = targets_of(problem, stream)
        super().__init__(problem, stream, targets.rows, targets.null_residuals(), "survey")
        self._whole = LeastSquares(self.design, self.summary, targets)
        self._held: LeastSquares | None = None

    def prepare(self, design: HeldDesign | None, summary: Summary | None) -> None:
        self._held = LeastSquares(design, summary, self.targets) if design and summary else None

    def fit(self, jobs: Sequence[Job], most_work: float) -> list[list[Outcome]]:
        assert self._held is not None
        budget = self._problem.runner.client_capacity.budget
        return fit_held(self._held, jobs, self.control, SavedFits(), budget, most_work)

    def residuals(self, trials: Sequence[Trial]) -> tuple[Matrix, Callable[[int, Vector], Checked]]:
        held, whole, folds = self._held, self._whole, [trial.job.fold for trial in trials]
        assert held is not None
        r = np.array([self.targets.b(job.fold, job.target) for job, _, _ in trials])
        for row, (job, _, fit) in zip(r, trials, strict=True):
            row -= held.projected(job.fold, sparse_scores(held, job.fold, fit.x))
        weighted = r if held.rows.weights is None else r * held.rows.weights[folds]
        squares, inside = (
            np.einsum("ij,ij->i", weighted, r).tolist(),
            held.backward(folds, weighted),
        )
        known = self.expand(np.ones(self.columns.size)) > 0

        def checked(k: int, correlation: Vector) -> Checked:
            (job, _, fit), rounding = trials[k], whole.rounding(folds[k])
            x, correlation[self.columns], rounding.known = self.expand(fit.x), inside[k], known
            residual = whole.residual(job.fold, job.target, x, squares[k], correlation)
            return CheckedSquares(x, residual, rounding, self._problem.control.tol)

        return whole.orthogonal(folds, weighted)[:, None], checked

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
        super().__init__(problem, stream, cases.rows, cases.null_residuals(), "gradient")
        self.whole = cases.objective(self.design, self.summary)
        self._held: tuple[HeldDesign, Likelihood] | None = None

    def prepare(self, design: HeldDesign | None, summary: Summary | None) -> None:
        self._held = (design, self.cases.objective(design, summary)) if design and summary else None

    def _oracle(self, job: Job, threads: int = 1) -> ClientOracle:
        assert self._held is not None
        (design, part), side = self._held, square_side(self._problem, threads)
        case = self.cases.case(job.fold, job.target)
        return ClientOracle(case, design.alone(), part.coordinates[job.fold], side)

    def fit(self, jobs: Sequence[Job], most_work: float) -> list[list[Outcome]]:
        assert self._held is not None
        design, part = self._held

        def fit(job: Job, threads: int) -> list[Outcome]:
            case = job.fold, job.target
            null = part.nulls.gradients(range(job.fold, job.fold + 1))[case]
            rounds = NewtonRounds(self._oracle(job, threads), blas.threads_for, null)
            return fit_path(rounds, job, self.control, SavedFits(), most_work)

        return each_path(design, jobs, fit)

    def residuals(self, trials: Sequence[Trial]) -> tuple[Matrix, Callable[[int, Vector], Checked]]:
        inside, us = [], np.empty((len(trials), self.outputs, self.design.shape[0]))
        for u, (job, _, fit) in zip(us, trials, strict=True):
            oracle = self._oracle(job)
            gradient = oracle.gradient(fit.x, oracle.coordinates.for_z(fit.c))
            u[...] = gradient.residual
            inside.append(gradient._replace(curvature=None, residual=None))

        def checked(k: int, correlation: Vector) -> Checked:
            correlation[self.entries()] = inside[k].correlation
            gradient = inside[k]._replace(x=self.expand(inside[k].x), correlation=correlation)
            coordinates = self.whole.coordinates[trials[k].job.fold]
            return _CheckedGradient(gradient, self.whole.loss, coordinates)

        return us, checked

    def refit(self, fits: Sequence[Tied], refitter: Refitter[Found]) -> list[Found]:
        return self.cases.refit(self.design, self.summary, fits, refitter)


class PooledNewton(SharedSetRoute):
    needs = PooledSquares.needs

    def __init__(self, problem: Problem) -> None:
        stream = Stream(problem, fetching_plan(problem))
        self._problem, self._pool = problem, _NewtonPool(problem, stream)
        self.objective = self._pool.whole
        super().__init__(problem, stream, self._pool, self._pool.cases.saved())

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        return self._pool.cases.nulls.skipping_void(self.objective, jobs, super().solve)

    def fallback(self) -> Route:
        return NewtonByProducts(self._problem, self._pool.whole, self._pool.cases.nulls)
