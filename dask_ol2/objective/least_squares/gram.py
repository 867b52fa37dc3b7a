"""The squared loss from moments alone. On a cluster, this runs on the worker that holds them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dask_ol2.arrays import Indices, Matrix, Vector, sum_error
from dask_ol2.data.statistics import Spread, Transform
from dask_ol2.design.basis import gram_suffices
from dask_ol2.design.free_columns import FreeColumns
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.design.linalg import ShiftedSolver
from dask_ol2.design.moments import Moments, add_outer
from dask_ol2.design.summary import Summary
from dask_ol2.objective.least_squares.base import SquaredError
from dask_ol2.objective.least_squares.dense import GramQuadratic
from dask_ol2.objective.least_squares.quadratic import Anchor, Quadratic, Residual
from dask_ol2.objective.least_squares.subsets import Subsets

#: Moments hold the squares of lengths, so they can hardly tell a shorter direction from none.
FAINT_IN_MOMENTS = 1e-5


def _rows_of(moments: Moments, which: Indices | slice, transform: Transform) -> Matrix:
    """Some rows of the products of the columns and targets, centred if the fit centres them."""
    rows = moments.scatter[which].copy()
    if not transform.centre:
        rows += moments.weight * np.outer(moments.mean[which], moments.mean)
    return rows


class Regression(NamedTuple):
    """Of every column and target on the free columns."""

    #: Their parts along an orthonormal basis of the free columns.
    loadings: Matrix  # (rank, p + t)
    #: In the data's units.
    coefs: Matrix  # (k, p + t)
    #: Whether the moments have the digits to tell the free columns apart.
    is_resolved: bool = True

    @classmethod
    def of(
        cls, moments: Moments, free: Indices, transform: Transform, faint: float = 0.0
    ) -> "Regression":
        """It counts as resolved if no direction among them may be shorter than `faint`."""
        if not free.size:
            return cls(*np.empty((2, 0, moments.mean.size)))
        scatter = moments.scatter.diagonal()[None, free]
        spread = Spread(np.array([moments.weight]), moments.mean[None, free], scatter)
        layout = FreeColumns.of(free, (), transform, spread, 0, moments.rows)
        return cls.of_rows(_rows_of(moments, free, transform), layout, moments.weight, faint)

    @classmethod
    def of_rows(
        cls, products: Matrix, layout: FreeColumns, weight: float, faint: float = 0.0
    ) -> "Regression":
        """From the free columns' products with all, centred if the fit centres them."""
        rows, free = products / layout.scale[:, None], layout.columns
        gram = rows[:, free] / layout.scale
        basis = FreeSpace.of(gram, 1).basis
        loadings = basis.T @ rows
        resolved = gram_suffices(gram / weight, layout.indicators, faint)
        return cls(loadings, basis @ loadings / layout.scale[:, None], resolved)


def objective_of(
    transform: Transform,
    p: int,
    free: Indices,
    folds: Iterable[Moments],
    tests: Iterable[Moments | None] = (),
    faint: float = FAINT_IN_MOMENTS,
) -> tuple[SquaredError, bool]:
    """From each fold's training rows, and each split's test rows. And `Regression.is_resolved`."""
    parts, is_resolved = [], True
    for moments in folds:
        loadings, coefs, resolved = Regression.of(moments, free, transform, faint)
        rows = _rows_of(moments, slice(p, None), transform) - loadings[:, p:].T @ loadings
        diagonal, is_resolved = moments.scatter.diagonal().copy(), is_resolved and resolved
        parts.append((moments.weight, moments.mean, diagonal, rows, coefs[:, p:].T))
    weight, means, scatters, products, cs = map(np.array, zip(*parts, strict=True))
    summary = Summary(
        transform, Spread(weight, means[:, :p], scatters[:, :p]), free, products[..., :p]
    )
    squares = products[..., p:].diagonal(0, 1, 2).clip(0) / weight[:, None] if free.size else None
    targets = Spread(weight, means[:, p:], scatters[:, p:])
    errors = np.full_like(targets.mean, np.nan)
    objective = SquaredError(summary, targets, cs, errors, squares)
    for fold, test in enumerate(tests, 1):
        if test is None:
            continue
        for target, c in enumerate(cs[fold]):
            coef, intercept = objective.model(fold, target, np.zeros(p), c)
            (errors[fold, target],) = test.squared_errors(coef[None], intercept, target)
    return objective, is_resolved


