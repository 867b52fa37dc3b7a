"""For wide least squares: the cluster keeps the factor of AAᵀ, and an iteration is two passes."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

from dask_ol2.design.kernel import Factors
from dask_ol2.design.passes.lockstep import SharedCall
from dask_ol2.design.passes.memory_plan import Demand, plan_memory, vector_allowance
from dask_ol2.design.passes.stream import Stream
from dask_ol2.design.streamed import MOST_VECTORS
from dask_ol2.driver.routes.base import Needs
from dask_ol2.driver.routes.rows import design_of, least_bytes, targets_of
from dask_ol2.driver.routes.streaming import StreamingRoute, fit_of
from dask_ol2.objective.least_squares.kernel import KernelQuadratic
from dask_ol2.objective.least_squares.residuals import LeastSquares
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.dual_ridge import DualRidge
from dask_ol2.solvers.jobs import Job, Outcome


def kernel_demand(problem: Problem) -> Demand:
    square = 8 * problem.inputs.matrix.shape[0] ** 2
    kernels = square * (problem.folds if problem.transform.standardize else 1)
    # Each fold has a factor, and one at a time may be weighted and decomposed.
    spare = 3 if problem.splits or problem.inputs.weights or problem.form.free.size else 2
    return Demand(kernels + (problem.folds + spare) * square, kernels + 2 * square, kernels)


def _after_ridge(job: Job, steps: int) -> Job:
    return replace(job, spent=job.spent + steps, solvers={**job.solvers, "dual_ridge": steps})


class Kernel(StreamingRoute):
    @staticmethod
    def needs(problem: Problem) -> Needs:
        products = Demand(kernel_demand(problem).held, 2 * vector_allowance(problem))
        return Needs(plan_memory(problem, products, axis=1), least_bytes(problem))

    def __init__(self, problem: Problem) -> None:
        demand = kernel_demand(problem)
        stream = first = Stream(problem, self.needs(problem).workers)
        if not (stream.tiling.has_whole(1) and 4 * demand.least < problem.runner.capacity.budget):
            first = Stream(problem, plan_memory(problem, demand, axis=1, whole=True, reread=False))
        targets = targets_of(problem, first)
        self._factors = Factors(first, targets.rows, targets.covariates, targets.null_residuals())
        summary, outsize = self._factors.summary, self._factors.outsize
        loss = LeastSquares(design_of(stream, summary), summary, targets, outsize)
        super().__init__(problem, stream, loss)
        self._ridges = DualRidge(loss, self._factors, problem.control, self.saved)

    def batch(self, job: Job) -> int:
        return self.loss.design.make_room(MOST_VECTORS) if self._ridges.accepts(job) else 1

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        """Ridges go by their own iteration. What that leaves goes to ADMM, in unbroken runs."""
        with self.stream.keeping_the_cores():
            found = self._ridges.solve(jobs)
        runs = [
            (k, steps[0], job.part(steps[0], steps[-1] + 1))
            for k, (job, path) in enumerate(zip(jobs, found, strict=True))
            for solved, run in groupby(range(job.alphas.size), path.outcomes.__contains__)
            if not solved and (steps := list(run))
        ]
        rest = [_after_ridge(job, found[k].spent(step)) for k, step, job in runs]
        for (k, step, _), outcomes in zip(runs, super().solve(rest) if rest else [], strict=True):
            found[k].outcomes.update(enumerate(outcomes, step))
        return [[path.outcomes[step] for step in sorted(path.outcomes)] for path in found]

    def quadratic(self, loss: LeastSquares, job: Job, shared: SharedCall) -> KernelQuadratic:
        return KernelQuadratic(loss, self._factors, fit_of(job), shared)
