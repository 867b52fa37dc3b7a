"""Runs tasks by simply calling them."""

import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from dask_ol2.cluster import blas
from dask_ol2.cluster.capacity import Capacity, machine_memory, memory_here
from dask_ol2.cluster.tasks import Call, Held, Merge, Runner, call_here


class Inline(Runner):
    """For data in memory, which pays nothing for Dask."""

    inline = True

    def __init__(self, limit: int | None) -> None:
        self.capacity = Capacity(1, 1, memory_here(limit, machine_memory()))

    def submit(self, label: str, calls: Sequence[Call], spread: bool = False) -> list[Held]:
        if len(calls) == 1:
            return [call_here(calls[0])]
        with blas.one_thread(), ThreadPoolExecutor(len(calls) - 1) as pool:
            others = pool.map(call_here, calls[1:])
            return [call_here(calls[0]), *others]

    def reduce(self, label: str, calls: Sequence[Call], merge: Merge, fan_in: int) -> Held:
        return functools.reduce(merge, self.submit(label, calls))
