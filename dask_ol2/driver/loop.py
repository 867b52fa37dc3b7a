"""The one loop: select some columns, solve on them, and check the solution on all.

It takes every path of every route to its end. What its three steps do is up to a `Rounds`.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from dask_ol2 import progress
from dask_ol2.arrays import Vector
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.settings import Control
from dask_ol2.solvers.base import Record
from dask_ol2.solvers.jobs import NOTHING, OUTGROWN, Job, Outcome
from dask_ol2.solvers.saved_fits import SavedFits

Solved = TypeVar("Solved")


class Answer(NamedTuple):
    """The best point that a fit has reached."""

    x: Vector
    c: Vector
    objective: float
    gap: float
    #: On the fold's test rows.
    error: float


class Path:
    """A job's finished fits, and the state of the one that is under way."""

    def __init__(self, job: Job, control: Control, saved: SavedFits) -> None:
        self.job, self.saved = job, saved
        self.control = control if job.slack == 1 else replace(control, tol=job.slack * control.tol)
        self.done, rest = saved.restore(job)
        #: Where the fit under way goes on from, and its iterations so far.
        self.start, self.start_c, self.spent = rest.start, rest.start_c, rest.spent
        #: ADMM's last ρ, scaled to the present penalty. None if it has not been needed.
        self.rho: float | None = None
        self.is_open = len(self.done) < job.alphas.size
        self._begin_fit()
        self.solvers.update(rest.solvers)
        self.was_slow = job.descent_was_slow and not self.done

    def _begin_fit(self) -> None:
        #: A row for each of its rounds so far.
        self.history: list[Record] = []
        self.solvers: Counter[str] = Counter()
        #: Whether its start has yet to be checked.
        self.is_new = True
        #: Whether the compiled path has given it up.
        self.was_slow = False
        self._penalty: Regulariser | None = None

    @property
    def penalty(self) -> Regulariser:
        """That of the present fit."""
        if self._penalty is None:
            alpha = float(self.job.alphas[len(self.done)])
            self._penalty = self.job.penalty if alpha == 1 else self.job.penalty.scaled(alpha)
        return self._penalty

    @property
    def number(self) -> int:
        """The present fit's place in the whole path."""
        return self.job.first + len(self.done)

    def rest(self) -> Job:
        """What remains, as a job."""
        rest = self.job.part(len(self.done))
        return replace(rest, start=self.start, start_c=self.start_c, spent=self.spent, solvers={})

    def allowed(self, tol: float | None = None) -> Control:
        """The iterations that the present fit has left, and at least one."""
        left = max(1, self.control.max_iter - self.spent)
        return Control(self.control.settings, self.control.tol if tol is None else tol, left)

    def record(self, check: "Check") -> str | None:
        """Take note of a round. Returns why the fit stops, if it does."""
        self.history += [
            row._replace(iteration=row.iteration + self.spent) for row in check.history
        ]
        self.spent += check.iterations
        progress.note(iteration=self.spent, gap=check.gap)
        if check.stop_reason:
            return check.stop_reason
        if check.gap <= self.control.tol:
            return "gap"
        if self.spent >= self.control.max_iter:
            return "max_iter"
        return "precision" if check.is_stuck else None

    def finish(self, answer: Answer, reason: str) -> None:
        x, c, objective, gap, error = answer
        n_iter, step = max(self.spent, 1), len(self.done)
        row = self.history.pop() if self.history else Record(n_iter, 0.0, 0.0)
        history = [*self.history, row._replace(objective=objective, gap=gap)]
        fit = Outcome(x, c, objective, gap, n_iter, reason, history, error, self.solvers)
        self.saved.save(self.job, step, fit)
        self.done.append(fit.for_job(self.job, step))
        progress.finished(self.job.counted)
        self.start, self.start_c, self.spent = x, c, 0
        self.is_open = step + 1 < self.job.alphas.size
        if self.rho and self.is_open:  # the best ρ falls with the penalty
            self.rho *= self.job.alphas[step + 1] / self.job.alphas[step]
        self._begin_fit()

    def take(self, fits: Sequence[Outcome], size: int) -> None:
        """In place of `finish`, for many that are `compacted` or `bare`. Their x has this size."""
        job, first = self.job, len(self.done)
        for step, fit in enumerate(fits, first):
            if self.saved.checkpoint is not None:
                self.saved.save(job, step, fit.expanded(size))
            if job.keeps_x or job.first + step == job.last:
                self.done.append(fit.expanded(size))
            else:
                self.done.append(fit.for_job(job, step) if fit.history else fit)
        progress.finished(len(fits) * job.counted)
        last = fits[-1].compact()
        self.start, self.start_c, self.spent, self.rho = last.whole(size), last.c, 0, None
        self.is_open = len(self.done) < job.alphas.size
        self._begin_fit()

    def give_up(self, x: Vector | None, c: Vector | None) -> None:
        """For want of memory, or of speed. Another route will go on from this point."""
        x, c = NOTHING if x is None else x, NOTHING if c is None else c
        ending = self.spent, OUTGROWN, self.history, np.nan, self.solvers
        self.done.append(Outcome(x, c, np.nan, 1.0, *ending))
        self.is_open = False


class Check(NamedTuple):
    """Where a path's fit stands, on all the columns."""

    path: Path
    gap: float
    #: Of this round. Its history counts them from the round's start.
    iterations: int = 0
    history: Sequence[Record] = ()
    #: Whether neither more iterations nor more columns can help.
    is_stuck: bool = False
    #: Given by a solver that has had all the columns, and so knows.
    stop_reason: str | None = None


class Rounds(ABC, Generic[Solved]):
    def begin(self, path: Path) -> Check | None:
        """Set out on a path's next fit. Check its start, if that is cheap."""
        return None

    @abstractmethod
    def select(self, paths: list[Path]) -> list[Path]:
        """Choose the columns, and the paths that will be solved on them. None of them, to pause."""

    @abstractmethod
    def solve(self, paths: list[Path]) -> Solved: ...

    @abstractmethod
    def check(self, solved: Solved) -> Iterable[Check]:
        """A path may come several times, for as long as its fits are found to be finished."""

    @abstractmethod
    def answer(self, path: Path) -> Answer:
        """Of the fit that has just stopped."""


def drive(
    rounds: Rounds[Solved],
    paths: Sequence[Path],
    most_work: float = math.inf,
    ahead: Callable[[Path], None] | None = None,
) -> None:
    """It ends early once the iterations, each counted by its active features, pass `most_work`.

    `ahead` is offered each new fit first, and may finish any number of them.
    """

    def settle(check: Check | None) -> None:
        nonlocal most_work
        if check and (reason := check.path.record(check)):
            answer, path = rounds.answer(check.path), check.path
            if most_work < math.inf:
                most_work -= path.spent * np.count_nonzero(answer.x)
            path.finish(answer, reason)
            path.is_open &= most_work >= 0

    while True:
        for path in paths:
            while path.is_open and path.is_new:
                if ahead is not None:
                    ahead(path)
                path.is_new = False
                settle(rounds.begin(path) if path.is_open else None)
        unfinished = [path for path in paths if path.is_open]
        if not (chosen := unfinished and rounds.select(unfinished)):
            return
        for check in rounds.check(rounds.solve(chosen)):
            settle(check)


def fit_path(
    rounds: Rounds[Any],
    job: Job,
    control: Control,
    saved: SavedFits,
    most_work: float = math.inf,
    ahead: Callable[[Path], None] | None = None,
) -> list[Outcome]:
    """For rounds that serve one path."""
    path = Path(job, control, saved)
    drive(rounds, [path], most_work, ahead)
    return path.done
