"""The squared loss on any design, from products with it."""

import threading
import weakref
from collections.abc import Sequence
from functools import partial
from itertools import chain

import numpy as np

from dask_ol2.arrays import Indices, Matrix, Vector, sum_error
from dask_ol2.data import blocks
from dask_ol2.design.base import Design
from dask_ol2.design.covariates import Covariates
from dask_ol2.design.passes.lockstep import SharedCall, call_alone
from dask_ol2.design.responses import Responses
from dask_ol2.design.standardized import Standardized
from dask_ol2.design.summary import Summary
from dask_ol2.objective.least_squares.base import SquaredError
from dask_ol2.objective.least_squares.dense import measured
from dask_ol2.objective.least_squares.quadratic import Residual
from dask_ol2.objective.rounding import ColumnRounding, Rounding

#: In place of a target's number, for a plain product with AᵀA.
NO_TARGET = -1


class Targets:
    """Each fold's targets, less what the intercept and the free columns explain."""

    def __init__(self, rows: Responses, covariates: Covariates) -> None:
        self.rows, self.covariates = rows, covariates
        self.has_free_columns = bool(covariates.layouts[0].columns.size)
        self._projected: dict[tuple[int, int], Vector] = {}

    def b(self, fold: int, target: int) -> Vector:
        if not self.has_free_columns:
            return self.rows.centred(fold, target)
        if (fold, target) not in self._projected:
            centred, projection = self.rows.centred(fold, target), self.covariates.projection(fold)
            self._projected[fold, target] = projection.rest(centred[None])[0]
        return self._projected[fold, target]

    def null_residuals(self) -> Matrix:
        """For `survey`."""
        return np.array(
            [[self.rows.weighted(f, self.b(f, t)) for f, t in c] for c in self.rows.cases()]
        )

    def completed(self, fold: int, target: int, scores: Vector | float) -> tuple[Vector, float]:
        """The best c beside these `Standardized.scores`, and the error on the test rows."""
        rest, c = self.rows.centred(fold, target) - scores, np.empty(0)
        if self.has_free_columns:
            projection, layout = self.covariates.projection(fold), self.covariates.layouts[fold]
            fitted = projection.fitted(rest[None])
            rest = projection.rest(rest[None])[0]
            fitted += projection.fitted(rest[None])  # what rounding left of the first
            c = layout.coefs(layout.carried(fitted))[0]
        return c, self.rows.test_error(fold, rest)

    def objective(self, summary: Summary) -> SquaredError:
        rows, (errors, squares) = self.rows, np.full((2, *self.rows.spread.mean.shape), np.nan)
        cs = np.zeros((*errors.shape, summary.free.size))
        for case in chain.from_iterable(rows.cases()):
            cs[case], errors[case] = self.completed(*case, 0.0)
            if self.has_free_columns:
                squares[case] = np.average(self.b(*case) ** 2, weights=rows.all_weights[case[0]])
        return SquaredError(summary, rows.spread, cs, errors, squares if cs.size else None)


class LeastSquares(Standardized):
    """`outsize` are the columns that a route keeps whole, apart from the rest."""

    def __init__(
        self, design: Design, summary: Summary, targets: Targets, outsize: Indices | None = None
    ) -> None:
        super().__init__(design, summary, targets.covariates if targets.has_free_columns else None)
        self.targets, self.rows = targets, targets.rows
        self._outsize = np.arange(0) if outsize is None else outsize
        #: The entries that a product goes through.
        self.product_size = design.size
        #: The most whole columns that are kept.
        self._room = self.rows.limits.vectors
        self._roundings: dict[int, Rounding] = {}
        #: Whole columns, as they are stored. Fits in lockstep share them.
        self._fetched: dict[int, Vector] = {}
        self._fetching = threading.Lock()

    def evaluate(self, folds: Sequence[int], targets: Sequence[int], xs: Matrix) -> list[Residual]:
        """The residual at each x."""
        plain = all(target == NO_TARGET for target in targets)
        b = np.zeros((len(xs), 1 if plain else self.shape[0]))
        for k, (fold, target) in enumerate(zip(folds, targets, strict=True)):
            if target != NO_TARGET:
                b[k] = self.targets.b(fold, target)
        weights = None if self.rows.weights is None else self.rows.weights[list(folds)]
        correlations, _, squares = self.residuals(folds, xs, b, weights)
        parts = zip(folds, targets, xs, squares.tolist(), correlations, strict=True)
        return [self.residual(*part) for part in parts]

    def completed(
        self, fold: int, target: int, x: Vector, shared: SharedCall = call_alone
    ) -> tuple[Vector, float]:
        """The best c beside x, and the error on the fold's test rows."""
        if not (fold or self.covariates):
            return np.empty(0), np.nan
        return self.targets.completed(fold, target, shared(self.scores, [fold], x[None])[0])

    def at_zero(self, fold: int, target: int) -> Residual | None:
        """From the first pass. None if some columns need a shift, which that pass did not have."""
        if self.summary.shift is not None:
            return None
        b, correlation = self.targets.b(fold, target), self.summary.correlation(fold, target)
        squares = float(self.rows.weighted(fold, b) @ b)
        return self.residual(fold, target, np.zeros(self.shape[1]), squares, correlation)

    def from_rows(
        self, fold: int, target: int, x: Vector, squares: float, weighted: Vector
    ) -> Residual:
        """The residual at x, from w·r. It takes one product."""
        return self.residual(fold, target, x, squares, self.backward([fold], weighted[None])[0])

    def residual(
        self, fold: int, target: int, x: Vector, squares: float, correlation: Vector
    ) -> Residual:
        """Sums that came from these products, with their rounding."""
        if target == NO_TARGET:
            return Residual(squares, correlation)
        b = self.rows.centred(fold, target)
        target_squares = float(self.rows.weighted(fold, b) @ b)
        return measured(self.rounding(fold), x, squares, correlation, target_squares)

    def rounding(self, fold: int) -> Rounding:
        if fold not in self._roundings:
            unit = sum_error(self.shape[0])
            if self.covariates is not None:
                unit *= self.covariates.space(fold).gain
                unit += self.covariates.layouts[fold].error
            # A strong reference back would keep the cached blocks until the next collection.
            fetch = partial(LeastSquares.columns, weakref.proxy(self), fold)
            rounding = ColumnRounding(fetch, self.summary.magnitude(fold), unit)
            rounding.outsize, rounding.capacity = self._outsize, self._room
            self._roundings[fold] = rounding
        return self._roundings[fold]

    def columns(self, fold: int, columns: Indices) -> Matrix:
        """A few of the solver's columns, weighted, as rows."""
        return self.standardized(fold, columns, self._fetch(columns)) * self.rows.roots(fold)

    def _fetch(self, columns: Indices) -> Matrix:
        wanted = columns.tolist()
        with self._fetching:
            if missing := [column for column in wanted if column not in self._fetched]:
                if len(self._fetched) + len(missing) > self._room:
                    self._fetched = {c: v for c, v in self._fetched.items() if c in wanted}
                found = blocks.dense(self.design.take(np.array(missing)))
                self._fetched.update(zip(missing, found, strict=True))
            return np.array([self._fetched[column] for column in wanted])
