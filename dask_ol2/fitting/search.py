"""Cross-validation whose folds, alphas and final fit share their passes over the data."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dask_ol2 import progress
from dask_ol2.arrays import Matrix, Vector
from dask_ol2.data.inputs import Inputs
from dask_ol2.design.study import Split
from dask_ol2.errors import warn
from dask_ol2.fitting.curves import Patience, choose, mean_errors, warn_if_still_falling
from dask_ol2.fitting.family import Family
from dask_ol2.fitting.folds import FoldGroups
from dask_ol2.fitting.grid import Grid, last_turn
from dask_ol2.fitting.options import Options
from dask_ol2.fitting.workspace import Features, features_of, open_problem, with_checkpoint
from dask_ol2.objective.problem import Problem, Workload
from dask_ol2.results import Result, warn_unconverged
from dask_ol2.solvers.jobs import Job, Outcome

#: After so many passes, a search of more than so many alphas suggests stopping early.
LONG_PASSES, LONG_GRID = 30, 20


@dataclass(frozen=True)
class Rules:
    grid: Grid
    patience: int | None = None
    one_standard_error: bool = False
    #: Whether each fold's model at the chosen alpha is wanted.
    fold_models: bool = False


class FoldModels(NamedTuple):
    coefs: Matrix  # (f, t, p)
    intercepts: Matrix  # (f, t)

    @classmethod
    def of(cls, models: Sequence[tuple[Vector, float]], folds: int) -> Self:
        """`models` are listed by fold, and within a fold by target."""
        coefs, intercepts = map(np.array, zip(*models, strict=True))
        return cls(coefs.reshape(folds, -1, coefs.shape[-1]), intercepts.reshape(folds, -1))


@dataclass(frozen=True)
class Search:
    """Over c families, a alphas and f folds, for t targets."""

    alphas: Matrix  # (c, a)
    #: Weighted mean squared errors on the test rows, averaged over the targets.
    errors: Matrix  # (c, a, f)
    #: The chosen family, and the place of the chosen alpha.
    family: int
    alpha: int
    #: The chosen fit of each target on all the rows, and the chosen family's whole path.
    results: list[Result]
    coef_path: Matrix  # (t, p, a)
    features: Features
    #: The mean test error of the model with no features, and the variance of the targets.
    trivial_error: float
    variance: float
    #: If the rules ask for them: at the chosen alpha, and with only the free columns, if any.
    fold_models: FoldModels | None
    covariate_models: FoldModels | None


class _Searcher:
    """Holds the paths so far, each of which can be taken further."""

    def __init__(
        self, problem: Problem, strategy: str, families: Sequence[Family], grid: Grid
    ) -> None:
        work = Workload(all(family.penalty.is_sparse for family in families))
        self._problem, self._families, self._size = problem, families, grid.size
        self._groups = FoldGroups(problem, strategy, work)
        self._targets = range(problem.inputs.targets.shape[1])
        self.objective = objective = self._groups.open(0).objective
        self._penalties = [family.on(objective.summary) for family in families]
        self.grids = [grid.values(problem, objective, each) for each in self._penalties]
        #: By group, or None for all the rows, and then by the job's name.
        self._paths: dict[int | None, dict[str, list[Outcome]]] = defaultdict(dict)
        self._trivial: dict[int, Matrix] = {}
        self._length = 0
        # With one family, the final path is known to be wanted, and can share the folds' passes.
        self._rides = (
            len(families) == len(self._groups) == 1 and self._groups.open(0).route.shares_passes
        )

    def _fold_jobs(self, group: int) -> list[Job]:
        objective, splits = self._groups.open(group).objective, self._groups.splits(group)
        summary = objective.summary
        if group not in self._trivial:
            self._trivial[group] = objective.null_errors()
        return [
            Job(f"{c}-fold{fold}-{t}", penalty, grid, fold, t, keeps_x=False)
            for c, (family, grid) in enumerate(zip(self._families, self.grids, strict=True))
            for part in [family.part(splits)]
            for fold in range(1, len(summary.cross))
            for penalty in [part.on(summary, fold)]
            for t in self._targets
        ]

    def _final_jobs(self, family: int) -> list[Job]:
        penalty, grid = self._penalties[family], self.grids[family]
        return [Job(f"{family}-all-{t}", penalty, grid, target=t) for t in self._targets]

    def _path(self, group: int, job: Job) -> list[Outcome]:
        return self._paths[group if job.fold else None].setdefault(job.name, [])

    def _extend(self, group: int, jobs: list[Job], length: int) -> None:
        jobs = [job for job in jobs if len(self._path(group, job)) < length]
        paths = [self._path(group, job) for job in jobs]
        parts = [job.part(len(path), length) for job, path in zip(jobs, paths, strict=True)]
        for k, path in enumerate(paths):
            if length < self._size:
                parts[k] = parts[k].keeping_the_last()
            if path and path[-1].x.size:
                parts[k] = parts[k].starting_at(path[-1])
        found = self._groups.open(group).run(parts)
        for job, path, more in zip(jobs, paths, found, strict=True):
            path[-1:] = [fit.for_job(job, len(path) - 1) for fit in path[-1:]] + more

    def _errors(self, groups: range, may_pause: bool = False) -> Matrix:
        """Of shape (c, a, f), up to the present length. A pause makes that length shorter."""
        tables = []
        for group in groups:
            paths = self._paths[group]
            final = self._final_jobs(0) if self._rides else []
            known = [*paths.values(), *(self._path(group, job) for job in final)]
            if not paths or min(map(len, known)) < self._length:
                jobs = [replace(job, may_pause=may_pause) for job in self._fold_jobs(group) + final]
                self._extend(group, jobs, self._length)
                self._length = min(self._length, *(len(self._path(group, job)) for job in jobs))
            found = np.array([[fit.error for fit in p[: self._length]] for p in paths.values()])
            shape = len(self._families), -1, len(self._targets), self._length
            tables.append(found.reshape(shape).mean(axis=2))
        return np.concatenate(tables, axis=1).transpose(0, 2, 1)

    def errors(self, patience: int | None) -> Matrix:
        """Of shape (c, a, f). It ends once every family has run out of patience."""
        paths = len(self._targets) * (len(self._families) * len(self._problem.splits) + self._rides)
        progress.phase("Cross-validating", paths * self._size)
        everything = range(len(self._groups))
        if patience is None:
            self._length = self._size
            return self._errors(everything)
        rows = self._problem.inputs.matrix.shape[0]
        rules = [
            Patience(
                patience, int(np.count_nonzero(grid > last_turn(self.objective, rows, penalty)))
            )
            for grid, penalty in zip(self.grids, self._penalties, strict=True)
        ]
        least = self._groups.open(0).route.batch(self._final_jobs(0)[0]) // paths
        errors = np.empty((len(rules), 0, 1))
        # Going back to a group costs its first pass again, so the first one scouts for the rest.
        for groups in range(1), everything:
            while True:
                errors = self._errors(groups, len(everything) == 1) if self._length else errors
                curves = list(zip(rules, mean_errors(errors), strict=True))
                needed = min(self._size, max(rule.needed(curve) for rule, curve in curves))
                if needed <= self._length:
                    break
                likely = max(rule.likely(curve) for rule, curve in curves)
                self._length = min(self._size, max(likely, self._length + least))
        return errors[:, :needed]

    def trivial_error(self) -> float:
        by_fold = np.concatenate(list(self._trivial.values())).mean(axis=1)
        return float(mean_errors(by_fold[None, None])[0, 0])

    def final_paths(self, family: int, length: int) -> list[list[Outcome]]:
        jobs = self._final_jobs(family)
        if not self._rides:
            progress.phase("Fitting all the rows", len(jobs) * length)
            self._extend(len(self._groups) - 1, jobs, length)
        paths = [path for group in self._paths.values() for path in group.values()]
        warn_unconverged(
            (fit for path in paths for fit in path[:length]), self._problem.control.tol
        )
        return [self._paths[None].pop(job.name)[:length] for job in jobs]

    def fold_models(
        self, family: int, alpha: int, guesses: list[Outcome]
    ) -> tuple[FoldModels, FoldModels | None]:
        """At that alpha, and with only the free columns, if there are any."""
        folds = len(self._problem.splits)
        progress.phase("Scoring the folds", folds * len(guesses))
        models: list[tuple[Vector, float]] = []
        alone: list[tuple[Vector, float]] = []
        for group in range(len(self._groups)):
            jobs = [
                replace(
                    job.part(alpha, alpha + 1).starting_at(guesses[job.target]),
                    name=f"whole-{job.name}",
                    keeps_x=True,
                )
                for job in self._fold_jobs(group)
                if job.name.startswith(f"{family}-")
            ]
            workspace = self._groups.open(group)
            objective = workspace.objective
            for job, (fit,) in zip(jobs, workspace.run(jobs), strict=True):
                case = job.fold, job.target
                models.append(objective.model(*case, fit.x, fit.c))
                if self._problem.form.free.size:
                    alone.append(objective.model(*case, 0 * fit.x, objective.null_c(*case)))
        return FoldModels.of(models, folds), FoldModels.of(alone, folds) if alone else None

    def results(self, family: int, fits: list[Outcome]) -> list[Result]:
        workspace = self._groups.open(len(self._groups) - 1)
        return list(map(workspace.result, self._final_jobs(family), fits))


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


def cross_validate(
    inputs: Inputs,
    options: Options,
    families: Sequence[Family],
    splits: Sequence[Split],
    rules: Rules,
) -> Search:
    """Each fold is centred and scaled on its training rows alone."""
    if rules.one_standard_error and len(splits) < 2:
        raise ValueError("selection='1se' needs at least two folds, but cv gave one.")
    purpose = {"penalty": [family.identity() for family in families], **rules.grid.identity()}
    with open_problem(inputs, options, splits) as problem:
        problem = with_checkpoint(problem, options, purpose)
        if rules.patience is None and rules.grid.size > LONG_GRID:
            problem = replace(problem, on_pass=_Hint())
        searcher = _Searcher(problem, options.strategy, families, rules.grid)
        errors = searcher.errors(rules.patience)
        best, alpha = choose(errors, rules.one_standard_error)
        length, objective = errors.shape[1], searcher.objective
        paths = searcher.final_paths(best, length)
        chosen, models, alone = [path[alpha] for path in paths], None, None
        if rules.fold_models:
            models, alone = searcher.fold_models(best, alpha, chosen)
        results, variance = searcher.results(best, chosen), float(objective.variance().mean())
    alphas, trivial = np.array(searcher.grids)[:, :length], searcher.trivial_error()
    del searcher  # its columns make room for the path
    coefs = np.empty((len(paths), length, *results[0].coef.shape))
    for target, path in enumerate(paths):
        while path:  # letting go of each as it is copied, since a wide path is large
            fit = path.pop()
            coefs[target, len(path)] = objective.model(0, target, fit.x, fit.c)[0]
    listed = not isinstance(rules.grid.alphas, int)
    if alphas[best, alpha] == alphas[best, -1]:
        warn_if_still_falling(alphas[best], mean_errors(errors)[best], trivial, listed)
    return Search(
        alphas=alphas,
        errors=errors,
        family=best,
        alpha=alpha,
        results=results,
        coef_path=np.moveaxis(coefs, 1, -1).reshape(-1, inputs.matrix.shape[1], length),
        features=features_of(objective.summary),
        trivial_error=trivial,
        variance=variance,
        fold_models=models,
        covariate_models=alone,
    )
