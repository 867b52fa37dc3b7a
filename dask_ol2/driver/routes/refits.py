"""Refits need only the columns that their fits use, so those are brought here once for many."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, groupby

import numpy as np

from dask_ol2.arrays import Indices
from dask_ol2.cluster import blas
from dask_ol2.cluster.side_by_side import in_threads
from dask_ol2.design.base import Design
from dask_ol2.design.held import HeldDesign
from dask_ol2.design.summary import Summary
from dask_ol2.objective.least_squares.held import HeldSubsets, set_capacity
from dask_ol2.objective.least_squares.packed import PackedSubsets
from dask_ol2.objective.least_squares.residuals import LeastSquares
from dask_ol2.objective.least_squares.subsets import ProductSubsets, Subsets
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.compiled_paths import Held
from dask_ol2.solvers.held import held_squares
from dask_ol2.solvers.refits import Found, Refitter, Tied

#: Columns that are brought here may take one over this of the client's allowance.
HELD_PARTS = 4


def most_held(problem: Problem) -> int:
    """How many columns may be brought here."""
    each = problem.inputs.matrix.column_bytes(problem.form.free) + 8
    return max(8, problem.runner.client_capacity.budget // (HELD_PARTS * each))


def held_part(problem: Problem, design: Design, columns: Indices) -> HeldDesign | None:
    """Only these columns. None if there is no room, or if they are most of a held matrix."""
    is_most = isinstance(design, HeldDesign) and 2 * columns.size > design.shape[1]
    if is_most or columns.size > most_held(problem):
        return None
    shift = None if design.shift is None else design.shift[columns]
    return HeldDesign(design.take(columns).T, shift)


def in_groups(fits: Sequence[Tied], p: int, capacity: int) -> Iterator[tuple[Indices, list[Tied]]]:
    """Runs of fits, with the columns that they use. Only a lone fit may exceed the capacity."""
    columns, group = np.arange(0), list[Tied]()
    for tied in fits:
        own = np.unique(tied.fit.entries % p)
        joined = np.union1d(columns, own)
        if group and joined.size > capacity:
            yield columns, group
            joined, group = own, []
        columns = joined
        group.append(tied)
    if group:
        yield columns, group


def within(fits: Sequence[Tied], columns: Indices, p: int) -> list[Tied]:
    """The same fits, for a matrix that has only these of the p columns."""

    def moved(tied: Tied) -> Tied:
        outputs, own = np.divmod(tied.fit.entries, p)
        entries = outputs * columns.size + columns.searchsorted(own)
        return replace(tied, fit=tied.fit._replace(entries=entries))

    return list(map(moved, fits))


def compiled_first(
    fits: Sequence[Tied],
    refitter: Refitter[Found],
    held: Callable[[int, int, int], Held | None],
    otherwise: Callable[[list[Tied]], list[Found]],
    side_by_side: bool = True,
) -> list[Found]:
    """A path at a time, on held(fold, target, threads). The rest are refitted `otherwise`."""

    def refit(path: list[Tied], threads: int = 1) -> Sequence[Found | None]:
        return refitter.of_many(partial(held, path[0].fold, path[0].target, threads), path)

    paths = [list(run) for _, run in groupby(fits, lambda t: (t.fold, t.target, id(t.penalty)))]
    found = list(chain(*(in_threads(paths, refit) if side_by_side else map(refit, paths))))
    left = [tied for tied, own in zip(fits, found, strict=True) if own is None]
    rest = iter(otherwise(left) if left else ())
    return [next(rest) if own is None else own for own in found]


def on_their_columns(
    problem: Problem,
    design: Design,
    summary: Summary,
    fits: Sequence[Tied],
    refit: Callable[[Design, Summary, list[Tied]], list[Found]],
) -> list[Found]:
    if isinstance(design, HeldDesign) and fits[0].penalty and design.compiled(0):
        return refit(design, summary, list(fits))
    found, p = [], design.shape[1]
    for columns, group in in_groups(fits, p, most_held(problem)):
        if (part := held_part(problem, design, columns)) is None:
            found += refit(design, summary, group)
        else:
            found += refit(part, summary.take(columns), within(group, columns, p))
    return found


def _refit_rows(
    loss: LeastSquares, budget: int, refitter: Refitter[Found], fits: list[Tied]
) -> list[Found]:
    design, summary = loss.design, loss.summary
    found, case = [], None
    for tied in fits:
        if case != (case := (tied.fold, tied.target)):  # a path's fits extend one Gram matrix
            subsets = _subsets(loss, *case, budget)
        size, squares = tied.fit.entries.size, summary.scalings[tied.fold].squares
        own = subsets if size <= subsets.capacity else ProductSubsets(loss, *case)
        with blas.threads_for(size * design.shape[0]):
            found.append(refitter.of_squares(own, tied, squares))
    return found


def _subsets(loss: LeastSquares, fold: int, target: int, budget: int) -> Subsets:
    if not isinstance(loss.design, HeldDesign):
        return ProductSubsets(loss, fold, target)
    if loss.design.is_packed:
        return PackedSubsets(loss, fold, target, budget)
    return HeldSubsets(loss, fold, target, set_capacity(loss.design, budget))


def refit_rows(
    problem: Problem, loss: LeastSquares, fits: Sequence[Tied], refitter: Refitter[Found]
) -> list[Found]:
    """For least squares whose rows' vectors are in this process."""
    budget = problem.runner.client_capacity.budget

    def on(design: Design, summary: Summary, fits: list[Tied]) -> list[Found]:
        part = LeastSquares(design, summary, loss.targets)
        rest = partial(_refit_rows, part, budget, refitter)
        return compiled_first(
            fits, refitter, lambda f, t, threads: held_squares(part, f, t, budget // threads), rest
        )

    return on_their_columns(problem, loss.design, loss.summary, fits, on)
