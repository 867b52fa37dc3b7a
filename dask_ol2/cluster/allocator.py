"""Keeps glibc from giving back the memory of every chunk, while one of our tasks runs.

Dask starts workers with a setting that does so, which slows reads about fourfold.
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


@functools.cache
def _glibc() -> Any:
    """The C library. None if it is not glibc, or if the worker's owner has chosen thresholds."""
    chosen = os.environ.get("MALLOC_TRIM_THRESHOLD_"), os.environ.get("MALLOC_MMAP_THRESHOLD_")
    if chosen != (str(DASKS[0]), None) or os.name != "posix":
        return None
    library = ctypes.CDLL(None)
    return library if hasattr(library, "gnu_get_libc_version") else None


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
