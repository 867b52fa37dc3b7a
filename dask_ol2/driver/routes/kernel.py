"""For wide data: sum AAᵀ, keep its factor on the cluster, and stream A twice an iteration."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.design.kernel import Factors
from dask_ol2.design.passes.lockstep import SharedCall
from dask_ol2.design.passes.memory_plan import Demand, plan_memory, vector_allowance
from dask_ol2.design.passes.stream import Stream
from dask_ol2.design.responses import Responses
from dask_ol2.design.standardized import MOST_VECTORS, Operator
from dask_ol2.driver.routes.base import StreamingStrategy
from dask_ol2.objective.least_squares.border import Border
from dask_ol2.objective.least_squares.quadratic import Accuracy, Anchor, Residual
from dask_ol2.objective.least_squares.streamed import StreamedQuadratic
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.dual_ridge import RidgeFits
from dask_ol2.solvers.jobs import Job, Outcome


class KernelQuadratic(StreamedQuadratic):
    """By Woodbury, x = v + Aᵀ(AAᵀ + ρI)⁻¹(b − Av). The residual at z rides along."""

    def __init__(self, kernel: "Kernel", job: Job, shared: SharedCall) -> None:
        super().__init__(kernel.operator, job, shared)
        rows = kernel.operator.rows
        self._solve, self._inline = kernel.factors.solve, rows.problem.runner.inline
        self._roots, self._b = rows.roots(job.fold), rows.centred(job.fold, job.target)
        self._x: Vector | None = None
        self._border: Border | None = None
        if self.rounding.outsize.size:
            self._border = Border(kernel.operator.columns(job.fold, self.rounding.outsize))

    def _woodbury(self, v: Vector, rho: float, *riders: Vector) -> tuple[Vector, Matrix, Matrix]:
        """The x-update from v, and r and Aᵀr at each point that rides along."""
        operator, folds = self._operator, [self._fold] * (1 + len(riders))
        outsize, x = self.rounding.outsize, v.copy()
        x[outsize] = 0.0
        r = self._roots * (self._b - self._shared(operator.forward, folds, np.array([x, *riders])))
        (r[0],) = self._shared(self._solve, folds[:1], r[:1], [rho])
        large = np.empty(0)
        if (border := self._border) is not None:
            if border.rho != rho:
                count = len(border.basis)
                solved = self._shared(self._solve, folds[:1] * count, border.basis, [rho] * count)
                border.prepare(rho, solved)
            large, r[0] = border.solve(r[0], v[outsize])
        pulled = self._shared(operator.backward, folds, self._roots * r)
        x += pulled[0]
        x[outsize] = large
        return x, r[1:], pulled[1:]

    def look_ahead(self, z: Vector, u: Vector, rho: float) -> Anchor:
        point = self._beside(z, self._x)
        if self._inline:  # there is no read to share, and the last x-update would be wasted
            return Anchor(point, self.evaluate(point))
        self._x, (r,), (correlation,) = self._woodbury(z - u, rho, point)
        residual = self._operator.residual(
            self._fold, self._target, point, float(r @ r), correlation
        )
        return Anchor(point, residual)

    def update(
        self, z: Vector, u: Vector, rho: float, residual: Residual, accuracy: Accuracy
    ) -> Vector:
        if self._inline or self._x is None:
            self._x = self._woodbury(z - u, rho)[0]
        return self._x


class Kernel(StreamingStrategy):
    @staticmethod
    def demand(problem: Problem) -> Demand:
        square = 8 * problem.inputs.matrix.shape[0] ** 2
        kernels = square * (problem.folds if problem.transform.standardize else 1)
        # Each fold has a factor, and one at a time may be weighted and decomposed.
        spare = 3 if problem.splits or problem.inputs.weights else 2
        return Demand(kernels + (problem.folds + spare) * square, kernels + 2 * square, kernels)

    def __init__(self, problem: Problem) -> None:
        self.problem, rows, demand = problem, Responses.of(problem), self.demand(problem)
        products = Demand(demand.held, 2 * vector_allowance(problem))
        stream = first = Stream(problem, plan_memory(problem, products, axis=1))
        summing = plan_memory(problem, demand, axis=1, whole=True, reread=False)
        roomy = 4 * demand.least < problem.runner.capacity.budget
        if not (stream.tiling.has_whole(1) and roomy):
            first = Stream(problem, summing)
        self.factors = Factors(first, rows)
        self.summary = self.factors.summary
        self.operator = Operator(stream, rows, self.summary, self.factors.outsize)
        self._ridges = RidgeFits(self.operator, self.factors)

    def batch(self, job: Job) -> int:
        return self.operator.make_room(MOST_VECTORS) if self._ridges.suits(job) else 1

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        """Ridges go by their own iteration. What that leaves goes to ADMM, in unbroken runs."""
        found = self._ridges.solve(jobs)
        runs = [
            (k, steps[0], job.part(steps[0], steps[-1] + 1))
            for k, (job, path) in enumerate(zip(jobs, found, strict=True))
            for solved, run in groupby(range(job.alphas.size), path.outcomes.__contains__)
            if not solved and (steps := list(run))
        ]
        rest = [replace(job, spent=job.spent + found[k].spent(step)) for k, step, job in runs]
        for (k, step, _), outcomes in zip(runs, super().solve(rest) if rest else [], strict=True):
            found[k].outcomes.update(enumerate(outcomes, step))
        return [[path.outcomes[step] for step in sorted(path.outcomes)] for path in found]

    def quadratic(self, job: Job, shared: SharedCall) -> KernelQuadratic:
        return KernelQuadratic(self, job, shared)
