"""Newton steps for a matrix in bands of rows: each is one pass, and no row travels."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dask_ol2.cluster import blas
from dask_ol2.design.base import Design
from dask_ol2.design.free_columns import FreeColumns
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.design.passes.lockstep import SharedCall, run_together
from dask_ol2.design.responses import Responses
from dask_ol2.design.summary import Summary
from dask_ol2.driver.null_fits import NullFits
from dask_ol2.driver.routes.base import Needs, Route
from dask_ol2.driver.routes.newton import NewtonRoute
from dask_ol2.driver.routes.newton_here import NewtonByProducts
from dask_ol2.driver.routes.newton_on_tiles import after_outgrowing
from dask_ol2.driver.routes.rows import uncached_design
from dask_ol2.objective.likelihood.base import Likelihood
from dask_ol2.objective.likelihood.certificate import Gradient
from dask_ol2.objective.likelihood.coordinates import Coordinates, origins_of
from dask_ol2.objective.likelihood.notes import rows_name, warn_of_faint_columns
from dask_ol2.objective.likelihood.on_workers import Shares, WorkerOracle, WorkerPasses
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.refits import Found, Refitter, Tied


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
        self._oracles, self._capacity = partial(_oracle, passes, coordinates), passes.capacity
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

    def refit(self, fits: Sequence[Tied], refitter: Refitter[Found]) -> list[Found]:
        if max(tied.fit.entries.size for tied in fits) > self._capacity:
            self.release()
            return NewtonByProducts(self.problem, self.objective, self.nulls).refit(fits, refitter)

        def work(lane: int, shared: SharedCall) -> list[Found]:
            with blas.one_thread():  # lanes keep the cores busy by themselves
                return [self._refit(tied, refitter, shared) for tied in fits[lane::lanes]]

        lanes = min(self._lanes, len(fits))
        with self.stream.keeping_the_cores():
            found = run_together([partial(work, lane) for lane in range(lanes)])
        return [found[k % lanes][k // lanes] for k in range(len(fits))]

    def _refit(self, tied: Tied, refitter: Refitter[Found], shared: SharedCall) -> Found:
        oracle = self.oracle(tied.fold, tied.target, shared)
        curvature = self.objective.null_curvature(tied.fold, tied.target)
        return refitter.of_likelihood(oracle, tied, curvature)

    def design(self) -> Design:
        self.release()
        return uncached_design(self.problem, self.objective.summary)

    def fallback(self) -> Route:
        return after_outgrowing(self.problem, self.objective, self.nulls)
