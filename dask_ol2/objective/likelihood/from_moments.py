"""The squared loss with free columns, from the moments of one pass."""

import math

import numpy as np

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.design.moments import Moments
from dask_ol2.objective.likelihood.certificate import FreeStep, Gradient, Totals
from dask_ol2.objective.likelihood.coordinates import Coordinates
from dask_ol2.objective.likelihood.models import Model, from_square
from dask_ol2.objective.likelihood.oracle import ModelRequest, Oracle
from dask_ol2.objective.losses.squared import Squared
from dask_ol2.objective.rounding import sum_error


class MomentOracle(Oracle):
    """With an intercept, its coordinates must shift every column by its mean on these rows."""

    def __init__(
        self, coordinates: Coordinates, training: Moments, test: Moments | None, target: int
    ) -> None:
        self.loss, self.coordinates, self.name = Squared(), coordinates, "the data"
        self._training, self._test, self._target = training, test, target
        free, p = coordinates.free, coordinates.width
        self._scatter, self._magnitude = training.scatter, training.magnitude
        if not free.intercept:
            self._scatter = self._scatter + training.weight * np.outer(training.mean, training.mean)
            self._magnitude = self._magnitude + training.weight * training.mean**2
        self._centre = float(training.mean[p + target]) * free.intercept
        self._cross = self._scatter[free.columns, :p] / free.scale[:, None]
        self._hessian = self._with_ones(self._cross[:, free.columns] / free.scale)
        self._space = FreeSpace.of(self._hessian, 1)

    @property
    def whole_space(self) -> FreeSpace:
        return self._space

    def gram_without(self, recession: Matrix) -> Matrix:
        return self._hessian  # the squared loss rules nothing out

    def _with_ones(self, square: Matrix) -> Matrix:
        if self.coordinates.free.intercept:
            square = np.pad(square, (1, 0))
            square[0, 0] = self._training.weight
        return square

    def gradient(self, x: Vector, c: Matrix, wish: ModelRequest | None = None) -> Gradient:
        coordinates, weight = self.coordinates, self._training.weight
        free, p, ones = coordinates.free, coordinates.width, int(coordinates.free.intercept)
        (coef,), (intercept,) = coordinates.model(coordinates.joined(x, c))
        v = np.zeros(len(self._scatter))
        v[:p], v[p + self._target] = -coef, 1.0
        products, miss = self._scatter @ v, self._centre - c[0, :ones].sum()
        squares = max(0.0, float(v @ products)) + weight * miss**2
        pull = np.concatenate([[weight * miss] * ones, products[free.columns] / free.scale])
        step = FreeStep.of(self._space, pull[None], self._hessian, np.ones(free.size))
        held_out = 0.0, 0.0
        if self._test is not None:
            held_out = 0.5 * self._test.squared_error(coef, intercept, self._target), 1.0
        return Gradient(
            x,
            c,
            Totals(0.5 * squares, squares, squares, 0.0, weight, *held_out),
            step,
            coordinates.pull((products[:p] - step.delta[0, ones:] @ self._cross)[None]),
            sum_error(self._training.rows),
            cancelled=math.sqrt(v**2 @ self._magnitude),
        )

    def model(self, gradient: Gradient, wish: ModelRequest) -> Model:
        free, entries = self.coordinates.free, self.coordinates.entries(wish.entries)
        columns = np.concatenate([free.columns, entries.columns])
        scale = np.concatenate([free.scale, entries.scale])
        joint = self._scatter[np.ix_(columns, columns)] / scale / scale[:, None]
        return from_square(wish.entries, self._with_ones(joint), self._space)
