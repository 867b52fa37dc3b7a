"""The one ADMM loop, which every strategy runs."""

from dataclasses import replace

import numpy as np

from dask_ol2.arrays import Vector
from dask_ol2.objective.least_squares.products import ProductQuadratic
from dask_ol2.objective.least_squares.quadratic import Accuracy, Quadratic
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.settings import Control
from dask_ol2.solvers import compiled, descent
from dask_ol2.solvers.admm.anderson import Anderson
from dask_ol2.solvers.admm.monitor import Monitor, Observer, Solution, State
from dask_ol2.solvers.admm.rho import RhoTuner, first_rho

#: An iterative x-update cuts its error by this much. Less takes fewer passes each, and more
#: iterations. The published iteration has an exact one.
ROUGH, EXACT = Accuracy(reduction=0.2, steps=40), Accuracy(reduction=1e-10)


def _first_accuracy(penalty: Regulariser, control: Control) -> Accuracy | None:
    """A plain ridge is one linear system: the first x-update from zero, if that runs to the end."""
    plain = penalty.is_signed and not penalty.is_sparse and penalty.l2.min() == penalty.l2.max()
    if not (plain and control.is_tuned):
        return None
    return Accuracy(gap=max(0.5 * control.tol, EXACT.reduction), steps=10 * ROUGH.steps)


def iterate(
    quadratic: Quadratic, penalty: Regulariser, control: Control, state: State, monitor: Monitor
) -> Solution:
    settings = control.settings
    anderson = Anderson(settings.anderson_memory, quadratic.size)
    tuner = RhoTuner() if settings.rho is None else None
    z, u, rho, iteration = state.z, state.u, state.rho, state.iteration
    # From zero, the first x solves a ridge problem whose dual is ρx, so a full reflection lands
    # on it. For a plain ridge that is already the answer.
    usual = settings.relaxation, ROUGH if settings.stopping == "gap" else EXACT
    relaxation, accuracy = usual
    if tuner and not (z.any() or u.any()):
        relaxation, accuracy = 2.0, _first_accuracy(penalty, control) or accuracy
    last = None
    while True:
        seen = quadratic.look_ahead(z, u, rho)
        solution = monitor.check(State(z, u, rho, iteration), seen, last)
        if solution is not None:
            return solution
        x = quadratic.update(z, u, rho, seen.residual, accuracy)  # x-update
        relaxed = z + relaxation * (x - z)  # relaxation
        v = anderson.next(z + u, relaxed + u)
        last = x, z
        z = penalty.prox(v, rho)  # z-update
        u = v - z  # u-update
        iteration, (relaxation, accuracy) = iteration + 1, usual

        tuned = tuner.review(iteration - state.iteration, z, u, rho) if tuner else rho
        if tuned != rho or iteration == 1:
            u, rho = u * (rho / tuned), tuned
            anderson.reset()


def minimise(
    quadratic: Quadratic,
    penalty: Regulariser,
    control: Control,
    start: Vector | State | None = None,
    rho: float | None = None,
    observe: Observer | None = None,
    spent: int = 0,
) -> Solution:
    """Minimise the sum of the two: from zero, from a guess at x and ρ, or from a saved state.

    The guess may have taken some of the iterations, which are `spent`.
    """
    if isinstance(quadratic, ProductQuadratic) and not isinstance(start, State):
        if descent.suits(quadratic, control):
            found = descent.descend(quadratic, penalty, control, start)
            if found.stop_reason != descent.SLOW:
                return found
            start, spent = found.point.x, spent + found.n_iter
        quadratic = quadratic.factored()
    monitor = Monitor(quadratic, penalty, control, observe)
    if isinstance(start, State):
        return iterate(quadratic, penalty, control, start, monitor)
    point = None
    if quadratic.resident is not None and compiled.suits(penalty, control):
        left = replace(control, max_iter=control.max_iter - spent)
        point, rounds = compiled.attempt(
            quadratic, penalty, left, start, monitor.certify, bool(rho)
        )
        spent += rounds
    elif start is not None:
        point = monitor.certify(start, quadratic.evaluate(start))
    if point is not None and (solution := monitor.try_start(point, spent)):
        return solution
    rho = control.settings.rho or rho or first_rho(penalty, quadratic.curvature)
    z = v = np.zeros(quadratic.size)
    if point is not None:
        # The prox of a gradient step makes z and u a consistent pair.
        v = point.x + point.residual.correlation / rho
        z = penalty.prox(v, rho)
    return iterate(quadratic, penalty, control, State(z, v - z, rho, spent), monitor)
