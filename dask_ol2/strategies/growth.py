"""Sparse solutions in memory: solve on a few columns, certify on all, add the violators."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from dask_ol2 import progress
from dask_ol2.admm.certificate import Point, certify
from dask_ol2.admm.loop import minimise
from dask_ol2.admm.loss import Loss, Residual
from dask_ol2.admm.monitor import Record, Solution
from dask_ol2.arrays import Indices, Vector
from dask_ol2.penalties.base import Regulariser
from dask_ol2.strategies.candidates import highest
from dask_ol2.strategies.jobs import OUTGROWN, Step

#: The size of the first set. A larger one saves rounds, and makes each dearer.
FIRST_SIZE = 60
#: A round stops at this share of the whole problem's gap, since its set may yet be wrong.
ROUND_GAP = 0.03
#: Features this near to entering are taken too, so that the next round need not add them.
NEARLY = 0.85


class Columns(Protocol):
    """A loss on many features, which can be cut down to a few."""

    size: int
    #: The most features that `restricted` has memory for.
    capacity: int

    def evaluate(self, x: Vector) -> Residual: ...

    def restricted(self, columns: Indices) -> tuple[Indices, Loss]:
        """The loss on these columns, and the order in which it has them."""


def scores(penalty: Regulariser, correlation: Vector) -> Vector:
    """How near each feature is to entering the model: above 1, it may."""
    return np.abs(correlation) / np.maximum(penalty.entry_levels, 1e-12 * penalty.l1.max())


class Growth:
    """Keeps its set, and the set's factor, from one fit of a path to the next."""

    def __init__(self, whole: Columns) -> None:
        self._whole = whole
        self._columns: Indices = np.arange(0)
        self._loss: Loss | None = None
        self._last: Point | None = None

    def fit(self, step: Step) -> Solution:
        penalty, control, rho = step.penalty, step.control, step.rho
        x = np.zeros(self._whole.size) if step.start is None else step.start
        last = self._last
        known = last.residual if last is not None and last.x is x else self._whole.evaluate(x)
        point = certify(penalty, x, known)
        history: list[Record] = []
        spent, reason, tol = 0, "gap", 1.0
        while point.gap > control.tol:
            grown = self._choose(penalty, point, shrink=not history)
            if grown is None or spent >= control.max_iter:
                reason = OUTGROWN if grown is None else "max_iter"
                break
            if point.at_floor or (history and not grown and tol < control.tol):
                reason = "precision"  # the set is complete, and was solved as far as can be
                break
            assert self._loss is not None
            rough = grown and (step.start is None or len(history) > 1)
            tol = max(0.5 * control.tol, ROUND_GAP * point.gap if rough else 0.0)
            part = minimise(
                self._loss,
                penalty.restricted(self._columns),
                replace(control, tol=tol, max_iter=control.max_iter - spent),
                point.x[self._columns],
                rho,
            )
            x = np.zeros(self._whole.size)
            x[self._columns] = part.point.x
            point = certify(penalty, x, self._whole.evaluate(x))
            spent, rho = spent + part.n_iter, part.rho or rho
            row = part.history[-1]
            history.append(row._replace(iteration=spent, objective=point.objective, gap=point.gap))
            progress.note(iteration=spent, gap=point.gap)
        self._last = point
        history = history or [Record(1, point.objective, point.gap)]
        return Solution(point, max(spent, 1), reason, history, rho)

    def _choose(self, penalty: Regulariser, point: Point, shrink: bool) -> bool | None:
        """Update the set. Returns whether it lacked a feature, or None if there is no room."""
        nearness = scores(penalty, point.residual.correlation)
        support = point.x.nonzero()[0]
        entering = penalty.count_entering(point.residual.correlation)
        held = nearness[self._columns]
        nearness[self._columns] = -1.0
        # The set is complete if the features that should be in the model all rank within it.
        complete = np.count_nonzero(held > nearness.max()) >= entering
        covered = np.count_nonzero(point.x[self._columns]) == support.size
        if self._loss is not None and complete and covered:
            return False
        nearness[self._columns] = held
        nearness[support] = np.inf
        kept = support.size if shrink else self._columns.size
        size = min(max(FIRST_SIZE, 2 * support.size), max(entering, support.size) * 5 // 4 + 20)
        size = min(size, max(int(np.count_nonzero(nearness > NEARLY)), 1))
        if not shrink:
            # Within a fit the set only grows, so that the rounds end.
            if 2 * support.size > kept or not support.size:
                size = max(size, kept + min(kept, max(entering - support.size, 10)))
            size = max(size, kept + 10)
            nearness[self._columns] = np.inf
        if size > self._whole.capacity:
            if kept >= self._whole.capacity:
                return None
            size = self._whole.capacity
        self._loss = None  # make room first
        self._columns, self._loss = self._whole.restricted(highest(nearness, size))
        return True
