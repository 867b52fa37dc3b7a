"""A first pass: the columns' spreads and the gradient at zero, checked as it goes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dask_ol2.arrays import Indices, Matrix
from dask_ol2.cluster.tasks import Held
from dask_ol2.data.inputs import MATRIX
from dask_ol2.data.sources.base import length
from dask_ol2.data.statistics import Spread, Transform, spread_of
from dask_ol2.design.passes.candidates import Candidates, Picker
from dask_ol2.design.passes.memory_plan import MemoryPlan, vector_allowance
from dask_ol2.design.passes.stream import Codec, Stream, Tile, Tiles
from dask_ol2.design.responses import Responses
from dask_ol2.design.study import Study
from dask_ol2.design.summary import Summary


class KernelSum(NamedTuple):
    """The AAᵀ of some folds, to be summed on the way."""

    #: add(kernel, fold, tile, spread, transform) adds a band of whole columns, unweighted.
    add: Callable[[Matrix, int, Tile, Spread, Transform], None]
    folds: Sequence[int]
    #: Whether the rows' weights are then put in, as the checkpoints of release 0.1.0 have them.
    weighted: bool = False


@dataclass(frozen=True)
class Survey:
    """Of some adjacent columns, from `left` on, for f folds and t targets."""

    left: int
    spread: Spread
    cross: Matrix  # (f·t, columns)
    kernels: Matrix | None = None  # (some folds, n, n)
    candidates: Candidates | None = None

    def merged(self, other: "Survey") -> "Survey":
        if other.left == self.left:  # the same columns, in later rows
            return Survey(self.left, self.spread.merged(other.spread), self.cross + other.cross)
        return replace(
            _side_by_side([self, other]),
            kernels=None
            if self.kernels is None or other.kernels is None
            else self.kernels + other.kernels,
            candidates=Candidates.merged(self.candidates, other.candidates),
        )

    def pack(self) -> dict[str, Any]:
        kernels = {} if self.kernels is None else {"kernels": self.kernels}
        return {"left": self.left, "cross": self.cross, **vars(self.spread), **kernels}

    @classmethod
    def unpack(cls, saved: dict[str, Any]) -> "Survey":
        spread = Spread(saved["weight"], saved["mean"], saved["scatter"])
        return cls(int(saved["left"]), spread, saved["cross"], saved.get("kernels"))

    def without_kernels(self) -> "Survey":
        return replace(self, kernels=None)


def _side_by_side(parts: list[Survey]) -> Survey:
    if len(parts) == 1:
        return parts[0]
    spread = Spread.side_by_side([part.spread for part in parts])
    return Survey(parts[0].left, spread, np.hstack([part.cross for part in parts]))


def _survey_tile(tile: Tile, weights: Matrix | None, vectors: Matrix) -> Survey:
    weights = None if weights is None else weights[:, tile.rows]
    spread, cross = spread_of(tile.block, weights, MATRIX, tile.origin, vectors[:, tile.rows])
    return Survey(tile.origin[1], spread, cross)


def _survey_piece(
    tiles: Tiles,
    weights: Matrix | None,
    vectors: Matrix,
    transform: Transform,
    wanted: KernelSum | None,
    quota: int,
    free: Indices,
) -> Survey:
    n = length(tiles.extent[0])
    kernels = np.zeros((len(wanted.folds), n, n)) if wanted else None
    picker = Picker(quota)
    parts: dict[int, Survey] = {}
    for tile in tiles:
        part = _survey_tile(tile, weights, vectors)
        parts[part.left] = parts[part.left].merged(part) if part.left in parts else part
        if wanted and kernels is not None:
            for kernel, fold in zip(kernels, wanted.folds, strict=True):
                wanted.add(kernel, fold, tile, part.spread, transform)
        if quota:
            scale = transform.scaling(part.spread, 0, part.left).scale
            scores = np.abs(part.cross).max(axis=0) / scale
            # A free column is never wanted, and beside packed ones would have them all decoded.
            scores[np.isin(part.left + np.arange(scores.size), free)] = 0.0
            picker.offer(tile, scores)
    if wanted and wanted.weighted and kernels is not None and weights is not None:
        kernels *= np.sqrt(weights)[:, None]
        kernels *= np.sqrt(weights)[:, :, None]
    return replace(_side_by_side(list(parts.values())), kernels=kernels, candidates=picker.result())


def piece_bytes(study: Study, plan: MemoryPlan, outputs: int) -> int:
    """Of the largest result of one task, for a loss with so many scores."""
    width = max(length(piece.extent[1]) for piece in plan.tiling.pieces(plan.tasks))
    return 8 * study.folds * (2 + outputs * study.fold_targets) * width


def survey(
    stream: Stream,
    rows: Responses,
    free: Indices,
    residuals: Matrix,
    label: str,
    kernels: KernelSum | None = None,
    quota: int = 0,
) -> tuple[Summary, Held, Candidates | None]:
    """Returns the summary, the survey whose `kernels` the cluster holds, and the best columns.

    `residuals` are the weighted ones of the model with no penalised feature, of shape (f, …, n).
    `kernels` and `quota`, the number of columns that a piece brings back, need whole columns.
    """
    transform, vectors = stream.study.transform, residuals.reshape(-1, residuals.shape[-1])

    def arguments(_: int, part: slice, __: slice) -> tuple[Any, ...]:
        weights = None if rows.weights is None else rows.weights[:, part]
        return weights, vectors[:, part], transform, kernels, quota, free

    label = f"{label}-free" if free.size else label  # release 0.2.0 did not project its vectors
    codec, study = Codec(Survey.pack, Survey.unpack), stream.study
    size = 8 * (2 * study.folds + len(vectors)) * stream.source.shape[1]
    if kernels is None and stream.tiling.axis == 1 and size > vector_allowance(study):
        # With many folds, no worker has room to join the pieces.
        parts = list(stream.in_waves(label, _survey_piece, arguments, codec))
        offered = Candidates.merged(*(part.candidates for part in parts))
        held, found = None, replace(_side_by_side(parts), candidates=offered)
    else:
        merging = Survey.merged, Survey.without_kernels
        held, found = stream.hold(label, _survey_piece, arguments, *merging, codec)
    cross = found.cross.reshape(len(residuals), -1, found.cross.shape[-1])
    if transform.centre:
        # The residuals sum to zero, so centring the columns would change only the rounding.
        cross = cross * (found.spread.scatter > 0)[:, None]
    return Summary(transform, found.spread, free, cross), held, found.candidates
