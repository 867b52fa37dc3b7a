"""Progress of long work, reported from wherever that work runs.

Code calls these functions without knowing who listens: a bar or a log in this process, a relay from
a worker to its client, or nobody. A `phase`, such as cross-validation, counts the fits that are
`finished`. A `stage`, such as one pass within it, counts its own steps with `advance`.
"""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from dask_ol2 import checks

#: Work that ends within this many seconds shows nothing, unless a bar was asked for.
QUIET_SECONDS = 1.0
#: Seconds from one line to the next, unless there is news sooner.
USUAL_INTERVAL = 30.0
LOGGER = logging.getLogger("dask_ol2")


class Listener:
    """Ignores what it hears. A subclass may raise, to stop work that is no longer wanted."""

    visible = False

    def phase(self, label: str, fits: int) -> None:
        pass

    def finished(self, fits: int) -> None:
        pass

    def stage(self, label: str, total: int | None, unit: str) -> None:
        pass

    def advance(self, count: int) -> None:
        pass

    def note(self, fields: dict[str, Any]) -> None:
        pass

    def event(self, text: str, is_trouble: bool) -> None:
        pass


class Tracker(Listener):
    """Keeps the state of the work, to be shown."""

    visible = True

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._stage: tuple[str, int | None, str] = ("", None, "step")
        self._done = 0
        self._phase, self._finished = ("", 0), 0
        self._fields: dict[str, Any] = {}

    def phase(self, label: str, fits: int) -> None:
        with self._lock:
            self._phase, self._finished = (label, fits), 0
        self.stage("", fits or None, "fit")

    def finished(self, fits: int) -> None:
        with self._lock:
            self._finished += fits
            self._draw()

    def stage(self, label: str, total: int | None, unit: str) -> None:
        with self._lock:
            self._stage, self._done = (label, total, unit), 0

    def advance(self, count: int) -> None:
        with self._lock:
            self._done += count
            self._draw()

    def note(self, fields: dict[str, Any]) -> None:
        with self._lock:
            self._fields.update(fields)
            self._draw()

    def _heading(self) -> str:
        (phase, fits), stage = self._phase, self._stage[0]
        if stage and fits > 1:
            phase += f", {min(self._finished, fits):,} of {fits:,} fits"
        return ". ".join(filter(None, [phase, stage]))

    def _draw(self) -> None:
        """Called, under the lock, when a count has changed."""

    def close(self) -> None:
        pass


class Bar(Tracker):
    """One line on standard error."""

    def __init__(self, delay: float) -> None:
        super().__init__()
        self._shows_at, self._stage = time.monotonic() + delay, ("Working", None, "step")
        self._bar: Any = None
        self._closed = False

    def stage(self, label: str, total: int | None, unit: str) -> None:
        with self._lock:
            super().stage(label, total, unit)
            if self._bar is not None and not self._closed:
                self._bar.set_description_str(self._heading(), refresh=False)
                self._bar.unit, self._bar.total = unit, total
                self._bar.unit_scale = unit == "B"
                self._bar.reset()
            self._draw()

    def _draw(self) -> None:
        if self._closed or time.monotonic() < self._shows_at:
            return
        label, (stage, total, unit) = self._heading(), self._stage
        done = self._done if stage else self._finished
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=label, total=total, unit=unit, unit_scale=unit == "B", miniters=0, leave=False
            )
        self._bar.set_description_str(label, refresh=False)
        self._bar.set_postfix(self._fields, refresh=False)
        # A task that is run again after a fault reports twice.
        self._bar.update(min(done, total or done) - self._bar.n)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._bar is not None:
                self._bar.refresh()
                self._bar.close()


class Log(Tracker):
    """A line for each phase, kind of stage and event, and one every so many seconds otherwise.

    One that `waits` says nothing of work that ends within those seconds, and has no event.
    """

    def __init__(self, every: float = USUAL_INTERVAL, waits: bool = False) -> None:
        super().__init__()
        self._every, self._is_silent, self._last = every, waits, time.monotonic()
        self._kinds: set[str] = set()
        self._closed = threading.Event()
        threading.Thread(target=self._keep_time, name="dask-ol2-log", daemon=True).start()

    def _keep_time(self) -> None:
        while not self._closed.wait(self._last + self._every - time.monotonic()):
            if time.monotonic() >= self._last + self._every:
                self._say(logging.INFO, self._state())

    def _say(self, level: int, line: str) -> None:
        self._is_silent, self._last = False, time.monotonic()
        LOGGER.log(level, "%s", line)

    def _state(self) -> str:
        with self._lock:
            (stage, total, unit), fields = self._stage, self._fields
            done = self._done if stage else self._finished
            counts = (
                [f"{min(done, total):,} of {total:,} {'bytes' if unit == 'B' else unit + 's'}"]
                if total
                else []
            )
            counts += [
                f"{k} {v:.1e}" if isinstance(v, float) else f"{k} {v}" for k, v in fields.items()
            ]
            return ": ".join(filter(None, [self._heading(), ", ".join(counts)])) or "Working"

    def phase(self, label: str, fits: int) -> None:
        self._kinds.clear()
        super().phase(label, fits)

    def stage(self, label: str, total: int | None, unit: str) -> None:
        super().stage(label, total, unit)
        # A fit may take hundreds of passes, which differ only in their numbers.
        kind = label.partition("(")[2] if label.startswith("Pass ") else label
        if kind not in self._kinds and not self._is_silent:
            self._kinds.add(kind)
            self._say(logging.INFO, self._state())

    def event(self, text: str, is_trouble: bool) -> None:
        self._is_silent = False
        if text:
            self._say(logging.WARNING if is_trouble else logging.INFO, text)

    def close(self) -> None:
        self._closed.set()


_NOBODY = Listener()
_listener: ContextVar[Listener] = ContextVar("dask_ol2_listener", default=_NOBODY)


def current() -> Listener:
    return _listener.get()


def phase(label: str, fits: int = 0) -> None:
    current().phase(label, fits)


def finished(fits: int = 1) -> None:
    current().finished(fits)


def stage(label: str, total: int | None = None, unit: str = "step") -> None:
    current().stage(label, total, unit)


def advance(count: int = 1) -> None:
    current().advance(count)


def note(**fields: Any) -> None:
    current().note(fields)


def event(text: str, is_trouble: bool = False) -> None:
    """Something that has happened to the cluster."""
    current().event(text, is_trouble)


def wait(label: str) -> None:
    """A stage that is spent in waiting. A log tells of it at once."""
    current().event("", False)
    stage(label)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def is_watched() -> bool:
    """Whether a person is likely to see standard error."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def tracking(tracker: Tracker) -> Iterator[None]:
    with closing(tracker), listening(tracker):
        yield


def showing(progress: bool | None) -> AbstractContextManager[None]:
    """True shows a bar, and False nothing. None shows a bar for long work that a person watches,
    and otherwise tells the package's logger, if that is listened to.
    """
    if progress is not None:
        return tracking(Bar(0.0)) if checks.flag("progress", progress) else listening(_NOBODY)
    if current().visible:
        return nullcontext()
    if is_watched():
        return tracking(Bar(QUIET_SECONDS))
    return tracking(Log()) if LOGGER.isEnabledFor(logging.INFO) else nullcontext()
