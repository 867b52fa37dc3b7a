"""The working set of a pool of genotypes, which stay packed."""

import math

import numpy as np

from dask_ol2.arrays import Indices, Vector
from dask_ol2.data.packed import Calls
from dask_ol2.design.packed_gram import PackedGram
from dask_ol2.design.standardized import Operator
from dask_ol2.driver.rounds.least_squares import Columns
from dask_ol2.objective.least_squares.products import ProductQuadratic, Shortcut
from dask_ol2.objective.least_squares.quadratic import Quadratic, Residual
from dask_ol2.solvers.jobs import Job


class PackedColumns(Columns):
    """One fold and target. `budget` is the memory for a set's square, should it need one."""

    def __init__(self, calls: Calls, operator: Operator, job: Job, budget: int) -> None:
        self._calls, self._operator, self._job = calls, operator, job
        self._side = math.isqrt(budget // 64)
        self._scaling = operator.summary.scalings[job.fold]
        self._weights = operator.rows.weighted(job.fold, np.ones(calls.samples))
        self._trained = self._weights > 0
        if not self._trained.all():
            self._calls = calls.of_samples(self._trained)
        self.size = self.capacity = calls.shape[1]
        self.rounding = operator.rounding(job.fold)

    def evaluate(self, x: Vector) -> Residual:
        operator, (fold, target) = self._operator, (self._job.fold, self._job.target)
        r = operator.rows.centred(fold, target) - operator.forward([fold], x[None])[0]
        weighted = r * self._weights
        return operator.pulled_back(fold, target, x, float(weighted @ r), weighted)

    def restricted(self, columns: Indices) -> tuple[Indices, Quadratic]:
        scaling = self._scaling
        centre, scale = scaling.centre[columns], scaling.scale[columns]
        normal = PackedGram(self._calls[:, columns], centre, scale, self._weights[self._trained])
        shortcut = Shortcut(normal.among, normal.cost)
        if columns.size <= self._side:
            shortcut = shortcut._replace(square=normal.square, square_cost=normal.square_cost)
        diagonal = scaling.squares[columns]
        return columns, ProductQuadratic(normal.exactly, diagonal, 4 * normal.cost, None, shortcut)
