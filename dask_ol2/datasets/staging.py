"""Makes a zarr group appear whole or not at all."""

import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.abc.buffer import Buffer
from zarr.codecs import Crc32cCodec
from zarr.errors import ContainsGroupError
from zarr.storage import WrapperStore

from dask_ol2.errors import DataError, OutputExistsError
from dask_ol2.storage import stores
from dask_ol2.storage.location import Location
from dask_ol2.storage.probing import is_zarr

_UNFINISHED: dict[str, Any] = {"format": 1}
#: The longest wait for writes that are under way, before a failed draft is removed.
SETTLING_SECONDS = 5


class _Revocable(WrapperStore[Any]):
    """When a task fails, Dask's other threads go on writing, and would bring the draft back."""

    _supports_sync_io = False  # so that zarr writes through `set`, all in one thread
    _revoked, _writing = False, 0

    async def set(self, key: str, value: Buffer) -> None:
        self._writing += 1
        try:
            if self._revoked:
                raise DataError("The dataset was abandoned.")
            await self._store.set(key, value)
        finally:
            self._writing -= 1

    def revoke(self) -> None:
        self._revoked, deadline = True, time.monotonic() + SETTLING_SECONDS
        while self._writing and time.monotonic() < deadline:
            time.sleep(0.001)


class Draft:
    """A group that is being written. Readers refuse it until it has been sealed."""

    def __init__(self, location: Location) -> None:
        self._store = _Revocable(stores.store_at(location, read_only=False))
        self._group = zarr.create_group(self._store, attributes={stores.MARK: _UNFINISHED})
        self.location = location
        self._nodes: dict[str, Any] = {}
        #: A folder for nameless temporary files: on the same disk, or None for the system's.
        self.scratch = location.url if location.is_local else None
        #: What the finished group's mark will say, besides its identifier and members.
        self.details: dict[str, Any] = {}

    def array(
        self, name: str, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: DTypeLike
    ) -> "zarr.Array[Any]":
        """A new array: raw bytes and a checksum, which read faster than any compression."""
        self._nodes[name] = self._group.create_array(
            name,
            shape=shape,
            chunks=chunks,
            dtype=dtype if dtype is str else np.dtype(dtype).newbyteorder("="),
            compressors=[Crc32cCodec()],
            # Other software, which cannot tell a lost chunk from an empty one, then sees NaN.
            fill_value=np.nan if dtype is not str and np.dtype(dtype).kind == "f" else None,
            attributes={stores.MARK: _UNFINISHED},
            config={"write_empty_chunks": True},
        )
        return self._nodes[name]

    def subgroup(self, name: str, attributes: dict[str, Any]) -> Any:
        attributes = {**attributes, stores.MARK: _UNFINISHED}
        self._nodes[name] = self._group.create_group(name, attributes=attributes)
        return self._nodes[name]

    def abandon(self) -> None:
        """Stop this process's writes to it."""
        self._store.revoke()

    def seal(self) -> None:
        mark = {**_UNFINISHED, "id": uuid.uuid4().hex}
        written = set(self.location.files())
        for name, node in reversed(self._nodes.items()):
            if isinstance(node, zarr.Array) and not written.issuperset(_chunk_keys(node)):
                raise DataError(
                    f"Some chunks of {name} did not reach {stores.describe(node)}. If Dask workers "
                    "wrote them, they need to share that storage."
                )
            node.attrs[stores.MARK] = {**mark, "name": name}
        members = [name for name in self._nodes if "/" not in name]
        self._group.attrs[stores.MARK] = {**mark, **self.details, "members": members}


def _chunk_keys(array: "zarr.Array[Any]") -> Iterator[str]:
    """zarr's own count of the chunks that exist takes time quadratic in their number."""
    for place in np.ndindex(array.cdata_shape) if array.size else ():
        yield f"{array.path}/{array.metadata.encode_chunk_key(place)}"


def check_free(location: Location, overwrite: bool) -> None:
    """Raise unless a group may be written here."""
    if not location.exists():
        return
    if not location.is_local:
        if location.info()["type"] == "directory" and not location.names():
            return
        raise FileExistsError(
            f"{location} exists. An object store cannot swap it atomically, so it is never "
            "overwritten: delete it first, or choose another name."
        )
    is_folder = os.path.isdir(location.url)
    if is_folder and not os.listdir(location.url):
        return
    if not (is_folder and is_zarr(location)):
        raise FileExistsError(
            f"{location} exists and is not a zarr store, so it is not replaced. Choose another "
            "name."
        )
    if not overwrite:
        raise OutputExistsError(str(location))


@contextmanager
def drafting(location: Location, overwrite: bool) -> Iterator[Draft]:
    """A draft that becomes the group at `location` when the block ends well, or is removed."""
    check_free(location, overwrite)
    if location.is_local:
        location = Location(os.path.realpath(location.url))
    place = Location(location.sibling("partial")) if location.is_local else location
    draft = None
    with location.reporting("write"):
        try:
            draft = Draft(place)
            yield draft
            draft.seal()
            if location.is_local:
                check_free(location, overwrite)
                _swap(place.url, location)
        except ContainsGroupError:
            raise FileExistsError(f"{location} exists: another writer has just made it.") from None
        except BaseException:
            if draft is not None:
                draft.abandon()
            with suppress(Exception):
                filesystem, path = place.filesystem()
                filesystem.rm(path, recursive=True)
            raise


def _swap(finished: str, location: Location) -> None:
    if not location.exists():
        os.rename(finished, location.url)
        return
    old = location.sibling("old")
    os.rename(location.url, old)
    try:
        os.rename(finished, location.url)
    except BaseException:
        os.rename(old, location.url)
        raise
    shutil.rmtree(old, ignore_errors=True)
