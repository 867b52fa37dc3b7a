"""Any loss but the squared one. Its free coefficients are fitted along with x, by Newton steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.data.statistics import Spread
from dask_ol2.design.summary import Summary
from dask_ol2.objective.base import Objective, Outset, cost_of_rounding
from dask_ol2.objective.likelihood.certificate import Gradient
from dask_ol2.objective.likelihood.coordinates import Coordinates
from dask_ol2.objective.losses.base import Loss


class NullModels(Protocol):
    def gradients(self, folds: range) -> dict[tuple[int, int], Gradient]:
        """By fold and target, at the best c for x = 0. A fold that has no fit is left out."""


@dataclass(frozen=True)
class _NullsOfTarget:
    whole: NullModels
    first_fold: int
    target: int

    def gradients(self, folds: range) -> dict[tuple[int, int], Gradient]:
        first = self.first_fold
        found = self.whole.gradients(range(first + folds.start, first + folds.stop))
        return {
            (f - first, 0): each for (f, target), each in found.items() if target == self.target
        }


@dataclass(frozen=True)
class Likelihood(Objective):
    summary: Summary
    loss: Loss
    coordinates: Sequence[Coordinates]
    nulls: NullModels
    #: The encoded targets' means, for each fold.
    means: Matrix
    #: Of the targets, for a squared loss whose free columns are too nearly dependent for moments.
    targets: Spread | None = None

    @cached_property
    def outset(self) -> Outset:
        gradients, whole = list(self.nulls.gradients(range(1)).values()), self.coordinates[0]
        totals = max((each.totals for each in gradients), key=lambda each: each.residuals)
        is_free = np.isin(np.arange(whole.size) % whole.scale.size, self.summary.free)
        penalised = (~is_free).nonzero()[0]
        return Outset(
            np.array([each.correlation[penalised] for each in gradients]),
            whole.diagonal(penalised, totals.curvature),
            math.sqrt(totals.residuals / totals.curvature),
        )

    def variance(self) -> Vector:
        """The null model's mean deviance, or for the squared loss the target's variance."""
        if self.targets is not None:
            return np.asarray(self.targets.scatter[0] / self.targets.weight[0])
        losses = [each.totals.loss for each in self.nulls.gradients(range(1)).values()]
        return 2 * np.array(losses) / self.coordinates[0].weight

    def null_errors(self) -> Matrix:
        errors = np.full((len(self.coordinates), len(self.coordinates[0].origins)), np.nan)
        for case, gradient in self.nulls.gradients(range(len(errors))).items():
            errors[case] = gradient.totals.test_error
        return errors[1:]

    def of_target(self, folds: slice, target: int) -> "Likelihood":
        own = slice(target, target + 1)
        return Likelihood(
            self.summary.of_target(folds, target),
            self.loss,
            [replace(each, origins=each.origins[own]) for each in self.coordinates[folds]],
            _NullsOfTarget(self.nulls, folds.start, target),
            self.means[folds, own],
            self.targets and self.targets.of(folds).take(own),
        )

    def null_curvature(self, fold: int, target: int) -> float:
        """The sum over the rows of the trace of H, where each is predicted by the mean."""
        mean = self.means[fold].reshape(-1, self.loss.outputs)[target]
        return self.loss.null_curvature(mean) * self.coordinates[fold].weight

    def null_c(self, fold: int, target: int) -> Vector:
        """Zero for a fold that has no fit."""
        coordinates = self.coordinates[fold]
        gradient = self.nulls.gradients(range(fold, fold + 1)).get((fold, target))
        if gradient is None:
            return np.zeros(coordinates.origins[target].size)
        return coordinates.carried(gradient.far_c)

    def model(self, fold: int, target: int, x: Vector, c: Vector) -> tuple[Any, Any]:
        coefs, intercepts = self.coordinates[fold].model(x, c)
        intercepts = intercepts if self.loss.has_intercept else np.zeros(1)
        return (coefs, intercepts) if self.loss.outputs > 1 else (coefs[0], float(intercepts[0]))

    @cached_property
    def _roundings(self) -> dict[int, tuple[Vector, float]]:
        """By fold, once it is needed: the size of each column's term, and the usual curvature."""
        return {}

    def lost_in_model(self, fold: int, target: int, x: Vector, c: Vector) -> float:
        coordinates = self.coordinates[fold]
        if fold not in self._roundings:
            sizes = np.abs(self.summary.scalings[fold].centre)
            sizes[coordinates.free.columns] += coordinates.free.sizes
            curvature = coordinates.weight * self.loss.usual_curvature(self.means[fold])
            self._roundings[fold] = sizes, curvature
        sizes, curvature = self._roundings[fold]
        terms = np.abs(coordinates.model(x, c)[0]) @ sizes
        return cost_of_rounding(max(terms.tolist()), curvature)
