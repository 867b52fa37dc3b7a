"""Real processes, and the means to stop them at a chosen moment. Workers import this too."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Thread

import dask
import numpy as np
import psutil
import zarr
from distributed import Client, LocalCluster, WorkerPlugin
from distributed.utils import key_split
from zarr.storage import LocalStore, WrapperStore

from dask_ol2 import OrderedPenalty, Settings, open_dataset, sequences, solve
from dask_ol2.cluster.local import KEEP_NANNIES, WORKER_ENVIRONMENT
from dask_ol2.datasets.staging import drafting
from dask_ol2.storage.location import Location

ROOT = Path(__file__).parents[2]
#: Only a failing test waits this long.
PATIENCE = 90
STRATEGIES = ["gram", "kernel", "working_set", "matrix_free"]
#: The shape of a study that is one block, unless its memory limit is lowered.
SMALL = (2048, 48)


def until(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"{what} never came about"
        time.sleep(0.03)
    return found


def in_background(function, *args, **options):
    future = Future()

    def run():
        try:
            future.set_result(function(*args, **options))
        except BaseException as error:
            future.set_exception(error)

    Thread(target=run, daemon=True).start()
    return future


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def own_cluster(workers, memory_limit="1GiB", threads_per_worker=1, **options):
    with (
        dask.config.set(KEEP_NANNIES),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=threads_per_worker,
            memory_limit=memory_limit,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def environment(**more):
    """For a child process: this interpreter's commands first, and none of our workers' tuning.

    Other settings stay. With another OPENBLAS_CORETYPE, say, the child would round differently.
    """
    leaked = ("DASK_INTERNAL", *WORKER_ENVIRONMENT)
    kept = {name: value for name, value in os.environ.items() if not name.startswith(leaked)}
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return {**kept, "PATH": path, "PYTHONPATH": str(ROOT), **more}


@contextmanager
def running(command, log, env=None, **options):
    """A process in a group of its own, which is killed with its children at the end."""
    with open(log, "w") as output:
        process = subprocess.Popen(
            list(map(str, command)),
            env=env or environment(),
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
            **options,
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def listening_hosts(pids):
    parents = [psutil.Process(pid) for pid in pids]
    family = parents + [child for parent in parents for child in parent.children(recursive=True)]
    sockets = [connection for process in family for connection in process.net_connections()]
    return {found.laddr.ip for found in sockets if found.status == psutil.CONN_LISTEN}


def leftovers(client):
    """The tasks that the scheduler knows of, and those that the workers run or hold."""

    def of_worker(dask_worker):
        return [*dask_worker.state.tasks, *dask_worker.data]

    known = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks))
    return known + [key for keys in client.run(of_worker).values() for key in keys]


class Gate(WrapperStore):
    """Logs each chunk that any process reads, and holds up all reads after the first `free`."""

    def __init__(self, path, folder, free=None):
        super().__init__(LocalStore(path, read_only=True))
        self.folder, self.free = Path(folder), free
        self.folder.mkdir(exist_ok=True)

    def array(self):
        return zarr.open_array(self, path="X", mode="r")

    def _note(self, name, key):
        with open(self.folder / name, "a") as file:
            file.write(f"{os.getpid()} {key}\n")

    def _noted(self, name):
        log = self.folder / name
        lines = log.read_text().splitlines() if log.exists() else []
        return [(int(pid), key) for pid, key in map(str.split, lines)]

    async def get(self, key, prototype, byte_range=None):
        if "/c/" in key:
            if self.free is not None and len(self.reads()) >= self.free:
                self._note("waiting", key)
                deadline = time.monotonic() + PATIENCE
                while not (self.folder / "open").exists() and time.monotonic() < deadline:
                    await asyncio.sleep(0.02)
            self._note("reads", key)
        return await self._store.get(key, prototype, byte_range)

    def reads(self):
        """Pairs of a process and a chunk."""
        return self._noted("reads")

    def await_reader(self, fit=None):
        """The first process that was held up. A fit that fails first has its error raised."""
        if fit is not None:
            until(lambda: self._noted("waiting") or fit.done(), "a read at the gate")
            assert not (fit.done() and fit.result()), "the fit ended before the gate"
        return until(lambda: self._noted("waiting"), "a read at the gate")[0][0]

    def open(self):
        (self.folder / "open").touch()


class DiesAt(WorkerPlugin):
    """Kills the worker that starts the cluster's `turn`th task of some kind."""

    name = "dies-at"

    def __init__(self, kind, turn, log):
        self.kind, self.turn, self.log = kind, turn, log

    def transition(self, key, start, finish, **_):
        if finish == "executing" and key_split(key) == self.kind:
            with open(self.log, "ab", buffering=0) as file:
                file.write(b".")
                if file.tell() == self.turn:
                    os.kill(os.getpid(), signal.SIGKILL)


class Study:
    """A dataset in 32 chunks, wide if its strategy likes that, and too large to cache whole."""

    CHUNKS = 32

    def __init__(self, folder, strategy, shape=(32768, 192), storage_options=None):
        wide = strategy in ("kernel", "working_set")
        n, p = shape[::-1] if wide else shape
        generator = np.random.default_rng(0)
        self.A = 0.5 + generator.standard_normal((n, p))
        self.b = self.A[:, :3] @ [2.0, -1.5, 1.0] + 3 + generator.standard_normal(n)
        self.path, step = f"{folder}/{strategy}.zarr", shape[0] // self.CHUNKS
        if not (location := Location.of(self.path, storage_options)).exists():
            with drafting(location, overwrite=False) as draft:
                draft.array("X", (n, p), (n, step) if wide else (step, p), float)[:] = self.A
                draft.array("y", (n,), (n,), float)[:] = self.b
        self.X = open_dataset(self.path, storage_options=storage_options).X
        weights = sequences.bh(p, 0.1)
        self.penalty = OrderedPenalty(
            l1=(0.1 if strategy == "kernel" else 25) * weights,
            l2=(2000 if strategy == "kernel" else 20) * weights,
        )
        self.options = {
            "fit_intercept": True,
            "strategy": strategy,
            "settings": Settings(polish=False),
            "tol": 1e-3,  # for the sake of few passes
            "memory_limit": "150MB",
        }

    def solve(self, X=None, **options):
        X = self.X if X is None else X
        return solve(X, self.b, self.penalty, **{**self.options, **options})

    def check(self, fit):
        """The fit is certified, and the objective that it reports is that of its coefficients."""
        magnitudes = np.sort(np.abs(fit.coef))[::-1]
        penalty = self.penalty.l1 @ magnitudes + self.penalty.l2 @ magnitudes**2 / 2
        loss = np.sum((self.b - self.A @ fit.coef - fit.intercept) ** 2) / 2
        assert fit.converged
        np.testing.assert_allclose(fit.objective, loss + penalty, rtol=1e-9)
