"""One pass for the products of k vectors, as rows, with the stored matrix less a shift."""

from typing import Any

import numpy as np

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.cluster.tasks import Shared
from dask_ol2.data import blocks
from dask_ol2.data.sources.base import length
from dask_ol2.design.passes.stream import Stream, Tiles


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


def forward(stream: Stream, shift: Vector | None, coefs: Matrix) -> Matrix:
    """Shape (k, n)."""
    if stream.tiling.axis == 0:
        shared = Shared(shift), Shared(coefs)
        return np.hstack(stream.map("forward", _forward, lambda *_: shared))

    def arguments(_: int, __: slice, columns: slice) -> tuple[Any, ...]:
        return _part(shift, columns), coefs[:, columns]

    return np.asarray(stream.sum("forward", _forward, arguments, np.add))


def backward(stream: Stream, shift: Vector | None, us: Matrix) -> Matrix:
    """Shape (k, p)."""
    by_rows, whole, vectors = stream.tiling.axis == 0, Shared(shift), Shared(us)

    def arguments(_: int, rows: slice, columns: slice) -> tuple[Any, ...]:
        return (whole, us[:, rows]) if by_rows else (_part(shift, columns), vectors)

    if by_rows:
        return np.asarray(stream.sum("backward", _backward, arguments, np.add))
    parts: list[Matrix] = stream.map("backward", _backward, arguments)
    return parts[0] if len(parts) == 1 else np.hstack(parts)
