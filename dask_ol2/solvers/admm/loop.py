"""The ADMM iteration."""

import numpy as np

from dask_ol2.objective.least_squares.quadratic import Accuracy, Quadratic
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.settings import Control
from dask_ol2.solvers import trace
from dask_ol2.solvers.admm.anderson import Anderson
from dask_ol2.solvers.admm.monitor import Monitor, State
from dask_ol2.solvers.admm.rho import RhoTuner, first_rho
from dask_ol2.solvers.base import Solution, Solver, Task

#: An iterative x-update cuts its error by this much. Less takes fewer passes each, and more
#: iterations. The published iteration has an exact one.
ROUGH, EXACT = Accuracy(reduction=0.2, steps=40), Accuracy(reduction=1e-10)


def _first_accuracy(penalty: Regulariser, control: Control) -> Accuracy | None:
    """A plain ridge is one linear system: the first x-update from zero, if that runs to the end."""
    if not (penalty.is_plain_ridge and control.is_tuned):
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
            trace.count("admm", iteration - state.iteration)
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


class Admm(Solver):
    """From zero, from a guess at x and ρ, or from a saved state. Polishing may finish a guess."""

    def accepts(self, task: Task) -> bool:
        return True

    def run(self, task: Task) -> Solution:
        quadratic, penalty, control = task[:3]
        monitor = Monitor(quadratic, penalty, control, task.observe)
        if task.resumed and task.resumed.kind == State.KIND:
            return iterate(quadratic, penalty, control, State.of(task.resumed), monitor)
        rho = control.settings.rho or task.rho or first_rho(penalty, quadratic.curvature)
        z = v = np.zeros(quadratic.size)
        if task.start is not None:
            point = monitor.certify(task.start, quadratic.evaluate(task.start))
            if solution := monitor.try_start(point, task.spent):
                return solution
            # The prox of a gradient step makes z and u a consistent pair.
            v = point.x + point.residual.correlation / rho
            z = penalty.prox(v, rho)
        return iterate(quadratic, penalty, control, State(z, v - z, rho, task.spent), monitor)
