"""What other libraries' containers hold, and what they call it."""

import uuid
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block
from dask_ol2.data.sources import kinds
from dask_ol2.data.sources.base import BLOCK_BYTES, capitalised
from dask_ol2.data.sources.kinds import is_a
from dask_ol2.data.sources.piled import PiledSource
from dask_ol2.data.sources.stacked import StackedSource
from dask_ol2.data.sources.tables import labels_of
from dask_ol2.errors import DataError

#: Types that users may take for a matrix, but that cannot be read as one: the library, the class,
#: and the advice to give.
_NEAR_MISSES = (
    (
        "polars",
        "LazyFrame",
        "Call its collect() or, if it is too large for that, its sink_parquet(), and read the file "
        "with `dask-ol2 convert`",
    ),
    ("pyarrow", "RecordBatchReader", "Call its read_all()"),
    ("pyarrow.dataset", "Dataset", "Call its to_table(), or read it with `dask-ol2 convert`"),
    ("xarray", "Dataset", "Pass one of its variables"),
    ("anndata", "AnnData", "Pass its X, or one of its layers"),
)


def refuse_near_miss(value: object, name: str) -> None:
    for library, kind, cure in _NEAR_MISSES:
        if is_a(value, library, kind):
            raise DataError(f"{capitalised(name)} cannot be {library}'s {kind}. {cure}.")


def unwrapped(value: Any, name: str) -> Any:
    """The array or the stored group within an xarray, pydata sparse or AnnData container."""
    if type(value) is np.ndarray:
        return value
    refuse_near_miss(value, name)
    if kinds.is_xarray(value):
        value = _lazy_variable(value) if kinds.is_backed(value) else value.data
    return as_block(value) if kinds.is_pydata_sparse(value) else kinds.stored_group(value)


def _lazy_variable(array: Any) -> Any:
    import dask.array as da

    variable = getattr(array, "variable", array)
    preferred = variable.encoding.get("preferred_chunks", {})
    stored = [preferred.get(dimension) for dimension in variable.dims]
    if not all(isinstance(size, int) for size in stored):
        stored = [1, *variable.shape[1:]]
    dtype = np.dtype(np.float64) if variable.dtype.kind not in "biuf" else variable.dtype
    chunks = da.core.normalize_chunks(
        "auto", variable.shape, BLOCK_BYTES, dtype, previous_chunks=tuple(stored)
    )
    # It is named here, since Dask would pickle the store to find a name.
    name = f"xarray-{uuid.uuid4().hex}"
    meta = np.empty((0,) * variable.ndim, variable.dtype)
    return da.from_array(variable, chunks, name, getitem=_part, meta=meta)


def _part(variable: Any, where: tuple[slice, ...]) -> Any:
    return variable[where].values


def as_block(chunk: Any) -> Block:
    """A NumPy or SciPy array. A pydata sparse matrix stays sparse if what it leaves out is zero."""
    if kinds.is_pydata_sparse(chunk):
        if not is_sparse(chunk):
            return chunk.todense()
        entries = chunk.asformat("coo")
        data = entries.data.astype(np.float32) if entries.dtype == np.float16 else entries.data
        return sp.csr_array((data, tuple(entries.coords)), shape=entries.shape)
    if np.ma.isMaskedArray(chunk):
        return np.ma.filled(chunk.astype(np.float64), np.nan)
    return chunk if sp.issparse(chunk) else np.asarray(chunk)


def is_sparse(chunk: Any) -> bool:
    """Whether `as_block` gives a sparse matrix for this chunk."""
    if kinds.is_pydata_sparse(chunk):
        return bool(chunk.ndim == 2 and chunk.fill_value == 0)
    return bool(sp.issparse(chunk))


def column_labels(X: Any) -> list[Any] | None:
    """A data frame's columns, or the text that labels a DataArray's second dimension.

    Matrices side by side have None for each column that has no label.
    """
    if isinstance(X, StackedSource | PiledSource):
        return [X.labels.get(k) for k in range(X.shape[1])] if X.labels else None
    if kinds.is_table(X) or (hasattr(type(X), "columns") and not is_a(X, "polars", "LazyFrame")):
        return labels_of(X)
    if is_a(X, "xarray", "DataArray") and X.ndim == 2 and X.dims[1] in X.coords:
        labels = X.coords[X.dims[1]].values.tolist()
        return labels if all(isinstance(label, str) for label in labels) else None
    return None


def name_of(y: Any) -> str | None:
    """The name of a series, or of a data frame's only column."""
    name = None
    if is_a(y, "xarray", "DataArray"):
        # One without a name takes that of its dask array.
        name = None if y.chunks is not None and y.name == y.data.name else y.name
    elif is_a(y, "pyarrow", "ChunkedArray"):
        name = getattr(y, "_name", None)
    elif type(y) is not np.ndarray and (labels := column_labels(y)) is not None:
        name = labels[0] if len(labels) == 1 else None
    elif hasattr(y, "to_frame"):
        name = y.name
    return name if isinstance(name, str) and name else None
