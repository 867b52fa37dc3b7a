"""Files that are not read from their start, as HTTP need not allow."""

import shutil
import tempfile
import weakref
from typing import IO

from dask_ol2.storage.files import open_file
from dask_ol2.storage.location import Location


class Seekable:
    """A file for random access. One behind HTTP is first copied to a nameless file in `folder`."""

    def __init__(self, location: Location, folder: str | None) -> None:
        self._location, self._copy = location, None
        if location.is_http:
            self._copy = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            weakref.finalize(self, self._copy.close)
            with open_file(location)[0] as file:
                shutil.copyfileobj(file, self._copy)
            self._copy.flush()

    def open(self) -> IO[bytes]:
        if self._copy is None:
            return open_file(self._location)[0]
        self._copy.seek(0)
        return open(self._copy.fileno(), "rb", closefd=False)
