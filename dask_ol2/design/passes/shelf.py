"""Where whole columns are kept between passes: in this process, or on the workers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_ol2.arrays import Block, Indices
from dask_ol2.cluster.tasks import Call, Held, Runner, call_here
from dask_ol2.data import blocks


class Part(NamedTuple):
    columns: Indices
    #: A block with each of them as a row.
    values: Held


def _rows(values: Block, places: Indices) -> Block:
    return values[places]


def _stacked(*parts: Block) -> Block:
    return blocks.stack_rows(list(parts))


class Shelf:
    """It has no column twice. With no runner, the values are in this process."""

    def __init__(self, runner: Runner | None) -> None:
        self.runner = runner
        self._parts: list[Part] = []

    @property
    def columns(self) -> Indices:
        return np.concatenate([np.arange(0), *(part.columns for part in self._parts)])

    def _started(self, label: str, calls: Sequence[Call]) -> list[Held]:
        if self.runner is None or not calls:
            return list(map(call_here, calls))
        return self.runner.submit(label, calls)

    def add(self, parts: Sequence[Part]) -> None:
        """Their values must be where the shelf is."""
        self._parts += parts

    def clear(self) -> None:
        self._parts = []

    def _among(self, columns: Indices) -> list[Part]:
        found = [(part, np.isin(part.columns, columns).nonzero()[0]) for part in self._parts]
        whole = [part for part, places in found if places.size == part.columns.size]
        cut = [(part, places) for part, places in found if 0 < places.size < part.columns.size]
        held = self._started("columns", [Call(_rows, (part.values, own)) for part, own in cut])
        return whole + [Part(p.columns[own], v) for (p, own), v in zip(cut, held, strict=True)]

    def keep(self, columns: Indices) -> None:
        self._parts = self._among(columns)

    def joined(self) -> Held:
        """One block of all its `columns`."""
        if len(self._parts) > 1:
            call = Call(_stacked, tuple(part.values for part in self._parts))
            self._parts = [Part(self.columns, *self._started("pool", [call]))]
        return self._parts[0].values

    def _fetched(self, parts: Sequence[Part]) -> list[Block]:
        held = [part.values for part in parts]
        return held if self.runner is None else self.runner.fetch(held)

    def take(self, columns: Indices) -> Block:
        """Some of its columns, brought here."""
        parts = self._among(columns)
        found = np.concatenate([part.columns for part in parts])
        order = found.argsort()
        return blocks.stack_rows(self._fetched(parts))[order[found[order].searchsorted(columns)]]

    def bring_here(self) -> None:
        pairs = zip(self._parts, self._fetched(self._parts), strict=True)
        self._parts, self.runner = [Part(part.columns, values) for part, values in pairs], None
