"""A vector of any type, from any container, brought into memory."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Array
from dask_ol2.data.inputs import as_source, is_out_of_core, load
from dask_ol2.data.sources import hdf5, kinds, tables
from dask_ol2.data.sources.containers import unwrapped
from dask_ol2.data.sources.piled import PiledVector
from dask_ol2.errors import DataError
from dask_ol2.storage.location import Location
from dask_ol2.storage.tally import Tally


def listed(values: Any) -> Array:
    """`np.asarray`, except that NaN in a list of text stays NaN, and does not become "nan"."""
    array = np.asarray(values)
    listed_text = array.dtype.kind == "U" and isinstance(values, list | tuple)
    if listed_text and not all(isinstance(value, str) for value in values):
        return np.array(values, dtype=object)
    return array


def load_labels(
    values: Any,
    name: str,
    storage_options: Mapping[str, Any] | None,
    compute: Callable[[Any], Any],
) -> Any:
    """A NumPy array, in the shape that it was given. `compute` evaluates a Dask collection."""
    if isinstance(values, str | os.PathLike):
        from dask_ol2.storage.stores import open_node

        values = open_node(Location.of(values, storage_options))
    if isinstance(values, PiledVector):
        parts = (load_labels(part, name, storage_options, compute) for part in values.parts)
        return np.concatenate([np.ravel(part) for part in parts])
    values = unwrapped(values, name)
    if kinds.is_dask(values):
        values = unwrapped(_computed(values, compute), name)
    elif kinds.is_hdf5(values):
        hdf5.check_open(values, name)
        values = hdf5.load_whole(values) if hasattr(values, "shape") else _stored(values, name)
    elif is_out_of_core(values):
        values = _stored(values, name)
    elif kinds.is_table(values) and values.shape[1] == 1:
        values = tables.values_of(*tables.columns_in(values))[:, None]
    elif kinds.is_column(values):
        values = tables.values_of(values)
    if np.ma.is_masked(values):
        row = np.ma.getmaskarray(values).argmax()
        raise DataError(f"Row {row} of {name} is masked (counting from 0).")
    return values.toarray() if sp.issparse(values) else listed(values)


def _computed(values: Any, compute: Callable[[Any], Any]) -> Any:
    from dask_ol2.data.sources.lazy import dask_array, dask_frame

    if kinds.is_dask_frame(values) or isinstance(values, dask_frame.Partitions):
        parts = compute(dask_frame.frame_values(values))
        return np.concatenate([part for part in parts if len(part)] or parts)
    if kinds.is_a(values, "dask.array", "Array"):
        values = dask_array.prepared(values)
    return compute(values)


def _stored(node: Any, name: str) -> Array:
    tally = Tally()
    if getattr(node, "ndim", None) == 1:
        from dask_ol2.storage import stores

        stores.own_identifier(node)
        values = stores.CheckedArray(node, tally)[slice(0, node.shape[0]),]
    else:
        values = load(as_source(node, name, 1), tally)[:, 0]
    tally.warn_of_absent_chunks()
    return values.astype(object) if values.dtype.kind == "T" else values
