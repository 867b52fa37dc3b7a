"""The duality gap: proof of how far a point can be from the minimum."""

from typing import NamedTuple

from dask_ol2.admm.loss import Residual
from dask_ol2.arrays import EPSILON, Vector
from dask_ol2.penalties.base import Regulariser


class Point(NamedTuple):
    x: Vector
    residual: Residual
    objective: float
    #: (P − D) / P, raised by what rounding may hide.
    gap: float
    #: Whether the gap is down to rounding, so that no iteration can lower it.
    at_floor: bool


def certify(penalty: Regulariser, x: Vector, residual: Residual) -> Point:
    loss, value = 0.5 * residual.squares, penalty.value(x)
    objective = loss + value
    if objective == 0 and residual.noise == 0:
        return Point(x, residual, 0.0, 0.0, True)
    alignment = float(x @ residual.correlation)
    # With bᵀr = rᵀr + xᵀAᵀr, the large terms of P − D cancel on paper and not in floating point.
    gap = objective  # the dual point zero
    for scale, conjugate in penalty.dual_points(residual.correlation):
        candidate = loss * (1 - 1 / scale) ** 2 + value + conjugate - alignment / scale
        if candidate < gap:
            gap = candidate
    noise = residual.noise + 8 * EPSILON * objective
    bound = max(gap, 0.0) + noise
    relative = bound / (objective - noise) if bound < objective - noise else 1.0
    return Point(x, residual, objective, relative, gap <= 0.1 * noise)
