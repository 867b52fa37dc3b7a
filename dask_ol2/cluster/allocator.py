"""Tells glibc when to give freed memory back.

Dask starts workers with a setting that gives back that of every chunk, which slows reads about
fourfold. So it is lifted while one of our tasks runs.
"""

import ctypes
import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

#: glibc's trim threshold (how much freed memory it keeps) and its mmap threshold (the size from
#: which a block gets its own mapping). Kept memory cannot be spilled, so much more than this could
#: pause a small worker.
KEPT, MAPPED = 64 * 2**20, 32 * 2**20
#: The two thresholds on a worker that Dask has set up, and their parameter numbers for mallopt.
DASKS, PARAMETERS = (65536, 128 * 2**10), (-1, -3)

_lock = threading.Lock()
_running: list[None] = []


def _library() -> Any:
    """The C library, if it is glibc."""
    library = ctypes.CDLL(None) if os.name == "posix" else None
    return library if hasattr(library, "gnu_get_libc_version") else None


@functools.cache
def _glibc() -> Any:
    """The same, unless the worker's owner has chosen thresholds."""
    chosen = os.environ.get("MALLOC_TRIM_THRESHOLD_"), os.environ.get("MALLOC_MMAP_THRESHOLD_")
    return _library() if chosen == (str(DASKS[0]), None) else None


def make_room(size: int) -> None:
    """For an array of so many bytes. A large one gets a mapping, and cannot reuse what is free."""
    if size >= MAPPED and (library := _library()) is not None:
        library.malloc_trim(0)


def _set(sizes: tuple[int, int]) -> None:
    for parameter, size in zip(PARAMETERS, sizes, strict=True):
        _glibc().mallopt(parameter, size)


@contextmanager
def keeping_memory() -> Iterator[None]:
    if _glibc() is None:
        yield
        return
    with _lock:
        _running.append(None)
        _set((KEPT, MAPPED))
    try:
        yield
    finally:
        with _lock:
            _running.pop()
            if not _running:
                _set(DASKS)
                _glibc().malloc_trim(0)
