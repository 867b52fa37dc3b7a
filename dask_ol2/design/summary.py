"""What the first pass learns of the data, and how it turns a solution into a model."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dask_ol2.arrays import EPSILON, Matrix, Vector, support
from dask_ol2.data.statistics import Scaling, Spread, Transform
from dask_ol2.solvers.jobs import Job, Outcome


class Outset(NamedTuple):
    """The loss on all the rows at x = 0, in the solver's units. It decides the alphas."""

    #: Minus the gradient, for each target.
    pulls: Matrix  # (t, p)
    #: The diagonal of the Hessian.
    squares: Vector
    #: The pull that noise alone has on a column whose square is 1.
    deviation: float


@dataclass(frozen=True)
class Summary:
    """What the first pass learns, for f folds and t targets."""

    transform: Transform
    spread: Spread
    targets: Spread
    #: (A − centre)ᵀ·W·(b − centre), before scaling.
    cross: Matrix  # (f, t, p)
    #: The mean squared error of the model with no features, on each split's test rows.
    trivial_errors: Matrix  # (f − 1, t)

    @cached_property
    def scalings(self) -> list[Scaling]:
        return [self.transform.scaling(self.spread, fold) for fold in range(len(self.cross))]

    @property
    def target_centre(self) -> Matrix:
        """Of shape (f, t). Zero without an intercept."""
        return self.targets.mean if self.transform.centre else np.zeros(self.targets.mean.shape)

    def target_variance(self) -> Vector:
        """On all the rows. Zero for a target that is constant but for rounding."""
        exact = replace(self.transform, single=False)
        return exact.varying(self.targets, 0) / self.targets.weight[0]

    def correlation(self, fold: int, target: int) -> Vector:
        """Aᵀb, in the solver's units."""
        return self.cross[fold, target] / self.scalings[fold].scale

    @cached_property
    def outset(self) -> Outset:
        scaling, offsets = self.scalings[0], self.targets.mean[0] - self.target_centre[0]
        deviation = math.sqrt(float((self.target_variance() + offsets**2).max()))
        return Outset(self.cross[0] / scaling.scale, scaling.squares, deviation)

    def model(self, fold: int, target: int, x: Vector) -> tuple[Any, Any]:
        """The coefficients and intercept, in the data's units."""
        scaling = self.scalings[fold]
        coef = x / scaling.scale
        return coef, float(self.target_centre[fold, target] - scaling.centre @ coef)

    def with_intercept(self, job: Job, outcome: Outcome, tol: float) -> Outcome:
        """Add to the gap what the intercept may lose, as a difference of large terms."""
        if not (self.transform.centre and job.keeps_x and outcome.objective):
            return outcome
        scaling, used = self.scalings[job.fold], support(outcome.x)
        terms = float(np.abs(scaling.centre[used] / scaling.scale[used]) @ np.abs(outcome.x[used]))
        terms += abs(self.target_centre[job.fold, job.target])
        return self._with_error(outcome, terms, scaling.weight, tol)

    @staticmethod
    def _with_error(outcome: Outcome, terms: float, curvature: float, tol: float) -> Outcome:
        extra = float(0.5 * curvature * (2 * EPSILON * terms) ** 2 / outcome.objective)
        if extra < EPSILON * outcome.gap:
            return outcome
        gap = min(1.0, outcome.gap + extra)
        lost = outcome.stop_reason == "gap" and gap > tol
        history = [*outcome.history[:-1], outcome.history[-1]._replace(gap=gap)]
        reason = "precision" if lost else outcome.stop_reason
        return replace(outcome, gap=gap, stop_reason=reason, history=history)
