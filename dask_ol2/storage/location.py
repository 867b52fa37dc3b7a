"""A local path or an fsspec URL, with the credentials that it needs and must never show."""

import errno
import os
import re
import shutil
import socket
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any, Self, TypeAlias, TypeVar

from dask_ol2.errors import DataError
from dask_ol2.storage.retries import is_refusal, retried, status_of

PathLike: TypeAlias = str | os.PathLike[str]
T = TypeVar("T")

#: A file up to this size is uploaded from memory.
ONE_REQUEST_BYTES = 8 * 2**20

#: What a listing may say of a file that changes when it is rewritten, the most telling first.
_STAMPS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")
#: The package that provides each protocol's fsspec driver.
_DRIVERS = {"s3": "s3fs", "s3a": "s3fs", "http": "aiohttp", "https": "aiohttp"}
#: Protocols that are another name for the same storage.
_ALIASES = {"s3a": "s3", "gs": "gcs", "az": "abfs", "abfss": "abfs", "https": "http"}

#: All but the last link of a chain of URLs. An IPv6 address in brackets has colons too.
_CHAIN = re.compile(r"^[^\[]*::")
_SECRET_NAME = re.compile(
    "key|secret|token|pass|credential|connection_string|auth|cookie|sig", re.I
)
_URL_SECRETS = re.compile(r"(?<=://)[^/\s]+@|(?<=\?)[^\s'\"]*=[^\s'\"]*")


