"""An open h5py dataset or group, of which only the path travels, to be opened again read-only."""

import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from dask_ol2.errors import DataError


def describe(node: Any) -> str:
    return f"{node.name} in {node.file.filename}"


def _stamp(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


@contextmanager
def _read_only(path: str) -> Iterator[Any]:
    import h5py

    with ExitStack() as stack:
        file = None
        # The user's handle holds the lock, if it can write. But a process that has the file open
        # already must lock it in the same way again.
        for locking in (False, None):
            with suppress(OSError):
                file = file or stack.enter_context(h5py.File(path, "r", locking=locking))
        # The newest format marks a file that has a writer, and opens only as a file object then.
        yield file or stack.enter_context(h5py.File(stack.enter_context(open(path, "rb")), "r"))


@dataclass(frozen=True)
class Address:
    path: str
    member: str
    stamp: tuple[int, int]

    @contextmanager
    def opened(self) -> Iterator[Any]:
        host = socket.gethostname()
        if not os.path.isfile(self.path):
            raise FileNotFoundError(
                f"{self.path} cannot be seen from {host}. Every worker needs it at that path: use "
                "a shared file system, or copy the data with write_dataset."
            )
        self._check_unchanged(host)
        with _read_only(self.path) as file:
            yield file[self.member]
        self._check_unchanged(host)

    def _check_unchanged(self, host: str) -> None:
        if _stamp(self.path) != self.stamp:
            raise DataError(
                f"{self.path} was changed while it was being read, or {host} has another file at "
                "that path."
            )


def address_of(node: Any) -> Address | None:
    """Where workers can open the node. None if its file is a file object, moved or deleted."""
    file = node.file
    if file.driver != "sec2" or node.name is None:
        return None
    path = os.path.abspath(file.filename)
    if not os.path.isfile(path):
        return None
    if not os.path.samestat(os.stat(path), os.fstat(file.id.get_vfd_handle())):
        return None
    if file.mode != "r":
        if getattr(node, "is_virtual", False):
            return None  # HDF5 gives the fill value for a part that it cannot open
        file.flush()  # other processes see only what has reached the file
    return Address(path, node.name, _stamp(path))


@dataclass(frozen=True, repr=False)
class Handle:
    """The user's open h5py object. It is pickled as its `Address`, for workers to open."""

    node: Any
    address: Address | None

    @contextmanager
    def opened(self) -> Iterator[Any]:
        yield self.node

    def __reduce__(self) -> tuple[Any, ...]:
        if self.address is None:
            raise TypeError(f"No path leads to {describe(self.node)}.")
        return Address, (self.address.path, self.address.member, self.address.stamp)
