"""Opening zarr stores for reading, and reading them without taking a fault for data."""

import hashlib
import os
import re
import socket
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

import zarr
from zarr.storage import FsspecStore, LocalStore, StorePath, WrapperStore, ZipStore

from dask_ol2.data.location import Location, redact
from dask_ol2.data.raw_chunks import is_raw, read_raw
from dask_ol2.data.retries import retried_async
from dask_ol2.data.source import Tally
from dask_ol2.data.url_store import UrlStore
from dask_ol2.errors import DataError

Node: TypeAlias = "zarr.Array[Any] | zarr.Group"

#: The attribute that marks a group or an array as written by this package.
MARK = "dask_ol2"
FORMAT_VERSION = 1
#: A folder with one of these files is a zarr store.
MARKERS = ("zarr.json", ".zgroup", ".zarray")
#: What a listing may say of a file that changes when it is rewritten, the most telling first.
_STAMPS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")
#: The arrays of ours, by path and identifier, that this process has found to be as expected.
_confirmed: set[tuple[str, str]] = set()


def store_at(location: Location, read_only: bool) -> Any:
    if location.is_local:
        return LocalStore(location.url, read_only=read_only)
    return UrlStore(location, read_only)


def open_node(location: Location) -> Node:
    """The array or group at a path, which may lead into a zip file. Creates nothing."""
    archive = re.fullmatch(r"(.*?\.zip)(?:/(.*))?", location.url, re.I)
    try:
        with location.reporting("open"):
            if archive and location.is_local and os.path.isfile(archive[1]):
                return zarr.open(ZipStore(archive[1], mode="r"), path=archive[2], mode="r")
            if location.is_local and os.path.isfile(location.url):
                raise DataError(f"{location} is a file, not a zarr store.")
            return zarr.open(store_at(location, read_only=True), mode="r")
    except FileNotFoundError:
        cause = "holds no zarr array or group" if location.exists() else "does not exist"
        raise FileNotFoundError(f"{location} {cause}.") from None
    except DataError:
        raise
    except (ValueError, TypeError, KeyError, zipfile.BadZipFile) as error:
        raise DataError(f"{location} is not a readable zarr store: {error}") from None


def _innermost(store: Any) -> Any:
    while isinstance(store, WrapperStore):
        store = store._store
    return store


def location_of(node: Node) -> Location | None:
    """Where a node is, if it is in a folder or behind a URL."""
    store = _innermost(node.store)
    if isinstance(store, LocalStore):
        return Location.of(os.path.join(store.root, node.path))
    if isinstance(store, UrlStore):
        return store.location / node.path if node.path else store.location
    if isinstance(store, FsspecStore):
        inner = getattr(store.fs, "sync_fs", store.fs)
        options = {k: v for k, v in inner.storage_options.items() if k != "asynchronous"}
        return Location.of(inner.unstrip_protocol(f"{store.path}/{node.path}"), options)
    return None


def describe(node: Node) -> str:
    return str(location_of(node) or redact(str(node.store_path), {}))


def is_remote(node: Node) -> bool:
    return isinstance(_innermost(node.store), FsspecStore)


def own_identifier(node: Node) -> str | None:
    """The dataset's identifier if this package wrote the node, which must then be usable."""
    mark = node.attrs.get(MARK)
    if mark is None:
        return None
    if not isinstance(mark, Mapping) or not isinstance(version := mark.get("format"), int):
        raise DataError(f"{describe(node)} is damaged: its {MARK!r} attribute has no version.")
    if version > FORMAT_VERSION:
        raise DataError(
            f"{describe(node)} has dataset format {version}, and this dask-ol2 reads up to "
            f"{FORMAT_VERSION}. Upgrade dask-ol2."
        )
    if not mark.get("id"):
        raise DataError(
            f"{describe(node)} is incomplete: its writer was interrupted, or is still running. "
            "Delete it and write it again."
        )
    return str(mark["id"])


def reopen(node: Node) -> Node:
    """The node as its store holds it now."""
    version = node.metadata.zarr_format
    with (location_of(node) or Location("")).reporting("open"):
        return zarr.open(node.store, path=node.path, mode="r", zarr_format=version)


def check_unchanged(node: Node) -> None:
    identifier = own_identifier(node)
    if identifier is not None and own_identifier(reopen(node)) != identifier:
        raise DataError(f"{describe(node)} was replaced after it was opened. Open it again.")


