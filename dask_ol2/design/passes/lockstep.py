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
from itertools import accumulate
from queue import SimpleQueue
from typing import Any, TypeAlias

import numpy as np

from dask_ol2.cluster.capacity import machine_cores

#: shared(function, *arguments) is function(*arguments). Every argument, and the result, has one
#: entry for each vector along its first axis.
SharedCall: TypeAlias = Callable[..., Any]
#: Such a function, and its arguments.
Request: TypeAlias = tuple[Any, tuple[Any, ...]]


def call_alone(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


class _Lane:
    """It runs only while it holds one of the `cores`, so that lanes do not evict each other."""

    def __init__(self, work: Callable[[SharedCall], Any], cores: threading.Semaphore) -> None:
        self._cores = cores
        self._answers: SimpleQueue[Any] = SimpleQueue()
        self._stopped = threading.Semaphore(0)
        self.request: Request | None = None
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


def in_lockstep(
    works: Sequence[Callable[[SharedCall], Any]],
    serve: Callable[[dict[int, Request]], dict[int, Any]],
    at_once: int,
) -> list[Any]:
    """The result of each work(shared), of which so many run `at_once`.

    Whenever all have stopped, `serve` gets the requests by the works' places, and answers some.
    """
    cores = threading.Semaphore(at_once)
    lanes = running = [_Lane(work, cores) for work in works]
    try:
        while True:
            for lane in running:
                lane.wait()
            if not any(lane.request for lane in lanes):
                return [lane.result for lane in lanes]
            running = _answered(lanes, serve)
    finally:
        for lane in lanes:
            lane.answer(CancelledError)


def _answered(
    lanes: list[_Lane], serve: Callable[[dict[int, Request]], dict[int, Any]]
) -> list[_Lane]:
    answers = serve({k: lane.request for k, lane in enumerate(lanes) if lane.request})
    for k, answer in answers.items():
        lanes[k].answer(answer)
    return [lanes[k] for k in answers]


def commonest(requests: dict[int, Request]) -> tuple[Any, dict[int, tuple[Any, ...]]]:
    """With the arguments of those that want it. To serve only that brings fits back into step."""
    function = Counter(wanted for wanted, _ in requests.values()).most_common(1)[0][0]
    return function, {k: args for k, (wanted, args) in requests.items() if wanted == function}


def dealt(answers: Any, asked: dict[int, tuple[Any, ...]]) -> dict[int, Any]:
    """To each, as many of the answers as its first argument has entries."""
    ends = accumulate(len(arguments[0]) for arguments in asked.values())
    return {k: answers[end - len(asked[k][0]) : end] for k, end in zip(asked, ends, strict=True)}


def _stacked(requests: dict[int, Request]) -> dict[int, Any]:
    function, asked = commonest(requests)
    return dealt(function(*map(np.concatenate, zip(*asked.values(), strict=True))), asked)


def run_together(works: Sequence[Callable[[SharedCall], Any]]) -> list[Any]:
    """The result of each work(shared). What is stacked depends on the work, never on timing."""
    if len(works) == 1:
        return [works[0](call_alone)]
    return in_lockstep(works, _stacked, machine_cores())
