"""For a fit that itself runs inside a task, on a worker."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from dask_ol2.errors import DataWarning, warn

if TYPE_CHECKING:
    from distributed import Client, Worker


def own_worker() -> "Worker | None":
    """The worker whose task this thread is running, or None. It never imports `distributed`."""
    # Another thread may be halfway through importing it.
    get_worker = getattr(sys.modules.get("distributed"), "get_worker", None)
    try:
        return get_worker() if get_worker else None
    except ValueError:
        return None


def would_starve(client: "Client") -> bool:
    """Whether using `client` from this thread could deadlock.

    That is so for a worker's own client, in a thread that one of its tasks has started. Such a
    thread cannot secede, so that task may occupy the only thread on which our tasks could run.
    """
    from distributed.utils import thread_state

    return client.id.startswith("Client-worker-") and not hasattr(thread_state, "key")


@contextmanager
def seceded() -> Iterator[None]:
    """Free this task's slot in its worker's thread pool, for the tasks that it waits for."""
    from distributed import rejoin, secede

    try:
        secede()
        has_left = True
    except (ValueError, KeyError, AttributeError):
        # This is no task, or it has seceded already, or its thread is not one of the worker's.
        has_left = False
    try:
        yield
    finally:
        if has_left:
            rejoin()


def warn_the_caller(message: str) -> None:
    """Warn of the data from within a task. A worker's plain warning would reach only its log."""
    if own_worker() is None:
        warn(message, DataWarning)
    else:
        sys.modules["distributed"].warn(message, DataWarning)
