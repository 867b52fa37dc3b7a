"""A local path or an fsspec URL, with the credentials that it needs and must never show."""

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

from dask_ol2.data.retries import retried
from dask_ol2.errors import DataError

PathLike: TypeAlias = str | os.PathLike[str]
T = TypeVar("T")

#: A file up to this size is uploaded from memory.
ONE_REQUEST_BYTES = 8 * 2**20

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
            raise DataError(
                f"Cannot open {self} on {socket.gethostname()}: {error}. For s3://, install this "
                "package's s3 extra."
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
            known = isinstance(error, FileNotFoundError | FileExistsError | PermissionError)
            cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
            if isinstance(error, FileNotFoundError):
                cause = "no such file or folder"
            failure: Any = (type(error) if known else OSError)(
                f"Cannot {action} {self}: {self.redact(str(cause))}"
            )
            failure.location = str(self)
            raise failure from None

    def exists(self) -> bool:
        if self.is_local:
            return os.path.lexists(self.url)
        # fsspec's own `exists` takes any failure for absence.
        with suppress(FileNotFoundError):
            self.request("reach", lambda filesystem, path: filesystem.info(path))
            return True
        return False

    def read_bytes(self) -> bytes:
        return bytes(self.request("read", lambda filesystem, path: filesystem.cat_file(path)))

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
