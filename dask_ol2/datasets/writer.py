"""Writing a dataset block by block, in the chunks that a fit reads fastest."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_ol2 import checks
from dask_ol2 import progress as reporting
from dask_ol2.arrays import Block, Indices, Matrix
from dask_ol2.data import blocks
from dask_ol2.data.aliases import MatrixLike, VectorLike
from dask_ol2.data.inputs import (
    MATRIX,
    TARGET,
    WEIGHTS,
    Inputs,
    as_source,
    check_outside,
    is_out_of_core,
    paired,
)
from dask_ol2.data.labels import load_labels
from dask_ol2.data.several import several_in
from dask_ol2.data.sources import kinds
from dask_ol2.data.sources.base import BLOCK_BYTES, Source
from dask_ol2.data.sources.containers import as_block, column_labels, unwrapped
from dask_ol2.data.sources.tables import TableSource
from dask_ol2.data.sources.zarr_sparse import ENCODINGS
from dask_ol2.datasets.bands import bands, runs_along
from dask_ol2.datasets.dataset import Dataset
from dask_ol2.datasets.opening import open_dataset
from dask_ol2.datasets.preparation import Preparation, numbered_targets
from dask_ol2.datasets.staging import Draft, drafting
from dask_ol2.docstrings import filled
from dask_ol2.errors import DataError
from dask_ol2.storage.location import Location, PathLike

#: Entries in a chunk of a vector. Tasks that meet within one both read it, so it is small.
VECTOR_CHUNK = 2**17


def grain(shape: tuple[int, int]) -> int:
    """Tall data is read in bands of rows (0), and wide data in bands of columns (1)."""
    return int(shape[1] > shape[0])


def dense_chunks(shape: tuple[int, int], itemsize: int) -> tuple[int, int]:
    axis = grain(shape)
    lines = max(1, BLOCK_BYTES // (shape[1 - axis] * itemsize))
    lines = -(-shape[axis] // -(-shape[axis] // lines))  # equal bands waste no padding
    return (shape[0], lines) if axis else (lines, shape[1])


class Appender:
    """Writes an array along one axis, a whole chunk at a time, growing it if need be."""

    def __init__(self, array: Any, axis: int = 0, start: int = 0) -> None:
        self._array, self._axis = array, axis
        self._parts: list[Any] = []
        self._written, self._waiting = start, 0
        self._least = array.shape[axis]

    def append(self, values: Any) -> None:
        self._parts.append(values)
        self._waiting += values.shape[self._axis]
        self._flush(self._waiting - self._waiting % self._array.chunks[self._axis])

    def close(self) -> None:
        self._flush(self._waiting)
        if self._array.shape[self._axis] > max(self._least, self._written):
            self.resized(self._written)

    def resized(self, length: int) -> Any:
        shape, axis = self._array.shape, self._axis
        self._array.resize((*shape[:axis], length, *shape[axis + 1 :]))
        return self._array

    def _flush(self, count: int) -> None:
        if not count:
            return
        array, axis, parts = self._array, self._axis, self._parts
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis)
        ready, rest = np.split(values, [count], axis)
        stop = self._written + count
        if stop > array.shape[axis]:
            self.resized(max(stop, 2 * array.shape[axis]))  # each resize rewrites the metadata
        array[(slice(None),) * axis + (slice(self._written, stop),)] = ready
        self._written, self._waiting = stop, rest.shape[axis]
        self._parts = [rest.copy()] if self._waiting else []


class SparseAppender:
    """Writes X as CSR (axis 0) or CSC (axis 1), from bands along that axis."""

    def __init__(
        self, draft: Draft, axis: int, width: int, dtype: Any, size: int, may_grow: bool = False
    ) -> None:
        """`size` is its number of entries, or only an estimate if it `may_grow`."""
        size = max(size, VECTOR_CHUNK // 32 * may_grow)
        self._axis, self._width, self._lines, self._stored = axis, width, 0, 0
        attributes = {"encoding-type": ENCODINGS[axis], "encoding-version": "0.1.0"}
        self._group = draft.subgroup("X", attributes)
        chunks = (max(1, min(size, 2 * VECTOR_CHUNK)),)
        self._data = Appender(draft.array("X/data", (0,), chunks, dtype))
        kind = np.int32 if width < 2**31 else np.int64
        self._indices = Appender(draft.array("X/indices", (0,), chunks, kind))
        self._indptr = Appender(draft.array("X/indptr", (0,), (VECTOR_CHUNK // 4,), np.int64))
        self._indptr.append(np.zeros(1, np.int64))

    def append(self, block: Block) -> None:
        band = sp.csr_array(block.T if self._axis else block)
        self._data.append(band.data)
        self._indices.append(band.indices)
        self._indptr.append(band.indptr[1:].astype(np.int64) + self._stored)
        self._lines, self._stored = self._lines + band.shape[0], self._stored + band.nnz

    def reserve(self, indptr: Indices) -> list[Any]:
        """In place of the bands. Returns the arrays of data and indices, for others to fill."""
        self._indptr.append(indptr[1:])
        self._lines = indptr.size - 1
        self.close()
        return [appender.resized(int(indptr[-1])) for appender in (self._data, self._indices)]

    def close(self) -> None:
        for appender in (self._data, self._indices, self._indptr):
            appender.close()
        self._group.attrs["shape"] = [self._lines, self._width][:: -1 if self._axis else 1]


def _checked(block: Block, name: str, origin: tuple[int, int]) -> Block:
    blocks.check_finite(block, name, origin)
    if name == WEIGHTS:
        blocks.checked_weights(block, origin[0])
    return block


def _checked_chunk(block: Block, name: str, block_info: Any = None) -> Block:
    (top, _), (left, _) = block_info[0]["array-location"]
    block = as_block(block)
    return _checked(block.toarray() if sp.issparse(block) else block, name, (top, left))


def _bands(source: Source, axis: int, folder: str | None) -> Iterator[Block]:
    start = 0
    for block in bands(source, axis, folder):
        yield _checked(block, source.name, (0, start) if axis else (start, 0))
        start += block.shape[axis]


def _fill(array: Any, source: Any, axis: int, folder: str | None) -> None:
    is_array = source.computed and not source.is_composite
    if is_array and not source.sparse and runs_along(source, axis):
        # Dask writes its own chunks, so that shared steps of its graph are computed once.
        chunks = (*array.chunks, 1)[:2]
        lazy = source.array.rechunk(chunks)
        lazy = lazy.map_blocks(_checked_chunk, source.name, meta=lazy._meta)
        reporting.stage(f"Writing {source.name}")
        (lazy if array.ndim == 2 else lazy[:, 0]).store(array, lock=False)
        return
    appender = Appender(array, axis)
    for block in _bands(source, axis, folder):
        dense = block.toarray() if sp.issparse(block) else block
        appender.append(dense if array.ndim == 2 else dense[:, 0])
    appender.close()


def write_matrix(draft: Draft, source: Source) -> None:
    axis = grain(source.shape)
    if not source.sparse:
        chunks = dense_chunks(source.shape, source.dtype.itemsize)
        _fill(draft.array("X", source.shape, chunks, source.dtype), source, axis, draft.scratch)
        return
    appender = SparseAppender(draft, axis, source.shape[1 - axis], source.dtype, source.size)
    for block in _bands(source, axis, draft.scratch):
        appender.append(block)
    appender.close()


def write_vector(draft: Draft, name: str, source: Source) -> None:
    n = source.shape[0]
    _fill(draft.array(name, (n,), (min(n, VECTOR_CHUNK),), source.dtype), source, 0, draft.scratch)


def write_targets(draft: Draft, values: Matrix) -> None:
    """Several, with their gaps."""
    chunks = min(len(values), VECTOR_CHUNK), values.shape[1]
    draft.array("y", values.shape, chunks, values.dtype)[:] = values


def write_text(draft: Draft, name: str, values: Sequence[str]) -> None:
    array = draft.array(name, (len(values),), (min(len(values), VECTOR_CHUNK),), str)
    for start in range(0, len(values), VECTOR_CHUNK):
        part = slice(start, start + VECTOR_CHUNK)
        array[part] = np.array(values[part], dtype=object)


def _texts(name: str, values: Sequence[Any], count: int, unit: str) -> list[str]:
    if kinds.is_dask(values) or kinds.is_xarray(values):  # their items are not plain values
        values = load_labels(values, name, None, _computed).ravel()
    if isinstance(values, str) or len(values) != count:
        raise DataError(f"{name} needs one entry for each of the {count} {unit}.")
    return [str(value) for value in values]


@filled
def write_dataset(
    path: PathLike,
    X: MatrixLike,
    y: VectorLike | None,
    *,
    sample_weight: VectorLike | None = None,
    feature_names: Sequence[str] | None = None,
    row_labels: Sequence[str] | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Dataset:
    """Store data in the form that a fit reads fastest, and return it opened.

    A dataset is a zarr group: a folder of arrays that are stored in chunks. It is written block by
    block, and a half-written one is never taken for whole. The matrix keeps its dtype. A
    sparse matrix stays sparse, and a data frame is written dense.

    Parameters
    ----------
    path : str or path-like
        The folder or URL to write.
    $X
    y : vector of shape (n_samples,) or None
        The target: numbers, or text labels. None gives a dataset to predict from. Several targets
        are a column each, of numbers, with NaN where a row lacks one.
    $sample_weight
    feature_names : sequence of str, default=None
        A distinct name for each column. None takes a data frame's, if they are all strings.
    row_labels : sequence of str, default=None
        A name for each row.
    overwrite : bool, default=False
        Whether to replace a local dataset. One in an object store, such as S3, is never replaced.
    $storage_options
    $progress

    $returns_dataset

    Raises
    ------
    FileExistsError
        If `path` is taken, and may not be replaced.
    DataError
        If the data has NaN or infinity, or its lengths differ.

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedLasso, write_dataset
    >>> data = write_dataset("study.zarr", X, y)
    >>> OrderedLasso(0.1).fit(data.X, data.y).n_passes_
    1.0
    """
    location, overwrite = Location.of(path, storage_options), checks.flag("overwrite", overwrite)
    given = {MATRIX: X, TARGET: y, WEIGHTS: sample_weight, "row_labels": row_labels}
    (rows, y, sample_weight, row_labels), _ = paired(given, None)
    matrix = as_source(rows, MATRIX, 2, storage_options)
    if isinstance(matrix, TableSource):
        matrix = matrix.plain()
    several = several_in(y, storage_options, None, _computed)
    y, classes = _encoded(None if several else y, storage_options)
    vectors = {
        name: as_source(values, role, 1, storage_options)
        for name, role, values in (("y", TARGET, y), ("sample_weight", WEIGHTS, sample_weight))
        if values is not None
    }
    for source in (*vectors.values(), *([as_source(several.values, TARGET)] if several else [])):
        Inputs(matrix, source, None)
    check_outside(location, [matrix, *vectors.values()])
    texts = {}
    columns = column_labels(X) if feature_names is None else None
    if columns and all(isinstance(label, str) for label in columns):
        feature_names = columns
    if feature_names is not None:
        texts["feature_names"] = _texts("feature_names", feature_names, matrix.shape[1], "columns")
        name, count = Counter(texts["feature_names"]).most_common(1)[0]
        if count > 1:
            raise DataError(f"feature_names must be distinct, but {name!r} occurs {count} times.")
    if row_labels is not None:
        texts["row_labels"] = _texts("row_labels", row_labels, matrix.shape[0], "rows")
    with reporting.showing(progress), drafting(location, overwrite) as draft:
        for name, source in vectors.items():
            write_vector(draft, name, source)
        write_matrix(draft, matrix)
        for name, values in texts.items():
            write_text(draft, name, values)
        draft.details["classes"] = classes
        if several:
            write_targets(draft, several.values)
            facts = Preparation(targets=numbered_targets(several.names))
            draft.details.update(format=facts.dataset_version, preparation=facts.packed())
    return open_dataset(path, storage_options=storage_options)


def _computed(collection: Any) -> Any:
    return collection.compute()


def _holds_numbers(y: Any) -> bool:
    """Whether a target is numeric, as far as can be told without reading it."""
    if hasattr(y, "dtype"):
        return getattr(y.dtype, "kind", "O") not in "USTO"
    return is_out_of_core(y)


def _encoded(y: Any, storage_options: Mapping[str, Any] | None) -> tuple[Any, list[str] | None]:
    """Text labels as positions in their sorted list. Numbers pass through."""
    y = unwrapped(y, TARGET)
    if y is None or _holds_numbers(y):
        return y, None
    labels = load_labels(y, TARGET, storage_options, _computed)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if kinds.is_hdf5(y) and labels.dtype.kind in "SO":
        labels = y.asstr()[()].reshape(labels.shape)  # h5py gives text as bytes
    if labels.dtype.kind not in "UTO" or labels.ndim != 1:
        return y, None
    is_text = np.array([isinstance(label, str) for label in labels.tolist()], dtype=bool)
    if not is_text.any():
        return y, None
    if not is_text.all():
        row = int(is_text.argmin())
        raise DataError(f"The target is text, but has {labels[row]!r} at row {row} (from 0).")
    classes, codes = np.unique(labels, return_inverse=True)
    return codes.astype(np.int32), classes.tolist()
