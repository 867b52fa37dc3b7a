"""One set of data, planned and surveyed, on which any number of fits can then run."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dask_ol2 import progress
from dask_ol2.arrays import Vector
from dask_ol2.cluster import blas
from dask_ol2.cluster.capacity import parse_limit
from dask_ol2.cluster.runner import choose_runner
from dask_ol2.data.inputs import Inputs, check_outside
from dask_ol2.design.summary import Summary
from dask_ol2.driver.handover import Handover
from dask_ol2.driver.planner import STRATEGIES, Plan, make_plan
from dask_ol2.driver.rounds.batched import WorkingSet
from dask_ol2.driver.routes.base import Strategy
from dask_ol2.driver.routes.newton import Newton
from dask_ol2.driver.routes.newton_access import open_access
from dask_ol2.driver.routes.refit import refit
from dask_ol2.fitting.options import Options
from dask_ol2.objective.problem import Problem, Split, Workload
from dask_ol2.results import History, Result, warn_unconverged
from dask_ol2.settings import TUNED
from dask_ol2.solvers.jobs import Job, Outcome
from dask_ol2.storage.checkpoint import Checkpoint
from dask_ol2.storage.location import Location


def digest(*values: ArrayLike) -> str:
    """A fingerprint of numbers and arrays of them."""
    found = hashlib.sha256()
    for value in values:
        array = np.asarray(value, dtype=np.float64)
        found.update(str(array.shape).encode() + array.tobytes())
    return found.hexdigest()


@contextmanager
def open_problem(
    inputs: Inputs, options: Options, splits: Sequence[Split] = ()
) -> Iterator[Problem]:
    """Reads no data. When the block ends, nothing of it is left on the workers."""
    resident = all(source.resident for source in inputs.sources)
    limit = parse_limit(options.memory_limit)
    shape = inputs.matrix.shape
    # Of a sparse matrix, BLAS sees only a square.
    entries = min(shape) ** 2 if inputs.matrix.sparse else math.prod(shape)
    with (
        progress.showing(options.progress),
        closing(choose_runner(options.client, resident, limit)) as runner,
        blas.threads_for(entries),
    ):
        progress.phase("Reading the data")
        transform = options.transform(inputs.matrix)
        problem = Problem(inputs, transform, options.control, runner, splits, form=options.form)
        yield problem
    for source in inputs.sources:
        source.check_unchanged()
    problem.tally.warn_of_absent_chunks()


def with_checkpoint(problem: Problem, options: Options, purpose: Mapping[str, Any]) -> Problem:
    """`purpose` names all else that decides the fits: text, numbers and arrays."""
    if options.checkpoint is None:
        return problem
    location = Location.of(options.checkpoint, options.storage_options)
    check_outside(location, problem.inputs.sources)
    identity = {
        **{source.name: source.fingerprint() for source in problem.inputs.sources},
        "fit_intercept": str(problem.transform.centre),
        "standardize": str(problem.transform.standardize),
        **problem.form.identity(),
        "tol": repr(problem.control.tol),
        "max_iter": str(problem.control.max_iter),
        # Only what differs from the defaults, so that a new setting leaves old checkpoints valid.
        "settings": str(sorted(vars(problem.control.settings).items() - vars(TUNED).items())),
        "folds": digest(*(counts for split in problem.splits for counts in split)),
        **{key: v if isinstance(v, str) else digest(v) for key, v in purpose.items()},
    }
    later = ["eps"] if identity.get("eps") == "None" else []
    return replace(problem, checkpoint=Checkpoint.open(location, identity, later))


class Workspace:
    """Making one plans the work and runs its first pass."""

    def __init__(self, problem: Problem, requested: str, work: Workload) -> None:
        self.problem = problem
        self.plan = make_plan(problem, requested, work)
        self.strategy: Strategy | Newton
        if problem.form.is_plain:
            self.strategy = STRATEGIES[self.plan.strategy](problem)
        else:
            self.strategy = Newton(open_access(problem, self.plan.strategy))
        self.summary: Summary = self.strategy.summary
        self._handover = None
        if isinstance(self.strategy, WorkingSet):
            self._handover = Handover(problem, self.strategy)

    @property
    def n_passes(self) -> float:
        source = self.problem.inputs.matrix
        return source.passes_spent + (
            self.problem.tally.elements / source.size if source.size else 1
        )

    @property
    def shares_passes(self) -> bool:
        """Whether fits cost passes, so that they are best asked for together."""
        if isinstance(self.strategy, Newton):
            return self.strategy.shares_passes
        return not (self.problem.runner.inline or self.plan.strategy == "gram")

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        """Every fit of every job, with a warning if any did not converge."""
        progress.phase("Solving", sum(job.alphas.size for job in jobs))
        outcomes = self.run(jobs)
        warn_unconverged((fit for path in outcomes for fit in path), self.problem.control.tol)
        return outcomes

    def run(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        """The same in silence, as a part of longer work."""
        outcomes = (self._handover or self.strategy).solve(jobs)
        if self.problem.form.is_plain:
            refit(self.problem, self.summary, jobs, outcomes)
        tol = self.problem.control.tol
        return [
            [self.summary.with_intercept(job, fit, tol) for fit in path]
            for job, path in zip(jobs, outcomes, strict=True)
        ]

    def result(self, job: Job, outcome: Outcome) -> Result:
        plan = self._handover.plan if self._handover and outcome.handed_over else None
        if outcome.handed_over and plan is None:
            plan = replace(self.plan, strategy="matrix_free", reason="the model outgrew memory")
        tol = self.problem.control.tol
        return make_result(self.summary, job, outcome, tol, self.n_passes, plan or self.plan)


def make_result(
    summary: Summary, job: Job, outcome: Outcome, tol: float, n_passes: float, plan: Plan
) -> Result:
    coef, intercept = summary.model(job.fold, job.target, outcome.x)
    return Result(
        coef=coef,
        intercept=intercept,
        objective=outcome.objective,
        gap=outcome.gap,
        converged=outcome.gap <= tol,
        stop_reason=outcome.stop_reason,
        n_iter=outcome.n_iter,
        n_passes=n_passes,
        strategy=plan.strategy,
        plan=plan,
        history=History.of(outcome.history),
    )


class Features(NamedTuple):
    """Each column's weighted mean and standard deviation, on all the rows."""

    mean: Vector
    std: Vector


def features_of(summary: Summary) -> Features:
    spread = summary.spread
    variances = summary.transform.varying(spread, 0) / spread.weight[0]
    return Features(spread.mean[0].copy(), np.sqrt(variances))
