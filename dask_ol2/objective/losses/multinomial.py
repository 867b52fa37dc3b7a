"""log Σ e^η − η of the row's class, for classes that are numbered from 0."""

import numpy as np

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.native.tuning import MOST_EXPONENT
from dask_ol2.objective.losses.base import Curvature, Local, Loss, refuse_any


class Multinomial(Loss):
    # A probability changes by its own score's move less the mean move, so by up to twice the most.
    name, room = "multinomial", 0.5

    def __init__(self, classes: int) -> None:
        self.outputs = classes

    def check(self, y: Vector, top: int) -> None:
        bad = (y < 0) | (y >= self.outputs) | (y % 1 != 0)
        refuse_any(bad, y, top, "The multinomial loss needs classes of 0, 1, 2 and so on")

    def at(self, y: Vector, scores: Matrix) -> Local:
        # As for two classes, everything comes from the odds against a row's own class.
        own = y.astype(np.intp), np.arange(y.size)
        against = scores - scores[own]
        beyond = np.maximum(against.max(axis=0) - MOST_EXPONENT, 0.0)
        mean = np.exp(against - beyond)
        mean[own] = 0.0
        odds = mean.sum(axis=0)
        mean[own] = 1.0
        mean /= 1 + odds
        residual = -mean
        residual[own] = odds / (1 + odds)
        return Local(np.log1p(odds) + beyond, residual, odds, Curvature(mean, mean))

    def margins(self, y: Vector, scores: Matrix, weights: Vector) -> Matrix:
        return np.asarray(scores[y.astype(np.intp), np.arange(y.size)] - scores)

    def link(self, mean: Vector) -> Vector:
        return np.log(mean) - np.log(mean).mean()

    def mean(self, scores: Matrix) -> Matrix:
        powers = np.exp(scores - scores.max(axis=0))
        return powers / powers.sum(axis=0)

    def encoded(self, y: Vector) -> Matrix:
        return (y == np.arange(self.outputs)[:, None]).astype(np.float64)

    def lacks(self, mean: Vector) -> str | None:
        if np.count_nonzero(mean) < 2:
            return "only one class"
        return None if mean.all() else f"no row of class {mean.argmin()} (counting from 0)"
