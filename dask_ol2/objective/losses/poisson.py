"""e^η − yη + y log y − y, for counts and rates."""

import numpy as np

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.native.tuning import MOST_EXPONENT
from dask_ol2.objective.losses.base import Curvature, Local, Loss, refuse_any


class Poisson(Loss):
    name, skips_folds = "poisson", True
    separation = "every count is zero"

    def check(self, y: Vector, top: int) -> None:
        refuse_any(y < 0, y, top, "The Poisson loss needs counts that are not negative")

    def at(self, y: Vector, scores: Matrix) -> Local:
        mean, counted = self.mean(scores)[0], y > 0
        # In the millions, the four terms as they are written would cancel to nothing.
        excess = np.minimum(scores[0] - np.log(np.where(counted, y, 1.0)), MOST_EXPONENT)
        values, residual = np.where(counted, y * (np.expm1(excess) - excess), mean), y - mean
        return Local(values, residual[None], residual * (residual / mean), Curvature(mean[None]))

    def usual_curvature(self, mean: Vector) -> float:
        return max(1.0, float(mean.max()))

    def margins(self, y: Vector, scores: Matrix, weights: Vector) -> Matrix:
        return np.where(y == 0, -scores, -np.abs(scores))

    def link(self, mean: Vector) -> Vector:
        return np.log(mean)

    def mean(self, scores: Matrix) -> Matrix:
        return np.exp(np.clip(scores, -MOST_EXPONENT, MOST_EXPONENT))

    def lacks(self, mean: Vector) -> str | None:
        return None if mean[0] > 0 else "no count above zero"
