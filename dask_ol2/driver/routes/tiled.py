"""For tall least squares whose squares outgrow a worker: `matrix_free`, on tiles of AᵀA."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from math import isqrt
from operator import attrgetter

import numpy as np

from dask_ol2.design.passes.memory_plan import MOST_LANES, Demand, plan_memory, vector_allowance
from dask_ol2.design.passes.stream import Stream
from dask_ol2.design.passes.tiles import TiledGram, layout_of
from dask_ol2.design.resampling import Resampling
from dask_ol2.driver.routes.base import Declined, Needs, in_lanes
from dask_ol2.driver.routes.gram import FIT_SQUARES, moments_resolve, refit_gram
from dask_ol2.driver.routes.matrix_free import MatrixFree
from dask_ol2.driver.routes.refits import in_groups, within
from dask_ol2.driver.routes.rows import COLUMN_VECTORS, least_bytes
from dask_ol2.objective.least_squares.gram import FoldGram
from dask_ol2.objective.least_squares.residuals import LeastSquares
from dask_ol2.objective.least_squares.subsets import ProductSubsets
from dask_ol2.objective.least_squares.tiled import TiledSquares
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.jobs import Job, Outcome, take_further
from dask_ol2.solvers.refits import Found, Refitter, Tied
from dask_ol2.solvers.saved_fits import SavedFits

#: The vectors that each fit may have in a task: three of its own, their images, and copies.
TASK_VECTORS = 12
#: Together they may take one over this of a worker's allowance.
TASK_PARTS = 10


class Tiled(MatrixFree):
    products: TiledSquares

    @staticmethod
    def needs(problem: Problem) -> Needs:
        layout = layout_of(problem)
        assert layout is not None
        return Needs(layout.plan, least_bytes(problem))

    def _stream(self, problem: Problem) -> Stream:
        """The tiles take the place of a cache."""
        demand = Demand(0, 3 * vector_allowance(problem))
        return Stream(problem, plan_memory(problem, demand, axis=0, reread=False))

    def _products(self) -> LeastSquares:
        loss, layout = self.loss, layout_of(self.problem)
        has_outsize = loss.rounding(0).outsize.size
        if has_outsize or not moments_resolve(self.problem, loss.targets.covariates):
            raise Declined  # such columns need more digits than their squares have
        assert layout is not None
        rows, ones = loss.rows, np.ones(loss.shape[0])
        sides = np.array([*(rows.centred(0, k) for k in range(len(rows.targets))), ones]).T
        summed = loss.summary.shift, sides, rows.all_weights[0]
        return TiledSquares(loss, TiledGram(self.problem, layout, *summed, is_saved=True))

    def _descends(self, penalty: Regulariser) -> bool:
        """Here each vector costs, and an ordered ridge takes far fewer by descent."""
        return not penalty.is_plain_ridge

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        runner, vector = self.problem.runner, 8 * self.loss.shape[1]
        lanes = min(
            runner.capacity.budget
            // (TASK_PARTS * runner.capacity.threads * TASK_VECTORS * vector),
            runner.client_capacity.budget // (COLUMN_VECTORS * vector),
        )
        fit = partial(self._fit_path, self.products, self.saved)
        outcomes = in_lanes(jobs, max(1, min(lanes, MOST_LANES)), fit, warm=True)
        take_further(jobs, outcomes, lambda fit: fit.stop_reason == "precision", self._refine)
        return outcomes

    def _refine(self, jobs: list[Job]) -> list[Outcome]:
        """Near a perfect fit AᵀA has too few digits, so those fits go on from the rows."""
        fit = partial(self._fit_path, self.loss, SavedFits())
        return [outcome for (outcome,) in in_lanes(jobs, self._lanes(), fit)]

    def refit(self, fits: Sequence[Tied], refitter: Refitter[Found]) -> list[Found]:
        """From the entries of the tiles that many of them use, which are brought here."""
        squares, p = Resampling.of(self.problem).count + FIT_SQUARES + 3, self.loss.shape[1]
        most = isqrt(self.problem.runner.client_capacity.budget // (8 * squares))
        found: list[Found] = []
        for used, group in in_groups(fits, p, most):
            if used.size > most:
                (tied,), scalings = group, self.objective.summary.scalings
                whole = ProductSubsets(self.products, tied.fold, tied.target)
                found.append(refitter.of_squares(whole, tied, scalings[tied.fold].squares))
                continue
            columns = np.union1d(used, self.problem.form.free)
            objective = replace(self.objective, summary=self.objective.summary.take(columns))
            runs = [
                (f, list(run)) for f, run in groupby(within(group, columns, p), attrgetter("fold"))
            ]
            moments = self.products.moments(columns, [fold for fold, _ in runs])
            for (fold, run), (training, test) in zip(runs, moments, strict=True):
                gram = FoldGram(training, objective, fold, test)
                own = objective.summary.scalings[fold]
                found += [refit_gram(gram, tied, own.squares, refitter) for tied in run]
        return found
