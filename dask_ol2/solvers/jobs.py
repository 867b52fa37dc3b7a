"""A job is a path of fits, each of which starts from the last. An outcome is one of them, done."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from dask_ol2.arrays import EPSILON, Indices, Vector
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.solvers.base import Record

#: The stop reason of a fit whose active features no longer fit in its route's memory.
OUTGROWN = "outgrown"
NOTHING = np.empty(0)


class Compact(NamedTuple):
    """A solution without the zeros of its x."""

    entries: Indices
    values: Vector
    c: Vector

    @classmethod
    def of(cls, x: Vector, c: Vector) -> "Compact":
        entries = (x != 0).nonzero()[0]
        return cls(entries, x[entries], c)

    def towards(self, other: "Compact", share: float) -> "Compact":
        """That share of the way to a solution with the same entries."""
        values, c = (1 - share) * self.values + share * other.values, (1 - share) * self.c
        return Compact(self.entries, values, c + share * other.c)

    def whole(self, size: int) -> Vector:
        """x."""
        x = np.zeros(size)
        x[self.entries] = self.values
        return x


class Outcome(NamedTuple):
    #: As `objective/base.py` describes them. Empty where the job does not keep them.
    x: Vector
    c: Vector
    objective: float
    gap: float
    n_iter: int
    stop_reason: str
    history: list[Record]
    #: The weighted mean deviance on the fold's test rows.
    error: float = np.nan
    #: The iterations of each solver that ran.
    solvers: Mapping[str, int] = {}
    #: Whether its route had no room for it, so that another finished it.
    handed_over: bool = False
    #: In place of x and c, where the job keeps only that.
    kept: Compact | None = None

    def compact(self) -> Compact:
        return self.kept or Compact.of(self.x, self.c)

    def compacted(self) -> "Outcome":
        """With x as its non-zeros alone."""
        return self._replace(x=NOTHING, kept=self.compact())

    def expanded(self, size: int) -> "Outcome":
        """The reverse, for an x of this size."""
        return self._replace(x=self.kept.whole(size), kept=None) if self.kept else self

    def for_job(self, job: "Job", step: int) -> "Outcome":
        """Without what the job does not keep, unless the fit may yet be taken further."""
        wanted = job.keeps_x or job.first + step == job.last
        if wanted or self.stop_reason in (OUTGROWN, "precision"):
            return self
        return self.bare(self.compact() if job.keeps_compact else None)

    def bare(self, kept: Compact | None = None) -> "Outcome":
        """Only its figures."""
        return Outcome(NOTHING, NOTHING, *self[2:6], [], *self[7:10], kept)

    def after(self, before: "Outcome") -> "Outcome":
        """As the end of a fit that had come that far."""
        solvers = Counter(before.solvers) + Counter(self.solvers)
        return self._replace(history=before.history + self.history, solvers=solvers)

    def with_error(self, error: float, tol: float) -> "Outcome":
        """With a gap that allows for the objective to be so much higher."""
        if not self.objective or (extra := error / self.objective) < EPSILON * self.gap:
            return self
        gap = min(1.0, self.gap + extra)
        reason = "precision" if self.stop_reason == "gap" and gap > tol else self.stop_reason
        history = [*self.history[:-1], self.history[-1]._replace(gap=gap)]
        return self._replace(gap=gap, stop_reason=reason, history=history)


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
    #: Whether a fit whose x is not kept leaves its non-zeros.
    keeps_compact: bool = False
    #: The place of alphas[0] in the whole path.
    first: int = 0
    #: A guess at x and c for the first fit, and the iterations that went into it.
    start: Vector | None = None
    start_c: Vector | None = None
    spent: int = 0
    #: Those iterations by solver, where no earlier outcome holds them.
    solvers: Mapping[str, int] = field(default_factory=dict)
    #: Whether compiled descent on the matrix's columns has proved slow already.
    descent_was_slow: bool = False
    #: The place of a fit whose coefficients are wanted in any case, as the guess for a later job.
    last: int = -1
    #: Whether its fits count as progress. Trials and second attempts do not.
    counted: bool = True
    #: Whether it may be cut short, once every job has got further, rather than spend a pass on its
    #: last few fits. The caller then asks for the rest, with more behind them.
    may_pause: bool = False
    #: What the tolerance is multiplied by, for its fits.
    slack: float = 1.0

    def keeping_the_last(self) -> Self:
        return replace(self, last=self.first + self.alphas.size - 1)

    def part(self, begin: int, end: int | None = None) -> Self:
        job = replace(self, alphas=self.alphas[begin:end], first=self.first + begin)
        return replace(job, start=None, start_c=None, spent=0, solvers={}) if begin else job

    def starting_at(self, fit: Outcome, spent: int = 0) -> Self:
        return replace(self, start=fit.x, start_c=fit.c, spent=spent, solvers={})


def take_further(
    jobs: Sequence[Job],
    outcomes: list[list[Outcome]],
    is_short: Callable[[Outcome], bool],
    fit: Callable[[list[Job]], list[Outcome]],
) -> None:
    """Replace each outcome that is short by a fit that starts from it, unless that proves less."""
    places = [
        (path, k, job)
        for job, path in zip(jobs, outcomes, strict=True)
        for k, outcome in enumerate(path)
        if is_short(outcome)
    ]
    again = [
        replace(job.part(k, k + 1).starting_at(path[k], path[k].n_iter), counted=False)
        for path, k, job in places
    ]
    for (path, k, _), further in zip(places, fit(again) if again else [], strict=True):
        if further.gap <= path[k].gap:
            path[k] = further.after(path[k])


def by_fold(jobs: Sequence[Job]) -> list[tuple[int, list[int]]]:
    """Each fold, in rising order, with the places of its jobs."""
    places: dict[int, list[int]] = {}
    for k, job in enumerate(jobs):
        places.setdefault(job.fold, []).append(k)
    return sorted(places.items())


def within_memory(fits: list[Outcome]) -> list[Outcome]:
    return [fit for fit in fits if fit.stop_reason != OUTGROWN]
