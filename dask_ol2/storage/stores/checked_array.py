"""Reading a zarr array without taking a fault, or a packed number, for data."""

import socket
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import zarr
from zarr.storage import LocalStore

from dask_ol2.errors import DataError
from dask_ol2.storage.location import Location
from dask_ol2.storage.retries import is_refusal
from dask_ol2.storage.stores.decoding import zarr_decoding
from dask_ol2.storage.stores.nodes import (
    MARK,
    describe,
    is_remote,
    location_of,
    own_identifier,
    refuse_pickle,
    reopen,
)
from dask_ol2.storage.stores.raw_chunks import RawChunks
from dask_ol2.storage.stores.views import in_store, innermost, portable
from dask_ol2.storage.stores.watched_store import WatchedStore
from dask_ol2.storage.tally import Tally

#: The arrays of ours, by path and identifier, that this process has found to be as expected.
_confirmed: set[tuple[str, str]] = set()


class CheckedArray:
    """Reads a zarr array. A missing chunk of ours is an error, and a foreign one is tallied.

    Packed and missing values are decoded, unless `decode` is off.
    """

    def __init__(self, array: "zarr.Array[Any]", tally: Tally, decode: bool = True) -> None:
        array = portable(array)
        refuse_pickle(array)
        self._decoding = zarr_decoding(array) if decode else None
        #: The dtype of the values that it gives, after any decoding.
        self.dtype = self._decoding.dtype if self._decoding else array.dtype
        self._original, self._tally = array, tally
        self._store = WatchedStore(array.store)
        self._array = in_store(array, self._store)
        self._own = MARK in array.attrs
        self._raw, self._seen = RawChunks.of(array), False
        #: Whether it is fastest when it is asked for one chunk at a time.
        self.is_raw = self._raw is not None
        if self._own and isinstance(innermost(array.store), LocalStore):
            self._check_same_copy()

    def __getitem__(self, selection: tuple[slice, ...]) -> Any:
        values = self._stored(selection)
        return self._decoding(values) if self._decoding else values

    def _stored(self, selection: tuple[slice, ...]) -> Any:
        if self._raw and (values := self._raw.read(selection)) is not None:
            return values
        try:
            values = self._array[selection]
        except (MemoryError, DataError):
            raise
        except Exception as error:
            failure: Any = self._explained(error, selection)
            failure.location = describe(self._original)  # or a copy would blame its destination
        else:
            with suppress(IndexError):  # the threads that read ahead share the list
                while True:
                    self._on_absent(self._store.absent.pop())
            return values
        # Outside the handler, so that the driver's own error does not travel with ours.
        if not is_remote(self._original):
            self._check_visible()
        raise failure

    def _explained(self, error: Exception, selection: tuple[slice, ...]) -> Exception:
        while isinstance(error, ExceptionGroup):  # the ranges of a shard are fetched together
            error = error.exceptions[0]
        where = ", ".join(f"{part.start}:{part.stop}" for part in selection)
        place = f"{describe(self._original)}[{where}]"
        cause = (location_of(self._original) or Location("")).redact(str(error) or repr(error))
        if is_refusal(error) and is_remote(self._original):
            return PermissionError(
                f"Cannot read {place}: the read failed, as access was refused ({cause}). A bucket "
                "that you may not list also refuses a chunk that is absent."
            )
        if isinstance(error, OSError) or error in self._store.failures:
            return OSError(f"Cannot read {place}: the read failed ({cause})")
        return DataError(f"Cannot read {place}: a chunk is corrupt ({cause})")

    def _check_same_copy(self) -> None:
        """Raise unless this host has the same dataset at the path as the one that opened it."""
        mark: Any = self._original.attrs[MARK]
        identifier = mark.get("id") if isinstance(mark, Mapping) else None
        if not identifier or (key := (describe(self._original), identifier)) in _confirmed:
            return
        self._check_visible()
        if own_identifier(reopen(self._original)) != identifier:
            raise DataError(
                f"{describe(self._original)} was replaced after it was opened, or "
                f"{socket.gethostname()} has another dataset at that path. Open it again."
            )
        _confirmed.add(key)

    def _on_absent(self, key: str) -> None:
        self._check_visible()
        chunk = key.removeprefix(self._original.path).lstrip("/")
        if self._own:
            raise DataError(f"Chunk {chunk} of {describe(self._original)} is missing.")
        self._tally.absent.add(f"{describe(self._original)}/{chunk}")

    def _check_visible(self) -> None:
        """Raise if this host cannot see the store, in which case every chunk would look absent."""
        if self._seen:
            return
        try:
            reopen(self._original)
        except FileNotFoundError:
            pass
        except Exception:
            return  # the read's own error says more
        else:
            self._seen = True
            return
        raise FileNotFoundError(
            f"{describe(self._original)} cannot be seen from {socket.gethostname()}. Every "
            "worker needs it at that path: use a shared file system or object storage."
        )
