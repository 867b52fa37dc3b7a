"""One Newton step: model the loss on some entries, solve that, and take as much as gains enough."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from dask_ol2.arrays import Indices, Vector
from dask_ol2.native.tuning import FORCING, FRESH, HEADROOM
from dask_ol2.objective.least_squares.quadratic import Residual
from dask_ol2.objective.likelihood.certificate import Certified, Gradient, certify
from dask_ol2.objective.likelihood.models import Model, Secant
from dask_ol2.objective.likelihood.oracle import ModelRequest, Oracle
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.settings import Control
from dask_ol2.solvers import trace
from dask_ol2.solvers.base import Task
from dask_ol2.solvers.chain import minimise
from dask_ol2.solvers.newton.damping import damped

#: As `FRESH`, for a model that was summed on a sample, and is rough in any case.
FRESH_SAMPLE = 0.1
#: How rough a sampled model may be, while the gap is large and after that.
FAR_SLACK, NEAR_SLACK = 0.5, 0.2
#: So many of the last steps correct a model, unless one has moved the scores further than this.
SECANTS, LONGEST_SECANT = 4, 0.15


#: Caps BLAS's threads, for work on so many entries.
ThreadsFor: TypeAlias = Callable[[int], AbstractContextManager[None]]


class Selection(NamedTuple):
    """Entries of x."""

    #: Those that a new model gets.
    wanted: Indices
    #: Those that an old one must have, to serve again.
    needed: Indices


class NewtonSteps:
    """Keeps its model from one step, and one fit of a path, to the next.

    A model is solved within `threads_for(entries)`, which may keep BLAS to one thread.
    """

    def __init__(self, oracle: Oracle, threads_for: ThreadsFor) -> None:
        self._oracle, self._threads_for = oracle, threads_for
        self._model: Model | None = None
        #: How far the scores have moved since the model was made.
        self._drift = 0.0
        #: Whether sampled models are still tried. A setback ends that.
        self._samples = True
        self._secants: deque[Secant] = deque(maxlen=SECANTS)

    @property
    def entries(self) -> Indices | None:
        """Those of its model."""
        return self._model and self._model.entries

    def certify(self, gradient: Gradient, penalty: Regulariser) -> Certified:
        return certify(gradient, self._oracle.loss, penalty, self._oracle.coordinates)

    def step(
        self,
        penalty: Regulariser,
        control: Control,
        point: Certified,
        chosen: Selection,
        stalls: int,
    ) -> tuple[Certified, int]:
        """The next point, and its iterations. The last `stalls` steps gained nothing."""
        self._samples &= not stalls
        trace.count("newton")
        oracle, here = self._oracle, point.gradient
        slack = self._samples * (FAR_SLACK if point.gap > 0.1 else NEAR_SLACK)
        model = self._model_at(here, ModelRequest(chosen.wanted, slack), chosen.needed, stalls)
        tightness = min(FORCING, point.gap) * point.gap
        goal = max(0.3 * control.tol, tightness) * 0.01**stalls * point.objective
        x, curvature, iterations = self._solve(model, penalty, control, here, goal)
        move = x - here.x
        move_c = here.step.delta - model.follow(move[model.entries]).reshape(here.c.shape)
        distance = math.sqrt((curvature + here.step.chi) / (here.totals.curvature or 1.0))
        self._drift += distance * (not oracle.loss.is_quadratic)
        request = None
        if oracle.models_lag and (stalls or not self._serves(chosen.needed)):
            entries = np.union1d(chosen.wanted, (x != 0).nonzero()[0])
            request = ModelRequest(
                entries if entries.size <= oracle.capacity else model.entries, slack
            )
        value = point.objective - here.totals.loss
        promised = float(move @ here.correlation) + here.step.chi + value - penalty.value(x)

        def attempt(length: float) -> tuple[Certified, float, float]:
            ahead = x if length == 1 else here.x + length * move
            found = self.certify(oracle.gradient(ahead, here.c + length * move_c, request), penalty)
            return found, found.objective, found.noise

        end, tries = damped(attempt, point.objective, point.noise, promised, distance, oracle.loss)
        slow = end is None or (self._covers(chosen.needed) and 0.5 * point.gap < end.gap < 1e-2)
        if model.sampled and (tries > 1 or slow):
            self._samples, self._drift = False, math.inf
        if end is None or stalls or distance > LONGEST_SECANT:
            self._secants.clear()
        elif not oracle.loss.is_quadratic:
            there = end.gradient
            self._secants.append(Secant(there.x - here.x, here.correlation - there.correlation))
        return end or point, iterations

    def _model_at(
        self, here: Gradient, request: ModelRequest, needed: Indices, stalls: int
    ) -> Model:
        oracle = self._oracle
        is_stale = oracle.models_lag or (self._model and self._model.is_borrowed)
        if self._model is None or is_stale or stalls or not self._serves(needed):
            self._model = None  # make room first
            self._model = oracle.model(here, request)
            is_old = oracle.models_lag and not oracle.has_square(here)
            self._drift = self._drift if is_old else 0.0
        is_inexact = self._model.sampled or self._model.is_borrowed or self._drift
        return self._model.with_secants(self._secants) if is_inexact else self._model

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
        self, model: Model, penalty: Regulariser, control: Control, here: Gradient, goal: float
    ) -> tuple[Vector, float, int]:
        """The model's minimum, to a gap of `goal`; moveᵀG·move; and the iterations."""
        entries, quadratic = model.entries, model.quadratic
        start, correlation = here.x[entries], here.correlation[entries]
        part = penalty.restricted(entries)
        # The certificate rests on χ², which for the Cox loss is far above the loss.
        pearson = 0.0 if self._oracle.loss.is_sum_over_rows else here.totals.pearson
        height = max(HEADROOM * here.totals.loss, pearson) + part.value(start)
        quadratic.anchor(start, Residual(2 * height, correlation))
        control = replace(control, tol=min(0.1, max(goal / (height or 1.0), 1e-14)))
        with self._threads_for(entries.size**2):
            found = minimise(Task(quadratic, part, control, start))
        x, end = np.zeros(here.x.size), found.witness
        x[entries] = end.x
        curvature = float((end.x - start) @ (correlation - end.residual.correlation))
        return x, max(curvature, 0.0), found.n_iter
