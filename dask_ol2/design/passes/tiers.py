"""Moments that a checkpoint keeps for each dataset, so that more datasets need no second reading.

They are saved under a digest of the dataset's own rows, targets, weights and folds. So they serve
any fit of a pile that has those, whatever its penalty and its other tiers.
"""

import hashlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dask_ol2.arrays import Indices
from dask_ol2.data.sources.base import Source
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.data.sources.piled import PiledSource, Seat
from dask_ol2.design.moments import Moments
from dask_ol2.design.resampling import Splits
from dask_ol2.design.study import Study
from dask_ol2.storage.checkpoint import Checkpoint


class Tier(NamedTuple):
    seat: Seat
    #: Where its moments are kept, as the entry "total".
    checkpoint: Checkpoint
    #: How many blocks the rows fall into.
    blocks: int


def _fingerprint(source: Source | None, rows: slice) -> str:
    """Of these rows of a vector. It is the same as that of a vector with only those."""
    if isinstance(source, MemorySource):
        return MemorySource(source.array[rows], source.name).fingerprint()
    if isinstance(source, PiledSource):
        for tier, seat in zip(source.tiers, source.seats, strict=True):
            if seat.rows == rows:
                return tier.fingerprint()
    if source is None:
        return ""
    is_whole = rows == slice(0, source.shape[0])
    return source.fingerprint() + ("" if is_whole else f" {rows}")


def tiers_of(study: Study, checkpoint: Checkpoint) -> list[Tier]:
    inputs, matrix, splits, found = study.inputs, study.inputs.matrix, Splits.of(study.splits), []
    pile = matrix if isinstance(matrix, PiledSource) else PiledSource([matrix], matrix.name)
    for source, seat in zip(pile.tiers, pile.seats, strict=True):
        vectors = inputs.targets, inputs.weights, inputs.offset
        known = [source.fingerprint(), *(_fingerprint(each, seat.rows) for each in vectors)]
        digest = hashlib.sha256(repr(known).encode())
        for layer in (layer.part(seat.rows) for layer in splits.layers):
            digest.update(f"{layer.first} {layer.size}".encode() + layer.labels.tobytes())
            digest.update(b"" if layer.times is None else layer.times.tobytes())
        found.append(Tier(seat, checkpoint.of_rows(digest.hexdigest()), splits.resampling.count))
    return found


def _moved(moments: Moments, columns: Indices, width: int) -> Moments:
    """With these of its `width` columns, and zeros for −1. The targets stay behind them."""
    order = np.r_[columns, width : moments.mean.size]

    def taken(values: Any) -> Any:
        return np.where(order >= 0, np.broadcast_to(values, moments.mean.shape)[order], 0.0)

    scatter = moments.scatter[np.ix_(order, order)]
    scatter[order < 0], scatter[:, order < 0] = 0.0, 0.0
    vectors = {name: taken(getattr(moments, name)) for name in ("mean", "magnitude", "remainder")}
    return replace(moments, scatter=scatter, **vectors)


def in_own_columns(seat: Seat, moments: Moments) -> Moments:
    """From the pile's columns to the tier's."""
    if seat.places is None or seat.columns is None:
        return moments
    return _moved(moments, seat.places, seat.columns.size)


def in_pile_columns(seat: Seat, moments: Moments) -> Moments:
    if (columns := seat.columns) is None:
        return moments
    return _moved(moments, columns, int(columns.max()) + 1)
