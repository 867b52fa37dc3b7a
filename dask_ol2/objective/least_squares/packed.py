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


class ProjectedGram:
    """AᵀWA of packed columns, less what Z explains. With an intercept, any centre will do.

    `free` is Zᵀ, and RRᵀ inverts ZᵀWZ for the `root` R.
    """

    def __init__(
        self,
        calls: Calls,
        centre: Vector,
        scale: Vector,
        weights: Vector,
        free: Block,
        root: Matrix,
    ) -> None:
        self._whole, weighted = (
            PackedGram(calls, centre, scale, weights),
            blocks.dense(free) * weights,
        )
        #: The columns' parts along Z's basis.
        self._loadings = np.empty((0, scale.size))
        if root.size:
            cross = calls.backward(weighted) - np.outer(weighted.sum(axis=1), centre)
            self._loadings = root.T @ cross / scale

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

    def evaluate(self, x: Vector) -> Residual:
        loss, fold, target = self._loss, self._fold, self._target
        r = loss.targets.b(fold, target) - loss.forward([fold], x[None])[0]
        weighted = r * self._weights
        return loss.from_rows(fold, target, x, float(weighted @ r), weighted)

    def completed(self, x: Vector) -> tuple[Vector, float]:
        scores = sparse_scores(self._loss, self._fold, x)
        return self._loss.targets.completed(self._fold, self._target, scores)

    def restricted(self, columns: Indices) -> tuple[Indices, Quadratic]:
        scaling, trained = self._scaling, self._trained.nonzero()[0]
        free, root = np.empty((0, trained.size)), np.empty((0, 0))  # the true centre needs no more
        if self._loss.covariates is not None:
            projection = self._loss.covariates.projection(self._fold)
            free, root = projection.free[:, trained], projection.root
        centre, scale = scaling.centre[columns], scaling.scale[columns]
        gram = ProjectedGram(
            self._calls[:, columns], centre, scale, self._weights[trained], free, root
        )
        rough = gram.rough(self._side)
        diagonal = scaling.squares[columns]
        return columns, ProductQuadratic(gram.exactly, diagonal, 4 * rough.cost, rough=rough)