def refuse_pickle(array: "zarr.Array[Any]") -> None:
    metadata = array.metadata.to_dict()
    codecs = [metadata.get(key) for key in ("filters", "compressor", "codecs")]
    if "pickle" in str(codecs).lower():
        raise DataError(f"{describe(array)} is encoded with pickle, which can run code: refused.")


def fingerprint(node: Node) -> str:
    """Our dataset's identifier, or a digest of a foreign store's listing."""
    identifier = own_identifier(node)
    if identifier is not None:
        return f"{identifier}/{node.attrs[MARK].get('name')}"  # type: ignore[union-attr]
    store = _innermost(node.store)
    location = Location.of(store.path) if isinstance(store, ZipStore) else location_of(node)
    if location is None:
        raise DataError(f"A checkpoint cannot tell whether the data in {describe(node)} changes.")
    digest = hashlib.sha256(node.path.encode() if isinstance(store, ZipStore) else b"")
    listing = location.request("list", _listing)
    if not listing or any(stamp is None for _, _, stamp in listing):
        raise DataError(
            f"A checkpoint cannot tell whether the data in {location} changes, since its files "
            "cannot be listed with their dates. Copy it with `dask-ol2 convert` or write_dataset."
        )
    for name, size, stamp in listing:
        digest.update(f"{name} {size} {stamp}\n".encode())
    return digest.hexdigest()


def _listing(filesystem: Any, path: str) -> list[tuple[str, Any, Any]]:
    return [
        (
            name.removeprefix(path),
            entry.get("size"),
            next(filter(None, map(entry.get, _STAMPS)), None),
        )
        for name, entry in sorted(filesystem.find(path, detail=True).items())
    ]


def portable(array: "zarr.Array[Any]") -> "zarr.Array[Any]":
    """The same array by an absolute path, for workers with another working directory."""
    store = array.store
    if type(store) is LocalStore and not store.root.is_absolute():
        return _in_store(array, LocalStore(store.root.absolute(), read_only=True))
    return array


def _in_store(array: "zarr.Array[Any]", store: Any) -> "zarr.Array[Any]":
    return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(store, array.path)))


class _WatchedStore(WrapperStore[Any]):
    """Retries failed requests, and notes absent keys, which zarr would fill in silently."""

    def __init__(self, store: Any) -> None:
        super().__init__(store)
        self.absent: list[str] = []
        #: What the store raised, as against the codecs.
        self.failures: list[Exception] = []
        inner = _innermost(store)
        self._retries = isinstance(inner, FsspecStore) and not isinstance(inner, UrlStore)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        request = partial(self._store.get, key, prototype, byte_range)
        try:
            value = await (retried_async(request) if self._retries else request())
        except Exception as error:
            if isinstance(_innermost(self._store), FsspecStore):
                self.failures.append(error)
            raise
        if value is None:
            self.absent.append(key)
        return value


class CheckedArray:
    """Reads a zarr array. A missing chunk of ours is an error, and a foreign one is tallied."""

    def __init__(self, array: "zarr.Array[Any]", tally: Tally) -> None:
        refuse_pickle(array)
        self._original, self._tally = array, tally
        self._store = _WatchedStore(array.store)
        self._array = _in_store(array, self._store)
        self._own = MARK in array.attrs
        self._raw, self._seen = is_raw(array), False
        if self._own and isinstance(_innermost(array.store), LocalStore):
            self._check_same_copy()

    def __getitem__(self, selection: tuple[slice, ...]) -> Any:
        if self._raw and (values := read_raw(self._original, selection)) is not None:
            return values
        try:
            values = self._array[selection]
        except (MemoryError, DataError):
            raise
        except Exception as error:
            failure = self._explained(error, selection)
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
        where = ", ".join(f"{part.start}:{part.stop}" for part in selection)
        place = f"{describe(self._original)}[{where}]"
        cause = (location_of(self._original) or Location("")).redact(str(error) or repr(error))
        if isinstance(error, OSError) or error in self._store.failures:
            return OSError(f"Cannot read {place}: the read failed ({cause})")
        return DataError(f"Cannot read {place}: a chunk is corrupt ({cause})")

    def _check_same_copy(self) -> None:
        """Another host may have other data at the same path."""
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
        """From a host that lacks the store, every chunk looks absent."""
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
