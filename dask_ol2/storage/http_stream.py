"""The body of an HTTP answer, from start to end, from any server.

fsspec's own file needs a length and ranges, and takes every failure for an absent file.
"""

import io
import zlib
from typing import Any

from fsspec.asyn import sync

from dask_ol2.errors import DataError
from dask_ol2.storage.location import changed

#: Seconds to connect, and of silence. aiohttp's default limits the whole download.
CONNECT_SECONDS, SILENCE_SECONDS = 30, 300
SKIP_BYTES = 2**20


class HttpStream:
    """A download in order. After a failure, the next read resumes where the last good one ended."""

    def __init__(self, filesystem: Any, url: str, place: str) -> None:
        self._filesystem, self._url, self._place = filesystem, url, place
        self._response: Any = None
        self._version: tuple[str | None, ...] | None = None
        #: Where the present call reads from, and the checksum of all before it.
        self._done = self._checksum = 0
        self.size: int | None = None

    def open(self) -> None:
        sync(self._filesystem.loop, self._read, 0)

    def read(self, position: int, count: int) -> bytes:
        """At most `count` bytes, and none only at the end."""
        if position != self._done:
            raise io.UnsupportedOperation("a file over HTTP is read in order")
        data: bytes = sync(self._filesystem.loop, self._read, count)
        self._done, self._checksum = self._done + len(data), zlib.crc32(data, self._checksum)
        return data

    def close(self) -> None:
        response, self._response = self._response, None
        if response is not None:
            self._filesystem.loop.call_soon_threadsafe(response.close)

    async def _read(self, count: int) -> bytes:
        try:
            if self._response is None:
                await self._connect()
            data: bytes = await self._response.content.read(count) if count else b""
            if count and not data and self._done < (self.size or 0):
                raise ConnectionError(f"the answer ended after {self._done:,} bytes")
        except BaseException:
            self.close()
            raise
        return data

    async def _connect(self) -> None:
        import aiohttp

        filesystem = self._filesystem
        options = dict(filesystem.kwargs)
        headers = {"Accept-Encoding": "identity", **options.pop("headers", {})}
        # Without a version to compare, the rest might be that of another file.
        if self._version and any(self._version) and 0 < self._done < (self.size or 0):
            headers["Range"] = f"bytes={self._done}-"
        if "timeout" not in filesystem.client_kwargs:
            limits = aiohttp.ClientTimeout(sock_connect=CONNECT_SECONDS, sock_read=SILENCE_SECONDS)
            options.setdefault("timeout", limits)
        session = await filesystem.set_session()
        url = filesystem.encode_url(self._url)
        self._response = response = await session.get(url, headers=headers, **options)
        response.raise_for_status()
        version = response.headers.get("ETag"), response.headers.get("Last-Modified")
        if response.status == 206:
            span = response.headers.get("Content-Range", "")
            if self._done and not (version == self._version and span.endswith(f"/{self.size}")):
                raise changed(self._place)
            if not span.startswith(f"bytes {self._done}-"):
                raise DataError(f"{self._place} was sent from the wrong byte ({span}).")
            total = span.rpartition("/")[2]
            self._version, self.size = version, int(total) if total.isdigit() else None
            return
        await self._pass_what_was_read()
        encoded = response.headers.get("Content-Encoding", "identity") != "identity"
        self._version, self.size = version, None if encoded else response.content_length

    async def _pass_what_was_read(self) -> None:
        left, checksum = self._done, 0
        while left:
            data = await self._response.content.read(min(left, SKIP_BYTES))
            if not data:
                raise ConnectionError(f"the answer ended after {self._done - left:,} bytes")
            left, checksum = left - len(data), zlib.crc32(data, checksum)
        if checksum != self._checksum:
            raise changed(self._place)
