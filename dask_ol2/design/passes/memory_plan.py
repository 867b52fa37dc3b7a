"""Shares a worker's memory among a strategy's own arrays, the blocks in flight and the cache."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from dask_ol2.cluster.capacity import format_bytes, machine_cores
from dask_ol2.data import tiling
from dask_ol2.data.sources.base import BLOCK_BYTES
from dask_ol2.data.tiling import Tiling
from dask_ol2.design.study import Study
from dask_ol2.errors import MemoryLimitError

#: Copies of a block while it is read: the stored bytes, the decoded ones, and the last block.
COPIES = 3
#: Tasks in a pass. More balance better and lose less to a fault; each costs some milliseconds and
#: a partial result. The count never follows the data's size, so neither does the traffic.
LEAST_TASKS, TASKS_PER_THREAD = 16, 4
#: Entries of a matrix in memory that are worth a thread.
THREAD_ENTRIES = 500_000
#: Blocks read early. A network has more latency to hide than a disk.
AHEAD_LOCAL, AHEAD_REMOTE = 1, 6
#: More passes than this against the grain, and the other strategies need fewer.
MOST_REREADS = 30
#: Arithmetic that is worth a task which reads a whole cohort again.
TASK_OPERATIONS = 10**10
#: The most fits that share a pass. Beyond it, the arithmetic outweighs the read.
MOST_LANES = 48


class Demand(NamedTuple):
    """The bytes that a strategy needs on a worker, apart from the blocks that it reads."""

    #: Kept from one pass to the next, or needed between passes.
    held: int
    #: Needed by each running task.
    task: int
    #: A task's result, while it waits to be merged.
    partial: int = 0

    @property
    def least(self) -> int:
        # Two results are being merged while a third arrives.
        return max(self.held, self.task + 3 * self.partial)


@dataclass(frozen=True)
class MemoryPlan:
    tiling: Tiling
    tasks: int = 1
    ahead: int = 0
    #: Bytes on each worker: for cached blocks, and in all.
    cache: int = 0
    peak: int = 0
    #: How many tasks may sum at once, where there is no room for all their results to wait.
    lanes: int | None = None


def check_chunks(study: Study) -> None:
    budget = study.runner.capacity.budget
    for source in (part for whole in study.inputs.sources for part in whole.parts):
        copies = 4 if source.computed else 2  # Dask computes chunks ahead of their use
        if not source.resident and copies * source.chunk_bytes > budget:
            cure = (
                "Make the dask array with smaller chunks"
                if source.computed
                else "Rechunk it where there is memory for one, with `dask-ol2 convert` or "
                "write_dataset"
            )
            raise MemoryLimitError(
                f"A chunk of {source.name} takes {format_bytes(source.chunk_bytes)}, and {copies} "
                f"times that to read, but a worker can spare {format_bytes(budget)} of its "
                f"{format_bytes(study.runner.capacity.limit)}. {cure}; about "
                f"{format_bytes(min(BLOCK_BYTES, budget // 8))} a chunk is best."
            )


def vector_allowance(study: Study) -> int:
    """The bytes that the vectors of one pass may take, in a task and as its result."""
    n, p = study.inputs.matrix.shape
    capacity = study.runner.capacity
    least = 16 * (n + p)
    return max(least, min(capacity.budget // (12 * capacity.threads), MOST_LANES * least))


def vectors_in_a_pass(study: Study) -> int:
    return vector_allowance(study) // (8 * sum(study.inputs.matrix.shape))


class PassLimits(NamedTuple):
    """What a solver needs to know of where its passes run. Unlike a study, it can travel."""

    vectors: int
    #: A worker's allowance, and whether a pass costs tasks.
    budget: int
    is_distributed: bool

    @classmethod
    def of(cls, study: Study) -> "PassLimits":
        return cls(vectors_in_a_pass(study), study.runner.capacity.budget, not study.runner.inline)


def _threads_in_memory(study: Study, demand: Demand, whole: bool) -> int:
    """BLAS shares out a product by its result, so threads of our own do better on a small one."""
    source, budget = study.inputs.matrix, study.runner.capacity.budget
    if any(getattr(getattr(part, "array", None), "format", "") == "csc" for part in source.parts):
        return 1  # it cannot be cut into rows cheaply
    worth = source.size // (THREAD_ENTRIES if whole else 4 * THREAD_ENTRIES)
    if whole:  # a square is more work than a product, but each thread sums one of its own
        worth = min(worth, math.prod(source.shape) // demand.task)
    return max(1, min(machine_cores(), worth, budget // (2 * demand.task)))


def plan_memory(
    study: Study, demand: Demand, axis: int, whole: bool = False, reread: bool = True
) -> MemoryPlan:
    """Plan passes in bands along `axis`: of necessity if `whole`, else if the chunks allow it."""
    key, plans = (demand, axis, whole, reread, study.runner.capacity), study.memory_plans
    if key not in plans:
        plans[key] = _plan(study, demand, axis, whole, reread)
    return plans[key]


def with_cohort_shared_out(study: Study, plan: MemoryPlan) -> MemoryPlan:
    """For squares that are summed in bands of rows. It gives each thread a run of the samples.

    Calls are stored by variant, so each then reads them all. Packed, that costs far less than its
    share of the arithmetic.
    """
    source, capacity = study.inputs.matrix, study.runner.capacity
    worth = source.size * source.shape[1] // TASK_OPERATIONS
    count = min(capacity.workers * capacity.threads, worth, MOST_REREADS)
    is_packed = any(part.packed for part in source.parts) and not source.computed
    if not is_packed or study.runner.inline or count <= len(plan.tiling.pieces(plan.tasks)):
        return plan
    return replace(plan, tiling=plan.tiling.in_runs(count), tasks=max(plan.tasks, count))


def _plan(study: Study, demand: Demand, axis: int, whole: bool, reread: bool) -> MemoryPlan:
    source, capacity = study.inputs.matrix, study.runner.capacity
    if study.runner.inline:
        tasks = _threads_in_memory(study, demand, whole) if axis == 0 else 1
        if source.is_composite:  # in blocks, or joining its parts would copy them all
            tiles = tiling.bands(source, axis, max(1, capacity.budget // (4 * COPIES * tasks)))
            peak = max(demand.least, tasks * (demand.task + COPIES * tiles.tile_bytes))
            return MemoryPlan(tiles, tasks, peak=peak)
        return MemoryPlan(
            tiling.even(source, tasks), tasks, peak=max(demand.least, tasks * demand.task)
        )
    held = demand.held if reread else 0
    free = max(capacity.budget - held - 2 * demand.partial, capacity.budget // 8)
    cut = tiling.bands if whole else tiling.with_the_grain
    # Fewer tasks at once, with larger blocks, are better than more passes.
    for threads in (capacity.threads, 1):
        room = max(free // threads - demand.task, free // threads // 8) // COPIES
        tiles = cut(source, axis, max(room, source.chunk_bytes, 1))
        if tiles.passes == 1:
            break
    block = max(tiles.tile_bytes, source.chunk_bytes, 1)
    per_task = demand.task + COPIES * block
    threads = max(1, min(capacity.threads, free // per_task))
    spare = max(0, free - threads * per_task)
    wanted = AHEAD_REMOTE if source.remote else 0 if source.computed else AHEAD_LOCAL
    ahead = min(wanted, spare // (2 * threads * block))
    spare -= ahead * 2 * threads * block
    tasks = max(LEAST_TASKS, TASKS_PER_THREAD * capacity.workers * capacity.threads)
    lanes = None
    if threads == capacity.threads and spare >= 3 * demand.partial:
        spare -= 3 * demand.partial
    elif reread or capacity.threads * COPIES * block > free:
        tasks = capacity.workers * threads
    else:
        lanes = capacity.workers * threads
    if source.computed:
        tasks = len(tiles.bands.starts)
    cache = spare if reread and tiles.passes == 1 else 0
    size = source.nbytes if tiles.has_whole(0) else source.stored_bytes
    unused = spare - min(cache, size // capacity.workers)
    return MemoryPlan(
        tiles, tasks, ahead, cache, max(demand.least, capacity.budget - unused), lanes
    )
