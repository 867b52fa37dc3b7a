"""X·coefᵀ, at once or as a lazy dask array. Workers import this, so it needs no scikit-learn."""

import uuid
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block, Indices, Mask, Matrix
from dask_ol2.cluster.capacity import Capacity
from dask_ol2.cluster.nesting import warn_the_caller
from dask_ol2.data import blocks, tiling
from dask_ol2.data.sources.base import BLOCK_BYTES, Reader, Source, Span, length, relative
from dask_ol2.data.sources.hdf5 import Hdf5Source
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.data.sources.piled import PiledSource
from dask_ol2.data.tiling import Cuts, Tiling
from dask_ol2.errors import DataError
from dask_ol2.genotypes.matrix import Genotypes
from dask_ol2.storage.tally import Tally

#: The largest tile, unless a chunk is larger, and the most of a worker's budget that it takes.
TILE_BYTES, TILE_SHARE = 4 * BLOCK_BYTES, 8
#: What a task reads, tile by tile. More makes fewer tasks, and larger chunks of the result.
TASK_BYTES = 8 * BLOCK_BYTES


class Place(NamedTuple):
    """Where a source lies in the whole matrix, so that an error can name a bad cell's column."""

    name: str
    left: int = 0
    #: Whether a column with no coefficient must be finite too, as scikit-learn requires.
    checks_unused: bool = True


def product(block: Block, coef: Matrix, name: str, origin: tuple[int, int] = (0, 0)) -> Matrix:
    """Shape (rows, t), for `coef` of shape (t, columns)."""
    blocks.check_finite(block, name, origin)
    return blocks.forward(block, None, coef).T


def _placed_product(block: Block, coef: Matrix, place: Place, top: int, left: int) -> Matrix:
    origin = top, place.left + left
    try:
        return product(block, coef, place.name, origin)
    except DataError:
        if place.checks_unused:
            raise
    unused = np.asarray(~coef.any(axis=0))
    return product(_zeroed(block, unused), coef, place.name, origin)


def _zeroed(block: Block, columns: Mask) -> Block:
    if not sp.issparse(block):
        return np.where(columns, 0, block)
    rows = sp.csr_array(block, copy=True)
    rows.data[columns[rows.indices]] = 0
    return rows


def positions(scores: Matrix) -> Indices:
    """The class that each row of scores picks: by sign for one column, else the largest."""
    return (scores[:, 0] > 0).astype(np.intp) if scores.shape[1] == 1 else scores.argmax(axis=1)


def labels(scores: Matrix, classes: Any) -> Any:
    return classes[positions(scores)]


def log_probabilities(scores: Matrix) -> Matrix:
    """Of every class. One column of scores is the log of the odds of the second."""
    if scores.shape[1] == 1:
        return -np.logaddexp(0.0, scores * [1.0, -1.0])
    below = scores - scores.max(axis=1, keepdims=True)
    return below - np.log(np.exp(below).sum(axis=1, keepdims=True))


def probabilities(scores: Matrix) -> Matrix:
    return np.exp(log_probabilities(scores))


def scores_of(
    source: Source, coef: Matrix, limit: int | None = None, checks_unused: bool = True
) -> Any:
    """Shape (n, t): a NumPy array if every part is in memory or in HDF5, else a dask array."""
    lazy: list[Any] = []
    known, left = [], 0
    for part in source.parts:
        own, place = coef[:, left : left + part.shape[1]], Place(source.name, left, checks_unused)
        if isinstance(part, MemorySource):
            known.append(_placed_product(part.array, own, place, 0, 0))
        elif isinstance(part, PiledSource):
            scores = _scores_of_pile(part, own, limit, checks_unused)
            (known if isinstance(scores, np.ndarray) else lazy).append(scores)
        elif isinstance(part, Hdf5Source):  # a lazy result would outlive the open file
            known.append(streamed_product(part, own, limit, place))
        else:
            needed, columns = part.only(np.asarray(own.any(axis=0)))
            lazy.append(lazy_product(needed, own[:, columns], limit, place))
        left += part.shape[1]
    if not lazy:
        return reduce(add, known)
    import dask.array as da

    chunks = max(lazy, key=lambda scores: scores.npartitions).chunks
    lazy += [da.from_array(reduce(add, known), chunks, False)] if known else []
    return reduce(add, (scores.rechunk(chunks, method="tasks") for scores in lazy))


def _scores_of_pile(pile: PiledSource, coef: Matrix, limit: int | None, checks_unused: bool) -> Any:
    parts = [
        scores_of(tier, coef if seat.places is None else coef[:, seat.places], limit, checks_unused)
        for tier, seat in zip(pile.tiers, pile.seats, strict=True)
    ]
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    import dask.array as da

    return da.concatenate([da.asarray(part) for part in parts])


