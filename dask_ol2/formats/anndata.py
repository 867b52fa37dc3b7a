"""AnnData, in zarr or in HDF5: its matrix or a layer, and the columns of obs and var."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import zarr

from dask_ol2.arrays import Block
from dask_ol2.data.inputs import as_source
from dask_ol2.datasets.bands import bands
from dask_ol2.errors import DataError, listed, quoted
from dask_ol2.formats.tables.columns import Names
from dask_ol2.formats.tables.matrix import Matrix, as_labels
from dask_ol2.formats.tables.table import Column, Input
from dask_ol2.storage import stores
from dask_ol2.storage.tally import Tally

#: The paths of the other matrices that --layer may name.
_NOT_LAYERS = {"X": "X", "raw": "raw/X"}


def is_anndata(node: Any) -> bool:
    return isinstance(node, zarr.Group) and "obs" in node and "var" in node


def _is_array(node: Any) -> bool:
    return hasattr(node, "dtype")


def _members(group: Any) -> list[str]:
    return stores.members(group) if isinstance(group, zarr.Group) else sorted(group)


def _matrices(group: Any) -> dict[str, str]:
    """What --layer may name, with the path of each. A true layer comes before X and raw."""
    paths = {name: path for name, path in _NOT_LAYERS.items() if path in group}
    held = group.get("layers")
    return paths | {name: f"layers/{name}" for name in ([] if held is None else _members(held))}


def _matrix_path(source: Input, group: Any) -> str:
    options = source.options
    layer = options.layer or (options.prepared and options.prepared.layer) or None
    # These are tried before any listing, which a web server may not offer.
    for path in layer and f"layers/{layer}", _NOT_LAYERS.get(layer or "X"):
        if path and path in group:
            return path
    if layer and not options.layer:
        raise source.error(
            f"the model was fitted to the layer {quoted(layer)}, which is not here. Name its like "
            "with --layer, which may be X."
        )
    matrices = _matrices(group)
    names = list(matrices)
    if layer is not None and names:
        return matrices[names[Names(source, names, "layer").one(layer, "--layer")]]
    lacking = "no X" if layer is None else "nothing for --layer"
    rest = f"Choose one of its layers with --layer: {listed(names, 20)}" if names else ""
    raise source.error(f"this AnnData store has {lacking}. {rest or 'It has no layers'}.")


def as_column(values: Any) -> Column:
    if values.dtype.kind in "biuf":
        return values
    texts = [
        v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.tolist()
    ]
    return np.array(texts, dtype=object)


def _values(array: Any) -> Column:
    if not isinstance(array, zarr.Array):
        return as_column(array[()])
    # AnnData leaves out chunks that hold only the fill value, so their absence says nothing.
    return as_column(stores.CheckedArray(array, Tally())[slice(0, array.shape[0]),])


def _with_gaps(values: Column, gaps: Any) -> Column:
    if values.dtype == bool:
        values = np.where(values, "True", "False").astype(object)
    if not gaps.any():
        return values
    return np.where(gaps, None if values.dtype == object else np.nan, values)


def _column(source: Input, frame: Any, name: str, length: int) -> Column:
    where = f"{frame.name.strip('/').rpartition('/')[2]}/{name}"
    try:
        node = frame[name]
        if _is_array(node) and "categories" not in node.attrs:
            values = _with_gaps(_values(node), np.zeros(1, bool))
        elif not _is_array(node) and "mask" in node:
            values = _with_gaps(_values(node["values"]), _values(node["mask"]))
        else:
            old = _is_array(node)  # before AnnData 0.8
            codes = _values(node if old else node["codes"])
            categories = _values(frame[node.attrs["categories"]] if old else node["categories"])
            values = _with_gaps(np.append(categories, categories[:1])[codes], codes < 0)
    except DataError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError):
        raise source.error(f"{where} is damaged or of an unknown kind.") from None
    if values.shape != (length,):
        raise source.error(f"{where} should have {length:,} entries, to match X.")
    return values


def _is_categorical(frame: Any, name: str) -> bool:
    node = frame[name]
    return "categories" in (node.attrs if _is_array(node) else node)


def _frame(source: Input, node: Any, length: int) -> tuple[Column, dict[str, Callable[[], Column]]]:
    """The index of obs or var, and a loader for each of its columns."""
    if _is_array(node):
        raise source.error("it was written by AnnData before 0.7. Save it again with a later one.")
    attributes: Any = node.attrs
    index = _column(source, node, attributes.get("_index", "_index"), length)
    names = [
        n.decode() if isinstance(n, bytes) else str(n) for n in attributes.get("column-order", [])
    ]
    return index, {name: partial(_column, source, node, name, length) for name in names}


def described(source: Input, group: Any) -> tuple[Any, Matrix]:
    """The node that holds the matrix, and its description."""
    path, axis = _matrix_path(source, group), int(source.options.transpose)
    node = group[path]
    matrix = as_source(node)
    # raw has the cells of X, but genes of its own.
    genes = "raw/var" if path == "raw/X" else "var"
    if genes not in group:
        raise source.error(f"it is damaged: it has no {genes}.")
    frames = group["obs"], group[genes]
    n, p = matrix.shape[axis], matrix.shape[1 - axis]
    labels, columns = _frame(source, frames[axis], n)
    names, _ = _frame(source, frames[1 - axis], p)

    def rows() -> Iterator[Block]:
        return (band.T if axis else band for band in bands(matrix, axis, source.scratch))

    return node, Matrix(
        (n, p),
        rows,
        as_labels(names).tolist(),
        columns,
        is_categorical=partial(_is_categorical, frames[axis]),
        labels=as_labels(labels),
    )
