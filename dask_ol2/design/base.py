"""Products with the shifted matrix, and some of its columns, for a fit whose rows are here."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block, Indices, Matrix, Vector
from dask_ol2.data import blocks
from dask_ol2.data.packed import UNPACKED_BYTES, Calls
from dask_ol2.design.passes import products
from dask_ol2.design.passes.lockstep import SharedCall, call_alone
from dask_ol2.design.passes.stream import Stream, Tiles

#: Columns are expanded if they are at most this long. Longer sparse ones stay sparse.
SHORT_COLUMN = 2000


class Columns(ABC):
    shape: tuple[int, int]
    #: The number of stored elements.
    size: int

    @abstractmethod
    def forward(self, coefs: Matrix) -> Matrix:
        """Shape (k, n)."""

    @abstractmethod
    def backward(self, us: Matrix) -> Matrix:
        """Shape (k, p)."""

    @abstractmethod
    def outer(self, scale: Vector) -> Matrix:
        """AAᵀ, with each column divided by its scale."""


def _add_outer(total: Matrix, block: Block, shift: Vector | None, scale: Vector) -> None:
    if sp.issparse(block):
        scaled = blocks.shifted(block, shift) @ sp.diags_array(1 / scale)
        total += (scaled @ scaled.T).toarray()
        return
    step = max(2048, 4 * blocks.SLAB_ELEMENTS // len(total))
    for part in (slice(k, k + step) for k in range(0, block.shape[1], step)):
        scaled = (
            blocks.shifted(block[:, part], None if shift is None else shift[part]) / scale[part]
        )
        total += scaled @ scaled.T


class HeldDesign(Columns):
    """A matrix in memory."""

    def __init__(self, block: Block, shift: Vector | None = None) -> None:
        self.block, self.shift, self.shape, self.size = block, shift, block.shape, block.size
        #: The columns that were last taken, which are likely to be all that the next product needs.
        self._taken: tuple[Indices, HeldDesign] | None = None

    @property
    def is_by_rows(self) -> bool:
        block = self.block
        if isinstance(block, Calls):
            return False
        return bool(block.format == "csr" if sp.issparse(block) else block.flags.c_contiguous)

    def take(self, columns: Indices) -> "HeldDesign":
        """Shifted, and in float64, unless they are many calls. The columns are in order."""
        packed = isinstance(self.block, Calls)
        if packed and 8 * self.shape[0] * columns.size > UNPACKED_BYTES:
            shift = None if self.shift is None else self.shift[columns]
            return HeldDesign(self.block[:, columns], shift)
        if columns.size == self.shape[1] and not packed:
            return self
        if self._taken is None or not np.array_equal(columns, self._taken[0]):
            sparse = sp.issparse(self.block)
            values = (
                self.block[:, columns] if sparse else blocks.take_columns(self.block, columns).T
            )
            values = blocks.dense(values) if self.shape[0] <= SHORT_COLUMN else values
            shift = None if self.shift is None else self.shift[columns]
            self._taken = columns, HeldDesign(blocks.shifted(values, shift))
        return self._taken[1]

    def forward(self, coefs: Matrix) -> Matrix:
        used = np.count_nonzero(coefs != 0)
        if not used:
            return np.zeros((len(coefs), self.shape[0]))
        if self._taken and np.count_nonzero(part := coefs[:, self._taken[0]]) == used:
            return self._taken[1].forward(part)
        return blocks.forward(self.block, self.shift, coefs)

    def backward(self, us: Matrix) -> Matrix:
        return blocks.backward(self.block, self.shift, us)

    def outer(self, scale: Vector) -> Matrix:
        total = np.zeros((self.shape[0],) * 2)
        _add_outer(total, self.block, self.shift, scale)
        return total


def _outer(tiles: Tiles, shift: Vector | None, scale: Vector) -> Matrix:
    total = np.zeros((tiles.extent[0].stop,) * 2)
    for _, columns, _, block in tiles:
        _add_outer(total, block, None if shift is None else shift[columns], scale[columns])
    return total


def _take(tiles: Tiles, columns: Indices) -> list[Block]:
    found = []
    for _, _, (_, left), block in tiles:
        start, stop = columns.searchsorted([left, left + block.shape[1]])
        if stop > start:
            found.append(blocks.take_columns(block, columns[start:stop] - left))
    return found


class ColumnPasses:
    """Serves all the fits that share its passes. `take` and `outer` need whole columns."""

    def __init__(self, stream: Stream, shift: Vector | None, most_taken: int) -> None:
        self.stream, self.shift, self._most_taken = stream, shift, most_taken

    def forward(self, coefs: Matrix) -> Matrix:
        return products.forward(self.stream, self.shift, coefs)

    def backward(self, us: Matrix) -> Matrix:
        return products.backward(self.stream, self.shift, us)

    def take(self, columns: Indices) -> Block:
        """As rows, in the stored dtype, and not shifted."""
        (distinct, places), found = np.unique(columns, return_inverse=True), []
        if (near := self.stream.take(distinct)) is not None:
            return near[places]
        for some in np.array_split(distinct, -(-distinct.size // self._most_taken)):
            parts = self.stream.map("columns", _take, lambda *_, some=some: (some,))
            found += [block for part in parts for block in part]
        return blocks.stack_rows(found)[places]

    def outer(self, scales: Matrix) -> list[Matrix]:
        """One pass for each row of scales that differs from those before."""
        distinct, places = np.unique(scales, axis=0, return_inverse=True)
        found = [self._outer(scale) for scale in distinct]
        return [found[place] for place in places.ravel()]

    def _outer(self, scale: Vector) -> Matrix:
        def arguments(_: int, __: slice, columns: slice) -> tuple[Any, ...]:
            return None if self.shift is None else self.shift[columns], scale[columns]

        return np.asarray(self.stream.sum("kernel", _outer, arguments, np.add))


class StreamedColumns(Columns):
    """One fit's view of a matrix that is out of core. It may keep a pool of columns here."""

    def __init__(self, passes: ColumnPasses, shared: SharedCall = call_alone) -> None:
        self._passes, self._shared = passes, shared
        self.shape, self.size = passes.stream.source.shape, passes.stream.source.size
        self.pooled: Indices = np.arange(0)
        self.pool = HeldDesign(np.empty((self.shape[0], 0)))

    def keep(self, columns: Indices) -> None:
        """Make these, which are in order, the pool."""
        kept, added = np.isin(self.pooled, columns), np.setdiff1d(columns, self.pooled)
        parts = [self.pool.block.T[kept.nonzero()[0]]] if kept.any() else []
        if added.size:
            parts.append(self._shared(self._passes.take, added))
        order = np.concatenate([self.pooled[kept], added]).argsort()
        block, shift = blocks.stack_rows(parts)[order].T, self._passes.shift
        block = block if isinstance(block, Calls) else blocks.shifted(block, None)
        shift = shift[columns] if shift is not None and shift[columns].any() else None
        self.pooled, self.pool = columns, HeldDesign(block, shift)

    def forward(self, coefs: Matrix) -> Matrix:
        if np.count_nonzero(part := coefs[:, self.pooled]) == np.count_nonzero(coefs):
            return self.pool.forward(part)
        return np.asarray(self._shared(self._passes.forward, coefs))

    def backward(self, us: Matrix) -> Matrix:
        return np.asarray(self._shared(self._passes.backward, us))

    def outer(self, scale: Vector) -> Matrix:
        return np.asarray(self._shared(self._passes.outer, scale[None])[0])
