"""Runs tasks on a Dask cluster.

Nothing is scattered and there are no actors. Whatever is held is a task's result, which Dask
computes again from the store if its worker dies.
"""

import concurrent.futures
import threading
import time
import traceback
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

from dask.typing import Key
from distributed import Client, Future, KilledWorker, default_client
from distributed.comm import CommClosedError

from dask_ol2 import progress
from dask_ol2._version import __version__
from dask_ol2.cluster import health
from dask_ol2.cluster.capacity import Capacity, machine_memory, memory_here
from dask_ol2.cluster.demand import Demand
from dask_ol2.cluster.graph import Graph
from dask_ol2.cluster.nesting import seceded, would_starve
from dask_ol2.cluster.packing import Packed, unpacked
from dask_ol2.cluster.tasks import Call, Held, Merge, Runner
from dask_ol2.cluster.worker import TOPIC, TaskWrapper
from dask_ol2.errors import ClusterError

T = TypeVar("T")

#: Seconds between two looks at the cluster while a result is awaited.
HEALTH_INTERVAL = 1.0

#: The progress listener of each running fit, by the fit's id. A client can have only one handler
#: for a topic, so that handler looks the fit up here.
_listeners: dict[str, progress.Listener] = {}
_subscribed: "weakref.WeakSet[Client]" = weakref.WeakSet()
#: The warning filters are the whole process's, and fits may run in several threads.
_filters_lock = threading.Lock()


def _on_event(event: Any) -> None:
    audience, count, fits, fields = event[1]
    if (listener := _listeners.get(audience)) is not None:
        listener.advance(count)
        listener.finished(fits)
        listener.note(fields)


def checked_client(client: object) -> Client | None:
    """The given client, else the current one, else None."""
    if client is None:
        with suppress(ValueError):
            current = default_client()
            return None if would_starve(current) else current
        return None
    if not isinstance(client, Client):
        raise TypeError(f"client must be a dask.distributed.Client, got {type(client).__name__}.")
    return client


def _check_connected(client: Client) -> None:
    if client.status != "running":
        raise CommClosedError(f"the client is {client.status}")


@contextmanager
def explaining(client: Client) -> Iterator[None]:
    """Turn the loss of the scheduler, or of too many workers, into a `ClusterError`."""
    try:
        _check_connected(client)
        yield
    except KilledWorker as error:
        raise ClusterError(
            f"Workers died {error.allowed_failures + 1} times while running {error.task}. If "
            "they ran out of memory, pass a lower memory_limit or give them more. If they were "
            "taken away, raise the scheduler's distributed.scheduler.allowed-failures. A "
            "worker that joins without dask-ol2 installed also dies of its first task."
        ) from None
    except Exception as error:
        lost = client.status != "running" or isinstance(error, CommClosedError)
        if not lost and not isinstance(error, concurrent.futures.CancelledError):
            raise
        cause = getattr(error, "reason", None) or error
        raise ClusterError(
            f"The connection to the scheduler was lost, or the work was cancelled ({cause}). "
            "A fit with a checkpoint resumes when it is run again."
        ) from None


