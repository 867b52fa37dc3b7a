"""Finds out what a cluster has, and says what it lacks before Dask would wait for ever."""

import time
from collections.abc import Callable
from typing import Any

import dask

from dask_ol2 import progress
from dask_ol2._version import __version__
from dask_ol2.cluster.capacity import Capacity, machine_memory
from dask_ol2.errors import ClusterError

#: The Dask setting for how long a fit waits while there is no worker.
WAIT_SETTING, DEFAULT_WAIT = "ol2.worker-wait", "60s"
PROBE_SECONDS = 5


def worker_wait() -> float:
    return float(dask.utils.parse_timedelta(dask.config.get(WAIT_SETTING, DEFAULT_WAIT)))


def no_workers(client: Any) -> ClusterError:
    return ClusterError(
        f"The scheduler at {client.scheduler.address} has had no workers for {worker_wait():g} s. "
        f"Start some, or wait longer with DASK_OL2__WORKER_WAIT (the Dask setting {WAIT_SETTING})."
    )


def _version_probe() -> Callable[[], str | None]:
    # A local function is pickled by value, so it also runs where this package is missing.
    def installed() -> str | None:
        import importlib

        try:
            return str(importlib.import_module("dask_ol2._version").__version__)
        except ImportError:
            return None

    return installed


def survey(client: Any, limit: int | None) -> tuple[Capacity, list[str]]:
    """What the least of the workers can do, and their addresses."""
    deadline = time.monotonic() + worker_wait()
    while not (workers := client.sync(client.scheduler.identity, n_workers=-1)["workers"]):
        if time.monotonic() > deadline:
            raise no_workers(client)
        progress.note(workers="none yet")
        time.sleep(0.1)
    versions = {"scheduler": client.run_on_scheduler(_version_probe())}

    async def ask_workers() -> Any:
        return await client.run(_version_probe(), on_error="ignore")

    # A worker that has just died would hold this up, and each task checks the version anyway.
    try:
        found = client.sync(ask_workers, callback_timeout=PROBE_SECONDS)
    except TimeoutError:
        found = {}
    versions |= {f"worker {address}": version for address, version in found.items()}
    for where, version in versions.items():
        if version != __version__:
            state = f"has dask-ol2 {version}" if version else "does not have dask-ol2 installed"
            raise ClusterError(
                f"The {where} {state}, but the client has {__version__}. Install the same version "
                "on the scheduler and on every worker."
            )
    reported = [worker["memory_limit"] for worker in workers.values() if worker["memory_limit"]]
    threads = max(worker["nthreads"] for worker in workers.values())
    if limit is None:
        limit = min(reported) if reported else machine_memory() // len(workers)
    return Capacity(len(workers), threads, min([limit, *reported])), sorted(workers)
