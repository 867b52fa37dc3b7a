"""Fits in which the free columns separate some rows, as the indicator of a site with no case does.

The loss then has no minimum. It falls for ever along a direction of c, the recession, which takes
some outcomes' probabilities to zero and changes nothing else. Its infimum is the minimum with those
outcomes ruled out, so that is what is fitted and certified. Ruling out outcomes that did not occur
can only lower the loss, so the bound holds for the problem as it was given.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dask_ol2.arrays import Mask, Matrix, Vector
from dask_ol2.design.free_columns import FreeColumns
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.objective.likelihood.certificate import DEPTH, Gradient
from dask_ol2.objective.likelihood.oracle import Oracle
from dask_ol2.objective.losses.base import Curvature, Loss
from dask_ol2.objective.losses.risk_sets import RiskCurvature

#: A recession has scores of root mean square 1. A smaller margin than this is only its rounding.
LEAST_MARGIN = 1e-7
#: A guess is a recession once a round moves it by less than this. Each round may cost a pass.
SETTLED, MOST_ROUNDS = 1e-10, 6


class Separation(Exception):
    """Stops a fit, which must begin again in this space."""

    def __init__(self, space: FreeSpace, levels: list[int], others: list[int]) -> None:
        super().__init__("The free columns separate some rows.")
        self.space = space
        #: Places among the free columns: those that are zero outside the separated rows, and those
        #: that separate further rows only in combination.
        self.levels, self.others = levels, others

    def __reduce__(self) -> tuple[Any, ...]:
        return Separation, (self.space, self.levels, self.others)


class RuledOut(NamedTuple):
    """What a recession does to some rows."""

    #: Without the rows that have only their own outcome left.
    weights: Vector
    #: Without those too whose own outcome it rules out. No alpha changes the error of either.
    tests: Vector | None
    #: How fast it lowers the log odds of each outcome that it rules out. Zero for the rest.
    rates: Matrix | None = None  # (K, n)
    #: The outcomes that it rules out in the training rows.
    trained: Mask | None = None

    @classmethod
    def by(
        cls, loss: Loss, y: Vector, moves: Matrix | None, weights: Vector, tests: Vector | None
    ) -> "RuledOut":
        """`moves` are the recession's scores, if there is one."""
        if moves is None:
            return cls(weights, tests)
        margins = loss.margins(y, moves, weights)
        rates = np.where(margins > LEAST_MARGIN, margins, 0.0)
        left = np.count_nonzero(rates, axis=0) < max(1, loss.outputs - 1)
        if tests is not None:
            tests = tests * (left & (margins.min(axis=0) >= -LEAST_MARGIN))
        return cls(weights * left, tests, rates, (rates > 0) & (weights > 0))

    def applied(self, scores: Matrix) -> Matrix:
        """The scores in the limit. The rows of several points may stand one after another."""
        if self.rates is None or len(scores) == 1:  # with one score, the weights see to it
            return scores
        apart = np.tile(self.rates > 0, scores.shape[1] // self.weights.size)
        return np.where(apart, -np.inf, scores)

    def even(self, loss: Loss, y: Vector) -> Curvature | RiskCurvature:
        """The weighted curvature of scores that are all zero, in the limit."""
        scores = self.applied(np.zeros((loss.outputs, y.size)))
        return loss.summed(y, scores, self.weights, None).curvature

    def depth(self, loss: Loss, y: Vector, scores: Matrix) -> float:
        """The multiple of the recession that takes these scores far enough."""
        if self.rates is None:
            return 0.0
        lacking = DEPTH - loss.margins(y, scores, self.weights)[self.trained]
        return float((lacking / self.rates[self.trained]).max(initial=-math.inf))


def check_separation(oracle: Oracle, gradient: Gradient) -> None:
    """Raise `Separation` if c has been moving along a recession that is not yet known.

    A recession has no curvature without the outcomes that it rules out. So the move is projected on
    the directions that then have none, again and again, until it stays as it is or becomes zero.
    """
    free, weight = oracle.coordinates.free, oracle.coordinates.weight
    if not free.columns.size or oracle.loss.is_quadratic:
        return
    guess = gradient.far_c - oracle.coordinates.origins[0]
    space, known = oracle.whole_space, oracle.space.basis.shape[1]
    dual = np.asarray(np.linalg.pinv(space.basis))  # from c to its coordinates in the basis

    def length(c: Vector) -> float:
        return float(np.linalg.norm(dual @ c)) / math.sqrt(weight)

    direction = guess.ravel()
    for _ in range(MOST_ROUNDS):
        if not SETTLED < length(direction) < math.inf:
            return
        direction = direction / length(direction)
        found = space.split(oracle.gram_without(direction.reshape(guess.shape)), gradient.unit)
        if found.frozen is None or found.basis.shape[1] >= known:
            return
        frozen = dual @ found.frozen
        before, direction = direction, found.frozen @ (dual @ direction @ frozen)
        if length(direction - before) < SETTLED:
            found = replace(found, recession=before.reshape(guess.shape))
            raise Separation(found, *_culprits(found, dual, free))


def _culprits(space: FreeSpace, dual: Matrix, free: FreeColumns) -> tuple[list[int], list[int]]:
    assert space.frozen is not None
    assert space.recession is not None
    outputs, frozen = len(space.recession), dual @ space.frozen
    # The c whose scores are one column's stored values, for each column and each score.
    own = dual @ np.kron(np.eye(outputs), free.as_stored().T)
    sizes = np.linalg.norm(own, axis=0)
    inside = np.linalg.norm(own - frozen @ (frozen.T @ own), axis=0) < 1e-6 * sizes
    levels = inside.reshape(outputs, -1).any(axis=0)
    named = np.linalg.qr(own[:, inside])[0]
    rest = dual @ space.recession.ravel()
    whole, rest = np.linalg.norm(rest), rest - named @ (named.T @ rest)
    if np.linalg.norm(rest) < 1e-6 * whole:
        return levels.nonzero()[0].tolist(), []
    c = np.linalg.lstsq(dual, rest)[0].reshape(outputs, -1)
    return levels.nonzero()[0].tolist(), [k for k in free.leading(c) if not levels[k]]
