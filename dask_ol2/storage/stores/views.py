"""Read-only views of users' zarr stores. Nothing else is read through, or sent to a worker."""

import zipfile
from collections.abc import AsyncIterator, Iterable
from pathlib import Path
from typing import IO, Any, TypeVar

import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.storage import FsspecStore, LocalStore, StorePath, WrapperStore, ZipStore

from dask_ol2.errors import DataError

N = TypeVar("N", bound="zarr.Array[Any] | zarr.Group")


class ReadOnlyStore(Store):
    """Reads another store, through `get` alone.

    A WrapperStore would hand each of zarr's ways of reading straight to the store within. A plain
    Store has them all, and any that zarr adds, built on `get`, so a subclass sees every read.
    """

    supports_writes = supports_deletes = False

    def __init__(self, store: Store) -> None:
        super().__init__(read_only=True)
        self._store = store

    async def _source(self) -> Store:
        return self._store

    def __eq__(self, other: object) -> bool:
        return self is other

    def __repr__(self) -> str:
        return str(self._store)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        return await (await self._source()).get(key, prototype, byte_range)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return await (await self._source()).exists(key)

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    @property
    def supports_listing(self) -> bool:
        return self._store.supports_listing

    async def list(self) -> AsyncIterator[str]:
        async for key in (await self._source()).list():
            yield key

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        async for key in (await self._source()).list_prefix(prefix):
            yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        async for key in (await self._source()).list_dir(prefix):
            yield key


class ZipView(ReadOnlyStore):
    """A zip file, which travels as its path.

    zarr reopens a ZipStore in the mode that it was made with, and "w" empties the file. So the
    user's store serves only while it is open, when it alone knows what has been written so far.
    """

    supports_listing = True

    def __init__(self, file: Path | IO[bytes], handle: ZipStore | None = None) -> None:
        Store.__init__(self, read_only=True)
        self.file, self._handle = file, handle
        self._own: ZipStore | None = None

    def __reduce__(self) -> tuple[type["ZipView"], tuple[Path | IO[bytes]]]:
        return type(self), (self.file,)

    def __repr__(self) -> str:
        return f"zip://{self.file}"

    async def _source(self) -> Store:
        if self._handle is not None and self._handle._is_open:
            return self._handle
        if self._own is None:
            try:
                self._own = await ZipStore.open(self.file, mode="r")
            except zipfile.BadZipFile:
                raise DataError(
                    f"{self.file} is not a whole zip file. If its ZipStore is still open for "
                    "writing, close it: until then, no other process can read it."
                ) from None
        return self._own


def innermost(store: Store) -> Store:
    while isinstance(store, WrapperStore | ReadOnlyStore) and not isinstance(store, ZipView):
        store = store._store
    return store


def read_only(store: Store) -> Store:
    """The store itself if it is already safe to read and to send, and otherwise a view of it."""
    if isinstance(store, ZipStore):
        return ZipView(store.path.absolute() if store.path else vars(store)["_fileobj"], store)
    if isinstance(store, WrapperStore):
        return _rewrapped(store, read_only(store._store))
    if type(store) is LocalStore and not store.root.is_absolute():
        return LocalStore(store.root.absolute(), read_only=True)
    if isinstance(store, FsspecStore):
        _refuse_writing_archive(getattr(store.fs, "sync_fs", store.fs))
    if store.read_only:
        return store
    # An inherited with_read_only would call the subclass's constructor without its own arguments.
    if "with_read_only" in vars(type(store)):
        return store.with_read_only(True)
    return ReadOnlyStore(store)


def _rewrapped(wrapper: WrapperStore[Any], inner: Store) -> Store:
    if inner is wrapper._store:
        return wrapper
    twin = object.__new__(type(wrapper))  # its constructor may take anything
    vars(twin).update(vars(wrapper), _store=inner)
    return twin


def _refuse_writing_archive(filesystem: Any) -> None:
    """Refuse a zip file that fsspec has open for writing: unpickling reopens it in that mode."""
    if "zip" in filesystem.protocol and (mode := getattr(filesystem, "mode", "r")) != "r":
        raise DataError(
            f"The zarr store is in a zip file that fsspec opened with mode={mode!r}, so reading "
            "could change it. Close it, and open it again with mode='r'."
        )


def in_store(node: N, store: Store) -> N:
    """The same array or group, read through another store."""
    path = StorePath(store, node.path)
    twin: Any = (
        zarr.Group(zarr.AsyncGroup(node.metadata, path))
        if isinstance(node, zarr.Group)
        else zarr.Array(zarr.AsyncArray(node.metadata, path))
    )
    return twin


def portable(node: N) -> N:
    """The same node, read-only, and by an absolute path for workers in another directory."""
    store = read_only(node.store)
    return node if store is node.store else in_store(node, store)
