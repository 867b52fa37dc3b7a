"""Linearised x-updates with momentum, which need no factor on a well-conditioned support."""

import math
from collections.abc import Callable

import numpy as np

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.native.tuning import EASING, OVERSTEP, PATIENCE, RETRY_MARGIN, TRIAL
from dask_ol2.objective.least_squares.quadratic import Residual
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.penalties.clusters import lengths

#: The first guess at the greatest curvature, over the mean one. It falls by EASING at each step.
FIRST_STEEPNESS = 3.0
#: A step in a sketch's metric takes at most so many proxes, and may miss by this share.
MOST_PROXES, SLACK = 12, 0.1


class Stepper:
    """Each step adds all of the last move, until that leads uphill.

    It takes the curvature for `steepness`·I + FᵀF. The sketch F has a row for each direction
    that is far steeper than the rest. `price` is what the other way would cost, in steps.
    """

    def __init__(self, curvature: float, price: float, sketch: Matrix | None = None) -> None:
        self._steepness, self._price = FIRST_STEEPNESS * curvature or 1.0, price
        self._least = 1e-6 * self._steepness
        self._sketch = sketch if sketch is not None and len(sketch) else None
        self.steps, self.is_still = 0, False
        self._gaps: tuple[float, float] | None = None

    def begin(self, penalty: Regulariser, x: Vector, residual: Residual) -> None:
        self._penalty, self.x, self.residual = penalty, x, residual
        self._ahead, self._correlation_ahead = x, residual.correlation

    def is_slow(self, gap: float, tol: float) -> bool:
        """Whether, at the rate so far, what remains would cost more than the other way."""
        first, least = self._gaps or (gap, gap)
        first, least = self._gaps = first, min(least, gap)
        if self.steps <= TRIAL * self._price:
            return False
        done, left = math.log(first / least), math.log(least / tol)
        return self.steps * left > self._price * done or self.steps > PATIENCE * self._price

    def step(self, evaluate: Callable[[Vector], Residual]) -> None:
        """One call of `evaluate`. It may leave x where it was."""
        self.steps, z = self.steps + 1, self._aim()
        residual, move, step = evaluate(z), z - self.x, z - self._ahead
        length, onward = float(step @ step), self._steepness * float(step @ move)
        bend = float(step @ (self._correlation_ahead - residual.correlation))
        if self._sketch is not None:
            along = self._sketch @ step
            bend -= float(along @ along)
            onward += float(along @ (self._sketch @ move))
        bend, self.is_still = bend / (length or 1.0), not length
        if bend > OVERSTEP * self._steepness:
            self._steepness = RETRY_MARGIN * bend
            return
        self._steepness = max(EASING * self._steepness, bend, self._least)
        before = self.residual.correlation
        self.begin(self._penalty, z, residual)
        if onward > 0:
            self._ahead, self._correlation_ahead = z + move, 2 * residual.correlation - before

    def _prox(self, correlation: Vector) -> Vector:
        return self._penalty.prox(self._ahead + correlation / self._steepness, self._steepness)

    def _aim(self) -> Vector:
        """The model's minimum. With a sketch, by Newton's method on the dual, in w = F·step."""
        sketch, steepness = self._sketch, self._steepness
        if sketch is None:
            return self._prox(self._correlation_ahead)
        w: Vector = np.zeros(len(sketch))
        change = w
        best, least_miss, found = -math.inf, math.inf, self._ahead
        for _ in range(MOST_PROXES):
            correlation = self._correlation_ahead - (w + change) @ sketch
            z = self._prox(correlation)
            step, tried = z - self._ahead, w + change
            miss, length = sketch @ step - tried, steepness * float(step @ step)
            dual = float(0.5 * (length - tried @ tried) - correlation @ step) + self._penalty.value(
                z
            )
            if not (dual > best or miss @ miss < 0.25 * least_miss):
                change = change / 4
                continue
            w, best, least_miss, found = tried, dual, float(miss @ miss), z
            if least_miss <= SLACK**2 * length:
                break
            face = self._penalty.face(z, correlation, split=False)
            clusters, hessian = face.clusters, np.eye(len(sketch))
            if clusters.members.size:
                sums = clusters.collect(sketch.T)
                sizes = lengths(clusters.starts, clusters.members.size)
                hessian += sums.T / (steepness * sizes + face.curvature) @ sums
            change = np.asarray(np.linalg.solve(hessian, miss), np.float64)
        return found
