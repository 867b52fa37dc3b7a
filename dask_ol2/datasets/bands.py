"""Any source as bands of whole rows or columns, reading each of its chunks once."""

from collections.abc import Iterator
from contextlib import closing
from itertools import chain
from typing import Any

from dask_ol2 import progress as reporting
from dask_ol2.arrays import Block
from dask_ol2.data import tiling
from dask_ol2.data.blocks import converted
from dask_ol2.data.sources.base import BLOCK_BYTES, Source, Span, whole
from dask_ol2.datasets.spool import new_spool
from dask_ol2.storage.tally import Tally

#: The largest band that is read directly. A source with larger ones goes through a spool.
ROOM = 8 * BLOCK_BYTES


def runs_along(source: Any, axis: int) -> bool:
    """Whether bands along `axis` can be read one by one, at no more than the cost of a pass."""
    if source.resident and source.is_composite:
        return all(runs_along(part, axis) for part in getattr(source, "tiers", source.parts))
    if source.resident:
        kept_so = not source.sparse or source.array.format == ("csr", "csc")[axis]
        return bool(kept_so or source.nbytes <= ROOM)
    return bool(source.band_bytes(axis) <= ROOM)


def _tiles(source: Source, spans: list[Span], label: str) -> Iterator[tuple[Span, Block]]:
    tally = Tally()
    reporting.stage(f"{label} {source.name}", len(spans), "block")
    if source.resident:
        found = chain.from_iterable(source.readers([s])[0].blocks([s], tally) for s in spans)
    elif source.computed:
        lazy = zip(source.readers(spans), spans, strict=True)
        found = chain.from_iterable(reader.compute().blocks([s], tally) for reader, s in lazy)
    else:
        found = source.readers([whole(source)])[0].blocks(spans, tally, 1)
    mixed = source.is_composite or source.packed
    for span, block in zip(spans, found, strict=True):
        yield span, converted(block, source.dtype, source.sparse) if mixed else block
        reporting.advance()
    tally.warn_of_absent_chunks()


def _own_tiling(source: Source, axis: int) -> tiling.Tiling:
    if runs_along(source, axis):
        return tiling.bands(source, axis, ROOM)
    if not source.computed:
        return tiling.with_the_grain(source, axis, ROOM)
    along, across = (tiling.Cuts.at(source.edges(k)) for k in (axis, 1 - axis))
    return tiling.Tiling(axis, along, across, source.chunk_bytes)


def bands(source: Source, axis: int, folder: str | None) -> Iterator[Block]:
    """Bands of rows (axis 0) or of columns (axis 1). A temporary file may be made in `folder`."""
    if runs_along(source, axis):
        spans = tiling.bands(source, axis, ROOM).spans()
        yield from (block for _, block in _tiles(source, spans, "Copying"))
        return
    shape = source.shape[axis], source.shape[1 - axis]
    with closing(new_spool(folder, source.dtype, source.sparse)) as spool:
        for span, tile in _tiles(source, _own_tiling(source, 1 - axis).spans(), "Reading"):
            spool.add(tile.T if axis else tile, span[axis].start, span[1 - axis].start)
        reporting.stage(f"Rechunking {source.name}", shape[0], ("row", "column")[axis])
        for band in spool.bands(shape):
            yield band.T if axis else band
            reporting.advance(band.shape[0])
