"""Finds out what a cluster has, and says what it lacks before Dask would wait for ever."""

import time
from contextlib import suppress
from pkgutil import resolve_name
from typing import Any

import dask
from distributed import Client, Scheduler, SchedulerPlugin

from dask_ol2 import checks, progress
from dask_ol2._version import __version__
from dask_ol2.cluster.capacity import Capacity, format_bytes, machine_memory
from dask_ol2.cluster.demand import Demand
from dask_ol2.errors import ClusterError
from dask_ol2.waits import WORKER_WAIT

#: The Dask setting for how many workers a fit waits for, before it settles for fewer.
WORKERS_SETTING = "ol2.expected-workers"
#: How long one question to the cluster may take. A busy scheduler is asked again.
PROBE_SECONDS = 5


def ask(client: Client, question: str, **arguments: Any) -> Any:
    """The scheduler's answer, or None if it is slow to give one."""
    try:
        handler = getattr(client.scheduler, question)
        return client.sync(handler, callback_timeout=PROBE_SECONDS, **arguments)
    except TimeoutError:
        return None


class Watch:
    """Raises once the cluster has been unable to work for longer than the worker wait."""

    def __init__(self, client: Client) -> None:
        self._client, self._wait = client, WORKER_WAIT.seconds()
        self._well, self._is_troubled = time.monotonic(), False

    def look(self) -> None:
        trouble = self._trouble()
        if trouble is not None and not self._is_troubled:
            address = self._client.scheduler.address
            progress.event(
                f"The scheduler at {address} {trouble[0]}. Waiting up to {self._wait:g} s."
            )
        self._is_troubled = trouble is not None
        if trouble is None:
            self._well = time.monotonic()
        elif time.monotonic() > self._well + self._wait:
            state, cure = trouble
            raise ClusterError(
                f"The scheduler at {self._client.scheduler.address} {state} for {self._wait:g} s. "
                f"{cure}, or {WORKER_WAIT.advice}."
            )

    def _trouble(self) -> tuple[str, str] | None:
        running = ask(self._client, "ncores_running")
        if running:
            return None
        found = None if running is None else ask(self._client, "identity", n_workers=-1)
        if found is None:
            return "has not answered", "Check its host"
        if not found["workers"]:
            return "has had no workers", "Start some"
        for worker in found["workers"].values():
            counts = worker["metrics"].get("task_counts", {})
            if worker["status"] == "running" or counts.get("executing"):
                return None
        return (
            "has had only paused workers",
            "They are short of memory, or the disk that they spill to is full. Free some",
        )


def unpin(dask_scheduler: Scheduler) -> None:
    """Run on the scheduler: frees our tasks from a preferred worker that cannot take them.

    If such a task is ready at a moment when no worker runs, Dask offers it to that worker alone
    ever after, in spite of `allow_other_workers`. It may be one that the client has let go of, and
    that is needed again only to compute a lost result.
    """
    ours = [task for task in dask_scheduler.unrunnable if task.prefix.name.startswith("ol2_")]
    stranded = [task.key for task in ours if task.worker_restrictions]
    if stranded and dask_scheduler.running:
        dask_scheduler.set_restrictions(dict.fromkeys(stranded))
        dask_scheduler.transitions(dict.fromkeys(stranded, "processing"), f"unpin-{time.time()}")


class Unpinner(SchedulerPlugin):
    """Runs `unpin` whenever a worker joins or starts to run again.

    The client could not tell when: a worker may pause and resume between two of its looks. One
    serves all fits, and stays on the scheduler.
    """

    name = "dask-ol2-unpinner"
    idempotent = True

    async def start(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self._unpin_soon()

    def log_event(self, topic: str, msg: Any) -> None:
        changed = isinstance(msg, dict) and msg.get("action") == "worker-status-change"
        if changed and msg.get("status") == "running":
            self._unpin_soon()

    def _unpin_soon(self) -> None:
        # The scheduler tells of a change before it has made all of it.
        self._scheduler.loop.add_callback(unpin, self._scheduler)


def _check_processes(client: Client) -> list[int]:
    """Refuse another version than ours. Returns the memory that each worker's host allows it.

    Only functions that both sides can import are sent. Any other would travel as byte code, which
    crashes another version of Python.
    """
    attribute = "dask_ol2._version:__version__"

    async def ask_all() -> None:
        try:
            versions["scheduler"] = await client.run_on_scheduler(resolve_name, attribute)
        except ImportError as error:
            versions["scheduler"] = error
        found = await client.run(resolve_name, attribute, on_error="return")
        versions.update({f"worker {address}": each for address, each in found.items()})
        if ours := [address for address, each in found.items() if each == __version__]:
            found = await client.run(machine_memory, workers=ours, on_error="ignore")
            allowed.extend(found.values())

    versions: dict[str, str | Exception] = {}
    allowed: list[int] = []
    # A worker that has just died would hold this up, and each task checks the version anyway.
    with suppress(TimeoutError):
        client.sync(ask_all, callback_timeout=PROBE_SECONDS)
    for where, version in versions.items():
        if version != __version__ and isinstance(version, str | ImportError):
            is_absent = isinstance(version, ImportError)
            state = "does not have dask-ol2 installed" if is_absent else f"has dask-ol2 {version}"
            raise ClusterError(
                f"The {where} {state}, but the client has {__version__}. Install the same version "
                "on the scheduler and on every worker."
            )
    return allowed


def _await_workers(client: Client, demand: Demand) -> dict[str, Any]:
    expected = checks.integer(WORKERS_SETTING, dask.config.get(WORKERS_SETTING, 1))
    watch, deadline = Watch(client), time.monotonic() + WORKER_WAIT.seconds()
    told = ""
    while True:
        workers = (ask(client, "identity", n_workers=-1) or {}).get("workers", {})
        if len(workers) >= expected or (workers and time.monotonic() > deadline):
            return dict(workers)
        demand.raise_to(expected, max((each["nthreads"] for each in workers.values()), default=1))
        watch.look()
        if told != (told := f"Waiting for workers ({len(workers)} of {expected})"):
            progress.wait(told)
        time.sleep(0.1)


def survey(client: Client, limit: int | None, demand: Demand) -> tuple[Capacity, list[str]]:
    """The capacity of the smallest worker, and all the workers' addresses."""
    workers = _await_workers(client, demand)
    # A worker may report its host's memory, though a control group allows it less.
    allowed = _check_processes(client)
    reported = [worker["memory_limit"] for worker in workers.values() if worker["memory_limit"]]
    threads = max(worker["nthreads"] for worker in workers.values())
    if limit is None:
        limit = min(reported) if reported else machine_memory() // len(workers)
    limit = min([limit, *reported, *allowed])
    progress.event(f"Planning for {len(workers):,} worker(s), of {format_bytes(limit)} each.")
    return Capacity(len(workers), threads, limit), sorted(workers)
