"""What the routes that take Newton steps on all the columns share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from dask_ol2.cluster import blas
from dask_ol2.design.free_columns import FreeColumns
from dask_ol2.design.passes.lockstep import SharedCall, call_alone
from dask_ol2.design.passes.stream import Stream
from dask_ol2.driver.ahead import Ahead
from dask_ol2.driver.loop import fit_path
from dask_ol2.driver.null_fits import NullFits
from dask_ol2.driver.rounds.kernel_newton import KernelRounds, suits_kernel
from dask_ol2.driver.rounds.newton import NewtonRounds
from dask_ol2.driver.routes.base import Route, in_lanes
from dask_ol2.objective.likelihood.base import Likelihood
from dask_ol2.objective.likelihood.certificate import Gradient
from dask_ol2.objective.likelihood.oracle import Oracle
from dask_ol2.objective.likelihood.separation import Separation
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.held import held_likelihood
from dask_ol2.solvers.jobs import Job, Outcome
from dask_ol2.solvers.saved_fits import SavedFits

#: Release 0.2.0 took free columns for dependent beyond this gain, so its saved fits are wrong.
DROPPED_GAIN = 5e5


def saved_newton(problem: Problem, layouts: Sequence[FreeColumns]) -> SavedFits:
    were_dropped = any(free.basis and free.basis.gain > DROPPED_GAIN for free in layouts)
    columns, prefix = problem.inputs.matrix.shape[1], "orthonormal" if were_dropped else ""
    return SavedFits.of(problem.checkpoint, problem.form, columns, prefix)


class NewtonRoute(Route):
    """So many `lanes` of fits can share a pass."""

    objective: Likelihood
    #: Whether it may hold squares, and not only vectors.
    factors = True

    def __init__(
        self, problem: Problem, stream: Stream, objective: Likelihood, nulls: NullFits, lanes: int
    ) -> None:
        self.problem, self.stream, self.objective, self.nulls = problem, stream, objective, nulls
        self._lanes, self.shares_passes = lanes, not problem.runner.inline
        self._saved = saved_newton(problem, [each.free for each in objective.coordinates])
        #: By fold and target: the fit that the next stretch of a path will start from.
        self._ends: dict[tuple[int, int], Gradient | None] = {}

    @abstractmethod
    def oracle(self, fold: int, target: int, shared: SharedCall) -> Oracle: ...

    @abstractmethod
    def null_gradient(self, fold: int, target: int) -> Gradient | None:
        """If it is known, or costs nothing."""

    def batch(self, job: Job) -> int:
        return self._lanes

    def release(self) -> None:
        self.stream.drop_cache()

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        try:
            with self.stream.keeping_the_cores():
                return self.nulls.skipping_void(self.objective, jobs, self._in_lanes)
        except Separation:  # which a single fit may meet, since it does not wait for the null model
            self._ends.clear()
        self.nulls.gradients(range(self.problem.folds))
        return self.solve([replace(job, start=None, start_c=None) for job in jobs])

    def _in_lanes(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        return in_lanes(jobs, self.batch(jobs[0]), self._fit_path, warm=True)

    def _fit_path(self, job: Job, shared: SharedCall, threads: int = 1) -> list[Outcome]:
        case, control = (job.fold, job.target), self.problem.control
        known = self.null_gradient(*case) if job.start is None else self._ends.get(case)
        # Lanes keep the cores busy by themselves.
        threads_for = blas.threads_for if shared is call_alone else lambda _: blas.one_thread()
        oracle, budget = self.oracle(*case, shared), self.problem.runner.client_capacity.budget
        kind = KernelRounds if suits_kernel(oracle, job.penalty) else NewtonRounds
        rounds = kind(oracle, threads_for, known)
        origin = known.c if known else oracle.coordinates.origins[job.target]
        held = partial(held_likelihood, oracle, origin, budget // threads)
        ahead = Ahead.of(held, job, control) if self.factors else None
        with self.nulls.noting_separation(job.fold):
            outcomes = fit_path(rounds, job, control, self._saved, ahead=ahead)
        if job.first + job.alphas.size - 1 == job.last:
            self._ends[case] = rounds.last
        return outcomes
