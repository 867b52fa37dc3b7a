"""Subsets of a matrix in memory, where any column can be had at once."""

import math

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block, Indices, Matrix, Vector
from dask_ol2.data import blocks
from dask_ol2.data.packed import Calls
from dask_ol2.design.held import SHORT_COLUMN, HeldDesign
from dask_ol2.design.linalg import ShiftedSolver, upper_factor
from dask_ol2.objective.least_squares.dense import WIDE, GramQuadratic, RootQuadratic, WideQuadratic
from dask_ol2.objective.least_squares.quadratic import Quadratic, Residual
from dask_ol2.objective.least_squares.residuals import LeastSquares
from dask_ol2.objective.least_squares.subsets import Subsets

#: The most columns that are solved on with no square, where rounding calls for that.
MOST_SHARP = 1000


def sparse_scores(loss: LeastSquares, fold: int, x: Vector) -> Vector:
    """`Standardized.scores`, from only the columns that x uses."""
    used, scaling = (x != 0).nonzero()[0], loss.summary.scalings[fold]
    coef, values = x[used] / scaling.scale[used], loss.design.take(used).T
    shift = np.zeros(used.size) if loss.summary.shift is None else loss.summary.shift[used]
    if isinstance(values, Calls):
        scores = values.forward(coef[None], shift)[0]
    else:
        scores = blocks.shifted(values, shift) @ coef
    return np.asarray(scores - (scaling.centre[used] - shift) @ coef)


def stays_sparse(design: HeldDesign) -> bool:
    return design.is_sparse and design.shape[0] > SHORT_COLUMN


def set_capacity(design: HeldDesign, budget: int) -> int:
    """The most columns that one fit's set has memory for."""
    (n, p), side = design.shape, math.isqrt(budget // 64)
    if design.is_packed:
        return p
    capacity = side if stays_sparse(design) else max(1, budget // (32 * n))
    # Only a set much wider than it is long can do without its own square.
    return min(capacity, side) if capacity < WIDE * n or 32 * n * n > budget else capacity


class HeldSubsets(Subsets):
    """It extends the set's Gram matrix, and never rebuilds it."""

    def __init__(self, loss: LeastSquares, fold: int, target: int, capacity: int) -> None:
        assert isinstance(loss.design, HeldDesign)
        self.loss, self.design, self.fold, self.target = loss, loss.design, fold, target
        (n, self.size), self.capacity, self.rounding = loss.shape, capacity, loss.rounding(fold)
        self._scaling, self._sparse = loss.summary.scalings[fold], stays_sparse(loss.design)
        self._roots = None if loss.rows.weights is None else loss.rows.roots(fold)
        self._b = self._weighted(loss.targets.b(fold, target))
        #: The set's columns, and their values as rows: standardized and weighted.
        self._columns: Indices = np.arange(0)
        self._values: Block = sp.csr_array((0, n)) if self._sparse else np.empty((0, n))
        #: Sparse values are not centred or projected. These are their parts along Z's basis.
        self._loadings: Matrix | None = None
        self._gram: Matrix | None = None
        self._sharp = False

    def _weighted(self, values: Matrix) -> Matrix:
        return values if self._roots is None else values * self._roots

    def completed(self, x: Vector) -> tuple[Vector, float]:
        if not (self.fold or self.loss.covariates):
            return np.empty(0), np.nan
        scores = sparse_scores(self.loss, self.fold, x)
        return self.loss.targets.completed(self.fold, self.target, scores)

    def sharpen(self) -> bool:
        affordable = not self._sparse and self._columns.size <= MOST_SHARP
        changed, self._sharp = affordable and not self._sharp, affordable
        return changed

    def evaluate(self, x: Vector) -> Residual:
        loss, part = self.loss, x[self._columns]
        if np.count_nonzero(part) < np.count_nonzero(x != 0):
            return loss.evaluate([self.fold], [self.target], x[None])[0]
        if not part.any() and (known := loss.at_zero(self.fold, self.target)):
            return known
        r = self._b - part @ self._values
        if self._loadings is not None:
            projection = loss.targets.covariates.projection(self.fold)
            r += self._weighted(part @ self._loadings @ projection.root.T @ projection.free)
        return loss.from_rows(self.fold, self.target, x, float(r @ r), self._weighted(r))

    def restricted(self, columns: Indices) -> tuple[Indices, Quadratic]:
        kept = self._replace_columns(columns)
        magnitude, unit = self.rounding.magnitude[self._columns], self.rounding.unit
        if self._sharp and columns.size <= MOST_SHARP:
            centred = self._weighted(self.loss.rows.centred(self.fold, self.target))
            self._gram, squares = None, float(centred @ centred)
            upper = upper_factor(np.vstack([self._values, self._b]).T).T
            return self._columns, RootQuadratic(upper[:-1], upper[-1], magnitude, unit, squares)
        if columns.size > WIDE * self._b.size and not self._sparse:
            self._gram = None
            return self._columns, WideQuadratic(self._values, self._b, magnitude, unit)
        self._gram = self._extended_gram(kept)
        return self._columns, GramQuadratic(ShiftedSolver(self._gram), magnitude, unit)

    def _replace_columns(self, columns: Indices) -> Indices:
        """Those that it had come first. Returns their former places."""
        wanted = np.zeros(self.size, dtype=bool)
        wanted[columns] = True
        kept = wanted[self._columns].nonzero()[0]
        wanted[self._columns] = False
        added, before = columns[wanted[columns]], self._values
        values = self._gather(added)
        self._values = blocks.stack_rows(
            [before[kept] if kept.size < before.shape[0] else before, values]
        )
        self._columns = np.concatenate([self._columns[kept], added])
        if self._sparse:
            loadings = self._loadings_of(values)
            known = loadings[:0] if self._loadings is None else self._loadings[kept]
            self._loadings = np.vstack([known, loadings])
        return kept

    def _gather(self, columns: Indices) -> Block:
        values = self.design.take(columns)
        if not self._sparse:
            values = self.loss.standardized(self.fold, columns, values)
            return values if self._roots is None else np.multiply(values, self._roots, out=values)
        values = blocks.shifted(values.T, self.design.shift_of(columns)).T
        values = sp.diags_array(1 / self._scaling.scale[columns]) @ values
        return sp.csr_array(values if self._roots is None else values @ sp.diags_array(self._roots))

    def _loadings_of(self, values: Block) -> Matrix:
        projection = self.loss.targets.covariates.projection(self.fold)
        values = values if self._roots is None else values @ sp.diags_array(self._roots)
        return np.asarray(blocks.dense(values @ projection.free.T) @ projection.root)

    def _products(self, first: slice, second: slice) -> Matrix:
        products = self._values[first] @ self._values[second].T
        if self._loadings is None:
            return products
        return products.toarray() - self._loadings[first] @ self._loadings[second].T

    def _extended_gram(self, kept: Indices) -> Matrix:
        if self._gram is None:
            return self._products(slice(None), slice(None))
        gram, before = np.empty((self._columns.size,) * 2), self._gram
        old, new = slice(0, kept.size), slice(kept.size, None)
        gram[old, old] = before[kept].take(kept, axis=1) if kept.size < len(before) else before
        gram[new, new], gram[new, old] = self._products(new, new), self._products(new, old)
        gram[old, new] = gram[new, old].T
        return gram
