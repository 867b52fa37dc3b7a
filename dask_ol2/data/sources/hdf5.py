"""Matrices in HDF5 files: h5py datasets, and CSR and CSC groups in AnnData's layout."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from dask_ol2.arrays import Block, Indices
from dask_ol2.data.sources.base import (
    BLOCK_BYTES,
    Source,
    Span,
    as_matrix_shape,
    balanced_edges,
    capitalised,
    check_dtype,
    regular_edges,
)
from dask_ol2.data.sources.compressed import PARTS, Bands, check_indptr
from dask_ol2.data.sources.hdf5_file import Address, Handle, address_of, describe
from dask_ol2.data.sources.kinds import is_a
from dask_ol2.data.sources.memory import MemoryReader
from dask_ol2.errors import DataError, DataWarning, warn
from dask_ol2.storage.cf_decoding import Decoding, decoding_of
from dask_ol2.storage.tally import Tally

#: The least band of a dataset that has no chunks, or of a sparse one. Smaller ones suit a lower
#: memory limit, and take longer to list.
BAND_BYTES = BLOCK_BYTES // 32
#: The fewest columns of a dataset without chunks that are worth a seek in every row.
BAND_COLUMNS = 512


def check_open(node: Any, name: str) -> None:
    if not node:
        raise DataError(f"{capitalised(name)} is in an HDF5 file that has been closed.")


def read(dataset: Any, where: Any = ()) -> Any:
    try:
        return dataset[where]
    except OSError as error:
        raise OSError(f"Cannot read {describe(dataset)}: {error}") from None


def _decoding(dataset: Any) -> Decoding | None:
    """netCDF-4 files are HDF5, and h5py gives their numbers as they are packed."""
    return decoding_of(dataset.attrs, dataset.dtype, describe(dataset))


def load_whole(dataset: Any) -> Any:
    """Read a whole vector. If CF decoding would not change its values, it keeps its dtype."""
    stored, decoding = read(dataset), _decoding(dataset)
    decoded = decoding(stored) if decoding else stored
    return stored if decoding is None or np.array_equal(decoded, stored) else decoded


@dataclass(frozen=True, repr=False)
class DenseReader:
    file: Handle | Address
    chunks: tuple[int, int]
    decoding: Decoding | None = None

    def blocks(self, spans: Sequence[Span], tally: Tally, ahead: int = 0) -> Iterator[Block]:
        with self.file.opened() as dataset:
            for span in spans:
                rows, columns = (
                    min(end, -(-part.stop // step) * step) - part.start // step * step
                    for part, step, end in zip(span, self.chunks, dataset.shape, strict=True)
                )
                tally.elements += rows * columns
                block = read(dataset, span)
                yield self.decoding(block) if self.decoding else block


@dataclass(frozen=True, repr=False)
class SparseReader:
    file: Handle | Address
    shape: tuple[int, int]
    #: The axis that indptr runs along.
    axis: int

    def blocks(self, spans: Sequence[Span], tally: Tally, ahead: int = 0) -> Iterator[Block]:
        with self.file.opened() as group:
            data, indices, starts = (group[part] for part in PARTS)
            bands = Bands(
                self.shape,
                self.axis,
                lambda *part: (read(data, slice(*part)), read(indices, slice(*part))),
                partial(describe, indices),
            )
            for span in spans:
                lines, across = span[self.axis], span[1 - self.axis]
                indptr = read(starts, slice(lines.start, lines.stop + 1)).astype(np.int64)
                tally.elements += int(indptr[-1] - indptr[0])
                yield bands.block(indptr, across, BAND_BYTES)


@dataclass(frozen=True, repr=False)
class PathlessReader:
    """Reads a file that has no path. Workers cannot open it, so pickling sends the values."""

    reader: DenseReader | SparseReader
    span: Span

    def blocks(self, spans: Sequence[Span], tally: Tally, ahead: int = 0) -> Iterator[Block]:
        return self.reader.blocks(spans, tally, ahead)

    def __reduce__(self) -> tuple[Any, ...]:
        warn(
            "No path leads to the HDF5 file, so its matrix is loaded here and sent to the workers. "
            "Open the file by a path that they share, or copy the data with write_dataset.",
            DataWarning,
        )
        (block,) = self.blocks([self.span], Tally())
        return MemoryReader, (block, (self.span[0].start, self.span[1].start))


class Hdf5Source(Source):
    """What dense and sparse matrices share."""

    _reader: DenseReader | SparseReader

    def __init__(self, node: Any, name: str) -> None:
        self.name, self._handle = name, Handle(node, address_of(node))

    def readers(self, spans: Sequence[Span]) -> list[Any]:
        if self._handle.address is None:
            return [PathlessReader(self._reader, span) for span in spans]
        return [self._reader] * len(spans)


class DenseHdf5Source(Hdf5Source):
    def __init__(self, dataset: Any, name: str) -> None:
        super().__init__(dataset, name)
        check_dtype(name, dataset.dtype)
        self.shape = n, p = as_matrix_shape(name, dataset.shape)
        self._stored, self._decoding = dataset.dtype, _decoding(dataset)
        self.dtype, self.size = self._decoding.dtype if self._decoding else dataset.dtype, n * p
        rows = max(1, BAND_BYTES // max(1, p * self.dtype.itemsize))
        self._chunks = dataset.chunks or (min(n, rows), min(p, BAND_COLUMNS))
        self._reader = DenseReader(self._handle, dataset.chunks or (1, 1), self._decoding)

    def edges(self, axis: int) -> Indices:
        return regular_edges(self.shape[axis], self._chunks[axis])

    @property
    def chunk_bytes(self) -> int:
        return int(self._chunks[0] * self._chunks[1] * self.dtype.itemsize)

    def fingerprint(self) -> str:
        """The fingerprint of the same array in memory, unless decoding changes it. Takes a pass."""
        digest, decoding = hashlib.sha256(f"{self.shape}{self._stored}".encode()), self._decoding
        rows = max(1, BLOCK_BYTES * self.shape[0] // self.nbytes)
        edges = regular_edges(self.shape[0], rows - rows % min(rows, self._chunks[0])).tolist()
        spans = [(slice(a, b), slice(0, self.shape[1])) for a, b in pairwise(edges)]
        for block in DenseReader(self._handle, self._chunks).blocks(spans, Tally()):
            digest.update(block.tobytes())
            if decoding and not np.array_equal(decoding(block), block):
                digest.update(repr(decoding).encode())
        return digest.hexdigest()


class SparseHdf5Source(Hdf5Source):
    sparse = True

    def __init__(self, group: Any, name: str) -> None:
        super().__init__(group, name)
        where, axis = describe(group), _compressed_axis(group)
        if axis is None:
            raise DataError(
                f"{where} is an HDF5 group, but {name} must be a dataset. Pass one of its "
                f"members: {', '.join(sorted(group)[:20]) or 'it has none'}."
            )
        shape = group.attrs.get("shape", group.attrs.get("h5sparse_shape"))
        data, indices, starts = self._parts = [group.get(part) for part in PARTS]
        if np.shape(shape) != (2,) or not all(
            is_a(part, "h5py", "Dataset") and part.ndim == 1 for part in self._parts
        ):
            raise DataError(f"{where} needs a shape attribute and the arrays {', '.join(PARTS)}.")
        self.shape, self.dtype, self._axis = (int(shape[0]), int(shape[1])), data.dtype, axis
        check_dtype(name, self.dtype)
        indptr = read(starts).astype(np.int64)
        check_indptr(indptr, self.shape[axis], min(data.size, indices.size), where)
        self.size = int(indptr[-1])
        self._edges = balanced_edges(indptr, BAND_BYTES // self.element_bytes)
        self._largest_band = int(np.diff(indptr[self._edges]).max(initial=0))
        self._reader = SparseReader(self._handle, self.shape, axis)

    def edges(self, axis: int) -> Indices:
        return self._edges if axis == self._axis else np.array([0, self.shape[axis]])

    @property
    def chunk_bytes(self) -> int:
        return max(1, self._largest_band) * self.element_bytes

    def band_bytes(self, axis: int) -> int:
        return self.chunk_bytes if axis == self._axis else self.nbytes

    def fingerprint(self) -> str:
        """A digest of the three stored arrays, which takes a pass."""
        digest = hashlib.sha256(f"{self.shape}{self.dtype}{self._axis}".encode())
        for part in self._parts:
            for a, b in pairwise(regular_edges(part.size, BLOCK_BYTES // part.dtype.itemsize)):
                digest.update(read(part, slice(a, b)).tobytes())
        return digest.hexdigest()


def _compressed_axis(group: Any) -> int | None:
    layout = group.attrs.get("encoding-type", group.attrs.get("h5sparse_format"))
    layout = layout.decode(errors="replace") if isinstance(layout, bytes) else str(layout)
    return {"csr": 0, "csc": 1}.get(layout.removesuffix("_matrix"))


def hdf5_source(node: Any, name: str) -> Hdf5Source:
    kind = DenseHdf5Source if is_a(node, "h5py", "Dataset") else SparseHdf5Source
    return kind(node, name)
