"""Sparse paths out of core: many fits are solved on one set, and one pass checks them all."""

import sys
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dask_ol2.arrays import Array, Indices, Mask, Vector
from dask_ol2.design.base import Design
from dask_ol2.design.summary import Summary
from dask_ol2.driver import working_set as rules
from dask_ol2.driver.loop import Answer, Check, Path, Rounds, drive
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.settings import Control
from dask_ol2.solvers.jobs import Job, Outcome, within_memory
from dask_ol2.solvers.refits import Found, Refitter, Tied
from dask_ol2.solvers.saved_fits import SavedFits

#: A pass costs about as much as this many iterations on all the columns would in memory. A round
#: tries twice the fits that the last one finished, and as many more as cost one pass.
PASS_WORK = 2


class Trial(NamedTuple):
    """A solution on the set, to be checked on all the columns."""

    job: Job
    #: Its place in the job.
    step: int
    fit: Outcome

    @property
    def penalty(self) -> Regulariser:
        return self.job.penalty.scaled(self.job.alphas[self.step])


class Verdict(NamedTuple):
    """Of a trial, on all the columns."""

    objective: float
    gap: float
    #: The gap that more columns or iterations could remove.
    apparent: float


class Checked(ABC):
    #: Outside the set, an entry may be only a bound on its magnitude.
    correlation: Vector

    @abstractmethod
    def verdict(self, penalty: Regulariser) -> Verdict: ...


class SharedSet(ABC):
    """Some columns of a matrix that is out of core. x has `outputs` entries for each."""

    #: The whole matrix.
    design: Design

    def __init__(self, summary: Summary, outputs: int, capacity: int) -> None:
        self.summary, self.outputs = summary, outputs
        #: The most columns that it has memory for.
        self.capacity = capacity
        self.columns: Indices = np.arange(0)

    @property
    def width(self) -> int:
        """The number of all the columns."""
        return int(self.summary.cross.shape[-1])

    def entries(self) -> Indices:
        """Of x, for the set's columns."""
        return (self.width * np.arange(self.outputs)[:, None] + self.columns).ravel()

    def by_column(self, entries: Any) -> Array:
        """The greatest of each column's."""
        return np.asarray(
            entries if self.outputs == 1 else entries.reshape(self.outputs, -1).max(0)
        )

    def expand(self, x: Vector) -> Vector:
        whole = np.zeros(self.outputs * self.width)
        whole[self.entries()] = x
        return whole

    def restricted(self, jobs: Sequence[Job]) -> list[Job]:
        entries = self.entries()
        return [
            replace(
                job,
                penalty=job.penalty.restricted(entries),
                start=None if job.start is None else job.start[entries],
                keeps_x=True,
                counted=False,
            )
            for job in jobs
        ]

    def release(self) -> None:  # noqa: B027
        """Free what can be had again."""

    @abstractmethod
    def seed(self, violation: Vector, required: Mask) -> None:
        """Choose the first columns for some more jobs."""

    @abstractmethod
    def grow(self, violation: Vector, active: Mask) -> bool:
        """Add the nearest columns, dropping inactive ones if need be. False if none could be."""

    @abstractmethod
    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]: ...

    @abstractmethod
    def refit(self, fits: Sequence[Tied], refitter: Refitter[Found]) -> list[Found]:
        """As `Route.refit`. The fits are of all the columns."""

    @abstractmethod
    def make_room(self, trials: int) -> int:
        """How many of so many trials one check can take."""

    @abstractmethod
    def check(self, trials: Sequence[Trial]) -> Iterator[Checked]: ...


