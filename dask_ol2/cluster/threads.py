"""Runs tasks in this process's threads, when there is no cluster."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import dask.threaded
from dask.delayed import Delayed
from dask.typing import Key

from dask_ol2 import progress
from dask_ol2.cluster import blas
from dask_ol2.cluster.capacity import Capacity, machine_cores, machine_memory, memory_here
from dask_ol2.cluster.graph import Graph
from dask_ol2.cluster.tasks import Call, Held, Merge, Runner, call_here


class _Relay(progress.Listener):
    """Passes a thread's progress on, and stops the thread once the fit has been given up."""

    def __init__(self) -> None:
        self._listener = progress.current()
        self.stopped = False

    def finished(self, fits: int) -> None:
        self.advance(0)
        self._listener.finished(fits)

    def advance(self, count: int) -> None:
        if self.stopped:
            raise CancelledError
        self._listener.advance(count)

    def run(self, function: Callable[..., Any], *args: Any) -> Any:
        with progress.listening(self):
            return function(*args)


class Threads(Runner):
    def __init__(self, limit: int | None) -> None:
        # Half of the machine is left to the program that called us.
        self.capacity = Capacity(1, machine_cores(), memory_here(limit, machine_memory() // 2))
        self._pool = ThreadPoolExecutor(self.capacity.threads, thread_name_prefix="dask-ol2")
        self._relay = _Relay()

    def submit(self, label: str, calls: Sequence[Call], spread: bool = False) -> list[Held]:
        if len(calls) == 1 and not any(isinstance(arg, Delayed) for arg in calls[0].args):
            return [call_here(calls[0])]
        graph = Graph(label, self._relay.run)
        return self._compute(graph, graph.add(calls))

    def reduce(self, label: str, calls: Sequence[Call], merge: Merge, fan_in: int) -> Held:
        if len(calls) == 1:
            return self.submit(label, calls)[0]
        graph = Graph(label, self._relay.run)
        return self._compute(graph, [graph.reduce(graph.add(calls), merge, fan_in)])[0]

    def _compute(self, graph: Graph, keys: list[Key]) -> list[Any]:
        with blas.one_thread():
            return list(dask.threaded.get(graph.tasks, keys, pool=self._pool))

    def close(self) -> None:
        self._relay.stopped = True
        self._pool.shutdown(cancel_futures=True)
