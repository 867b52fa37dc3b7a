"""Dense zarr arrays, in any chunking."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from dask_ol2.arrays import Array, Block, Indices
from dask_ol2.data.sources.base import (
    BLOCK_BYTES,
    Source,
    Span,
    as_matrix_shape,
    check_dtype,
    length,
    regular_edges,
    relative,
)
from dask_ol2.storage import stores
from dask_ol2.storage.location import Location
from dask_ol2.storage.stores.decoding import zarr_decoding
from dask_ol2.storage.tally import Tally


def read_ahead(read: Callable[[Any], Any], requests: Sequence[Any], ahead: int) -> Iterator[Any]:
    """`read` of each request in turn, with up to `ahead` later ones already under way."""
    if not ahead or len(requests) < 2:
        yield from map(read, requests)
        return
    pool = ThreadPoolExecutor(ahead, thread_name_prefix="dask-ol2-read")
    pending: deque[Future[Any]] = deque()
    try:
        for request in requests:
            pending.append(pool.submit(read, request))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class Window:
    """Reads advancing ranges of an array's rows, fetching each chunk once."""

    def __init__(self, array: "zarr.Array[Any]", tally: Tally, decode: bool = True) -> None:
        self._array = stores.CheckedArray(array, tally, decode)
        self._step, self._end = _rows(array)
        self._start, self._values = 0, np.empty((0, *array.shape[1:]), self._array.dtype)
        #: How many rows have been fetched.
        self.fetched = 0

    def read(self, start: int, stop: int) -> Array:
        held = self._start + len(self._values)
        if start == stop:
            return self._values[:0]
        if start < self._start or stop > held:
            overlaps = self._start <= start < held
            first = held if overlaps else start // self._step * self._step
            last = min(self._end, -(-stop // self._step) * self._step)
            fresh = self._array[slice(first, last),]
            self.fetched += last - first
            if overlaps:
                fresh, first = np.concatenate([self._values[start - self._start :], fresh]), start
            self._start, self._values = first, fresh
        return self._values[start - self._start : stop - self._start]


def _rows(array: "zarr.Array[Any]") -> tuple[int, int]:
    return array.chunks[0], array.shape[0]


@dataclass(frozen=True, repr=False)
class DenseReader:
    array: "zarr.Array[Any]"

    def blocks(self, spans: Sequence[Span], tally: Tally, ahead: int = 0) -> Iterator[Block]:
        if self.array.ndim == 1 or self.array.shape[1] == 1:
            window = Window(self.array, tally)
            for rows, _ in spans:
                before = window.fetched
                values = window.read(rows.start, rows.stop)
                tally.elements += window.fetched - before
                yield values.reshape(-1, 1)
            return
        checked = stores.CheckedArray(self.array, tally)
        blocks = read_ahead(lambda span: self._read(checked, span), spans, ahead)
        for span, block in zip(spans, blocks, strict=True):
            rows, columns = self._covering(span)
            tally.elements += length(rows) * length(columns)
            yield block

    def _covering(self, span: Span) -> Span:
        rows, columns = (
            slice(part.start // step * step, min(end, -(-part.stop // step) * step))
            for part, step, end in zip(span, self.array.chunks, self.array.shape, strict=True)
        )
        return rows, columns

    def _read(self, checked: stores.CheckedArray, span: Span) -> Block:
        """zarr decodes the chunks of a request all at once, so ask for a few at a time."""
        rows, columns = self._covering(span)
        height, width = self.array.chunks
        room = max(1, 2 * BLOCK_BYTES // (height * width * checked.dtype.itemsize))
        room = 1 if checked.is_raw else room
        across = min(room, -(-length(columns) // width))
        height, width = height * (room // across), width * across
        if length(rows) <= height and length(columns) <= width:
            return checked[span]
        block = np.empty((length(span[0]), length(span[1])), checked.dtype)
        for top in range(rows.start, rows.stop, height):
            down = slice(max(top, span[0].start), min(top + height, span[0].stop))
            for left in range(columns.start, columns.stop, width):
                along = slice(max(left, span[1].start), min(left + width, span[1].stop))
                place = relative(down, span[0].start), relative(along, span[1].start)
                block[place] = checked[down, along]
        return block


class ZarrSource(Source):
    """What dense and sparse stores share."""

    #: Whether CF attributes, such as scale_factor, change the stored values as they are read.
    decoded = False

    def __init__(self, node: stores.Node, name: str) -> None:
        stores.own_identifier(node)
        self.node, self.name, self.remote = stores.portable(node), name, stores.is_remote(node)

    def fingerprint(self) -> str:
        # Version 0.1 fitted the stored values, so its checkpoints must not match.
        return stores.fingerprint(self.node) + (" decoded" if self.decoded else "")

    def _take_values_of(self, array: "zarr.Array[Any]") -> None:
        check_dtype(self.name, array.dtype)
        decoding = zarr_decoding(array)
        self.decoded = decoding is not None
        self.dtype = decoding.dtype if decoding else array.dtype

    def holds(self, place: Location) -> bool:
        own = stores.location_of(self.node)
        return own is not None and own.holds(place) and not place.holds(own)

    def check_unchanged(self) -> None:
        stores.check_unchanged(self.node)


class DenseZarrSource(ZarrSource):
    def __init__(self, array: "zarr.Array[Any]", name: str) -> None:
        super().__init__(array, name)
        stores.refuse_pickle(array)
        self._take_values_of(array)
        self.shape, self.size = as_matrix_shape(name, array.shape), array.size
        self._chunks = as_matrix_shape(name, array.chunks)
        self._reader = DenseReader(stores.portable(array))

    def edges(self, axis: int) -> Indices:
        return regular_edges(self.shape[axis], self._chunks[axis])

    @property
    def chunk_bytes(self) -> int:
        return self._chunks[0] * self._chunks[1] * self.dtype.itemsize

    def readers(self, spans: Sequence[Span]) -> list[Any]:
        return [self._reader] * len(spans)
