"""Sparse solutions in memory: solve on a few columns, certify on all, add the violators."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

import numpy as np

from dask_ol2 import progress
from dask_ol2.arrays import Indices, Vector, highest
from dask_ol2.driver import working_set as rules
from dask_ol2.objective.least_squares.certificate import Certifier, Point
from dask_ol2.objective.least_squares.quadratic import Quadratic, Residual
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.rounding import Rounding
from dask_ol2.settings import Control
from dask_ol2.solvers.admm.loop import minimise
from dask_ol2.solvers.admm.monitor import Leaders, Record, Solution
from dask_ol2.solvers.compiled import FEW_CLUSTERS

#: A round stops at this share of the whole problem's gap, since its set may yet be wrong.
ROUND_GAP = 0.08
#: Features this near to entering are kept.
STILL_NEAR = 0.7
#: Dropping features could go round in circles, so after this many rounds a set only grows.
DROPPING_ROUNDS = 20
#: A path starts a model of so many features ahead of the last one. Smaller ones are solved exactly,
#: as are those with few tie clusters, which a guess would split.
MANY_ACTIVE = 300


class Step(NamedTuple):
    """One fit of a path."""

    number: int
    penalty: Regulariser
    control: Control
    start: Vector | None
    rho: float | None


class Round(NamedTuple):
    """A solution on the set."""

    #: With zeros for the other features.
    x: Vector
    #: On all the features.
    residual: Residual
    n_iter: int
    gap_within: float
    #: Of one that ADMM took part in.
    solution: Solution | None = None


class Columns(Protocol):
    """A quadratic on many features, which can be cut down to a few."""

    size: int
    #: The most features that `restricted` has memory for.
    capacity: int
    rounding: Rounding

    def evaluate(self, x: Vector) -> Residual: ...

    def walk(
        self, columns: Indices, penalty: Regulariser, control: Control, x: Vector
    ) -> Round | None:
        """From x, with no quadratic, where it has a quicker way. The penalty is the set's."""
        return None

    def restricted(self, columns: Indices) -> tuple[Indices, Quadratic]:
        """The order in which it has these columns, and the quadratic on them, not yet anchored."""

    def sharpen(self) -> bool:
        """Give quadratics that keep more digits from now on. False if it has none that do."""
        return False


def _ahead(trail: list[tuple[float, Vector]], place: float) -> Vector | None:
    """Where the last two fits point, but with no sign changed. It keeps the ties that both have."""
    if len(trail) < 2 or np.count_nonzero(trail[1][1]) < MANY_ACTIVE:
        return None
    (first, before), (second, x) = trail
    if not first > second > place or np.unique(np.abs(x)).size <= FEW_CLUSTERS:
        return None
    guess = x + min(1.0, (second - place) / (first - second)) * (x - before)
    return np.where(guess * x > 0, guess, 0.0)


