"""Newton steps for a matrix in bands of rows: each is one pass, and no row travels."""

from functools import partial

import numpy as np

from dask_ol2.design.free_columns import FreeColumns
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.design.passes.lockstep import SharedCall
from dask_ol2.design.responses import Responses
from dask_ol2.design.summary import Summary
from dask_ol2.driver.null_fits import NullFits
from dask_ol2.driver.routes.base import Needs, Route
from dask_ol2.driver.routes.newton import NewtonRoute
from dask_ol2.driver.routes.newton_here import NewtonByProducts
from dask_ol2.objective.likelihood.base import Likelihood
from dask_ol2.objective.likelihood.certificate import Gradient
from dask_ol2.objective.likelihood.coordinates import Coordinates, origins_of
from dask_ol2.objective.likelihood.notes import rows_name, warn_of_faint_columns
from dask_ol2.objective.likelihood.on_workers import Shares, WorkerOracle, WorkerPasses
from dask_ol2.objective.problem import Problem


def _oracle(
    passes: WorkerPasses,
    coordinates: list[Coordinates],
    fold: int,
    target: int,
    shared: SharedCall,
    limited: FreeSpace | None,
) -> WorkerOracle:
    return WorkerOracle(passes, coordinates[fold], (fold, target), rows_name(fold), shared, limited)


class NewtonOnWorkers(NewtonRoute):
    @staticmethod
    def needs(problem: Problem) -> Needs:
        shares = Shares.of(problem)
        return Needs(shares.plan, shares.vectors)

    def __init__(self, problem: Problem) -> None:
        passes, form, transform = WorkerPasses(problem), problem.form, problem.transform
        found, triangles = passes.rows.outline()
        spread, n, coordinates = found.spread, problem.inputs.matrix.shape[0], []
        summary = Summary(
            transform, spread, form.free, np.empty((problem.folds, 0, spread.mean.shape[1]))
        )
        means = found.cross / spread.weight.clip(np.finfo(float).tiny)[:, None]
        for fold in range(problem.folds):
            free = FreeColumns.of(form.free, form.names, transform, spread.take(form.free), fold, n)
            free = free.with_basis(triangles[fold], n) if triangles else free
            origins = origins_of(form.loss, free, means[fold])
            coordinates.append(Coordinates.of(summary, fold, free, origins))
        warn_of_faint_columns(coordinates[0].free)
        passes.describe(summary)
        self._oracles = partial(_oracle, passes, coordinates)
        nulls = NullFits(form.loss, coordinates[0].free, means, self._oracles, passes.lanes)
        if problem.splits:
            nulls.gradients(range(problem.folds))
        targets = Responses.of(problem, True).spread if form.loss.is_quadratic else None
        objective = Likelihood(summary, form.loss, coordinates, nulls, means[:, :-1], targets)
        super().__init__(problem, passes.rows.stream, objective, nulls, passes.lanes)

    def oracle(self, fold: int, target: int, shared: SharedCall) -> WorkerOracle:
        return self._oracles(fold, target, shared, self.nulls.limited(fold))

    def null_gradient(self, fold: int, target: int) -> Gradient | None:
        return self.nulls.known(fold, target)

    def fallback(self) -> Route:
        return NewtonByProducts(self.problem, self.objective, self.nulls)
