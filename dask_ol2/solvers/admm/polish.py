"""Newton steps on the tie clusters.

Where signs and ties are fixed the objective is a quadratic, so one small solve finds its minimum.
Clusters that meet on the way are merged, and those that the gradient pulls apart are split. That
is an active-set method: exact in a few steps from a good point, whatever the columns' scales.
"""

from collections.abc import Iterator

import numpy as np

from dask_ol2.arrays import EPSILON, Mask, Vector
from dask_ol2.native.tuning import CALL_COST
from dask_ol2.objective.least_squares.certificate import Certifier, Point
from dask_ol2.objective.least_squares.hessians import Hessian
from dask_ol2.objective.least_squares.quadratic import ELEMENT_COST, Quadratic
from dask_ol2.objective.penalties.base import Face, Regulariser
from dask_ol2.solvers import trace

#: A descent that runs out of budget goes on until it has gained this share of the objective.
#: Otherwise a stall could not be told from an interruption.
SLIGHT = 1e-9
#: A new start is worth making only with the budget for this many solves.
SOLVES_TO_START = 4
#: The projected search tries these shares of the Newton step before it stops at the first kink.
SEARCH = (1.0, 0.4, 0.1, 0.01)


def solve_cost(clusters: int) -> float:
    return clusters**3 / 3 + 8 * ELEMENT_COST * clusters**2 + 60 * CALL_COST


class Polisher:
    """Spends the budget that the loop grants it, so neither method can starve the other."""

    def __init__(
        self, quadratic: Quadratic, penalty: Regulariser, certify: Certifier, tol: float
    ) -> None:
        self._quadratic, self._penalty, self._certify, self._tol = quadratic, penalty, certify, tol
        self._point: Point | None = None
        self._price = quadratic.update_cost + SOLVES_TO_START * solve_cost(0)
        self._idle_steps = 0
        self.budget = 0.0

    @property
    def stalled(self) -> bool:
        """Whether its point is optimal to rounding, whatever the gap says."""
        return self._idle_steps >= 3

    def improve(self, offered: Point) -> Iterator[Point]:
        """The points that it reaches, from `offered` or from its own last if that is lower."""
        if self.budget < self._price:
            return
        fresh = self._point is None or offered.ceiling < self._point.ceiling * (1 - 1e-13)
        point = offered if fresh or self._point is None else self._point
        while point.gap > self._tol and not point.at_floor and not self.stalled:
            face = self._penalty.face(point.x, point.direction, split=True)
            count = face.levels.size
            setup = self._quadratic.hessian_cost(face.clusters.members.size, count)
            setup += self._quadratic.update_cost + 100 * CALL_COST
            self._price = setup + solve_cost(count) * (SOLVES_TO_START if fresh else 1)
            if self.budget < self._price or not count:
                # The face may shrink as the loop goes on, so look again well before it is paid for.
                self._price = min(self._price, 2 * max(self.budget, 0.0))
                break
            self.budget -= setup
            trace.count("polish")
            x, gain = self._descend(face, SLIGHT * point.objective)
            moved = self._certify(x, self._quadratic.evaluate(x))
            futile = gain <= EPSILON * point.objective or not moved.objective < point.objective
            idle = futile and moved.gap >= point.gap / 2
            self._idle_steps = self._idle_steps + 1 if idle else 0
            self._point = point = moved
            fresh = False
            yield point

    def _descend(self, face: Face, slight: float) -> tuple[Vector, float]:
        """Minimise over the face, shrinking it at each kink. Returns x, and what it gained."""
        hessian = self._quadratic.hessian(face.clusters)
        hessian.add_to_diagonal(face.curvature)
        levels, descent = face.levels, face.descent
        nesting, gain = [face.clusters], 0.0
        while levels.size:
            self.budget -= solve_cost(levels.size)
            step, metric = hessian.solve(descent)
            if face.margins(levels + step).min() >= 0:
                levels = levels + step
                gain += 0.5 * float(descent @ step)
                break
            moved, tight = _search(face, hessian, metric, levels, descent, step)
            change = moved - levels
            pushed = hessian.times(change)
            gain += float(change @ (descent - 0.5 * pushed))
            merged = face.merge(tight)
            nesting.append(merged)
            levels = moved[merged.members[merged.starts]]
            if not levels.size or (self.budget < 0 and gain > slight):
                break
            descent = merged.collect(descent - pushed)
            hessian = hessian.merged(merged)
        for clusters in reversed(nesting):
            levels = clusters.spread(levels)
        return levels + 0.0, gain


def _search(
    face: Face, hessian: Hessian, metric: Vector, levels: Vector, descent: Vector, step: Vector
) -> tuple[Vector, Mask]:
    """Follow a step that leaves the face. Returns a lower point, and the margins that closed."""
    margins, rates = np.maximum(face.margins(levels), 0.0), face.margins(step)
    closing = rates < 0
    times = np.divide(margins, -rates, out=np.full(levels.size, np.inf), where=closing)
    first = min(float(times.min()), 1.0)
    for share in SEARCH:
        if share <= first:
            break
        moved = face.project(levels + share * step, metric)
        change = moved - levels
        if change @ (descent - 0.5 * hessian.times(change)) > 0:
            tight = face.margins(moved) <= 0
            if tight.any():
                return moved, tight
    moved = face.project(levels + first * step, metric)
    tight = times <= first
    return moved, tight if tight.any() else face.margins(moved) <= 0
