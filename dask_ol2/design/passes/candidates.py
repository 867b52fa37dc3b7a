"""Columns that a pass brings back, because they are the likeliest to enter the model."""

from dataclasses import dataclass

import numpy as np

from dask_ol2.arrays import Block, Indices, Vector, highest
from dask_ol2.data import blocks
from dask_ol2.design.passes.stream import Tile


@dataclass(frozen=True)
class Candidates:
    columns: Indices  # (m,)
    scores: Vector  # (m,)
    #: Each column as a row, in the stored dtype.
    values: Block  # (m, n)

    def take(self, which: Indices) -> "Candidates":
        return Candidates(self.columns[which], self.scores[which], self.values[which])

    @staticmethod
    def merged(*found: "Candidates | None") -> "Candidates | None":
        parts = [part for part in found if part is not None]
        if len(parts) < 2:
            return parts[0] if parts else None
        return Candidates(
            np.concatenate([part.columns for part in parts]),
            np.concatenate([part.scores for part in parts]),
            blocks.stack_rows([part.values for part in parts]),
        )


class Picker:
    """Keeps the `quota` best of the whole columns that stream past, copying few of the rest.

    It also keeps those that are `required`, whose scores must be zero.
    """

    def __init__(self, quota: int, required: Indices | None = None) -> None:
        self._quota, self._bar = quota, 0.0
        self._required = np.arange(0) if required is None else np.sort(required)
        self._parts: list[Candidates] = []
        self._others: list[Candidates] = []

    def offer(self, tile: Tile, scores: Vector) -> None:
        left = tile.origin[1]
        own = self._required[slice(*self._required.searchsorted([left, left + scores.size]))]
        if own.size:
            values = blocks.take_columns(tile.block, own - left)
            self._others.append(Candidates(own, np.zeros(own.size), values))
        chosen = highest(scores, self._quota)
        chosen = chosen[scores[chosen] > self._bar]
        if chosen.size:
            values = blocks.take_columns(tile.block, chosen)
            self._parts.append(Candidates(chosen + left, scores[chosen], values))
        if sum(part.columns.size for part in self._parts) > 1.5 * self._quota:
            best = self._best()
            assert best is not None
            self._parts, self._bar = [best], float(best.scores.min())

    def result(self) -> Candidates | None:
        return Candidates.merged(*self._others, self._best())

    def _best(self) -> Candidates | None:
        found = Candidates.merged(*self._parts)
        return None if found is None else found.take(highest(found.scores, self._quota))
