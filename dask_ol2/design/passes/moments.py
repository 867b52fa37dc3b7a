"""The pass that sums moments, apart for each group of rows that cross-validation needs."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from dask_ol2.arrays import Block, Counts, Indices, Matrix, Vector
from dask_ol2.cluster.tasks import Held
from dask_ol2.data import blocks
from dask_ol2.data.inputs import MATRIX, OFFSET, TARGET
from dask_ol2.data.sources.base import Reader
from dask_ol2.design.moments import Accumulator, Moments
from dask_ol2.design.passes.stream import Codec, Stream, Tiles
from dask_ol2.design.triangles import Triangle
from dask_ol2.errors import DataError
from dask_ol2.objective.problem import Problem
from dask_ol2.storage.tally import Tally

#: By group. A group with no weight is left out.
GroupMoments: TypeAlias = dict[int, Moments]
Summed = TypeVar("Summed", Moments, Triangle)


class Sum(Protocol):
    def add(self, block: Block, targets: Matrix, weights: Vector | None, top: int) -> None: ...

    def result(self) -> Moments | Triangle | None: ...


@dataclass(frozen=True)
class Grouping:
    """Folds that partition the rows need a group each: their test rows. The rest is sums.

    Otherwise group 0 is all the rows, and each fold has a training group and a test group.
    """

    splits: int
    partition: bool

    @classmethod
    def of(cls, problem: Problem) -> Self:
        return cls(len(problem.splits), problem.is_partition)

    @property
    def count(self) -> int:
        return self.splits if self.partition else 1 + 2 * self.splits

    def counts(self, problem: Problem, rows: slice) -> Counts | None:
        """How often each of these rows is in each group, of shape (groups, rows), or None."""
        if self.partition:
            return np.array([split.test[rows] for split in problem.splits])
        parts = [counts[rows] for split in problem.splits for counts in split]
        return np.array([np.ones_like(parts[0]), *parts]) if parts else None

    def training(self, moments: dict[int, Summed], fold: int) -> Summed:
        groups = set(range(self.splits)) - {fold - 1} if self.partition else {max(0, 2 * fold - 1)}
        parts = [moments[group] for group in sorted(groups & moments.keys())]
        if not parts:
            raise DataError("The rows to be fitted have no weight: sample_weight is zero for all.")
        return functools.reduce(lambda total, part: total.merged(part), parts)

    def test(self, moments: dict[int, Summed], fold: int) -> Summed | None:
        return moments.get(fold - 1 if self.partition else 2 * fold)


def _sum_piece(
    tiles: Tiles,
    targets: Reader,
    width: int,
    weights: Reader | None,
    offset: Reader | None,
    counts: Counts | None,
    columns: Indices | None,
    start: Callable[[int, int], Sum],
) -> dict[int, Moments | Triangle]:
    side = Tally()

    def beside(reader: Reader, width: int) -> Iterator[Block]:
        return reader.blocks([(rows, slice(0, width)) for rows, _ in tiles.spans], side)

    target_blocks, weight_blocks = beside(targets, width), beside(weights, 1) if weights else None
    offsets = beside(offset, 1) if offset else None
    sums: dict[int, Sum] = {}
    for rows, _, (top, _), block in tiles:
        b = blocks.checked_vector(next(target_blocks), TARGET, top)
        if offsets is not None:
            b = b - blocks.checked_vector(next(offsets), OFFSET, top)
        w = None if weight_blocks is None else blocks.checked_weights(next(weight_blocks), top)
        if columns is not None:
            block = block[:, columns]
        if w is not None and not w.all():  # rows of no weight reach no sum that would show it
            blocks.check_finite(block, MATRIX, (top, 0))
        for group, count in enumerate([None] if counts is None else counts[:, rows]):
            if count is not None and not count.any():
                continue
            if group not in sums:
                sums[group] = start(block.shape[1], b.shape[1])
            if count is None or (count == 1).all():
                sums[group].add(block, b, w, top)
            else:
                sums[group].add(block, b, count * (1.0 if w is None else w), top)
    tiles.tally.absent |= side.absent
    found = {group: accumulator.result() for group, accumulator in sums.items()}
    return {group: moments for group, moments in found.items() if moments is not None}


def _merge(first: dict[int, Summed], second: dict[int, Summed]) -> dict[int, Summed]:
    both = {group: first[group].merged(second[group]) for group in first.keys() & second.keys()}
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
    problem: Problem,
    stream: Stream,
    columns: Indices | None,
    describe: Callable[[GroupMoments], Any],
) -> tuple[Held, Any]:
    codec = Codec(_pack, _unpack) if columns is None else None
    return sum_groups(problem, stream, "moments", Accumulator, columns, describe, codec)


def sum_groups(
    problem: Problem,
    stream: Stream,
    label: str,
    start: Callable[[int, int], Sum],
    columns: Indices | None,
    describe: Callable[[Any], Any],
    codec: Codec | None = None,
) -> tuple[Held, Any]:
    """Workers read the targets and weights themselves, so nothing of size n need reach them."""
    grouping, inputs = Grouping.of(problem), problem.inputs
    rows, width = [piece.extent[0] for piece in stream.pieces], inputs.targets.shape[1]
    targets = inputs.targets.readers([(part, slice(0, width)) for part in rows])
    weights, offsets = (
        source.readers([(part, slice(0, 1)) for part in rows]) if source else [None] * len(rows)
        for source in (inputs.weights, inputs.offset)
    )

    def arguments(k: int, part: slice, _: slice) -> tuple[Any, ...]:
        counts = grouping.counts(problem, part)
        return targets[k], width, weights[k], offsets[k], counts, columns, start

    return stream.hold(label, _sum_piece, arguments, _merge, describe, codec)
