"""The free columns' values, held in this process, and how they are projected out of a vector."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block, Indices, Matrix, Vector
from dask_ol2.data import blocks
from dask_ol2.data.inputs import MATRIX
from dask_ol2.data.statistics import Spread, Transform, spread_of
from dask_ol2.design.basis import FAINT, gram_suffices
from dask_ol2.design.free_columns import FreeColumns, weighted_gram
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.design.triangles import CentredTriangle
from dask_ol2.errors import DataError

#: Sparse free columns are expanded if that takes no more entries than this, or fills this share.
SMALL_ENTRIES, MOSTLY_FULL = 2**20, 0.25
#: The most folds whose Z is kept. That of another is made again when it is needed.
KEPT_FOLDS = 6


class Projection(NamedTuple):
    """Onto what Z cannot explain, in the measure of some weights. Centring is the case of Z = 1.

    Scores have shape (…, K, n), for a loss with K of them a row.
    """

    #: Zᵀ
    free: Block
    #: Multiplies scores by the weights.
    weigh: Callable[[Matrix], Matrix]
    #: R, for which RRᵀ inverts ZᵀWZ.
    root: Matrix

    @classmethod
    def of(cls, free: Block, weights: Vector, root: Matrix) -> "Projection":
        """For one score a row. Unlike a closure, it can be sent to a worker."""
        return cls(free, functools.partial(np.multiply, weights), root)

    def _solved(self, weighted: Matrix) -> Matrix:
        # No shape here has a −1 beside an axis that may be empty.
        sums = weighted.reshape(-1, weighted.shape[-1]) @ self.free.T
        flat = sums.reshape(*weighted.shape[:-2], len(self.root)) @ self.root @ self.root.T
        return np.asarray(flat).reshape(*weighted.shape[:-1], self.free.shape[0])

    def _scores(self, c: Matrix) -> Matrix:
        flat = c.reshape(math.prod(c.shape[:-1]), c.shape[-1])
        return np.asarray(flat @ self.free).reshape(*c.shape[:-1], self.free.shape[1])

    def fitted(self, scores: Matrix) -> Matrix:
        """The c whose scores are nearest to these."""
        return self._solved(self.weigh(scores))

    def rest(self, scores: Matrix) -> Matrix:
        return scores - self._scores(self.fitted(scores))

    def rest_of_weighted(self, weighted: Matrix) -> Matrix:
        """The transpose of `rest`. Every free column is orthogonal to the result."""
        return weighted - self.weigh(self._scores(self._solved(weighted)))


class Covariates:
    """For each fold. With no free column, Z is only the intercept's."""

    def __init__(self, values: Block, weights: Matrix, layouts: Sequence[FreeColumns]) -> None:
        #: How each fold's Z is made.
        self.layouts = layouts
        self._values, self._weights = values, weights
        self._z = functools.lru_cache(KEPT_FOLDS)(lambda fold: layouts[fold].made_of(values))
        self._spaces: dict[tuple[int, int], FreeSpace] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Covariates, (self._values, self._weights, self.layouts)

    @classmethod
    def of(
        cls,
        columns: Indices,
        names: tuple[str, ...],
        values: Block,
        weights: Matrix,
        transform: Transform,
    ) -> "Covariates":
        """`values` has these columns as rows, and `weights` a row for each fold."""
        k, n = values.shape
        stays_sparse = sp.issparse(values) and max(SMALL_ENTRIES, values.nnz / MOSTLY_FULL) < k * n
        values = sp.csr_array(values) if stays_sparse else blocks.dense(values)
        spread, layouts = _spread(columns, values, weights), []
        for fold, own in enumerate(weights):
            free = FreeColumns.of(columns, names, transform, spread, fold, n)
            if stays_sparse:
                free = free._replace(uncentred=2 * np.diff(values.indptr) < n)
            if k > 1 and not gram_suffices(_gram(free, values, own), free.indicators, FAINT):
                free = free.with_basis(CentredTriangle.of(values, own), n)
            layouts.append(free)
        return cls(values, weights, layouts)

    def z(self, fold: int) -> Block:
        """Zᵀ."""
        return self._z(fold)

    def space(self, fold: int, outputs: int = 1) -> FreeSpace:
        if (fold, outputs) not in self._spaces:
            gram = weighted_gram(self.z(fold), self._weights[fold])
            self._spaces[fold, outputs] = FreeSpace.of(gram, outputs)
        return self._spaces[fold, outputs]

    def projection(self, fold: int) -> Projection:
        return Projection.of(self.z(fold), self._weights[fold], self.space(fold).basis)


def _spread(columns: Indices, values: Block, weights: Matrix) -> Spread:
    if not columns.size:
        return Spread(weights.sum(axis=1), weights[:, :0], weights[:, :0])
    try:
        return spread_of(values.T, weights, MATRIX, (0, 0), weights[:0])[0]
    except DataError:  # which should name the column's place in the whole matrix
        for k, column in enumerate(columns.tolist()):
            spread_of(values[[k]].T, weights, MATRIX, (0, column), weights[:0])
        raise


def _gram(free: FreeColumns, values: Block, weights: Vector) -> Matrix:
    """Of the free columns, centred and at a norm of 1."""
    gram = weighted_gram(free.made_of(values), weights) / weights.sum()
    return gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) if free.intercept else gram
