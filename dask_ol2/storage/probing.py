"""Whether an input is a file or a folder, on storage that may neither list nor say."""

import os
import re
import zipfile
from typing import Literal

from dask_ol2.errors import DataError
from dask_ol2.storage.files import read_start
from dask_ol2.storage.location import Location

#: A folder with one of these files is a zarr store.
MARKERS = ("zarr.json", ".zgroup", ".zarray")
_START_BYTES = 256
#: What a server may send for a folder: nothing, or a listing as HTML, XML or JSON.
_LISTING = re.compile(rb"(\xef\xbb\xbf)?\s*([<\[{]|$)")


def kind_of(location: Location) -> Literal["file", "folder"] | None:
    """What is at a location. None if nothing is, or a pipe or device. Denied access is raised."""
    if location.is_local:
        path = location.url
        return "file" if os.path.isfile(path) else "folder" if os.path.isdir(path) else None
    try:
        if not location.is_http:
            return "folder" if location.info()["type"] == "directory" else "file"
        if re.search(r"\.zarr(/|$)", location.url) and is_zarr(location):
            return "folder"
        listing = _LISTING.match(read_start(location, _START_BYTES))
        return "folder" if listing and is_zarr(location) else "file"
    except (FileNotFoundError, PermissionError) as error:
        # A store's own name is no object, so it may be absent or refused though its keys are not.
        if (location.is_http or isinstance(error, PermissionError)) and is_zarr(location):
            return "folder"
        if isinstance(error, PermissionError):
            raise
        return None


def is_zarr(location: Location) -> bool:
    if location.is_local:
        return any((location / name).exists() for name in MARKERS)
    if location.is_http and "?" in location.url:
        return False  # a name cannot be added after a query
    return any(_is_metadata(location / name) for name in MARKERS)


def is_zip(location: Location) -> bool:
    return (
        location.is_local and location.url.lower().endswith(".zip") and os.path.isfile(location.url)
    )


def zipped_root(location: Location) -> Location | None:
    """The store in a zip file: at its top, or in the one folder that was zipped."""
    try:
        with zipfile.ZipFile(location.url) as archive:
            paths = [name.rpartition("/") for name in archive.namelist()]
    except zipfile.BadZipFile:
        raise DataError(f"{location} is a truncated or corrupt zip file.") from None
    roots = {folder for folder, _, name in paths if name in MARKERS and "/" not in folder}
    return location if "" in roots else location / roots.pop() if len(roots) == 1 else None


def _is_metadata(location: Location) -> bool:
    """Whether this is a JSON file. Some sites answer every path with a page, so it is read."""
    try:
        return read_start(location, _START_BYTES).lstrip().startswith(b"{")
    except (FileNotFoundError, PermissionError):
        return False
