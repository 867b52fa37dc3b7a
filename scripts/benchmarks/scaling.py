"""What a second worker gains, and whether the traffic of scheduler and client follows the rows."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from distributed import Client
from tornado.iostream import IOStream

from benchmarks.common import MIB, Run, heading, in_turn, row, timed, verdict
from benchmarks.problems import dense_store, tall_store
from dask_ol2 import OrderedPenalty, sequences, solve
from dask_ol2.cluster.local import local_client
from dask_ol2.datasets.dataset import Dataset

LEAST_SPEED_UP = 1.7
MANY_WORKERS = 16
#: The most that the traffic may grow when the rows grow fourfold.
MOST_GROWTH = 1.25
#: How long the heartbeats of an idle cluster are counted.
IDLE_SECONDS = 10


def fit(data: Dataset, client: Client) -> None:
    n, p = data.shape
    weights = 0.01 * n * sequences.bh(p, 0.1)
    penalty = OrderedPenalty(l1=weights, l2=weights)
    result = solve(data.X, data.y, penalty, fit_intercept=True, client=client, progress=False)
    if not result.converged:
        raise RuntimeError(f"The fit ended with a gap of {result.gap:.1e}.")


def _products(p: int, count: int) -> None:
    block = np.ones((1000, p))
    for _ in range(count):
        block.T @ block


def arithmetic(data: Dataset, client: Client) -> None:
    """The fit's products and nothing else, in equal shares: the most that the cores allow."""
    (n, p), workers = data.shape, len(client.nthreads())
    client.run(_products, p, n // (1000 * workers))


def speed_up(run: Run) -> None:
    data = tall_store(run)
    with local_client(1, 1024 * MIB) as one, local_client(2, 1024 * MIB) as two:
        works = [partial(work, data, client) for work in (fit, arithmetic) for client in (one, two)]
        in_turn(1, *works[:2])  # imports, and the page cache
        seconds = [median for median, _ in in_turn(1, *works)]
    title = "Single-threaded workers on {:,} × {:,}".format(*data.shape)
    heading(title, "work", "one (s)", "two (s)", "speed-up", f"at least {LEAST_SPEED_UP}×")
    for name, (alone, paired) in (("the fit", seconds[:2]), ("its products alone", seconds[2:])):
        met = verdict(alone >= LEAST_SPEED_UP * paired) if name == "the fit" else ""
        row(name, f"{alone:.2f}", f"{paired:.2f}", f"{alone / paired:.2f}×", met)


@contextmanager
def counting_bytes() -> Iterator[Counter[int]]:
    """The bytes that each thread of this process sends and receives over Dask's sockets."""
    counts: Counter[int] = Counter()

    def counted(method: Any) -> Any:
        def call(stream: IOStream, buffer: Any) -> Any:
            size = method(stream, buffer)
            counts[threading.get_ident()] += size or 0
            return size

        return call

    methods = {name: counted(getattr(IOStream, name)) for name in ("read_from_fd", "write_to_fd")}
    with patch.multiple(IOStream, **methods):
        yield counts


def thread_of(client: Client) -> int:
    """That of its event loop, which a local cluster's scheduler shares with the first client."""

    async def asked() -> int:
        return threading.get_ident()

    return int(client.sync(asked))


def traffic(run: Run) -> None:
    large = tall_store(run)
    stores = [dense_store(run, large.shape[0] // 4, large.shape[1], 20, "float64"), large]
    workers = max(2, min(MANY_WORKERS, run.scaled(MANY_WORKERS)))
    # A client that is given only the address has an event loop, and so a thread, of its own.
    with local_client(workers, 512 * MIB) as owner, Client(owner.scheduler.address) as client:
        threads = {"scheduler": thread_of(owner), "client": thread_of(client)}
        assert len(set(threads.values())) == 2
        fit(stores[0], client)
        with counting_bytes() as idle:
            quiet, _ = timed(partial(time.sleep, IDLE_SECONDS))
        columns = [f"{who}{net} (kB)" for who in threads for net in ("", ", less heartbeats")]
        heading(f"Bytes sent and received in a fit on {workers} workers", "rows", "s", *columns)
        nets = []
        for data in stores:
            with counting_bytes() as counts:
                seconds, _ = timed(partial(fit, data, client))
            nets.append({t: counts[t] - idle[t] * seconds / quiet for t in threads.values()})
            sizes = [size for t in threads.values() for size in (counts[t], nets[-1][t])]
            row(f"{data.shape[0]:,}", f"{seconds:.1f}", *(f"{size / 1e3:,.0f}" for size in sizes))
    print()
    for who, thread in threads.items():
        growth = nets[1][thread] / nets[0][thread]
        print(
            f"The {who}'s grows {growth:.2f}× for 4× the rows (at most {MOST_GROWTH}×: "
            f"{verdict(0 < growth <= MOST_GROWTH)}). When idle, {idle[thread] / quiet:,.0f} B/s."
        )


def main(run: Run) -> None:
    for label, benchmark in (("speed-up", speed_up), ("traffic", traffic)):
        if run.wants(label):
            benchmark(run)
