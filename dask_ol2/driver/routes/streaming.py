"""What the two least-squares routes that stream every product share."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial

from dask_ol2.design.base import Design
from dask_ol2.design.passes.lockstep import SharedCall
from dask_ol2.design.passes.memory_plan import vectors_in_a_pass
from dask_ol2.design.passes.stream import Stream
from dask_ol2.driver.ahead import Ahead
from dask_ol2.driver.loop import fit_path
from dask_ol2.driver.rounds.whole import WholeRounds
from dask_ol2.driver.routes.base import Route, in_lanes
from dask_ol2.driver.routes.refits import refit_rows
from dask_ol2.driver.routes.rows import lane_bytes, saved_least_squares
from dask_ol2.objective.least_squares.base import SquaredError
from dask_ol2.objective.least_squares.residuals import LeastSquares
from dask_ol2.objective.least_squares.streamed import Fit, StreamedQuadratic
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.jobs import Job, Outcome
from dask_ol2.solvers.refits import Found, Refitter, Tied
from dask_ol2.solvers.saved_fits import SavedFits


def fit_of(job: Job) -> Fit:
    return Fit(job.fold, job.target, job.penalty.is_signed)


class StreamingRoute(Route):
    objective: SquaredError

    def __init__(self, problem: Problem, stream: Stream, loss: LeastSquares) -> None:
        self.problem, self.stream, self.loss = problem, stream, loss
        #: The same loss, in the form that its fits take their products from.
        self.products = loss
        self.objective = loss.targets.objective(loss.summary)
        self.saved = saved_least_squares(problem)
        self.shares_passes = not problem.runner.inline

    @abstractmethod
    def quadratic(self, loss: LeastSquares, job: Job, shared: SharedCall) -> StreamedQuadratic: ...

    def _lanes(self) -> int:
        """How many fits share a pass."""
        lanes = self.problem.runner.capacity.budget // lane_bytes(self.problem)
        return max(1, min(lanes, vectors_in_a_pass(self.problem) // 2) * self.shares_passes)

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        with self.stream.keeping_the_cores():
            return in_lanes(jobs, self._lanes(), partial(self._fit_path, self.products, self.saved))

    def refit(self, fits: Sequence[Tied], refitter: Refitter[Found]) -> list[Found]:
        return refit_rows(self.problem, self.loss, fits, refitter)

    def design(self) -> Design:
        return self.loss.design

    def _fit_path(
        self,
        loss: LeastSquares,
        saved: SavedFits,
        job: Job,
        shared: SharedCall,
        ahead: Ahead | None = None,
    ) -> list[Outcome]:
        quadratic = self.quadratic(loss, job, shared)
        completed = partial(loss.completed, job.fold, job.target, shared=shared)
        rounds = WholeRounds(quadratic, completed, saves_progress=True)
        return fit_path(rounds, job, self.problem.control, saved, ahead=ahead)
