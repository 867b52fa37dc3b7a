"""Reading a file at any location. A remote one is retried, and goes on from where it failed."""

import io
import os
from contextlib import suppress
from functools import partial
from typing import Any

from dask_ol2.storage.location import Location, changed, stamp
from dask_ol2.storage.retries import retried


class _Fetched:
    """A remote file, read through fsspec. After a failure, the next call opens it again."""

    def __init__(self, location: Location, ahead: int | None) -> None:
        self._location, self._ahead = location, ahead
        self._file: Any = None
        self._version: tuple[Any, Any] | None = None
        self.size: int | None = None

    def open(self) -> Any:
        if self._file is None:
            filesystem, path = self._location.filesystem()
            info = filesystem.info(path)
            version = info.get("size"), stamp(info)
            if self._version not in (None, version):
                raise changed(str(self._location))
            self._version, self.size = version, info.get("size")
            self._file = filesystem.open(path, "rb", block_size=self._ahead)
        return self._file

    def read(self, position: int, count: int) -> bytes:
        try:
            file = self.open()
            if file.tell() != position:
                file.seek(position)
            data: bytes = file.read(count)
            if not data and position < (self.size or 0):
                raise ConnectionError(f"the answer ended after {position:,} bytes")
        except BaseException:
            self.close()
            raise
        return data

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with suppress(Exception):  # nothing was written, and the read's own error says more
                file.close()


class _RemoteFile(io.RawIOBase):
    def __init__(self, location: Location, ahead: int | None) -> None:
        self._location, self._position = location, 0
        self._source: Any = _Fetched(location, ahead)
        if location.is_http:
            from dask_ol2.storage.http_stream import HttpStream

            self._source = HttpStream(*location.filesystem(), str(location))
        with location.reporting("read"):
            retried(self._source.open)
        self.size: int | None = self._source.size

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return not self._location.is_http

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size or 0)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        view, filled = memoryview(buffer), 0
        with self._location.reporting("read"):
            while filled < len(view):
                data = retried(partial(self._source.read, self._position, len(view) - filled))
                if not data:
                    break
                view[filled : filled + len(data)] = data
                filled, self._position = filled + len(data), self._position + len(data)
        return filled

    def close(self) -> None:
        self._source.close()
        super().close()


def open_file(location: Location, ahead: int | None = None) -> tuple[io.BufferedReader, int | None]:
    """The open file, and its size if that is known. Over HTTP, it cannot seek.

    An object store's driver reads so many bytes `ahead`, or by default up to 50 MiB.
    """
    if not location.is_local:
        remote = _RemoteFile(location, ahead)
        return io.BufferedReader(remote), remote.size
    with location.reporting("read"):
        size = os.path.getsize(location.url)
        return open(location.url, "rb"), size


def read_start(location: Location, count: int) -> bytes:
    file, _ = open_file(location, count)
    with file, location.reporting("read"):
        return file.read(count)
