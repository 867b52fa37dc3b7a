"""The compiled methods, which finish most sparse models before ADMM would start.

`native/choice.c` chooses among them, and gives up once a factor is likely to be the cheaper way.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_ol2 import native
from dask_ol2.arrays import Vector
from dask_ol2.objective.least_squares.certificate import Certifier, Point
from dask_ol2.objective.least_squares.quadratic import Quadratic
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.settings import Control

#: A call cannot be interrupted, so it returns after about two seconds' work.
MOST_WORK = 1e11
#: Where the last fit needed a factor, descent gets this share of its usual trial.
DOUBT = 0.3
#: The active set goes first with so few tie clusters, and has room for so many. In C, which may not
#: have been built, these are `FEW_RANKED` and `MOST_ATOMS`.
FEW_CLUSTERS, MOST_CLUSTERS = 160, 256


class Effort(NamedTuple):
    """What a call reports. Its gap allows for no rounding."""

    steps: int
    work: float
    gap: float
    is_slow: bool
    hard_size: int
    #: How many of `steps` were the active-set method's. The rest were descent's.
    active_set_steps: int
    #: Always 0 for least squares.
    newton_steps: int


def suits(penalty: Regulariser, control: Control) -> bool:
    is_known = native.routines is not None and penalty.by_rank is not None
    return is_known and control.is_tuned and penalty.is_sparse


def aim(penalty: Regulariser, tol: float) -> tuple[Any, ...]:
    return penalty.l1, penalty.l2, penalty.by_rank, tol


def attempt(
    quadratic: Quadratic,
    penalty: Regulariser,
    control: Control,
    start: Vector | None,
    certify: Certifier,
    doubted: bool,
) -> tuple[Point, int]:
    """A point no higher than `start`, and the steps that it took. Each counts as an iteration."""
    assert quadratic.resident is not None
    matrix, is_gram = np.ascontiguousarray(quadratic.resident.matrix), quadratic.resident.is_gram
    start = np.zeros(quadratic.size) if start is None else start
    first = residual = quadratic.evaluate(start)
    x, steps = start.copy(), 0
    problem, trust = (matrix, is_gram, aim(penalty, 0.9 * control.tol)), DOUBT if doubted else 1
    while True:
        point = x, residual.correlation.copy(), residual.squares
        limits = control.max_iter - steps, MOST_WORK, 0
        effort = Effort(*native.routines.minimise(*problem, *point, limits, trust))
        steps, residual = steps + effort.steps, quadratic.evaluate(x)
        if effort.is_slow or effort.work < MOST_WORK or steps >= control.max_iter:
            break
    end = certify(x, residual)
    if end.gap <= control.tol:
        return end, steps
    # Rounding in AᵀA can lead it astray.
    return min(certify(start, first), end, key=lambda point: point.ceiling), steps
