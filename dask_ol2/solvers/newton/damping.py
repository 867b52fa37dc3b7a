"""How much of a Newton step to take, and the fit of the free coefficients alone."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from dask_ol2.errors import DataError
from dask_ol2.native.tuning import ENOUGH, LONGEST, MOST_TRIES, SHORTER
from dask_ol2.objective.likelihood.certificate import Gradient, loss_noise
from dask_ol2.objective.likelihood.oracle import ModelRequest, Oracle
from dask_ol2.objective.likelihood.separation import check_separation
from dask_ol2.objective.losses.base import Loss

Found = TypeVar("Found")

#: The free fit ends once χ is this share of the loss.
SETTLED = 1e-12
#: It has no minimum if the curvature in some direction falls to this share of the usual.
VANISHED = 1e-12
MOST_STEPS = 200
#: After so many steps in a row with no dual feasible point, it looks for a separation.
SUSPECT = frozenset({4, 8, 16, 32, 64})


def damped(
    attempt: Callable[[float], tuple[Found, float, float]],
    objective: float,
    noise: float,
    promised: float,
    distance: float,
    loss: Loss,
) -> tuple[Found | None, int]:
    """The first length that gains enough, and the tries. Each gives its objective and noise too."""
    length = 1.0 if loss.is_quadratic or distance <= LONGEST else LONGEST / distance
    for tries in range(1, 1 + MOST_TRIES):
        found, reached, own_noise = attempt(length)
        own_noise = min(own_noise, 2 * noise)  # a point far astray must not excuse itself
        if reached <= objective - ENOUGH * length * max(promised, 0.0) + noise + own_noise:
            return found, tries
        length *= SHORTER
    return None, MOST_TRIES


def _along(
    oracle: Oracle, gradient: Gradient, request: ModelRequest | None, length: float
) -> tuple[Gradient, float, float]:
    found = oracle.gradient(gradient.x, gradient.c + length * gradient.step.delta, request)
    return found, found.totals.loss, loss_noise(found, oracle.coordinates)


def fit_free(oracle: Oracle, target: int = 0, request: ModelRequest | None = None) -> Gradient:
    """The best c for x = 0, or `Separation`. The whole problem has a minimum just when this has."""
    x, c = np.zeros(oracle.coordinates.size), oracle.coordinates.origins[target]
    gradient = first = oracle.gradient(x, c, request)
    for count in range(MOST_STEPS):
        step, totals, noise = (
            gradient.step,
            gradient.totals,
            loss_noise(gradient, oracle.coordinates),
        )
        if step.is_feasible(oracle.loss) and step.chi <= SETTLED * totals.loss + noise:
            return gradient
        if count in SUSPECT and not step.is_feasible(oracle.loss):
            check_separation(oracle, gradient)
        usual = min(step.greatest_curvature, first.step.greatest_curvature)
        if step.least_curvature < VANISHED * max(usual, min(1.0, first.step.least_curvature)):
            break
        distance = math.sqrt(step.chi / (totals.curvature or 1.0))
        attempt = partial(_along, oracle, gradient, request)
        found, _ = damped(attempt, totals.loss, noise, step.chi, distance, oracle.loss)
        if found is None:
            break
        gradient = found
    if oracle.loss.is_quadratic:
        return gradient
    check_separation(oracle, gradient)
    free = oracle.coordinates.free
    if not (grown := free.leading(gradient.c - first.c)):
        raise DataError(f"The offset is too large or too small for any fit of {oracle.name}.")
    raise no_minimum(oracle.name, free.described(grown))


def no_minimum(rows: str, columns: str) -> DataError:
    return DataError(
        f"In {rows}, {columns} can separate the outcomes, so the coefficients grow without end and "
        "there is no minimum. Penalise or drop what separates them."
    )
