"""Quadratics whose matrices are in this process's memory."""

import math

import numpy as np

from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.design.linalg import ShiftCount, ShiftedSolver
from dask_ol2.objective.least_squares.hessians import Hessian, Root, Square
from dask_ol2.objective.least_squares.quadratic import (
    ELEMENT_COST,
    Accuracy,
    Anchor,
    HeldMatrix,
    Quadratic,
    Residual,
)
from dask_ol2.objective.penalties.clusters import Clusters
from dask_ol2.objective.rounding import ColumnRounding, GramRounding, Rounding

#: From this many columns for each row, factoring AAᵀ is cheaper than AᵀA.
WIDE = 2.0


def measured(
    rounding: Rounding, x: Vector, squares: float, correlation: Vector, target_squares: float
) -> Residual:
    """Figures that were taken from the residual itself."""
    correlation_error = rounding.unit * math.sqrt(squares)
    return Residual(squares, correlation, correlation_error, rounding.drift(x, target_squares))


class GramQuadratic(Quadratic):
    """The quadratic from AᵀA, of shape (p, p), expanded around an anchor that it needs before use.

    `magnitude` and `unit` are those of `Rounding`.
    """

    def __init__(self, solver: ShiftedSolver, magnitude: Vector, unit: float) -> None:
        self._solver, self._gram, self._shifts = solver, solver.matrix, ShiftCount()
        self._anchor: Anchor | None = None
        self.rounding = GramRounding(self._gram, magnitude, unit)
        self.size = len(self._gram)
        self.curvature = float(self._gram.trace()) / self.size
        self.update_cost = 2 * ELEMENT_COST * self.size**2
        self.held = HeldMatrix(self._gram, is_gram=True)

    def anchor(self, x: Vector, residual: Residual) -> None:
        self._anchor = Anchor(x, residual)

    def evaluate(self, x: Vector) -> Residual:
        assert self._anchor is not None
        origin, known = self._anchor
        move = x - origin
        if not np.count_nonzero(move):
            return known
        correlation = known.correlation - self._gram @ move
        squares = known.squares - float(move @ (known.correlation + correlation))
        reach, unit = self.rounding.reach(move), self.rounding.unit
        correlation_error, noise = (
            known.correlation_error + unit * reach,
            known.noise + unit * reach**2,
        )
        return Residual(max(squares, 0.0), correlation, correlation_error, known.drift, noise)

    def update(
        self, z: Vector, u: Vector, rho: float, residual: Residual, accuracy: Accuracy
    ) -> Vector:
        # Solving for the move from z, not for x, keeps the factor's rounding out of the answer.
        rhs = residual.correlation - rho * u
        return z + self._solver.solve(rhs, rho, self._shifts.is_many(rho))

    def hessian(self, clusters: Clusters) -> Hessian:
        return Square(clusters.collect_square(self._gram))

    def hessian_cost(self, members: int, clusters: int) -> float:
        return 4 * ELEMENT_COST * members * (self.size + clusters)

    def restricted(self, columns: Indices) -> "GramQuadratic":
        gram = self._gram.take(columns, axis=0).take(columns, axis=1)
        return GramQuadratic(
            ShiftedSolver(gram), self.rounding.magnitude[columns], self.rounding.unit
        )


class _ColumnQuadratic(Quadratic):
    """The quadratic from Aᵀ itself, of shape (p, n)."""

    def __init__(
        self, columns: Matrix, target: Vector, magnitude: Vector, unit: float, target_squares: float
    ) -> None:
        self._columns, self._target, self._target_squares = columns, target, target_squares
        self.rounding = ColumnRounding(columns.__getitem__, magnitude, unit)
        self.size, self.curvature = len(columns), float(magnitude.mean())
        self.update_cost = ELEMENT_COST * (4 * columns.size + min(columns.shape) ** 2)

    def evaluate(self, x: Vector) -> Residual:
        r = self._target - x @ self._columns
        return measured(self.rounding, x, float(r @ r), self._columns @ r, self._target_squares)

    def hessian_cost(self, members: int, clusters: int) -> float:
        if clusters**2 > max(self._columns.size, 2**22):
            return np.inf
        return self._target.size * (4 * ELEMENT_COST * members + clusters**2)


class RootQuadratic(_ColumnQuadratic):
    """Forms no square, and so keeps the digits of nearly equal columns. It is the slowest."""

    squared = False

    def __init__(
        self, columns: Matrix, target: Vector, magnitude: Vector, unit: float, target_squares: float
    ) -> None:
        super().__init__(columns, target, magnitude, unit, target_squares)
        self._shifted: tuple[float, Root] | None = None
        self.curvature = float(np.median(magnitude))
        self.update_cost += self.size**3 / 4  # a new factor, every few iterations

    def update(
        self, z: Vector, u: Vector, rho: float, residual: Residual, accuracy: Accuracy
    ) -> Vector:
        if self._shifted is None or self._shifted[0] != rho:
            self._shifted = rho, Root(self._columns, np.full(self.size, rho))
        return z + self._shifted[1].solve(residual.correlation - rho * u)[0]

    def hessian(self, clusters: Clusters) -> Hessian:
        return Root(clusters.collect(self._columns))


class WideQuadratic(_ColumnQuadratic):
    """For n < p: it factors AAᵀ and not AᵀA."""

    def __init__(self, columns: Matrix, target: Vector, magnitude: Vector, unit: float) -> None:
        super().__init__(columns, target, magnitude, unit, float(target @ target))
        self._solver: ShiftedSolver | None = None
        self._shifts = ShiftCount()
        self.held = HeldMatrix(columns, is_gram=False)

    def update(
        self, z: Vector, u: Vector, rho: float, residual: Residual, accuracy: Accuracy
    ) -> Vector:
        if self._solver is None:
            self._solver = ShiftedSolver(self._columns.T @ self._columns)
        # Woodbury: x = v + Aᵀ(AAᵀ + ρI)⁻¹(b − Av).
        v = z - u
        dual = self._solver.solve(self._target - v @ self._columns, rho, self._shifts.is_many(rho))
        return v + self._columns @ dual

    def hessian(self, clusters: Clusters) -> Hessian:
        sums = clusters.collect(self._columns)
        return Square(sums @ sums.T)
