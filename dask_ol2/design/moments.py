"""Means and centred products of the columns and targets: all that a fit needs of tall data."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block, Indices, Matrix, Vector
from dask_ol2.data import blocks
from dask_ol2.data.inputs import MATRIX
from dask_ol2.data.sources.memory import cut
from dask_ol2.data.statistics import SHIFT_BELOW
from dask_ol2.design import syrk
from dask_ol2.design.squares import add_square, worth_expanding

#: Rows that choose the shift, at the most.
SAMPLE_ROWS = 65
#: A shift chosen from some rows serves until this many times their weight has been summed.
SHIFT_LIFE = 256


@dataclass(frozen=True)
class Moments:
    """Of the p columns and then the t targets, so m = p + t in all."""

    weight: float
    mean: Vector  # (m,)
    #: Σ w (a − mean)(a − mean)ᵀ
    scatter: Matrix  # (m, m)
    #: The sums of squares as they were summed, before centring. They set the rounding.
    magnitude: Vector  # (m,)
    #: What the rounded mean lacks. Where it dwarfs the spread, a merge needs those digits.
    remainder: Vector | float = 0.0
    #: How many rows were summed. It too sets the rounding.
    rows: int = 0

    def merged(self, other: Self) -> "Moments":
        """The moments of both sets of rows, by Chan's pairwise update."""
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight = self.weight + other.weight
        delta = (other.mean - self.mean) + (other.remainder - self.remainder)
        between = delta * np.sqrt(self.weight * other.weight / weight)
        scatter = self.scatter + other.scatter
        add_outer(scatter, between, 1.0)
        mean, remainder = _split_sum(self.mean, self.remainder + other.weight / weight * delta)
        magnitude = self.magnitude + other.magnitude + between**2
        return Moments(weight, mean, scatter, magnitude, remainder, self.rows + other.rows)

    def squared_errors(self, coefs: Matrix, intercepts: Vector | float, target: int) -> Vector:
        """The weighted mean of (aᵀcoef + intercept − b)² over these rows, for each model."""
        v, p = np.zeros((len(coefs), self.mean.size)), coefs.shape[1]
        v[:, :p], v[:, p + target] = coefs, -1.0
        spreads = np.einsum("ij,ij->i", v @ self.scatter, v).clip(0) / self.weight
        return np.asarray(spreads + (v @ self.mean + intercepts) ** 2)


def _split_sum(large: Vector, small: Vector) -> tuple[Vector, Vector]:
    """The rounded sum, and what it lacks: exactly, wherever `large` is the larger."""
    total = large + small
    return total, small - (total - large)


