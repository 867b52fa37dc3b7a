"""Matrices or vectors one above the other, as one source. Each of them is a tier."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Array, Block, Indices
from dask_ol2.data import blocks
from dask_ol2.data.sources.base import Reader, Slicing, Source, Span, length, relative
from dask_ol2.data.sources.stacked import with_their_readers
from dask_ol2.storage.location import Location
from dask_ol2.storage.tally import Tally


def column_places(own: Sequence[Any] | None, names: Sequence[Any]) -> Indices | None:
    """Of each name among a part's own, or −1. None if they are the same, or it has none."""
    if own is None or own == names:
        return None
    places = {name: k for k, name in enumerate(own)}
    return np.array([places.get(name, -1) for name in names])


def _places(heights: Sequence[int]) -> list[slice]:
    return [slice(a, b) for a, b in pairwise(accumulate(heights, initial=0))]


def _overlap(rows: slice, place: slice) -> slice | None:
    """In the rows of the tier at this place."""
    shared = slice(max(rows.start, place.start), min(rows.stop, place.stop))
    return relative(shared, place.start) if length(shared) > 0 else None


@dataclass(frozen=True, repr=False)
class Seat:
    """Where a tier stands in the pile."""

    rows: slice
    #: For each of the pile's columns, the tier's own, or −1 for zeros. None if they are the same.
    columns: Indices | None = None

    @property
    def places(self) -> Indices | None:
        """The reverse: for each of the tier's columns, the pile's."""
        columns = self.columns
        return None if columns is None else columns.argsort()[np.count_nonzero(columns < 0) :]

    def own(self, span: Span) -> Span | None:
        """What the tier must read of a span."""
        if (rows := _overlap(span[0], self.rows)) is None or self.columns is None:
            return rows and (rows, span[1])
        found = (wanted := self.columns[span[1]])[wanted >= 0]
        return rows, slice(int(found.min()), int(found.max()) + 1) if found.size else slice(0, 1)

    def arranged(self, block: Block, span: Span) -> Block:
        """From the block at `own` of this span."""
        if self.columns is None:
            return block
        places = ((wanted := self.columns[span[1]]) >= 0).nonzero()[0]
        taken = wanted[places] - wanted[places].min(initial=wanted.max())
        if sp.issparse(block):
            ones = np.ones(places.size, block.dtype)
            moved = block @ sp.csr_array((ones, (taken, places)), (block.shape[1], wanted.size))
            return moved.sorted_indices()
        result = np.zeros((block.shape[0], wanted.size), block.dtype)
        result[:, places] = np.asarray(block)[:, taken]
        return result


@dataclass(frozen=True, repr=False)
class PileReader:
    seats: Sequence[Seat]
    dtype: np.dtype[Any]
    sparse: bool
    readers: Sequence[Reader] = ()

    def blocks(self, spans: Sequence[Span], tally: Tally, ahead: int = 0) -> Iterator[Block]:
        asked = [[own for span in spans if (own := seat.own(span))] for seat in self.seats]
        # Where a block has rows of many tiers, all of them would be reading ahead at once.
        ahead //= -(-sum(map(len, asked)) // max(1, len(spans))) or 1
        streams = [r.blocks(own, tally, ahead) for r, own in zip(self.readers, asked, strict=True)]
        left = list(map(len, asked))
        for span in spans:
            parts = []
            for k, seat in enumerate(self.seats):
                if _overlap(span[0], seat.rows):
                    block, left[k] = seat.arranged(next(streams[k]), span), left[k] - 1
                    parts.append(blocks.converted(block, self.dtype, self.sparse))
                    if not left[k]:  # a reader checks its file as it ends, and frees its memory
                        yield from streams[k]
            yield blocks.stack_rows(parts) if parts[1:] else parts[0]


