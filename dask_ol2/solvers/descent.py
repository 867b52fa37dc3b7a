"""Fits by `stepper.py`, which go before ADMM and hand over to it if they prove slow."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.objective.least_squares.certificate import Certifier, Point
from dask_ol2.objective.least_squares.products import UNIT, ProductQuadratic, Unfactored, expanded
from dask_ol2.objective.least_squares.quadratic import CALL_COST, Anchor, Quadratic, Residual
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.settings import Control
from dask_ol2.solvers.admm.monitor import Leaders, Record, Solution
from dask_ol2.solvers.stepper import Stepper

#: The stop reason of a descent that leaves the rest to ADMM.
SLOW = "slow"
#: What a step costs apart from its product, and how many factors a fit is likely to take.
STEP_COST, FACTORS = 40 * CALL_COST, 6
#: The passes that ADMM is likely to take on a streamed matrix where descent is slow.
STREAMED_PRICE = 600
#: In memory, only one step in so many is certified.
EVERY = 3
#: From this gap on, only columns so near to entering are kept, if they are at most this share.
NEAR_GAP, LIVE, NARROW, MOST_NARROWINGS = 3e-3, 0.98, 0.85, 4


def suits(quadratic: ProductQuadratic, control: Control) -> bool:
    return bool(quadratic.shortcut and not quadratic.is_factored and control.is_tuned)


def descend(
    quadratic: ProductQuadratic, penalty: Regulariser, control: Control, start: Vector | None
) -> Solution:
    """In stages, each on the columns that are in the model or very near to it.

    It follows the gradient by the products of its own steps. Their errors shrink as the steps do,
    so a few digits serve. Whoever anchored the quadratic certifies the end with the true residual.
    """
    assert quadratic.shortcut is not None
    among, cost, _, square_cost = quadratic.shortcut
    price = (square_cost + FACTORS * quadratic.size**3 / 3) / (cost + STEP_COST)
    certify = Certifier(penalty, quadratic.rounding, control.tol)
    x, everything = np.zeros(quadratic.size) if start is None else start, np.arange(quadratic.size)
    point, times = certify(x, Residual(*quadratic.evaluate(x)[:2])), among(everything)
    leaders, stepper, narrowings = Leaders(point), Stepper(quadratic.curvature, price), 0
    while not (reason := _stop_reason(point, stepper, control)):
        x, (squares, pull), live = point.x, point.residual[:2], everything
        tol = max(control.tol, NEAR_GAP * (point.gap > NEAR_GAP))
        if point.gap <= NEAR_GAP and penalty.is_sparse:
            size = x.size if narrowings else int(np.count_nonzero(x)) + 1
            live = ((x != 0) | (penalty.kkt_violation(pull, size) > LIVE)).nonzero()[0]
            narrowings += 1
        if live.size > NARROW * x.size or not live.size or narrowings > MOST_NARROWINGS:
            point = _stage(stepper, times, penalty, certify, point, replace(control, tol=tol))
        else:
            part = penalty.restricted(live)
            own = Certifier(part, Unfactored(quadratic.rounding.magnitude[live], UNIT), tol)
            first = own(x[live], Residual(squares, pull[live]))
            end = _stage(stepper, among(live), part, own, first, replace(control, tol=0.9 * tol))
            z = np.zeros(x.size)
            z[live] = end.x
            moved = pull - times(z - x)
            moved[live] = end.residual.correlation
            point = certify(z, Residual(end.residual.squares, moved))
        leaders.add(point)
    point, steps = leaders.answer(control.tol), max(stepper.steps, 1)
    witness = leaders.best if leaders.best.gap <= control.tol else point
    return Solution(point, witness, steps, reason, [Record(steps, point.objective, point.gap)])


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


def descend_by_passes(
    quadratic: Quadratic,
    penalty: Regulariser,
    control: Control,
    start: Vector | None,
    sketch: Matrix,
    observe: Callable[[int, Point], None],
) -> Solution:
    """A step is one pass, which gives its true residual. Rounding is left for ADMM to judge."""
    certify = Certifier(penalty, quadratic.rounding, control.tol)
    x = np.zeros(quadratic.size) if start is None else start
    point = certify(x, quadratic.evaluate(x))
    rest = quadratic.curvature - float(np.vdot(sketch, sketch)) / quadratic.size
    stepper = Stepper(max(rest, 1e-6 * quadratic.curvature), STREAMED_PRICE, sketch)
    leaders, history = Leaders(point), []
    stepper.begin(penalty, x, point.residual)
    while not (reason := _stop_reason(point, stepper, control)):
        stepper.step(quadratic.evaluate)
        if stepper.x is not point.x:
            point = certify(stepper.x, stepper.residual)
            point = point._replace(at_floor=point.at_floor or stepper.is_still)
            leaders.add(point)
        history.append(Record(stepper.steps, point.objective, point.gap))
        observe(stepper.steps, leaders.lowest)
    point, steps = leaders.answer(control.tol), max(stepper.steps, 1)
    history[-1:] = [Record(steps, point.objective, point.gap)]
    return Solution(point, point, steps, SLOW if reason == "precision" else reason, history)


def _stop_reason(point: Point, stepper: Stepper, control: Control) -> str | None:
    if point.gap <= control.tol:
        return "gap"
    if stepper.steps >= control.max_iter:
        return "max_iter"
    if point.at_floor or point.apparent * point.objective <= 0.1 * point.noise:
        return "precision"
    return SLOW if stepper.is_slow(point.gap, control.tol) else None
