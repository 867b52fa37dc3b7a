"""The choice of ρ, which decides how many iterations a fit takes."""

import math

import numpy as np

from dask_ol2.arrays import Vector
from dask_ol2.objective.penalties.base import Regulariser

#: The first ρ of a sparse fit, as a share of the mean diagonal of AᵀA.
SPARSE_SHARE = 0.3
#: The iteration of the first review. Later ones come ever more seldom, so that ρ settles.
FIRST_REVIEW = 8
REVIEW_GROWTH = 1.3
#: A change costs a factorization and Anderson's memory, so a smaller one than this is not made.
SMALLEST_CHANGE = 2.0
LARGEST_CHANGE = 30.0


def first_rho(penalty: Regulariser, curvature: float) -> float:
    smooth = float(penalty.l2.mean())
    if smooth > 0 and not penalty.is_sparse:
        return smooth
    return smooth + SPARSE_SHARE * curvature or 1.0


class RhoTuner:
    """Balances how far the primal variable z and the dual variable ρu move.

    ADMM contracts in the norm ρ‖z‖² + ‖ρu‖²/ρ, so the distance that remains is least when ρ is
    the ratio of the two. Their recent movement stands in for that distance.
    """

    def __init__(self) -> None:
        self._interval = float(FIRST_REVIEW)
        self._due = FIRST_REVIEW // 2
        self._last: tuple[Vector, Vector] | None = None

    def review(self, iteration: int, z: Vector, u: Vector, rho: float) -> float:
        if iteration < self._due:
            return rho
        self._due = iteration + int(self._interval)
        self._interval *= REVIEW_GROWTH
        dual = rho * u
        last, self._last = self._last, (z, dual)
        if last is None:
            return rho
        primal_move = float(np.linalg.norm(z - last[0]))
        dual_move = float(np.linalg.norm(dual - last[1]))
        if primal_move == 0:
            return rho * LARGEST_CHANGE if dual_move else rho
        change = math.sqrt(dual_move / (rho * primal_move))
        if 1 / SMALLEST_CHANGE < change < SMALLEST_CHANGE:
            return rho
        return rho * min(max(change, 1 / LARGEST_CHANGE), LARGEST_CHANGE)
