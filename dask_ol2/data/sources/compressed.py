"""CSR and CSC matrices on disk, in AnnData's layout: checking their parts, and reading a band."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Array, Block, Indices
from dask_ol2.data.sources.base import balanced_edges, length
from dask_ol2.data.sources.memory import compressed
from dask_ol2.errors import DataError

PARTS = ("data", "indices", "indptr")


def check_indptr(indptr: Indices, lines: int, stored: int, where: str) -> None:
    if (
        indptr.size != lines + 1
        or indptr[0] != 0
        or (np.diff(indptr) < 0).any()
        or indptr[-1] > stored
    ):
        raise DataError(f"{where} is damaged: its indptr does not fit its shape and data.")


class Bands:
    """Reads bands of a CSR or CSC matrix.

    `read` gives the data and the indices in a range. `where` names the indices in an error.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        axis: int,
        read: Callable[[int, int], tuple[Array, Array]],
        where: Callable[[], str],
    ) -> None:
        self._shape, self._axis, self._read, self._where = shape, axis, read, where

    def block(self, indptr: Indices, across: slice, step: int) -> Block:
        """The rows (or columns) that `indptr` covers, cut to `across`, `step` entries at a time."""
        if length(across) == self._shape[1 - self._axis]:
            block = self._band(indptr)
        else:
            bands = pairwise(balanced_edges(indptr - indptr[0], step))
            parts = [self._band(indptr[a : b + 1])[:, across] for a, b in bands]
            block = sp.vstack(parts, format="csr")
        return block.T if self._axis else block

    def _band(self, indptr: Indices) -> Block:
        first, last, width = int(indptr[0]), int(indptr[-1]), self._shape[1 - self._axis]
        data, indices = self._read(first, last)
        # SciPy trusts indices, and would write outside its arrays.
        if indices.size and not 0 <= indices.min() <= indices.max() < width:
            bad = int(((indices < 0) | (indices >= width)).argmax())
            raise DataError(
                f"{self._where()} is damaged: entry {first + bad} is {indices[bad]}, outside the "
                f"matrix's shape {self._shape}."
            )
        kind = np.int32 if max(width, last - first) < 2**31 else np.int64
        if data.dtype == np.float16 or not data.dtype.isnative:
            data = data.astype(np.float64)  # SciPy has neither
        parts = data, indices.astype(kind, copy=False), (indptr - first).astype(kind)
        return compressed(sp.csr_array(parts, shape=(indptr.size - 1, width)))
