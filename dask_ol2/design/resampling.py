"""Each fold's training and test sums, merged from sums that were taken once a block of rows.

Sums are only ever merged. The whole less a part would be quicker, but would lose the digits of a
column whose outliers all lie in that part.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import Self, TypeVar

import numpy as np

from dask_ol2.arrays import Indices, Matrix
from dask_ol2.design.moments import Moments
from dask_ol2.design.row_blocks import Layer, in_layers, in_one_layer
from dask_ol2.design.study import Split, Study
from dask_ol2.design.triangles import Triangle
from dask_ol2.errors import DataError

Summed = TypeVar("Summed", Moments, Triangle)

#: The fewest blocks in a node of the tree. Fewer would save merges, and take more memory.
LEAST_NODE = 8
#: A node is stored if so many sets have all its blocks.
LEAST_USES = 3
#: The most parts that a set may have, on average. Beyond it the blocks are crumbs, as when many
#: subsamples are drawn from few rows, and to sum the rows again costs less than to merge them.
MOST_PARTS = 48


def training_set(fold: int) -> int:
    """Its number among the sets. Fold 0 is all the rows, and fold k is split k − 1."""
    return max(0, 2 * fold - 1)


def test_set(fold: int) -> int:
    return 2 * fold


@dataclass(frozen=True, eq=False, repr=False)
class Resampling:
    """Which blocks make up each set of rows. It says nothing of single rows, so tasks can carry it.

    `sums` has the blocks' sums under their numbers, and after them the nodes of a binary tree, each
    the merge of a run of blocks. So a run of any length takes few merges. What has no weight is
    left out.
    """

    #: How many blocks there are, and so how many squares a task sums.
    count: int
    #: The runs of all the sets, as in `RowBlocks.unions`, and where each set's runs begin.
    runs: Indices  # (r, 3)
    offsets: Indices
    #: Each node's number, by its first block and the one after its last. The smaller come first.
    nodes: dict[tuple[int, int], int]

    @staticmethod
    def of(study: Study) -> "Resampling":
        return Splits.of(study.splits).resampling

    @classmethod
    def from_unions(cls, count: int, unions: Sequence[Indices]) -> Self:
        runs, offsets = np.concatenate(unions), np.cumsum([0, *map(len, unions)])
        nodes = {node: count + k for k, node in enumerate(_shared_nodes(runs, count))}
        return cls(count, runs, offsets, nodes)

    @property
    def sets(self) -> int:
        return self.offsets.size - 1

    @property
    def splits(self) -> int:
        return self.sets // 2

    @property
    def held(self) -> int:
        """How many squares are kept after the pass. The nodes add less than a quarter."""
        return self.count + len(self.nodes)

    @cached_property
    def is_partition(self) -> bool:
        """Whether each split tests the block of its own number, and trains on all the others."""

        def is_left_out(k: int) -> bool:
            others = [[a, b, 1] for a, b in [(0, k), (k + 1, self.count)] if a < b]
            return self._runs(2 * k + 1) == others and self._runs(2 * k + 2) == [[k, k + 1, 1]]

        return self.count == self.splits and all(map(is_left_out, range(self.splits)))

    @property
    def takes_few_merges(self) -> bool:
        parts = chain.from_iterable(map(self._parts, range(self.sets)))
        return next(islice(parts, MOST_PARTS * self.sets, None), None) is None

    def with_nodes(self, sums: dict[int, Summed]) -> dict[int, Summed]:
        """From the sums of the blocks alone, what `training` and `test` take."""
        sums = dict(sums)
        for (start, stop), number in self.nodes.items():
            middle = (start + stop) // 2
            halves = chain(self._cover(start, middle), self._cover(middle, stop))
            if (total := _merged(sums, ((part, 1) for part in halves))) is not None:
                sums[number] = total
        return sums

    def training(self, sums: dict[int, Summed], fold: int) -> Summed:
        total = _merged(sums, self._parts(training_set(fold)))
        if total is None:
            raise DataError("The rows to be fitted have no weight: sample_weight is zero for all.")
        return total

    def test(self, sums: dict[int, Summed], fold: int) -> Summed | None:
        """None if its rows have no weight."""
        return _merged(sums, self._parts(test_set(fold)))

    def counts(self) -> Matrix:
        """For each set, how many times each block is in it."""
        found = np.zeros((self.sets, self.count))
        for number, own in enumerate(found):
            for start, stop, times in self._runs(number):
                own[start:stop] = times
        return found

    def _runs(self, number: int) -> list[list[int]]:
        runs: list[list[int]] = self.runs[self.offsets[number] : self.offsets[number + 1]].tolist()
        return runs

    def _parts(self, number: int) -> Iterator[tuple[int, int]]:
        """The blocks and nodes of a set, each with how many times it counts."""
        for start, stop, times in self._runs(number):
            for part in self._cover(start, stop):
                yield part, times

    def _cover(self, start: int, stop: int) -> Iterator[int]:
        """A run of blocks, as the largest nodes that lie within it and the blocks left over."""
        while start < stop:
            part, end, size = start, start + 1, LEAST_NODE
            while start + size <= stop and (start, start + size) in self.nodes:
                part, end, size = self.nodes[start, start + size], start + size, 2 * size
            yield part
            start = end


def _shared_nodes(runs: Indices, count: int) -> Iterator[tuple[int, int]]:
    """The nodes that enough of the runs contain. The halves of such a node are among them."""
    size = LEAST_NODE
    while size <= count:
        first, after = -(-runs[:, 0] // size), runs[:, 1] // size
        contains, length = first < after, count // size + 1
        begun, ended = (np.bincount(ends[contains], minlength=length) for ends in (first, after))
        for k in ((begun - ended).cumsum() >= LEAST_USES).nonzero()[0].tolist():
            yield k * size, (k + 1) * size
        size *= 2


def _merged(sums: dict[int, Summed], parts: Iterable[tuple[int, int]]) -> Summed | None:
    total = None
    for number, times in parts:
        if number in sums:
            part = _repeated(sums[number], times)
            total = part if total is None else total.merged(part)
    return total


def _repeated(part: Summed, times: int) -> Summed:
    """The sum of so many copies of its rows, by doubling."""
    if times == 1:
        return part
    half = _repeated(part, times // 2)
    even = half.merged(half)
    return even.merged(part) if times % 2 else even


class Splits(tuple[Split, ...]):
    """Splits that remember their blocks. A plan asks often, and to find them reads every split."""

    @classmethod
    def of(cls, splits: Sequence[Split]) -> Self:
        return splits if isinstance(splits, cls) else cls(splits)

    @property
    def layers(self) -> list[Layer]:
        """Which rows each block has. With no splits there are none: block 0 is all the rows."""
        return self._found[0]

    @property
    def resampling(self) -> Resampling:
        return self._found[1]

    @cached_property
    def _found(self) -> tuple[list[Layer], Resampling]:
        if not self:
            return [], _ALL_ROWS
        sets = [np.ones(self[0].train.size, np.uint8), *chain.from_iterable(self)]
        if (blocks := in_one_layer(sets)) is not None:
            resampling = Resampling.from_unions(blocks.count, blocks.unions)
            if resampling.takes_few_merges:
                return blocks.layers, resampling
        blocks = in_layers(sets)
        return blocks.layers, Resampling.from_unions(blocks.count, blocks.unions)


_ALL_ROWS = Resampling.from_unions(1, [np.array([[0, 1, 1]])])
