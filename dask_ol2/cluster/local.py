"""Clients for the command line and the scripts. The library itself never starts a cluster."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import dask
from distributed import Client, LocalCluster

from dask_ol2.cluster.capacity import machine_cores, machine_memory
from dask_ol2.data.location import redact
from dask_ol2.errors import ClusterError

#: Dask's default makes glibc return memory after every chunk, which slows reads about fourfold.
#: Each worker runs one thread, and so does its BLAS.
WORKER_ENVIRONMENT = {
    "MALLOC_TRIM_THRESHOLD_": str(256 * 2**20),
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    "MALLOC_ARENA_MAX": "1",
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}
#: By default there is a worker for each core, but none with less memory than this.
LEAST_WORKER_MEMORY = 2**30
CONNECT_SECONDS = 10


@contextmanager
def local_client(workers: int | None = None, memory_limit: int | None = None) -> Iterator[Client]:
    """Single-threaded workers on loopback, with no dashboard, stopped when the block ends."""
    each = memory_limit or LEAST_WORKER_MEMORY
    workers = workers or max(1, min(machine_cores(), machine_memory() // each))
    setting = "distributed.nanny.pre-spawn-environ"
    environment = {**dask.config.get(setting), **WORKER_ENVIRONMENT}
    before = {name: os.environ.get(name) for name in environment}
    try:
        with (
            tempfile.TemporaryDirectory(prefix="dask-ol2-") as scratch,
            dask.config.set({setting: environment, "temporary-directory": scratch}),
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
        # The nanny sets its workers' variables in this process too.
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def connect(address: str) -> Client:
    """A client of a running scheduler. TLS comes from Dask's configuration."""
    try:
        return Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        cause = error.__cause__ or error
        raise ClusterError(
            redact(f"Cannot reach a scheduler at {address}: {cause}", {})
            + "\nCheck the address, that the scheduler runs and, for tls://, the certificates."
        ) from None
