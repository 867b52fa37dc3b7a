"""log(1 + e^η) − yη, for two classes."""

import numpy as np
from scipy.special import expit, logit

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.native.tuning import MOST_EXPONENT
from dask_ol2.objective.losses.base import Curvature, Local, Loss, refuse_any


class Logistic(Loss):
    name = "logistic"

    def check(self, y: Vector, top: int) -> None:
        refuse_any((y != 0) & (y != 1), y, top, "The logistic loss needs classes of 0 and 1")

    def at(self, y: Vector, scores: Matrix) -> Local:
        # The odds against a row's own class keep their digits where μ is nearly 0 or nearly 1.
        signs = 2 * y - 1
        against = scores[0] * -signs
        capped = np.minimum(against, MOST_EXPONENT)
        odds = np.exp(capped)
        own = 1 / (1 + odds)
        other = odds * own
        values = np.log1p(odds) + (against - capped)
        return Local(values, (signs * other)[None], odds, Curvature((own * other)[None]))

    def margins(self, y: Vector, scores: Matrix, weights: Vector) -> Matrix:
        return scores * (2 * y - 1)

    def link(self, mean: Vector) -> Vector:
        return np.asarray(logit(mean))

    def mean(self, scores: Matrix) -> Matrix:
        return np.asarray(expit(scores))

    def lacks(self, mean: Vector) -> str | None:
        return None if 1e-14 < mean[0] < 1 - 1e-14 else "only one class"
