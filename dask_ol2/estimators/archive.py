"""The model file's container: a zip of one JSON document and .npy arrays, none compressed.

With no compression and no pickle, reading takes no more memory than the file's size, and runs
nothing.
"""

import copy
import io
import json
import math
import struct
import tokenize
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from dask_ol2.errors import DataError
from dask_ol2.storage.files import open_file
from dask_ol2.storage.location import Location

DOCUMENT = "model.json"
FORMAT, VERSION = "dask-ol2 model", 3
_ZIP = b"PK\x03\x04"
#: What zipfile, json and NumPy raise on bytes that are not what they claim.
FAULTS = (
    zipfile.BadZipFile,
    struct.error,
    tokenize.TokenError,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


def packed(document: Mapping[str, Any], arrays: Mapping[str, Any]) -> bytes:
    """A file's content. The document gives its own version: the lowest that can hold it."""
    text = json.dumps({"format": FORMAT, **document}, indent=1)
    content = io.BytesIO()
    # A ZipInfo has a fixed date, so the same model gives the same bytes.
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(zipfile.ZipInfo(DOCUMENT), text)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                npy.write_array(member, np.asarray(array, order="C"), (1, 0), allow_pickle=False)
    return content.getvalue()


class Archive:
    def __init__(self, content: IO[bytes]) -> None:
        self._zip = zipfile.ZipFile(content)
        self._names = set(self._zip.namelist())
        self._folder = ""

    def within(self, folder: str) -> "Archive":
        """The same, but for the members that this folder has its own of."""
        twin = copy.copy(self)
        twin._folder = folder
        return twin

    def _place(self, name: str) -> str | None:
        return next((k for k in (self._folder + name, name) if k in self._names), None)

    def __contains__(self, name: str) -> bool:
        return self._place(name) is not None

    def read(self, name: str) -> bytes:
        """A member's bytes, checked against its CRC."""
        if (place := self._place(name)) is None:
            raise ValueError(f"it has no {name}")
        if self._zip.getinfo(place).compress_type != zipfile.ZIP_STORED:
            raise ValueError(f"{name} is compressed, which the format does not allow")
        return self._zip.read(place)

    def array(self, name: str, shape: tuple[int | None, ...] | None, kinds: str = "f") -> Any:
        """A stored array. None within `shape` allows any length, and `shape=None` any shape."""
        content = self.read(f"{name}.npy")
        stream = io.BytesIO(content)
        if npy.read_magic(stream) != (1, 0):
            raise ValueError(f"{name} is not in version 1.0 of the .npy format")
        found, fortran, dtype = npy.read_array_header_1_0(stream)
        if dtype.kind not in kinds or not dtype.itemsize:
            raise ValueError(f"{name} has dtype {dtype}")
        if math.prod(found) * dtype.itemsize != len(content) - stream.tell():
            raise ValueError(f"{name} claims shape {found}, but takes {len(content)} bytes")
        if shape is not None and (
            len(shape) != len(found)
            or any(a not in (None, b) for a, b in zip(shape, found, strict=True))
        ):
            raise ValueError(f"{name} has shape {found}, where {shape} is needed")
        values = np.frombuffer(content, dtype, offset=stream.tell())
        return values.reshape(found, order="F" if fortran else "C").astype(dtype.newbyteorder("="))


def unpacked(content: bytes) -> tuple[Any, Archive]:
    """The document, or None if there is none, and the arrays."""
    archive = Archive(io.BytesIO(content))
    return json.loads(archive.read(DOCUMENT)) if DOCUMENT in archive else None, archive


def cause(error: BaseException) -> str:
    """One of `FAULTS`, as the end of a sentence."""
    return f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")


@contextmanager
def reading(location: Location) -> Iterator[tuple[dict[str, Any], Archive]]:
    """Whatever the block raises on the file's contents becomes a DataError that names the file."""
    foreign = DataError(f"{location} is not a dask-ol2 model file.")
    with open_file(location)[0] as file, location.reporting("read"):
        content = file.read(len(_ZIP))
        if not _ZIP.startswith(content):
            raise foreign
        content += file.read()
    try:
        document, archive = unpacked(content)
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise foreign
        version = document["version"]
        if type(version) is not int or version < 1:
            raise ValueError(f"its version is {version!r}")
        if version > VERSION:
            raise DataError(
                f"{location} has model format {version}, and this dask-ol2 reads up to {VERSION}. "
                "Upgrade dask-ol2."
            )
        yield document, archive
    except DataError:
        raise
    except FAULTS as error:
        raise DataError(
            f"The model file {location} is truncated or damaged: {cause(error)}."
        ) from None
