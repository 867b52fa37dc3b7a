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
from dask_ol2.arrays import Matrix, Vector
from dask_ol2.cluster import blas
from dask_ol2.cluster.capacity import parse_limit
from dask_ol2.cluster.runner import choose_runner
from dask_ol2.data.inputs import Inputs, check_outside
from dask_ol2.data.sources.piled import PiledSource
from dask_ol2.design.moments import Moments
from dask_ol2.design.study import Split
from dask_ol2.design.summary import Summary
from dask_ol2.driver.handover import Handover
from dask_ol2.driver.planner import Plan, open_route, solved_by
from dask_ol2.driver.routes.by_qr import finish_by_qr
from dask_ol2.fitting.options import Options
from dask_ol2.fitting.predictions import FoldModel, linear_scores
from dask_ol2.objective.base import Objective
from dask_ol2.objective.least_squares.base import SquaredError
from dask_ol2.objective.problem import Problem, Workload
from dask_ol2.results import History, Result, warn_unconverged
from dask_ol2.settings import TUNED
from dask_ol2.solvers.jobs import Job, Outcome
from dask_ol2.solvers.refits import Found, Refitter, Tied
from dask_ol2.storage.checkpoint import Checkpoint
from dask_ol2.storage.location import Location


def digest(*values: ArrayLike) -> str:
    """A fingerprint of numbers and arrays of them."""
    found = hashlib.sha256()
    for value in values:
        array = np.asarray(value, dtype=np.float64)
        found.update(str(array.shape).encode() + array.tobytes())
    return found.hexdigest()


def digest_of_folds(problem: Problem) -> str:
    return digest(*(counts for split in problem.splits for counts in split))


@contextmanager
def open_problem(
    inputs: Inputs, options: Options, splits: Sequence[Split] = ()
) -> Iterator[Problem]:
    """Reads no data. When the block ends, nothing of it is left on the workers."""
    if options.member is not None:
        yield options.member.problem(inputs, splits)
        return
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
        problem = Problem(
            inputs=inputs,
            transform=options.transform(inputs.matrix),
            runner=runner,
            splits=splits,
            control=options.control,
            form=options.form,
        )
        yield problem
    for source in inputs.sources:
        source.check_unchanged()
    problem.tally.warn_of_absent_chunks()


def with_checkpoint(problem: Problem, options: Options, purpose: Mapping[str, Any]) -> Problem:
    """`purpose` names all else that decides the fits: text, numbers and arrays."""
    if options.checkpoint is None:
        return problem
    if options.member is not None:
        return replace(problem, checkpoint=options.member.checkpoint(problem, purpose))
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
        "folds": digest_of_folds(problem),
        **{key: v if isinstance(v, str) else digest(v) for key, v in purpose.items()},
    }
    later = ["eps"] if identity.get("eps") == "None" else []
    follows = isinstance(problem.inputs.matrix, PiledSource)
    return replace(problem, checkpoint=Checkpoint.open(location, identity, later, follows))


class Workspace:
    """Making one plans the work and runs its first pass."""

    def __init__(self, problem: Problem, requested: str, work: Workload) -> None:
        self.problem = problem
        self.route, self.plan = open_route(problem, requested, work)
        self.objective = self.route.objective
        self._handover = Handover(problem, self.route, self.plan)

    @property
    def n_passes(self) -> float:
        source = self.problem.inputs.matrix
        return source.passes_spent + (
            self.problem.tally.elements / source.size if source.size else 1
        )

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        """Every fit of every job, with a warning if any did not converge."""
        progress.phase("Solving", sum(job.alphas.size for job in jobs))
        outcomes = self.run(jobs)
        warn_unconverged((fit for path in outcomes for fit in path), self.problem.control.tol)
        return outcomes

    def run(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        """The same in silence, as a part of longer work."""
        problem, objective = self.problem, self.objective
        jobs = widened(problem, jobs)
        outcomes = self._handover.solve(jobs)
        if isinstance(objective, SquaredError):
            finish_by_qr(problem, objective, jobs, outcomes)
        return [
            [as_reported(objective, job, fit, problem.control.tol) for fit in path]
            for job, path in zip(jobs, outcomes, strict=True)
        ]

    def refit(self, fits: Sequence[Tied], refitter: Refitter[Found]) -> list[Found]:
        return self._handover.active.refit(fits, refitter) if fits else []

    def linear_scores(self, models: Sequence[FoldModel]) -> Iterator[Matrix]:
        """As the function of that name. Nothing is read until the first is asked for."""
        yield from linear_scores(
            self.problem, self.objective, self._handover.active.design(), models
        )

    def moments(self) -> Moments | None:
        return self.route.moments()

    def release(self) -> None:
        """Leave the workers' memory to another workspace, until the next fit."""
        self._handover.active.release()

    def result(self, job: Job, outcome: Outcome) -> Result:
        plan = self._handover.plan if outcome.handed_over else self.plan
        tol = self.problem.control.tol
        return make_result(self.objective, job, outcome, tol, self.n_passes, plan)


def open_workspace(problem: Problem, options: Options, work: Workload) -> Workspace:
    if options.member is None:
        return Workspace(problem, options.strategy, work)
    found: Workspace = options.member.workspace(problem, options.strategy, work)
    return found


def widened(problem: Problem, jobs: Sequence[Job]) -> Sequence[Job]:
    """With penalties on the whole of x, from those that leave out the free columns."""
    if not problem.form.free.size:
        return jobs
    kept = problem.form.penalised(problem.inputs.matrix.shape[1])
    return [replace(job, penalty=job.penalty.widened(kept)) for job in jobs]


def as_reported(objective: Objective, job: Job, fit: Outcome, tol: float) -> Outcome:
    """With a gap that also covers the model's rounding in the data's units."""
    if not (job.keeps_x and fit.objective):
        return fit
    return fit.with_error(objective.lost_in_model(job.fold, job.target, fit.x, fit.c), tol)


def make_result(
    objective: Objective, job: Job, outcome: Outcome, tol: float, n_passes: float, plan: Plan
) -> Result:
    coef, intercept = objective.model(job.fold, job.target, outcome.x, outcome.c)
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
        plan=solved_by(plan, outcome.solvers),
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
