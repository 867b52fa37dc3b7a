"""Matrices side by side, as one source.

A seam is where two parts meet. A tile of columns never crosses one, so it keeps its part's format.
A band of rows has to be joined from all the parts, and may then be far larger than what was read.
It is cut from stored bands that are kept in memory meanwhile, so no chunk is read twice.
"""

import hashlib
import math
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from dask_ol2.arrays import Block, Indices
from dask_ol2.data import blocks
from dask_ol2.data.sources.base import BLOCK_BYTES, Reader, Slicing, Source, Span, regular_edges
from dask_ol2.data.sources.joining import JoiningReader, Share, within
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.storage.location import Location
from dask_ol2.storage.tally import Tally

#: A stored band of rows this small is always kept while it is needed, as one chunk would be.
SMALL_BAND = BLOCK_BYTES // 8
#: In choosing the part whose chunks set the bands of rows, a stored part counts as this many times
#: its size: if its chunks are cut, each task may read them again.
STORED_WEIGHT = 16


def _is_stored(part: Source) -> bool:
    return not (part.resident or part.computed)


def _widest(edges: Indices) -> int:
    return int(np.diff(edges).max())


def _with_readers(joining: Any, *readers: Reader) -> Any:
    return replace(joining, readers=readers)


class StackedSource(Source):
    """What `hstack` returns. `labels` maps a column's position to its label, if it has one."""

    is_composite = True

    def __init__(self, parts: Sequence[Source], labels: Mapping[int, Any], name: str) -> None:
        self._parts, self.labels, self.name = tuple(parts), labels, name
        lefts = list(accumulate((part.shape[1] for part in parts), initial=0))
        #: Each part's columns.
        self.places = [slice(a, b) for a, b in pairwise(lefts)]
        self.shape, self.size = (parts[0].shape[0], lefts[-1]), sum(part.size for part in parts)
        self.sparse = 2 * sum(part.shape[1] for part in parts if part.sparse) > lefts[-1]
        self.dtype = blocks.common_dtype(parts, self.sparse)
        self.resident = all(part.resident for part in parts)
        self.computed = any(part.computed for part in parts)
        self.remote = any(part.remote for part in parts)
        self.passes_spent = sum(part.passes_spent * part.size for part in parts) / (self.size or 1)
        self._small = max(SMALL_BAND, *(part.chunk_bytes for part in parts))
        #: The part whose bands of rows are those of the whole.
        self._leader = max(parts, key=self._cost_of_cutting)

    def __repr__(self) -> str:
        kinds = [
            f"{p.shape[1]:,} {'sparse ' * p.sparse}{'genotype' if p.packed else p.dtype.name}"
            for p in self.parts
        ]
        shown = kinds if len(kinds) <= 4 else [*kinds[:2], "...", kinds[-1]]
        return f"<hstack of {self.shape[0]:,} × {self.shape[1]:,}: {' + '.join(shown)} columns>"

    @property
    def parts(self) -> Sequence[Source]:
        return self._parts

    def _cost_of_cutting(self, part: Source) -> tuple[int, int]:
        if not _is_stored(part):
            return 0, part.size
        band = part.band_bytes(0)
        return band * (band > self._small), STORED_WEIGHT * part.size

    def _joined_bytes(self, part: Source) -> int:
        return (part.size if self.sparse else math.prod(part.shape)) * self.element_bytes

    @property
    def nbytes(self) -> int:
        """Its size with all parts in one format, as in bands of rows and gathered columns."""
        return sum(map(self._joined_bytes, self.parts))

    @property
    def stored_bytes(self) -> int:
        return sum(part.nbytes for part in self.parts)

    def _shares(self, columns: Indices) -> list[tuple[Source, Indices]]:
        """Each part, with those of its own columns that are among these."""
        placed = zip(self.parts, self.places, strict=True)
        return [
            (p, columns[(columns >= at.start) & (columns < at.stop)] - at.start) for p, at in placed
        ]

    def column_bytes(self, without: Indices | None = None) -> int:
        shares = self._shares(np.arange(0) if without is None else without)
        parts = [part for part, own in shares if own.size < part.shape[1]]
        if parts and all(part.packed for part in parts):
            return max(part.column_bytes() for part in parts)
        return super().column_bytes()

    def take(self, columns: Indices, tally: Tally) -> Block | None:
        found = []
        for part, own in (share for share in self._shares(columns) if share[1].size):
            held = isinstance(part, MemorySource) and part.array
            found.append(part.take(own, tally) if held is False else blocks.take_columns(held, own))
            if found[-1] is None:
                return None
        return blocks.stack_rows(found)

    def _column_edges(self, part: Source) -> Indices:
        """A part's column edges. One in memory gets bands no larger than the stored parts have."""
        stored = [other.band_bytes(1) for other in self.parts if _is_stored(other)]
        if not (part.resident and stored and part.band_bytes(1) > max(stored)):
            return part.edges(1)
        return regular_edges(part.shape[1], part.shape[1] * max(stored) // part.nbytes)

    def _column_band(self, part: Source) -> int:
        if not part.resident:
            return part.band_bytes(1)
        return -(-part.nbytes * _widest(self._column_edges(part)) // part.shape[1])

    def edges(self, axis: int) -> Indices:
        if axis:
            placed = zip(self.parts, self.places, strict=True)
            return np.concatenate(
                [[0], *(self._column_edges(p)[1:] + at.start for p, at in placed)]
            )
        if self._leader.resident:
            return regular_edges(self.shape[0], self.shape[0] * BLOCK_BYTES // (self.nbytes or 1))
        return self._leader.edges(0)

    def seams(self, axis: int) -> Sequence[int]:
        return [place.start for place in self.places[1:]] if axis else ()

    @property
    def chunk_bytes(self) -> int:
        """The largest of: a chunk, a cell of the grid of edges, and the bands always kept."""
        share = _widest(self.edges(0)) / self.shape[0]
        others = (part for part in self.parts if part is not self._leader or part.resident)
        cells = [math.ceil(self._column_band(part) * share) for part in others]
        bands = [part.band_bytes(0) for part in self.parts if _is_stored(part)]
        kept = sum(band for band in bands if band <= self._small)
        return max(kept, *cells, *(part.chunk_bytes for part in self.parts))

    def band_bytes(self, axis: int) -> int:
        if axis:
            return max(map(self._column_band, self.parts))
        size, leader = super().band_bytes(0), self._leader
        if self.sparse and leader.sparse and not leader.resident:  # its rows differ in size
            rest = (self.nbytes - self._joined_bytes(leader)) * _widest(self.edges(0))
            entries = leader.band_bytes(0) // leader.element_bytes
            size = entries * self.element_bytes + -(-rest // self.shape[0])
        return size

    def _share(self, part: Source, place: slice) -> Share:
        if not _is_stored(part):
            return Share(place, np.array([0, self.shape[0]]), 0.0)
        small = part.band_bytes(0) <= self._small
        return Share(place, part.edges(0), math.inf if small else self.nbytes / part.nbytes)

    def sliced(self, axis: int, count: int) -> Slicing:
        size, height = -(-self.band_bytes(axis) // count), _widest(self.edges(0)) / count
        # A task that takes all the slices of a band gets the Dask parts of that band all at once,
        # so those must be small.
        lazy = sum(part.nbytes for part in self.parts if part.computed)
        together = not axis and _is_stored(self._leader) and lazy * count <= self.nbytes
        kept = again = 0
        for part, place in zip(self.parts, self.places, strict=True):
            if not _is_stored(part):
                continue
            if axis:
                again += part.size * (count - 1)
            elif self._share(part, place).keeps(height) and (together or not self.computed):
                kept += part.band_bytes(0)
            else:
                again += part.size * (math.ceil(_widest(part.edges(0)) / height - 1e-9) - 1)
        passes = 1 + round(again / (self.size or 1))
        return Slicing(max(size, kept), passes, together and passes == 1)

    def readers(self, spans: Sequence[Span]) -> list[Any]:
        shares: list[list[Share]] = [[] for _ in spans]
        readers: list[list[Any]] = [[] for _ in spans]
        for part, place in zip(self.parts, self.places, strict=True):
            own = {k: found for k, span in enumerate(spans) if (found := within(span, place))}
            share = self._share(part, place)
            for k, reader in zip(own, part.readers(list(own.values())) if own else (), strict=True):
                rows, edges = own[k][0], share.edges
                first, last = edges.searchsorted([rows.start + 1, rows.stop])
                shares[k].append(replace(share, edges=edges[first - 1 : last + 1]))
                readers[k].append(reader)
        joining = [JoiningReader(each, self.shape[1], self.dtype, self.sparse) for each in shares]
        return with_their_readers(joining, readers, self.computed)

    def fingerprint(self) -> str:
        known = [(part.shape, part.fingerprint()) for part in self.parts]
        return hashlib.sha256(repr(known).encode()).hexdigest()

    def holds(self, place: Location) -> bool:
        return any(part.holds(place) for part in self.parts)

    def check_unchanged(self) -> None:
        for part in self.parts:
            part.check_unchanged()


def with_their_readers(joining: list[Any], readers: list[list[Any]], computed: bool) -> list[Any]:
    """Fill in each one's `readers`. If they wait for Dask's parts, they all share one graph."""
    if not computed:
        return [_with_readers(one, *given) for one, given in zip(joining, readers, strict=True)]
    from dask.delayed import Delayed
    from dask.task_spec import Task, TaskRef

    name = f"stack-{uuid.uuid4().hex}"
    keys = [(name, k) for k in range(len(joining))]
    lazy = {id(r.dask): r.dask for given in readers for r in given if isinstance(r, Delayed)}
    graph = {key: task for tasks in lazy.values() for key, task in tasks.items()}
    for key, one, given in zip(keys, joining, readers, strict=True):
        arguments = (TaskRef(r.key) if isinstance(r, Delayed) else r for r in given)
        graph[key] = Task(key, _with_readers, one, *arguments)
    return [Delayed(key, graph) for key in keys]
