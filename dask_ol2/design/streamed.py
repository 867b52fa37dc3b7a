"""A matrix that is never held, so that each product with it is a pass."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from dask_ol2.arrays import Block, Indices, Matrix, Vector
from dask_ol2.cluster.tasks import Shared
from dask_ol2.data import blocks
from dask_ol2.data.sources.base import length
from dask_ol2.design.base import Design, Residuals, add_kernel
from dask_ol2.design.passes.lockstep import SharedCall
from dask_ol2.design.passes.memory_plan import vector_allowance, vectors_in_a_pass
from dask_ol2.design.passes.stream import Stream, Tiles

#: The most vectors in a pass. Long before that, their arithmetic outweighs the read.
MOST_VECTORS = 256
#: The copies of a pass's vectors that the client must have room for, as they travel.
CLIENT_COPIES = 8
#: Columns that a pass brings back may take one over this of a worker's allowance.
FETCH_PARTS = 6


def _part(vector: Vector | None, part: slice) -> Vector | None:
    return None if vector is None else vector[part]


def _forward(tiles: Tiles, shift: Vector | None, vectors: Matrix) -> Matrix:
    result = np.zeros((len(vectors), length(tiles.extent[0])))
    for rows, columns, _, block in tiles:
        result[:, rows] += blocks.forward(block, _part(shift, columns), vectors[:, columns])
    return result


def _backward(tiles: Tiles, shift: Vector | None, vectors: Matrix) -> Matrix:
    if len(tiles.spans) == 1:
        (tile,) = tiles
        return blocks.backward(tile.block, shift, vectors)
    result = np.zeros((len(vectors), length(tiles.extent[1])))
    for rows, columns, _, block in tiles:
        result[:, columns] += blocks.backward(block, _part(shift, columns), vectors[:, rows])
    return result


def _residuals(
    tiles: Tiles, shift: Vector | None, vectors: Matrix, targets: Matrix, weights: Matrix | None
) -> Residuals:
    """Both products, while each slab of whole rows is still in the processor's cache."""
    correlations, totals, squares = np.zeros(vectors.shape), *np.zeros((2, len(vectors)))
    for tile in tiles:
        r = np.empty((len(vectors), length(tile.rows)))
        r[:] = targets if targets.shape[1] == 1 else targets[:, tile.rows]
        w = None if weights is None else weights[:, tile.rows]
        for rows, slab in blocks.slabs(tile.block, shift, len(vectors), reused=True):
            part = r[:, rows]
            part -= blocks.product(vectors, slab.T)
            correlations += blocks.product(part if w is None else part * w[:, rows], slab)
        weighted = r if w is None else r * w
        totals += weighted.sum(axis=1)
        squares += np.einsum("ij,ij->i", weighted, r)
    return Residuals(correlations, totals, squares)


def _added(first: Residuals, second: Residuals) -> Residuals:
    return Residuals._make(a + b for a, b in zip(first, second, strict=True))


def _kernel(tiles: Tiles, shift: Vector | None, scale: Vector) -> Matrix:
    total = np.zeros((tiles.extent[0].stop,) * 2)
    for _, columns, _, block in tiles:
        add_kernel(total, block, _part(shift, columns), scale[columns])
    return total


def _take(tiles: Tiles, columns: Indices) -> list[tuple[tuple[int, int], Block]]:
    """Each tile's part of these columns, with the tile's place."""
    found = []
    for _, _, (top, left), block in tiles:
        start, stop = columns.searchsorted([left, left + block.shape[1]])
        if stop > start:
            found.append(((top, left), blocks.take_columns(block, columns[start:stop] - left)))
    return found


def _assembled(parts: Sequence[tuple[tuple[int, int], Block]]) -> Block:
    ordered = sorted(parts, key=lambda part: part[0])
    bands = [
        blocks.stack_rows([block for _, block in band])
        for _, band in groupby(ordered, lambda part: part[0][0])
    ]
    return bands[0] if len(bands) == 1 else blocks.stack_rows([band.T for band in bands]).T


