"""The Cox loss on a matrix in bands of rows, which are in no order of time.

A gradient takes two passes, since the scores must meet in one place. The second also sums a model.
For that, the rows fall into bins of like stratum and time. Within a bin H is taken to be diag(μ),
and between the bins' means it is exact. That changes only the steps, and no certificate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.cluster.tasks import Shared
from dask_ol2.data import blocks
from dask_ol2.design.passes.lockstep import SharedCall
from dask_ol2.design.passes.stream import Tiles
from dask_ol2.design.streamed import SharedDesign, StreamedDesign
from dask_ol2.objective.least_squares.products import less_explained
from dask_ol2.objective.likelihood.case import Case
from dask_ol2.objective.likelihood.certificate import Gradient
from dask_ol2.objective.likelihood.coordinates import Coordinates, Entries
from dask_ol2.objective.likelihood.curvature import add_joint, free_square, sample_share
from dask_ol2.objective.likelihood.models import FLOOR, Model, from_square
from dask_ol2.objective.likelihood.on_client import ClientOracle
from dask_ol2.objective.likelihood.on_workers import SQUARE_PART
from dask_ol2.objective.likelihood.oracle import ModelRequest
from dask_ol2.objective.losses.base import Curvature
from dask_ol2.objective.losses.cox import Cox
from dask_ol2.objective.losses.risk_sets import RiskCurvature

#: The bins that all strata share by their events, and the most strata, each of which adds one.
BINS, MOST_STRATA = 24, 100


class _Square(NamedTuple):
    columns: Indices
    #: AᵀHA, for those stored columns, over the sum of μ.
    gram: Matrix


@dataclass(frozen=True)
class _Question:
    residual: Vector
    curvature: RiskCurvature
    #: Those that it wants a square on, if any.
    columns: Indices | None
    slack: float


def _bins(curvature: RiskCurvature) -> Indices:
    """Each row's. They have about equal numbers of expected events."""
    total, sets = curvature.expected.cumsum(), curvature.sets
    level = np.minimum(BINS * total / total[-1], BINS - 1).astype(np.intp)
    starts = sets.starts | (np.diff(level, prepend=0) != 0)
    return sets.unsorted((starts.cumsum() - 1).astype(np.int16))


def _indicators(bins: Indices, count: int) -> Any:
    return sp.csc_array((np.ones(bins.size), bins, np.arange(bins.size + 1)), (count, bins.size))


def _slopes(
    tiles: Tiles,
    shift: Vector | None,
    entries: Entries,
    count: int,
    share: float,
    residuals: Matrix,
    weights: Matrix,
    bins: Indices,
) -> tuple[Matrix, Matrix]:
    """Aᵀr, and for each row of weights the square of the bins' indicators and these columns."""
    products = np.zeros((len(residuals), tiles.extent[1].stop))
    squares = np.zeros((len(weights), *(count + entries.columns.size,) * 2))
    for rows, _, (top, _), block in tiles:
        products += blocks.backward(block, shift, residuals[:, rows])
        for square, own, places in zip(squares, weights[:, rows], bins[:, rows], strict=True):
            free, curvature = _indicators(places, count), Curvature(own[None])
            add_joint(square, block, shift, free, curvature, entries, share, top)
    return products, squares


