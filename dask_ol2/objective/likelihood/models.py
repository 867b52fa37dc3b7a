"""The loss near a point, as a least-squares problem in some entries of x, with Z projected out.

Each is known by its curvature G and by its gradient at an anchor. A working response, r / H, would
be huge wherever a prediction is confidently wrong.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.design.linalg import ShiftedSolver
from dask_ol2.objective.least_squares.dense import GramQuadratic, WideQuadratic
from dask_ol2.objective.least_squares.products import (
    UNIT,
    ProductQuadratic,
    expanded,
    less_explained,
)
from dask_ol2.objective.least_squares.quadratic import Accuracy, Anchor, Quadratic, Residual

#: A sample's curvature along a column counts as at least this share of what even weights give.
FLOOR = 0.01
#: A secant that differs from a model by more than this factor is too long, or only rounding.
TRUSTED = 4.0


class Secant(NamedTuple):
    """A move of x, and how far Aᵀr′ fell."""

    move: Vector
    change: Vector


class Model(NamedTuple):
    #: The entries of x that it has, in order.
    entries: Indices
    quadratic: Quadratic
    #: How far c falls for a move of those entries, to stay at its best. Flat.
    follow: Callable[[Vector], Vector]
    #: Whether it was summed on a sample of the rows, or for another fit.
    sampled: bool = False
    #: Whether its products are with a Hessian that many fits share, and that may soon change.
    is_borrowed: bool = False

    def with_secants(self, secants: Sequence[Secant]) -> "Model":
        """With BFGS's corrections, so that G gives the changes of correlation that were seen."""
        quadratic, held = self.quadratic, self.quadratic.held
        if not (secants and (self.is_borrowed or (held and held.is_gram))):
            return self
        sides = np.empty((0, self.entries.size))
        signs: list[float] = []
        for whole, change in secants:
            move, change = whole[self.entries], change[self.entries]
            image = held.matrix @ move if held else cast(ProductQuadratic, quadratic).times(move)
            image = image + sides @ move * signs @ sides
            modelled, seen = float(move @ image), float(move @ change)
            inside = np.count_nonzero(move) == np.count_nonzero(whole)
            if inside and 0 < modelled / TRUSTED < seen < TRUSTED * modelled:
                sides = np.vstack([sides, change / math.sqrt(seen), image / math.sqrt(modelled)])
                signs += [1.0, -1.0]
        if not signs:
            return self
        if not held:
            corrected = cast(ProductQuadratic, quadratic).corrected(sides, np.array(signs))
            return self._replace(quadratic=corrected)
        gram = sides.T * signs @ sides
        gram += held.matrix
        return self._replace(quadratic=_quadratic(gram))


def _quadratic(gram: Matrix) -> GramQuadratic:
    return GramQuadratic(ShiftedSolver(gram), np.abs(gram.diagonal()), UNIT)


def projected(joint: Matrix, k: int, space: FreeSpace) -> Matrix:
    """G, from [Z, A]ᵀH[Z, A], whose first k entries are those of c."""
    loadings = space.root(joint[:k, :k])[0].T @ joint[:k, k:]
    return less_explained(joint[k:, k:], loadings, space.gain)


def from_gram(
    entries: Indices, gram: Matrix, root: Matrix, cross: Matrix, floor: Vector | None = None
) -> Model:
    """RRᵀ inverts ZᵀHZ, and `cross` is ZᵀHA. A sample may miss a rare column, so has a `floor`."""
    if floor is not None:
        np.fill_diagonal(gram, np.maximum(gram.diagonal(), floor))
    sampled = floor is not None
    return Model(entries, _quadratic(gram), lambda move: root @ (cross @ move @ root), sampled)


def from_square(
    entries: Indices, joint: Matrix, space: FreeSpace, floor: Vector | None = None
) -> Model:
    k = len(joint) - entries.size
    root, cross = space.root(joint[:k, :k])[0], joint[:k, k:].copy()
    return from_gram(entries, projected(joint, k, space), root, cross, floor)


class RootModel(WideQuadratic):
    """For more entries than rows: G = BBᵀ, with B in memory."""

    def __init__(self, root: Matrix) -> None:
        super().__init__(root, np.zeros(root.shape[1]), np.einsum("ij,ij->i", root, root), UNIT)
        self._anchor: Anchor | None = None

    def anchor(self, x: Vector, residual: Residual) -> None:
        self._anchor = Anchor(x, residual)

    def evaluate(self, x: Vector) -> Residual:
        return expanded(self._anchor, x, lambda move: self._columns @ (move @ self._columns))

    def update(
        self, z: Vector, u: Vector, rho: float, residual: Residual, accuracy: Accuracy
    ) -> Vector:
        if self._solver is None:
            self._solver = ShiftedSolver(self._columns.T @ self._columns)
        rhs = residual.correlation - rho * u
        dual = self._solver.solve(rhs @ self._columns, rho, self._shifts.is_many(rho))
        return z + (rhs - self._columns @ dual) / rho
