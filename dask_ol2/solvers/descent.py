"""Fits by `stepper.py`, which go before ADMM and hand over to it if they prove slow."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dask_ol2.arrays import Vector
from dask_ol2.native.tuning import CALL_COST
from dask_ol2.objective.least_squares.certificate import Certifier, Point
from dask_ol2.objective.least_squares.products import UNIT, ProductQuadratic, Unfactored, expanded
from dask_ol2.objective.least_squares.quadratic import Anchor, Residual
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.settings import Control
from dask_ol2.solvers import trace
from dask_ol2.solvers.base import HANDED_OVER, Leaders, Progress, Record, Solution, Solver, Task
from dask_ol2.solvers.stepper import Stepper

#: What a step costs apart from its product, and how many factors a fit is likely to take.
STEP_COST, FACTORS = 40 * CALL_COST, 6
#: The passes that ADMM is likely to take on a streamed matrix where descent is slow.
STREAMED_PRICE = 600
#: In memory, only one step in so many is certified.
EVERY = 3
#: From this gap on, only columns so near to entering are kept, if they are at most this share.
NEAR_GAP, LIVE, NARROW, MOST_NARROWINGS = 3e-3, 0.98, 0.85, 4


class RoughDescent(Solver):
    """In stages, each on the columns that are in the model or very near to it.

    It follows the gradient by the products of its own steps. Their errors shrink as the steps do,
    so a few digits serve. Whoever anchored the quadratic certifies the end with the true residual.
    """

    def accepts(self, task: Task) -> bool:
        is_rough = isinstance(task.quadratic, ProductQuadratic) and task.quadratic.rough is not None
        return is_rough and task.control.is_tuned

    def run(self, task: Task) -> Solution:
        quadratic, penalty, control = task[:3]
        assert isinstance(quadratic, ProductQuadratic)
        assert quadratic.rough is not None
        among, cost, _, square_cost = quadratic.rough
        price = (square_cost + FACTORS * quadratic.size**3 / 3) / (cost + STEP_COST)
        certify, everything = (
            Certifier(penalty, quadratic.rounding, control.tol),
            np.arange(quadratic.size),
        )
        x = np.zeros(quadratic.size) if task.start is None else task.start
        point, times = certify(x, Residual(*quadratic.evaluate(x)[:2])), among(everything)
        leaders, stepper, narrowings = Leaders(point), Stepper(quadratic.curvature, price), 0
        control = replace(control, max_iter=control.max_iter - task.spent)
        while not (reason := _stop_reason(point, stepper, control)):
            x, (squares, correlation), live = point.x, point.residual[:2], everything
            tol = max(control.tol, NEAR_GAP * (point.gap > NEAR_GAP))
            if point.gap <= NEAR_GAP and penalty.is_sparse:
                size = x.size if narrowings else int(np.count_nonzero(x)) + 1
                live = ((x != 0) | (penalty.kkt_violation(correlation, size) > LIVE)).nonzero()[0]
                narrowings += 1
            if live.size > NARROW * x.size or not live.size or narrowings > MOST_NARROWINGS:
                point = _stage(stepper, times, penalty, certify, point, replace(control, tol=tol))
            else:
                part = penalty.restricted(live)
                own = Certifier(part, Unfactored(quadratic.rounding.magnitude[live], UNIT), tol)
                first, aim = own(x[live], Residual(squares, correlation[live])), 0.9 * tol
                end = _stage(stepper, among(live), part, own, first, replace(control, tol=aim))
                z = np.zeros(x.size)
                z[live] = end.x
                moved = correlation - times(z - x)
                moved[live] = end.residual.correlation
                point = certify(z, Residual(end.residual.squares, moved))
            leaders.add(point)
        trace.count("descent", stepper.steps)
        return leaders.solution(control.tol, task.spent + stepper.steps, reason, [])


def _stage(
    stepper: Stepper,
    times: Callable[[Vector], Vector],
    penalty: Regulariser,
    certify: Certifier,
    point: Point,
    control: Control,
) -> Point:
    stepper.begin(penalty, point.x, point.residual)
    while not _stop_reason(point, stepper, control):
        stepper.step(lambda z: expanded(Anchor(stepper.x, stepper.residual), z, times))
        if stepper.steps % EVERY == 0 or stepper.is_still:
            point = certify(stepper.x, stepper.residual)._replace(at_floor=stepper.is_still)
    return point if point.x is stepper.x else certify(stepper.x, stepper.residual)


class DescentByPasses(Solver):
    """A step is one pass, which gives its true residual. Rounding is left for ADMM to judge."""

    #: Its name in a checkpoint.
    KIND = "descent"

    def accepts(self, task: Task) -> bool:
        """Not where this fit, or the last of its path, has needed ADMM."""
        needs_admm = task.rho or (task.resumed and task.resumed.kind != self.KIND)
        return task.quadratic.steep is not None and task.control.is_tuned and not needs_admm

    def run(self, task: Task) -> Solution:
        quadratic, penalty, control = task[:3]
        x, spent, sketch = task.start, task.spent, quadratic.steep
        assert sketch is not None
        if task.resumed:
            x, spent = task.resumed.state["x"], task.resumed.iteration
        certify = Certifier(penalty, quadratic.rounding, control.tol)
        x = np.zeros(quadratic.size) if x is None else x
        point, left = certify(x, quadratic.evaluate(x)), max(1, control.max_iter - spent)
        rest = quadratic.curvature - float(np.vdot(sketch, sketch)) / quadratic.size
        stepper = Stepper(max(rest, 1e-6 * quadratic.curvature), STREAMED_PRICE, sketch)
        leaders, history = Leaders(point), []
        stepper.begin(penalty, x, point.residual)
        while not (reason := _stop_reason(point, stepper, replace(control, max_iter=left))):
            stepper.step(quadratic.evaluate)
            if stepper.x is not point.x:
                point = certify(stepper.x, stepper.residual)
                point = point._replace(at_floor=point.at_floor or stepper.is_still)
                leaders.add(point)
            history.append(Record(spent + stepper.steps, point.objective, point.gap))
            if task.observe is not None:
                lowest = leaders.lowest
                task.observe(Progress(self.KIND, spent + stepper.steps, {"x": lowest.x}), lowest)
        trace.count("descent", stepper.steps)
        reason = HANDED_OVER if reason == "precision" else reason
        return leaders.solution(control.tol, spent + stepper.steps, reason, history)


def _stop_reason(point: Point, stepper: Stepper, control: Control) -> str | None:
    if point.gap <= control.tol:
        return "gap"
    if stepper.steps >= control.max_iter:
        return "max_iter"
    if point.at_floor or point.apparent * point.objective <= 0.1 * point.noise:
        return "precision"
    return HANDED_OVER if stepper.is_slow(point.gap, control.tol) else None
