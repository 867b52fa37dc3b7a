"""Keeps BLAS to one thread where more would only get in each other's way."""

import functools
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from threadpoolctl import ThreadpoolController

#: For matrices with fewer entries than this, waking threads costs more than they give.
SMALL = 500_000

_lock = threading.Lock()
_users = 0
_before: list[int] = []


@functools.cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def one_thread() -> Iterator[None]:
    """The setting is the whole process's, so the last of several users restores it."""
    global _users
    with _lock:
        if not _users:
            _before[:] = [library.get_num_threads() for library in _libraries()]
            for library in _libraries():
                library.set_num_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                for library, count in zip(_libraries(), _before, strict=True):
                    library.set_num_threads(count)


def threads_for(entries: int) -> AbstractContextManager[None]:
    """One thread for work on a matrix with few entries, and otherwise as many as there were."""
    return one_thread() if entries < SMALL else nullcontext()
