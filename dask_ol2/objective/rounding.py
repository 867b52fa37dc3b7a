"""What rounding does to sums over the columns, and which columns can be told apart in spite of it.

A computed Aᵀr is the true one of a vector near r, but of another such vector for each column. So
its error in a column grows with that column's norm.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.linalg.lapack import dpstrf, dtrtri

from dask_ol2.arrays import Indices, Mask, Matrix, Vector, support

#: A factor is used only as far as rounding changes it by less than this share, in any direction.
TRUSTED = 0.05
#: A certificate asks for up to this many bases, and the next one mostly for the same.
KEPT_BASES = 3


class Basis(NamedTuple):
    """Some independent columns S, for which A_SᵀA_S + shift·I = RᵀR."""

    columns: Indices
    #: R⁻¹
    inverse: Matrix
    #: ‖R⁻ᵀe‖, for errors e as large as the columns' norms.
    gain: float
    #: B, for which BBᵀ is that matrix for all the columns that were offered, in their order.
    root: Matrix


class Rounding(ABC):
    """`magnitude` holds the columns' sums of squares as they were summed, before centring."""

    #: Columns so large that the loop cannot bring their gradients down to the penalty's size.
    outsize: Indices = np.arange(0)
    #: The columns whose entries of Aᵀr are known, where of the rest only a bound is.
    known: Mask | None = None
    #: The most columns that `basis` can take.
    capacity = sys.maxsize

    def __init__(self, magnitude: Vector, unit: float) -> None:
        self.magnitude, self.unit = magnitude, unit
        #: Of the columns' norms: the largest, and the norm of them all.
        self.largest, self.total = math.sqrt(magnitude.max()), math.sqrt(magnitude.sum())
        self._bases: dict[tuple[bytes, float], Basis | None] = {}

    @cached_property
    def norms(self) -> Vector:
        return np.sqrt(self.magnitude)

    def reach(self, x: Vector) -> float:
        """The size of the terms of Ax, before they cancel."""
        used = support(x)
        return math.sqrt(np.square(x[used]) @ self.magnitude[used])

    def drift(self, x: Vector, target_squares: float) -> float:
        """How far b − Ax, as computed, may be from the true vector."""
        return self.unit * math.hypot(self.reach(x), math.sqrt(target_squares))

    def basis(self, columns: Indices, shift: float) -> Basis | None:
        """As many of these columns as can be told apart, the larger first. None if none can."""
        key, bases = (columns.tobytes(), shift), self._bases
        found = bases[key] if key in bases else self._basis(columns, shift)
        # Replaced and never changed, since fits in lockstep share it.
        self._bases = dict(list({**bases, key: found}.items())[-KEPT_BASES:])
        return found

    def _basis(self, columns: Indices, shift: float) -> Basis | None:
        pivots, upper = self._factor(columns, shift)
        order = columns[pivots[: len(upper)]]
        order = order[
            np.logical_and.accumulate(abs(upper.diagonal()) > self.unit * self.norms[order])
        ]
        if not order.size:
            return None
        inverse = dtrtri(upper[: order.size, : order.size])[0]
        with np.errstate(over="ignore", invalid="ignore"):
            gains = np.sqrt(np.cumsum(self.magnitude[order] @ inverse**2))
            kept = int(np.count_nonzero(self._distortion(gains) <= TRUSTED))
        root = upper.T[pivots.argsort()]
        return Basis(order[:kept], inverse[:kept, :kept], gains[kept - 1], root) if kept else None

    @abstractmethod
    def _factor(self, columns: Indices, shift: float) -> tuple[Indices, Matrix]:
        """The pivots and the upper factor, which may lack its last rows."""

    @abstractmethod
    def _distortion(self, gains: Vector) -> Vector:
        """The share by which rounding may have changed a factor with this gain."""


class GramRounding(Rounding):
    """From AᵀA, which tells columns apart down to about the root of the rounding."""

    def __init__(self, gram: Matrix, magnitude: Vector, unit: float) -> None:
        super().__init__(magnitude, unit)
        self._gram = gram

    def _factor(self, columns: Indices, shift: float) -> tuple[Indices, Matrix]:
        square, sizes = (
            self._gram[np.ix_(columns, columns)],
            np.sqrt(self.magnitude[columns] + shift),
        )
        square.ravel()[:: len(square) + 1] += shift
        # Pivoting then goes by independence and, among equals, by size.
        scale = (sizes / sizes.max()) ** 0.02 / sizes
        square *= scale
        square *= scale[:, None]
        upper, pivots, rank, _ = dpstrf(square.T, tol=self.unit, overwrite_a=1)
        return pivots - 1, np.triu(upper[:rank]) / scale[pivots - 1]

    def _distortion(self, gains: Vector) -> Vector:
        return self.unit * gains**2


class ColumnRounding(Rounding):
    """From the columns themselves. `fetch` gives some of them, as rows."""

    def __init__(self, fetch: Callable[[Indices], Matrix], magnitude: Vector, unit: float) -> None:
        super().__init__(magnitude, unit)
        self._fetch = fetch

    def _factor(self, columns: Indices, shift: float) -> tuple[Indices, Matrix]:
        values = self._fetch(columns)
        if shift:
            values = np.hstack([values, math.sqrt(shift) * np.eye(columns.size)])
        upper, pivots = qr(values.T, mode="r", pivoting=True)
        return pivots, upper[: columns.size]

    def _distortion(self, gains: Vector) -> Vector:
        return self.unit * gains
