"""Newton steps with the rows' vectors in this process: for a matrix in memory, or by products."""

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
from dask_ol2.design.passes.memory_plan import (
    Demand,
    plan_memory,
    vector_allowance,
    vectors_in_a_pass,
)
from dask_ol2.design.passes.stream import Stream
from dask_ol2.design.passes.survey import survey
from dask_ol2.design.responses import Responses
from dask_ol2.design.streamed import FETCH_PARTS, SharedDesign
from dask_ol2.design.summary import Summary
from dask_ol2.driver.null_fits import NullFits
from dask_ol2.driver.routes.base import Needs
from dask_ol2.driver.routes.newton import NewtonRoute, saved_newton
from dask_ol2.driver.routes.refits import on_their_columns
from dask_ol2.driver.routes.rows import (
    covariates_of,
    design_of,
    free_values,
    lane_bytes,
    least_bytes,
)
from dask_ol2.objective.likelihood.base import Likelihood
from dask_ol2.objective.likelihood.case import Case
from dask_ol2.objective.likelihood.certificate import Gradient
from dask_ol2.objective.likelihood.coordinates import Coordinates, origins_of
from dask_ol2.objective.likelihood.notes import rows_name
from dask_ol2.objective.likelihood.on_client import ClientOracle
from dask_ol2.objective.likelihood.row_sums import target_sums
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.refits import Found, Refitter, Tied
from dask_ol2.solvers.saved_fits import SavedFits


