"""What a search or a fit needs to know of an objective, whatever its loss and its route.

A solution has two parts. x has a run of p entries for each of the loss's K scores, in the units of
the scaled columns, and is zero at the free columns. c is flat, and stands for those.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from dask_ol2.arrays import EPSILON, Matrix, Vector
from dask_ol2.design.summary import Summary


class Outset(NamedTuple):
    """The loss on all the rows at x = 0, for the penalised entries. It decides the alphas."""

    #: Minus the gradient, for each target.
    correlations: Matrix
    #: The diagonal of the Hessian.
    squares: Vector
    #: The correlation that noise alone has with a column whose square is 1.
    deviation: float


class Objective(ABC):
    """For every fold and target. The null model is the one with no penalised feature."""

    summary: Summary

    @property
    @abstractmethod
    def outset(self) -> Outset: ...

    @abstractmethod
    def variance(self) -> Vector:
        """For each target, on all the rows: what a held-out error is set beside."""

    @abstractmethod
    def null_errors(self) -> Matrix:
        """The null model's error on each split's test rows. Shape (f − 1, t)."""

    @abstractmethod
    def of_target(self, folds: slice, target: int) -> "Objective":
        """As if that were the only target, and the first of those folds were all the rows."""

    @abstractmethod
    def null_c(self, fold: int, target: int) -> Vector: ...

    @abstractmethod
    def model(self, fold: int, target: int, x: Vector, c: Vector) -> tuple[Any, Any]:
        """The coefficients and the intercept, in the data's units."""

    @abstractmethod
    def lost_in_model(self, fold: int, target: int, x: Vector, c: Vector) -> float:
        """What the objective may gain when `model` rounds differences of large terms."""


def cost_of_rounding(terms: float, curvature: float) -> float:
    """Of an error in the last bits of terms that sum to this size, where the gradient is zero."""
    return float(0.5 * curvature * (2 * EPSILON * terms) ** 2)
