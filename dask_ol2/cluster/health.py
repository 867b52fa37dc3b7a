"""Finds out what a cluster has, and says what it lacks before Dask would wait for ever."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import dask

from dask_ol2 import checks, progress
from dask_ol2._version import __version__
from dask_ol2.cluster.capacity import Capacity, machine_memory
from dask_ol2.errors import ClusterError
from dask_ol2.waits import WORKER_WAIT

#: The Dask setting for how many workers a fit waits for, before it settles for fewer.
WORKERS_SETTING = "ol2.expected-workers"
#: How long one question to the cluster may take. A busy scheduler is asked again.
PROBE_SECONDS = 5


def ask(client: Any, question: str, **arguments: Any) -> Any:
    """The scheduler's answer, or None if it is slow to give one."""
    try:
        handler = getattr(client.scheduler, question)
        return client.sync(handler, callback_timeout=PROBE_SECONDS, **arguments)
    except TimeoutError:
        return None


class Watch:
    """Raises once the cluster has been unable to work for longer than the worker wait."""

    def __init__(self, client: Any) -> None:
        self._client, self._wait = client, WORKER_WAIT.seconds()
        self._well = time.monotonic()
        #: The workers that could take a task at the last look.
        self.running: set[str] = set()

    def look(self) -> None:
        trouble = self._trouble()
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
        self.running = set(running or ())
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


def unpin(dask_scheduler: Any) -> None:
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


def _version_probe() -> Callable[[], str | None]:
    # A local function is pickled by value, so it also runs where this package is missing.
    def installed() -> str | None:
        import importlib

        try:
            return str(importlib.import_module("dask_ol2._version").__version__)
        except ImportError:
            return None

    return installed


def check_versions(client: Any) -> None:
    async def ask_all() -> None:
        versions["scheduler"] = await client.run_on_scheduler(_version_probe())
        found = await client.run(_version_probe(), on_error="ignore")
        versions.update({f"worker {address}": version for address, version in found.items()})

    versions: dict[str, str | None] = {}
    # A worker that has just died would hold this up, and each task checks the version anyway.
    with suppress(TimeoutError):
        client.sync(ask_all, callback_timeout=PROBE_SECONDS)
    for where, version in versions.items():
        if version != __version__:
            state = f"has dask-ol2 {version}" if version else "does not have dask-ol2 installed"
            raise ClusterError(
                f"The {where} {state}, but the client has {__version__}. Install the same version "
                "on the scheduler and on every worker."
            )


def _await_workers(client: Any) -> dict[str, Any]:
    expected = checks.integer(WORKERS_SETTING, dask.config.get(WORKERS_SETTING, 1))
    watch, deadline = Watch(client), time.monotonic() + WORKER_WAIT.seconds()
    while True:
        workers = (ask(client, "identity", n_workers=-1) or {}).get("workers", {})
        if len(workers) >= expected or (workers and time.monotonic() > deadline):
            return dict(workers)
        watch.look()
        progress.stage(f"Waiting for workers ({len(workers)} of {expected})")
        time.sleep(0.1)


def survey(client: Any, limit: int | None) -> tuple[Capacity, list[str]]:
    """What the least of the workers can do, and their addresses."""
    workers = _await_workers(client)
    check_versions(client)
    reported = [worker["memory_limit"] for worker in workers.values() if worker["memory_limit"]]
    threads = max(worker["nthreads"] for worker in workers.values())
    if limit is None:
        limit = min(reported) if reported else machine_memory() // len(workers)
    return Capacity(len(workers), threads, min([limit, *reported])), sorted(workers)
