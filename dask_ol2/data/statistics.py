"""Weighted means and spreads of columns, and the centring and scaling that they define."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import EPSILON, Block, Indices, Matrix, Vector
from dask_ol2.data import blocks
from dask_ol2.data.packed import Calls
from dask_ol2.data.stored import column_sums
from dask_ol2.errors import DataError

#: A column is shifted towards zero before it is summed if its variance is below this share of its
#: mean square. Less copies fewer columns, but sums of squares then lose more than four digits.
SHIFT_BELOW = 1e-4
#: A column is constant if its standard deviation is at most this share of its mean. That is the
#: rounding of a few operations, as between 0.3 and 0.1 + 0.2. For single precision it is one unit
#: of rounding, since more would hide true variation.
RESOLUTION, SINGLE_RESOLUTION = 8 * EPSILON, float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class Spread:
    """For each of k weightings of the rows: the total weight (k,), means and scatters (k, p)."""

    weight: Vector
    mean: Matrix
    #: Σ w (a − mean)²
    scatter: Matrix

    def merged(self, other: Self) -> "Spread":
        """The spread of both sets of rows, by Chan's pairwise update."""
        weight = self.weight + other.weight
        share = np.divide(other.weight, weight, out=np.zeros_like(weight), where=weight > 0)
        delta = other.mean - self.mean
        between = delta * delta * (self.weight * share)[:, None]
        return Spread(
            weight, self.mean + share[:, None] * delta, self.scatter + other.scatter + between
        )

    @staticmethod
    def side_by_side(parts: list["Spread"]) -> "Spread":
        if len(parts) == 1:
            return parts[0]
        means, scatters = [part.mean for part in parts], [part.scatter for part in parts]
        return Spread(parts[0].weight, np.hstack(means), np.hstack(scatters))

    def of(self, weightings: slice) -> "Spread":
        return Spread(self.weight[weightings], self.mean[weightings], self.scatter[weightings])

    def take(self, columns: Indices | slice) -> "Spread":
        return Spread(self.weight, self.mean[:, columns], self.scatter[:, columns])

    def shift(self) -> Vector | None:
        """The means of the columns that would lose digits without a shift, if there are any."""
        mean = self.mean[0]
        risky = self.scatter[0] < SHIFT_BELOW * self.weight[0] * mean * mean
        return np.where(risky, mean, 0.0) if risky.any() else None


def spread_of(
    block: Block, weights: Matrix | None, name: str, origin: tuple[int, int], others: Matrix
) -> tuple[Spread, Matrix]:
    """The spread of a block's columns, under weights of shape (k, rows). Checks that it is finite.

    Also returns others @ block, which shares the conversion to float64.
    """
    n, p = block.shape
    w = np.ones((1, n)) if weights is None else weights
    total = w.sum(axis=1)
    sides = np.vstack([w, others])
    products, squares = np.zeros((len(sides), p)), np.zeros((len(w), p))
    slabs: Iterable[tuple[slice, Block]] = blocks.slabs(block, None, len(sides), reused=True)
    if isinstance(block, Calls):
        products, squares, slabs = block.backward(sides), block.backward(w, power=2), ()
    elif len(w) == 1 and (found := column_sums(block, sides, squared=True)):
        products, squares, slabs = found[0], found[1][None], ()
    with np.errstate(over="ignore", invalid="ignore"):
        for rows, slab in slabs:
            products += blocks.product(sides[:, rows], slab)
            if sp.issparse(slab):
                squared = type(slab)((slab.data**2, slab.indices, slab.indptr), slab.shape)
                squares += blocks.product(w, squared)
            elif weights is None:
                squares += np.einsum("ij,ij->j", slab, slab)
            else:
                squares += [np.einsum("i,ij,ij->j", each, slab, slab) for each in w[:, rows]]
    blocks.check_sums(squares, block, name, origin)
    sums = products[: len(w)]
    mean = sums / np.where(total > 0, total, 1.0)[:, None]
    scatter = squares - sums * mean
    step = max(1, 4 * blocks.SLAB_ELEMENTS // n)
    for k, risky in enumerate(scatter < SHIFT_BELOW * squares):
        columns = risky.nonzero()[0]
        for start in range(0, columns.size, step):
            some = columns[start : start + step]
            mean[k, some], scatter[k, some] = _two_pass(blocks.take_columns(block, some), w[k])
    return Spread(total, mean, scatter), products[len(w) :]


def _two_pass(columns: Block, weights: Vector) -> tuple[Vector, Vector]:
    values = np.array(columns.toarray() if sp.issparse(columns) else columns, dtype=np.float64)
    # A value from the data, so that a constant column comes out with no spread at all.
    pivot = values[:, weights.argmax()].copy()
    values -= pivot[:, None]
    offset = values @ weights / weights.sum()
    values -= offset[:, None]
    return pivot + offset, (values * values) @ weights


@dataclass(frozen=True)
class Transform:
    """What the fit does to the columns."""

    centre: bool
    standardize: bool
    #: Whether the columns are stored in single precision, or less.
    single: bool = False
    #: The penalty sees each coefficient times its factor, so its column is divided by that.
    factors: Vector | None = field(default=None, compare=False)

    def take(self, columns: Indices) -> "Transform":
        return self if self.factors is None else replace(self, factors=self.factors[columns])

    def varying(self, spread: Spread, fold: int) -> Vector:
        """Each column's scatter, or zero where that is only rounding."""
        scatter, share = spread.scatter[fold], SINGLE_RESOLUTION if self.single else RESOLUTION
        return scatter * (scatter > spread.weight[fold] * share**2 * spread.mean[fold] ** 2)

    def scaling(self, spread: Spread, fold: int, left: int | None = 0) -> "Scaling":
        """Of a run of columns from `left` on. None is for the free ones, which have no factors."""
        weight, mean, scatter = float(spread.weight[fold]), spread.mean[fold], spread.scatter[fold]
        if not weight > 0:
            raise DataError("The rows to be fitted have no weight: sample_weight is zero for all.")
        scale, rescaled = np.ones(mean.size), self.standardize
        if self.standardize or self.centre:
            varying = self.varying(spread, fold)
            if self.standardize:
                # A constant column has no scale, and is left as it is.
                np.sqrt(varying / weight, out=scale, where=varying > 0)
            if self.centre and (blurred := varying < scatter).any():
                scale[blurred], rescaled = np.inf, True  # centring would leave only the rounding
        if self.factors is not None and left is not None:
            scale, rescaled = scale * self.factors[left : left + scale.size], True
        if not self.centre:
            mean, scatter = np.zeros(mean.size), scatter + weight * mean**2
        return Scaling(weight, mean, scale, scatter / (scale * scale), rescaled)


@dataclass(frozen=True)
class Scaling:
    """The solver's matrix is √w·(A − centre) / scale. It is never stored."""

    weight: float
    centre: Vector
    #: Infinite for a column that is to count as zero.
    scale: Vector
    #: The squared norms of that matrix's columns.
    squares: Vector
    #: Whether any scale may differ from one.
    rescaled: bool

    def without(self, columns: Indices) -> "Scaling":
        if not columns.size:
            return self
        scale, squares = self.scale.copy(), self.squares.copy()
        scale[columns], squares[columns] = np.inf, 0.0
        return replace(self, scale=scale, squares=squares, rescaled=True)
