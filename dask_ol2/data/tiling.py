"""How a pass cuts the matrix: into pieces, one a task, and each piece into tiles."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dask_ol2.arrays import Indices
from dask_ol2.data.sources.base import BLOCK_BYTES, Source, Span

#: The size of a piece of a dask array, which is in memory whole. Larger ones make fewer tasks.
COMPUTED_BYTES = 8 * BLOCK_BYTES
#: Memory is allowed for this many such pieces: Dask computes several before their tasks run, and
#: copies each to join its chunks.
COMPUTED_AHEAD = 6


@dataclass(frozen=True)
class Cuts:
    """Consecutive slices. Regular ones are a range, so a task does not grow with the data."""

    starts: Sequence[int]
    stop: int

    @classmethod
    def at(cls, edges: Indices) -> "Cuts":
        starts = edges[:-1].tolist()
        regular = range(starts[0], starts[-1] + 1, starts[1] - starts[0] if starts[1:] else 1)
        return cls(regular if list(regular) == starts else starts, int(edges[-1]))

    @property
    def extent(self) -> slice:
        return slice(self.starts[0], self.stop)

    def slices(self) -> list[slice]:
        return [slice(a, b) for a, b in pairwise([*self.starts, self.stop])]

    def split(self, count: int) -> list["Cuts"]:
        total = len(self.starts)
        bounds = sorted({total * k // count for k in range(count + 1)})
        return [
            Cuts(self.starts[a:b], self.starts[b] if b < total else self.stop)
            for a, b in pairwise(bounds)
        ]

    def inside(self, part: slice) -> "Cuts":
        first, last = (bisect_left(self.starts, end) for end in (part.start, part.stop))
        return Cuts(self.starts[first:last], part.stop)


@dataclass(frozen=True)
class Tiling:
    """Bands along `axis` (0 for bands of rows), each cut `across` into tiles."""

    axis: int
    bands: Cuts
    across: Cuts
    #: The size of the largest tile.
    tile_bytes: int
    #: How many times each stored chunk is read in going through the tiles. It is above 1 if the
    #: tiles cut through chunks, as bands of rows do in a store that is chunked by columns.
    passes: int = 1
    #: Runs of bands that are cut from one read, and so belong to one piece.
    runs: Cuts | None = None

    def has_whole(self, axis: int) -> bool:
        """Whether every tile holds whole rows (axis 0) or whole columns (axis 1)."""
        return len((self.across if axis == self.axis else self.bands).starts) == 1

    def _span(self, band: slice, part: slice) -> Span:
        return (part, band) if self.axis else (band, part)

    @property
    def extent(self) -> Span:
        return self._span(self.bands.extent, self.across.extent)

    def spans(self) -> list[Span]:
        parts = self.across.slices()
        return [self._span(band, part) for band in self.bands.slices() for part in parts]

    def within(self, rows: slice) -> "Tiling":
        """Only the bands of these rows, which begin and end at their edges."""
        return replace(self, bands=self.bands.inside(rows), runs=None)

    def in_runs(self, count: int) -> "Tiling":
        """The same, with its bands cut further where that makes so many even pieces."""
        stop, starts = self.bands.stop, np.array(self.bands.starts)
        # Four samples share a byte of packed calls.
        runs = np.unique([*(stop * np.arange(count) // count // 4 * 4), stop])
        bands, size = Cuts.at(np.union1d(starts, runs)), self.tile_bytes
        size = -(-size * int(np.diff(runs).max()) // stop) if starts.size == 1 else size
        return replace(self, bands=bands, runs=Cuts.at(runs), tile_bytes=size)

    def pieces(self, count: int) -> list["Tiling"]:
        shares = (self.runs or self.bands).split(count)
        if self.runs:
            shares = [self.bands.inside(share.extent) for share in shares]
        return [Tiling(self.axis, s, self.across, self.tile_bytes, self.passes) for s in shares]


def even(source: Source, count: int) -> Tiling:
    """`count` equal bands of rows, for a matrix in memory."""
    n, p = source.shape
    return Tiling(
        0, Cuts(range(0, n, -(-n // count)), n), Cuts(range(1), p), source.nbytes // count
    )


def _grouped(source: Source, axis: int, count: int) -> Cuts:
    edges = source.edges(axis)
    parts = np.split(edges[:-1], edges.searchsorted(source.seams(axis)))
    return Cuts.at(np.concatenate([*(starts[:: max(1, count)] for starts in parts), edges[-1:]]))


def bands(source: Source, axis: int, room: int) -> Tiling:
    """Bands of whole rows (axis 0) or columns (axis 1), of at most `room` bytes where possible."""
    edges, size = source.edges(axis), max(1, source.band_bytes(axis))
    across = Cuts(range(1), source.shape[1 - axis])
    if size <= room:
        wanted = min(room // COMPUTED_AHEAD, COMPUTED_BYTES) if source.computed else BLOCK_BYTES
        count = max(1, min(room, wanted) // size)
        return Tiling(axis, _grouped(source, axis, count), across, min(count * size, source.nbytes))
    parts = min(-(-size // room), int(np.diff(edges).max()))
    cuts = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(parts + 1) // parts
    size, passes, together = source.sliced(axis, parts)
    runs = Cuts.at(edges) if together else None
    return Tiling(axis, Cuts.at(np.unique(cuts)), across, size, passes, runs)


def with_the_grain(source: Source, axis: int, room: int) -> Tiling:
    """Tiles that read each chunk once: bands along `axis` if they fit, else any that do."""
    for tiling in (bands(source, axis, room), bands(source, 1 - axis, room)):
        if tiling.passes == 1:
            return tiling
    if source.edges(axis).size == 2:
        axis = 1 - axis
    count = max(1, min(room, BLOCK_BYTES) // source.chunk_bytes)
    across = _grouped(source, 1 - axis, count)
    return Tiling(axis, Cuts.at(source.edges(axis)), across, count * source.chunk_bytes)
