"""Dask arrays. Dask itself cuts them into the parts that tasks need."""

from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import scipy.sparse as sp
from dask.delayed import Delayed

from dask_ol2.arrays import Block, Indices
from dask_ol2.data.memory import MemoryReader, compressed
from dask_ol2.data.source import Source, Span, as_matrix_shape, capitalised, check_dtype, length
from dask_ol2.errors import DataError


def _reader(block: Block, block_info: Any = None) -> MemoryReader:
    (top, _), (left, _) = block_info[0]["array-location"]
    if sp.issparse(block):
        return MemoryReader(compressed(block), (top, left))
    if np.ma.isMaskedArray(block):
        block = np.ma.filled(block.astype(np.float64), np.nan)
    return MemoryReader(np.asarray(block), (top, left))


class DaskSource(Source):
    computed = True

    def __init__(self, array: Any, name: str, client: Any = None) -> None:
        self.name = name
        check_dtype(name, array.dtype)
        if np.isnan(array.shape).any():
            with dask.config.set({} if client is None else {"scheduler": client}):
                array = array.copy().compute_chunk_sizes()  # which works in place
            self.passes_spent = 1
        self.shape = as_matrix_shape(name, array.shape)
        self.array = array if array.ndim == 2 else array[:, None]
        self.sparse = sp.issparse(array._meta)
        # The non-zeros are unknown until they are computed, so plan as for dense blocks.
        self.dtype, self.size = array.dtype, self.shape[0] * self.shape[1]

    def edges(self, axis: int) -> Indices:
        return np.unique(np.cumsum((0, *self.array.chunks[axis])))

    @property
    def chunk_bytes(self) -> int:
        rows, columns = self.array.chunksize
        return 0 if self.sparse else int(rows * columns * self.dtype.itemsize)

    def readers(self, spans: Sequence[Span]) -> list[Delayed]:
        starts = [{span[axis].start: length(span[axis]) for span in spans} for axis in (0, 1)]
        array = self.array.rechunk(tuple(tuple(sizes.values()) for sizes in starts), method="tasks")
        grid = array.map_blocks(_reader, meta=np.empty((0, 0), dtype=object)).to_delayed()
        rows, columns = ({start: i for i, start in enumerate(sizes)} for sizes in starts)
        return [grid[rows[span[0].start], columns[span[1].start]] for span in spans]

    def fingerprint(self) -> str:
        raise DataError(
            f"{capitalised(self.name)} is a dask array, and nothing tells whether it gives the "
            "same data next time, so a checkpoint could not be trusted. Pass the zarr store "
            "itself, or save the array with write_dataset."
        )