class PiledSource(Source):
    """What `vstack` returns. `labels` maps a column's position to its label, if it has one."""

    is_composite = True

    def __init__(
        self,
        tiers: Sequence[Source],
        name: str,
        columns: Sequence[Indices | None] | None = None,
        labels: Mapping[int, Any] | None = None,
    ) -> None:
        """`columns` has `Seat.columns` for each tier."""
        self.tiers, self.name, self.labels = tuple(tiers), name, labels or {}
        places = _places([tier.shape[0] for tier in tiers])
        self.seats = list(map(Seat, places, columns or [None] * len(tiers)))
        first = self.seats[0].columns
        self.shape = places[-1].stop, tiers[0].shape[1] if first is None else first.size
        self.size = sum(tier.size for tier in tiers)
        self.sparse = 2 * sum(tier.shape[0] for tier in tiers if tier.sparse) > self.shape[0]
        self.dtype = blocks.common_dtype(tiers, self.sparse)
        self.resident = all(tier.resident for tier in tiers)
        self.computed = any(tier.computed for tier in tiers)
        self.remote = any(tier.remote for tier in tiers)
        self.passes_spent = sum(tier.passes_spent * tier.size for tier in tiers) / (self.size or 1)

    def __repr__(self) -> str:
        return "<vstack of {:,} × {:,}, in {:,} parts>".format(*self.shape, len(self.tiers))

    def with_tiers(self, tiers: Sequence[Source]) -> "PiledSource":
        return PiledSource(tiers, self.name, [seat.columns for seat in self.seats], self.labels)

    def _bytes(self, tier: Source) -> int:
        """In the pile's own format."""
        cells = tier.shape[0] * self.shape[1]
        return (tier.size if self.sparse else cells) * self.element_bytes

    def _growth(self, tier: Source) -> float:
        return max(1.0, self._bytes(tier) / (tier.nbytes or 1))

    @property
    def nbytes(self) -> int:
        return sum(map(self._bytes, self.tiers))

    def seams(self, axis: int) -> Sequence[int]:
        return () if axis else [seat.rows.start for seat in self.seats[1:]]

    def _is_shuffled(self) -> bool:
        """Whether a tier has the columns in another order, so that a run of them is scattered."""
        orders = (seat.columns for seat in self.seats if seat.columns is not None)
        return any((np.diff(own[own >= 0]) < 0).any() for own in orders)

    def edges(self, axis: int) -> Indices:
        seated = list(zip(self.tiers, self.seats, strict=True))
        if not axis:
            return np.concatenate([[0], *(t.edges(0)[1:] + s.rows.start for t, s in seated)])
        if self._is_shuffled():
            return np.array([0, self.shape[1]])
        tier, seat = max(seated, key=lambda each: (not each[0].resident, each[0].size))
        if seat.columns is None:
            return tier.edges(1)
        return np.r_[0, (seat.columns >= 0).nonzero()[0][tier.edges(1)[1:-1]], self.shape[1]]

    def band_bytes(self, axis: int) -> int:
        if not axis:
            return math.ceil(max(tier.band_bytes(0) * self._growth(tier) for tier in self.tiers))
        share = np.diff(self.edges(1)).max() / self.shape[1]
        own = (0 if t.resident else t.band_bytes(1) * self._growth(t) for t in self.tiers)
        return math.ceil(sum(map(max, own, (share * self._bytes(tier) for tier in self.tiers))))

    @property
    def chunk_bytes(self) -> int:
        """The largest of the tiers' chunks, and of the cells in the grid of edges."""
        share = np.diff(self.edges(1)).max() / self.shape[1]
        stored = (tier for tier in self.tiers if not tier.resident)
        cells = (share * tier.band_bytes(0) * self._growth(tier) for tier in stored)
        return math.ceil(max([*cells, *(tier.chunk_bytes for tier in self.tiers)]))

    def sliced(self, axis: int, count: int) -> Slicing:
        passes = sum(tier.sliced(axis, count).passes * tier.size for tier in self.tiers)
        return Slicing(-(-self.band_bytes(axis) // count), max(1, round(passes / (self.size or 1))))

    def readers(self, spans: Sequence[Span]) -> list[Any]:
        seats: list[list[Seat]] = [[] for _ in spans]
        readers: list[list[Any]] = [[] for _ in spans]
        for tier, seat in zip(self.tiers, self.seats, strict=True):
            own = {k: found for k, span in enumerate(spans) if (found := seat.own(span))}
            for k, reader in zip(own, tier.readers(list(own.values())) if own else (), strict=True):
                seats[k].append(seat)
                readers[k].append(reader)
        piles = [PileReader(each, self.dtype, self.sparse) for each in seats]
        return with_their_readers(piles, readers, self.computed)

    def fingerprint(self) -> str:
        digest = hashlib.sha256(b"tiers")
        for tier, seat in zip(self.tiers, self.seats, strict=True):
            digest.update(f"{tier.shape} {tier.fingerprint()}".encode())
            digest.update(b"" if seat.columns is None else seat.columns.astype(np.int64).tobytes())
        return digest.hexdigest()

    def holds(self, place: Location) -> bool:
        return any(tier.holds(place) for tier in self.tiers)

    def check_unchanged(self) -> None:
        for tier in self.tiers:
            tier.check_unchanged()


class PiledVector:
    """Vectors end to end, some of which are not in memory. Indexing reads them all."""

    ndim = 1

    def __init__(self, parts: Sequence[Any], heights: Sequence[int]) -> None:
        self.parts, self._places, self.shape = tuple(parts), _places(heights), (sum(heights),)

    def __repr__(self) -> str:
        return f"<vstack of {self.shape[0]:,} values, in {len(self.parts):,} parts>"

    def __len__(self) -> int:
        return self.shape[0]

    def within(self, rows: slice) -> list[tuple[Any, slice]]:
        """The parts that have some of these rows, each with its own."""
        placed = zip(self.parts, self._places, strict=True)
        return [(part, own) for part, place in placed if (own := _overlap(rows, place))]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.concatenate([np.ravel(np.asarray(part)) for part in self.parts], dtype=dtype)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]
