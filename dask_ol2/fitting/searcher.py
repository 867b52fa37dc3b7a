"""The paths of a search. Its folds, alphas and final fit share their passes over the data."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from dask_ol2 import progress
from dask_ol2.arrays import Matrix, Vector
from dask_ol2.fitting.curves import MOST_AHEAD, Patience, mean_errors
from dask_ol2.fitting.family import Family
from dask_ol2.fitting.folds import FoldGroups
from dask_ol2.fitting.grid import Grid, last_turn
from dask_ol2.fitting.predictions import FoldModel
from dask_ol2.fitting.relaxing import mixed, refits, relaxed, training_rows
from dask_ol2.fitting.workspace import Workspace
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.results import warn_unconverged
from dask_ol2.solvers.jobs import Compact, Job, Outcome

#: From a split's number and a model's `linear_scores`, its score on that split's test rows. Greater
#: is better, and it is NaN where those rows cannot give one.
Scorer: TypeAlias = Callable[[int, Matrix], float]

#: Dense fits that wait to be scored may take one over this of the client's allowance.
WAITING_PARTS = 4
#: A lasso's gap falls only as fast as its distance from the minimum, where a ridge's falls with the
#: square of that. So its folds, which only choose, stop at so many times the tolerance, up to this.
LASSO_SLACK, LOOSEST = 100, 1e-4


@dataclass(frozen=True)
class Rules:
    grid: Grid
    patience: int | None = None
    #: The shares of the refit that are tried.
    relax: tuple[float, ...] = (0.0,)
    scorer: Scorer | None = None
    #: As in `Patience`.
    negligible: float = 0.0
    ahead: int = MOST_AHEAD
    #: Only the first share is kept, once the least error of all the rows together is below the
    #: empty model's for so many rows.
    least_rows: float = 0.0


class Place(NamedTuple):
    """Of a model in a `Table`."""

    family: int
    share: int
    alpha: int


class Table(NamedTuple):
    """For c families, r shares of the refit, a alphas and f folds."""

    alphas: Matrix  # (c, a)
    #: Weighted mean deviances on the test rows, averaged over the targets.
    errors: Matrix  # (c, r, a, f)
    #: The scorer's, if there is one.
    scores: Matrix | None
    #: How many coefficients are not zero, on average over the folds. Zero where nothing needed it.
    sizes: Matrix  # (c, a)

    @property
    def losses(self) -> Matrix:
        """What the choice goes by. Less is better."""
        return self.errors if self.scores is None else -self.scores


class _Marks(NamedTuple):
    """Of a group's jobs, their fits so far, and each share of a fit's refit."""

    errors: Matrix  # (j, a, r)
    scores: Matrix
    sizes: Matrix  # (j, a, 1)


class Searcher:
    """Holds the paths so far, each of which can be taken further.

    Its `name` sets its jobs apart from those of another with the same checkpoint.
    """

    def __init__(
        self, groups: FoldGroups, families: Sequence[Family], rules: Rules, name: str = ""
    ) -> None:
        self.groups, self._families, self._rules, self._name = groups, families, rules, name
        self._problem, self._size, self._shares = (
            groups.problem,
            rules.grid.size,
            np.array(rules.relax),
        )
        self._targets = range(self._problem.inputs.targets.shape[1])
        self.objective = objective = groups.open(0).objective
        self._penalties = [family.on(objective.summary) for family in families]
        self._grids = [
            rules.grid.values(self._problem, objective, each) for each in self._penalties
        ]
        #: By group, or None for all the rows, and then by the job's name.
        self._paths: dict[int | None, dict[str, list[Outcome]]] = defaultdict(dict)
        self._marks: dict[int, _Marks] = {}
        self._trivial: dict[int, Matrix] = {}
        self._length = 0
        # With one family, the final path is known to be wanted. It can share the folds' passes, or
        # take a core that they leave idle.
        self._rides = len(families) == len(groups) == 1 and (
            groups.are_side_by_side or groups.open(0).route.shares_passes
        )

    def _slack(self, penalty: Regulariser) -> float:
        most = 1.0 if penalty.l2.any() else LASSO_SLACK
        return max(1.0, min(most, LOOSEST / self._problem.control.tol))

    def _fold_jobs(self, group: int, families: Sequence[int] | None = None) -> list[Job]:
        """By family, fold and target."""
        objective, splits = self.groups.open(group).objective, self.groups.splits(group)
        summary, is_scored = objective.summary, self._rules.scorer is not None
        if group not in self._trivial:
            self._trivial[group] = objective.null_errors()
        return [
            Job(
                f"{self._name}{c}-fold{fold}-{t}",
                penalty,
                self._grids[c],
                fold,
                t,
                keeps_x=is_scored and not penalty.is_sparse,
                keeps_compact=penalty.is_sparse and (is_scored or any(self._rules.relax)),
                slack=self._slack(penalty),
            )
            for c in families or range(len(self._families))
            for fold, penalty in enumerate(self._families[c].part(splits).on_folds(summary), 1)
            for t in self._targets
        ]

    def final_jobs(self, family: int) -> list[Job]:
        penalty, grid = self._penalties[family], self._grids[family]
        return [
            Job(f"{self._name}{family}-all-{t}", penalty, grid, target=t) for t in self._targets
        ]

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
        for job, path, more in zip(jobs, paths, self.groups.open(group).run(parts), strict=True):
            first = max(0, len(path) - 1)
            path += more
            if job.penalty.is_sparse and not job.fold:  # the last is the next stretch's start
                path[first:-1] = [fit.compacted() for fit in path[first:-1]]

    def _marked(self, group: int) -> int:
        return self._marks[group].sizes.shape[1] if group in self._marks else 0

    def _mark(self, group: int, jobs: list[Job]) -> None:
        """Refit and score the folds' new fits, up to the present length, and let go of them."""
        workspace, first, count = self.groups.open(group), self._marked(group), len(self._targets)
        paths, steps = [self._path(group, job) for job in jobs], range(first, self._length)
        # The targets of one model stand together, and so do the alphas of one fold.
        fits = [
            (jobs[j], paths[j][step])
            for k in range(0, len(jobs), count)
            for step in steps
            for j in range(k, k + count)
        ]
        found, errors = refits(workspace, fits, self._shares)
        scores = self._scores(workspace, self.groups.splits(group).start, fits, found)
        sizes = np.array([job.keeps_compact and fit.compact().values.size for job, fit in fits])
        new = [
            each.reshape(len(jobs) // count, len(steps), count, width)
            .swapaxes(1, 2)
            .reshape(len(jobs), len(steps), width)
            for each, width in (
                (errors, self._shares.size),
                (scores, self._shares.size),
                (sizes, 1),
            )
        ]
        if group in self._marks:
            both = zip(self._marks[group], new, strict=True)
            new = [np.concatenate([old[..., : own.shape[2]], own], axis=1) for old, own in both]
        self._marks[group] = _Marks(*new)
        for path in paths:  # its last is kept as a start, and so was the one before these
            for k in range(max(0, first - 1), min(self._length, len(path) - 1)):
                if path[k].kept or path[k].x.size:
                    path[k] = path[k].bare()

    def _scores(
        self,
        workspace: Workspace,
        first_split: int,
        fits: Sequence[tuple[Job, Outcome]],
        found: Sequence[Compact | None],
    ) -> Matrix:
        """Of shape (fits, shares). The targets of one model get the same."""
        scorer, shares, count = self._rules.scorer, self._shares.tolist(), len(self._targets)
        if scorer is None or not fits:
            return np.zeros((len(fits), len(shares)))
        # Scores are linear in the model, so those of x and x̂ give every mix.
        ends = [0.0, 1.0] if any(shares) else [0.0]
        models = [
            FoldModel(
                fits[k][0].fold,
                [mixed(fits[j][1].compact(), found[j], end) for j in range(k, k + count)],
            )
            for k in range(0, len(fits), count)
            for end in ends
        ]
        linear, table = workspace.linear_scores(models), []
        for fold, *_ in models[:: len(ends)]:
            own = [next(linear) for _ in ends]
            mixes = ((1 - share) * own[0] + share * own[-1] for share in shares)
            table.append([scorer(first_split + fold - 1, mix) for mix in mixes])
        return np.repeat(table, count, axis=0)

    def _advance(self, groups: range, may_pause: bool = False) -> None:
        """To the present length. A pause makes that length shorter."""
        for group in groups:
            if self._marked(group) >= self._length:
                continue
            folds, final = self._fold_jobs(group), self.final_jobs(0) if self._rides else []
            jobs = [replace(job, may_pause=may_pause) for job in folds + final]
            self._extend(group, jobs, self._length)
            self._length = min(self._length, *(len(self._path(group, job)) for job in jobs))
            self._mark(group, folds)

    def _gathered(self, groups: range, field: str) -> Matrix:
        """A field of the marks up to the present length. Of shape (c, r, a, f)."""
        tables = []
        for group in groups:
            found = getattr(self._marks[group], field)[:, : self._length, : self._shares.size]
            shape = len(self._families), -1, len(self._targets), *found.shape[1:]
            tables.append(found.reshape(shape).mean(axis=2))
        return np.concatenate(tables, axis=1).transpose(0, 3, 2, 1)

    def _longest_step(self, paths: int) -> int:
        """How many alphas may be fitted before they are marked."""
        is_sparse = all(penalty.is_sparse for penalty in self._penalties)
        if is_sparse or self._rules.scorer is None or len(self.groups) > 1:
            return self._size
        room = self._problem.runner.client_capacity.budget // WAITING_PARTS
        return max(1, room // (32 * paths * self._penalties[0].l1.size))

    def table(self) -> Table:
        """It ends once every family has run out of patience, at its best share for each alpha."""
        paths = len(self._targets) * (len(self._families) * len(self._problem.splits) + self._rides)
        progress.phase("Cross-validating", paths * self._size)
        everything, longest = range(len(self.groups)), self._longest_step(paths)
        if self._rules.patience is None:
            while self._length < self._size:
                self._length = min(self._size, self._length + longest)
                self._advance(everything)
            self._drop_refits(mean_errors(self._gathered(everything, "errors")))
        else:
            self._length = self._patient_length(self._rules.patience, paths, longest)
        errors, scores, sizes = (self._gathered(everything, field) for field in _Marks._fields)
        alphas = np.array(self._grids)[:, : self._length]
        return Table(alphas, errors, scores if self._rules.scorer else None, sizes[:, 0].mean(-1))

    def _patient_length(self, patience: int, paths: int, longest: int) -> int:
        rows, manner = (
            self._problem.inputs.matrix.shape[0],
            (self._rules.negligible, self._rules.ahead),
        )
        rules = [
            Patience(patience, int(np.count_nonzero(grid > turn)), *manner)
            for grid, penalty in zip(self._grids, self._penalties, strict=True)
            for turn in [last_turn(self.objective, rows, penalty)]
        ]
        least = self.groups.open(0).route.batch(self.final_jobs(0)[0]) // paths
        best = np.empty((len(rules), 0))
        # Going back to a group costs its first pass again, so the first one scouts for the rest.
        for groups in range(1), range(len(self.groups)):
            while True:
                if self._length:
                    self._advance(groups, len(self.groups) == 1)
                    best = mean_errors(self._gathered(groups, "errors")).min(axis=1)
                curves = list(zip(rules, best, strict=True))
                needed = min(self._size, max(rule.needed(curve) for rule, curve in curves))
                is_whole = len(groups) == len(self.groups)
                if self._length and is_whole and self._drop_refits(best[:, :needed]):
                    continue
                if needed <= self._length:
                    break
                likely = max(self._length + least, *(rule.likely(curve) for rule, curve in curves))
                self._length = min(self._size, likely, self._length + longest)
        return needed

    def _drop_refits(self, errors: Matrix) -> bool:
        """If these mean errors call for it, by `Rules.least_rows`. Whether it has just done so."""
        if self._shares.size == 1 or not self._rules.least_rows:
            return False
        total = errors.min() * training_rows(self._problem)[0]
        if total < self._rules.least_rows * np.nanmean(self.trivial_errors()):
            self._shares = self._shares[:1]
        return self._shares.size == 1

    def trivial_errors(self) -> Vector:
        """Of the model with no features, for each fold."""
        return np.asarray(np.concatenate(list(self._trivial.values())).mean(axis=1))

    def warn_unconverged(self) -> None:
        paths = [path for group in self._paths.values() for path in group.values()]
        fits = (fit for path in paths for fit in path[: self._length])
        warn_unconverged(fits, self._problem.control.tol)

    def final_paths(self, family: int) -> list[list[Outcome]]:
        """On all the rows, for each target. A fit may be `compacted`."""
        jobs = self.final_jobs(family)
        if not self._rides:
            progress.phase("Fitting all the rows", len(jobs) * self._length)
            self._extend(len(self.groups) - 1, jobs, self._length)
        self.warn_unconverged()
        return [self._paths[None].pop(job.name)[: self._length] for job in jobs]

    def relax(self, place: Place, paths: list[list[Outcome]]) -> None:
        """Replace the fits of the final paths by their relaxed models."""
        workspace, share = self.groups.open(len(self.groups) - 1), self._rules.relax[place.share]
        for job, path in zip(self.final_jobs(place.family), paths, strict=True):
            path[:] = relaxed(workspace, [(job, fit) for fit in path], share)

    def fold_models(self, group: int, place: Place, guesses: list[Outcome]) -> list[FoldModel]:
        """Fitted again, from a guess for each target."""
        workspace, count = self.groups.open(group), len(self._targets)
        jobs = [
            replace(
                job.part(place.alpha, place.alpha + 1).starting_at(guesses[job.target]),
                name=f"whole-{job.name}",
                keeps_x=True,
            )
            for job in self._fold_jobs(group, [place.family])
        ]
        fits = [(job, fit) for job, (fit,) in zip(jobs, workspace.run(jobs), strict=True)]
        models: list[Compact] = [
            fit.compact() for fit in relaxed(workspace, fits, self._rules.relax[place.share])
        ]
        return [FoldModel(jobs[k].fold, models[k : k + count]) for k in range(0, len(jobs), count)]
