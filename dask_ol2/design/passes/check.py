"""The pass that checks many fits against every column, and brings back the likeliest columns.

Of a column that is out of the model, the gap needs only a bound on its entry of Aᵀr. That travels
in two bytes, as a correlation that is rounded up. The tiles must hold whole columns.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_ol2.arrays import Array, Block, Indices, Matrix, Vector
from dask_ol2.cluster.tasks import Shared
from dask_ol2.data import blocks
from dask_ol2.data.packed import SINGLE_ERROR, Calls
from dask_ol2.data.sources.base import length
from dask_ol2.design.passes.candidates import Picker
from dask_ol2.design.passes.shelf import Part, Shelf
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


class Offer(NamedTuple):
    """Columns that may join a working set. The higher a score, the sooner it is wanted."""

    columns: Indices
    scores: Vector


def _check(
    tiles: Tiles,
    shift: Vector | None,
    vectors: Matrix,
    norms: Vector,
    wanted: Wanted,
    kept: Indices,
) -> tuple[tuple[Array, Offer], Block | None]:
    codes = np.empty((len(vectors), length(tiles.extent[1])), np.float16)
    picker = Picker(wanted.quota, kept)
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
    if (found := picker.result()) is None:
        return (codes, Offer(np.arange(0), np.empty(0))), None
    return (codes, Offer(found.columns, found.scores)), found.values


def check(
    stream: Stream,
    shelf: Shelf,
    summary: Summary,
    weights: Vector,
    folds: Sequence[int],
    us: Matrix,
    wanted: Wanted,
) -> tuple[Iterator[Vector], Offer]:
    """Bounds on the magnitudes of the standardized Aᵀu, made one at a time, and the new columns.

    It adds those to the shelf. One on the workers is filled afresh, with its old columns too. So
    what it holds comes from one pass, and a lost worker never makes Dask repeat the earlier ones.
    """
    kept = np.arange(0)
    if shelf.runner is not None:
        kept = shelf.columns
        shelf.clear()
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
        own = kept[(columns.start <= kept) & (kept < columns.stop)]
        return None if shift is None else shift[columns], vectors, norms[columns], part, own

    run = stream.map if shelf.runner is None else stream.map_holding
    codes, offers = [], []
    for (own, offer), values in run("check", _check, arguments):
        codes.append(own)
        offers.append(offer)
        shelf.add([Part(offer.columns, values)] * bool(offer.columns.size))
    columns, scores = map(np.concatenate, zip(*offers, strict=True))

    def bounds() -> Iterator[Vector]:
        for k, (fold, total) in enumerate(zip(folds, us.sum(axis=1), strict=True)):
            row = np.concatenate([part[k] for part in codes]) * (sizes[k] * norms)
            row += np.abs(total * summary.offsets(fold))
            yield row / summary.scalings[fold].scale

    return bounds(), Offer(columns[scores > 0], scores[scores > 0])
