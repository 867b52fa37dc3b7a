"""The duality gap for any loss, from the sums of one pass.

With r = w(y − μ) and δ = (ZᵀHZ)⁻¹Zᵀr, the vector r′ = r − HZδ has Zᵀr′ = 0. It is dual feasible if
Zδ is small. For χ = δᵀZᵀr, the dual point r′/s and t = 1 − 1/s, the gap is at most

    min(t²·Σ r²/H + (1 − t²)·χ, (1 − t)·χ + t·loss) + g(x) + g*(Aᵀr′/s) − xᵀAᵀr′/s.

The first term bounds a Kullback–Leibler divergence by χ², or else by its convexity.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dask_ol2.arrays import EPSILON, Matrix, Vector, support
from dask_ol2.design.free_space import LOST, FreeSpace
from dask_ol2.objective.likelihood.coordinates import Coordinates
from dask_ol2.objective.losses.base import Loss, Totals
from dask_ol2.objective.penalties.base import Regulariser

#: The share of a loss's room that Zδ may take. With no minimum, Zδ tends to all of it from above,
#: and its rounding grows meanwhile.
SAFE = 0.5
#: A model goes along a recession until the log odds of every outcome that is ruled out are this far
#: below zero. Beside 1, float64 can then hardly hold their probability.
DEPTH = 36.0
#: A frozen direction matters if the gradient along it is this many times its rounding.
NOTICEABLE = 100


class FreeStep(NamedTuple):
    """The Newton step of c alone."""

    delta: Matrix  # (K, k)
    chi: float
    #: At least the largest entry of Zδ. Infinite if rounding has spoilt δ.
    move: float
    #: Of ZᵀHZ, over ZᵀWZ.
    least_curvature: float
    greatest_curvature: float
    gain: float
    #: The norm of Zᵀr′ in the frozen directions. Only rounding should be left there.
    leftover: float = 0.0

    @classmethod
    def of(
        cls, space: FreeSpace, correlation: Matrix, hessian: Matrix, largest: Vector
    ) -> "FreeStep":
        """From Zᵀr, ZᵀHZ and the largest magnitude in each column of Z."""
        root, least, greatest = space.root(hessian)
        half = correlation.ravel() @ root
        delta = (root @ half).reshape(correlation.shape)
        move = float((np.abs(delta) @ largest).max()) if least > LOST * greatest else math.inf
        leftover = 0.0
        if space.frozen is not None:
            rest = correlation.ravel() - hessian @ delta.ravel()
            leftover = float(np.linalg.norm(rest @ space.frozen))
        return cls(delta, float(half @ half), move, least, greatest, space.gain, leftover)

    def is_feasible(self, loss: Loss) -> bool:
        return self.move < SAFE * loss.room


class Gradient(NamedTuple):
    """The loss at one x and c, with its gradient and all that a certificate needs."""

    x: Vector
    c: Matrix
    totals: Totals
    step: FreeStep
    #: Aᵀr′, which is minus the gradient in x.
    correlation: Vector
    #: The rounding of one sum, over the norms of its vectors.
    unit: float
    #: Whatever its maker needs of H, to give a model of the loss.
    curvature: Any = None
    #: Where the free columns separate some rows, the move of c that takes them to `DEPTH`.
    beyond: Matrix | None = None
    #: r′, where the rows are in this process.
    residual: Matrix | None = None

    @property
    def far_c(self) -> Matrix:
        """The c that is reported."""
        return self.c if self.beyond is None else self.c + self.beyond


class Certified(NamedTuple):
    gradient: Gradient
    objective: float
    #: How far rounding may have moved the objective.
    noise: float
    gap: float


def loss_noise(gradient: Gradient, coordinates: Coordinates) -> float:
    totals, used = gradient.totals, support(gradient.x)
    terms = gradient.x[used] * coordinates.norms[used]
    reach = (
        terms @ terms + totals.scores + coordinates.weight * float(np.vdot(gradient.c, gradient.c))
    )
    drift = gradient.unit * math.sqrt(reach)
    summed = gradient.unit * totals.loss
    return summed + 2 * drift * math.sqrt(totals.residuals)


def certify(
    gradient: Gradient, loss: Loss, penalty: Regulariser, coordinates: Coordinates
) -> Certified:
    x, totals, chi, value = (
        gradient.x,
        gradient.totals,
        gradient.step.chi,
        penalty.value(gradient.x),
    )
    bound = objective = totals.loss + value
    noise = loss_noise(gradient, coordinates) + 8 * EPSILON * objective
    if gradient.beyond is not None:
        noise += coordinates.weight * len(gradient.c) * math.exp(-DEPTH)
    if objective == 0 == noise:
        return Certified(gradient, 0.0, 0.0, 0.0)
    if not (noise < objective < math.inf and gradient.step.is_feasible(loss)):
        return Certified(gradient, objective, noise, 1.0)
    correlation_error = gradient.unit * math.sqrt(totals.residuals) * (1 + gradient.step.gain)
    if gradient.step.leftover > NOTICEABLE * correlation_error:
        return Certified(gradient, objective, noise, 1.0)
    errors = correlation_error * coordinates.norms
    alignment = float(x @ gradient.correlation - np.abs(x) @ errors)
    for scale, conjugate in penalty.dual_points(penalty.worst(gradient.correlation, errors)):
        t = 1 - 1 / scale
        by_pearson = loss.chi_share * (t * t * totals.pearson + (1 - t * t) * chi)
        divergence = min((1 - t) * chi + t * totals.loss, by_pearson)
        bound = min(bound, divergence + value + conjugate - alignment / scale)
    gap = min(1.0, (max(bound, 0.0) + noise) / (objective - noise))
    return Certified(gradient, objective, noise, gap)
