"""Takes a path as far as the compiled routine can, before any round in Python."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from dask_ol2 import progress
from dask_ol2.arrays import Vector
from dask_ol2.driver.loop import Path
from dask_ol2.settings import Control
from dask_ol2.solvers import compiled_paths as paths
from dask_ol2.solvers.base import Record
from dask_ol2.solvers.compiled_paths import ERROR, GAP, OBJECTIVE, STEPS, Fits, Held, Run
from dask_ol2.solvers.jobs import NOTHING, Compact, Job, Outcome


class Ahead:
    """For one path. Each time that it finishes no fit, it leaves twice as many to Python.

    With `most_steps`, a fit that needs more is given up to another route instead.
    """

    def __init__(self, held: Callable[[], Held | None], most_steps: int | None = None) -> None:
        self._held, self._most_steps, self._skips, self._left = cache(held), most_steps, 0, 0

    @classmethod
    def of(cls, held: Callable[[], Held | None], job: Job, control: Control) -> "Ahead | None":
        return cls(held) if paths.knows(job.penalty, control) else None

    def __call__(self, path: Path) -> None:
        self._left -= 1
        if path.was_slow or self._left >= 0 or (held := self._held()) is None:
            return
        before, is_stuck = len(path.done), False
        while path.is_open and not is_stuck:
            is_stuck = _go_on(held, path, self._most_steps)
        self._left = self._skips = 0 if len(path.done) > before else 2 * self._skips + 1
        if is_stuck and path.is_open and self._most_steps:
            path.give_up(path.start, path.start_c)


def _has_room(held: Held, path: Path, x: Vector) -> bool:
    return not path.job.penalty.is_sparse or held.has_room_for(x)


def _go_on(held: Held, path: Path, most_steps: int | None) -> bool:
    """One call. Returns whether it is stuck, for want of room or of speed."""
    x = np.zeros(held.size) if path.start is None else path.start.copy()
    if not _has_room(held, path, x):
        return True
    c = held.own_cs(Fits.of([Compact.of(x, NOTHING if path.start_c is None else path.start_c)]))[0]
    alphas = path.job.alphas[len(path.done) :]
    if not path.job.penalty.is_sparse:  # its fits come back whole, and all at once
        alphas = alphas[: max(1, int(min(held.data.room / (4 * held.size), alphas.size)))]
    control = path.allowed()
    if most_steps:  # the routine takes half
        control = replace(control, max_iter=min(control.max_iter, 2 * most_steps))
    run = paths.run_path(held.data, path.job.penalty, alphas, control, x, c)
    held.count(run.passes)
    if len(run.fits.cs):
        path.take(_outcomes(held, run, path), held.size)
    if len(run.figures) > len(run.fits.cs) and (last := run.figures[-1])[STEPS]:
        path.spent += int(last[STEPS])
        path.solvers.update(paths.solvers_of(last))
        progress.note(iteration=path.spent, gap=float(last[GAP]))
        if not _has_room(held, path, x):  # a rough point, which would look too large to Python too
            return True
        if last[GAP] < 1 and np.isfinite(x).all():
            path.start, (path.start_c,) = x, held.job_cs(Fits.of([Compact.of(x, c)]))
    path.was_slow = run.is_stuck
    return run.is_stuck


def _outcomes(held: Held, run: Run, path: Path) -> list[Outcome]:
    """Those of which the job wants no more are `bare`."""
    job, fits, figures = path.job, run.fits, run.figures[: len(run.fits.cs)]
    errors = held.errors(fits, fits.values, np.zeros(1), figures[:, [ERROR]])[:, 0].tolist()
    bare = 0 if job.keeps_x or path.saved.checkpoint is not None else len(errors) - 1
    first = 0 if job.keeps_compact else bare
    kept = [None] * first + [*fits._replace(cs=held.job_cs(fits)).each(first)]
    found, spent = [], path.spent
    for k, (row, error, fit) in enumerate(zip(figures.tolist(), errors, kept, strict=True)):
        objective, gap, n_iter, spent = row[OBJECTIVE], row[GAP], spent + int(row[STEPS]) or 1, 0
        c, history, solvers = NOTHING, [], {}
        if k >= bare and fit is not None:
            c, history, solvers = fit.c, [Record(n_iter, objective, gap)], paths.solvers_of(row)
            solvers = solvers if k or not path.solvers else path.solvers + Counter(solvers)
        ending = n_iter, "gap", history, error, solvers, False, fit
        found.append(Outcome(NOTHING, c, objective, gap, *ending))
    return found
