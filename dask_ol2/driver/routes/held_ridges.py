"""For a search of plain ridges in memory: compiled paths by products, while those are cheap."""

from collections.abc import Sequence
from functools import partial

from dask_ol2.arrays import Vector
from dask_ol2.cluster.side_by_side import in_threads
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.design.held import HeldDesign
from dask_ol2.design.passes.lockstep import call_alone
from dask_ol2.driver import costs
from dask_ol2.driver.ahead import Ahead
from dask_ol2.driver.routes.matrix_free import MatrixFree
from dask_ol2.objective.least_squares.residuals import LeastSquares
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.compiled_paths import knows
from dask_ol2.solvers.held import held_squares
from dask_ol2.solvers.jobs import OUTGROWN, Job, Outcome


class HeldRidges(MatrixFree):
    """A weaker ridge takes more steps. Once they would cost more than a square, it hands over."""

    is_side_by_side = True
    why_outgrown = "products proved slow"
    _is_slow = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        source, summary = problem.inputs.matrix, self.loss.summary
        assert isinstance(source, MemorySource)
        # Whole, though the stream of a large matrix cuts it up among threads.
        design = HeldDesign(source.array, summary.shift, problem.tally)
        self._held = LeastSquares(design, summary, self.loss.targets)

    def has_room_for(self, x: Vector | None) -> bool:
        return not self._is_slow

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        problem, most_steps = self.problem, costs.most_ridge_steps(self.problem.inputs.matrix)
        if not all(knows(job.penalty, problem.control) for job in jobs):
            return super().solve(jobs)

        def fit(job: Job, threads: int) -> list[Outcome]:
            budget = problem.runner.capacity.budget // threads
            held = partial(held_squares, self._held, job.fold, job.target, budget)
            return self._fit_path(self._held, self.saved, job, call_alone, Ahead(held, most_steps))

        paths = in_threads(jobs, fit)
        self._is_slow |= any(path[-1].stop_reason == OUTGROWN for path in paths)
        return paths
