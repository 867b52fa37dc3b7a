"""The passes that sum a Gram matrix in tiles, which then stay on the workers.

A task sums a group of tiles over a run of the rows. Groups are as few as memory allows, since each
is a pass. More workers share out the rows instead, and then each keeps a part of the sum.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block, Indices, Matrix, Vector
from dask_ol2.cluster.tasks import Call, Held, Shared
from dask_ol2.data import blocks
from dask_ol2.data.sources.memory import cut
from dask_ol2.design.passes.memory_plan import COPIES, MOST_REREADS, Demand, MemoryPlan, plan_memory
from dask_ol2.design.passes.stream import Codec, Stream, TaskResult, Tiles, tally_of
from dask_ol2.design.resampling import Resampling, Splits
from dask_ol2.design.row_blocks import Layer
from dask_ol2.design.squares import worth_expanding
from dask_ol2.design.study import Study
from dask_ol2.design.tiles import GramTile, assembled, tile_edges, triangle_bytes
from dask_ol2.storage.tally import Tally

#: Tiles may fill this share of a worker's allowance. The rest is for the blocks being read.
RESIDENT = 0.8
#: Beyond that, Dask spills them. They may then be so many times the allowances, and one task's may
#: be this share of an allowance, since it is copied as it comes back from disk.
MOST_SPILLED, SPILLED_TASK = 4, 0.25
#: Of a dask array, a task's tile may be this share of an allowance, and stands so many times.
COMPUTED_TASK, COMPUTED_COPIES = 0.12, 4
#: Rows wait until a block has about so many, since each product rewrites all of a task's tiles. Of
#: a sparse matrix, it is so many entries in a column.
DEPTH = 384


class Layout(NamedTuple):
    #: The passes, and the runs of rows into which each is cut. There is a tile for each pair.
    groups: int
    runs: int
    #: Of all the tiles, and of the blocks that may wait in a task.
    size: int
    waiting: int
    spills: bool
    plan: MemoryPlan

    @property
    def passes(self) -> int:
        """With the survey that goes before."""
        return 1 + self.groups * self.plan.tiling.passes


def _by_chunks(study: Study, size: int, spills: bool) -> Layout | None:
    """For a dask array. Each of its bands adds to a group, which is one small tile."""
    capacity = study.runner.capacity
    groups = -(-size // int(COMPUTED_TASK * capacity.budget // capacity.threads))
    held = min(
        size // capacity.workers,
        int((RESIDENT - COMPUTED_COPIES * COMPUTED_TASK) * capacity.budget),
    )
    task = size // groups
    plan = plan_memory(study, Demand(0, 2 * task + held // capacity.threads, task), 0, True, False)
    # Sums that are chained never wait in numbers.
    plan = replace(
        plan, lanes=capacity.workers * capacity.threads, peak=min(plan.peak, capacity.budget)
    )
    return None if groups > MOST_REREADS else Layout(groups, 1, size, 0, spills, plan)


def layout_of(study: Study) -> Layout | None:
    """None where the workers have no room for it."""
    source, capacity, runner = study.inputs.matrix, study.runner.capacity, study.runner
    p, squares = source.shape[1], Resampling.of(study).count
    size = squares * triangle_bytes(p + study.inputs.targets.shape[1] + 1)
    lanes, share = capacity.workers * capacity.threads, capacity.budget // capacity.threads
    resident = RESIDENT - COMPUTED_COPIES * COMPUTED_TASK * source.computed
    spills = size > resident * capacity.budget * capacity.workers
    is_too_large = size > MOST_SPILLED * capacity.budget * capacity.workers
    if runner.inline or is_too_large or (spills and not runner.spills):
        return None
    if source.computed:
        return _by_chunks(study, size, spills)
    fewest = -(-size // int((SPILLED_TASK if spills else RESIDENT) * share))
    # With several runs, a worker holds a group and then also the parts that it adds up.
    runs = max(1, lanes // (2 * fewest))
    groups = fewest if runs > 1 else -(-fewest // lanes) * lanes
    groups = lanes // runs if runs > 1 else groups
    task = size // groups * (1 + (runs > 1))
    held = min(size // capacity.workers, int(RESIDENT * capacity.budget))
    plan = plan_memory(study, Demand(0, task), axis=0, whole=True, reread=False)
    left = share - max(task, held // capacity.threads) - COPIES * plan.tiling.tile_bytes
    if groups * plan.tiling.passes > MOST_REREADS or share < task + 2 * source.chunk_bytes:
        return None
    wanted = DEPTH * squares * source.nbytes * p // max(1, source.size)
    waiting = max(0, min(wanted, left // 2))
    peak = min(capacity.budget, max(plan.peak, held + waiting))
    return Layout(groups, runs, size, waiting, spills, replace(plan, tasks=runs, peak=peak))


def _batches(tiles: Tiles, left: int, room: int) -> Iterator[list[tuple[slice, Block]]]:
    """Blocks with their rows, from column `left` on, as many at a time as there is room for."""
    batch, size = [], 0
    for rows, _, _, block in tiles:
        size += blocks.nbytes(block)
        block = block.tocsr() if sp.issparse(block) else block
        batch.append((rows, cut(block, slice(0, block.shape[0]), slice(left, block.shape[1]))))
        if size + tiles.largest > room:
            yield batch
            batch, size = [], 0
    yield from [batch] * bool(batch)


def _slabs(
    batch: Sequence[tuple[slice, Block]], rows: Indices, shift: Vector | None, sides: Matrix
) -> Iterator[tuple[Indices, Block]]:
    """[A − shift, sides] in float64, for some of a batch's rows, which are in order."""
    is_sparse = all(sp.issparse(block) and not worth_expanding(block) for _, block in batch)
    for some in np.array_split(rows, 1 if is_sparse else max(1, rows.size // DEPTH)):
        places = [(slice(*some.searchsorted([own.start, own.stop])), own) for own, _ in batch]
        parts = (
            (place, blocks.shifted(block[some[place] - own.start], shift))
            for (place, own), (_, block) in zip(places, batch, strict=True)
            if place.stop > place.start
        )
        if is_sparse:
            matrix = sp.vstack([part for _, part in parts], format="csr")
            yield some, sp.hstack([matrix, sp.csr_array(sides[some])], format="csr")
            continue
        slab = np.empty((some.size, batch[0][1].shape[1] + sides.shape[1]))
        slab[:, -sides.shape[1] :] = sides[some]
        for place, part in parts:
            slab[place, : -sides.shape[1]] = blocks.dense(part)
        yield some, slab


def _sum_group(
    tiles: Tiles,
    edges: list[int],
    shift: Vector | None,
    sides: Matrix,
    weights: Vector,
    layers: list[Layer],
    mixing: Matrix,
    room: int,
) -> list[GramTile]:
    """`sides` and `weights` have the piece's rows."""
    p = tiles.extent[1].stop
    left, side = min(edges[0], p - 1), p + sides.shape[1]
    found = [GramTile.zeros(len(mixing), *own, side) for own in pairwise(edges)]
    shift = None if shift is None else shift[left:]
    for batch in _batches(tiles, left, room):
        span = slice(batch[0][0].start, batch[-1][0].stop)
        for layer in layers:
            counted = layer.weighted(weights)
            assert counted is not None
            for square, rows in layer.part(span).blocks():
                rows = (rows + span.start)[counted[rows + span.start] > 0]
                for some, slab in _slabs(batch, rows, shift, sides) if rows.size else ():
                    if (roots := np.sqrt(counted[some])).min() != 1 or roots.max() != 1:
                        slab = sp.diags_array(roots) @ slab
                    for tile in found:
                        tile.add(square, slab)
    for tile in found:
        tile.mix(mixing)
    return found


def _pack(tiles: list[GramTile]) -> dict[str, Any]:
    strips = {f"{k}.{j}": s for k, tile in enumerate(tiles) for j, s in enumerate(tile.strips)}
    return strips | {"strips": [len(tile.strips) for tile in tiles]}


def _unpack(saved: dict[str, Any]) -> list[GramTile]:
    counts = enumerate(saved["strips"].tolist())
    return [GramTile([saved[f"{k}.{j}"] for j in range(count)]) for k, count in counts]


def _part(result: TaskResult, k: int) -> TaskResult:
    return TaskResult([result.value[k]], Tally())


def _merged(first: list[GramTile], second: list[GramTile]) -> list[GramTile]:
    return [GramTile.summed([*first, *second])]


def _added(*parts: TaskResult) -> TaskResult:
    return TaskResult([GramTile.summed([part.value[0] for part in parts])], Tally())


def _times(tile: TaskResult, weights: Matrix, vectors: Matrix) -> Matrix:
    return np.asarray(tile.value[0].times(weights, vectors))


def _among(tile: TaskResult, square: int, columns: Indices, side: int) -> list[Matrix]:
    return list(tile.value[0].among(square, columns, side))


def _stored(resampling: Resampling) -> tuple[Matrix, Matrix]:
    """The squares that are kept, as sums of the blocks, and each set of rows as a sum of those.

    Of k folds, the training sets are kept, so that the usual product takes only one square.
    Their mean gives all the rows. Only a test error then needs a difference, and no certificate.
    """
    count, sets = resampling.count, resampling.counts()
    if not resampling.is_partition or count < 2:
        return np.eye(count), sets
    return 1 - np.eye(count), sets.sum(axis=1, keepdims=True) / (count - 1) - sets


class TiledGram:
    """Making one sums it. A set of rows has the number that `Resampling` gives it."""

    def __init__(
        self,
        study: Study,
        layout: Layout,
        shift: Vector | None,
        sides: Matrix,
        weights: Vector,
        is_saved: bool = False,
    ) -> None:
        """Of [A − shift, sides]. One that `is_saved` is kept in the study's checkpoint."""
        splits, (n, p) = Splits.of(study.splits), study.inputs.matrix.shape
        mixing, self._sets = _stored(splits.resampling)
        layers = splits.layers or [Layer(0, 1, np.zeros(n, np.uint8))]
        self.side, self.squares, self._runner = p + sides.shape[1], len(mixing), study.runner
        stream, codec = Stream(study, layout.plan, is_recut=True), Codec(_pack, _unpack)
        runs = 1 if stream.source.computed else len(stream.pieces)
        edges = tile_edges(self.side, layout.groups * runs).tolist()
        vectors = [
            (Shared(sides[own]), Shared(weights[own]), [layer.part(own) for layer in layers])
            for own in (piece.extent[0] for piece in stream.pieces)
        ]

        def arguments(cuts: list[int], k: int, *_: slice) -> tuple[Any, ...]:
            return cuts, shift, *vectors[k], mixing, layout.waiting

        groups = [
            (label, _sum_group, partial(arguments, cuts))
            for cuts in (edges[k : k + runs + 1] for k in range(0, len(edges) - 1, runs))
            for label in ["tiles-{}-{}".format(cuts[0], "+".join(map(str, np.diff(cuts))))]
        ]
        if stream.source.computed:  # each chunk is a task, and a checkpoint would keep every one
            self._tiles = [stream.hold(*group, _merged, len, None)[0] for group in groups]
            self._runner.roster()
            self._tiles = self._shared_out(1)
            return
        calls = [call for own in groups for call in stream.calls(*own, codec if is_saved else None)]
        self._runner.roster()
        self._tiles = self._runner.submit("tiles", calls, spread=True)
        for tally in self._runner.fetch(self._each("tally", tally_of)):
            study.tally.add(tally)
        if runs > 1:
            self._tiles = self._shared_out(runs)

    def _each(self, label: str, function: Any, *args: Any) -> list[Held]:
        return self._runner.submit(label, [Call(function, (t, *args)) for t in self._tiles])

    def _shared_out(self, runs: int) -> list[Held]:
        """From each group's sums over runs of rows, to whole tiles, each on a worker of its own."""
        parts = [self._each("part", _part, k) for k in range(runs)]
        calls = [
            Call(_added, tuple(own[first : first + runs]))
            for first in range(0, len(self._tiles), runs)
            for own in parts
        ]
        return self._runner.submit("tile", calls, spread=True)

    def times(self, sets: Sequence[int], vectors: Matrix) -> Matrix:
        """Each vector's product with the square of its set."""
        given = Shared(self._sets[list(sets)]), Shared(vectors)
        calls = [Call(_times, (tile, *given)) for tile in self._tiles]
        return np.array(self._runner.fetch([self._runner.reduce("times", calls, np.add, 4)])[0])

    def among(self, columns: Indices) -> Matrix:
        """The squares that are kept, in these rows and columns alone. They must be in order."""
        found = np.empty((self.squares, columns.size, columns.size))
        for square, total in enumerate(found):
            parts = self._runner.fetch(self._each("among", _among, square, columns, self.side))
            total[...] = assembled([strip for part in parts for strip in part], columns.size)
        return found

    def of_set(self, number: int, squares: Matrix) -> Matrix:
        """From what `among` gave."""
        return np.tensordot(self._sets[number], squares, 1)
