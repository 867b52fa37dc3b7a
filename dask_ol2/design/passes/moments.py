"""The pass that sums moments, apart for each block of rows that cross-validation needs."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block, Indices, Matrix, Vector
from dask_ol2.cluster.tasks import Call, Held, Runner
from dask_ol2.data import blocks
from dask_ol2.data.inputs import MATRIX, OFFSET, TARGET
from dask_ol2.data.sources.base import Reader
from dask_ol2.data.sources.memory import cut
from dask_ol2.design.moments import Accumulator, Moments, slab_rows
from dask_ol2.design.passes.stream import Codec, Stream, TaskResult, Tiles, merge_results, tally_of
from dask_ol2.design.passes.tiers import Tier, in_own_columns, in_pile_columns, tiers_of
from dask_ol2.design.resampling import Resampling, Splits, Summed
from dask_ol2.design.row_blocks import Layer
from dask_ol2.design.squares import worth_expanding
from dask_ol2.design.study import Study
from dask_ol2.design.triangles import Triangle
from dask_ol2.errors import DataError
from dask_ol2.storage.checkpoint import Checkpoint
from dask_ol2.storage.tally import Tally

#: As `Resampling` numbers them.
GroupMoments: TypeAlias = dict[int, Moments]


class Sum(Protocol):
    def add(self, block: Block, targets: Matrix, weights: Vector | None, top: int) -> None: ...

    def result(self) -> Moments | Triangle | None: ...


class Sweep(NamedTuple):
    """A pass, and the blocks that it sums. Several are needed where few squares fit in a task."""

    stream: Stream
    #: None for all.
    blocks: range | None = None


def _add_rows(
    total: Sum, block: Block, targets: Matrix, weights: Vector | None, top: int, rows: Indices
) -> None:
    """Add some of a tile's rows. Scattered ones must be copied, so they go a slab at a time."""
    start, stop = int(rows[0]), int(rows[-1]) + 1
    if stop - start == rows.size:
        run = slice(start, stop)
        values = cut(block, run, slice(0, block.shape[1]))
        total.add(values, targets[run], None if weights is None else weights[run], top + start)
        return
    stays_sparse = sp.issparse(block) and not worth_expanding(block)
    slabs = 1 if stays_sparse else max(1, rows.size // slab_rows(block.shape[1]))
    for slab in np.array_split(rows, slabs):
        total.add(block[slab], targets[slab], None if weights is None else weights[slab], top)


def _add_by_block(
    sums: dict[int, Sum],
    layers: list[Layer],
    wanted: range | None,
    block: Block,
    targets: Matrix,
    weights: Vector | None,
    top: int,
) -> None:
    """Deal the rows of a tile to the sums of their blocks."""
    block = block.tocsr() if sp.issparse(block) else block
    try:
        for layer in layers:
            counted = layer.weighted(weights)
            for number, rows in layer.blocks():
                if wanted is None or number in wanted:
                    _add_rows(sums[number], block, targets, counted, top, rows)
    except DataError:
        blocks.check_finite(block, MATRIX, (top, 0))  # a copy of some rows cannot say which row
        raise


def _sum_piece(
    tiles: Tiles,
    targets: Reader,
    width: int,
    weights: Reader | None,
    offset: Reader | None,
    layers: list[Layer],
    wanted: range | None,
    columns: Indices | None,
    start: Callable[[int, int], Sum],
) -> dict[int, Moments | Triangle]:
    side = Tally()

    def beside(reader: Reader, width: int) -> Iterator[Block]:
        return reader.blocks([(rows, slice(0, width)) for rows, _ in tiles.spans], side)

    target_blocks, weight_blocks = beside(targets, width), beside(weights, 1) if weights else None
    offsets = beside(offset, 1) if offset else None
    p = tiles.extent[1].stop - tiles.extent[1].start if columns is None else columns.size
    sums: dict[int, Sum] = defaultdict(partial(start, p, width))
    for rows, _, (top, _), block in tiles:
        b = blocks.checked_vector(next(target_blocks), TARGET, top)
        if offsets is not None:
            b = b - blocks.checked_vector(next(offsets), OFFSET, top)
        w = None if weight_blocks is None else blocks.checked_weights(next(weight_blocks), top)
        if columns is not None:
            block = block[:, columns]
        if w is not None and not w.all():  # rows of no weight reach no sum that would show it
            blocks.check_finite(block, MATRIX, (top, 0))
        if layers:
            _add_by_block(sums, [layer.part(rows) for layer in layers], wanted, block, b, w, top)
        else:
            sums[0].add(block, b, w, top)
    tiles.tally.absent |= side.absent
    found = {number: accumulator.result() for number, accumulator in sums.items()}
    return {number: moments for number, moments in found.items() if moments is not None}


def _merge(first: dict[int, Summed], second: dict[int, Summed]) -> dict[int, Summed]:
    both = {number: first[number].merged(second[number]) for number in first.keys() & second.keys()}
    return {**first, **second, **both}


def _pack(moments: GroupMoments) -> dict[str, Any]:
    return {
        f"{g}.{name}": value for g, part in moments.items() for name, value in vars(part).items()
    }


def _unpack(saved: dict[str, Any]) -> GroupMoments:
    return {
        int(g): Moments(
            float(saved[f"{g}.weight"]),
            saved[f"{g}.mean"],
            saved[f"{g}.scatter"],
            saved[f"{g}.magnitude"],
            saved.get(f"{g}.remainder", 0.0),
            int(saved.get(f"{g}.rows", 0)),
        )
        for g in {name.partition(".")[0] for name in saved}
    }


def sum_moments(
    study: Study,
    sweeps: Sequence[Sweep],
    columns: Indices | None,
    describe: Callable[[GroupMoments], Any],
) -> tuple[Held, Any]:
    codec = Codec(_pack, _unpack) if columns is None else None
    # A checkpoint names its pieces by the label. Releases up to 0.2.0 saved "moments" for each
    # training and test set, unless the folds were a partition. Those are not the blocks' moments.
    resampling = Resampling.of(study)
    label = "moments" if resampling.is_partition or not resampling.splits else "block_moments"
    if codec and study.checkpoint and len(sweeps) == 1:
        return _sum_tiers(study, study.checkpoint, sweeps[0].stream, label, describe)
    return sum_groups(study, sweeps, label, Accumulator, columns, describe, codec)


def _save_total(tier: Tier, sums: TaskResult, absent: set[str]) -> None:
    own = {k: in_own_columns(tier.seat, m) for k, m in sums.value.items() if k < tier.blocks}
    tier.checkpoint.save("total", _pack(own) | {"absent": np.array(sorted(absent), str)})


def _load_total(tier: Tier) -> TaskResult:
    if (saved := tier.checkpoint.load("total")) is None:
        raise DataError(f"An entry of {tier.checkpoint.location} was deleted. Run the fit again.")
    tally = Tally()
    tally.absent.update(saved.pop("absent").tolist())
    return TaskResult({k: in_pile_columns(tier.seat, m) for k, m in _unpack(saved).items()}, tally)


def _add_total(before: TaskResult | None, tier: Tier) -> TaskResult:
    own = _load_total(tier)
    return own if before is None else merge_results(_merge, before, own)


def _sum_tiers(
    study: Study,
    checkpoint: Checkpoint,
    stream: Stream,
    label: str,
    describe: Callable[[GroupMoments], Any],
) -> tuple[Held, Any]:
    """Read the tiers whose moments the checkpoint lacks, and save those too."""
    tiers, runner, codec = tiers_of(study, checkpoint), study.runner, Codec(_pack, _unpack)
    if len(tiers) == 1:  # its pieces are in the checkpoint, and say which chunks were absent
        sums, found = sum_groups(study, [Sweep(stream)], label, Accumulator, None, describe, codec)
        runner.run("total", _save_total, tiers[0], sums, study.tally.absent)
        return sums, found
    known, resampling = checkpoint.entries(), Resampling.of(study)
    for tier in (tier for tier in tiers if tier.checkpoint.file_of("total") not in known):
        plan = replace(stream.memory, tiling=stream.tiling.within(tier.seat.rows))
        own, before = Sweep(Stream(study, plan, is_recut=True)), set(study.tally.absent)
        sums = _summed(study, own, label, Accumulator, None, len, codec)[0]
        runner.run("total", _save_total, tier, sums, study.tally.absent - before)
        del sums
    total = None
    for tier in tiers:  # in turn, so that few are in memory at once
        (total,) = runner.submit("totals", [Call(_add_total, (total, tier))])
    study.tally.add(runner.run("tally", tally_of, total))
    return _completed(runner, resampling, [total], describe)


def _with_nodes(resampling: Resampling, *sweeps: TaskResult) -> TaskResult:
    sums = {number: part for sweep in sweeps for number, part in sweep.value.items()}
    return TaskResult(resampling.with_nodes(sums), Tally())


def _described(describe: Callable[[Any], Any], sums: TaskResult) -> Any:
    return describe(sums.value)


def sum_groups(
    study: Study,
    sweeps: Sequence[Sweep],
    label: str,
    start: Callable[[int, int], Sum],
    columns: Indices | None,
    describe: Callable[[Any], Any],
    codec: Codec | None = None,
) -> tuple[Held, Any]:
    """The sums that `Resampling` takes, left on the cluster, and `describe` of them.

    Workers read the targets and weights themselves. Of size n, only the layers need reach them.
    """
    resampling = Resampling.of(study)
    if len(sweeps) == 1 and not resampling.nodes:
        return _summed(study, sweeps[0], label, start, columns, describe, codec)
    parts = [_summed(study, sweep, label, start, columns, len, codec)[0] for sweep in sweeps]
    return _completed(study.runner, resampling, parts, describe)


def _completed(
    runner: Runner, resampling: Resampling, parts: list[Held], describe: Callable[[Any], Any]
) -> tuple[Held, Any]:
    (sums,) = runner.submit("tree", [Call(_with_nodes, (resampling, *parts))])
    parts.clear()
    return sums, runner.run("summary", _described, describe, sums)


def _summed(
    study: Study,
    sweep: Sweep,
    label: str,
    start: Callable[[int, int], Sum],
    columns: Indices | None,
    describe: Callable[[Any], Any],
    codec: Codec | None,
) -> tuple[Held, Any]:
    (stream, wanted), splits, inputs = sweep, Splits.of(study.splits), study.inputs
    rows, width = [piece.extent[0] for piece in stream.pieces], inputs.targets.shape[1]
    targets = inputs.targets.readers([(part, slice(0, width)) for part in rows])
    weights, offsets = (
        each.readers([(part, slice(0, 1)) for part in rows]) if each else [None] * len(rows)
        for each in (inputs.weights, inputs.offset)
    )

    def arguments(k: int, part: slice, _: slice) -> tuple[Any, ...]:
        layers = [layer.part(part) for layer in splits.layers]
        return targets[k], width, weights[k], offsets[k], layers, wanted, columns, start

    name = label if wanted is None else f"{label}{wanted.start}+{len(wanted)}"
    return stream.hold(name, _sum_piece, arguments, _merge, describe, codec)
