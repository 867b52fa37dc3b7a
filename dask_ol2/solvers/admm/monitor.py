"""Watches the iteration: certifies its points, keeps the history and decides when to stop."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain
from typing import ClassVar

import numpy as np

from dask_ol2.arrays import Vector
from dask_ol2.native.tuning import CALL_COST, TIGHT
from dask_ol2.objective.least_squares.certificate import Certifier, Point
from dask_ol2.objective.least_squares.quadratic import Anchor, Quadratic
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.settings import Control
from dask_ol2.solvers.admm.polish import Polisher
from dask_ol2.solvers.base import Leaders, Observer, Progress, Record, Solution

#: The cost of an iteration apart from the x-update, and of one certificate.
LOOP_COST = 50 * CALL_COST
#: What polishing may spend for each unit that the loop has spent.
POLISH_SHARE = 0.4
#: What polishing may spend on a warm start before the loop begins, in iterations.
WARM_ALLOWANCE = 50
#: Where an iteration costs little more than a certificate, only one in so many is certified.
EVERY = 6
#: After so many iterations that have not halved the gap, it asks whether rounding is the cause.
PATIENCE = 60


@dataclass(frozen=True, slots=True)
class State:
    """All that the iteration needs to go on."""

    z: Vector
    u: Vector
    rho: float
    iteration: int = 0

    KIND: ClassVar[str] = "state"

    @classmethod
    def of(cls, saved: Progress) -> "State":
        return cls(saved.state["z"], saved.state["u"], float(saved.state["rho"]), saved.iteration)

    def progress(self) -> Progress:
        return Progress(self.KIND, self.iteration, {"z": self.z, "u": self.u, "rho": self.rho})


class Monitor:
    def __init__(
        self, quadratic: Quadratic, penalty: Regulariser, control: Control, observe: Observer | None
    ) -> None:
        self._quadratic, self._control, self._observe = quadratic, control, observe
        self.certify = Certifier(penalty, quadratic.rounding, control.tol)
        polish = control.settings.polish
        self._polisher = Polisher(quadratic, penalty, self.certify, control.tol) if polish else None
        self._iteration_cost = quadratic.update_cost + LOOP_COST + 400 * quadratic.size
        self._by_gap = control.settings.stopping == "gap"
        self._interval = EVERY if self._by_gap and quadratic.update_cost < 20 * LOOP_COST else 1
        self._history: list[Record] = []
        self._leaders: Leaders | None = None
        self._at_floor = False
        #: The last review: its iteration, the gap to be halved, and the objective.
        self._progress = 0, math.inf, math.inf

    def try_start(self, start: Point, spent: int) -> Solution | None:
        """Finish from a warm start by polishing alone, if that is enough."""
        left = self._control.max_iter - spent
        self._keep(start, min(WARM_ALLOWANCE, left) if self._control.tol < TIGHT else 0)
        reason = self._certified() or (None if left else "max_iter")
        return self._solution(reason, max(spent, 1), None) if reason else None

    def check(
        self, state: State, seen: Anchor, last: tuple[Vector, Vector] | None
    ) -> Solution | None:
        """Judge a point. `last` holds the x and the z from which the iteration made state.z."""
        exhausted = state.iteration >= self._control.max_iter
        if state.iteration % self._interval and state.iteration > 1 and not exhausted:
            return None
        point = self.certify(*seen)
        small = last is not None and self._record(state, point, *last)
        leaders = self._keep(point, self._interval)
        if self._quadratic.squared:
            self._review(state.iteration, leaders)
        if self._observe is not None:
            self._observe(state.progress(), leaders.best)
        reason = self._certified() if self._by_gap else "residuals" if small else None
        if reason or exhausted:
            return self._solution(reason or "max_iter", max(state.iteration, 1), state.rho)
        return None

    def _keep(self, point: Point, iterations: int) -> Leaders:
        leaders = self._leaders = self._leaders or Leaders(point)
        reached: Iterable[Point] = [point]
        if self._polisher is not None and point.gap > self._control.tol:
            self._polisher.budget += POLISH_SHARE * iterations * self._iteration_cost
            reached = chain(reached, self._polisher.improve(point))
        for each in reached:
            leaders.add(each)
            self._at_floor |= each.at_floor
        return leaders

    def _review(self, iteration: int, leaders: Leaders) -> None:
        """End a crawl that nearly equal columns cause, so that a QR factor can take over."""
        (since, gap, before), objective = self._progress, leaders.lowest.objective
        if leaders.best.gap <= gap / 2:
            self._progress = iteration, leaders.best.gap, objective
        elif iteration >= since + PATIENCE:
            self._progress = iteration, gap, objective
            # Outsize columns are held whole already, so they are left to go on while they gain.
            gaining = self._quadratic.rounding.outsize.size and objective < before * (
                1 - self._control.tol
            )
            self._at_floor |= not gaining and self.certify.is_tangled(leaders.lowest)

    def _certified(self) -> str | None:
        assert self._leaders is not None
        if self._leaders.best.gap <= self._control.tol:
            return "gap"
        stalled = self._polisher is not None and self._polisher.stalled
        return "precision" if self._at_floor or stalled else None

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
        leaders, tol = self._leaders, self._control.tol
        assert leaders is not None
        point = None
        if not self._by_gap and leaders.last.ceiling <= leaders.first.ceiling:
            point = leaders.last  # the published iteration's answer, unless it has gone astray
        return replace(leaders.solution(tol, n_iter, reason, self._history, point), rho=rho)


def _norm(vector: Vector) -> float:
    return math.sqrt(np.dot(vector, vector))
