"""Finds a peer's fastest way to a given accuracy, and times it against ours."""

import multiprocessing
import signal
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from benchmarks.common import timed

GAP = 1e-6
#: Seconds that a peer gets for one fit.
TIME_LIMIT = 120.0
#: Quick calls are repeated for this long, and the threads of the last one get this long to rest.
BATCH_SECONDS, PAUSE = 0.2, 0.15
#: A slow timing is not repeated once it has taken this long.
ENOUGH_SECONDS = 2.0


class Entry(NamedTuple):
    """One choice of a peer's settings. fit(tol) is tried from the loosest tolerance down."""

    label: str
    fit: Callable[[float], Any]
    tolerances: Sequence[float]


#: The worst gap of what a fit returned.
Verdict = Callable[[Any], float]


@dataclass(frozen=True)
class Match:
    group: str
    label: str
    ours: float
    #: Seconds to reach the gap or, if it `failed`, the limit within which no setting did.
    theirs: float
    settings: str
    failed: bool

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours


def _batch(work: Callable[[], Any]) -> tuple[float, Any]:
    times: list[float] = []
    with warnings.catch_warnings(action="ignore"):
        while sum(times) < BATCH_SECONDS:
            seconds, result = timed(work)
            times.append(seconds)
    return statistics.median(times), result


def _report(pipe: Any, work: Callable[[], Any]) -> None:
    pipe.send(None)
    pipe.send(_batch(work))


def apart(work: Callable[[], Any], limit: float) -> tuple[float, Any] | None:
    """Time compiled code in a process of its own, where it can be stopped."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.peer_fits"])
    here, there = context.Pipe()
    process = context.Process(target=_report, args=(there, work))
    process.start()
    there.close()
    try:
        here.recv()  # it has its data
        return here.recv() if here.poll(limit + 2 * BATCH_SECONDS) else None
    except EOFError:
        raise RuntimeError("The peer's process died. Its own error is above.") from None
    finally:
        process.kill()
        process.join()


def interruptible(work: Callable[[], Any], limit: float) -> tuple[float, Any] | None:
    """Time Python code here, where its cluster is."""

    stopped = False

    def stop(*_: Any) -> None:
        nonlocal stopped
        stopped = True
        raise KeyboardInterrupt  # no library catches this one, though numba wraps it

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, limit + 2 * BATCH_SECONDS)
    try:
        return _batch(work)
    except (KeyboardInterrupt, SystemError):
        if not stopped:
            raise
        return None
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def contest(
    group: str,
    label: str,
    ours: Callable[[], Any],
    entries: Iterable[Entry],
    gap_of: Verdict,
    repeats: int,
    trial: Callable[[Callable[[], Any], float], tuple[float, Any] | None] = apart,
    limit: float = TIME_LIMIT,
) -> Match:
    best: tuple[float, str, Callable[[], Any]] | None = None
    nearest = (1.0, f"no gap within {limit:g} s")
    for name, fit, tolerances in entries:
        for tol in tolerances:
            outcome = trial(partial(fit, tol), best[0] if best else limit)
            if outcome is None or (best and outcome[0] > best[0]):
                break
            gap = gap_of(outcome[1])
            if gap <= GAP:
                best = outcome[0], f"{name}, tol {tol:g}", partial(fit, tol)
                break
            nearest = min(nearest, (gap, f"fails: {name} got to {gap:.0e} at best"))
    works = [ours, best[2]] if best else [ours]
    times: list[list[float]] = [[] for _ in works]
    for _ in range(repeats):
        for work, taken in zip(works, times, strict=True):
            if work is not ours and sum(taken) >= ENOUGH_SECONDS:
                continue
            time.sleep(PAUSE)
            seconds, result = _batch(work)
            taken.append(seconds)
            if work is ours and not gap_of(result) <= GAP:
                raise AssertionError(f"Our gap on {label} is {gap_of(result):.1e}.")
    mine, *theirs = map(statistics.median, times)
    if best is None:
        return Match(group, label, mine, limit, nearest[1], failed=True)
    return Match(group, label, mine, theirs[0], best[1], failed=False)
