"""A folder of finished pieces of work, each saved atomically, from which a fit can resume."""

import hashlib
import io
import json
import socket
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dask_ol2.arrays import Array
from dask_ol2.errors import DataError
from dask_ol2.storage.location import Location

FORMAT_VERSION = 1
MANIFEST = "checkpoint.json"
KIND = "dask-ol2 checkpoint"
#: The array in each entry that says which fit wrote it.
OWNER = "_owner"
#: A setting up to this long is quoted when it differs. Longer ones are digests.
QUOTED_LENGTH = 24
#: How the entries of a fit that follows another begin, and the digits of a digest in a name.
FOLLOWING, NAMED_DIGITS = "next-", 16


@dataclass(frozen=True)
class Checkpoint:
    location: Location
    #: A digest of the fit's identity, which every entry carries. It exposes an entry that a task of
    #: an earlier fit wrote after the folder was reused.
    owner: str
    prefix: str = ""
    #: Whether it was begun by a release that knew none of the `later` keys.
    is_older: bool = False

    def within(self, name: str) -> Self:
        """The same folder, with a prefix that keeps one piece of work's entries apart."""
        return replace(self, prefix=f"{self.prefix}{name}-")

    @classmethod
    def open(
        cls,
        location: Location,
        identity: Mapping[str, str],
        later: Collection[str] = (),
        follows: bool = False,
    ) -> Self:
        """Start a checkpoint, or resume one. `identity` holds all that must be as it was.

        `later` names those of its keys that an earlier release did not write. A fit that `follows`
        others is never refused: it takes the place of the last such, and shares `of_rows` with all.
        """
        manifest = location / MANIFEST
        try:
            content = manifest.read_bytes() if not location.is_local or manifest.exists() else None
        except FileNotFoundError:
            content = None
        if content is None:
            _start(location, identity)
            content = manifest.read_bytes()  # another fit may have started it
        before = _identity(location, content)
        if not before:  # it was cleared
            _write_manifest(location, before := dict(identity))
        if follows and before != identity:
            prefix = f"{FOLLOWING}{_digest(identity)[:NAMED_DIGITS]}-"
            _remove(
                location, lambda name: name.startswith(FOLLOWING) and not name.startswith(prefix)
            )
            return cls(location, _digest(identity), prefix)
        unknown = {*later} - before.keys()
        _compare(location, before, {k: v for k, v in identity.items() if k not in unknown})
        return cls(location, _digest(before), is_older=bool(unknown))

    def of_rows(self, digest: str) -> Self:
        """For entries that depend only on the data with this digest, and so serve other fits."""
        return type(self)(self.location, digest, f"rows-{digest[:NAMED_DIGITS]}-")

    def entries(self) -> set[str]:
        """The names of the files in its folder, as `file_of` gives them."""
        return set(self.location.names())

    def file_of(self, name: str) -> str:
        return f"{self.prefix}{name}.npz"

    def has_any(self, start: str) -> bool:
        """Whether the name of any entry starts so."""
        return any(name.startswith(self.prefix + start) for name in self.entries())

    def load(self, name: str) -> dict[str, Any] | None:
        entry = self.location / self.file_of(name)
        try:
            content = entry.read_bytes()
        except FileNotFoundError:
            self._check_visible()  # before the work is done, and cannot be saved
            return None
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                arrays = dict(archive)
            return arrays if arrays.pop(OWNER).item() == self.owner.encode() else None
        except MemoryError:
            raise
        except Exception as error:  # zipfile and NumPy raise many kinds
            raise DataError(f"{entry} is damaged ({error}). Delete it to redo its work.") from None

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        self._check_visible()
        owned = {**arrays, OWNER: self.owner.encode()}
        plain: dict[str, Any] = {key: _plain(value) for key, value in owned.items()}
        with (self.location / self.file_of(name)).writing() as file:
            np.savez(file, **plain)

    def _check_visible(self) -> None:
        if self.location.is_local and not (self.location / MANIFEST).exists():
            raise FileNotFoundError(
                f"The checkpoint {self.location} cannot be seen from {socket.gethostname()}, or "
                "was deleted. Every worker needs it at that path: use a shared file system or "
                "object storage."
            )


class OtherFitError(DataError):
    """A checkpoint is of another fit."""


def _digest(identity: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(dict(identity), sort_keys=True).encode()).hexdigest()


def _remove(location: Location, is_stale: Callable[[str], bool]) -> None:
    if names := [name for name in location.names() if name.endswith(".npz") and is_stale(name)]:
        location.request("remove", lambda disk, path: disk.rm([f"{path}/{n}" for n in names]))


def clear(location: Location) -> None:
    """Remove a checkpoint's entries, and no other file. Any fit may then take it."""
    _remove(location, bool)
    _write_manifest(location, {})


def _plain(value: object) -> Array:
    array = np.asarray(value)
    if array.dtype.hasobject:
        raise TypeError(f"A checkpoint holds no objects, but was given {type(value).__name__}.")
    return array


def _start(location: Location, identity: Mapping[str, str]) -> None:
    if location.is_local:
        location.request("write", lambda disk, path: disk.makedirs(path, exist_ok=True))
    if location.exists():
        if not location.is_local and location.info()["type"] != "directory":
            raise DataError(f"{location} is a file, and no checkpoint. Choose a new folder.")
        found = location.names()
        if MANIFEST in found:
            return  # another fit has just started it
        if any(not name.endswith(".partial") for name in found):
            raise DataError(
                f"{location} holds other files, and no checkpoint. Choose a new folder."
            )
    _write_manifest(location, identity)


def _write_manifest(location: Location, identity: Mapping[str, str]) -> None:
    with (location / MANIFEST).writing() as file:
        content = {"kind": KIND, "format": FORMAT_VERSION, "of": dict(identity)}
        file.write(json.dumps(content, indent=1).encode() + b"\n")


def _difference(key: str, before: object, now: object) -> str:
    short = all(isinstance(value, str) and len(value) <= QUOTED_LENGTH for value in (before, now))
    return f"{key} ({before} then, {now} now)" if short else key


def _identity(location: Location, content: bytes) -> dict[str, Any]:
    try:
        manifest = json.loads(content)
        version, before = int(manifest["format"]), dict(manifest["of"])
    except (ValueError, KeyError, TypeError):
        raise DataError(f"{location / MANIFEST} is damaged, or is not a checkpoint's.") from None
    if version > FORMAT_VERSION:
        raise DataError(
            f"{location} has checkpoint format {version}, and this dask-ol2 reads up to "
            f"{FORMAT_VERSION}. Upgrade dask-ol2."
        )
    return before


def _compare(location: Location, before: Mapping[str, Any], identity: Mapping[str, str]) -> None:
    changed = [
        _difference(key, before.get(key), identity.get(key))
        for key in {**identity, **before}
        if before.get(key) != identity.get(key)
    ]
    if changed:
        raise OtherFitError(
            f"The checkpoint {location} is of another fit, which differs in: {', '.join(changed)}. "
            "Delete it to start afresh, or choose another folder."
        )