class WorkingSetLoop:
    """Keeps its set, and the set's factor, from one fit of a path to the next.

    A set is solved within `threads_for(entries)`, which may keep BLAS to one thread.
    """

    def __init__(
        self, whole: Columns, threads_for: Callable[[int], AbstractContextManager[None]]
    ) -> None:
        self._whole, self._threads_for = whole, threads_for
        self._columns: Indices = np.arange(0)
        self._quadratic: Quadratic | None = None
        self._last: Point | None = None
        self._walks = True
        #: The last two fits' x, each with the log of its penalty's size.
        self._trail: list[tuple[float, Vector]] = []

    def fit(self, step: Step) -> Solution:
        penalty, control, rho, last = step.penalty, step.control, step.rho, self._last
        x = np.zeros(self._whole.size) if step.start is None else step.start
        continuing = last is not None and last.x is x
        certify = Certifier(penalty, self._whole.rounding, control.tol)
        point = certify(x, last.residual if last and continuing else self._whole.evaluate(x))
        leaders, place = Leaders(point), math.log(penalty.l1.max() or 1.0)
        self._trail = self._trail if continuing else []
        guess = _ahead(self._trail, place)
        history: list[Record] = []
        spent = stalls = 0
        # Whether the set is likely to be complete, and whether changing it would cost a factor.
        settled, factored = continuing, False
        while not (
            reason := rules.stop_reason(point.gap, spent, point.at_floor or stalls > 1, control)
        ):
            stays = settled and factored
            added = 0 if stays else self._choose(penalty, point, len(history), settled)
            if added is None:
                reason = rules.OUTGROWN
                break
            # With few newcomers, this round is likely to be the last.
            rough = added > 0.1 * self._columns.size and not settled
            tol = max(rules.SET_SHARE * control.tol, ROUND_GAP * point.gap * rough)
            allowed = Control(control.settings, tol, control.max_iter - spent)
            x, residual, n_iter, gap_within, part = self._round(penalty, allowed, point, guess, rho)
            before, point, guess = point, certify(x, residual), None
            leaders.add(point)
            spent, row = spent + n_iter, part.history[-1] if part else Record(0, 0.0, 0.0)
            history.append(row._replace(iteration=spent, objective=point.objective, gap=point.gap))
            progress.note(iteration=spent, gap=point.gap)
            settled = rules.is_complete(point, gap_within, self._columns.size)
            futile = settled or not point.ceiling < before.ceiling
            if part is None:
                # If a walk to the end leaves a gap, that takes a quadratic that knows its rounding.
                ended = gap_within <= rules.SET_SHARE * control.tol or (n_iter == 1 and not added)
                self._walks = not (futile and ended and point.gap > control.tol)
                continue
            rho, factored = part.rho or rho, part.rho is not None
            # A set that is solved already, though the whole is not, leaves only rounding.
            idle = part.n_iter == 1 and settled and not added
            blurred = idle or part.stop_reason == "precision"
            stalls = stalls + 1 if blurred and futile else 0
            if part.stop_reason == "precision" and self._whole.sharpen():
                self._columns, self._quadratic = self._whole.restricted(self._columns)
                point, stalls = leaders.lowest._replace(at_floor=False), 0
        self._last = point = leaders.answer(control.tol)
        self._trail = [*self._trail[-1:], (place, point.x)]
        row = history.pop() if history else Record(1, 0.0, 0.0)
        history.append(row._replace(objective=point.objective, gap=point.gap))
        return Solution(point, point, max(spent, 1), reason, history, rho)

    def _round(
        self,
        penalty: Regulariser,
        control: Control,
        point: Point,
        guess: Vector | None,
        rho: float | None,
    ) -> Round:
        whole, columns = self._whole, self._columns
        x = point.x if guess is None else guess
        if self._walks and self._quadratic is None:
            walked = whole.walk(columns, penalty.restricted(columns), control, x)
            if walked is not None:
                return walked
        if self._quadratic is None:
            columns, self._quadratic = whole.restricted(columns)
            self._columns = columns
        pulls = point.residual.correlation[columns]
        self._quadratic.anchor(point.x[columns], point.residual._replace(correlation=pulls))
        with self._threads_for(columns.size**2):
            part = minimise(self._quadratic, penalty.restricted(columns), control, x[columns], rho)
        x = np.zeros(whole.size)
        x[columns] = part.witness.x
        return Round(x, whole.evaluate(x), part.n_iter, part.point.gap, part)

    def _choose(self, penalty: Regulariser, point: Point, rounds: int, settled: bool) -> int | None:
        """Update the set. Returns how many newcomers violate, or None if there is no room.

        A `settled` set stays unless a feature outside it is a violator.
        """
        inside, support = self._columns, (point.x != 0).nonzero()[0]
        count = rules.IN_MEMORY.count(support.size)
        kkt_violation = penalty.kkt_violation(point.residual.correlation, support.size + count)
        held = kkt_violation[inside]
        kkt_violation[inside] = kkt_violation[support] = -1.0
        if settled and inside.size and kkt_violation.max() <= 1:
            return 0
        kept = inside
        if rounds < DROPPING_ROUNDS:
            best = highest(held, support.size + count)
            kept = inside[best[held[best] > STILL_NEAR]]
        kept = np.union1d(support, kept)
        capacity = self._whole.capacity
        if kept.size + count > capacity < self._whole.size:
            kept = support if rounds < DROPPING_ROUNDS else kept
            count = min(count, capacity - kept.size)
            if rules.is_full(support.size, capacity, self._whole.size) or count <= 0:
                return None
        near = (kkt_violation > rules.NEARLY).nonzero()[0]
        if not near.size and not settled:  # a large tie can enter where none of its members could
            near = (kkt_violation >= 0).nonzero()[0]
        added = near[highest(kkt_violation[near], count)]
        self._columns, self._quadratic = np.sort(np.concatenate([kept, added])), None
        return int(np.count_nonzero(kkt_violation[added] > 1))
