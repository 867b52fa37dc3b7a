"""Lets several fits share their passes, while each runs the ordinary loop.

Each fit has a thread, which stops when it needs a product. Once all have stopped, their vectors
are stacked, one pass serves them, and they go on. So no fit may ask for a product while it holds a
lock, as it would inside a `cached_property` on Python 3.11.
"""

import threading
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextvars import copy_context
from queue import SimpleQueue
from typing import Any, TypeAlias

import numpy as np

from dask_ol2.cluster.capacity import machine_cores

#: shared(function, *arguments) is function(*arguments). Every argument, and the result, has one
#: entry for each vector along its first axis.
SharedCall: TypeAlias = Callable[..., Any]


def call_alone(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


class _Lane:
    """It runs only while it holds one of the `cores`, so that lanes do not evict each other."""

    def __init__(self, work: Callable[[SharedCall], Any], cores: threading.Semaphore) -> None:
        self._cores = cores
        self._answers: SimpleQueue[Any] = SimpleQueue()
        self._stopped = threading.Semaphore(0)
        self.request: tuple[Callable[..., Any], tuple[Any, ...]] | None = None
        self.result: Any = None
        self._error: BaseException | None = None
        run = copy_context().run
        threading.Thread(
            target=run, args=(self._run, work), name="dask-ol2-fit", daemon=True
        ).start()

    def _run(self, work: Callable[[SharedCall], Any]) -> None:
        try:
            with self._cores:
                self.result = work(self._shared)
        except BaseException as error:
            self._error = error
        self._stopped.release()

    def _shared(self, function: Callable[..., Any], *arguments: Any) -> Any:
        self.request = function, arguments
        self._cores.release()
        self._stopped.release()
        answer = self._answers.get()
        self._cores.acquire()
        if answer is CancelledError:
            raise CancelledError
        return answer

    def answer(self, value: Any) -> None:
        self.request = None
        self._answers.put(value)

    def wait(self) -> None:
        self._stopped.acquire()
        if self._error is not None:
            raise self._error


def run_together(works: Sequence[Callable[[SharedCall], Any]]) -> list[Any]:
    """The result of each work(shared). What is stacked depends on the work, never on timing."""
    if len(works) == 1:
        return [works[0](call_alone)]
    cores = threading.Semaphore(machine_cores())
    lanes = running = [_Lane(work, cores) for work in works]
    try:
        while True:
            for lane in running:
                lane.wait()
            requests = {lane: lane.request for lane in lanes if lane.request}
            if not requests:
                return [lane.result for lane in lanes]
            # Serving only the commonest request brings fits that are out of step back into it.
            function = Counter(wanted for wanted, _ in requests.values()).most_common(1)[0][0]
            batch = {lane: args for lane, (wanted, args) in requests.items() if wanted == function}
            answers = function(
                *(np.concatenate(part) for part in zip(*batch.values(), strict=True))
            )
            start, running = 0, list(batch)
            for lane, arguments in batch.items():
                lane.answer(answers[start : start + len(arguments[0])])
                start += len(arguments[0])
    finally:
        for lane in lanes:
            lane.answer(CancelledError)
