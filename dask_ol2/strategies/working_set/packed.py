"""The working set of a pool of genotypes, which stay packed."""

import math

import numpy as np

from dask_ol2.admm.products import ProductQuadratic, Shortcut
from dask_ol2.admm.quadratic import Quadratic, Residual
from dask_ol2.admm.working_set import Columns
from dask_ol2.arrays import Indices, Vector
from dask_ol2.data.calls import Calls
from dask_ol2.data.normal import Normal
from dask_ol2.passes.operator import Operator
from dask_ol2.problem.jobs import Job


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
        normal = Normal(self._calls[:, columns], centre, scale, self._weights[self._trained])
        shortcut = Shortcut(normal.among, normal.cost)
        if columns.size <= self._side:
            shortcut = shortcut._replace(square=normal.square, square_cost=normal.square_cost)
        diagonal = scaling.squares[columns]
        return columns, ProductQuadratic(normal.exactly, diagonal, 4 * normal.cost, None, shortcut)
