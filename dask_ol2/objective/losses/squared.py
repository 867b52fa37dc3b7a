"""½(y − η)², for any number."""

import math

import numpy as np

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.objective.losses.base import Curvature, Local, Loss


class Squared(Loss):
    name, room, chi_share, is_quadratic = "squared", math.inf, 0.5, True

    def check(self, y: Vector, top: int) -> None:
        pass

    def at(self, y: Vector, scores: Matrix) -> Local:
        residual = y - scores
        squares = residual[0] ** 2
        return Local(0.5 * squares, residual, squares, Curvature(np.ones(scores.shape)))

    def link(self, mean: Vector) -> Vector:
        return mean

    def mean(self, scores: Matrix) -> Matrix:
        return scores