def add_outer(matrix: Matrix, vector: Vector, sign: float) -> None:
    """matrix += sign·vvᵀ, without a second square."""
    step = max(1, blocks.SLAB_ELEMENTS // vector.size)
    for top in range(0, vector.size, step):
        matrix[top : top + step] += np.dot(sign * vector[top : top + step, None], vector[None])


class Accumulator:
    """Sums products over many blocks of rows, and centres them once at the end.

    AᵀA − W·μμᵀ loses the digits of a column whose mean dwarfs its spread, so those columns are
    shifted by one of their own values first. The rest go to BLAS as they were read.
    """

    def __init__(self, p: int, t: int) -> None:
        self._p, self._m = p, p + t
        self._closed: Moments | None = None
        self._sums = np.zeros(self._m)
        self._products: Matrix | None = None
        self._shift = np.zeros(self._m)
        self._weight = self._weight_limit = 0.0
        self._rows = 0
        #: Whether the columns' products are whole only above the diagonal.
        self._is_upper = False

    def add(self, block: Block, targets: Matrix, weights: Vector | None, top: int) -> None:
        """Add rows, and check those that have weight. `top` is the first one's place."""
        weight = float(block.shape[0] if weights is None else weights.sum())
        if not weight:
            return
        if self._weight + weight > self._weight_limit:
            self._close()
        block = block.tocsr() if sp.issparse(block) else block
        with np.errstate(over="ignore", invalid="ignore"):
            if self._products is None:
                self._products = np.zeros((self._m, self._m))
                self._shift = _choose_shift(block, targets, weights)
                self._weight_limit = SHIFT_LIFE * weight
            self._sum(self._products, block, targets - self._shift[self._p :], weights)
            squares = self._products.diagonal() + weight * self._shift**2
        self._weight, self._rows = self._weight + weight, self._rows + block.shape[0]
        blocks.check_sums(squares, block, MATRIX, (top, 0))

    def _sum(self, products: Matrix, block: Block, targets: Matrix, weights: Vector | None) -> None:
        p, empty = self._p, not self._weight
        shift = self._shift[:p] if self._shift[:p].any() else None
        roots = None if weights is None else np.sqrt(weights)
        sides = np.ones((targets.shape[1] + 1, len(targets)))
        sides[:-1] = targets.T
        if roots is not None:
            sides *= roots
        small = sides[:-1] @ sides.T
        products[p:, p:] += small[:, :-1]
        self._sums[p:] += small[:, -1]
        for rows, slab in _weighted_slabs(block, shift, roots):
            if sp.issparse(slab):
                add_square(products[:p, :p], slab)
            elif syrk.add_to_upper(products, slab):
                self._is_upper = True
            elif empty:
                np.matmul(slab.T, slab, out=products[:p, :p])
            else:
                products[:p, :p] += slab.T @ slab  # syrk, with the GIL released
            empty = False
            cross = blocks.backward(slab, None, sides[:, rows])
            products[p:, :p] += cross[:-1]
            self._sums[:p] += cross[-1]

    def _close(self) -> None:
        products, p = self._products, self._p
        if products is None:
            return
        if self._is_upper:
            syrk.mirror_upper(products[:p, :p])
        products[:p, p:] = products[p:, :p].T
        magnitude = products.diagonal().copy()
        add_outer(products, self._sums / np.sqrt(self._weight), -1.0)
        products.ravel()[:: self._m + 1] = np.maximum(products.diagonal(), 0.0)
        mean, remainder = _split_sum(self._shift, self._sums / self._weight)
        part = Moments(self._weight, mean, products, magnitude, remainder, self._rows)
        self._closed = part if self._closed is None else self._closed.merged(part)
        self._products, self._sums, self._weight, self._rows = None, np.zeros(self._m), 0.0, 0

    def result(self) -> Moments | None:
        """None if no row had any weight."""
        self._close()
        return self._closed


def _choose_shift(block: Block, targets: Matrix, weights: Vector | None) -> Vector:
    count = min(SAMPLE_ROWS, 9 + len(targets) // 16)
    shares = np.arange(0.5, count) / count
    if weights is None:
        rows = (shares * len(targets)).astype(np.intp)
    else:
        cumulative = weights.cumsum()
        rows = cumulative.searchsorted(shares * cumulative[-1])
    sample = block[rows].toarray() if sp.issparse(block) else block[rows]
    sample = np.concatenate([sample, targets[rows]], axis=1, dtype=np.float64)
    pivot = sample[count // 2].copy()
    sample -= pivot
    risky = np.einsum("ij,ij->j", sample, sample) < 10 * SHIFT_BELOW * count * pivot**2
    return np.where(risky, pivot, 0.0)


def slab_rows(p: int) -> int:
    """Enough rows for syrk to run at its full speed, and few enough to copy."""
    return max(2 * blocks.SLAB_ELEMENTS // p, min(4 * p, 2048))


def _weighted_slabs(
    block: Block, shift: Vector | None, roots: Vector | None
) -> Iterator[tuple[slice | Indices, Block]]:
    """√w·(block − shift) in float64, a slab at a time."""
    n, p = block.shape
    sparse = sp.issparse(block)
    if sparse and not worth_expanding(block):
        block = blocks.shifted(block, shift)
        yield slice(None), block if roots is None else sp.diags_array(roots) @ block
        return
    wanted = None if roots is None else roots.nonzero()[0]
    count = n if wanted is None else wanted.size
    step = -(-count // max(1, count // slab_rows(p)))
    buffer = np.empty((step, p) if sparse else 0, block.dtype)  # fresh pages would cost more
    for start in range(0, count, step):
        rows: slice | Indices = slice(start, min(start + step, n))
        if wanted is not None:
            rows = wanted[rows]
            if rows[-1] - rows[0] < rows.size:  # a run of rows needs no copy
                rows = slice(int(rows[0]), int(rows[-1]) + 1)
        slab = cut(block, rows, slice(0, p)) if isinstance(rows, slice) else block[rows]
        slab = blocks.shifted(slab.toarray(out=buffer[: slab.shape[0]]) if sparse else slab, shift)
        if roots is not None and (roots[rows] != 1).any():
            slab = slab * roots[rows, None]
        yield rows, slab
