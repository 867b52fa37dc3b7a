"""Turns what users pass into sources, and checks that those fit together."""

import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block
from dask_ol2.data.location import Location
from dask_ol2.data.memory import MemorySource
from dask_ol2.data.source import Source, Tally, capitalised, whole
from dask_ol2.errors import DataError

MATRIX, TARGET, WEIGHTS = "the matrix", "the target", "sample_weight"


def is_out_of_core(value: Any) -> bool:
    """Whether `value` is a path, a zarr array or group, or a Dask collection."""
    zarr = sys.modules.get("zarr")
    return (
        isinstance(value, str | os.PathLike)
        or (zarr is not None and isinstance(value, zarr.Array | zarr.Group))
        or hasattr(type(value), "__dask_graph__")
        or (isinstance(value, Source) and not value.resident)
    )


def as_source(
    value: Any,
    name: str = MATRIX,
    ndim: int = 2,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
) -> Source:
    """A source for a matrix (ndim 2) or a vector (ndim 1, or a single column)."""
    if isinstance(value, Source):
        return value
    if isinstance(value, str | os.PathLike):
        from dask_ol2.data.stores import open_node

        value = open_node(Location.of(value, storage_options))
    elif hasattr(type(value), "to_dask_array"):
        value = value.astype(np.float64).to_dask_array()
    elif not is_out_of_core(value) and not sp.issparse(value):
        value = _as_array(value, name)
    shape = getattr(value, "shape", (0,) * ndim)  # a sparse group has none
    if len(shape) != ndim and not (ndim == 1 and len(shape) == 2 and shape[1] == 1):
        wanted = "two-dimensional (rows × features)" if ndim == 2 else "one-dimensional"
        raise DataError(f"{capitalised(name)} must be {wanted}, but has shape {shape}.")
    source = (
        _lazy_source(value, name, client) if is_out_of_core(value) else MemorySource(value, name)
    )
    if ndim == 1 and source.shape[1] != 1:
        raise DataError(f"{capitalised(name)} must be one-dimensional, not {source.shape}.")
    if 0 in source.shape:
        lacking = "columns" if source.shape[0] else "rows"
        raise DataError(f"{capitalised(name)} has no {lacking}: its shape is {source.shape}.")
    return source


def _as_array(value: Any, name: str) -> Any:
    if value is None:
        raise DataError(f"{capitalised(name)} is None, but is needed.")
    try:
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(np.float64), np.nan)
        array = np.asarray(value)
        return array.astype(np.float64) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise DataError(f"{capitalised(name)} is not an array of numbers: {error}") from None


def _lazy_source(value: Any, name: str, client: Any) -> Source:
    if hasattr(type(value), "__dask_graph__"):
        from dask_ol2.data.dask_array import DaskSource

        return DaskSource(value, name, client)
    from dask_ol2.data import stores, zarr_dense, zarr_sparse

    if hasattr(value, "shape"):
        return zarr_dense.DenseZarrSource(value, name)
    if zarr_sparse.is_sparse_group(value):
        return zarr_sparse.SparseZarrSource(value, name)
    stores.own_identifier(value)
    raise DataError(
        f"{stores.describe(value)} is a zarr group, but {name} must be an array. Add the name of "
        f"one of its members to the path: {', '.join(sorted(value)[:20]) or 'it has none'}."
    )


def load(source: Source, tally: Tally, compute: Callable[[Any], Any] | None = None) -> Block:
    """The whole source as a dense array in this process. For vectors, not for the matrix."""
    if isinstance(source, MemorySource):
        block = source.array
    else:
        (reader,) = source.readers([whole(source)])
        if source.computed:
            reader = compute(reader) if compute else reader.compute()
        (block,) = reader.blocks([whole(source)], tally)
    return block.toarray() if sp.issparse(block) else block


@dataclass(frozen=True)
class Inputs:
    """The matrix (n, p), the targets (n, t) and the weights (n, 1)."""

    matrix: Source
    targets: Source
    weights: Source | None

    def __post_init__(self) -> None:
        for source in self.sources[1:]:
            if source.shape[0] != self.matrix.shape[0]:
                raise DataError(
                    f"The lengths differ: the matrix has {self.matrix.shape[0]} rows, but "
                    f"{source.name} has {source.shape[0]}."
                )

    @property
    def sources(self) -> list[Source]:
        return [s for s in (self.matrix, self.targets, self.weights) if s is not None]


def as_inputs(
    A: Any,
    b: Any,
    sample_weight: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
) -> Inputs:
    return Inputs(
        as_source(A, MATRIX, 2, storage_options, client),
        as_source(b, TARGET, 1, storage_options, client),
        None
        if sample_weight is None
        else as_source(sample_weight, WEIGHTS, 1, storage_options, client),
    )
