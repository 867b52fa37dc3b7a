"""Reads matrices that stand side by side. Only a block that spans several of them is a copy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block, Indices
from dask_ol2.data import blocks
from dask_ol2.data.sources.base import Reader, Span, length, relative
from dask_ol2.data.sources.memory import cut
from dask_ol2.storage.tally import Tally


def within(span: Span, place: slice) -> Span | None:
    """The overlap of a span with the part at the columns `place`, in that part's own columns."""
    shared = slice(max(span[1].start, place.start), min(span[1].stop, place.stop))
    return (span[0], relative(shared, place.start)) if length(shared) > 0 else None


@dataclass(frozen=True, repr=False)
class Share:
    """How one part is read."""

    #: The part's columns in the whole matrix.
    place: slice
    #: The edges of its own bands of rows, as far as they are needed.
    edges: Indices
    #: A stored band is read once and kept for all the blocks that are cut from it, if it is at most
    #: this many times as tall as a block.
    reach: float

    def keeps(self, height: float) -> bool:
        return bool(np.diff(self.edges).max() <= self.reach * height)


def _by_bands(
    reader: Reader, edges: Indices, spans: list[Span], tally: Tally, ahead: int
) -> Iterator[Block]:
    """The blocks at consecutive rows, cut from reads that end only at `edges`."""
    (first, columns), ends = spans[0], [rows.stop for rows, _ in spans]
    stops = np.unique(np.minimum(edges[edges.searchsorted(ends)], ends[-1])).tolist()
    wanted = [(slice(a, b), columns) for a, b in pairwise([first.start, *stops])]
    bands = reader.blocks(wanted, tally, ahead)
    band, top, bottom = None, first.start, first.start
    for rows, _ in spans:
        found = []
        if rows.start < bottom:
            found.append(cut(band, slice(rows.start - top, min(rows.stop, bottom) - top), columns))
        if rows.stop > bottom:
            band = next(bands)
            top, bottom = bottom, bottom + band.shape[0]
            found.append(cut(band, slice(0, rows.stop - top), columns))
        yield blocks.stack_rows(found) if found[1:] else found[0]
    yield from bands


@dataclass(frozen=True, repr=False)
class JoiningReader:
    shares: Sequence[Share]
    #: The whole matrix's width, and the dtype and format of a block that spans several parts.
    width: int
    dtype: np.dtype[Any]
    sparse: bool
    readers: Sequence[Reader] = ()

    def blocks(self, spans: Sequence[Span], tally: Tally, ahead: int = 0) -> Iterator[Block]:
        height = max((length(rows) for rows, _ in spans), default=0)
        in_bands = all(length(columns) == self.width for _, columns in spans) and all(
            above.stop == below.start for (above, _), (below, _) in pairwise(spans)
        )
        streams = []
        for share, reader in zip(self.shares, self.readers, strict=True):
            if own := [part for span in spans if (part := within(span, share.place))]:
                if in_bands and share.keeps(height):
                    streams.append((share.place, _by_bands(reader, share.edges, own, tally, ahead)))
                else:
                    streams.append((share.place, reader.blocks(own, tally, ahead)))
        for span in spans:
            yield self._joined([next(stream) for place, stream in streams if within(span, place)])
        for _, stream in streams:
            yield from stream  # nothing is left, but a reader checks its file as it ends

    def _joined(self, parts: list[Block]) -> Block:
        if len(parts) == 1:
            return parts[0]
        if self.sparse:
            rows = [blocks.converted(part, self.dtype, sparse=True) for part in parts]
            return sp.hstack(rows, format="csr")
        arrays = [part.toarray() if sp.issparse(part) else part for part in parts]
        return np.concatenate(arrays, axis=1, dtype=self.dtype)
