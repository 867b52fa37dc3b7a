"""The one Newton loop: model the loss on a set of entries, solve that, and damp the step."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_ol2.arrays import Indices, Matrix, Vector, highest
from dask_ol2.driver import working_set as rules
from dask_ol2.errors import DataError
from dask_ol2.objective.least_squares.quadratic import Residual
from dask_ol2.objective.likelihood.certificate import Certified, Gradient, certify
from dask_ol2.objective.likelihood.models import Model, Secant
from dask_ol2.objective.likelihood.oracle import ModelRequest, Oracle
from dask_ol2.objective.likelihood.separation import Separation, check_separation
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.settings import Control
from dask_ol2.solvers.admm.loop import minimise
from dask_ol2.solvers.admm.monitor import Record
from dask_ol2.solvers.newton.damping import SUSPECT, damped, fit_free

#: A model serves until the scores have moved this far, in the root mean square that H weights.
FRESH, FRESH_SAMPLE = 0.02, 0.1
#: How rough a sampled model may be, while the gap is large and after that.
FAR_SLACK, NEAR_SLACK = 0.5, 0.2
#: So many of the last steps correct a model, unless one has moved the scores further than this.
SECANTS, LONGEST_SECANT = 4, 0.15
#: A step is solved to this share of the gap, or to the gap's square once that is less.
FORCING = 0.05
#: The most iterations for one step. They are doubled if they gain nothing at a gap this large.
STEP_ITERATIONS, FAR_GAP = 500, 1e-2
#: A model's least-squares objective starts at this multiple of the loss, so as not to reach zero.
HEADROOM = 4.0
#: A walk on some of the entries is taken to this share of the gap's square.
WALK_FORCING = 0.01
#: The gap to which a sample of the rows is fitted, and the most iterations for that.
SAMPLE_GAP, SAMPLE_ITERATIONS = 1e-2, 500
#: After so many steps in a row that gain nothing, only rounding is left.
MOST_STALLS = 3
#: After so many steps with no dual feasible point, it asks whether there is a minimum at all.
MOST_INFEASIBLE = 12


class Ending(NamedTuple):
    point: Certified
    n_iter: int
    stop_reason: str
    history: list[Record]


class NewtonLoop:
    """Keeps its model from one fit of a path to the next.

    A step is solved within `threads_for(entries)`, which may keep BLAS to one thread.
    """

    def __init__(
        self, oracle: Oracle, threads_for: Callable[[int], AbstractContextManager[None]]
    ) -> None:
        self._oracle, self._threads_for = oracle, threads_for
        self._model: Model | None = None
        #: How far the scores have moved since the model was made.
        self._drift = 0.0
        self._samples = True
        self._secants: deque[Secant] = deque(maxlen=SECANTS)

    def fit(
        self,
        penalty: Regulariser,
        control: Control,
        start: Gradient,
        observe: Callable[[int, Certified], None] | None = None,
    ) -> Ending:
        oracle = self._oracle
        best = point = self.certify(start, penalty)
        history: list[Record] = []
        spent = stalls = infeasible = 0
        reach, allowance = 1, STEP_ITERATIONS
        while not (reason := rules.stop_reason(best.gap, spent, stalls >= MOST_STALLS, control)):
            allowed = replace(control, max_iter=min(allowance, control.max_iter - spent))
            if (stepped := self._step(penalty, allowed, point, stalls, reach)) is None:
                reason = rules.OUTGROWN
                break
            before, (point, iterations) = point, stepped
            spent += iterations
            gained = before.objective - point.objective > before.noise + point.noise
            if gained or point.gap < 0.7 * best.gap:
                stalls = 0
            elif self._has_outsiders(penalty, point.gradient, reach):
                reach *= 4  # a large tie can enter where none of its members could
            elif iterations >= allowed.max_iter and point.gap > FAR_GAP:
                allowance *= 2
            else:
                stalls += 1
            # Once the objective stops falling beyond doubt, the better certificate is what counts.
            best = point if gained or point.gap <= best.gap else best
            history.append(Record(spent, point.objective, point.gap))
            infeasible = 0 if point.gradient.step.is_feasible(oracle.loss) else infeasible + 1
            if infeasible in SUSPECT:
                check_separation(oracle, point.gradient)
            if infeasible == MOST_INFEASIBLE:
                fit_free(oracle)
            if observe is not None:
                observe(spent, point)
        if 0 < infeasible < MOST_INFEASIBLE and reason == "precision":
            fit_free(oracle)
        history[-1:] = [Record(max(spent, 1), best.objective, best.gap)]
        return Ending(best, max(spent, 1), reason, history)

    def start(self, penalty: Regulariser, control: Control, c: Matrix) -> Gradient | None:
        """At the fit of a sample of the rows, if the oracle has one."""
        if (part := self._oracle.sampled()) is None:
            return None
        rough = replace(control, tol=max(control.tol, SAMPLE_GAP), max_iter=SAMPLE_ITERATIONS)
        empty = part.gradient(np.zeros(part.coordinates.size), c)
        try:
            point, _, reason, _ = NewtonLoop(part, self._threads_for).fit(penalty, rough, empty)
        except (DataError, Separation):  # the free columns may separate only the sample's rows
            return None
        if reason != "gap":
            return None
        wanted = self._choose(penalty, point.gradient, 1)[0] if self._oracle.lags else np.arange(0)
        wish = (
            ModelRequest(wanted, NEAR_SLACK) if 0 < wanted.size <= self._oracle.capacity else None
        )
        return self._oracle.gradient(point.gradient.x, point.gradient.c, wish)

    def certify(self, gradient: Gradient, penalty: Regulariser) -> Certified:
        return certify(gradient, self._oracle.loss, penalty, self._oracle.coordinates)

    def _has_outsiders(self, penalty: Regulariser, gradient: Gradient, reach: int) -> bool:
        """Whether an entry that the model lacks might matter, and a further reach might find it."""
        size = gradient.x.size
        if self._model is None or self._model.entries.size == size or reach > size:
            return False
        kkt_violation = penalty.kkt_violation(gradient.pull, size)
        kkt_violation[self._model.entries] = 0.0
        return bool(kkt_violation.max() > 1)

    def _choose(
        self, penalty: Regulariser, gradient: Gradient, reach: int
    ) -> tuple[Indices, Indices]:
        """The entries that a model should have, and those of them that it must have."""
        size, oracle = gradient.x.size, self._oracle
        if not penalty.is_sparse:
            return np.arange(size), np.arange(size)
        used = (gradient.x != 0).nonzero()[0]
        count = reach * rules.IN_MEMORY.count(used.size * (1 + oracle.lags))
        kkt_violation = penalty.kkt_violation(gradient.pull, used.size + count)
        kkt_violation[used] = -1.0
        # A set that is chosen a step early has to look further.
        near = (kkt_violation > rules.NEARLY / (1 + oracle.lags) / reach).nonzero()[0]
        near = near[highest(kkt_violation[near], min(count, oracle.capacity - used.size))]
        return np.union1d(used, near), np.union1d(used, near[kkt_violation[near] > 1])

    def _step(
        self, penalty: Regulariser, control: Control, point: Certified, stalls: int, reach: int
    ) -> tuple[Certified, int] | None:
        """The next point, and the iterations that it took. None if no model has room for it."""
        oracle, gradient = self._oracle, point.gradient
        (wanted, needed), used = (
            self._choose(penalty, gradient, reach),
            (gradient.x != 0).nonzero()[0],
        )
        if wanted.size > oracle.capacity or rules.is_full(
            used.size, oracle.capacity, gradient.x.size
        ):
            return None
        wanted = wanted if wanted.size else np.arange(1)  # only c is to move
        self._samples &= not stalls
        if self._samples and (walked := self._walk(penalty, control, point, wanted)):
            return walked
        slack = self._samples * (FAR_SLACK if point.gap > 0.1 else NEAR_SLACK)
        if oracle.lags or stalls or not self._serves(needed):
            self._model = None  # make room first
            self._model = oracle.model(gradient, ModelRequest(wanted, slack))
            self._drift = self._drift if oracle.lags and not oracle.has_square(gradient) else 0.0
        assert self._model is not None
        model, tightness = self._model, min(FORCING, point.gap) * point.gap
        if model.sampled or self._drift:
            model = model.with_secants(self._secants)
        goal = max(0.3 * control.tol, tightness) * 0.01**stalls * point.objective
        x, bend, iterations = self._solve(model, penalty, control, gradient, goal)
        move = x - gradient.x
        shift = gradient.step.delta - model.follow(move[model.entries]).reshape(gradient.c.shape)
        distance = math.sqrt((bend + gradient.step.chi) / (gradient.totals.curvature or 1.0))
        self._drift += distance * (not oracle.loss.is_quadratic)
        wish = None
        if oracle.lags and (stalls or not self._serves(needed)):
            entries = np.union1d(wanted, (x != 0).nonzero()[0])
            wish = ModelRequest(
                entries if entries.size <= oracle.capacity else model.entries, slack
            )
        value = point.objective - gradient.totals.loss
        promised = float(move @ gradient.pull) + gradient.step.chi + value - penalty.value(x)

        def attempt(length: float) -> tuple[Certified, float, float]:
            ahead = x if length == 1 else gradient.x + length * move
            found = self.certify(oracle.gradient(ahead, gradient.c + length * shift, wish), penalty)
            return found, found.objective, found.noise

        found, tries = damped(
            attempt, point.objective, point.noise, promised, distance, oracle.loss
        )
        slow = found is None or (self._covers(needed) and 0.5 * point.gap < found.gap < 1e-2)
        if model.sampled and (tries > 1 or slow):
            self._samples, self._drift = False, math.inf
        if found is None or stalls or distance > LONGEST_SECANT:
            self._secants.clear()
        elif not oracle.loss.is_quadratic:
            self._secants.append(
                Secant(found.gradient.x - gradient.x, gradient.pull - found.gradient.pull)
            )
        return found or point, iterations

    def _walk(
        self, penalty: Regulariser, control: Control, point: Certified, entries: Indices
    ) -> tuple[Certified, int] | None:
        # While the set may yet be wrong, its exact minimum is not worth many steps.
        rough = WALK_FORCING * point.gap**2 * (entries.size < point.gradient.x.size)
        control = replace(control, tol=max(control.tol, rough))
        walked = self._oracle.walk(point.gradient, entries, penalty.restricted(entries), control)
        if walked is None:
            return None
        found, self._drift = self.certify(walked[0], penalty), math.inf
        self._secants.clear()
        return (found, walked[1]) if found.objective <= point.objective + point.noise else None

    def _serves(self, needed: Indices) -> bool:
        sampled = self._model is not None and self._model.sampled
        return self._covers(needed) and self._drift <= (FRESH_SAMPLE if sampled else FRESH)

    def _covers(self, entries: Indices) -> bool:
        if self._model is None:
            return False
        inside = np.zeros(self._oracle.coordinates.size, dtype=bool)
        inside[self._model.entries] = True
        return bool(inside[entries].all())

    def _solve(
        self, model: Model, penalty: Regulariser, control: Control, gradient: Gradient, goal: float
    ) -> tuple[Vector, float, int]:
        """The model's minimum, to a gap of `goal`; moveᵀG·move; and the iterations."""
        entries, quadratic = model.entries, model.quadratic
        start, pull, part = gradient.x[entries], gradient.pull[entries], penalty.restricted(entries)
        height = HEADROOM * gradient.totals.loss + part.value(start)
        quadratic.anchor(start, Residual(2 * height, pull))
        control = replace(control, tol=min(0.1, max(goal / (height or 1.0), 1e-14)))
        with self._threads_for(entries.size**2):
            found = minimise(quadratic, part, control, start)
        x, end = np.zeros(gradient.x.size), found.witness
        x[entries] = end.x
        bend = float((end.x - start) @ (pull - end.residual.correlation))
        return x, max(bend, 0.0), found.n_iter
