"""Newton steps with the rows' vectors in this process: for a matrix in memory, or by products."""

from collections.abc import Sequence

from dask_ol2.design.base import Design
from dask_ol2.design.covariates import Covariates
from dask_ol2.design.held import HeldDesign
from dask_ol2.design.passes.lockstep import SharedCall, call_alone
from dask_ol2.design.passes.memory_plan import (
    Demand,
    plan_memory,
    vector_allowance,
    vectors_in_a_pass,
)
from dask_ol2.design.passes.stream import Stream
from dask_ol2.design.passes.survey import survey
from dask_ol2.design.responses import Responses
from dask_ol2.design.streamed import FETCH_PARTS, SharedDesign, StreamedDesign
from dask_ol2.driver.null_fits import NullFits
from dask_ol2.driver.rounds.kernel_newton import is_wide_ridge
from dask_ol2.driver.routes.base import Needs
from dask_ol2.driver.routes.cases import Cases, square_side
from dask_ol2.driver.routes.held import each_path
from dask_ol2.driver.routes.newton import NewtonRoute
from dask_ol2.driver.routes.rows import (
    design_of,
    free_values,
    lane_bytes,
    least_bytes,
)
from dask_ol2.objective.likelihood.base import Likelihood
from dask_ol2.objective.likelihood.binned import BinnedOracle, BinnedPasses
from dask_ol2.objective.likelihood.certificate import Gradient
from dask_ol2.objective.likelihood.on_client import ClientOracle
from dask_ol2.objective.losses.cox import Cox
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.jobs import Job, Outcome
from dask_ol2.solvers.refits import Found, Refitter, Tied


class NewtonHere(NewtonRoute):
    is_side_by_side = True

    @classmethod
    def needs(cls, problem: Problem) -> Needs:
        return cls._streaming(problem)

    @classmethod
    def _streaming(cls, problem: Problem) -> Needs:
        (n, p), runner = problem.inputs.matrix.shape, problem.runner
        vectors = max(1, problem.form.loss.outputs // 2) * vector_allowance(problem)
        waiting = runner.capacity.budget // FETCH_PARTS * cls.factors
        demand = Demand(vectors + waiting, 2 * vectors, vectors // 2)
        plan = plan_memory(
            problem, Demand(0, 0) if problem.is_held else demand, int(p > n or runner.inline)
        )
        return Needs(plan, least_bytes(problem))

    def __init__(
        self, problem: Problem, objective: Likelihood | None = None, nulls: NullFits | None = None
    ) -> None:
        """With an objective and its null fits, it goes on from another route's first pass."""
        stream = Stream(problem, self._streaming(problem).workers)
        self._has_surveyed = objective is None
        if objective is None:
            self._cases = cases = Cases.of(problem, stream)
            summary = survey(
                stream, cases.rows, problem.form.free, cases.null_residuals(), "gradient"
            )[0]
            objective = cases.objective(design_of(stream, summary), summary)
        else:
            rows = Responses.of(problem, subtracts_offset=problem.form.loss.is_quadratic)
            layouts = [each.free for each in objective.coordinates]
            covariates = Covariates(free_values(problem, stream), rows.all_weights, layouts)
            self._cases = Cases(problem.form.loss, rows, covariates, nulls)
        self._design, lanes = design_of(stream, objective.summary), 1
        if not problem.is_held:
            lanes = problem.runner.client_capacity.budget // lane_bytes(problem)
            lanes = max(1, min(lanes, vectors_in_a_pass(problem) // problem.form.loss.outputs))
        super().__init__(problem, stream, objective, self._cases.nulls, lanes)
        #: Of the largest square: that a lone fit may have, and that each of the running ones may.
        self._most_side = square_side(problem.runner.client_capacity.budget, 1) * self.factors
        if not problem.is_held:  # a worker sums the kernel, with two more waiting to be merged
            side = square_side(problem.runner.capacity.budget, problem.runner.capacity.threads)
            self._most_side = min(self._most_side, side) * stream.tiling.has_whole(1)
        self._side, self._binned = 0, None
        loss, design = problem.form.loss, self._design
        if self.factors and isinstance(loss, Cox) and isinstance(design, StreamedDesign):
            self._binned = BinnedPasses(design, loss) if BinnedPasses.suit(design, loss) else None

    def batch(self, job: Job) -> int:
        """Fewer, if each then has room for a kernel."""
        n, lanes = self._design.shape[0], super().batch(job)
        if n > self._most_side or not is_wide_ridge(self._design, job.penalty):
            return lanes
        return min(lanes, (square_side(self.problem.runner.client_capacity.budget, 1) // n) ** 2)

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        lanes = min(self.batch(jobs[0]), sum(job.alphas.size for job in jobs)) if jobs else 1
        budget = self.problem.runner.client_capacity.budget
        self._side = min(self._most_side, square_side(budget, lanes))
        return super().solve(jobs)

    def _in_lanes(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        if not isinstance(self._design, HeldDesign) or self._design.is_packed:
            return super()._in_lanes(jobs)

        def fit(job: Job, threads: int) -> list[Outcome]:
            budget = self.problem.runner.client_capacity.budget
            self._side = min(self._most_side, square_side(budget, threads))
            return self._fit_path(job, call_alone, threads)

        return each_path(self._design, self.problem.control, jobs, fit)

    def oracle(self, fold: int, target: int, shared: SharedCall) -> ClientOracle:
        design, coordinates = self._design, self.objective.coordinates[fold]
        if self._binned is not None:
            return BinnedOracle(self._cases.case(fold, target), coordinates, self._binned, shared)
        own = design.alone() if isinstance(design, HeldDesign) else SharedDesign(design, shared)  # type: ignore[arg-type]
        case = self._cases.case(fold, target)
        return ClientOracle(case, own, coordinates, self._side)

    def refit(self, fits: Sequence[Tied], refitter: Refitter[Found]) -> list[Found]:
        return self._cases.refit(self.problem, self._design, self.objective.summary, fits, refitter)

    def design(self) -> Design:
        return self._design

    def null_gradient(self, fold: int, target: int) -> Gradient | None:
        is_exact = self.objective.summary.shift is None or not self._design.is_distributed
        if not (self._has_surveyed and is_exact):
            return None
        return self.objective.nulls.gradients(range(fold, fold + 1))[fold, target]


class NewtonByProducts(NewtonHere):
    factors = False
