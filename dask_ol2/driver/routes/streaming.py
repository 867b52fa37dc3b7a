"""What the two least-squares routes that stream every product share."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial

import numpy as np

from dask_ol2.arrays import Vector
from dask_ol2.design.base import Design
from dask_ol2.design.passes.lockstep import SharedCall
from dask_ol2.design.passes.memory_plan import vectors_in_a_pass
from dask_ol2.design.passes.stream import Stream
from dask_ol2.driver.loop import fit_path
from dask_ol2.driver.rounds.whole import WholeRounds
from dask_ol2.driver.routes.base import Route, in_lanes
from dask_ol2.driver.routes.refits import refit_rows
from dask_ol2.driver.routes.rows import lane_bytes, saved_least_squares
from dask_ol2.objective.least_squares.residuals import LeastSquares
from dask_ol2.objective.least_squares.streamed import Fit, StreamedQuadratic
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.jobs import Job, Outcome
from dask_ol2.solvers.refits import Found, Refitter, Tied


class StreamingRoute(Route):
    def __init__(self, problem: Problem, stream: Stream, loss: LeastSquares) -> None:
        self.problem, self.stream, self.loss = problem, stream, loss
        self.objective = loss.targets.objective(loss.summary)
        self.saved = saved_least_squares(problem)
        self.shares_passes = not problem.runner.inline

    @abstractmethod
    def quadratic(self, fit: Fit, shared: SharedCall) -> StreamedQuadratic: ...

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        problem, lanes = self.problem, 1
        if self.shares_passes:
            lanes = problem.runner.capacity.budget // lane_bytes(problem)
            lanes = max(1, min(lanes, vectors_in_a_pass(problem) // 2))
        with self.stream.keeping_the_cores():
            return in_lanes(jobs, lanes, self._fit_path)

    def refit(self, fits: Sequence[Tied], refitter: Refitter[Found]) -> list[Found]:
        return refit_rows(self.problem, self.loss, fits, refitter)

    def design(self) -> Design:
        return self.loss.design

    def _fit_path(self, job: Job, shared: SharedCall) -> list[Outcome]:
        quadratic = self.quadratic(Fit(job.fold, job.target, job.penalty.is_signed), shared)
        rounds = WholeRounds(quadratic, partial(self._completed, job, shared), saves_progress=True)
        return fit_path(rounds, job, self.problem.control, self.saved)

    def _completed(self, job: Job, shared: SharedCall, x: Vector) -> tuple[Vector, float]:
        if not (job.fold or self.loss.covariates):
            return np.empty(0), np.nan
        scores = shared(self.loss.scores, [job.fold], x[None])[0]
        return self.loss.targets.completed(job.fold, job.target, scores)
