"""A search's folds: listed, and taken as many at a time as the workers have memory for."""

from collections.abc import Callable, Iterable, Sized
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dask_ol2.arrays import Counts
from dask_ol2.cluster import blas
from dask_ol2.design.resampling import Splits
from dask_ol2.design.study import Split
from dask_ol2.driver.planner import are_side_by_side, make_plan
from dask_ol2.errors import MemoryLimitError
from dask_ol2.fitting.options import Options
from dask_ol2.fitting.workspace import Workspace, open_workspace
from dask_ol2.objective.problem import Problem, Workload


def as_splits(pairs: Iterable[tuple[ArrayLike, ArrayLike]], n: int) -> Splits:
    """From a splitter's pairs of training and test rows, given as indices or masks."""
    splits = []
    for fold, pair in enumerate(pairs):
        if not isinstance(pair, Sized) or len(pair) != 2:
            raise ValueError(f"Fold {fold} of cv must be a pair: (training rows, test rows).")
        splits.append(Split(*(_counts(rows, n, fold) for rows in pair)))
    if not splits:
        raise ValueError("cv gave no folds.")
    return Splits(splits)


def _counts(listed: ArrayLike, n: int, fold: int) -> Counts:
    rows = np.asarray(listed)
    if rows.dtype == bool and rows.shape == (n,):
        rows = rows.nonzero()[0]
    if not rows.size:
        raise ValueError(f"Fold {fold} of cv has no training rows, or no test rows.")
    if rows.dtype.kind not in "iu" or rows.ndim != 1 or rows.min() < 0 or rows.max() >= n:
        raise ValueError(f"Fold {fold} of cv must list rows by number, from 0 to {n - 1}.")
    counts = np.bincount(rows.astype(np.intp, copy=False), minlength=n)
    return counts.astype(np.min_scalar_type(counts.max()))


def _with_splits(problem: Problem, some: slice) -> Problem:
    splits = problem.splits[some]
    is_all = len(splits) == len(problem.splits)  # whose blocks may have been found already
    return replace(problem, splits=Splits.of(problem.splits if is_all else splits))


def at_once(count: int, first: Callable[[int], Problem], requested: str, work: Workload) -> int:
    """All of so many folds or targets, unless that would crowd out the strategy that suits one.

    first(k) is the problem of the first k.
    """

    def strategy(count: int) -> str | None:
        try:
            return make_plan(first(count), requested, work).strategy
        except MemoryLimitError:
            return None

    best = strategy(1) if count > 1 else None
    while count > 1 and strategy(count) not in (best, "gram"):
        count = -(-count // 2)
    return count


class FoldGroups:
    """Each group has a workspace, and only one is open at a time."""

    def __init__(self, problem: Problem, options: Options, work: Workload) -> None:
        self.problem, self.options, self._work = problem, options, work
        self._step = at_once(
            len(problem.splits), lambda k: _with_splits(problem, slice(k)), options.strategy, work
        )
        self._open: tuple[int, Workspace] | None = None
        first = _with_splits(problem, slice(self._step))
        self.are_side_by_side = are_side_by_side(first, options.strategy, work)

    def cores(self) -> AbstractContextManager[None]:
        """For all work on it. Once woken, BLAS's threads would spin on beside our own."""
        return blas.one_thread() if self.are_side_by_side else nullcontext()

    def __len__(self) -> int:
        return -(-len(self.problem.splits) // self._step)

    def splits(self, group: int) -> slice:
        return slice(group * self._step, (group + 1) * self._step)

    def open(self, group: int) -> Workspace:
        if self._open is None or self._open[0] != group:
            problem, splits = self.problem, self.splits(group)
            if len(self) > 1:
                name = f"folds{splits.start}+{self._step}"
                saved = problem.checkpoint and problem.checkpoint.within(name)
                problem = replace(_with_splits(problem, splits), checkpoint=saved)
            self._open = None  # the last one lets go of the workers' memory first
            self._open = group, open_workspace(problem, self.options, self._work)
        return self._open[1]

    @property
    def current(self) -> Workspace:
        return self.open(self._open[0] if self._open else 0)

    def close(self) -> None:
        self._open = None