class Remote(Runner):
    spills = True

    def __init__(self, client: Client, limit: int | None) -> None:
        if client.asynchronous:
            raise ClusterError("The Dask client is asynchronous. Fit with a blocking one.")
        self._client = client
        self._futures: weakref.WeakSet[Future] = weakref.WeakSet()
        #: Whether any task was given a preferred worker.
        self._has_pinned = False
        self._audience = uuid.uuid4().hex if progress.current().visible else None
        self._wrapper = TaskWrapper(__version__, self._audience)
        self._demand = Demand(client)
        with ExitStack() as stack, explaining(self._client):
            # Secede for the whole fit: the fit's helper threads also wait for tasks, and they
            # cannot secede themselves.
            stack.enter_context(seceded())
            stack.callback(self._release)
            self.capacity, self._workers = health.survey(client, limit, self._demand)
            self._seen, self._looked = set(self._workers), time.monotonic()
            if self._audience:
                _listeners[self._audience] = progress.current()
                if client not in _subscribed:
                    _subscribed.add(client)
                    client.subscribe_topic(TOPIC, _on_event)
            self._closing = stack.pop_all()

    @property
    def client_capacity(self) -> Capacity:
        # The rest of the machine is left to the program that called us, and to local workers.
        return Capacity(1, 1, memory_here(None, machine_memory() // 4))

    @property
    def present(self) -> int:
        return len(self._workers)

    def roster(self) -> tuple[str, ...]:
        with explaining(self._client):
            self._workers = self._look() or self._workers
        return tuple(self._workers)

    def _look(self) -> list[str]:
        """The workers that there are, if the scheduler answers. It tells of any change."""
        found, self._looked = health.ask(self._client, "ncores"), time.monotonic()
        if found is not None:
            for address in sorted(self._seen ^ found.keys()):
                is_lost = address in self._seen
                state = (
                    f"was lost; {len(found):,} left" if is_lost else f"joined; {len(found):,} now"
                )
                progress.event(f"The worker {address} {state}.", is_trouble=is_lost)
            self._seen = set(found)
        return sorted(found or ())

    def _look_for_the_log(self) -> None:
        if self._audience and time.monotonic() > self._looked + HEALTH_INTERVAL:
            self._look()

    def submit(self, label: str, calls: Sequence[Call], spread: bool = False) -> list[Held]:
        if not spread:
            graph = Graph(label, self._wrapper, Packed)
            return self._start(graph, graph.add(calls))
        if not self._has_pinned:
            self._watched(self._client.register_plugin, health.Unpinner())
            self._has_pinned = True
        held: list[Held] = [None] * len(calls)
        for turn, worker in enumerate(self._workers[: len(calls)]):
            graph = Graph(label, self._wrapper, Packed)
            share = slice(turn, None, len(self._workers))
            keys = graph.add(calls[share])
            held[share] = self._start(graph, keys, workers=[worker], allow_other_workers=True)
        return held

    def reduce(self, label: str, calls: Sequence[Call], merge: Merge, fan_in: int) -> Held:
        graph = Graph(label, self._wrapper, Packed)
        return self._start(graph, [graph.reduce(graph.add(calls), merge, fan_in)])[0]

    def _start(self, graph: Graph, keys: list[Key], **placement: Any) -> list[Future]:
        with explaining(self._client), _filters_lock, warnings.catch_warnings():
            # Vectors travel in the graph on purpose: the scheduler can then send them again.
            warnings.filterwarnings("ignore", "Sending large graph")
            futures: list[Future] = []
            try:
                futures += self._client.get(graph.tasks, keys, sync=False, **placement)
            except KeyboardInterrupt as interruption:
                # The tasks may be on their way, and only Dask's frames would have their futures.
                traceback.clear_frames(interruption.__traceback__)
                raise
            finally:
                self._futures.update(futures)
        self._demand.withdraw()  # the fit's own tasks now speak for it
        return futures

    def fetch(self, held: Sequence[Held]) -> list[Any]:
        return list(map(unpacked, self._watched(self._client.gather, list(held))))

    def _watched(self, request: Callable[..., T], *args: Any) -> T:
        """Make a request in a thread, and watch the cluster's health, lest it wait for ever."""
        outcome: concurrent.futures.Future[T] = concurrent.futures.Future()

        def wait() -> None:
            try:
                outcome.set_result(request(*args))
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=wait, name="dask-ol2-wait", daemon=True).start()
        watch = health.Watch(self._client)
        with explaining(self._client):
            while not concurrent.futures.wait([outcome], HEALTH_INTERVAL).done:
                _check_connected(self._client)
                self._look_for_the_log()
                watch.look()
            found = outcome.result()
            self._look_for_the_log()
            return found

    def close(self) -> None:
        self._closing.close()

    def _release(self) -> None:
        self._demand.withdraw()
        _listeners.pop(self._audience or "", None)
        # A traceback keeps futures alive, so they are released and not left to be collected.
        for future in list(self._futures):
            future.release()
