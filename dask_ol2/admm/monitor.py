"""Watches the iteration: certifies its points, keeps the history and decides when to stop."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_ol2.admm.certificate import Point, certify
from dask_ol2.admm.loss import CALL_COST, Loss, Residual
from dask_ol2.admm.polish import Polisher
from dask_ol2.admm.settings import Control
from dask_ol2.arrays import Vector
from dask_ol2.penalties.base import Regulariser

#: The cost of an iteration apart from the x-update, and of one certificate.
LOOP_COST = 50 * CALL_COST
#: What polishing may spend for each unit that the loop has spent.
POLISH_SHARE = 0.4
#: What polishing may spend on a warm start before the loop begins, in iterations.
WARM_ALLOWANCE = 50
#: A looser tolerance than this is reached sooner by the loop, and gets no such allowance.
TIGHT = 1e-4
#: Where an iteration costs little more than a certificate, only one in so many is certified.
EVERY = 6


class Record(NamedTuple):
    """One row of the history."""

    iteration: int
    objective: float
    gap: float
    primal_residual: float = math.nan
    dual_residual: float = math.nan
    primal_threshold: float = math.nan
    dual_threshold: float = math.nan
    rho: float = math.nan


@dataclass(frozen=True, slots=True)
class State:
    """All that the iteration needs to go on."""

    z: Vector
    u: Vector
    rho: float
    iteration: int = 0


@dataclass(frozen=True, slots=True)
class Solution:
    point: Point
    n_iter: int
    #: "gap", "residuals", "max_iter" or "precision".
    stop_reason: str
    history: list[Record]
    #: The last ρ, which suits the next fit of a path. None if no iteration was needed.
    rho: float | None = None


Observer = Callable[[State, Point], None]


class Monitor:
    def __init__(
        self, loss: Loss, penalty: Regulariser, control: Control, observe: Observer | None
    ) -> None:
        self._penalty, self._control, self._observe = penalty, control, observe
        self._polisher = Polisher(loss, penalty, control.tol) if control.settings.polish else None
        self._iteration_cost = loss.update_cost + LOOP_COST + 400 * loss.size
        self._by_gap = control.settings.stopping == "gap"
        self._interval = EVERY if self._by_gap and loss.update_cost < 20 * LOOP_COST else 1
        self._history: list[Record] = []
        self._best: Point | None = None

    def try_start(self, start: Point, spent: int) -> Solution | None:
        """Finish from a warm start by polishing alone, if that is enough."""
        left = self._control.max_iter - spent
        self._keep(start, min(WARM_ALLOWANCE, left) if self._control.tol < TIGHT else 0)
        reason = self._certified() or (None if left else "max_iter")
        return self._solution(reason, max(spent, 1), None) if reason else None

    def check(
        self, state: State, residual: Residual, last: tuple[Vector, Vector] | None
    ) -> Solution | None:
        """Judge state.z. `last` holds the x and the z from which the iteration made it."""
        exhausted = state.iteration >= self._control.max_iter
        if state.iteration % self._interval and state.iteration > 1 and not exhausted:
            return None
        point = certify(self._penalty, state.z, residual)
        small = last is not None and self._record(state, point, *last)
        self._keep(point, self._interval)
        if self._observe is not None and self._best is not None:
            self._observe(state, self._best)
        reason = self._certified() if self._by_gap else "residuals" if small else None
        if reason or exhausted:
            return self._solution(reason or "max_iter", max(state.iteration, 1), state.rho)
        return None

    def _keep(self, point: Point, iterations: int) -> None:
        if self._polisher is not None and point.gap > self._control.tol:
            self._polisher.budget += POLISH_SHARE * iterations * self._iteration_cost
            point = self._polisher.improve(point)
        if self._best is None or point.gap <= self._best.gap or not self._by_gap:
            self._best = point

    def _certified(self) -> str | None:
        assert self._best is not None
        if self._best.gap <= self._control.tol:
            return "gap"
        stalled = self._polisher is not None and self._polisher.stalled
        return "precision" if self._best.at_floor or stalled else None

    def _record(self, state: State, point: Point, x: Vector, previous: Vector) -> bool:
        """Add a row to the history. Returns whether both residuals are below their thresholds."""
        settings, z, rho = self._control.settings, state.z, state.rho
        absolute = math.sqrt(z.size) * settings.eps_abs
        row = Record(
            state.iteration,
            point.objective,
            point.gap,
            primal_residual=_norm(x - z),
            dual_residual=rho * _norm(z - previous),
            primal_threshold=absolute + settings.eps_rel * max(_norm(x), _norm(z)),
            dual_threshold=absolute + settings.eps_rel * rho * _norm(state.u),
            rho=rho,
        )
        self._history.append(row)
        return row.primal_residual <= row.primal_threshold and (
            row.dual_residual <= row.dual_threshold
        )

    def _solution(self, reason: str, n_iter: int, rho: float | None) -> Solution:
        best = self._best
        assert best is not None
        last = self._history.pop() if self._history else Record(n_iter, 0.0, 0.0)
        self._history.append(last._replace(objective=best.objective, gap=best.gap))
        return Solution(best, n_iter, reason, self._history, rho)


def _norm(vector: Vector) -> float:
    return math.sqrt(np.dot(vector, vector))
