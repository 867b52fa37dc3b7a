"""Which features matter: one half of the rows proposes some, and the other half tests them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_ol2 import progress, sequences
from dask_ol2.arrays import Indices, Mask, Matrix, Vector
from dask_ol2.data.inputs import Inputs
from dask_ol2.design.study import Split
from dask_ol2.driver.planner import Plan
from dask_ol2.errors import DataWarning, warn
from dask_ol2.fitting.discoveries import Votes, grouped
from dask_ol2.fitting.family import Family
from dask_ol2.fitting.folds import FoldGroups
from dask_ol2.fitting.options import Options
from dask_ol2.fitting.sandwich import Sandwich
from dask_ol2.fitting.workspace import Workspace, open_problem, with_checkpoint
from dask_ol2.objective.penalties import ordered
from dask_ol2.objective.problem import Problem, Workload
from dask_ol2.results import warn_unconverged
from dask_ol2.solvers.jobs import Compact, Job, Outcome
from dask_ol2.solvers.refits import Tied
from dask_ol2.solvers.relaxing import Relaxing
from dask_ol2.solvers.score_tests import Correlations, Sample, ScoreTests, Tests

#: A half proposes the features of an ordered lasso with this q, and this share of the penalty
#: that would keep noise out. It can be so generous, since the other half has the last word.
Q, STRENGTH = 0.1, 0.55
#: The most features that one half may propose. Their square must be small.
MOST_PROPOSED = 2000
#: The other half tests one of them for so many of its rows or, if there are groups, of those.
ROWS_PER_TEST = 4


class Discovery(NamedTuple):
    """Correlated features that the data cannot tell apart, of which at least one matters."""

    #: The position of the column that was found most often.
    leader: int
    #: Those of the whole group, the leader first.
    members: tuple[int, ...]
    #: The share of the splits that found any of them.
    frequency: float
    #: The leader's coefficient, when all the leaders are fitted to all the rows with no penalty.
    #: With three classes or more, there is one for each class.
    effect: float | tuple[float, ...]


class Selection(NamedTuple):
    discoveries: list[Discovery]
    #: For each column, the share of the splits that found it.
    frequency: Vector
    #: The largest duality gap of any fit.
    gap: float
    #: The most iterations of any.
    n_iter: int
    n_passes: float
    plan: Plan


def step_up(p_values: Vector, fdr: float) -> Mask:
    """Those that pass the procedure of Benjamini and Hochberg."""
    ranked = np.sort(p_values)
    passing = ranked[ranked * ranked.size <= fdr * np.arange(1, ranked.size + 1)]
    return p_values <= passing.max(initial=-1.0)


@dataclass
class _Selector:
    groups: FoldGroups
    family: Family
    fdr: float
    sandwich: Sandwich | None
    #: The largest so far.
    gap: float = 0.0
    n_iter: int = 0

    def _each_group(self, backwards: bool = False) -> Iterator[tuple[Workspace, range]]:
        """With the numbers of its splits. To go back saves opening the last one again."""
        numbers = range(len(self.groups.problem.splits))
        for group in range(len(self.groups))[:: -1 if backwards else 1]:
            yield self.groups.open(group), numbers[self.groups.splits(group)]

    def _fitted(
        self, workspace: Workspace, name: str, noise: float, count: int | None = None
    ) -> list[Outcome]:
        """On so many of the workspace's halves, for noise of this standard deviation."""
        jobs, penalties = [], self.family.on_folds(workspace.objective.summary)
        for fold, split in enumerate(workspace.problem.splits[:count], 1):
            alpha = STRENGTH * noise / np.sqrt(np.count_nonzero(split.train))
            penalty, alphas = penalties[fold - 1], np.array([alpha])
            jobs.append(
                Job(f"{name}{fold}", penalty, alphas, fold, keeps_x=False, keeps_compact=True)
            )
        fits = [fit for (fit,) in workspace.run(jobs)]
        warn_unconverged(fits, workspace.problem.control.tol)
        self.gap = max(self.gap, *(fit.gap for fit in fits))
        self.n_iter = max(self.n_iter, *(fit.n_iter for fit in fits))
        return fits

    def proposals(self) -> list[Compact]:
        """For each split. A first fit takes all that the null model leaves to be noise."""
        first, count = self.groups.open(0), len(self.groups.problem.splits)
        objective = first.objective
        squares, form = objective.outset.squares, self.groups.problem.form
        if form.factors is not None:  # they must not pass for a difference in the noise
            factors = np.tile(form.factors, form.loss.outputs)[form.penalised(form.factors.size)]
            squares = squares * np.where(factors < np.inf, factors, 0.0) ** 2
        share = squares.max(initial=0.0) / objective.summary.spread.weight[0]
        noise = objective.outset.deviation * float(np.sqrt(share))
        if not (noise and objective.variance().all()):
            return []
        progress.phase("Proposing features", count + 2)
        errors = [fit.error for fit in self._fitted(first, "first", noise, 2)]
        noise *= min(1.0, float(np.sqrt(np.mean(errors) / objective.null_errors()[:2].mean())))
        workspaces = (workspace for workspace, _ in self._each_group())
        return [fit.compact() for own in workspaces for fit in self._fitted(own, "half", noise)]

    def votes(self, proposals: Sequence[Compact]) -> list[Votes]:
        """Each proposal is tested on the training rows of the split that is its reverse."""
        progress.phase("Testing them")
        problem, votes = self.groups.problem, []
        for workspace, numbers in self._each_group(backwards=True):
            fits = [
                Tied(fold, 0, _largest(fit)._replace(c=workspace.objective.null_c(fold, 0)))
                for fold, number in enumerate(numbers, 1)
                if (fit := proposals[number ^ 1]).entries.size
            ]
            samples = {t.fold: self._sample(problem, numbers[t.fold - 1]) for t in fits}
            method = ScoreTests(samples, self.fdr if self.sandwich else 0.0)
            tests = workspace.refit(fits, method)
            if self.sandwich:
                tests = self.sandwich.checked(workspace, fits, tests)
            votes += [self._votes(tied.fit, own) for tied, own in zip(fits, tests, strict=True)]
        return votes

    def _sample(self, problem: Problem, split: int) -> Sample:
        loss, rows = problem.form.loss, int(problem.splits[split].train.sum())
        each = max(1, loss.outputs - 1)
        # Rows that the free columns predict for certain add nothing to χ², and would seem to
        # lower the noise in the others.
        is_known = not loss.is_quadratic and problem.inputs.weights is None
        freedom = each * (rows - 1 - problem.form.free.size)
        groups = self.sandwich.count(problem.splits[split].train) if self.sandwich else rows
        most = min(freedom, each * groups) // ROWS_PER_TEST
        return Sample(freedom, float(each * rows * is_known), most)

    def _votes(self, fit: Compact, tests: Tests) -> Votes:
        columns = fit.entries % self.groups.problem.inputs.matrix.shape[1]
        # The weights come from the other half, so they cost no validity (Genovese et al., 2006).
        passed = tests.tested[step_up(tests.p_values / tests.weights, self.fdr)]
        return Votes(
            np.unique(columns[passed]), np.unique(columns[np.isin(tests.tested_as, passed)])
        )

    def _on_all_rows(self, entries: Indices) -> Tied:
        null_c = self.groups.current.objective.null_c(0, 0)
        return Tied(0, 0, Compact(entries, np.zeros(entries.size), null_c))

    def correlations(self, columns: Indices) -> Matrix:
        return self.groups.current.refit([self._on_all_rows(columns)], Correlations())[0]

    def effects(self, leaders: Indices) -> Matrix:
        """A row for each leader."""
        workspace, problem = self.groups.current, self.groups.problem
        outputs, p = problem.form.loss.outputs, problem.inputs.matrix.shape[1]
        tied = self._on_all_rows((p * np.arange(outputs)[:, None] + np.sort(leaders)).ravel())
        (refit,) = workspace.refit([tied], Relaxing(np.ones(1), problem.control))
        x = tied.fit._replace(values=refit.values).whole(outputs * p)
        effects = np.atleast_2d(workspace.objective.model(0, 0, x, refit.c)[0])[:, leaders].T
        return effects - effects.mean(axis=1, keepdims=True) * (outputs > 1)

    def discoveries(self, votes: Sequence[Votes]) -> list[Discovery]:
        if not (found := grouped(votes, len(self.groups.problem.splits), self.correlations)):
            return []
        leaders = np.array([members[0] for members, _ in found])
        effects = self.effects(leaders)
        scale = self.groups.current.objective.summary.scalings[0].scale[leaders]
        sizes, shares = np.abs(effects).max(axis=1) * scale, np.array([share for _, share in found])
        return [
            Discovery(members[0], members, share, tuple(own) if len(own) > 1 else own[0])
            for k in np.lexsort((-sizes, -shares))
            for (members, share), own in [(found[k], effects[k].tolist())]
        ]


