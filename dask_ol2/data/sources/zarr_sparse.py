"""CSR and CSC matrices in zarr, in AnnData's layout: a group of data, indices and indptr."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import zarr

from dask_ol2.arrays import Block, Indices
from dask_ol2.data.sources.base import BLOCK_BYTES, Span, balanced_edges
from dask_ol2.data.sources.compressed import PARTS, Bands, check_indptr
from dask_ol2.data.sources.zarr_dense import Window, ZarrSource, read_ahead
from dask_ol2.errors import DataError
from dask_ol2.storage import stores
from dask_ol2.storage.tally import Tally

#: AnnData's name for each layout, by the axis that indptr runs along.
ENCODINGS = ("csr_matrix", "csc_matrix")
#: The non-zeros in the smallest band that is read, unless the store's chunks are smaller.
BAND_ELEMENTS = BLOCK_BYTES // 32


def _band_elements(data: "zarr.Array[Any]") -> int:
    return max(1, min(data.chunks[0], BAND_ELEMENTS))


def is_sparse_group(node: object) -> bool:
    return isinstance(node, zarr.Group) and node.attrs.get("encoding-type") in ENCODINGS


@dataclass(frozen=True, repr=False)
class SparseReader:
    arrays: tuple["zarr.Array[Any]", ...]
    shape: tuple[int, int]
    axis: int

    def blocks(self, spans: Sequence[Span], tally: Tally, ahead: int = 0) -> Iterator[Block]:
        windows = [Window(array, tally, decode=k == 0) for k, array in enumerate(self.arrays)]
        # The windows advance, so only one read may be under way.
        for block, fetched in read_ahead(lambda s: self._read(windows, s), spans, min(ahead, 1)):
            tally.elements += fetched
            yield block

    def _read(self, windows: list[Window], span: Span) -> tuple[Block, int]:
        lines, across = span[self.axis], span[1 - self.axis]
        before = windows[0].fetched
        indptr = windows[2].read(lines.start, lines.stop + 1).astype(np.int64)
        bands = Bands(
            self.shape,
            self.axis,
            lambda *part: (windows[0].read(*part), windows[1].read(*part)),
            partial(stores.describe, self.arrays[1]),
        )
        block = bands.block(indptr, across, _band_elements(self.arrays[0]))
        return block, windows[0].fetched - before


class SparseZarrSource(ZarrSource):
    sparse = True

    def __init__(self, group: zarr.Group, name: str) -> None:
        super().__init__(group, name)
        group, where = stores.portable(group), stores.describe(group)
        shape: Any = group.attrs.get("shape")
        arrays: list[Any] = [group.get(part) for part in PARTS]
        if not (
            all(isinstance(array, zarr.Array) and array.ndim == 1 for array in arrays)
            and isinstance(shape, list | tuple)
            and len(shape) == 2
        ):
            raise DataError(f"{where} needs a shape attribute and the arrays {', '.join(PARTS)}.")
        self.shape = int(shape[0]), int(shape[1])
        self._take_values_of(arrays[0])
        #: The axis that indptr runs along.
        self.axis = ENCODINGS.index(str(group.attrs["encoding-type"]))
        pointers = Window(arrays[2], Tally(), decode=False)
        indptr = pointers.read(0, arrays[2].shape[0]).astype(np.int64)
        check_indptr(indptr, self.shape[self.axis], min(arrays[0].size, arrays[1].size), where)
        self.size = int(indptr[-1])
        self._edges = balanced_edges(indptr, _band_elements(arrays[0]))
        self._largest_band = int(np.diff(indptr[self._edges]).max(initial=0))
        self._chunk_elements = min(arrays[0].chunks[0], arrays[0].size)
        self._reader = SparseReader(tuple(arrays), self.shape, self.axis)

    def edges(self, axis: int) -> Indices:
        return self._edges if axis == self.axis else np.array([0, self.shape[axis]])

    @property
    def chunk_bytes(self) -> int:
        return max(self._largest_band, self._chunk_elements) * self.element_bytes

    def band_bytes(self, axis: int) -> int:
        return self._largest_band * self.element_bytes if axis == self.axis else self.nbytes

    def readers(self, spans: Sequence[Span]) -> list[Any]:
        return [self._reader] * len(spans)