@dataclass(frozen=True, repr=False)
class Location:
    #: An absolute path, so that workers with another working directory agree, or a URL.
    url: str
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, path: PathLike, storage_options: Mapping[str, Any] | None = None) -> Self:
        text = os.fspath(path).removeprefix("file://")
        if "://" in text:
            return cls(text.rstrip("/"), dict(storage_options or {}))
        if not text:
            raise ValueError("The path is empty.")
        return cls(os.path.abspath(os.path.expanduser(text)))

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_http(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def real(self) -> str:
        """Its URL, or its path without links."""
        return os.path.realpath(self.url) if self.is_local else self.url

    def __repr__(self) -> str:
        return self.url if self.is_local else self.redact(self.url)

    def __truediv__(self, name: str) -> Self:
        return type(self)(f"{self.url}/{name}", self.options)

    def redact(self, text: str) -> str:
        return redact(text, self.options)

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec filesystem, and the path within it."""
        import fsspec

        if self.is_local:
            return fsspec.filesystem("file"), self.url
        try:
            return fsspec.url_to_fs(self.url, **{"use_listings_cache": False, **self.options})
        except ImportError as error:
            driver = _DRIVERS.get(_CHAIN.sub("", self.url).partition("://")[0])
            cure = f" Install its driver there with `pip install {driver}`." if driver else ""
            raise DataError(
                f"Cannot open {self} on {socket.gethostname()}: {error}.{cure}"
            ) from None

    def request(self, action: str, call: Callable[[Any, str], T]) -> T:
        """call(filesystem, path), tried again after a remote failure that may pass."""
        with self.reporting(action):
            attempt = partial(call, *self.filesystem())
            return attempt() if self.is_local else retried(attempt)

    @contextmanager
    def reporting(self, action: str) -> Iterator[None]:
        """Give a failure of the storage a message with the place in it, and no secret."""
        try:
            yield
        except Exception as error:
            ours = type(error).__module__.startswith("dask_ol2") or hasattr(error, "location")
            if ours or (self.is_local and not isinstance(error, OSError)):
                raise
            kind = _kind_of_failure(error)
            cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
            if kind is FileNotFoundError:
                cause = "no such file or folder"
            failure: Any = kind(f"Cannot {action} {self}: {self.redact(str(cause))}")
            failure.location = str(self)
            raise failure from None

    def exists(self) -> bool:
        if self.is_local:
            return os.path.lexists(self.url)
        # fsspec's own `exists` takes any failure for absence.
        with suppress(FileNotFoundError):
            self.info()
            return True
        return False

    def info(self) -> dict[str, Any]:
        return self.request("reach", _http_info if self.is_http else lambda fs, path: fs.info(path))

    def names(self) -> list[str]:
        """The names directly in a folder, but for the key by which an S3 console marks one."""
        return self.request("list", lambda fs, path: _within(fs, path, fs.ls(path, detail=False)))

    def files(self) -> list[str]:
        """The path from a folder to each file in it, at any depth."""
        return list(self.listing())

    def listing(self) -> dict[str, dict[str, Any]]:
        """The same paths, in order, each with what the storage says of its file."""

        def find(filesystem: Any, path: str) -> dict[str, dict[str, Any]]:
            root, found = _root(filesystem, path), filesystem.find(path, detail=True)
            names = {k.removeprefix(root).strip("/"): k for k in found if not k.endswith("/")}
            return {name: found[names[name]] for name in sorted(names) if name}

        return self.request("list", find)

    def remove(self) -> None:
        """A file, or a folder with all that is in it, if there is one."""
        with suppress(FileNotFoundError):
            self.request("remove", lambda filesystem, path: filesystem.rm(path, recursive=True))

    def holds(self, other: "Location") -> bool:
        """Whether `other` is this or lies within it, by whatever names the two are given."""
        outer, inner = self._unchained(), other._unchained()
        if outer.is_local and inner.is_local:
            # Try both the real path and the given one: a link inside a folder is lost when that
            # folder is replaced.
            starts = {inner.url, os.path.realpath(inner.url)}
            return any(_is_same(outer.url, path) for start in starts for path in _upward(start))
        parts = outer._parts()
        return not (outer.is_local or inner.is_local) and inner._parts()[: len(parts)] == parts

    def overlaps(self, other: "Location") -> bool:
        return self.holds(other) or other.holds(self)

    def _unchained(self) -> "Location":
        """What a URL such as simplecache::s3://bucket/key finally reads."""
        if self.is_local:
            return self
        return Location.of(_CHAIN.sub("", self.url).removeprefix("local://"), self.options)

    def _parts(self) -> list[str]:
        protocol, _, path = self.url.partition("://")
        names = path.partition("?")[0].split("/")
        return [_ALIASES.get(protocol, protocol), *filter(None, names)]

    def read_bytes(self) -> bytes:
        return bytes(self.request("read", _download))

    def read_range(self, start: int, stop: int, size: int) -> bytes:
        """Some bytes of a file that had this size when it was opened."""
        # By keyword: s3fs has another argument before these.
        found = self.request("read", lambda fs, path: fs.cat_file(path, start=start, end=stop))
        if len(found) == size:  # the server ignored the range
            found = found[start:stop]
        if len(found) != stop - start:
            raise changed(str(self))
        return bytes(found)

    def sibling(self, suffix: str) -> str:
        """A fresh hidden path beside a local one, from which a rename is atomic."""
        folder, name = os.path.split(self.url)
        return os.path.join(folder, f".{name[:100]}.{uuid.uuid4().hex[:12]}.{suffix}")

    @contextmanager
    def writing(self) -> Iterator[IO[bytes]]:
        """A seekable binary file that replaces this one, whole, when the block ends well."""
        if not self.is_local:
            with tempfile.TemporaryFile() as spool:
                yield spool
                self.request("write", partial(_upload, spool))
            return
        draft = self.sibling("partial")
        try:
            with self.reporting("write"):
                with open(draft, "xb") as file:
                    yield file
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(draft, self.url)
        finally:
            with suppress(OSError):
                os.unlink(draft)


def _kind_of_failure(error: Exception) -> type[OSError]:
    if is_refusal(error):
        return PermissionError
    if isinstance(error, FileNotFoundError) or status_of(error) in (404, 410):
        return FileNotFoundError
    return FileExistsError if isinstance(error, FileExistsError) else OSError


def _http_info(filesystem: Any, url: str) -> dict[str, Any]:
    try:
        return dict(filesystem.info(url))
    except FileNotFoundError as error:  # fsspec's word for any failure, which is its cause
        raise (error.__cause__ or error) from None


def _root(filesystem: Any, path: str) -> str:
    return str(filesystem._strip_protocol(path).rstrip("/"))


def _within(filesystem: Any, path: str, found: list[str]) -> list[str]:
    root = _root(filesystem, path)
    return sorted({name.removeprefix(root).strip("/") for name in found} - {""})


def _upward(path: str) -> Iterator[str]:
    yield path
    while (parent := os.path.dirname(path)) != path:
        yield (path := parent)


def _is_same(first: str, second: str) -> bool:
    """Whether two paths name one file, even by another letter case or a second mount."""
    with suppress(OSError):
        return os.path.samefile(first, second)
    return os.path.normcase(os.path.realpath(first)) == os.path.normcase(os.path.realpath(second))


def stamp(info: Mapping[str, Any]) -> Any:
    """What a file's entry in a listing says of its version, or None."""
    return next(filter(None, map(info.get, _STAMPS)), None)


def changed(place: str) -> DataError:
    return DataError(f"{place} changed while it was being read.")


def _download(filesystem: Any, path: str) -> Any:
    if "s3" in filesystem.protocol:
        try:
            return filesystem.cat_file(path, start=0)  # with no range, s3fs first asks the size
        except OSError as error:
            if error.errno != errno.EINVAL:  # an empty file has no range
                raise
    return filesystem.cat_file(path)


def _upload(spool: IO[bytes], filesystem: Any, path: str) -> None:
    size = spool.seek(0, os.SEEK_END)
    spool.seek(0)
    if size <= ONE_REQUEST_BYTES and "s3" in filesystem.protocol:
        filesystem.pipe_file(path, spool.read())  # atomic there, and one request in place of three
        return
    remote = filesystem.open(path, "wb", autocommit=False)
    try:
        with remote:
            shutil.copyfileobj(spool, remote)
        remote.commit()
    except BaseException:
        with suppress(Exception):
            remote.discard()  # the parts of an upload are kept, and charged for
        raise


def redact(text: str, options: Mapping[str, Any]) -> str:
    """Blank out the secrets among `options`, and any that a URL carries."""
    for name, value in options.items():
        if isinstance(value, Mapping):
            text = redact(text, value)
        elif isinstance(value, str) and len(value) > 3 and _SECRET_NAME.search(name):
            text = text.replace(value, "***")
    return _URL_SECRETS.sub(lambda found: "***@" if found[0].endswith("@") else "***", text)
