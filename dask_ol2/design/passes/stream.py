"""Passes over the matrix: one task for each piece, with cached blocks and counted reads."""

import dataclasses
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dask_ol2 import progress
from dask_ol2.arrays import Block, Indices
from dask_ol2.cluster import blas
from dask_ol2.cluster.tasks import Call, Held, Merge
from dask_ol2.data import blocks
from dask_ol2.data.sources.base import Reader, relative
from dask_ol2.data.tiling import Tiling
from dask_ol2.design.passes.memory_plan import MemoryPlan
from dask_ol2.design.study import Study
from dask_ol2.errors import DataWarning, warn
from dask_ol2.storage.checkpoint import Checkpoint
from dask_ol2.storage.tally import Tally


class Tile(NamedTuple):
    #: Counted from the piece's corner, as the slices of vectors that its task was given are.
    rows: slice
    columns: slice
    #: The block's place in the whole matrix.
    origin: tuple[int, int]
    block: Block


@dataclass(repr=False)
class TaskResult:
    """A task's result, and what was read to get it."""

    value: Any
    tally: Tally

    def __sizeof__(self) -> int:
        """Dask decides by this what to move, and what to spill."""
        return _size(self.value)


def _size(value: Any) -> int:
    if isinstance(value, np.ndarray) or sp.issparse(value):
        return blocks.nbytes(value)
    if isinstance(value, dict):
        value = list(value.values())
    elif dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    return sum(map(_size, value)) if isinstance(value, list | tuple) else value.__sizeof__()


class Codec(NamedTuple):
    """How the results of a pass are kept in a checkpoint."""

    pack: Callable[[Any], dict[str, Any]]
    unpack: Callable[[dict[str, Any]], Any]


class Memo(NamedTuple):
    """A piece's entry in a checkpoint."""

    checkpoint: Checkpoint
    name: str
    codec: Codec
    #: Whether a lookup takes a request, and will find nothing unless this task is being repeated.
    is_doubtful: bool


class _AlreadySavedError(Exception):
    pass


@dataclass(frozen=True, repr=False)
class Piece:
    """One task's share of a pass."""

    tiling: Tiling
    ahead: int
    #: Whether this pass is the one that loaded the cache, and so counts its reads.
    fresh: bool
    memo: Memo | None
    #: Whether the progress bar counts tiles. In memory it counts fits.
    counted: bool

    def run(
        self,
        function: Callable[..., Any],
        reader: Reader | None,
        cached: TaskResult | None,
        *args: Any,
    ) -> TaskResult:
        tally = Tally()
        if self.memo is None:
            return TaskResult(function(Tiles(self, reader, cached, tally), *args), tally)
        checkpoint, name, codec, is_doubtful = self.memo
        with ThreadPoolExecutor(1) as pool:
            lookup = pool.submit(checkpoint.load, name)

            def check() -> None:
                if lookup.result() is not None:
                    raise _AlreadySavedError

            with suppress(_AlreadySavedError):
                if not is_doubtful:  # otherwise the first tile is read meanwhile
                    check()
                value = function(Tiles(self, reader, cached, tally, check), *args)
        if (saved := lookup.result()) is not None:
            tally.absent.update(saved.pop("absent").tolist())
            progress.advance(len(self.tiling.spans()))
            return TaskResult(codec.unpack(saved), tally)
        checkpoint.save(name, {**codec.pack(value), "absent": np.array(sorted(tally.absent), str)})
        return TaskResult(value, tally)


class Tiles:
    """The tiles of a piece, in order. A task that needs only the first ones cuts `spans` short."""

    def __init__(
        self,
        piece: Piece,
        reader: Reader | None,
        cached: TaskResult | None,
        tally: Tally,
        before_each: Callable[[], object] = bool,
    ) -> None:
        self._before_each = before_each
        self._piece, self._reader, self._cached, self.tally = piece, reader, cached, tally
        self.spans, self.extent = piece.tiling.spans(), piece.tiling.extent
        self.largest = piece.tiling.tile_bytes

    def __iter__(self) -> Iterator[Tile]:
        kept = [] if self._cached is None else self._cached.value[: len(self.spans)]
        if self._cached is not None and self._piece.fresh:
            self.tally.add(self._cached.tally)
        rest = self.spans[len(kept) :]
        read = self._reader.blocks(rest, self.tally, self._piece.ahead) if self._reader else ()
        top, left = (part.start for part in self.extent)
        for (rows, columns), block in zip(self.spans, chain(kept, read), strict=True):
            origin = rows.start, columns.start
            self._before_each()
            yield Tile(relative(rows, top), relative(columns, left), origin, block)
            progress.advance(self._piece.counted)


def _load(tiling: Tiling, count: int, ahead: int, reader: Reader | None) -> TaskResult:
    tally, loaded = Tally(), []
    for block in reader.blocks(tiling.spans()[:count], tally, ahead) if reader else ():
        loaded.append(block)
        progress.advance(0)  # lets a cancelled task end
    return TaskResult(loaded, tally)