class StreamedDesign(Design):
    def __init__(self, stream: Stream, shift: Vector | None) -> None:
        self.stream, self.shift = stream, shift
        self.shape, self.size = stream.source.shape, stream.source.size
        self.is_distributed = not stream.study.runner.inline

    def _by_columns(self, label: str, function: Any, entries: Matrix | Vector) -> Matrix:
        """The sum of function(tiles, shift, entries), where each piece gets its own columns'."""

        def arguments(_: int, __: slice, columns: slice) -> tuple[Any, ...]:
            return _part(self.shift, columns), entries[..., columns]

        return np.asarray(self.stream.sum(label, function, arguments, np.add))

    def forward(self, coefs: Matrix) -> Matrix:
        if not coefs.any():
            return np.zeros((len(coefs), self.shape[0]))
        if self.stream.tiling.axis == 1:
            return self._by_columns("forward", _forward, coefs)
        shared = Shared(self.shift), Shared(coefs)
        return np.hstack(self.stream.map("forward", _forward, lambda *_: shared))

    def backward(self, us: Matrix) -> Matrix:
        by_rows, shift, vectors = self.stream.tiling.axis == 0, Shared(self.shift), Shared(us)

        def arguments(_: int, rows: slice, columns: slice) -> tuple[Any, ...]:
            return (shift, us[:, rows]) if by_rows else (_part(self.shift, columns), vectors)

        if by_rows:
            return np.asarray(self.stream.sum("backward", _backward, arguments, np.add))
        parts: list[Matrix] = self.stream.map("backward", _backward, arguments)
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def residuals(self, coefs: Matrix, targets: Matrix, weights: Matrix | None) -> Residuals:
        """One pass if the tiles hold whole rows, and two if not."""
        if not self.stream.tiling.has_whole(0):
            return super().residuals(coefs, targets, weights)
        shared = Shared(self.shift), Shared(coefs)

        def arguments(_: int, rows: slice, __: slice) -> tuple[Any, ...]:
            own = targets if targets.shape[1] == 1 else targets[:, rows]
            return *shared, own, None if weights is None else weights[:, rows]

        found: Residuals = self.stream.sum("product", _residuals, arguments, _added)
        return found

    def take(self, columns: Indices) -> Block:
        """A pass, unless the source can read single columns."""
        distinct, places = np.unique(columns, return_inverse=True)
        if (near := self.stream.take(distinct)) is not None:
            return near[places]
        capacity, each = self.stream.study.runner.capacity, self.stream.source.column_bytes() + 8
        # In bands of rows, every worker has a part of each column.
        room = capacity.budget // FETCH_PARTS * (1 if self.stream.tiling.axis else capacity.workers)
        found = []
        for some in np.array_split(distinct, min(distinct.size, 1 + distinct.size * each // room)):
            pieces = self.stream.map("columns", _take, lambda *_, some=some: (some,))
            found.append(_assembled([part for piece in pieces for part in piece]))
        return blocks.stack_rows(found)[places]

    def kernel(self, scale: Vector) -> Matrix:
        """The tiles must hold whole columns."""
        return self._by_columns("kernel", _kernel, scale)

    def kernels(self, scales: Matrix) -> list[Matrix]:
        """One pass for each row of scales that differs from those before."""
        distinct, places = np.unique(scales, axis=0, return_inverse=True)
        found = [self.kernel(scale) for scale in distinct]
        return [found[place] for place in places.ravel()]

    def make_room(self, wanted: int, entry_bytes: int = 8) -> int:
        """In bands of columns a worker has only its part of each, so the cache can lend it room."""
        (n, p), study, tiling = self.shape, self.stream.study, self.stream.tiling
        usual = vectors_in_a_pass(study)
        here = study.runner.client_capacity.budget // (CLIENT_COPIES * (entry_bytes * p + 8 * n))
        wanted = min(wanted, max(usual, min(here, MOST_VECTORS)))
        if wanted <= usual or not self.is_distributed:
            return max(1, wanted)
        if tiling.axis == 0:
            return usual
        capacity, width = study.runner.capacity, -(-p // len(tiling.bands.starts))
        each = entry_bytes * p // capacity.workers + capacity.threads * 24 * (width + n)
        own = vector_allowance(study)
        lent = self.stream.borrow(max(0, wanted * each - own))
        return max(usual, min(wanted, (own + lent) // each))


class SharedDesign(Design):
    """One fit's view of a streamed matrix. Its products wait for those of the fits beside it."""

    def __init__(self, design: StreamedDesign, shared: SharedCall) -> None:
        self._design, self._shared = design, shared
        self.shape, self.size, self.shift = design.shape, design.size, design.shift
        self.is_distributed = design.is_distributed

    def forward(self, coefs: Matrix) -> Matrix:
        if not coefs.any():
            return np.zeros((len(coefs), self.shape[0]))
        return np.asarray(self._shared(self._design.forward, coefs))

    def backward(self, us: Matrix) -> Matrix:
        return np.asarray(self._shared(self._design.backward, us))

    def take(self, columns: Indices) -> Block:
        return self._shared(self._design.take, columns)

    def kernel(self, scale: Vector) -> Matrix:
        return np.asarray(self._shared(self._design.kernels, scale[None])[0])
