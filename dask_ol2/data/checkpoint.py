"""A folder of finished pieces of work, each saved atomically, from which a fit can resume."""

import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dask_ol2.data.location import Location
from dask_ol2.errors import DataError

FORMAT_VERSION = 1
MANIFEST = "checkpoint.json"


@dataclass(frozen=True)
class Checkpoint:
    location: Location
    prefix: str = ""

    def within(self, name: str) -> Self:
        """The same folder, for work whose entries must not be taken for another's."""
        return type(self)(self.location, f"{self.prefix}{name}-")

    @classmethod
    def open(cls, location: Location, identity: Mapping[str, str]) -> Self:
        """Start a checkpoint, or resume one. `identity` holds all that must be as it was."""
        manifest = location / MANIFEST
        if manifest.exists():
            _compare(location, manifest.read_bytes(), identity)
            return cls(location)
        with location.reporting("write"):
            filesystem, path = location.filesystem()
            if location.is_local:
                filesystem.makedirs(path, exist_ok=True)
            found = filesystem.ls(path, detail=False) if location.exists() else []
        if any(not name.endswith(".partial") for name in found):
            raise DataError(
                f"{location} holds other files, and no checkpoint. Choose a new folder."
            )
        with manifest.writing() as file:
            content = {"kind": "dask-ol2 checkpoint", "format": FORMAT_VERSION, "of": identity}
            file.write(json.dumps(content, indent=1).encode())
        return cls(location)

    def load(self, name: str) -> dict[str, Any] | None:
        entry = self.location / f"{self.prefix}{name}.npz"
        try:
            content = entry.read_bytes()
        except FileNotFoundError:
            return None
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                return dict(archive)
        except (ValueError, EOFError, OSError, zipfile.BadZipFile) as error:
            raise DataError(f"{entry} is damaged ({error}). Delete it to redo its work.") from None

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        if self.location.is_local and not (self.location / MANIFEST).exists():
            raise FileNotFoundError(
                f"The checkpoint {self.location} cannot be seen from a worker, or was deleted. "
                "Every worker needs it at that path: use a shared file system or object storage."
            )
        with (self.location / f"{self.prefix}{name}.npz").writing() as file:
            np.savez(file, allow_pickle=False, **arrays)


def _compare(location: Location, content: bytes, identity: Mapping[str, str]) -> None:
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
    changed = [key for key in {**identity, **before} if before.get(key) != identity.get(key)]
    if changed:
        raise DataError(
            f"The checkpoint {location} is of another fit, which differs in: {', '.join(changed)}. "
            "Delete it to start afresh, or choose another folder."
        )
