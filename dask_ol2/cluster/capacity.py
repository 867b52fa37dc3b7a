"""How much memory and how many threads the work may use."""

import functools
import os
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import psutil

#: What a worker process takes before it holds any data: Python, Dask, NumPy, SciPy and zarr.
BASELINE = 140 * 2**20


@dataclass(frozen=True)
class Capacity:
    workers: int
    #: Threads and memory limit of each worker.
    threads: int
    limit: int

    @property
    def budget(self) -> int:
        """The bytes of arrays that one worker may hold. Dask spills at 70% of its limit."""
        return int(max(0.4 * self.limit, 0.7 * self.limit - BASELINE))


def parse_limit(value: Any) -> int | None:
    """A memory limit such as "512MiB", in bytes."""
    if value is None:
        return None
    size = 0
    with suppress(ValueError, OverflowError):
        if isinstance(value, str):
            from dask.utils import parse_bytes

            size = parse_bytes(value) if any(c.isdigit() for c in value) else 0
        elif isinstance(value, Real) and not isinstance(value, bool):
            size = int(float(value))
    if size <= 0:
        raise ValueError(
            f"memory_limit must be a positive number of bytes or a size such as '512MiB', "
            f"got {value!r}."
        )
    return size


def format_bytes(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} PiB"


@functools.cache
def machine_memory() -> int:
    """This machine's memory, or its container's limit."""
    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return int(min(limits))


def machine_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
