"""Each kind of objective in this process, described to `compiled_paths.py`."""

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Matrix, Vector, sum_error
from dask_ol2.design.free_columns import FreeColumns, weighted_gram
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.design.held import HeldDesign
from dask_ol2.objective.least_squares.gram import FoldGram
from dask_ol2.objective.least_squares.residuals import LeastSquares
from dask_ol2.objective.likelihood.on_client import ClientOracle
from dask_ol2.objective.likelihood.oracle import Oracle
from dask_ol2.solvers.compiled_paths import LOSSES, Data, Fits, Held, packed_rows

#: A set's columns may take one over this of a path's memory, and so may each of its three squares.
PARTS = 4
#: With its candidates, a set may have this many columns for each that is active.
SET_GROWTH = 3


def room_in(budget: int) -> float:
    """In doubles."""
    return budget / (8 * PARTS)


class _OnRows(Held):
    """`basis` has the c of each orthonormal free column. `z` is Zᵀ."""

    def __init__(
        self, design: HeldDesign, layout: FreeColumns, z: Matrix, basis: Matrix, weights: Vector
    ) -> None:
        self._design, self._layout, self._basis, self.free = design, layout, basis, basis.T @ z
        self._loadings = (z * weights) @ self.free.T

    def _own(self, carried: Matrix) -> Matrix:
        return self._layout.for_z(carried) @ self._loadings

    def _carried(self, own: Matrix) -> Matrix:
        return self._layout.carried(own @ self._basis.T)

    def has_room_for(self, x: Vector) -> bool:
        width = self._design.shape[1]
        columns = min(width, SET_GROWTH * int(np.count_nonzero(x)))
        return columns * self._design.size <= self.data.room * width

    def count(self, passes: float) -> None:
        self._design.count(passes)


class _Squares(_OnRows):
    def __init__(
        self, loss: LeastSquares, design: HeldDesign, fold: int, target: int, budget: int
    ) -> None:
        covariates, rows, summary = loss.targets.covariates, loss.rows, loss.summary
        weights, space = rows.all_weights[fold], covariates.space(fold)
        super().__init__(design, covariates.layouts[fold], covariates.z(fold), space.basis, weights)
        self._scaling, self.size = summary.scalings[fold], design.shape[1]
        scales, rounding = 1 / self._scaling.scale, loss.rounding(fold)
        self._means = summary.offsets(fold) * scales
        y, tests = rows.centred(fold, target), rows.test_weights(fold)
        packed = packed_rows(None, y, weights, tests, None, self.free)
        sizes = rounding.norms, rounding.unit, space.gain, room_in(budget)
        self.data = Data(design.compiled(budget), packed, scales, *sizes)

    def own_cs(self, fits: Fits) -> Matrix:
        layout, count = self._layout, len(fits.cs)
        carried = np.zeros((count, layout.size))
        if layout.intercept:  # which makes up for columns that are not centred
            terms = self._means[fits.entries] * fits.values
            carried[:, 0] = -np.bincount(fits.owners, terms, count)
        if fits.cs.size:
            carried[:, int(layout.intercept) :] = fits.cs * layout.scale
        return self._own(carried)

    def job_cs(self, fits: Fits) -> Matrix:
        return self._layout.coefs(self._carried(fits.cs))

    def curvatures(self) -> Vector:
        return self._scaling.squares


def held_squares(loss: LeastSquares, fold: int, target: int, budget: int) -> Held | None:
    """None unless the routines can read the matrix and the free columns."""
    design = loss.design
    if not (isinstance(design, HeldDesign) and design.compiled(budget)):
        return None
    is_dense = not sp.issparse(loss.targets.covariates.z(fold))
    return _Squares(loss, design, fold, target, budget) if is_dense else None