def _largest(fit: Compact) -> Compact:
    kept = np.sort(np.argsort(-np.abs(fit.values), kind="stable")[:MOST_PROPOSED])
    return Compact(fit.entries[kept], fit.values[kept], fit.c)


def select(
    inputs: Inputs, options: Options, splits: Sequence[Split], fdr: float, sandwich: Sandwich | None
) -> Selection:
    """`splits` are as `halves` gives them. A checkpoint holds only fits, so it serves any `fdr`."""
    p = inputs.matrix.shape[1]
    weights = options.form.padded(sequences.bh(options.form.ranks(p), Q))
    family = Family(ordered(weights, np.zeros(weights.size)), per_weight=True)
    with open_problem(inputs, options, splits) as problem:
        problem = with_checkpoint(problem, options, {"selection": [Q, STRENGTH]})
        groups = FoldGroups(problem, options, Workload(sparse=True))
        selector = _Selector(groups, family, fdr, sandwich)
        proposals = selector.proposals()
        votes = selector.votes(proposals) if proposals else []
        discoveries = selector.discoveries(votes)
        passes, plan = groups.current.n_passes, groups.current.plan
    if discoveries and max(fit.entries.size for fit in proposals) > MOST_PROPOSED:
        warn(
            f"A half of the rows proposed more than {MOST_PROPOSED:,} features, and only so many "
            "were tested. Weaker ones may be missing from the discoveries.",
            DataWarning,
        )
    counts = np.bincount(np.concatenate([np.arange(0), *(v.found for v in votes)]), minlength=p)
    return Selection(discoveries, counts / len(splits), selector.gap, selector.n_iter, passes, plan)
