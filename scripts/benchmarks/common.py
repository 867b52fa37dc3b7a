"""Timing, tables and watched clusters."""

import multiprocessing
import re
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distributed import Client
from joblib import Parallel, delayed
from joblib.externals.loky import get_reusable_executor

from dask_ol2 import ConvergenceWarning
from dask_ol2.cluster.local import local_client

MIB = 2**20


@dataclass(frozen=True)
class Run:
    folder: Path
    repeats: int
    seed: int
    scale: float
    only: str

    def scaled(self, size: int) -> int:
        return max(1, round(size * self.scale))

    def wants(self, label: str) -> bool:
        return re.search(self.only, label) is not None


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def in_turn(repeats: int, *works: Callable[[], Any]) -> list[tuple[float, Any]]:
    """The median seconds and the last result of each work. They take turns, to share any drift."""
    rounds = [[timed(work) for work in works] for _ in range(repeats)]
    return [
        (statistics.median(t for t, _ in runs), runs[-1][1]) for runs in zip(*rounds, strict=True)
    ]


def in_a_fresh_process(work: Callable[..., Any], *arguments: Any) -> Any:
    """So that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def untimed(work: Callable[..., Any], arguments: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
    """The results in order, from a process for each core. Every fit must be certified."""
    calls = (delayed(_certified)(work, *each) for each in arguments)
    yield from Parallel(n_jobs=-1, return_as="generator")(calls)
    get_reusable_executor().shutdown()


def _certified(work: Callable[..., Any], *arguments: Any) -> Any:
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        return work(*arguments)


def heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def peak_resident() -> int:
    """The most memory that this process has held, in bytes. Linux only."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024


@dataclass(frozen=True)
class Watched:
    client: Client
    _addresses: frozenset[str]

    @property
    def restarts(self) -> int:
        return len(self._addresses - set(self.client.nthreads()))

    @property
    def peak_mib(self) -> int:
        """Of the worker that has held the most."""
        return max(self.client.run(peak_resident).values()) // MIB


@contextmanager
def watched_cluster(workers: int = 2, memory: int = 512 * MIB) -> Iterator[Watched]:
    with local_client(workers, memory) as client:
        yield Watched(client, frozenset(client.nthreads()))
