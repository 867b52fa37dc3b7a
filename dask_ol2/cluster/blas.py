"""Keeps BLAS to few threads where more would only get in each other's way."""

import functools
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

from dask_ol2.cluster.capacity import machine_cores

#: For matrices with fewer entries than this, waking threads costs more than they give.
SMALL = 500_000

_lock = threading.Lock()
_caps: list[int] = []
_before: list[int] = []


@functools.cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def _at_most(threads: int) -> Iterator[None]:
    """Cap BLAS's threads. The setting is process-wide, so of several caps the lowest holds."""
    with _lock:
        if not _caps:
            _before[:] = [library.get_num_threads() for library in _libraries()]
        _set([*_caps, threads])
    try:
        yield
    finally:
        with _lock:
            others = _caps.copy()
            others.remove(threads)
            _set(others)


def _set(caps: list[int]) -> None:
    if min(caps, default=0) != min(_caps, default=0):
        for library, count in zip(_libraries(), _before, strict=True):
            library.set_num_threads(min([count, *caps]))
    _caps[:] = caps


def is_capped_to_one() -> bool:
    """Whether we have capped BLAS to one thread, as when our own threads use the cores."""
    return 1 in _caps


def has_one_thread() -> bool:
    """Whether BLAS has one thread, either by our cap or because the worker was started so."""
    return all(library.get_num_threads() == 1 for library in _libraries())


def one_thread() -> AbstractContextManager[None]:
    return _at_most(1)


def threads_for(entries: int) -> AbstractContextManager[None]:
    """One thread for work on a matrix with few entries, and otherwise as many as we may use.

    BLAS counts the cores by itself, but knows nothing of a quota or of a worker's threads.
    """
    return _at_most(1 if entries < SMALL else machine_cores())
