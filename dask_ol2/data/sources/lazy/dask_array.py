"""Dask arrays. Dask itself cuts them into the parts that tasks need."""

from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from dask_ol2.arrays import Block, Indices
from dask_ol2.cluster.tasks import OptionalClient
from dask_ol2.data.sources import cells
from dask_ol2.data.sources.base import (
    Source,
    Span,
    as_matrix_shape,
    capitalised,
    check_dtype,
    length,
)
from dask_ol2.data.sources.containers import as_block, is_sparse
from dask_ol2.data.sources.kinds import is_pydata_sparse
from dask_ol2.data.sources.lazy import shuffles
from dask_ol2.data.sources.lazy.dask_stores import read_only
from dask_ol2.data.sources.memory import MemoryReader, compressed
from dask_ol2.errors import DataError


def _reader(chunk: Any, block_info: Any = None) -> MemoryReader:
    (top, _), (left, _) = block_info[0]["array-location"]
    block = as_block(chunk)
    return MemoryReader(compressed(block) if sp.issparse(block) else block, (top, left))


def _numbers(chunk: Any, called: str, sparse: bool, block_info: Any = None) -> Block:
    place = block_info[0]["array-location"]
    top, bottom = place[0]
    if chunk.shape[0] != bottom - top:
        raise DataError(
            f"{capitalised(called)} changes each time that Dask computes it: the chunk at row "
            f"{top} had {bottom - top} rows, and now has {chunk.shape[0]}. Call persist() first."
        )
    block = as_block(chunk)
    if not sp.issparse(block):
        block = cells.checked(cells.numbers(block), called, (top, place[-1][0]))
    if sparse:
        return sp.csr_array(block)
    return block.toarray() if sp.issparse(block) else block


def prepared(array: da.Array) -> da.Array:
    """The same array, safe to send, and with its rows in the same order each time."""
    if (safe := read_only(array.dask)) is not array.dask:
        array = da.Array(safe, array.name, array.chunks, meta=array._meta)
    if not shuffles.shuffles_in(array.dask).unsteady:
        return array
    graph, keys = shuffles.steadied(dict(array.dask), list(flatten(array.__dask_keys__())))
    renamed = shuffles.name_of(keys[0])
    layers = HighLevelGraph.from_collections(renamed, graph)
    return da.Array(layers, renamed, array.chunks, meta=array._meta)


class DaskSource(Source):
    computed = True

    def __init__(
        self, array: Any, name: str, client: OptionalClient = None, counted: bool = False
    ) -> None:
        """`counted` says that a pass was spent on finding the sizes of its chunks."""
        if not isinstance(array, da.Array):
            raise DataError(f"{capitalised(name)} cannot be Dask's {type(array).__name__}.")
        self.name, self.sparse = name, is_sparse(array._meta)
        self.dtype = np.dtype(np.float64) if array.dtype == object else array.dtype
        check_dtype(name, self.dtype)
        array = prepared(array)
        if np.isnan(array.shape).any():
            with dask.config.set({} if client is None else {"scheduler": client}):
                array, counted = array.copy().compute_chunk_sizes(), True  # which works in place
        self.shape, self.passes_spent = as_matrix_shape(name, array.shape), int(counted)
        foreign = array.dtype == object or is_pydata_sparse(array._meta)
        if foreign or counted or shuffles.shuffles_in(array.dask).names:
            meta = np.empty((0,) * array.ndim, self.dtype)
            meta = sp.csr_array(meta) if self.sparse else meta
            array = array.map_blocks(_numbers, name, self.sparse, meta=meta)
        self.array = array if array.ndim == 2 else array[:, None]
        # The non-zeros are unknown until they are computed, so plan as for dense blocks.
        self.size = self.shape[0] * self.shape[1]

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