class BatchedRounds(Rounds[list[tuple[Path, Trial]]]):
    """Serves every call on one route, so that a path can pause and go on."""

    def __init__(self, shared: SharedSet, control: Control, saved: SavedFits) -> None:
        self._set, self._control, self._saved = shared, control, saved
        #: The paths that may pause, by their jobs' names.
        self._paused: dict[str, Path] = {}
        #: Likewise, the most fits to try in a round. Any behind one that lacks a column are waste.
        self._reach: dict[str, int] = defaultdict(lambda: sys.maxsize)
        self._paths: list[Path] = []
        #: Those of the last round, and how near each column was to entering one of their fits.
        self._batch: list[Path] = []
        self._violation: Vector
        #: How many paths go on side by side, and how many fits one check can take.
        self._together = self._room = 0
        self._answer: Answer

    def run(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        paths = self._paths = [self._resumed(job) for job in jobs]
        self._batch, self._together = [], len(paths)
        drive(self, paths)
        if self._may_pause():
            self._paused |= {path.job.name: path for path in paths if path.is_open}
        found, self._paths, self._batch = [path.done for path in paths], [], []
        for path in paths:  # a paused one needs only its place
            path.job, path.done = path.job.part(len(path.done)), []
        return found

    def _may_pause(self) -> bool:
        return all(path.job.may_pause for path in self._paths)

    def _resumed(self, job: Job) -> Path:
        path, paused = Path(job, self._control, self._saved), self._paused.pop(job.name, None)
        if paused is not None and paused.start is not None and paused.number == path.number:
            path.start, path.start_c, path.spent = paused.start, paused.start_c, paused.spent
            path.history, path.solvers = paused.history, paused.solvers
        elif path.is_open and (saved := self._saved.load_point(job, path.number)):
            path.start, path.start_c, path.spent = saved
        if not job.may_pause:
            self._reach.pop(job.name, None)
        return path

    def _active(self, path: Path) -> Mask:
        if path.start is None:
            return np.zeros(self._set.width, dtype=bool)
        return self._set.by_column(path.start != 0)

    def select(self, paths: list[Path]) -> list[Path]:
        if not self._batch:
            self._seed(paths)
        else:
            self._grow([path for path in self._batch if path.is_open])
            least, everyone = min(path.job.first for path in self._paths), len(self._paths)
            have_moved = all(path.number > least for path in self._paths)
            if self._may_pause() and self._together >= everyone and have_moved:
                return []
        # As many folds and alphas as there is room for share each round.
        paths = [path for path in paths if path.is_open][: self._together]
        if paths:
            self._room = self._set.make_room(sum(path.rest().alphas.size for path in paths))
        self._batch = paths[: self._room]
        return self._batch

    def _seed(self, paths: list[Path]) -> None:
        """Start from the columns most correlated with the targets, and those of any starts."""
        shared, checkpoint = self._set, self._saved.checkpoint
        violation, required = np.zeros(shared.width), np.zeros(shared.width, dtype=bool)
        for path in paths:
            job = path.job
            rows = slice(job.target * shared.outputs, (job.target + 1) * shared.outputs)
            own = job.penalty.kkt_violation(shared.summary.correlation(job.fold, rows).ravel(), 1)
            np.maximum(violation, shared.by_column(own), out=violation)
            if shared.columns.size or path.spent:
                required |= self._active(path)
        if checkpoint is not None and (saved := checkpoint.load("active")) is not None:
            required[saved["columns"]] = True
        shared.seed(violation, required)

    def _grow(self, paths: list[Path]) -> None:
        """Add columns for as many of these paths as fit side by side."""
        shared, active = self._set, np.zeros(self._set.width, dtype=bool)
        kept: list[Path] = []
        for path in paths:
            joined = active | self._active(path)
            if not rules.is_full(int(joined.sum()), shared.capacity, shared.width):
                active, kept = joined, [*kept, path]
            elif kept:
                self._together = len(kept)
                break
            else:
                path.give_up(path.start, path.start_c)
        else:
            if 4 * active.sum() < shared.capacity:  # those that wait may have room again
                self._together = max(self._together, 2 * len(kept))
        if self._saved.checkpoint is not None:
            self._saved.checkpoint.save("active", {"columns": active.nonzero()[0]})
        waiting = [path for path in kept if path.history]
        if kept and not shared.grow(self._violation, active):
            if waiting and len(kept) > 1:
                self._together = len(kept) // 2
            elif waiting:
                waiting[0].give_up(waiting[0].start, waiting[0].start_c)

    def solve(self, paths: list[Path]) -> list[tuple[Path, Trial]]:
        """The next few fits of each path."""
        rests, room = [path.rest() for path in paths], self._room
        for done, k in enumerate(sorted(range(len(paths)), key=lambda k: rests[k].alphas.size)):
            most = min(self._reach[rests[k].name], room // (len(paths) - done))
            rests[k] = rests[k].part(0, most)
            room -= rests[k].alphas.size
        tried = []
        for path, job, fits in zip(paths, rests, self._set.solve(rests), strict=True):
            fits = within_memory(fits)
            if not fits:
                path.give_up(path.start, path.start_c)
            tried += [(path, Trial(job, step, fit)) for step, fit in enumerate(fits)]
        return tried

    def check(self, solved: list[tuple[Path, Trial]]) -> Iterator[Check]:
        shared, self._violation = self._set, np.zeros(self._set.width)
        found = shared.check([trial for _, trial in solved]) if solved else ()
        for (path, trial), checked in zip(solved, found, strict=True):
            penalty = trial.penalty
            own = penalty.kkt_violation(checked.correlation, shared.outputs * shared.columns.size)
            np.maximum(self._violation, shared.by_column(own), out=self._violation)
            # Behind a fit that waits for more columns, a trial only tells which will be wanted.
            if not (trial.step and path.history):
                yield self._advanced(path, trial, checked.verdict(penalty))

    def _advanced(self, path: Path, trial: Trial, verdict: Verdict) -> Check:
        shared, fit = self._set, trial.fit
        x, iterations = shared.expand(fit.x), fit.n_iter - path.spent
        self._answer = Answer(x, fit.c, verdict.objective, verdict.gap, fit.error)
        path.start, path.start_c = x, fit.c
        path.solvers += fit.solvers
        if path.job.alphas.size == 1:  # a longer path saves each fit soon enough
            self._saved.save_point(path.job, path.number, fit.n_iter, x, fit.c)
        work = len(self._batch) * iterations * np.count_nonzero(fit.x)
        self._reach[path.job.name] = 2 * (trial.step + 1) + PASS_WORK * x.size // max(1, int(work))
        has_all = np.union1d(shared.columns, shared.summary.free).size == shared.width
        is_complete = has_all or rules.is_complete(verdict.apparent, fit.gap)
        row = fit.history[-1]._replace(
            iteration=iterations, objective=verdict.objective, gap=verdict.gap
        )
        return Check(path, verdict.gap, iterations, [row], is_complete)

    def answer(self, path: Path) -> Answer:
        return self._answer
