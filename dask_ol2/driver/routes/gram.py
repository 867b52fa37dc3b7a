"""For tall data: one pass sums the moments, and every fit then runs beside them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dask_ol2.arrays import Indices
from dask_ol2.cluster.tasks import Call
from dask_ol2.design.moments import Moments
from dask_ol2.design.passes.memory_plan import (
    Demand,
    plan_memory,
    vector_allowance,
    vectors_in_a_pass,
)
from dask_ol2.design.passes.moments import Grouping, GroupMoments, sum_moments
from dask_ol2.design.passes.stream import Stream
from dask_ol2.design.responses import Responses
from dask_ol2.design.standardized import Operator
from dask_ol2.driver.routes.base import Strategy
from dask_ol2.driver.routes.refit import refit
from dask_ol2.objective.least_squares import gram as fits
from dask_ol2.objective.least_squares.quadratic import Anchor
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.jobs import Job, Outcome, take_further

#: Squares of p × p that a fit needs beside the moments: the Gram matrix, its factor, and the
#: polishing step's Hessian and factor.
FIT_SQUARES = 4


def gram_demand(problem: Problem, columns: int) -> Demand:
    square = 8 * (columns + problem.inputs.targets.shape[1]) ** 2
    moments = Grouping.of(problem).count * square
    return Demand(moments + FIT_SQUARES * square, moments + 2 * square, moments)


class Gram(Strategy):
    @staticmethod
    def demand(problem: Problem) -> Demand:
        return gram_demand(problem, problem.inputs.matrix.shape[1])

    def __init__(
        self, problem: Problem, stream: Stream | None = None, columns: Indices | None = None
    ) -> None:
        """With a stream and columns, it serves a working set."""
        self._problem, self._columns = problem, columns
        self._stream = stream or Stream(
            problem, plan_memory(problem, self.demand(problem), axis=0, whole=True, reread=False)
        )
        self._setup = fits.Setup(
            Grouping.of(problem),
            problem.inputs.matrix.shape[1] if columns is None else columns.size,
            problem.transform,
            problem.control,
            problem.checkpoint,
        )
        describe = partial(fits.summarise, self._setup)
        self._moments, self.summary = sum_moments(problem, self._stream, columns, describe)

    def moments(self) -> Moments:
        """The moments of all the rows, brought here."""
        return self._problem.runner.run("moments", fits.total, self._setup, self._moments)

    def group_moments(self) -> GroupMoments:
        """Those of each group of rows, brought here."""
        found: GroupMoments = self._problem.runner.fetch([self._moments])[0].value
        return found

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        runner = self._problem.runner
        runner.roster()  # workers may have joined during the pass
        tasks = min(len(jobs), runner.present)
        calls = [
            Call(fits.fit_paths, (self._setup, self._moments, self.summary, jobs[k::tasks]))
            for k in range(tasks)
        ]
        shares = runner.fetch(runner.submit("solve", calls))
        outcomes = [shares[k % tasks][k // tasks] for k in range(len(jobs))]
        if self._columns is None:
            take_further(jobs, outcomes, lambda fit: fit.stop_reason == "precision", self._refine)
        else:
            refit(self._problem, self.summary, jobs, outcomes, self._columns)
        return outcomes

    def _refine(self, jobs: list[Job]) -> list[Outcome]:
        """Near a perfect fit AᵀA has too few digits: expand around the true residual."""
        problem, setup = self._problem, replace(self._setup, checkpoint=None)
        demand, batch = Demand(0, 3 * vector_allowance(problem)), vectors_in_a_pass(problem)
        stream = Stream(problem, plan_memory(problem, demand, axis=0, reread=False))
        operator, refined = Operator(stream, Responses.of(problem), self.summary), []
        for some in (jobs[k : k + batch] for k in range(0, len(jobs), batch)):
            xs = np.array([job.start for job in some])
            exact = operator.residuals([j.fold for j in some], [j.target for j in some], xs)
            anchors = list(map(Anchor, xs, exact))
            refined += problem.runner.run(
                "refine", fits.fit_paths, setup, self._moments, self.summary, some, anchors
            )
        return [outcome for (outcome,) in refined]
