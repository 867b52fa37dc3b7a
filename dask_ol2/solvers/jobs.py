"""A job is a path of fits, each warm-started from the last and saved as it ends."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dask_ol2 import progress
from dask_ol2.arrays import Vector
from dask_ol2.driver.rounds.least_squares import Step
from dask_ol2.driver.working_set import OUTGROWN
from dask_ol2.objective.least_squares.certificate import Point
from dask_ol2.objective.least_squares.quadratic import Quadratic
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.settings import Control
from dask_ol2.solvers.admm.loop import minimise
from dask_ol2.solvers.admm.monitor import Record, Solution, State
from dask_ol2.storage.checkpoint import Checkpoint


@dataclass(frozen=True)
class Job:
    """Fit one target on one fold, at each multiple of a penalty in turn."""

    #: Unique within a checkpoint.
    name: str
    penalty: Regulariser
    alphas: Vector
    fold: int = 0
    target: int = 0
    #: Whether the coefficients are wanted, or only the error on the fold's test rows.
    keeps_x: bool = True
    #: The place of alphas[0] in the whole path.
    first: int = 0
    #: A guess for the first fit, and the iterations that went into it.
    start: Vector | None = None
    spent: int = 0
    #: The place of a fit whose coefficients are wanted in any case, as the guess for a later job.
    last: int = -1
    #: Whether its fits count as progress. Trials and second attempts do not.
    counted: bool = True
    #: Whether it may be cut short, once every job has got further, rather than spend a pass on its
    #: last few fits. The caller then asks for the rest, with more behind them.
    may_pause: bool = False

    def keeping_the_last(self) -> Self:
        return replace(self, last=self.first + self.alphas.size - 1)

    def part(self, begin: int, end: int | None = None) -> Self:
        job = replace(self, alphas=self.alphas[begin:end], first=self.first + begin)
        return replace(job, start=None, spent=0) if begin else job


@dataclass(frozen=True, slots=True)
class Outcome:
    #: In the solver's units. Empty where the job does not keep it.
    x: Vector
    objective: float
    gap: float
    n_iter: int
    stop_reason: str
    history: list[Record]
    #: The weighted mean squared error on the fold's test rows.
    error: float = np.nan
    #: Whether the working set had no room for it, so that another strategy finished it.
    handed_over: bool = False

    def for_job(self, job: Job, step: int) -> Self:
        """Without what the job does not keep, unless the fit may yet be taken further."""
        wanted = job.keeps_x or job.first + step == job.last
        if wanted or self.stop_reason in (OUTGROWN, "precision"):
            return self
        return replace(self, x=np.empty(0), history=[])

    def save(self, checkpoint: Checkpoint | None, job: Job, step: int) -> None:
        if checkpoint is not None and self.stop_reason != OUTGROWN:
            support = self.x.nonzero()[0]
            arrays = {
                "support": support,
                "values": self.x[support],
                "size": self.x.size,
                "figures": [self.objective, self.gap, self.n_iter, self.error],
                "stop_reason": self.stop_reason,
                "history": np.array(self.history),
            }
            checkpoint.save(f"fit-{job.name}-{job.first + step}", arrays)


class Reached(NamedTuple):
    x: Vector
    objective: float
    gap: float


class Finish(NamedTuple):
    """What `fit_path` needs of a `Solution`, from a loop other than ADMM's."""

    point: Reached
    n_iter: int
    stop_reason: str
    history: list[Record]
    rho: None = None


def restore(checkpoint: Checkpoint | None, job: Job) -> tuple[list[Outcome], Job]:
    """The fits of a job that are already saved, and the job that remains."""
    done: list[Outcome] = []
    x = None
    while checkpoint is not None and len(done) < job.alphas.size:
        saved = checkpoint.load(f"fit-{job.name}-{job.first + len(done)}")
        if saved is None:
            break
        x = np.zeros(saved.get("size") or job.penalty.l1.size)
        x[saved["support"]] = saved["values"]
        objective, gap, n_iter, error = saved["figures"].tolist()
        history = [Record(int(row[0]), *row[1:]) for row in saved["history"].tolist()]
        outcome = Outcome(x, objective, gap, int(n_iter), str(saved["stop_reason"]), history, error)
        done.append(outcome.for_job(job, len(done)))
    progress.finished(len(done) * job.counted)
    return done, replace(job.part(len(done)), start=x) if done else job


def note_progress(state: State, best: Point) -> None:
    progress.note(iteration=state.iteration, gap=best.gap)


def fit_whole(quadratic: Quadratic, step: Step) -> Solution:
    return minimise(quadratic, step.penalty, step.control, step.start, step.rho, note_progress)


def take_further(
    jobs: Sequence[Job],
    outcomes: list[list[Outcome]],
    is_short: Callable[[Outcome], bool],
    fit: Callable[[list[Job]], list[Outcome]],
) -> None:
    """Replace each outcome that is short by a fit that starts from it."""
    places = [
        (path, k, job)
        for job, path in zip(jobs, outcomes, strict=True)
        for k, outcome in enumerate(path)
        if is_short(outcome)
    ]
    again = [
        replace(job.part(k, k + 1), start=path[k].x, spent=path[k].n_iter, counted=False)
        for path, k, job in places
    ]
    for (path, k, _), after in zip(places, fit(again) if again else [], strict=True):
        path[k] = replace(after, history=path[k].history + after.history)


def fit_path(
    job: Job,
    control: Control,
    checkpoint: Checkpoint | None,
    fit: Callable[[Step], Solution | Finish],
    test_error: Callable[[Vector], float],
    most_work: float = np.inf,
) -> list[Outcome]:
    """It ends early once its iterations, each counted by its active features, pass `most_work`."""
    outcomes, job = restore(checkpoint, job)
    start, rho, spent = job.start, None, job.spent
    for step, alpha in enumerate(job.alphas.tolist()):
        allowed = replace(control, max_iter=max(1, control.max_iter - spent)) if spent else control
        penalty = job.penalty if alpha == 1 else job.penalty.scaled(alpha)
        solution = fit(Step(job.first + step, penalty, allowed, start, rho))
        point = solution.point
        outcome = Outcome(
            point.x,
            point.objective,
            point.gap,
            spent + solution.n_iter,
            solution.stop_reason,
            [row._replace(iteration=row.iteration + spent) for row in solution.history],
            test_error(point.x) if job.fold else np.nan,
        )
        outcome.save(checkpoint, job, step)
        outcomes.append(outcome.for_job(job, step))
        if outcome.stop_reason == OUTGROWN:
            break
        progress.finished(job.counted)
        progress.note(gap=point.gap)
        start, spent = point.x, 0
        if (
            most_work < np.inf
            and (most_work := most_work - solution.n_iter * np.count_nonzero(start)) < 0
        ):
            break
        # The best ρ falls with the penalty.
        later = job.alphas[step + 1 : step + 2]
        rho = solution.rho * later[0] / alpha if solution.rho and later.size else None
    return outcomes
