"""Subsets of a pool of genotypes, which stay packed."""

import math
from collections.abc import Callable

import numpy as np

from dask_ol2.arrays import Block, Indices, Matrix, Vector
from dask_ol2.data import blocks
from dask_ol2.data.packed import Calls
from dask_ol2.design.held import HeldDesign
from dask_ol2.design.packed_gram import PackedGram
from dask_ol2.objective.least_squares.held import sparse_scores
from dask_ol2.objective.least_squares.products import (
    ProductQuadratic,
    RoughProducts,
    less_explained,
)
from dask_ol2.objective.least_squares.quadratic import Quadratic, Residual
from dask_ol2.objective.least_squares.residuals import LeastSquares
from dask_ol2.objective.least_squares.subsets import Subsets


def weighted_basis(free: Block, root: Matrix, weights: Vector) -> Matrix:
    """An orthonormal basis of Z, times the weights. `free` is Zᵀ, and RRᵀ inverts ZᵀWZ."""
    return np.asarray(root.T @ blocks.dense(free) * weights)


def loadings_of(calls: Calls, centre: Vector, scale: Vector, basis: Matrix) -> Matrix:
    """The columns' parts along a `weighted_basis`."""
    if not (basis.size and scale.size):
        return np.empty((len(basis), scale.size))
    return np.asarray((calls.backward(basis) - np.outer(basis.sum(axis=1), centre)) / scale)


class ProjectedGram:
    """AᵀWA of packed columns, less what Z explains. With an intercept, any centre will do."""

    def __init__(self, whole: PackedGram, loadings: Matrix) -> None:
        self._whole, self._loadings = whole, loadings

    def exactly(self, move: Vector) -> Vector:
        return self._whole.exactly(move) - self._loadings @ move @ self._loadings

    def _among(self, which: Indices) -> Callable[[Vector], Vector]:
        roughly, own = self._whole.among(which), self._loadings[:, which]
        return (lambda move: roughly(move) - own @ move @ own) if own.size else roughly

    def _square(self) -> Matrix:
        return less_explained(self._whole.square(), self._loadings)

    def rough(self, most_side: int) -> RoughProducts:
        """It offers its square if that has no more than this side."""
        if self._loadings.shape[1] > most_side:
            return RoughProducts(self._among, self._whole.cost)
        return RoughProducts(self._among, self._whole.cost, self._square, self._whole.square_cost)


class PackedSubsets(Subsets):
    """`budget` is the memory for a set's square, should it need one."""

    def __init__(self, loss: LeastSquares, fold: int, target: int, budget: int) -> None:
        assert isinstance(loss.design, HeldDesign)
        self._loss, self._fold, self._target = loss, fold, target
        self._side, self._scaling = math.isqrt(budget // 64), loss.summary.scalings[fold]
        self._weights = loss.rows.all_weights[fold]
        self._trained, self._calls = self._weights > 0, loss.design.block
        if not self._trained.all():
            self._calls = self._calls.of_samples(self._trained)
        self.size = self.capacity = loss.shape[1]
        self.rounding = loss.rounding(fold)
        self._basis = np.empty((0, self._calls.samples))  # the true centre needs no more
        if loss.covariates is not None:
            free, _, root = loss.covariates.projection(fold)
            self._basis = weighted_basis(free, root, self._weights)[:, self._trained]
        #: Of the columns that a set has had.
        self._loadings = np.empty((len(self._basis), self.size))
        self._is_known = np.zeros(self.size, dtype=bool)

    def evaluate(self, x: Vector) -> Residual:
        loss, fold, target = self._loss, self._fold, self._target
        r = loss.targets.b(fold, target) - loss.forward([fold], x[None])[0]
        weighted = r * self._weights
        return loss.from_rows(fold, target, x, float(weighted @ r), weighted)

    def completed(self, x: Vector) -> tuple[Vector, float]:
        scores = sparse_scores(self._loss, self._fold, x)
        return self._loss.targets.completed(self._fold, self._target, scores)

    def restricted(self, columns: Indices) -> tuple[Indices, Quadratic]:
        scaling = self._scaling

        def described(some: Indices) -> tuple[Calls, Vector, Vector]:
            return self._calls[:, some], scaling.centre[some], scaling.scale[some]

        if self._basis.size:
            new, self._is_known[columns] = columns[~self._is_known[columns]], True
            self._loadings[:, new] = loadings_of(*described(new), self._basis)
        whole = PackedGram(*described(columns), self._weights[self._trained])
        gram = ProjectedGram(whole, self._loadings[:, columns])
        rough = gram.rough(self._side)
        diagonal = scaling.squares[columns]
        return columns, ProductQuadratic(gram.exactly, diagonal, 4 * rough.cost, rough=rough)
