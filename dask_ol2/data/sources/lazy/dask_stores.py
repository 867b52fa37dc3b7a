"""Keeps a zip file that is open for writing out of a Dask graph, where it would be emptied.

A `ZipStore` is pickled with its mode, and a worker opens the file again in that mode.
"""

import io
import pickle
import sys
from typing import Any

import cloudpickle

from dask_ol2.data.sources.kinds import is_a
from dask_ol2.errors import DataError

#: The libraries whose objects may lie between a graph and a zarr array.
_WRAPPERS = ("dask", "xarray", "functools")


class _Search(cloudpickle.Pickler):
    """Finds a writable ZipStore by pickling a graph, without copying the graph's data."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.found: str | None = None

    def reducer_override(self, value: Any) -> Any:
        if is_a(value, "zarr.storage", "ZipStore") and value._zmode != "r":
            self.found = str(value.path)
            return tuple, ()
        if type(value).__module__.partition(".")[0] in ("numpy", "pandas", "pyarrow", "h5py"):
            return tuple, ()
        return super().reducer_override(value)


def _writable_zip(graph: Any) -> str | None:
    search = _Search()
    try:
        search.dump(graph)
    except Exception:
        return None  # what cannot be pickled cannot leave this process
    return search.found


def _with_portable_arrays(graph: Any) -> Any:
    """A copy of the graph's own structure. All else in it is shared with the original."""
    from dask_ol2.storage import stores

    kept: list[Any] = []

    class Copier(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            library = type(value).__module__.partition(".")[0]
            if library in _WRAPPERS or type(value) in (dict, list, tuple, str, int):
                return None
            kept.append(stores.portable(value) if is_a(value, "zarr", "Array") else value)
            return len(kept) - 1

    class Restorer(pickle.Unpickler):
        def persistent_load(self, position: int) -> Any:
            return kept[position]

    buffer = io.BytesIO()
    Copier(buffer).dump(graph)
    buffer.seek(0)
    return Restorer(buffer).load()


def read_only(graph: Any) -> Any:
    """The graph with each writable ZipStore made read-only: the same graph, if it has none."""
    if "zarr" not in sys.modules or _writable_zip(graph) is None:
        return graph
    graph = _with_portable_arrays(graph)
    if path := _writable_zip(graph):
        raise DataError(
            f"A Dask collection reads {path} through a ZipStore that can write, which Dask could "
            'empty by opening it again. Close it, and open it with ZipStore(path, mode="r").'
        )
    return graph