class FoldGram:
    """One fold's Gram matrix as its solver sees it, shared by its targets and penalties."""

    def __init__(
        self, moments: Moments, objective: SquaredError, fold: int = 0, test: Moments | None = None
    ) -> None:
        self._objective, self._fold, self._test = objective, fold, test
        summary, self._unit = objective.summary, sum_error(moments.rows)
        scaling, transform = summary.scalings[fold], summary.transform
        self.scaling, scale, p = scaling, scaling.scale, scaling.scale.size
        gram, magnitude = moments.scatter[:p, :p].copy(), moments.magnitude.copy()
        self._squares = moments.scatter.diagonal()[p:].copy()
        if not transform.centre:
            add_outer(gram, np.sqrt(moments.weight) * moments.mean[:p], 1.0)
            magnitude += moments.weight * moments.mean**2
            self._squares += moments.weight * moments.mean[p:] ** 2
        loadings, self._regressed, _ = Regression.of(moments, summary.free, transform)
        if loadings.size:
            gram -= loadings[:, :p].T @ loadings[:, :p]
            np.fill_diagonal(gram, gram.diagonal().clip(0))
            self._squares = (self._squares - (loadings[:, p:] ** 2).sum(axis=0)).clip(0)
            # What is left of a column is a difference of it and of multiples of the free ones.
            magnitude += magnitude[summary.free] @ self._regressed**2
        if scaling.rescaled:
            gram /= scale
            gram /= scale[:, None]
        self._solver, self.has_free_columns = ShiftedSolver(gram), bool(summary.free.size)
        self._magnitude, self._target_magnitude = magnitude[:p] / scale**2, magnitude[p:]

    def at_zero(self, target: int) -> Anchor:
        size = float(self._target_magnitude[target])
        residual = Residual(
            float(self._squares[target]),
            self._objective.summary.correlation(self._fold, target),
            correlation_error=self._unit * size**0.5,
            noise=self._unit * size,
        )
        return Anchor(np.zeros(self._magnitude.size), residual)

    def quadratic(self, target: int, anchor: Anchor | None = None) -> GramQuadratic:
        quadratic = GramQuadratic(self._solver, self._magnitude, self._unit)
        quadratic.anchor(*(anchor or self.at_zero(target)))
        return quadratic

    def completed(self, target: int, x: Vector) -> tuple[Vector, float]:
        """The best c beside x, and the error on the fold's test rows."""
        cs, errors = self.all_completed(target, x[None])
        return cs[0], float(errors[0])

    def all_completed(self, target: int, xs: Matrix) -> tuple[Matrix, Vector]:
        """The same for each row."""
        coefs, p = xs / self.scaling.scale, xs.shape[1]
        cs = self._regressed[:, p + target] - coefs @ self._regressed[:, :p].T
        if self._test is None:
            return cs, np.full(len(xs), np.nan)
        coefs[:, self._objective.summary.free] = cs
        intercepts = self._objective.centre(self._fold, target) - coefs @ self.scaling.centre
        return cs, self._test.squared_errors(coefs, intercepts, target)


class GramSubsets(Subsets):
    def __init__(self, gram: FoldGram, target: int) -> None:
        self._gram, self._target, self._quadratic = gram, target, gram.quadratic(target)
        self.size = self.capacity = self._quadratic.size
        self.rounding = self._quadratic.rounding

    def evaluate(self, x: Vector) -> Residual:
        return self._quadratic.evaluate(x)

    def restricted(self, columns: Indices) -> tuple[Indices, Quadratic]:
        return columns, self._quadratic.restricted(columns)

    def completed(self, x: Vector) -> tuple[Vector, float]:
        return self._gram.completed(self._target, x)
