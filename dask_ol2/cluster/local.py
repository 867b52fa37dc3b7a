"""Clients for the command line and the scripts. The library itself never starts a cluster."""

import asyncio
import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import dask
from distributed import Client, LocalCluster, Security, rpc
from distributed.comm.core import FatalCommClosedError

from dask_ol2 import progress
from dask_ol2.cluster import allocator
from dask_ol2.cluster.capacity import machine_cores, machine_memory
from dask_ol2.cluster.demand import Demand
from dask_ol2.cluster.remote import explaining
from dask_ol2.errors import ClusterError
from dask_ol2.storage.location import redact
from dask_ol2.waits import SCHEDULER_WAIT

#: Each worker runs one thread, and so does its BLAS. `allocator.py` explains the rest.
WORKER_ENVIRONMENT = {
    "MALLOC_TRIM_THRESHOLD_": str(allocator.KEPT),
    "MALLOC_MMAP_THRESHOLD_": str(allocator.MAPPED),
    "MALLOC_ARENA_MAX": "1",
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}
#: Without this, LocalCluster permanently closes a nanny whose worker has not restarted 15 s after
#: it died.
KEEP_NANNIES = {"distributed.deploy.lost-worker-timeout": "365d"}
#: Turns off monitoring that serves only the dashboard, and takes a twentieth of the cores' time.
NO_WATCHING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.gil.enabled": False,
}
#: By default there is a worker for each core, but none with less memory than this.
LEAST_WORKER_MEMORY = 2**30
#: Dask's pauses between tries grow without limit, so a long wait is made of short ones.
TRY_SECONDS = 2
#: The loggers that print tracebacks when a scheduler goes.
NOISY = ("distributed", "distributed.client", "tornado", "asyncio")


@contextmanager
def local_client(workers: int | None = None, memory_limit: int | None = None) -> Iterator[Client]:
    """Single-threaded workers on loopback, with no dashboard, stopped when the block ends."""
    each = memory_limit or LEAST_WORKER_MEMORY
    workers = workers or max(1, min(machine_cores(), machine_memory() // each))
    names = [*dask.config.get("distributed.nanny.pre-spawn-environ"), *WORKER_ENVIRONMENT]
    before = {name: os.environ.get(name) for name in [*names, "PYTHONHASHSEED"]}
    try:
        # The nanny prefers this process's variables to its own settings.
        os.environ.update(WORKER_ENVIRONMENT)
        with (
            tempfile.TemporaryDirectory(prefix="dask-ol2-") as scratch,
            dask.config.set({"temporary-directory": scratch, **KEEP_NANNIES, **NO_WATCHING}),
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=memory_limit or machine_memory() // workers,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                # A task's error reaches the caller, and need not be logged as well.
                silence_logs=logging.CRITICAL,
            ) as cluster,
            Client(cluster) as client,
        ):
            yield client
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


async def _greet(address: str) -> None:
    """Return once a scheduler answers. `Client` waits for ever on a port that stays silent."""
    arguments = Security().get_connection_args("client")
    wait = SCHEDULER_WAIT.seconds() + 1
    each = min(TRY_SECONDS, wait / 4)
    cause = "it accepts connections, but does not answer as a scheduler does"
    refusal, told = "no answer", False
    try:
        async with asyncio.timeout(wait):
            while True:
                try:
                    async with rpc(address, timeout=each, connection_args=arguments) as peer:
                        kind = (await peer.identity())["type"]
                    break
                except FatalCommClosedError:
                    raise  # the certificates will be no better at the next try
                except OSError as error:
                    if not told:
                        told = True
                        progress.wait(redact(f"Waiting for the scheduler at {address}", {}))
                    if not str(error).startswith("Timed out"):
                        # A proxy accepts and then closes, until its scheduler is up.
                        cause = "it accepts connections, and then closes them"
                        await asyncio.sleep(each / 4)
                        continue
                    # A try that merely ran out of time says less than an earlier refusal.
                    refusal = str(error.__cause__ or "").rpartition(">: ")[2] or refusal
                    cause = refusal
    except TimeoutError:
        raise OSError(cause) from None
    if kind != "Scheduler":
        raise OSError(f"that is the address of a {kind.lower()}")


@contextmanager
def connected(address: str) -> Iterator[Client]:
    """`connect`, for a command. Its loss is one error, and Dask's own logs of it are left out."""
    loggers = [logging.getLogger(name) for name in NOISY]
    before = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        with connect(address) as client, explaining(client):
            # An operator takes a cluster with no task for idle, though its client is at work.
            lease = Demand(client)
            lease.raise_to(1, 1)
            yield client
    finally:
        for logger, level in zip(loggers, before, strict=True):
            logger.setLevel(level)


def connect(address: str) -> Client:
    """A client of a running scheduler. TLS comes from Dask's configuration."""
    try:
        asyncio.run(_greet(address))
        return Client(address)
    except (OSError, ValueError, RuntimeError, TypeError, AssertionError) as error:
        raise ClusterError(
            redact(f"Cannot reach a scheduler at {address}: {error}", {})
            + "\nCheck the address, that the scheduler runs and, for tls://, the certificates. If "
            f"it is still starting, {SCHEDULER_WAIT.advice}."
        ) from None