class _Likelihood(_OnRows):
    def __init__(
        self,
        oracle: ClientOracle,
        design: HeldDesign,
        origin: Matrix,
        budget: int,
        curvature: float,
    ) -> None:
        case, coordinates, space = oracle.case, oracle.coordinates, oracle.space
        if case.loss.outputs > 1:  # each score has the same free columns
            space = FreeSpace.of(weighted_gram(case.free, case.weights), 1)
        super().__init__(design, coordinates.free, case.free, space.basis, case.weights)
        self._coordinates, self._curvature = coordinates, curvature
        self._origin = coordinates.carried(origin)
        self.size, self.is_quadratic = coordinates.size, case.loss.is_quadratic
        packed = packed_rows(case.loss, case.y, case.weights, case.tests, case.offset, self.free)
        unit, scale = sum_error(case.y.size) + coordinates.free.error, coordinates.scale
        sizes = coordinates.norms[: scale.size], unit, space.gain, room_in(budget)
        self.data = Data(design.compiled(budget), packed, 1 / scale, *sizes)

    def own_cs(self, fits: Fits) -> Matrix:
        count, outputs = len(fits.cs), self._coordinates.outputs
        carried = fits.cs if fits.cs.size else np.tile(self._origin, count)
        own = self._own(carried.reshape(count * outputs, self._layout.size))
        return own.reshape(count, outputs * len(self.free))

    def job_cs(self, fits: Fits) -> Matrix:
        count, outputs, width = len(fits.cs), self._coordinates.outputs, len(self.free)
        own = fits.cs.reshape(count, outputs, width)
        if outputs > 1:  # only the differences between the classes count
            own = own - own.mean(axis=1, keepdims=True)
        carried = self._carried(own.reshape(count * outputs, width))
        return carried.reshape(count, self._origin.size)

    def curvatures(self) -> Vector:
        columns = np.arange(self._coordinates.scale.size)
        return self._coordinates.diagonal(columns, self._curvature)


def held_likelihood(
    oracle: Oracle, origin: Matrix, budget: int, curvature: float = 0
) -> Held | None:
    """As `held_squares`. A path with no start begins at the c of `origin`.

    Only refits need the `curvature`, which is as a `Refitter` takes it.
    """
    if not (isinstance(oracle, ClientOracle) and isinstance(oracle.design, HeldDesign)):
        return None
    case, frozen = oracle.case, oracle.space.frozen
    # Python checks that nothing pulls along a frozen direction. Cox's shift needs no check.
    is_plain = frozen is None or frozen.shape[1] <= oracle.coordinates.free.intercept
    is_known = case.loss.name in LOSSES and not (case.limited or sp.issparse(case.free))
    if not (is_known and is_plain and oracle.design.compiled(budget)):
        return None
    return _Likelihood(oracle, oracle.design, origin, budget, curvature)


class HeldMoments(Held):
    """Its free columns are projected out, so it has no c of its own."""

    def __init__(self, gram: FoldGram, target: int) -> None:
        self._gram, self._target, quadratic = gram, target, gram.quadratic(target)
        rounding, zero, self.size = (
            quadratic.rounding,
            gram.at_zero(target).residual,
            quadratic.size,
        )
        assert quadratic.held is not None
        sums = np.array(zero.correlation), zero.squares, zero.correlation_error / rounding.unit
        matrix = np.ascontiguousarray(quadratic.held.matrix)
        self.data = Data(matrix, sums, None, rounding.norms, rounding.unit, 0.0, np.inf)

    def own_cs(self, fits: Fits) -> Matrix:
        return np.empty((len(fits.cs), 0))

    def job_cs(self, fits: Fits) -> Matrix:
        if not self._gram.has_free_columns:
            return self.own_cs(fits)
        return self._gram.all_completed(self._target, fits.whole(self.size))[0]

    def errors(self, fits: Fits, moves: Vector, shares: Vector, found: Matrix) -> Matrix:
        """The routines have no test rows here."""
        xs, moved = fits.whole(self.size), fits._replace(values=moves).whole(self.size)
        mixes = xs[:, None] + shares[:, None] * moved[:, None]
        errors = self._gram.all_completed(self._target, mixes.reshape(-1, self.size))[1]
        return errors.reshape(found.shape)

    def curvatures(self) -> Vector:
        return self._gram.scaling.squares