def lazy_product(
    source: Source, coef: Matrix, limit: int | None = None, place: Place | None = None
) -> Any:
    """A dask array of shape (n, t). Each chunk of the source is read once, and checked."""
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import DataNode, Task, TaskRef

    pieces = _pieces(source, limit)
    extents = [piece.extent for piece in pieces]
    readers, witness, place = source.readers(extents), _witness(source), place or Place(source.name)
    heights, widths = (
        {span[axis].start: length(span[axis]) for span in extents} for axis in (0, 1)
    )
    down, across = ({start: k for k, start in enumerate(sizes)} for sizes in (heights, widths))
    # A fresh name, or a cluster could answer from an earlier state of the store.
    name = f"predict-{uuid.uuid4().hex}"
    graph: dict[Any, Any] = {}
    for left, width in widths.items():
        key = (f"coef-{name}", left)
        graph[key] = DataNode(key, coef[:, left : left + width].copy())
    for piece, (rows, columns), reader in zip(pieces, extents, readers, strict=True):
        chunk = (name, down[rows.start], across[columns.start], 0)
        given = TaskRef(reader.key) if source.computed else reader
        part = TaskRef((f"coef-{name}", columns.start))
        graph[chunk] = Task(chunk, _piece_product, given, piece, part, place, witness)
    # The readers of a dask array all share one graph.
    layers = HighLevelGraph.from_collections(name, graph, readers[:1] if source.computed else ())
    chunks = (tuple(heights.values()), (1,) * len(widths), (len(coef),))
    return da.Array(layers, name, chunks, meta=np.empty((0, 0, 0))).sum(axis=1)


def streamed_product(source: Source, coef: Matrix, limit: int | None, place: Place) -> Matrix:
    """Shape (n, t), computed here, one tile at a time."""
    total = np.zeros((source.shape[0], len(coef)))
    for piece in _pieces(source, limit):
        (rows, columns), (reader,) = piece.extent, source.readers([piece.extent])
        total[rows] += _piece_product(reader, piece, coef[:, columns], place, None)[:, 0]
    return total


def with_empty_chunks(scores: Any, heights: tuple[int, ...]) -> Any:
    """Lazy scores in chunks of these heights, of which they have all but the zeros."""
    if all(heights):
        return scores
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Alias, DataNode

    name, width = f"partitions-{uuid.uuid4().hex}", scores.shape[1]
    keys, filled = [(name, k, 0) for k in range(len(heights))], iter(scores.__dask_keys__())
    graph: dict[Any, Any] = {
        key: Alias(key, next(filled)[0]) if height else DataNode(key, np.empty((0, width)))
        for key, height in zip(keys, heights, strict=True)
    }
    layers = HighLevelGraph.from_collections(name, graph, [scores])
    return da.Array(layers, name, (heights, (width,)), meta=scores._meta)


def _pieces(source: Source, limit: int | None) -> Sequence[Tiling]:
    if source.computed:
        rows, columns = (list(pairwise(source.edges(axis).tolist())) for axis in (0, 1))
        return [
            Tiling(0, Cuts([top], bottom), Cuts([left], right), source.chunk_bytes)
            for top, bottom in rows
            for left, right in columns
        ]
    room = min(TILE_BYTES, Capacity(1, 1, limit).budget // TILE_SHARE) if limit else TILE_BYTES
    tiles = tiling.with_the_grain(source, 0, max(1, room, source.chunk_bytes))
    return tiles.pieces(1 + max(source.nbytes, 8 * source.shape[0]) // TASK_BYTES)


def _witness(source: Source) -> Any:
    """An array of the store, by which a task can tell that a dataset was since replaced."""
    if source.computed or source.resident or isinstance(source, Genotypes):
        return None
    from dask_ol2.storage import stores

    node = source.node  # type: ignore[attr-defined]
    return stores.portable(node["data"] if source.sparse else node)


def _piece_product(
    reader: Reader, piece: Tiling, coef: Matrix, place: Place, witness: Any
) -> Matrix:
    (rows, columns), tally = piece.extent, Tally()
    spans: list[Span] = piece.spans()
    total = np.zeros((length(rows), len(coef)))
    for (down, along), block in zip(spans, reader.blocks(spans, tally), strict=True):
        part = coef[:, relative(along, columns.start)]
        scores = _placed_product(block, part, place, down.start, along.start)
        total[relative(down, rows.start)] += scores
    if witness is not None:
        from dask_ol2.storage import stores

        stores.check_unchanged(witness)
    if tally.absent:
        warn_the_caller(
            f"{len(tally.absent)} chunk(s) are absent from the store, such as {min(tally.absent)}, "
            "so the predictions there rest on its fill value."
        )
    return total[:, None, :]
