"""Searches whose Gram matrix outgrows a worker: passes, time, and what more workers share."""

import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

from distributed import Client
from sklearn.base import clone

from benchmarks.common import MIB, Run, heading, row, timed, verdict, watched_cluster
from benchmarks.problems import dense_store, sparse_store
from benchmarks.scaling import counting_bytes, thread_of
from dask_ol2 import ConvergenceWarning, OrderedElasticNetCV, OrderedRidgeCV

SEARCHES = OrderedRidgeCV(patience=5), OrderedElasticNetCV(patience=5)
#: Rows, columns and each worker's MiB. Then the most passes, and the most times `A.T @ A`.
DENSE = 50_000, 4000, 512, 8, 10
#: Rows, columns, the entries in a row, each worker's MiB, and the most passes.
SPARSE = 300_000, 12_000, 360, 4096, 6
WORKERS, LOOK_SECONDS = (2, 16), 3


def _floor(data: Any) -> float:
    """In the store's own precision, on all the cores."""
    A = data.X[:]
    return timed(lambda: A.T @ A)[0]


def _search(search: Any, data: Any, mib: int, passes: int) -> list[Any]:
    with watched_cluster(2, mib * MIB) as cluster:
        seconds, model = timed(partial(clone(search).fit, data.X, data.y))
        is_met = model.n_passes_ <= passes and not cluster.restarts
        cells = ["{:,} × {:,}".format(*data.shape), mib, f"`{search!r}`", model.alphas_.size]
        cells += [f"{model.n_passes_:.1f} (≤ {passes}: {verdict(is_met)})", f"{seconds:.0f}"]
        return [*cells, cluster.restarts, cluster.peak_mib, seconds]


def searches(run: Run) -> None:
    columns = "matrix", "a worker's MiB", "search", "alphas", "passes", "seconds", "restarts"
    heading("Two workers", *columns, "peak, MiB", "`A.T @ A`, s", "ratio")
    n, p, mib, passes, most = DENSE
    if wanted := [search for search in SEARCHES if run.wants(f"dense {search!r}")]:
        data = dense_store(run, run.scaled(n), p, 20, "float32")
        floor = _floor(data)
    for search in wanted:
        *cells, seconds = _search(search, data, mib, passes)
        ratio = seconds / floor
        row(*cells, f"{floor:.1f}", f"{ratio:.1f} (≤ {most}: {verdict(ratio <= most)})")
    if run.wants("sparse"):
        n, p, per_row, mib, passes = SPARSE
        data = sparse_store(run, run.scaled(n), per_row, p // 2, p)
        row(*_search(SEARCHES[0], data, mib, passes)[:-1], "", "")


def _most_held(dask_scheduler: Any) -> int:
    """The bytes of the fullest worker's results. A worker would need 130 MiB to import this."""
    return max(int(worker.nbytes) for worker in dask_scheduler.workers.values())


def shares(run: Run) -> None:
    (n, p, mib, *_), search = DENSE, SEARCHES[0]
    data = dense_store(run, run.scaled(n), p, 20, "float32")
    columns = (
        "workers",
        "passes",
        "most held in mid-search, MiB",
        "most computing, s",
        "all computing, s",
    )
    heading(
        "{!r} of {:,} × {:,}".format(search, *data.shape), *columns, "scheduler, MB", "restarts"
    )
    for workers in WORKERS:
        with watched_cluster(workers, mib * MIB) as cluster:
            owner, held = cluster.client, []
            # A client that is given only the address has a thread of its own.
            with Client(owner.scheduler.address) as client, counting_bytes() as counts:
                before = owner.run(time.process_time)
                with _watching(owner, held):
                    model = clone(search).set_params(client=client).fit(data.X, data.y)
                spent = [t - before[worker] for worker, t in owner.run(time.process_time).items()]
            figures = (
                held[len(held) * 3 // 4] / MIB,
                max(spent),
                sum(spent),
                counts[thread_of(owner)] / 1e6,
            )
            row(
                workers, f"{model.n_passes_:.1f}", *(f"{f:,.0f}" for f in figures), cluster.restarts
            )


@contextmanager
def _watching(client: Client, held: list[int]) -> Iterator[None]:
    """Every few seconds, note what the fullest worker holds."""
    stop = threading.Event()

    def watch() -> None:
        while not stop.wait(LOOK_SECONDS):
            held.append(client.run_on_scheduler(_most_held))

    with ThreadPoolExecutor(1) as pool:
        watcher = pool.submit(watch)
        try:
            yield
        finally:
            stop.set()
        watcher.result()


def main(run: Run) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)  # so that every fit is certified
        searches(run)
        if run.wants("shares"):
            shares(run)
