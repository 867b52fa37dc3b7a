"""A folder of finished pieces of work, each saved atomically, from which a fit can resume."""

import hashlib
import io
import json
import socket
from collections.abc import Collection, Mapping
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
        cls, location: Location, identity: Mapping[str, str], later: Collection[str] = ()
    ) -> Self:
        """Start a checkpoint, or resume one. `identity` holds all that must be as it was.

        `later` names those of its keys that an earlier release did not write.
        """
        manifest = location / MANIFEST
        if not manifest.exists():
            _start(location, identity)
        before = _identity(location, manifest.read_bytes())
        unknown = {*later} - before.keys()
        _compare(location, before, {k: v for k, v in identity.items() if k not in unknown})
        owner = hashlib.sha256(json.dumps(before, sort_keys=True).encode()).hexdigest()
        return cls(location, owner, is_older=bool(unknown))

    def has_any(self, start: str) -> bool:
        """Whether the name of any entry starts so."""
        return any(name.startswith(self.prefix + start) for name in self.location.names())

    def load(self, name: str) -> dict[str, Any] | None:
        entry = self.location / f"{self.prefix}{name}.npz"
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
        with (self.location / f"{self.prefix}{name}.npz").writing() as file:
            np.savez(file, **plain)

    def _check_visible(self) -> None:
        if self.location.is_local and not (self.location / MANIFEST).exists():
            raise FileNotFoundError(
                f"The checkpoint {self.location} cannot be seen from {socket.gethostname()}, or "
                "was deleted. Every worker needs it at that path: use a shared file system or "
                "object storage."
            )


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
        raise DataError(
            f"The checkpoint {location} is of another fit, which differs in: {', '.join(changed)}. "
            "Delete it to start afresh, or choose another folder."
        )