def _added(first: tuple[Matrix, Matrix], second: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
    return first[0] + second[0], first[1] + second[1]


def _completed(square: Matrix, bins: Indices, count: int, curvature: RiskCurvature) -> Matrix:
    sizes, sums = square.diagonal()[:count, None], square[:count, count:]
    means = np.tile(sums.sum(axis=0) / (sizes.sum() or 1.0), (count, 1))  # for a bin with no sample
    np.divide(sums, sizes, out=means, where=sizes > 0)
    within = less_explained(square[count:, count:], np.sqrt(sizes) * means)
    means -= means.mean(axis=0)
    between = means.T @ free_square(_indicators(bins, count), curvature) @ means
    return np.asarray((within + between) / curvature.expected.sum())


class BinnedPasses:
    """Serves all the fits that share its passes. Neighbours share a square, as room demands."""

    def __init__(self, design: StreamedDesign, loss: Cox) -> None:
        self.design, capacity = design, design.stream.study.runner.capacity
        self._room = capacity.budget // (SQUARE_PART * capacity.threads)
        self._bins = BINS + loss.sets.firsts.size

    @staticmethod
    def suit(design: StreamedDesign, loss: Cox) -> bool:
        stream = design.stream
        has_rows = stream.tiling.axis == 0 and stream.tiling.has_whole(0)
        return has_rows and not stream.source.packed and loss.sets.firsts.size <= MOST_STRATA

    def squares(self, columns: int) -> int:
        """How many a pass has room for."""
        return self._room // (8 * (self._bins + columns) ** 2)

    def answer(self, questions: Sequence[_Question]) -> list[tuple[Vector, _Square | None]]:
        wanted = {k: own.columns for k, own in enumerate(questions) if own.columns is not None}
        columns, design = np.unique(np.concatenate([np.arange(0), *wanted.values()])), self.design
        count = min(len(wanted), self.squares(columns.size))
        residuals = np.array([own.residual for own in questions])
        if not count:
            return [(own, None) for own in design.backward(residuals)]
        groups = np.array_split(list(wanted), count)
        served = [questions[group[group.size // 2]].curvature for group in groups]
        slack = min(questions[k].slack for k in wanted) * (not design.stream.source.sparse)
        entries = Entries(columns, 0 * columns, np.ones(columns.size))
        share = sample_share(design.shape, columns.size, slack, count)
        shared = Shared(design.shift), Shared(entries), self._bins, share
        bins = np.array(list(map(_bins, served)))
        by_row = residuals, np.vstack([own.diagonal for own in served]), bins
        products, squares = design.stream.sum(
            "slopes", _slopes, lambda _, rows, __: (*shared, *(v[:, rows] for v in by_row)), _added
        )
        found: dict[int, _Square] = {}
        for group, square, places, curvature in zip(groups, squares, bins, served, strict=True):
            gram = _completed(square, places, self._bins, curvature)
            found |= dict.fromkeys(group.tolist(), _Square(columns, gram))
        return [(own, found.get(k)) for k, own in enumerate(products)]


class BinnedOracle(ClientOracle):
    """Where the entries are too many for a square, its models take products."""

    def __init__(
        self, case: Case, coordinates: Coordinates, passes: BinnedPasses, shared: SharedCall
    ) -> None:
        super().__init__(case, SharedDesign(passes.design, shared), coordinates, 0)
        self._passes, self._shared = passes, shared
        self._square: _Square | None = None
        #: The curvature of the gradient whose pass summed that square.
        self._summed_at: RiskCurvature | None = None
        self.models_lag = True

    def _columns(self, entries: Indices) -> Indices | None:
        free = self.coordinates.free
        columns = np.union1d(entries, free.columns)
        return columns if self._passes.squares(columns.size) and free.basis is None else None

    def backward(self, r: Matrix, curvature: Any, request: ModelRequest | None) -> Matrix:
        is_sound = np.isfinite(r).all() and curvature.expected.any()
        columns = self._columns(request.entries) if request and is_sound else None
        question = _Question(r[0], curvature, columns, request.slack if request else 0.0)
        ((products, square),) = self._shared(self._passes.answer, np.array([question]))
        if square is not None:
            self._square, self._summed_at = square, curvature
        return np.asarray(products[None])

    def has_square(self, gradient: Gradient) -> bool:
        return not self.models_lag or gradient.curvature is self._summed_at

    def _covers(self, gradient: Gradient, request: ModelRequest) -> bool:
        if self._square is None:
            return False
        has = np.isin(request.entries, self._square.columns)
        return bool(has.any() and has[gradient.x[request.entries] != 0].all())

    def model(self, gradient: Gradient, request: ModelRequest) -> Model:
        """Of the requested entries that the last square has. If too few, it takes a pass."""
        assert gradient.residual is not None
        has_room = self._columns(request.entries) is not None
        if has_room and not self._covers(gradient, request):
            self.backward(gradient.residual, gradient.curvature, request)
        self.models_lag = has_room and self._covers(gradient, request)
        if not self.models_lag or self._square is None:
            return super().model(gradient, request)
        (columns, gram), coordinates, free = self._square, self.coordinates, self.coordinates.free
        entries = request.entries[np.isin(request.entries, columns)]
        # H takes no notice of a constant, so Z is a plain mix of the free columns.
        k, places = free.size, columns.searchsorted(np.r_[free.columns, entries])
        mix, scale = free.coefs(free.carried(np.eye(k))), coordinates.scale[entries, None]
        joint = gram[np.ix_(places, places)] * gradient.curvature.expected.sum()
        for _ in range(2):
            joint = np.vstack([mix @ joint[: k - 1], joint[k - 1 :] / scale]).T
        even = coordinates.diagonal(entries, gradient.totals.curvature)
        return from_square(entries, joint, self.space, FLOOR * even)
