"""A quadratic that is known by its products, and forms its square only if those prove slow."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dask_ol2.arrays import Indices, Matrix, Vector, sum_error
from dask_ol2.design.linalg import ShiftedSolver
from dask_ol2.objective.least_squares.dense import GramQuadratic
from dask_ol2.objective.least_squares.hessians import Hessian
from dask_ol2.objective.least_squares.quadratic import Accuracy, Anchor, Quadratic, Residual
from dask_ol2.objective.penalties.clusters import Clusters
from dask_ol2.objective.rounding import Rounding

#: Whoever anchors it allows for the data's rounding. This is only that of its own arithmetic.
UNIT = sum_error(1)


def expanded(anchor: Anchor | None, x: Vector, times: Callable[[Vector], Vector]) -> Residual:
    assert anchor is not None
    move, known = x - anchor.x, anchor.residual
    if not move.any():
        return known
    correlation = known.correlation - times(move)
    squares = known.squares - float(move @ (known.correlation + correlation))
    return Residual(max(squares, 0.0), correlation)


def less_explained(gram: Matrix, loadings: Matrix, gain: float = 1.0) -> Matrix:
    """A Gram matrix, without its columns' parts along an orthonormal basis of Z."""
    rest = gram - loadings.T @ loadings
    # What the subtraction leaves of a column that Z explains is rounding, of either sign.
    np.fill_diagonal(rest, np.maximum(rest.diagonal() + 16 * UNIT * gain * gram.diagonal(), 0.0))
    return rest


class Unfactored(Rounding):
    """Where there is no square to factor, so that no column can be singled out."""

    def _factor(self, columns: Indices, shift: float) -> tuple[Indices, Matrix]:
        return np.arange(columns.size), np.empty((0, columns.size))

    def _distortion(self, gains: Vector) -> Vector:
        return gains


class RoughProducts(NamedTuple):
    """Quick products with G, which are all that descent needs."""

    #: For some columns, what gives their G·move, perhaps to only a few digits. Its cost, for all.
    among: Callable[[Indices], Callable[[Vector], Vector]]
    cost: float
    #: Gives G. Its cost is infinite where there is no room for it.
    square: Callable[[], Matrix] | None = None
    square_cost: float = math.inf


class ProductQuadratic(Quadratic):
    """G is known only by its products. Without a `solve`, it uses conjugate gradients."""

    def __init__(
        self,
        times: Callable[[Vector], Vector],
        diagonal: Vector,
        cost: float,
        solve: Callable[[Vector, float], Vector] | None = None,
        rough: RoughProducts | None = None,
    ) -> None:
        self.rough = rough
        self._factored: GramQuadratic | None = None
        self.times, self._diagonal, self._solve = times, diagonal, solve
        self._anchor: Anchor | None = None
        self.size, self.curvature, self.update_cost = diagonal.size, float(diagonal.mean()), cost
        self.rounding = Unfactored(diagonal, UNIT)

    def corrected(self, sides: Matrix, signs: Vector) -> "ProductQuadratic":
        """With the outer product of each side added to G, or taken from it."""

        def times(move: Vector) -> Vector:
            return self.times(move) + sides @ move * signs @ sides

        found = ProductQuadratic(times, self._diagonal, self.update_cost)
        found.steep = self.steep
        return found

    def anchor(self, x: Vector, residual: Residual) -> None:
        self._anchor = Anchor(x, residual)

    def evaluate(self, x: Vector) -> Residual:
        return expanded(self._anchor, x, self.times)

    def factored(self) -> Quadratic:
        if self.rough is None or self.rough.square is None or self._anchor is None:
            return self
        if self._factored is None:
            gram = self.rough.square()
            self._factored = GramQuadratic(ShiftedSolver(gram), np.abs(gram.diagonal()), UNIT)
        self._factored.anchor(*self._anchor)
        self.is_factored = True
        return self._factored

    def update(
        self, z: Vector, u: Vector, rho: float, residual: Residual, accuracy: Accuracy
    ) -> Vector:
        rest = residual.correlation - rho * u
        if self._solve is not None:
            return z + self._solve(rest, rho)
        x, scales = z.copy(), self._diagonal + rho
        direction = rest / scales
        size = float(rest @ direction)
        goal = size * max(accuracy.reduction**2, accuracy.gap)
        for _ in range(int(min(accuracy.steps, 2 * z.size))):
            if size <= goal:
                break
            image = self.times(direction) + rho * direction
            length = size / float(direction @ image)
            x += length * direction
            rest -= length * image
            before, size = size, float(rest @ (rest / scales))
            direction = rest / scales + size / before * direction
        return x

    def hessian(self, clusters: Clusters) -> Hessian:
        raise AssertionError("Its cost is infinite, so nothing asks for it.")

    def hessian_cost(self, members: int, clusters: int) -> float:
        return math.inf
