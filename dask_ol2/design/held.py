"""A matrix in this process: dense, sparse or packed."""

import threading
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block, Indices, Matrix, Vector
from dask_ol2.data import blocks
from dask_ol2.data.packed import UNPACKED_BYTES, Calls
from dask_ol2.data.stored import stored
from dask_ol2.design.base import Design, add_kernel
from dask_ol2.storage.tally import Tally

#: Sparse columns are expanded if they are at most this long.
SHORT_COLUMN = 2000


class HeldDesign(Design):
    """A copy of some of the data's columns has no `tally`, since using it reads no data."""

    _lock = threading.Lock()

    def __init__(
        self, block: Block, shift: Vector | None = None, tally: Tally | None = None
    ) -> None:
        self.block, self.shift, self.shape, self.size = block, shift, block.shape, block.size
        self._tally = tally or Tally()
        #: The last subset, which is likely to be all that the next product needs.
        self._subset: tuple[Indices, HeldDesign] | None = None
        #: Once it is made, the copy that `compiled` gives. Those that are `alone` share it.
        self._copy: list[tuple[Any, ...] | None] = []

    @property
    def is_packed(self) -> bool:
        return isinstance(self.block, Calls)

    @property
    def is_sparse(self) -> bool:
        return bool(sp.issparse(self.block))

    @property
    def is_by_rows(self) -> bool:
        if self.is_packed:
            return False
        return bool(self.block.format == "csr" if self.is_sparse else self.block.flags.c_contiguous)

    def count(self, share: float) -> None:
        """Note that this share of the matrix was read, by a routine that takes `block` itself."""
        elements = int(share * self.size)  # first, so that no other thread can come between
        self._tally.elements += elements

    def compiled(self, budget: int) -> tuple[Any, ...] | None:
        """The shifted matrix, as the compiled routines take it. A copy may take so many bytes."""
        if self.is_packed:
            return None
        if self.shift is None and (found := stored(self.block)):
            return found
        with self._lock:
            if not self._copy and (8 + 8 * self.is_sparse) * self.size <= budget:
                self._copy.append(stored(blocks.shifted(self.block, self.shift)))
        return self._copy[0] if self._copy else None

    def shift_of(self, columns: Indices) -> Vector | None:
        return None if self.shift is None else self.shift[columns]

    def forward(self, coefs: Matrix) -> Matrix:
        used = np.count_nonzero(coefs != 0)
        if not used:
            return np.zeros((len(coefs), self.shape[0]))
        if self._subset and np.count_nonzero(part := coefs[:, self._subset[0]]) == used:
            return self._subset[1].forward(part)
        self.count(1)
        return blocks.forward(self.block, self.shift, coefs)

    def backward(self, us: Matrix) -> Matrix:
        self.count(1)
        return blocks.backward(self.block, self.shift, us)

    def take(self, columns: Indices) -> Block:
        values = blocks.take_columns(self.block, columns)
        self._tally.elements += values.size
        return values

    def kernel(self, scale: Vector) -> Matrix:
        self.count(1)
        total = np.zeros((self.shape[0],) * 2)
        add_kernel(total, self.block, self.shift, scale)
        return total

    def subset(self, columns: Indices) -> "HeldDesign":
        """Some columns, which are in order: shifted and in float64, unless many are packed."""
        if self.is_packed and 8 * self.shape[0] * columns.size > UNPACKED_BYTES:
            return HeldDesign(self.take(columns).T, self.shift_of(columns))
        if columns.size == self.shape[1] and not self.is_packed:
            return self
        if self._subset is None or not np.array_equal(columns, self._subset[0]):
            values = self.block[:, columns] if self.is_sparse else self.take(columns).T
            self._tally.elements += values.size * self.is_sparse
            values = blocks.dense(values) if self.shape[0] <= SHORT_COLUMN else values
            self._subset = columns, HeldDesign(blocks.shifted(values, self.shift_of(columns)))
        return self._subset[1]

    def of_rows(self, rows: Indices) -> "HeldDesign":
        self.count(rows.size / self.shape[0])
        return HeldDesign(self.block[rows], self.shift)

    def alone(self) -> "HeldDesign":
        """The same matrix, for a fit that takes subsets of its own."""
        other = HeldDesign(self.block, self.shift, self._tally)
        other._copy = self._copy
        return other
