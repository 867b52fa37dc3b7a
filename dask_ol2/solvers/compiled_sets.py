"""Fits on a few stored columns of a matrix in memory, by `native/newton.c`. They form no quadratic.

The caller certifies them.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dask_ol2 import native
from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.data.stored import stored
from dask_ol2.design.held import HeldDesign
from dask_ol2.native.tuning import CALL_COST
from dask_ol2.objective.least_squares.held import HeldSubsets
from dask_ol2.objective.least_squares.quadratic import Residual
from dask_ol2.objective.likelihood.certificate import Gradient
from dask_ol2.objective.likelihood.on_client import ClientOracle
from dask_ol2.objective.losses.cox import Cox
from dask_ol2.objective.losses.risk_sets import RiskSets
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.settings import Control
from dask_ol2.solvers import compiled
from dask_ol2.solvers.compiled import Effort

#: The losses that the routines know, in the order of their numbers there.
LOSSES = ("squared", "logistic", "poisson", "cox")
#: Where a set was slow, one that is this many times as large gets a new trial.
UNLIKE = 3
#: A path keeps a Gram matrix once these fits have cost as much as summing it so many times. What
#: the calls around that matrix would cost in a round is not counted.
SQUARES_SPENT, ROUND_COST = 2, 400 * CALL_COST


class Rows(NamedTuple):
    loss: str
    y: Vector
    weights: Vector | None
    offset: Vector | None
    #: Zᵀ, of full rank.
    free: Matrix
    risk_sets: RiskSets | None = None

    def packed(self) -> tuple[Any, ...]:
        """As the routines take them."""
        arrays = (
            each if each is None else np.require(each, float, ("C", "A")) for each in self[1:5]
        )
        return LOSSES.index(self.loss), *arrays, self.risk_sets and self.risk_sets.table


class SetFit(NamedTuple):
    #: With zeros for the other features.
    x: Vector
    #: On all the features.
    residual: Residual
    n_iter: int
    #: Within the set.
    gap: float


class CompiledSets:
    """Serves one path, but for sets like one that was slow. A set may have `most_entries`."""

    def __init__(self, design: HeldDesign, most_entries: int, was_slow: bool) -> None:
        block, self._design, self._most_entries = design.block, design, most_entries
        self._matrix = (
            stored(block) if design.shift is None or isinstance(block, np.ndarray) else None
        )
        self._slow_size, self._hard_size = design.shape[1] if was_slow else 0, 0
        #: The stored entries of a column.
        self._length = design.size / design.shape[1]
        #: What the least-squares fits have cost, beyond a round with a Gram matrix.
        self._extra_work = 0.0

    def is_slow(self, size: int) -> bool:
        return size <= UNLIKE * self._slow_size

    def _accepts(self, size: int, penalty: Regulariser, control: Control) -> bool:
        fits = size * self._length <= self._most_entries and not self.is_slow(size)
        return self._matrix is not None and fits and compiled.knows(penalty, control)

    def fit_squares(
        self,
        whole: HeldSubsets,
        columns: Indices,
        penalty: Regulariser,
        control: Control,
        x: Vector,
    ) -> SetFit | None:
        """From x. The penalty is the set's. None if it declines."""
        loss, fold, size = whole.loss, whole.fold, columns.size
        square_pays = self._extra_work > SQUARES_SPENT * size**2 * self._length > 0
        if (square_pays and size < self._length) or not self._accepts(size, penalty, control):
            return None
        scale, part = loss.summary.scalings[fold].scale[columns], x[columns]
        b, means = loss.targets.b(fold, whole.target), loss.summary.offsets(fold)[columns] / scale
        free = np.ones((int(loss.summary.transform.centre), b.size))
        c = -(means @ part) * free[:, 0]
        if loss.covariates is not None:
            projection = loss.covariates.projection(fold)
            if sp.issparse(projection.free):
                return None
            free = projection.root.T @ projection.free
            c = np.zeros(len(free))
        weights = None if loss.rows.weights is None else loss.rows.weights[fold]
        rows = Rows("squared", b, weights, None, free)
        if (end := self._fit(columns, scale, rows, penalty, control, part, c)) is None:
            return None
        fitted, effort = end
        self._extra_work = max(0.0, self._extra_work + effort.work - ROUND_COST)
        x, r = np.zeros(whole.size), b - loss.projected(fold, fitted - float(means @ part))
        x[columns], weighted = part, loss.rows.weighted(fold, r)
        residual = loss.from_rows(fold, whole.target, x, float(r @ weighted), weighted)
        return SetFit(x, residual, max(1, effort.steps), effort.gap)

    def fit_likelihood(
        self,
        oracle: ClientOracle,
        start: Gradient,
        which: Indices,
        penalty: Regulariser,
        control: Control,
    ) -> tuple[Gradient, int] | None:
        """Many Newton steps on these entries, and their iterations. None if it declines."""
        case = oracle.case
        if case.loss.name not in LOSSES or sp.issparse(case.free):
            return None
        # The Cox loss keeps a dense copy of the columns.
        has_room = case.loss.is_sum_over_rows or 2 * which.size * case.y.size <= self._most_entries
        if not (has_room and self._accepts(which.size, penalty, control)):
            return None
        basis, (columns, _, scale) = case.space.basis, oracle.coordinates.entries(which)
        offset, free = case.offset + start.c[0] @ case.free, basis.T @ case.free
        sets = case.loss.sets if isinstance(case.loss, Cox) else None
        rows = Rows(case.loss.name, case.y, case.ruled_out.weights, offset, free, sets)
        x, part, c = np.zeros(start.x.size), start.x[which], np.zeros(len(free))
        if (end := self._fit(columns, scale, rows, penalty, control, part, c)) is None:
            return None
        x[which] = part
        return oracle.gradient_from(x, start.c + basis @ c, end[0][None]), max(1, end[1].steps)

    def _fit(
        self,
        columns: Indices,
        scale: Vector,
        rows: Rows,
        penalty: Regulariser,
        control: Control,
        x: Vector,
        c: Vector,
    ) -> tuple[Vector, Effort] | None:
        """It writes over x and c, and returns the scores of x. None if it gives up at once."""
        design, fitted = self._design, np.empty(rows.y.size)
        problem = self._matrix, columns, design.shift_of(columns), 1 / scale, rows.packed()
        aim = compiled.aim(penalty, control.tol)
        limits = control.max_iter, compiled.MOST_WORK, self._hard_size
        effort = Effort(*native.routines.fit_set(*problem, aim, x, c, fitted, limits))
        effort.add_to_trace()
        design.count(columns.size / design.shape[1])
        self._hard_size = effort.hard_size
        self._slow_size = columns.size if effort.is_slow else 0
        return None if effort.is_slow and not effort.steps else (fitted, effort)
