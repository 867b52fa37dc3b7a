"""The squared loss from the triangle of a QR factorization, which has twice the digits of AᵀA."""

import math

import numpy as np

from dask_ol2.arrays import Vector, sum_error
from dask_ol2.design.basis import orthonormal
from dask_ol2.design.covariates import Projection
from dask_ol2.design.free_columns import FreeColumns
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.design.triangles import Triangle
from dask_ol2.objective.least_squares.base import SquaredError
from dask_ol2.objective.least_squares.dense import RootQuadratic


def shift_of(objective: SquaredError) -> Vector:
    """What is taken from the columns and targets before their triangles are summed."""
    summary = objective.summary
    return np.r_[summary.scalings[0].centre, objective.targets.mean[0] * summary.transform.centre]


class FoldTriangle:
    """Its few rows have the same products as all of a fold's, and so stand for them."""

    def __init__(
        self,
        training: Triangle,
        test: Triangle | None,
        objective: SquaredError,
        fold: int,
        rows: int,
    ) -> None:
        self._objective, self._fold, self._test = objective, fold, test
        summary, upper = objective.summary, training.upper[:, 1:]
        self._squares = np.einsum("ij,ij->j", upper, upper)
        self._scale = summary.scalings[fold].scale
        # The first row holds the means.
        self._columns = upper[1:].T if summary.transform.centre else upper.T
        spread = summary.spread.take(summary.free)
        layout = FreeColumns.of(summary.free, (), summary.transform, spread, fold, rows)
        #: Turns the free columns into Z, whose Gram matrix has the digits to tell them apart.
        self._mix, gain = np.diag(1 / layout.scale), 1.0
        free = self._columns[summary.free]
        root = (self._mix @ free).T / math.sqrt(spread.weight[fold])
        offsets = layout.centre / layout.scale
        if free.size and (basis := orthonormal(root, offsets, layout.indicators, sum_error(rows))):
            self._mix, gain = basis.forward.T @ self._mix, basis.gain
        free = self._mix @ free
        self._space = FreeSpace.of(free @ free.T, 1)
        self._projection = Projection.of(free, np.ones(free.shape[1]), self._space.basis)
        self._unit = sum_error(rows) * gain * self._space.gain

    def quadratic(self, target: int) -> RootQuadratic:
        scale, rest = self._scale, self._columns[:, None]
        for _ in range(2 if self._space.basis.size else 0):  # the second mends the first's rounding
            rest = self._projection.rest(rest)
        columns = np.ascontiguousarray(rest[: scale.size, 0] / scale[:, None])
        magnitude, place = self._squares[: scale.size] / scale**2, scale.size + target
        squares = float(self._squares[place])
        return RootQuadratic(columns, rest[place, 0], magnitude, self._unit, squares)

    def completed(self, target: int, x: Vector) -> tuple[Vector, float]:
        """The best c beside x, and the error on the fold's test rows."""
        objective, p = self._objective, x.size
        rest = (self._columns[p + target] - x / self._scale @ self._columns[:p])[None]
        c = self._projection.fitted(rest) + self._projection.fitted(self._projection.rest(rest))
        c = c @ self._mix
        if self._test is None:
            return c[0], np.nan
        coef, shift = objective.model(self._fold, target, x, c[0])[0], shift_of(objective)
        # The model less the target, in terms of the ones and the shifted columns and targets.
        v = np.zeros(1 + shift.size)
        v[1 : 1 + p], v[1 + p + target] = coef, -1.0
        if objective.summary.transform.centre:
            own = np.r_[
                objective.summary.scalings[self._fold].centre, objective.targets.mean[self._fold]
            ]
            v[0] = (shift - own) @ v[1:]
        return c[0], self._test.mean_square(v)
