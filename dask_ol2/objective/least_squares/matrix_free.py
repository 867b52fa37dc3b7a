"""The quadratic that forms no square: its x-update is preconditioned conjugate gradients."""

import math
from collections.abc import Callable

import numpy as np

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.design.linalg import Cholesky
from dask_ol2.design.passes.lockstep import SharedCall
from dask_ol2.objective.least_squares.hessians import Root
from dask_ol2.objective.least_squares.quadratic import Accuracy, Anchor, Residual
from dask_ol2.objective.least_squares.residuals import NO_TARGET, LeastSquares
from dask_ol2.objective.least_squares.streamed import Fit, StreamedQuadratic

#: Out of core, an inexact x-update ends after so many steps, so that a checkpoint can be saved.
STEPS_TO_A_CHECKPOINT = 40
#: Updates between two fresh looks at the gradient, which CG otherwise only carries forward.
REFRESH = 10
#: Directions of AᵀA that the preconditioner removes. More cost arithmetic and memory, not passes,
#: so it has fewer where a pass is nothing but arithmetic.
RANK, RANK_IN_MEMORY = 24, 8
#: A direction is steep at this many times the sketch's least. Columns are uneven if one's sum of
#: squares is this many times the median: conjugate gradients allow for that, and descent cannot.
STEEP, UNEVEN = 2.0, 100.0


def nystrom_sketch(times: Callable[[Matrix], Matrix], rank: int, size: int) -> Matrix:
    """F, of shape (rank, size), with FᵀF below a square and near it in its strongest directions."""
    # From random directions alone, the bulk of the spectrum would drown its few large values.
    image = times(np.random.default_rng(0).standard_normal((rank, size)))
    basis = np.linalg.qr(image.T)[0].T
    image = times(basis)
    values, vectors = np.linalg.eigh(basis @ image.T)
    kept = values > 1e-10 * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ image


def steep_part(sketch: Matrix, squares: Vector, rank: int = RANK) -> Matrix | None:
    """A sketch's directions far above the bulk of the spectrum, if the columns are even."""
    if not squares.any() or squares.max() > UNEVEN * np.median(squares[squares > 0]):
        return None
    values, vectors = np.linalg.eigh(sketch @ sketch.T)
    bulk = values[0] if len(values) == rank else 0.0
    return np.asarray(vectors[:, values > STEEP * bulk].T @ sketch)


def sketch_of(loss: LeastSquares, rank: int) -> Matrix:
    """Of AᵀA, on all the rows."""
    outsize = loss.rounding(0).outsize  # the diagonal serves for those

    def times_gram(vectors: Matrix) -> Matrix:
        vectors[:, outsize] = 0.0
        products = loss.evaluate([0] * rank, [NO_TARGET] * rank, vectors)
        image = -np.array([product.correlation for product in products])
        image[:, outsize] = 0.0
        return image

    return nystrom_sketch(times_gram, rank, loss.shape[1])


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
    def __init__(self, loss: LeastSquares, sketch: Matrix, fit: Fit, shared: SharedCall) -> None:
        super().__init__(loss, fit, shared)
        self._sketch, self._squares = sketch, loss.summary.scalings[0].squares
        self._inline = not loss.design.is_distributed
        self._preconditioner: Preconditioner | None = None
        self._block: tuple[float, Root] | None = None
        self._updates = 0
        # The last x, and Aᵀ(b − Ax) there: where the next solve starts.
        self._x = np.zeros(self.size)
        self._correlation = loss.summary.correlation(fit.fold, fit.target)
        # The first direction of the next solve, and AᵀA times it.
        self._direction = self._image = np.zeros(0)

    def _precondition(self, vector: Vector, rho: float) -> Vector:
        if self._preconditioner is None or self._preconditioner.rho != rho:
            self._preconditioner = Preconditioner(self._sketch, self._squares, rho)
        result = self._preconditioner.apply(vector)
        if (outsize := self.rounding.outsize).size > 1:  # they may be nearly equal
            if self._block is None or self._block[0] != rho:
                columns = self._loss.columns(self._fold, outsize)
                self._block = rho, Root(columns, np.full(outsize.size, rho))
            result[outsize] = self._block[1].solve(vector[outsize])[0]
        return result

    def look_ahead(self, z: Vector, u: Vector, rho: float) -> Anchor:
        if not self._updates and z.any():
            self._x, self._correlation = z, self.evaluate(z).correlation
        self._direction = self._precondition(self._correlation + rho * (z - u - self._x), rho)
        point = self._beside(z, self._x)
        points = [point, self._x] if self._updates % REFRESH == 1 else [point]
        targets = [NO_TARGET] + [self._target] * len(points)
        product, residual, *fresh = self._residuals(targets, np.array([self._direction, *points]))
        self._image = -product.correlation
        if fresh:
            self._correlation = fresh[0].correlation
        return Anchor(point, residual)

    def _most_steps(self, accuracy: Accuracy) -> int:
        if accuracy.steps == math.inf:
            return 10 * self.size
        return int(accuracy.steps if self._inline else min(accuracy.steps, STEPS_TO_A_CHECKPOINT))

    def update(
        self, z: Vector, u: Vector, rho: float, residual: Residual, accuracy: Accuracy
    ) -> Vector:
        """Conjugate gradients on (AᵀA + ρI)x = Aᵀb + ρ(z − u), from the last x."""
        x, correlation, direction, image = self._x, self._correlation, self._direction, self._image
        rest = correlation + rho * (z - u - x)
        first = float(rest @ self._precondition(rest, rho))
        for step in range(self._most_steps(accuracy)):
            if step:
                image = -self._residuals([NO_TARGET], direction[None])[0].correlation
            bent = image + rho * direction
            curvature = float(direction @ bent)
            if not curvature > 0:
                break
            length = float(direction @ rest) / curvature
            x, correlation, rest = (
                x + length * direction,
                correlation - length * image,
                rest - length * bent,
            )
            steepest = self._precondition(rest, rho)
            reduction = math.sqrt(max(0.0, float(rest @ steepest)) / first) if first > 0 else 0.0
            # From zero, these are twice the update's objective and twice its gap.
            objective = residual.squares - float(x @ (residual.correlation + rest))
            gap = float(rest @ rest) / rho / objective if objective > 0 else math.inf
            if accuracy.is_met(reduction, gap):
                break
            direction = steepest - float(steepest @ bent) / curvature * direction
        self._x, self._correlation, self._updates = x, correlation, self._updates + 1
        return x
