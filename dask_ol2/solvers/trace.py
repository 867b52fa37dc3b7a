"""Counts which solvers run, and their iterations."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_current: ContextVar[Counter[str] | None] = ContextVar("trace", default=None)


@contextmanager
def recording(iterations: Counter[str]) -> Iterator[None]:
    """Whatever runs within is added to `iterations`, by the solver's name."""
    token = _current.set(iterations)
    try:
        yield
    finally:
        _current.reset(token)


def count(solver: str, iterations: int = 1) -> None:
    if iterations and (current := _current.get()) is not None:
        current[solver] += iterations
