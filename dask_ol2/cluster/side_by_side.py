"""Independent pieces of work in this process, side by side."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from dask_ol2 import progress
from dask_ol2.cluster import blas
from dask_ol2.cluster.capacity import machine_cores

Item = TypeVar("Item")
Found = TypeVar("Found")


def in_threads(items: Sequence[Item], work: Callable[[Item, int], Found]) -> list[Found]:
    """work(item, threads) of each, on all the cores. It is for work that is mostly compiled."""
    threads = min(len(items), machine_cores())
    if threads <= 1:
        return [work(item, 1) for item in items]
    listener = progress.current()

    def work_in_thread(item: Item) -> Found:
        with progress.listening(listener):
            return work(item, threads)

    with blas.one_thread(), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work_in_thread, items))
