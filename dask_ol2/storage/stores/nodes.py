"""zarr arrays and groups: opening them for reading, and telling where and whose they are."""

import os
import re
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, ObjectStore, ZipStore

from dask_ol2.errors import DataError
from dask_ol2.storage.location import Location, redact
from dask_ol2.storage.retries import is_refusal
from dask_ol2.storage.stores.url_store import UrlStore
from dask_ol2.storage.stores.views import innermost, portable, read_only

Node: TypeAlias = "zarr.Array[Any] | zarr.Group"

#: The attribute that marks a group or an array as written by this package.
MARK = "dask_ol2"
#: The latest dataset format that can be read. A dataset is written in the lowest that holds it.
FORMAT_VERSION = 3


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
                return _opened(ZipStore(archive[1], mode="r"), path=archive[2])
            if location.is_local and os.path.isfile(location.url):
                raise DataError(f"{location} is a file, not a zarr store.")
            return _opened(store_at(location, read_only=True))
    except FileNotFoundError:
        cause = "holds no zarr array or group" if location.exists() else "does not exist"
        raise FileNotFoundError(f"{location} {cause}.") from None
    except DataError:
        raise
    except (ValueError, TypeError, KeyError, zipfile.BadZipFile) as error:
        raise DataError(f"{location} is not a readable zarr store: {error}") from None


def _opened(store: Store, **where: Any) -> Node:
    try:
        try:
            return zarr.open(store, mode="r", **where)
        except (ValueError, TypeError, KeyError) as error:
            # A group may list all that is below it, and zarr then fails on a part that is not used.
            with suppress(FileNotFoundError, ValueError, TypeError, KeyError):
                return zarr.open_group(store, mode="r", use_consolidated=False, **where)
            raise error
    except FileNotFoundError:
        if isinstance(store, UrlStore) and store.refuses_absent_keys:
            raise PermissionError(
                "access was refused. This storage also refuses a name that it lacks, so check "
                "both the credentials and the name."
            ) from None
        raise


def members(group: zarr.Group) -> list[str]:
    """The names in a group, as far as its storage will list them."""
    try:
        return sorted(portable(group))
    except Exception as error:
        if not is_refusal(error):
            raise
        return []


def location_of(node: Node) -> Location | None:
    """Where a node is, if it is in a folder or behind a URL."""
    store = innermost(node.store)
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
    return isinstance(innermost(node.store), FsspecStore | ObjectStore)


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
        return _opened(read_only(node.store), path=node.path, zarr_format=version)


def check_unchanged(node: Node) -> None:
    identifier = own_identifier(node)
    if identifier is not None and own_identifier(reopen(node)) != identifier:
        raise DataError(f"{describe(node)} was replaced after it was opened. Open it again.")


def refuse_pickle(array: "zarr.Array[Any]") -> None:
    metadata = array.metadata.to_dict()
    codecs = [metadata.get(key) for key in ("filters", "compressor", "codecs")]
    if "pickle" in str(codecs).lower():
        raise DataError(f"{describe(array)} is encoded with pickle, which can run code: refused.")
