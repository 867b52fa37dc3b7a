"""The squared loss, for which the best free coefficients follow from x by a projection."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dask_ol2.arrays import Matrix, Vector, support
from dask_ol2.data.statistics import Spread
from dask_ol2.design.summary import Summary
from dask_ol2.objective.base import Objective, Outset, cost_of_rounding


@dataclass(frozen=True)
class SquaredError(Objective):
    """Its c is the free columns' coefficients in the data's units. Centring gives the intercept."""

    summary: Summary
    targets: Spread
    #: Of the null model, for each fold and target: its c, and its error on the test rows.
    null_cs: Matrix  # (f, t, k)
    test_errors: Matrix  # (f, t)
    #: Its mean squared error on the training rows, where there are free columns.
    null_squares: Matrix | None = None  # (f, t)

    def centre(self, fold: int, target: int) -> float:
        return float(self.targets.mean[fold, target]) * self.summary.transform.centre

    @cached_property
    def outset(self) -> Outset:
        summary = self.summary
        if self.null_squares is not None:
            squares = self.null_squares[0]
        else:
            squares = self.variance() + (self.targets.mean[0] * (not summary.transform.centre)) ** 2
        correlations = np.delete(summary.correlation(0, slice(None)), summary.free, axis=1)
        diagonal = np.delete(summary.scalings[0].squares, summary.free)
        return Outset(correlations, diagonal, math.sqrt(float(squares.max())))

    def variance(self) -> Vector:
        """Zero for a target that is constant but for rounding."""
        exact = replace(self.summary.transform, single=False)
        return exact.varying(self.targets, 0) / self.targets.weight[0]

    def null_errors(self) -> Matrix:
        return self.test_errors[1:]

    def of_target(self, folds: slice, target: int) -> "SquaredError":
        own = folds, slice(target, target + 1)
        return SquaredError(
            self.summary.of_target(folds, target),
            self.targets.of(folds).take(own[1]),
            self.null_cs[own],
            self.test_errors[own],
            None if self.null_squares is None else self.null_squares[own],
        )

    def null_c(self, fold: int, target: int) -> Vector:
        return np.asarray(self.null_cs[fold, target])

    def model(self, fold: int, target: int, x: Vector, c: Vector) -> tuple[Any, Any]:
        scaling = self.summary.scalings[fold]
        coef = x / scaling.scale
        coef[self.summary.free] = c
        return coef, float(self.centre(fold, target) - scaling.centre @ coef)

    def lost_in_model(self, fold: int, target: int, x: Vector, c: Vector) -> float:
        scaling, spread, used = self.summary.scalings[fold], self.summary.spread, support(x)
        terms = float(np.abs(scaling.centre[used] / scaling.scale[used]) @ np.abs(x[used]))
        terms += abs(self.centre(fold, target))
        if (free := self.summary.free).size:
            deviations = np.sqrt(spread.scatter[fold, free] / scaling.weight)
            terms += float(np.abs(c) @ (np.abs(spread.mean[fold, free]) + deviations))
        return cost_of_rounding(terms, scaling.weight)
