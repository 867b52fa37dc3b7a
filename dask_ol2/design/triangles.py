"""The triangle of a QR factorization, summed over blocks of rows.

It holds what the moments do, at several times their cost. But AᵀA squares the columns' condition
number, and the triangle does not.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block, Matrix, Vector
from dask_ol2.data import blocks
from dask_ol2.data.packed import Calls


@dataclass(frozen=True)
class Triangle:
    """R, for which RᵀR = ZᵀWZ. Z is a column of ones, then the shifted columns and targets."""

    upper: Matrix

    def merged(self, other: Self) -> "Triangle":
        return Triangle(np.asarray(np.linalg.qr(np.vstack([self.upper, other.upper]), mode="r")))

    def mean_square(self, v: Vector) -> float:
        """The weighted mean of (Zv)²."""
        return float(np.sum((self.upper @ v / self.upper[0, 0]) ** 2))


@dataclass(frozen=True)
class CentredTriangle:
    """R, for a column of ones and then some columns less `centre`, which follows their mean."""

    #: It has a zero for the ones.
    centre: Vector
    upper: Matrix

    @classmethod
    def of(cls, columns: Block, weights: Vector) -> "CentredTriangle":
        """From the columns as rows."""
        k, rows = columns.shape[0], weights.nonzero()[0]
        columns = columns.tocsc() if sp.issparse(columns) else columns
        columns = np.asarray(columns) if isinstance(columns, Calls) else columns
        total = cls(np.zeros(1 + k), np.zeros((1 + k, 1 + k)))
        step = max(4 * k, blocks.SLAB_ELEMENTS // k)
        for part in (rows[top : top + step] for top in range(0, rows.size, step)):
            slab, w = np.vstack([np.ones(part.size), blocks.dense(columns[:, part])]), weights[part]
            centre = np.r_[0.0, slab[1:] @ w / w.sum()]
            total = total.merged(cls(centre, ((slab - centre[:, None]) * np.sqrt(w)).T))
        return total

    @property
    def weight(self) -> float:
        return float(self.upper[:, 0] @ self.upper[:, 0])

    def about(self, centre: Vector) -> Matrix:
        """A matrix with the same products as the columns less another centre."""
        return self.upper + np.outer(self.upper[:, 0], self.centre - centre)

    def merged(self, other: "CentredTriangle") -> "CentredTriangle":
        if not other.weight:
            return self
        share = other.weight / (self.weight + other.weight)
        centre = self.centre + share * (other.centre - self.centre)
        both = np.vstack([self.about(centre), other.about(centre)])
        return CentredTriangle(centre, np.asarray(np.linalg.qr(both, mode="r")))


class TriangleSum:
    """As `moments.Accumulator`, for data that is known to be finite."""

    def __init__(self, shift: Vector, p: int, t: int) -> None:
        self._shift, self._total = shift, Triangle(np.empty((0, 1 + p + t)))

    def add(self, block: Block, targets: Matrix, weights: Vector | None, top: int) -> None:
        block = block.tocsr() if sp.issparse(block) else block
        rows = np.arange(len(targets)) if weights is None else weights.nonzero()[0]
        step = max(self._shift.size, blocks.SLAB_ELEMENTS // self._shift.size)
        for part in (rows[k : k + step] for k in range(0, rows.size, step)):
            values = block[part].toarray() if sp.issparse(block) else block[part]
            slab = np.hstack([np.ones((part.size, 1)), values, targets[part]], dtype=np.float64)
            slab[:, 1:] -= self._shift
            if weights is not None:
                slab *= np.sqrt(weights[part, None])
            self._total = self._total.merged(Triangle(slab))

    def result(self) -> Triangle | None:
        return self._total if len(self._total.upper) else None
