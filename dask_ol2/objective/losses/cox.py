"""−Σ_i w_i log π_ii over the events i: Cox's partial likelihood, with Breslow's ties.

Each event is a choice among the rows at risk, with probabilities π_ij in proportion to w_j·e^η_j.
So the multinomial loss's certificate holds. The target y is 1 for an event, and 0 if censored.
"""

import hashlib

import numpy as np

from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.native.tuning import MOST_EXPONENT
from dask_ol2.objective.losses.base import Loss, Summed, Totals, refuse_any
from dask_ol2.objective.losses.risk_sets import RiskCurvature, RiskSets


class Cox(Loss):
    name, room, skips_folds = "cox", 0.5, True
    is_sum_over_rows, has_intercept = False, False
    separation = "no event occurs"

    def __init__(self, sets: RiskSets) -> None:
        self.sets = sets

    @property
    def identity(self) -> str:
        parts = self.sets.order, self.sets.starts, self.sets.last
        digest = hashlib.sha256(np.concatenate(parts, dtype=np.int64).tobytes()).hexdigest()
        return f"{self.name} {digest}"

    def of_rows(self, rows: Indices) -> "Cox":
        return Cox(self.sets.of_rows(rows))

    def check(self, y: Vector, top: int) -> None:
        refuse_any((y != 0) & (y != 1), y, top, "The Cox loss needs events of 0 and 1")

    def _terms(self, y: Vector, scores: Matrix, weights: Vector) -> tuple[Vector, ...]:
        """By place: the events' weights, log w + η, log S, and each event's −log π_ii."""
        order = self.sets.order
        with np.errstate(divide="ignore", invalid="ignore"):  # for the rows with no weight
            events, logs = (weights * y)[order], (np.log(weights) + scores[0])[order]
            sums = self.sets.log_sums(logs)
            values = np.where(events > 0, sums[self.sets.last] - logs, 0.0)
        return events, logs, sums, np.maximum(values, 0.0)

    def summed(self, y: Vector, scores: Matrix, weights: Vector, tests: Vector | None) -> Summed:
        """The test rows' loss is what they add to that of the training rows."""
        events, logs, sums, values = self._terms(y, scores, weights)
        curvature, loss = RiskCurvature.of(self.sets, logs, sums, events), float(events @ values)
        residual, tested = weights * y - curvature.diagonal, (0.0, 0.0)
        if tests is not None:
            all_events, *_, all_values = self._terms(y, scores, weights + tests)
            tested = float(all_events @ all_values) - loss, float(tests.sum())
        pearson = float(events @ np.expm1(np.minimum(values, MOST_EXPONENT)))
        # Each event's term is rounded by about a unit, however well it is predicted.
        rounded = float(events @ (values > 0))
        unweighted = np.divide(residual[0], weights, out=np.zeros(y.size), where=weights > 0)
        squares = max(rounded, float(residual[0] @ unweighted))
        sizes = rounded + float(weights @ scores[0] ** 2)
        trace = float(curvature.expected @ curvature.kept)
        return Summed(Totals(loss, pearson, squares, sizes, trace, *tested), residual, curvature)

    def contributions(
        self, y: Vector, scores: Matrix, weights: Vector, change: Matrix, move: Matrix
    ) -> Vector:
        """Lin and Wei's score residuals, in which a row is set beside each risk set's mean."""
        events, logs, sums, _ = self._terms(y, scores, weights)
        at, sets = RiskCurvature.of(self.sets, logs, sums, events), self.sets
        c, v = change[0, sets.order], 1 + move[0, sets.order]
        mean_c, mean_v = at.means(c), at.means(v - 1)
        shared = at.shared_out(at.events * np.array([mean_v, mean_c, mean_c * mean_v]))
        expected = c * v * at.expected - c * shared[0] - v * shared[1] + shared[2]
        return sets.unsorted(events * (c - mean_c[sets.last]) - expected)

    def log_hazards(self, y: Vector, scores: Matrix, weights: Vector) -> tuple[Indices, Vector]:
        """For each time with an event: one of its rows, and Breslow's hazard at a score of zero."""
        events, _, sums, _ = self._terms(y, scores, weights)
        places = (totals := np.bincount(self.sets.last, events)).nonzero()[0]
        return self.sets.order[places], np.log(totals[places]) - sums[places]

    def link(self, mean: Vector) -> Vector:
        return np.zeros(1)

    def null_curvature(self, mean: Vector) -> float:
        return float(mean[0])

    def margins(self, y: Vector, scores: Matrix, weights: Vector) -> Matrix:
        """For a censored row, how far it lies below every event at which it is at risk."""
        sets, own = self.sets, scores[0, self.sets.order]
        is_event, least = (weights * y)[sets.order] > 0, np.full(y.size, np.inf)
        np.minimum.at(least, sets.last[is_event], own[is_event])
        parts = np.split(least, sets.firsts[1:])
        least = np.concatenate([np.minimum.accumulate(part[::-1])[::-1] for part in parts])
        below = np.where(is_event | (least == np.inf), 0.0, np.maximum(least - own, 0.0))
        return sets.unsorted(below)[None]

    def lacks(self, mean: Vector) -> str | None:
        return None if mean[0] > 0 else "no event"
