"""Losses whose matrices are in this process's memory."""

from typing import NamedTuple

import numpy as np

from dask_ol2.admm.linalg import ShiftCount, ShiftedSolver
from dask_ol2.admm.loss import ELEMENT_COST, Loss, Resident, Residual
from dask_ol2.arrays import EPSILON, Indices, Matrix, Vector
from dask_ol2.penalties.clusters import Clusters

#: The relative error allowed for in a long sum of products: several times what is seen.
ROUNDING = 32 * EPSILON


def residual_noise(squares: float, target_squares: float, x: Vector, magnitude: Vector) -> float:
    """The rounding in an objective taken from the residual itself."""
    return ROUNDING * (squares * (target_squares + float((x * x) @ magnitude))) ** 0.5


class Anchor(NamedTuple):
    """A point whose residual is known, around which the loss is expanded."""

    x: Vector | None  # None is zero
    residual: Residual


class GramLoss(Loss):
    """The loss from AᵀA, of shape (p, p).

    `magnitude` holds the columns' sums of squares as they were summed, before centring, which is
    what sets the rounding in AᵀA. One that is made without an anchor must be given one before use.
    """

    def __init__(
        self, solver: ShiftedSolver, magnitude: Vector, anchor: Anchor | None = None
    ) -> None:
        self._solver, self._gram = solver, solver.matrix
        self._magnitude, self._anchor, self._shifts = magnitude, anchor, ShiftCount()
        self.size = len(self._gram)
        self.curvature = float(self._gram.trace()) / self.size
        self.update_cost = 2 * ELEMENT_COST * self.size**2
        self.resident = Resident(self._gram, is_gram=True)

    def anchor(self, x: Vector, residual: Residual) -> None:
        self._anchor = Anchor(x, residual)

    def evaluate(self, x: Vector) -> Residual:
        assert self._anchor is not None
        origin, known = self._anchor
        move = x if origin is None else x - origin
        if not np.count_nonzero(move):
            return known
        correlation = known.correlation - self._gram @ move
        squares = known.squares - float(move @ (known.correlation + correlation))
        noise = known.noise + ROUNDING * float((move * move) @ self._magnitude)
        return Residual(max(squares, 0.0), correlation, noise)

    def update(self, z: Vector, u: Vector, rho: float, residual: Residual) -> Vector:
        # Solving for the move from z, not for x, keeps the factor's rounding out of the answer.
        pull = residual.correlation - rho * u
        return z + self._solver.solve(pull, rho, self._shifts.is_many(rho))

    def hessian(self, clusters: Clusters) -> Matrix:
        return clusters.collect_square(self._gram)

    def hessian_cost(self, members: int, clusters: int) -> float:
        return 4 * ELEMENT_COST * members * (self.size + clusters)

    def restricted(self, columns: Indices) -> "GramLoss":
        gram = self._gram.take(columns, axis=0).take(columns, axis=1)
        return GramLoss(ShiftedSolver(gram), self._magnitude[columns])


class WideLoss(Loss):
    """The loss from Aᵀ itself, of shape (p, n), for n < p: it factors AAᵀ and not AᵀA."""

    def __init__(self, columns: Matrix, target: Vector) -> None:
        self._columns, self._target, self._shifts = columns, target, ShiftCount()
        self._solver: ShiftedSolver | None = None
        self._magnitude = np.einsum("ij,ij->i", columns, columns)
        self._target_squares = float(target @ target)
        self.size = len(columns)
        self.curvature = float(self._magnitude.mean())
        self.update_cost = ELEMENT_COST * (4 * columns.size + target.size**2)
        self.resident = Resident(columns, is_gram=False)

    def evaluate(self, x: Vector) -> Residual:
        r = self._target - x @ self._columns
        squares = float(r @ r)
        noise = residual_noise(squares, self._target_squares, x, self._magnitude)
        return Residual(squares, self._columns @ r, noise)

    def update(self, z: Vector, u: Vector, rho: float, residual: Residual) -> Vector:
        if self._solver is None:
            self._solver = ShiftedSolver(self._columns.T @ self._columns)
        # Woodbury: x = v + Aᵀ(AAᵀ + ρI)⁻¹(b − Av).
        v = z - u
        dual = self._solver.solve(self._target - v @ self._columns, rho, self._shifts.is_many(rho))
        return v + self._columns @ dual

    def hessian(self, clusters: Clusters) -> Matrix:
        sums = clusters.collect(self._columns)
        return sums @ sums.T

    def hessian_cost(self, members: int, clusters: int) -> float:
        n = self._target.size
        if clusters**2 > max(self._columns.size, 2**20):
            return np.inf
        return n * (4 * ELEMENT_COST * members + clusters**2)
