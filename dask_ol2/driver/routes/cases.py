"""Each fold's and target's vectors and null model, for a loss that takes Newton steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_ol2.arrays import Matrix
from dask_ol2.cluster import blas
from dask_ol2.design.base import Design, NoColumns
from dask_ol2.design.covariates import Covariates
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.design.held import HeldDesign
from dask_ol2.design.passes.lockstep import SharedCall
from dask_ol2.design.passes.stream import Stream
from dask_ol2.design.responses import Responses
from dask_ol2.design.summary import Summary
from dask_ol2.driver.null_fits import NullFits
from dask_ol2.driver.routes.newton import saved_newton
from dask_ol2.driver.routes.refits import compiled_first, on_their_columns
from dask_ol2.driver.routes.rows import (
    covariates_of,
)
from dask_ol2.objective.likelihood.base import Likelihood
from dask_ol2.objective.likelihood.case import Case
from dask_ol2.objective.likelihood.certificate import Gradient
from dask_ol2.objective.likelihood.coordinates import Coordinates, origins_of
from dask_ol2.objective.likelihood.notes import rows_name
from dask_ol2.objective.likelihood.on_client import ClientOracle
from dask_ol2.objective.likelihood.row_sums import target_sums
from dask_ol2.objective.losses.base import Loss
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.compiled_paths import Held
from dask_ol2.solvers.held import held_likelihood
from dask_ol2.solvers.refits import Found, Refitter, Tied
from dask_ol2.solvers.saved_fits import SavedFits


def square_side(budget: int, fits: int) -> int:
    """Of the largest square that each of so many fits may factor."""
    return math.isqrt(budget // (64 * fits))


class Cases:
    """Their null models need no pass. It can be sent to a worker."""

    def __init__(
        self,
        loss: Loss,
        rows: Responses,
        covariates: Covariates,
        nulls: NullFits | None = None,
    ) -> None:
        self._loss, self.rows, self._covariates = loss, rows, covariates
        weights, layouts = rows.all_weights, covariates.layouts
        sums = target_sums(loss, rows.targets, rows.offset, weights, 0)
        self._means = sums / weights.sum(axis=1)[:, None]
        self._origins = [origins_of(loss, *each) for each in zip(layouts, self._means, strict=True)]
        self.nulls = nulls or NullFits(loss, layouts[0], self._means, self._null_oracle)

    @classmethod
    def of(cls, problem: Problem, stream: Stream) -> "Cases":
        rows = Responses.of(problem, subtracts_offset=problem.form.loss.is_quadratic)
        return cls(problem.form.loss, rows, covariates_of(problem, stream, rows))

    def case(self, fold: int, target: int) -> Case:
        rows, loss, covariates = self.rows, self._loss, self._covariates
        vectors = rows.targets[target], rows.offset, rows.all_weights[fold], rows.test_weights(fold)
        free = covariates.z(fold), covariates.space(fold, loss.outputs), self.nulls.limited(fold)
        return Case(loss, rows_name(fold), *vectors, *free).identified()

    def _null_oracle(
        self, fold: int, target: int, shared: SharedCall, limited: FreeSpace | None
    ) -> ClientOracle:
        case, free = self.case(fold, target), self._covariates.layouts[fold]
        coordinates = Coordinates.of_null_model(
            free, self._origins[fold], float(case.weights.sum())
        )
        return ClientOracle(case, NoColumns(case.y.size), coordinates, 0)

    def null_residuals(self) -> Matrix:
        """For `survey`. Zero for a fold that has no fit."""
        shape = *self.rows.spread.mean.shape, self._loss.outputs, self.rows.offset.size
        residuals = np.zeros(shape)
        for case, null in self.nulls.gradients(range(len(residuals))).items():
            residuals[case] = null.residual
        return residuals

    def objective(self, design: Design, summary: Summary) -> Likelihood:
        """Of a matrix whose survey was made with `null_residuals`."""
        parts = enumerate(zip(self._covariates.layouts, self._origins, strict=True))
        coordinates = [Coordinates.of(summary, fold, *own) for fold, own in parts]
        loss = self._loss
        nulls = _SurveyedNulls(self.nulls, design, summary, coordinates)
        targets = self.rows.spread if loss.is_quadratic else None
        return Likelihood(summary, loss, coordinates, nulls, self._means[:, :-1], targets)

    def refit(
        self,
        problem: Problem,
        design: Design,
        summary: Summary,
        fits: Sequence[Tied],
        refitter: Refitter[Found],
    ) -> list[Found]:
        def on(design: Design, summary: Summary, fits: list[Tied]) -> list[Found]:
            part, is_held = self.objective(design, summary), isinstance(design, HeldDesign)

            def oracle(fold: int, target: int) -> ClientOracle:
                own = design.alone() if isinstance(design, HeldDesign) else design
                side = square_side(budget, 1) * is_held
                return ClientOracle(self.case(fold, target), own, part.coordinates[fold], side)

            def held(fold: int, target: int, threads: int) -> Held | None:
                curvature = part.null_curvature(fold, target)
                origin = part.coordinates[fold].origins[target]
                return held_likelihood(oracle(fold, target), origin, budget // threads, curvature)

            def one(tied: Tied) -> Found:
                case = tied.fold, tied.target
                with blas.threads_for(tied.fit.entries.size * design.shape[0]):
                    return refitter.of_likelihood(oracle(*case), tied, part.null_curvature(*case))

            return compiled_first(fits, refitter, held, lambda rest: list(map(one, rest)))

        budget = problem.runner.client_capacity.budget
        return on_their_columns(problem, design, summary, fits, on)

    def saved(self, problem: Problem) -> SavedFits:
        return saved_newton(problem, self._covariates.layouts)


@dataclass(frozen=True)
class _SurveyedNulls:
    """The null models, with their gradients in x."""

    nulls: NullFits
    design: Design
    summary: Summary
    coordinates: Sequence[Coordinates]

    def gradients(self, folds: range) -> dict[tuple[int, int], Gradient]:
        return {
            case: self._whole(*case, null) for case, null in self.nulls.gradients(folds).items()
        }

    def _whole(self, fold: int, target: int, null: Gradient) -> Gradient:
        coordinates = self.coordinates[fold]
        if self.summary.shift is None or self.design.is_distributed:
            products = self.summary.cross[fold].reshape(
                -1, coordinates.outputs, self.design.shape[1]
            )
            products = products[target]
        else:  # the survey had no shift, and so lost some columns' digits
            assert null.residual is not None
            products = self.design.backward(null.residual)
        correlation = coordinates.correlation(products)
        return null._replace(x=np.zeros(coordinates.size), correlation=correlation)
