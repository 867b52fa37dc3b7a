"""The automatic search: sparse penalties and their refits, then a ridge, and the choice."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.data.inputs import Inputs
from dask_ol2.design.study import Split
from dask_ol2.fitting.curves import choose_smallest, mean_errors, smoothed
from dask_ol2.fitting.family import Family
from dask_ol2.fitting.folds import FoldGroups
from dask_ol2.fitting.options import Options
from dask_ol2.fitting.search import (
    Search,
    Wanted,
    check_selection,
    conclude,
    fold_groups,
    open_search,
)
from dask_ol2.fitting.searcher import Place, Rules, Searcher, Table
from dask_ol2.objective.problem import Problem

#: On wide data of more entries than this, a ridge costs more than the sparse searches together.
LARGE = 20_000_000
#: It is then left out if the best sparse model has at most one feature for so many rows, and takes
#: at least this share of its refit. It has found a few strong features, which a ridge would drown.
ROWS_PER_FEATURE, CLEARLY_SPARSE = 10, 0.75
#: And it is left out beyond this many rows, whose square would take several gigabytes.
MOST_RIDGE_ROWS = 10_000
#: A ridge's error changes smoothly, so it takes one alpha in so many, if that leaves this many.
RIDGE_STEP, LEAST_RIDGES = 3, 25


class Candidate(NamedTuple):
    """One penalty and share of its refit, at its best alpha."""

    family: int
    relax: float
    alpha: float
    #: On each fold. Less is better.
    losses: Vector
    #: How many coefficients are not zero, on average over the folds.
    size: float


class _Round(NamedTuple):
    """The search of some of the families."""

    families: list[int]
    searcher: Searcher
    table: Table
    shares: tuple[float, ...]
    #: As `Table.sizes`, but for a ridge too.
    sizes: Matrix
    #: The table's losses, as the choice sees them.
    smooth: Matrix

    def candidate(self, place: Place) -> Candidate:
        family, share, alpha = place
        strength, size = float(self.table.alphas[family, alpha]), float(self.sizes[family, alpha])
        losses = self.table.losses[place]
        return Candidate(self.families[family], self.shares[share], strength, losses, size)

    def places(self) -> list[Place]:
        return [Place(*each) for each in np.ndindex(self.table.errors.shape[:3])]


def _for_ridge(rules: Rules) -> Rules:
    rules, grid = replace(rules, relax=(0.0,)), rules.grid
    if not isinstance(grid.alphas, int) or grid.alphas < RIDGE_STEP * LEAST_RIDGES:
        return rules
    coarse = replace(grid, alphas=-(-grid.alphas // RIDGE_STEP))
    patience = rules.patience and -(-rules.patience // RIDGE_STEP)
    return replace(rules, grid=coarse, patience=patience, ahead=rules.ahead // RIDGE_STEP)


def _round(
    groups: FoldGroups, families: Sequence[Family], which: list[int], rules: Rules
) -> _Round:
    is_sparse = families[which[0]].penalty.is_sparse
    rules = rules if is_sparse else _for_ridge(rules)
    name = "" if is_sparse else "ridge"
    with groups.cores():
        searcher = Searcher(groups, [families[k] for k in which], rules, name)
        table = searcher.table()
    sizes = table.sizes if is_sparse else np.full_like(table.sizes, families[0].penalty.l1.size)
    smooth = smoothed(table.losses, rules.grid.size) if is_sparse else table.losses
    return _Round(which, searcher, table, rules.relax, sizes, smooth)


def _chosen(rounds: Sequence[_Round], one_standard_error: bool) -> tuple[_Round, Place]:
    places = [(each, place) for each in rounds for place in each.places()]
    losses = np.array([each.smooth[place] for each, place in places])
    sizes = np.array([each.sizes[place.family, place.alpha] for each, place in places])
    return places[choose_smallest(losses, sizes, one_standard_error)]


def _ridge_is_worth_trying(problem: Problem, sparse: _Round) -> bool:
    n, p = problem.inputs.matrix.shape
    if p <= n or n * p <= LARGE:
        return True
    best = sparse.candidate(_chosen([sparse], False)[1])
    is_sparse = 0 < ROWS_PER_FEATURE * best.size <= n and best.relax >= CLEARLY_SPARSE
    return n <= MOST_RIDGE_ROWS and not is_sparse


def _groups_for_ridge(sparse: _Round, ridges: Sequence[Family], rules: Rules) -> FoldGroups:
    """A Gram matrix serves any penalty. Another route is made for the one that it has."""
    groups = sparse.searcher.groups
    if (workspace := groups.current).plan.strategy == "gram":
        return groups
    workspace.release()
    saved = groups.problem.checkpoint and groups.problem.checkpoint.within("ridge")
    options = groups.options
    if options.strategy == "working_set":  # which no ridge can take
        options = replace(options, strategy="auto")
    return fold_groups(replace(groups.problem, checkpoint=saved), options, ridges, rules)


def _ranking(rounds: Sequence[_Round], winner: Candidate) -> list[Candidate]:
    """The winner, and then each other penalty and share at its best alpha, by that error."""
    others = []
    for each in rounds:
        means, smooth = mean_errors(each.table.losses), mean_errors(each.smooth)
        for family, share in np.ndindex(means.shape[:2]):
            place = Place(family, share, int(smooth[family, share].argmin()))
            if (candidate := each.candidate(place))[:2] != winner[:2]:
                others.append((means[place], candidate))
    return [winner, *(candidate for _, candidate in sorted(others, key=lambda pair: pair[0]))]


def search_automatically(
    inputs: Inputs,
    options: Options,
    families: Sequence[Family],
    splits: Sequence[Split],
    rules: Rules,
    one_standard_error: bool,
    wanted: Wanted,
) -> tuple[Search, list[Candidate]]:
    """The winner comes first among the candidates. Which are tried depends on the data alone."""
    check_selection(one_standard_error, splits)
    sparse = [k for k, family in enumerate(families) if family.penalty.is_sparse]
    dense = [k for k in range(len(families)) if k not in sparse]
    with open_search(inputs, options, families, splits, rules) as problem:
        first = sparse or dense
        groups = fold_groups(problem, options, [families[k] for k in first], rules)
        rounds = [_round(groups, families, first, rules)]
        if sparse and dense and _ridge_is_worth_trying(problem, rounds[0]):
            groups = _groups_for_ridge(rounds[0], [families[k] for k in dense], rules)
            rounds.append(_round(groups, families, dense, rules))
        best, place = _chosen(rounds, one_standard_error)
        for loser in (each.searcher for each in rounds if each is not best):
            loser.warn_unconverged()
            if loser.groups is not best.searcher.groups:
                loser.groups.close()
        with best.searcher.groups.cores():
            search = conclude(best.searcher, best.table, place, wanted)
    return search, _ranking(rounds, best.candidate(place))
