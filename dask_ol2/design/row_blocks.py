"""Cuts the rows into disjoint blocks, so that each of some sets of rows is a union of blocks.

A set says how many times each row is in it. Set 0 is all the rows, and then come a training set
and a test set for each split. Rows share a block if they have the same count in every set.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from dask_ol2.arrays import Counts, Indices, Mask, Vector


class Layer(NamedTuple):
    """Disjoint blocks, numbered from `first`. A row is summed once for each layer that has it."""

    first: int
    size: int
    #: Each row's block, counted from `first`. A row that is in none has `size`.
    labels: Counts
    #: How many times each row counts in its block, where that is not always once.
    times: Counts | None = None

    def part(self, rows: slice) -> "Layer":
        times = None if self.times is None else self.times[rows]
        return Layer(self.first, self.size, self.labels[rows], times)

    def weighted(self, weights: Vector | None) -> Vector | None:
        """What each row weighs in its block. None stands for ones."""
        if self.times is None:
            return weights
        return self.times.astype(np.float64) if weights is None else self.times * weights

    def blocks(self) -> Iterator[tuple[int, Indices]]:
        """The number of each block that has rows here, and those rows in rising order."""
        order, sizes = np.argsort(self.labels, kind="stable"), np.bincount(self.labels)
        ends = sizes.cumsum()
        for label in sizes[: self.size].nonzero()[0].tolist():
            yield self.first + label, order[ends[label] - sizes[label] : ends[label]]


@dataclass(frozen=True)
class RowBlocks:
    layers: list[Layer] = field(default_factory=list)
    #: For each set, its runs of blocks. A run is (start, stop, how many times each is in the set).
    unions: list[Indices] = field(default_factory=list)

    @property
    def count(self) -> int:
        return self.layers[-1].first + self.layers[-1].size if self.layers else 0


class _Partition(NamedTuple):
    """The blocks that the sets so far have cut."""

    labels: Indices  # (n,)
    #: For each block, whether any of those sets has it.
    is_used: Mask

    @classmethod
    def uncut(cls, n: int) -> Self:
        return cls(np.zeros(n, np.intp), np.zeros(1, bool))

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.is_used))

    def cut_by(self, counts: Counts) -> "_Partition":
        """A table of the pairs of block and count does this in time linear in the rows."""
        # Large counts would make a large table, so those go by their rank. Zero stays zero.
        levels = counts if counts.itemsize == 1 else np.union1d(counts, [0]).searchsorted(counts)
        base = int(levels.max()) + 1
        pairs = self.labels * base
        pairs += levels
        occurs = np.zeros(self.is_used.size * base, bool)
        occurs[pairs] = True
        parent, level = np.divmod(occurs.nonzero()[0], base)
        labels = self.labels if parent.size == self.is_used.size else (occurs.cumsum() - 1)[pairs]
        return _Partition(labels, self.is_used[parent] | (level > 0))


def in_one_layer(sets: Sequence[Counts]) -> RowBlocks | None:
    """Every row is summed once. None if that takes more blocks than there are sets."""
    partition = _Partition.uncut(sets[0].size)
    for counts in sets:
        partition = partition.cut_by(counts)
        if partition.size > len(sets):
            return None
    found = RowBlocks()
    _add_layer(found, partition, sets)
    return found


def in_layers(sets: Sequence[Counts]) -> RowBlocks:
    """At most one block for each set: a set that would add more starts a new layer.

    So each repeat of a repeated k-fold is a layer, and so is a subsample with its complement.
    """
    found, uncut = RowBlocks(), _Partition.uncut(sets[0].size)
    partition = uncut
    for k, counts in enumerate(sets):
        finer = partition.cut_by(counts)
        if finer.size > partition.size + 1:
            _add_layer(found, partition, sets[len(found.unions) : k])
            finer = uncut.cut_by(counts)
            if finer.size > 1:  # its rows count unequally, as a bootstrap's do
                _add_weighted_block(found, counts)
                finer = uncut
        partition = finer
    _add_layer(found, partition, sets[len(found.unions) :])
    return found


def _add_weighted_block(found: RowBlocks, counts: Counts) -> None:
    first = found.count
    found.layers.append(Layer(first, 1, (counts == 0).astype(np.uint8), counts))
    found.unions.append(np.array([[first, first + 1, 1]]))


def _add_layer(found: RowBlocks, partition: _Partition, sets: Sequence[Counts]) -> None:
    """`sets` are the next ones, which cut this partition.

    Blocks are numbered by the first split that tests them, and then by their first row. Those that
    none tests come first. So the usual training sets are one or two runs of blocks. Checkpoints
    hold sums by these numbers.
    """
    if not sets:
        return
    first, size, n = found.count, partition.size, partition.labels.size
    first_rows = np.full(partition.is_used.size, n)
    np.minimum.at(first_rows, partition.labels, np.arange(n))
    first_test = np.zeros(first_rows.size, np.intp)
    for number, counts in enumerate(sets, len(found.unions)):
        if number and number % 2 == 0:
            first_test[(first_test == 0) & (counts[first_rows] > 0)] = number
    order = np.lexsort((first_rows, first_test, ~partition.is_used))
    numbers = order.argsort().astype(np.min_scalar_type(size))
    found.layers.append(Layer(first, size, numbers[partition.labels]))
    samples = first_rows[order[:size]]
    found.unions.extend(_runs(counts[samples], first) for counts in sets)


def _runs(times: Counts, first: int) -> Indices:
    """From how many times each block of a layer is in a set."""
    padded = np.zeros(times.size + 2, np.intp)
    padded[1:-1] = times
    edges = (padded[1:] != padded[:-1]).nonzero()[0]
    runs = np.column_stack([first + edges[:-1], first + edges[1:], padded[1 + edges[:-1]]])
    return runs[runs[:, 2] > 0]
