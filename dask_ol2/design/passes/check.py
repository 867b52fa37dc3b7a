"""The pass that checks many fits against every column, and brings back the likeliest columns.

Of a column that is out of the model, the gap needs only a bound on its entry of Aᵀr. That travels
in two bytes, as a correlation that is rounded up. The tiles must hold whole columns.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_ol2.arrays import Array, Matrix, Vector
from dask_ol2.cluster.tasks import Shared
from dask_ol2.data import blocks
from dask_ol2.data.packed import SINGLE_ERROR, Calls
from dask_ol2.data.sources.base import length
from dask_ol2.design.passes.candidates import Candidates, Picker
from dask_ol2.design.passes.stream import Stream, Tiles
from dask_ol2.design.summary import Summary

ENTRY_BYTES = 2


class Wanted(NamedTuple):
    """Which columns to bring back. One may enter a fit where its gains × |Aᵀr| is above 1."""

    #: For each piece.
    quota: int
    vector_gains: Vector  # (k,)
    column_gains: Vector  # (p,)
    #: Those that may enter a fit of higher priority, a whole number, come before all others.
    priorities: Vector  # (k,)
    #: The least that |Aᵀr| counts as, so that columns can be asked for by their gains alone.
    floor: float = 1e-100
    #: Whether a negative entry of Aᵀr counts. Where coefficients are held positive, it is as zero.
    signed: bool = True

    def scores(self, magnitudes: Matrix, columns: slice) -> Vector:
        violations = np.maximum(magnitudes * self.vector_gains[:, None], self.floor)
        violations *= self.column_gains[columns]
        strongest = violations.max(axis=0)
        urgency = ((violations > 1) * self.priorities[:, None]).max(axis=0)
        return urgency + strongest / (1 + strongest)


def _check(
    tiles: Tiles, shift: Vector | None, vectors: Matrix, norms: Vector, wanted: Wanted
) -> tuple[Array, Candidates | None]:
    codes, picker = (
        np.empty((len(vectors), length(tiles.extent[1])), np.float16),
        Picker(wanted.quota),
    )
    for tile in tiles:
        offset = None if shift is None else shift[tile.columns]
        packed = isinstance(tile.block, Calls)
        backward = Calls.rough_backward if packed else blocks.backward
        products = backward(tile.block, offset, vectors)
        magnitudes = np.abs(products) if wanted.signed else np.maximum(products, 0.0)
        if packed:
            magnitudes += SINGLE_ERROR * norms[tile.columns]
        picker.offer(tile, wanted.scores(magnitudes, tile.columns))
        magnitudes /= norms[tile.columns]
        rounded = magnitudes.astype(np.float16)
        rounded.view(np.uint16)[...] += rounded < magnitudes
        codes[:, tile.columns] = rounded
    return codes, picker.result()


def check(
    stream: Stream,
    summary: Summary,
    weights: Vector,
    folds: Sequence[int],
    us: Matrix,
    wanted: Wanted,
) -> tuple[Iterator[Vector], Candidates | None]:
    """Bounds on the magnitudes of the standardized Aᵀu, made one at a time, and the columns."""
    spread, shift = summary.spread, summary.shift
    offsets = spread.mean[0] if shift is None else spread.mean[0] - shift
    # By Cauchy and Schwarz, the correlations are then about 1 at most.
    norms = np.sqrt(spread.scatter[0] + spread.weight[0] * offsets**2)
    norms[norms == 0] = 1.0
    sizes = np.sqrt((us * us / np.where(weights, weights, 1.0)).sum(axis=1))
    sizes[sizes == 0] = 1.0
    vectors = Shared(us / sizes[:, None])
    wanted = wanted._replace(vector_gains=wanted.vector_gains * sizes)

    def arguments(_: int, __: slice, columns: slice) -> tuple[Any, ...]:
        part = wanted._replace(column_gains=wanted.column_gains[columns])
        return None if shift is None else shift[columns], vectors, norms[columns], part

    codes, picks = zip(*stream.map("check", _check, arguments), strict=True)

    def bounds() -> Iterator[Vector]:
        for k, (fold, total) in enumerate(zip(folds, us.sum(axis=1), strict=True)):
            row = np.concatenate([part[k] for part in codes]) * (sizes[k] * norms)
            row += np.abs(total * summary.offsets(fold))
            yield row / summary.scalings[fold].scale

    return bounds(), Candidates.merged(*picks)
