"""Cross-validation: score every candidate, choose one, and fit it on all the rows."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dask_ol2 import progress
from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.cluster import allocator
from dask_ol2.data.inputs import Inputs
from dask_ol2.design.study import Split
from dask_ol2.errors import warn
from dask_ol2.fitting.curves import choose, mean_errors, warn_if_still_falling
from dask_ol2.fitting.family import Family
from dask_ol2.fitting.folds import FoldGroups
from dask_ol2.fitting.options import Options
from dask_ol2.fitting.predictions import FoldModel
from dask_ol2.fitting.searcher import Place, Rules, Searcher, Table
from dask_ol2.fitting.workspace import (
    Features,
    Workspace,
    features_of,
    open_problem,
    with_checkpoint,
)
from dask_ol2.objective.problem import Problem, Workload
from dask_ol2.results import Result
from dask_ol2.solvers.jobs import Compact, Outcome

#: After so many passes, a search of more than so many alphas suggests stopping early.
LONG_PASSES, LONG_GRID = 30, 20


class Wanted(NamedTuple):
    """The chosen model's predictions that a report needs. They may take a pass."""

    #: Those of each fold's model, on its test rows.
    folds: bool = False
    #: Rows for the final model to predict.
    rows: Indices | None = None


class Predicted(NamedTuple):
    """`linear_scores` on some rows: of the chosen model, and of the one with no features."""

    model: Matrix
    null: Matrix


@dataclass(frozen=True)
class Search:
    """For t targets and a alphas."""

    table: Table
    chosen: Place
    #: The chosen fit of each target on all the rows, and the whole path that it lies on.
    results: list[Result]
    coef_path: Matrix  # (t, p, a)
    features: Features
    #: Each fold's test error for the model with no features, and the variance of the targets.
    trivial_errors: Vector
    variance: float
    #: As `Wanted` asked.
    on_folds: list[Predicted]
    on_rows: Predicted | None


class _Hint:
    def __init__(self) -> None:
        self._given = False

    def __call__(self, passes: float) -> None:
        if passes >= LONG_PASSES and not self._given:
            self._given = True
            warn(
                f"The search has read the data {passes:.0f} times, and will try every alpha. With "
                "patience=5 it stops once the test error no longer falls, before the dearest fits."
            )


@contextmanager
def open_search(
    inputs: Inputs,
    options: Options,
    families: Sequence[Family],
    splits: Sequence[Split],
    rules: Rules,
) -> Iterator[Problem]:
    """A checkpoint holds fits before they are relaxed or scored, so it does not depend on those."""
    purpose: Mapping[str, Any] = {"penalty": [family.identity() for family in families]}
    with open_problem(inputs, options, splits) as problem:
        problem = with_checkpoint(problem, options, {**purpose, **rules.grid.identity()})
        is_long = rules.patience is None and rules.grid.size > LONG_GRID
        yield replace(problem, on_pass=_Hint()) if is_long else problem


def fold_groups(
    problem: Problem, options: Options, families: Sequence[Family], rules: Rules
) -> FoldGroups:
    is_sparse = all(family.penalty.is_sparse for family in families)
    is_ridge = all(family.penalty.is_plain_ridge for family in families)
    work = Workload(is_sparse, len(families) * rules.grid.size, is_plain_ridge=is_ridge)
    return FoldGroups(problem, options, work)


def _beside_null(workspace: Workspace, model: FoldModel) -> list[FoldModel]:
    cs = (workspace.objective.null_c(model.fold, target) for target in range(len(model.fits)))
    return [model, FoldModel(model.fold, [Compact(np.arange(0), np.empty(0), c) for c in cs])]


def _predicted(
    searcher: Searcher, place: Place, guesses: list[Outcome], final: list[Outcome], wanted: Wanted
) -> list[Predicted]:
    """For each fold, and then for the wanted rows."""
    groups, found = searcher.groups, []
    if wanted.folds:
        progress.phase("Scoring the folds", len(groups.problem.splits) * len(guesses))
    for group in range(0 if wanted.folds else len(groups) - 1, len(groups)):
        workspace = groups.open(group)
        models = searcher.fold_models(group, place, guesses) if wanted.folds else []
        rows = [workspace.problem.splits[model.fold - 1].test.nonzero()[0] for model in models]
        if wanted.rows is not None and group == len(groups) - 1:
            models.append(FoldModel(0, [fit.compact() for fit in final]))
            rows.append(wanted.rows)
        both = [each for model in models for each in _beside_null(workspace, model)]
        scores = workspace.linear_scores(both)
        found += [Predicted(next(scores)[:, own], next(scores)[:, own]) for own in rows]
    return found


def conclude(searcher: Searcher, table: Table, place: Place, wanted: Wanted) -> Search:
    """Fit the chosen model on all the rows."""
    groups, objective = searcher.groups, searcher.objective
    paths = searcher.final_paths(place.family)
    size = groups.problem.form.loss.outputs * groups.problem.inputs.matrix.shape[1]
    guesses = [path[place.alpha].expanded(size) for path in paths]
    searcher.relax(place, paths)
    final = [path[place.alpha].expanded(size) for path in paths]
    predicted = _predicted(searcher, place, guesses, final, wanted)
    on_rows = None if wanted.rows is None else predicted.pop()
    results = list(
        map(groups.open(len(groups) - 1).result, searcher.final_jobs(place.family), final)
    )
    variance = float(objective.variance().mean())
    groups.close()  # its columns make room for the path
    length = table.alphas.shape[1]
    allocator.make_room(8 * len(paths) * length * size)
    coefs = np.zeros((len(paths), length, *results[0].coef.shape))
    for target, path in enumerate(paths):
        while path:  # letting go of each as it is copied, since a dense path is large
            fit = path.pop().expanded(size)
            coef = objective.model(0, target, fit.x, fit.c)[0]
            np.copyto(coefs[target, len(path)], coef, where=coef != 0)  # zeros then take no memory
    return Search(
        table=table,
        chosen=place,
        results=results,
        coef_path=np.moveaxis(coefs, 1, -1).reshape(-1, results[0].coef.shape[-1], length),
        features=features_of(objective.summary),
        trivial_errors=searcher.trivial_errors(),
        variance=variance,
        on_folds=predicted,
        on_rows=on_rows,
    )


def check_selection(one_standard_error: bool, splits: Sequence[Split]) -> None:
    if one_standard_error and len(splits) < 2:
        raise ValueError("selection='1se' needs at least two folds, but cv gave one.")


def cross_validate(
    inputs: Inputs,
    options: Options,
    families: Sequence[Family],
    splits: Sequence[Split],
    rules: Rules,
    one_standard_error: bool,
    wanted: Wanted,
) -> Search:
    """Each fold is centred and scaled on its training rows alone."""
    check_selection(one_standard_error, splits)
    with open_search(inputs, options, families, splits, rules) as problem:
        groups = fold_groups(problem, options, families, rules)
        with groups.cores():
            searcher = Searcher(groups, families, rules)
            table = searcher.table()
            curve, alpha = choose(np.concatenate(table.losses), one_standard_error)
            place = Place(*divmod(curve, len(rules.relax)), alpha)
            search = conclude(searcher, table, place, wanted)
    alphas, listed = table.alphas[place.family], not isinstance(rules.grid.alphas, int)
    if alphas[alpha] == alphas[-1]:
        errors = mean_errors(table.errors)[place.family, place.share]
        warn_if_still_falling(alphas, errors, float(mean_errors(search.trivial_errors)), listed)
    return search
