"""The refit x̂ of a sparse fit x: the least loss among the models with x's zeros and ties.

A tie cluster's members keep their signs to one another and share one magnitude, its level. A slight
ridge draws the levels towards those of x, so x̂ is finite and unique even where the loss is flat.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_ol2.arrays import Vector
from dask_ol2.objective.least_squares.subsets import Subsets
from dask_ol2.objective.likelihood.certificate import Gradient, loss_noise
from dask_ol2.objective.likelihood.oracle import ModelRequest, Oracle
from dask_ol2.settings import Control
from dask_ol2.solvers.compiled_paths import Fits, Held, knows, run_refits
from dask_ol2.solvers.jobs import Compact
from dask_ol2.solvers.newton.damping import MOST_STEPS, damped
from dask_ol2.solvers.newton.step import FRESH_SAMPLE, NEAR_SLACK
from dask_ol2.solvers.refits import Tied, places
from dask_ol2.solvers.tied_system import TiedSystem

#: The ridge, as a share of each cluster's curvature in the model with no features. Least squares
#: needs only enough to outweigh rounding. Separable classes need more, to bound the odds.
SQUARED_RIDGE, LIKELIHOOD_RIDGE = 1e-9, 1e-4
#: A Newton step must leave less than this share of what there was to gain, or else the next one
#: gets a new Hessian, on all the rows.
SLOW = 0.3


class Refit(NamedTuple):
    #: Of x̂, at the entries of x.
    values: Vector
    c: Vector
    #: On the fold's test rows, of (1 − share)·x + share·x̂ for each share that was asked for.
    errors: Vector


def _accuracy(tol: float) -> float:
    """For a residual of the linear system. The loss is off by its square, times the condition."""
    return math.sqrt(tol) / 30


class _NewtonRefit:
    """Damped Newton steps in the levels and in c."""

    def __init__(self, oracle: Oracle, tied: Tied, curvature: float, tol: float) -> None:
        self._oracle, self._tied, self._tol = oracle, tied, tol
        self._entries, self._clusters, self._first = tied.fit.entries, tied.clusters, tied.levels
        diagonal = oracle.coordinates.diagonal(self._entries, curvature)
        share = SQUARED_RIDGE if oracle.loss.is_quadratic else LIKELIHOOD_RIDGE
        self._ridge = tied.ridge(share * diagonal)

    def _at(self, levels: Vector, c: Vector, request: ModelRequest | None) -> Gradient:
        x = np.zeros(self._oracle.coordinates.size)
        x[self._entries] = self._clusters.spread(levels)
        return self._oracle.gradient(x, c, request)

    def _objective(self, levels: Vector, gradient: Gradient) -> tuple[float, float]:
        """With its rounding."""
        value = 0.5 * float(self._ridge @ (levels - self._first) ** 2)
        return gradient.totals.loss + value, loss_noise(gradient, self._oracle.coordinates)

    def minimum(self) -> Gradient:
        oracle, levels, before = self._oracle, self._first, math.inf
        request: ModelRequest | None = ModelRequest(self._entries, NEAR_SLACK)
        here = self._at(levels, oracle.coordinates.for_z(self._tied.fit.c), request)
        slack, drift = NEAR_SLACK, 0.0
        for _ in range(MOST_STEPS):
            if request is not None:
                model, drift = oracle.model(here, request), 0.0
                accuracy = _accuracy(self._tol) if oracle.loss.is_quadratic else 1e-2
                system = TiedSystem(model.quadratic, self._clusters, self._ridge, accuracy)
            side = self._clusters.collect(here.correlation[self._entries])
            side -= self._ridge * (levels - self._first)
            move = system.solve(side, self._tied.least(levels))
            objective, noise = self._objective(levels, here)
            if (promised := float(side @ move) + here.step.chi) <= self._tol * objective + noise:
                break
            followed = model.follow(self._clusters.spread(move)).reshape(here.c.shape)
            distance = math.sqrt(promised / (here.totals.curvature or 1.0))
            is_slow, before, drift = promised > SLOW * before, promised, drift + distance
            slack *= not is_slow
            is_stale = is_slow or drift > FRESH_SAMPLE
            request = ModelRequest(self._entries, slack) if is_stale else None
            start, step = (levels, here.c), (move, here.step.delta - followed)
            attempt = partial(self._along, start, step, request)
            end, _ = damped(attempt, objective, noise, promised, distance, oracle.loss)
            if end is None:
                break
            levels, here = end
        return here

    def _along(
        self,
        start: tuple[Vector, Vector],
        step: tuple[Vector, Vector],
        request: ModelRequest | None,
        length: float,
    ) -> tuple[tuple[Vector, Gradient], float, float]:
        levels, c = (each + length * move for each, move in zip(start, step, strict=True))
        found = self._at(levels, c, request)
        return (levels, found), *self._objective(levels, found)


@dataclass(frozen=True)
class Relaxing:
    """The `Refitter` that finds x̂, and the test error at these shares of it."""

    shares: Vector
    control: Control

    @property
    def tol(self) -> float:
        return self.control.tol

    def of_many(self, held: Callable[[], Held | None], fits: Sequence[Tied]) -> list[Refit | None]:
        penalty = fits[0].penalty
        if penalty is None or not knows(penalty, self.control) or (own := held()) is None:
            return [None] * len(fits)
        ridges = own.curvatures() * (SQUARED_RIDGE if own.is_quadratic else LIKELIHOOD_RIDGE)
        given = Fits.of([tied.fit for tied in fits]), bool(penalty.by_rank), ridges
        ends, errors, is_done = run_refits(own, *given, self.shares, self.tol)
        found = zip(ends.each(), errors, is_done.tolist(), strict=True)
        return [Refit(end.values, end.c, row) if done else None for end, row, done in found]

    def of_squares(self, whole: Subsets, tied: Tied, squares: Vector) -> Refit:
        (entries, values, _), clusters, shares = tied.fit, tied.clusters, self.shares.tolist()
        order, quadratic = whole.restricted(entries)
        reordered = clusters._replace(members=places(entries, order)[clusters.members])
        ridge, x = tied.ridge(SQUARED_RIDGE * squares[entries]), tied.fit.whole(whole.size)
        system = TiedSystem(quadratic, reordered, ridge, _accuracy(self.tol))
        side = clusters.collect(whole.evaluate(x).correlation[entries])
        refitted = clusters.spread(tied.levels + system.solve(side, tied.least(tied.levels)))
        ends = {}
        for share in {*shares, 1.0}:
            x[entries] = (1 - share) * values + share * refitted
            ends[share] = whole.completed(x)
        return Refit(refitted, ends[1.0][0], np.array([ends[share][1] for share in shares]))

    def of_likelihood(self, oracle: Oracle, tied: Tied, curvature: float) -> Refit:
        end = _NewtonRefit(oracle, tied, curvature, self.tol).minimum()
        errors, coordinates = np.full(self.shares.size, end.totals.test_error), oracle.coordinates
        found = Refit(end.x[tied.fit.entries], coordinates.carried(end.far_c), errors)
        for k in (self.shares < 1).nonzero()[0].tolist():
            mixed = tied.fit.towards(Compact(tied.fit.entries, *found[:2]), self.shares[k])
            gradient = oracle.gradient(mixed.whole(coordinates.size), coordinates.for_z(mixed.c))
            errors[k] = gradient.totals.test_error
        return found