def square_side(problem: Problem, fits: int) -> int:
    """Of the largest square that each of so many fits may factor here."""
    return math.isqrt(problem.runner.client_capacity.budget // (64 * fits))


class Cases:
    """Every fold's and target's rows. Their null models need no more than that, and so no pass."""

    def __init__(
        self,
        problem: Problem,
        rows: Responses,
        covariates: Covariates,
        nulls: NullFits | None = None,
    ) -> None:
        self._problem, self.rows, self._covariates = problem, rows, covariates
        loss, weights, layouts = problem.form.loss, rows.all_weights, covariates.layouts
        sums = target_sums(loss, rows.targets, rows.offset, weights, 0)
        self._means = sums / weights.sum(axis=1)[:, None]
        self._origins = [origins_of(loss, *each) for each in zip(layouts, self._means, strict=True)]
        self.nulls = nulls or NullFits(loss, layouts[0], self._means, self._null_oracle)

    @classmethod
    def of(cls, problem: Problem, stream: Stream) -> "Cases":
        rows = Responses.of(problem, subtracts_offset=problem.form.loss.is_quadratic)
        return cls(problem, rows, covariates_of(problem, stream, rows))

    def case(self, fold: int, target: int) -> Case:
        rows, loss, covariates = self.rows, self._problem.form.loss, self._covariates
        vectors = rows.targets[target], rows.offset, rows.all_weights[fold], rows.test_weights(fold)
        free = covariates.z(fold), covariates.space(fold, loss.outputs), self.nulls.limited(fold)
        return Case(loss, rows_name(fold), *vectors, *free)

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
        shape = *self.rows.spread.mean.shape, self._problem.form.loss.outputs, self.rows.offset.size
        residuals = np.zeros(shape)
        for case, null in self.nulls.gradients(range(len(residuals))).items():
            residuals[case] = null.residual
        return residuals

    def objective(self, design: Design, summary: Summary) -> Likelihood:
        """Of a matrix whose survey was made with `null_residuals`."""
        parts = enumerate(zip(self._covariates.layouts, self._origins, strict=True))
        coordinates = [Coordinates.of(summary, fold, *own) for fold, own in parts]
        loss = self._problem.form.loss
        nulls = _SurveyedNulls(self.nulls, design, summary, coordinates)
        targets = self.rows.spread if loss.is_quadratic else None
        return Likelihood(summary, loss, coordinates, nulls, self._means[:, :-1], targets)

    def refit(
        self, design: Design, summary: Summary, fits: Sequence[Tied], refitter: Refitter[Found]
    ) -> list[Found]:
        def on(design: Design, summary: Summary, fits: list[Tied]) -> list[Found]:
            part, found = self.objective(design, summary), []
            for tied in fits:
                own = design.alone() if isinstance(design, HeldDesign) else design
                case, coordinates = self.case(tied.fold, tied.target), part.coordinates[tied.fold]
                oracle = ClientOracle(case, own, coordinates, side * (own is not design))
                curvature = part.null_curvature(tied.fold, tied.target)
                with blas.threads_for(tied.fit.entries.size * design.shape[0]):
                    found.append(refitter.of_likelihood(oracle, tied, curvature))
            return found

        side = square_side(self._problem, 1)
        return on_their_columns(self._problem, design, summary, fits, on)

    def saved(self) -> SavedFits:
        return saved_newton(self._problem, self._covariates.layouts)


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


class NewtonHere(NewtonRoute):
    #: Whether it may hold squares, and not only vectors.
    factors = True

    @classmethod
    def needs(cls, problem: Problem) -> Needs:
        (n, p), runner = problem.inputs.matrix.shape, problem.runner
        vectors = max(1, problem.form.loss.outputs // 2) * vector_allowance(problem)
        waiting = runner.capacity.budget // FETCH_PARTS * cls.factors
        demand = Demand(vectors + waiting, 2 * vectors, vectors // 2)
        plan = plan_memory(
            problem, Demand(0, 0) if problem.is_held else demand, int(p > n or runner.inline)
        )
        return Needs(plan, least_bytes(problem))

    def __init__(
        self, problem: Problem, objective: Likelihood | None = None, nulls: NullFits | None = None
    ) -> None:
        """With an objective and its null fits, it goes on from another route's first pass."""
        stream = Stream(problem, self.needs(problem).workers)
        self._has_surveyed = objective is None
        if objective is None:
            self._cases = cases = Cases.of(problem, stream)
            summary = survey(
                stream, cases.rows, problem.form.free, cases.null_residuals(), "gradient"
            )[0]
            objective = cases.objective(design_of(stream, summary), summary)
        else:
            rows = Responses.of(problem, subtracts_offset=problem.form.loss.is_quadratic)
            layouts = [each.free for each in objective.coordinates]
            covariates = Covariates(free_values(problem, stream), rows.all_weights, layouts)
            self._cases = Cases(problem, rows, covariates, nulls)
        self._design, lanes = design_of(stream, objective.summary), 1
        if not problem.is_held:
            lanes = problem.runner.client_capacity.budget // lane_bytes(problem)
            lanes = max(1, min(lanes, vectors_in_a_pass(problem) // problem.form.loss.outputs))
        super().__init__(problem, stream, objective, self._cases.nulls, lanes)
        self._side = square_side(problem, lanes) * self.factors
        if not problem.is_held:  # a worker sums the kernel, with two more waiting to be merged
            capacity = problem.runner.capacity
            side = math.isqrt(capacity.budget // (64 * capacity.threads))
            self._side = min(self._side, side) * stream.tiling.has_whole(1)

    def oracle(self, fold: int, target: int, shared: SharedCall) -> ClientOracle:
        design = self._design
        own = design.alone() if isinstance(design, HeldDesign) else SharedDesign(design, shared)  # type: ignore[arg-type]
        case = self._cases.case(fold, target)
        return ClientOracle(case, own, self.objective.coordinates[fold], self._side)

    def refit(self, fits: Sequence[Tied], refitter: Refitter[Found]) -> list[Found]:
        return self._cases.refit(self._design, self.objective.summary, fits, refitter)

    def design(self) -> Design:
        return self._design

    def null_gradient(self, fold: int, target: int) -> Gradient | None:
        is_exact = self.objective.summary.shift is None or not self._design.is_distributed
        if not (self._has_surveyed and is_exact):
            return None
        return self.objective.nulls.gradients(range(fold, fold + 1))[fold, target]


class NewtonByProducts(NewtonHere):
    factors = False
