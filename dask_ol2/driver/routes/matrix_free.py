"""For when neither square fits: descent, or ADMM with preconditioned conjugate gradients."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.design.linalg import Cholesky
from dask_ol2.design.outsize import outsize_columns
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
from dask_ol2.design.standardized import NO_TARGET, Operator
from dask_ol2.driver.rounds.least_squares import Step
from dask_ol2.driver.routes.base import StreamingStrategy
from dask_ol2.errors import DataWarning, warn
from dask_ol2.objective.least_squares.certificate import Point
from dask_ol2.objective.least_squares.hessians import Root
from dask_ol2.objective.least_squares.quadratic import Accuracy, Anchor, Quadratic, Residual
from dask_ol2.objective.least_squares.streamed import StreamedQuadratic
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.admm.monitor import Solution
from dask_ol2.solvers.descent import descend_by_passes
from dask_ol2.solvers.jobs import Job

#: Directions of AᵀA that the preconditioner removes. More cost arithmetic and memory, not passes,
#: so it has fewer where a pass is nothing but arithmetic.
RANK, RANK_IN_MEMORY = 24, 8
#: Out of core, an inexact x-update ends after so many steps, so that a checkpoint can be saved.
STEPS_TO_A_CHECKPOINT = 40
#: Updates between two fresh looks at the gradient, which CG otherwise only carries forward.
REFRESH = 10
#: A direction is steep at this many times the sketch's least. Columns are uneven if one's sum of
#: squares is this many times the median: conjugate gradients allow for that, and descent cannot.
STEEP, UNEVEN = 2.0, 100.0


def _nystrom(operator: Operator, rank: int) -> Matrix:
    """F, of shape (rank, p), with FᵀF below AᵀA and near it in its strongest directions."""
    outsize = operator.rounding(0).outsize  # the diagonal serves for those

    def times_gram(vectors: Matrix) -> Matrix:
        vectors[:, outsize] = 0.0
        products = operator.residuals([0] * rank, [NO_TARGET] * rank, vectors)
        image = -np.array([product.correlation for product in products])
        image[:, outsize] = 0.0
        return image

    # From random directions alone, the bulk of the spectrum would drown its few large values.
    image = times_gram(np.random.default_rng(0).standard_normal((rank, operator.shape[1])))
    basis = np.linalg.qr(image.T)[0].T
    image = times_gram(basis)
    values, vectors = np.linalg.eigh(basis @ image.T)
    kept = values > 1e-10 * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ image


class Preconditioner:
    """(FᵀF + D)⁻¹, where D is ρ plus the part of the diagonal of AᵀA that F leaves."""

    def __init__(self, sketch: Matrix, squares: Vector, rho: float) -> None:
        self.rho, self._sketch = rho, sketch
        rest = squares - np.einsum("ij,ij->j", sketch, sketch)
        self._diagonal = rho + np.maximum(rest, 1e-9 * squares)
        self._core = Cholesky(sketch / self._diagonal @ sketch.T, 1.0) if len(sketch) else None

    def apply(self, vector: Vector) -> Vector:
        if self._core is not None:
            vector = (
                vector - self._core.solve(self._sketch @ (vector / self._diagonal)) @ self._sketch
            )
        return vector / self._diagonal


class MatrixFreeQuadratic(StreamedQuadratic):
    def __init__(self, strategy: "MatrixFree", job: Job, shared: SharedCall) -> None:
        super().__init__(strategy.operator, job, shared)
        self._sketch, self._squares = strategy.sketch, strategy.summary.scalings[0].squares
        self._inline = strategy.problem.runner.inline
        self._preconditioner: Preconditioner | None = None
        self._block: tuple[float, Root] | None = None
        self._updates = 0
        # The last x, and Aᵀ(b − Ax) there: where the next solve starts.
        self._x = np.zeros(self.size)
        self._pull = strategy.summary.correlation(job.fold, job.target)
        # The first direction of the next solve, and AᵀA times it.
        self._direction = self._image = np.zeros(0)

    def _precondition(self, vector: Vector, rho: float) -> Vector:
        if self._preconditioner is None or self._preconditioner.rho != rho:
            self._preconditioner = Preconditioner(self._sketch, self._squares, rho)
        result = self._preconditioner.apply(vector)
        if (outsize := self.rounding.outsize).size > 1:  # they may be nearly equal
            if self._block is None or self._block[0] != rho:
                columns = self._operator.columns(self._fold, outsize)
                self._block = rho, Root(columns, np.full(outsize.size, rho))
            result[outsize] = self._block[1].solve(vector[outsize])[0]
        return result

    def look_ahead(self, z: Vector, u: Vector, rho: float) -> Anchor:
        if not self._updates and z.any():
            self._x, self._pull = z, self.evaluate(z).correlation
        self._direction = self._precondition(self._pull + rho * (z - u - self._x), rho)
        point = self._beside(z, self._x)
        points = [point, self._x] if self._updates % REFRESH == 1 else [point]
        targets = [NO_TARGET] + [self._target] * len(points)
        product, residual, *fresh = self._residuals(targets, np.array([self._direction, *points]))
        self._image = -product.correlation
        if fresh:
            self._pull = fresh[0].correlation
        return Anchor(point, residual)

    def _most_steps(self, accuracy: Accuracy) -> int:
        if accuracy.steps == math.inf:
            return 10 * self.size
        return int(accuracy.steps if self._inline else min(accuracy.steps, STEPS_TO_A_CHECKPOINT))

    def update(
        self, z: Vector, u: Vector, rho: float, residual: Residual, accuracy: Accuracy
    ) -> Vector:
        """Conjugate gradients on (AᵀA + ρI)x = Aᵀb + ρ(z − u), from the last x."""
        x, pull, direction, image = self._x, self._pull, self._direction, self._image
        rest = pull + rho * (z - u - x)
        first = float(rest @ self._precondition(rest, rho))
        for step in range(self._most_steps(accuracy)):
            if step:
                image = -self._residuals([NO_TARGET], direction[None])[0].correlation
            bent = image + rho * direction
            curvature = float(direction @ bent)
            if not curvature > 0:
                break
            length = float(direction @ rest) / curvature
            x, pull, rest = x + length * direction, pull - length * image, rest - length * bent
            steepest = self._precondition(rest, rho)
            reduction = math.sqrt(max(0.0, float(rest @ steepest)) / first) if first > 0 else 0.0
            # From zero, these are twice the update's objective and twice its gap.
            objective = residual.squares - float(x @ (residual.correlation + rest))
            gap = float(rest @ rest) / rho / objective if objective > 0 else math.inf
            if accuracy.is_met(reduction, gap):
                break
            direction = steepest - float(steepest @ bent) / curvature * direction
        self._x, self._pull, self._updates = x, pull, self._updates + 1
        return x


class MatrixFree(StreamingStrategy):
    @staticmethod
    def demand(problem: Problem) -> Demand:
        vectors = vector_allowance(problem)
        return Demand(vectors, 3 * vectors, vectors)

    def __init__(self, problem: Problem) -> None:
        self.problem, rows = problem, Responses.of(problem)
        stream = Stream(problem, plan_memory(problem, self.demand(problem), axis=0))
        if not stream.tiling.has_whole(0) and stream.memory.cache < stream.source.stored_bytes:
            warn(
                "The matrix is not chunked in bands of rows that fit a worker, so each product "
                "takes two passes and not one. Store it in such bands (CSR, if it is sparse), or "
                "give the workers more memory.",
                DataWarning,
            )
        self.summary, _, _ = survey(stream, rows)
        outsize = outsize_columns(self.summary.scalings[0].squares, vectors_in_a_pass(problem))
        self.operator = Operator(stream, rows, self.summary, outsize)
        rank = RANK_IN_MEMORY if problem.runner.inline else RANK
        self._rank = min(rank, vectors_in_a_pass(problem), *self.operator.shape)
        with stream.keeping_the_cores():
            self.sketch = self._make_sketch()

    def _make_sketch(self) -> Matrix:
        """Of all the rows. It is near enough to precondition each fold too."""
        checkpoint = self.problem.checkpoint
        if checkpoint is not None and (saved := checkpoint.load("sketch")) is not None:
            return saved["sketch"]
        sketch = _nystrom(self.operator, self._rank)
        if checkpoint is not None:
            checkpoint.save("sketch", {"sketch": sketch})
        return sketch

    @cached_property
    def _steep_sketch(self) -> Matrix:
        """Its directions that stand far above the bulk of the spectrum."""
        values, vectors = np.linalg.eigh(self.sketch @ self.sketch.T)
        bulk = values[0] if len(values) == self._rank else 0.0
        return vectors[:, values > STEEP * bulk].T @ self.sketch

    @cached_property
    def _is_even(self) -> bool:
        squares = self.summary.scalings[0].squares
        return bool(squares.any() and squares.max() <= UNEVEN * np.median(squares[squares > 0]))

    def descend(
        self, quadratic: Quadratic, step: Step, observe: Callable[[int, Point], None]
    ) -> Solution | None:
        """Not where the last fit of the path needed ADMM, nor where columns differ much in size."""
        penalty, control = step.penalty, step.control
        if step.rho or not (penalty.is_sparse and control.is_tuned and self._is_even):
            return None
        sketch = self._steep_sketch
        return descend_by_passes(quadratic, penalty, control, step.start, sketch, observe)

    def quadratic(self, job: Job, shared: SharedCall) -> MatrixFreeQuadratic:
        return MatrixFreeQuadratic(self, job, shared)