def merge_results(merge: Merge, first: TaskResult, second: TaskResult) -> TaskResult:
    tally = Tally()
    tally.add(first.tally)
    tally.add(second.tally)
    return TaskResult(merge(first.value, second.value), tally)


def _extend(
    merge: Merge, before: TaskResult | None, function: Callable[..., Any], *args: Any
) -> TaskResult:
    result = function(*args)
    return result if before is None else merge(before, result)


def _digest(describe: Callable[[Any], Any], result: TaskResult) -> TaskResult:
    return TaskResult(describe(result.value), result.tally)


def tally_of(result: TaskResult) -> Tally:
    return result.tally


def _second(result: TaskResult) -> Any:
    return result.value[1]


#: The further arguments of the task for a piece, from its number, its rows and its columns.
Arguments = Callable[[int, slice, slice], tuple[Any, ...]]


class Stream:
    def __init__(self, study: Study, memory: MemoryPlan, is_recut: bool = False) -> None:
        """One that `is_recut` has the plan's pieces, not those that a checkpoint began with."""
        self.study, self._runner, self.memory = study, study.runner, memory
        self.source, self.tiling = study.inputs.matrix, memory.tiling
        self.pieces = self.tiling.pieces(memory.tasks if is_recut else self._task_count())
        self._readers = self.source.readers([piece.extent for piece in self.pieces])
        #: For each piece: its cached blocks, and the reader for the rest, if there is a rest.
        self._inputs: list[tuple[Any, Held | None]] = [(reader, None) for reader in self._readers]
        #: The workers to which the cache was dealt.
        self._roster: object = None
        self.planned_cache = memory.cache
        if self.tiling.passes > 1:
            lines = ("rows", "columns")[self.tiling.axis]
            warn(
                f"The matrix is needed in bands of {lines}, but is chunked the other way, so going "
                f"through it once takes {self.tiling.passes} passes. `dask-ol2 convert` or "
                "write_dataset copies it into chunks that suit its shape.",
                DataWarning,
            )

    def _task_count(self) -> int:
        """A resumed fit cuts the pieces that were saved, whatever workers it has now."""
        checkpoint, tasks = self.study.checkpoint, self.memory.tasks
        if checkpoint is None:
            return tasks
        if (saved := checkpoint.load("tasks")) is not None:
            return int(saved["count"])
        checkpoint.save("tasks", {"count": tasks})
        return tasks

    def keeping_the_cores(self) -> AbstractContextManager[None]:
        """For work between passes. BLAS threads spin on after it, and would slow our own."""
        threaded = self._runner.inline and len(self.pieces) > 1
        return blas.one_thread() if threaded else nullcontext()

    @cached_property
    def _share_bytes(self) -> int:
        """Of one worker's share of the data."""
        pieces = -(-len(self.pieces) // self._runner.capacity.workers)
        return pieces * max(len(piece.spans()) for piece in self.pieces) * self.tiling.tile_bytes

    @property
    def cached(self) -> int:
        """The most bytes that a worker's cache now takes."""
        return min(self._share_bytes, self.memory.cache)

    def borrow(self, wanted: int) -> int:
        """Up to so many bytes of each worker's cache. One that holds all the data stays whole."""
        planned, needed = self.planned_cache, self._share_bytes
        taken = min(wanted, planned - needed * (needed <= planned))
        if planned - taken < self.cached:
            self.memory = dataclasses.replace(self.memory, cache=planned - taken)
            self.drop_cache()
        return taken

    def take(self, columns: Indices) -> Block | None:
        """Some columns as rows, if they can be had with no pass."""
        return self.source.take(columns, self.study.tally)

    def drop_cache(self) -> None:
        """Leave the workers' memory to others, until the next pass."""
        self._inputs, self._roster = [(reader, None) for reader in self._readers], None

    def _fill_cache(self) -> None:
        """Keep the first blocks of every piece, so that all workers hold a like share."""
        workers = self._runner.present
        each = -(-len(self.pieces) // workers)
        room = self.memory.cache // self.tiling.tile_bytes if self.tiling.tile_bytes else each
        sizes = [len(piece.spans()) for piece in self.pieces]
        fits = max(sum(sizes[worker::workers]) for worker in range(workers)) <= room
        calls, rests = [], []
        for k, piece in enumerate(self.pieces):
            turn, reader = k // workers, self._readers[k]
            count = room * (turn + 1) // each - room * turn // each
            count = sizes[k] if fits else min(sizes[k], count)
            calls.append(Call(_load, (piece, count, self.memory.ahead, reader if count else None)))
            rests.append(None if count == sizes[k] else reader)
        self._inputs = []  # the old cache makes room first
        self._inputs = list(
            zip(rests, self._runner.submit("cache", calls, spread=True), strict=True)
        )

    def _memos(self, label: str, codec: Codec | None) -> dict[int, Memo]:
        if not (codec and (checkpoint := self.study.checkpoint)):
            return {}
        is_remote, found = not checkpoint.location.is_local, {}
        known = checkpoint.entries() if is_remote else ()
        for k, (rows, columns) in enumerate(piece.extent for piece in self.pieces):
            name = f"{label}-{rows.start}-{rows.stop}-{columns.start}-{columns.stop}"
            is_doubtful = is_remote and checkpoint.file_of(name) not in known
            found[k] = Memo(checkpoint, name, codec, is_doubtful)
        return found

    def calls(
        self, label: str, function: Callable[..., Any], arguments: Arguments, codec: Codec | None
    ) -> list[Call]:
        """Those of a pass. Whoever runs them adds each result's tally to the study's."""
        memos = self._memos(label, codec)
        # A pass that may come from a checkpoint should read nothing for the cache's sake.
        # Tasks follow their cached blocks, so those are dealt again when workers come or go.
        roster = self._runner.roster() if self.memory.cache and not memos else self._roster
        fresh, self._roster = roster != self._roster, roster
        if fresh:
            self._fill_cache()
        if not self._runner.inline:
            done = self.study.tally.elements / max(1, self.source.size)
            tiles = len(self.tiling.bands.starts) * len(self.tiling.across.starts)
            progress.stage(f"Pass {done + 1:.0f} ({label})", tiles, "block")
            if self.study.on_pass is not None:
                self.study.on_pass(done)
        return [
            Call(
                Piece(piece, self.memory.ahead, fresh, memos.get(k), not self._runner.inline).run,
                (function, *self._inputs[k], *arguments(k, *piece.extent)),
            )
            for k, piece in enumerate(self.pieces)
        ]

    def _opened(self, result: TaskResult) -> Any:
        self.study.tally.add(result.tally)
        return result.value

    def _fetched(self, label: str, calls: list[Call]) -> list[Any]:
        held = self._runner.submit(label, calls)
        return [self._opened(result) for result in self._runner.fetch(held)]

    def map(self, label: str, function: Callable[..., Any], arguments: Arguments) -> list[Any]:
        """function(tiles, *arguments) of every piece, brought here."""
        return self._fetched(label, self.calls(label, function, arguments, None))

    def map_holding(
        self, label: str, function: Callable[..., Any], arguments: Arguments
    ) -> list[tuple[Any, Held]]:
        """The same for a function that gives a pair, whose second stays on the cluster."""
        pairs = self._runner.submit(label, self.calls(label, function, arguments, None))
        seconds = self._runner.submit("kept", [Call(_second, (pair,)) for pair in pairs])
        firsts = self._runner.submit("digest", [Call(_digest, (itemgetter(0), p)) for p in pairs])
        del pairs
        found: list[Any] = []
        while firsts:  # a few at a time, since each is copied on its way here
            some, firsts = firsts[: self._runner.present], firsts[self._runner.present :]
            found += map(self._opened, self._runner.fetch(some))
        return list(zip(found, seconds, strict=True))

    def in_waves(
        self, label: str, function: Callable[..., Any], arguments: Arguments, codec: Codec
    ) -> Iterator[Any]:
        """The same, for results so large that a thread should not start another beside its last."""
        calls, capacity = self.calls(label, function, arguments, codec), self._runner.capacity
        for start in range(0, len(calls), step := capacity.workers * capacity.threads):
            yield from self._fetched(label, calls[start : start + step])

    def sum(
        self, label: str, function: Callable[..., Any], arguments: Arguments, merge: Merge
    ) -> Any:
        """The merged results, brought here."""
        calls = self.calls(label, function, arguments, None)
        held = self._runner.reduce(label, calls, partial(merge_results, merge), 4)
        return self._opened(self._runner.fetch([held])[0])

    def _chained(self, label: str, calls: list[Call], merge: Merge, lanes: int) -> list[Call]:
        """Start runs of calls in which each adds to the one before. Returns the last of each."""
        step = -(-len(calls) // lanes)
        runs = [calls[start : start + step] for start in range(0, len(calls), step)]
        sums: list[Held] = [None] * len(runs)

        def link(run: int) -> Call:
            function, args = runs[run].pop(0)
            return Call(_extend, (merge, sums[run], function, *args))

        while going := [k for k, run in enumerate(runs) if len(run) > 1]:
            started = self._runner.submit(label, [link(k) for k in going])
            for k, held in zip(going, started, strict=True):
                sums[k] = held
        return [link(k) for k in range(len(runs))]

    def hold(
        self,
        label: str,
        function: Callable[..., Any],
        arguments: Arguments,
        merge: Merge,
        describe: Callable[[Any], Any],
        codec: Codec | None,
    ) -> tuple[Held, Any]:
        """The merged results as a result that stays on the cluster, and `describe` of them."""
        calls = self.calls(label, function, arguments, codec)
        merge = partial(merge_results, merge)
        if self.memory.lanes is not None:
            calls = self._chained(label, calls, merge, self.memory.lanes)
        held = self._runner.reduce(label, calls, merge, 2)
        return held, self._opened(self._runner.run("summary", _digest, describe, held))
