"""Fits as the estimators need them: on their scale of alpha, for many targets, and in batches."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_ol2.arrays import Block, Matrix, Vector
from dask_ol2.cluster.inline import Inline
from dask_ol2.data.inputs import Inputs
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.design.moments import Moments
from dask_ol2.driver.costs import subsets_beat_a_square
from dask_ol2.driver.planner import FEW_FEATURES
from dask_ol2.driver.routes.gram import Gram, fit_gram, refit_gram
from dask_ol2.errors import ConvergenceWarning, MemoryLimitError, warn
from dask_ol2.fitting import direct
from dask_ol2.fitting.family import Family
from dask_ol2.fitting.options import Options
from dask_ol2.fitting.predictions import FoldModel
from dask_ol2.fitting.relaxing import relaxed, to_refit, with_refit
from dask_ol2.fitting.workspace import (
    Features,
    Workspace,
    as_reported,
    features_of,
    make_result,
    open_problem,
    open_workspace,
    widened,
    with_checkpoint,
)
from dask_ol2.objective.form import PLAIN
from dask_ol2.objective.least_squares.gram import FoldGram, objective_of
from dask_ol2.objective.problem import Problem, Workload
from dask_ol2.results import Result, warn_unconverged
from dask_ol2.solvers.jobs import Compact, Job
from dask_ol2.solvers.relaxing import Relaxing
from dask_ol2.solvers.saved_fits import SavedFits

#: Moments are kept from a plain fit, for later rows to be added to, up to this many features.
KEPT_FEATURES = 2000
#: A direct fit sums none, and keeps a copy of a matrix up to this size in their place.
KEPT_BYTES = 16 * 2**20


class KeptRows:
    """Stands for the rows' moments until they are needed. A pickle gets those, and no row."""

    def __init__(self, inputs: Inputs) -> None:
        given: list[Any] = [inputs.matrix, inputs.targets, inputs.weights]
        self._parts = [each and (_copy(each.array), each.name) for each in given]

    def moments(self) -> Moments:
        matrix, targets, weights = (each and MemorySource(*each) for each in self._parts)
        with open_problem(Inputs(matrix, targets, weights), Options(progress=False)) as problem:
            return Gram(problem).moments()

    def __reduce__(self) -> tuple[Any, ...]:
        return Moments, tuple(vars(self.moments()).values())


def _copy(block: Block) -> Block:
    return block.copy("K") if isinstance(block, np.ndarray) else copy.deepcopy(block)


def _would_sum_moments(inputs: Inputs, options: Options) -> bool:
    """Whether the planner would, so that `partial_fit` may go on from this fit."""
    (n, p), matrix = inputs.matrix.shape, inputs.matrix
    if not options.form.loss.is_quadratic or p > min(KEPT_FEATURES, max(n, FEW_FEATURES)):
        return False
    problem = Problem(
        inputs=inputs,
        transform=options.transform(matrix),
        runner=Inline(None),
        control=options.control,
    )
    return not subsets_beat_a_square(problem, Workload(sparse=True))


@dataclass(frozen=True)
class Fitted:
    #: One for each target.
    results: list[Result]
    #: Of all the rows so far, where they were summed and are small enough to keep.
    moments: Moments | KeptRows | None
    features: Features
    #: The model's `linear_scores`, where its loss needs them for a baseline.
    scores: Matrix | None = None


def kept_moments(workspace: Workspace) -> Moments | None:
    small = workspace.problem.inputs.matrix.shape[1] <= KEPT_FEATURES
    return workspace.moments() if small else None


def fit_targets(
    inputs: Inputs, options: Options, family: Family, alpha: float, relax: float
) -> Fitted:
    """One fit for each column of the targets. They share their passes."""
    first = direct.Direct()
    if not relax and direct.accepts(inputs, options, family.penalty):
        is_owed = _would_sum_moments(inputs, options)
        if not is_owed or inputs.matrix.nbytes <= KEPT_BYTES:
            first = direct.fit(
                inputs, options, lambda weight: family.at(family.penalty, weight).scaled(alpha)
            )
        if first.result and first.features:
            return Fitted([first.result], KeptRows(inputs) if is_owed else None, first.features)
    with open_problem(inputs, options) as problem:
        problem = with_checkpoint(problem, options, {"penalty": family.identity(), "alpha": alpha})
        work = family.workload(alpha, inputs.matrix.shape[0])
        workspace = open_workspace(problem, options, work)
        summary, targets = workspace.objective.summary, range(inputs.targets.shape[1])
        penalty, alphas = family.on(summary), np.array([alpha])
        jobs = [first.handed_on(Job(f"target{t}", penalty, alphas, target=t)) for t in targets]
        fits = [(job, path[0]) for job, path in zip(jobs, workspace.solve(jobs), strict=True)]
        final, scores = relaxed(workspace, fits, relax), None
        if not problem.form.loss.has_intercept:
            (scores,) = workspace.linear_scores([FoldModel(0, [fit.compact() for fit in final])])
        results = list(map(workspace.result, jobs, final))
        return Fitted(results, kept_moments(workspace), features_of(summary), scores)


def fit_more_rows(
    inputs: Inputs,
    options: Options,
    family: Family,
    alpha: float,
    relax: float,
    before: Moments | None,
    guesses: Sequence[Vector] | None = None,
) -> Fitted:
    """Fit the rows behind `before` together with these. `guesses` holds a coef for each target."""
    if options.strategy not in ("auto", "gram"):
        raise ValueError(
            f"partial_fit merges moments, so strategy must be 'auto' or 'gram', got "
            f"{options.strategy!r}."
        )
    if options.checkpoint is not None:
        raise ValueError("partial_fit takes no checkpoint: set checkpoint=None.")
    p = inputs.matrix.shape[1]
    with open_problem(inputs, options) as problem:
        try:
            workspace = Workspace(
                replace(problem, form=PLAIN),
                "gram",
                Workload(family.penalty.is_sparse, keeps_moments=True),
            )
        except MemoryLimitError as error:
            raise MemoryLimitError(
                f"partial_fit needs the {p:,} × {p:,} moments to fit in memory; fit does not. "
                f"{error}"
            ) from None
        moments = workspace.moments()
    assert moments is not None
    moments = moments if before is None else before.merged(moments)
    objective, is_certain = objective_of(problem.transform, p, problem.form.free, [moments])
    summary, targets = objective.summary, range(inputs.targets.shape[1])
    penalty, gram = family.on(summary), FoldGram(moments, objective)
    jobs = widened(problem, [Job("", penalty, np.array([alpha]), target=t) for t in targets])
    if guesses is not None:
        scale = summary.scalings[0].scale
        starts = np.array(guesses) * np.where(scale < np.inf, scale, 0.0)
        starts = starts if penalty.is_signed else np.maximum(starts, 0.0)
        jobs = [replace(job, start=x) for job, x in zip(jobs, starts, strict=True)]
    outcomes = [
        as_reported(
            objective, job, fit_gram(gram, job, options.control, SavedFits())[0], options.tol
        )
        for job in jobs
    ]
    for k, job in enumerate(jobs if relax else ()):
        if tied := to_refit(job, outcomes[k], moments.rows):
            refit = refit_gram(
                gram, tied, summary.scalings[0].squares, Relaxing(np.empty(0), options.control)
            )
            end = Compact(tied.fit.entries, refit.values, refit.c)
            outcomes[k] = with_refit(outcomes[k], end, relax)
    warn_unconverged(outcomes if is_certain else [], options.tol)
    if not is_certain:
        outcomes = [fit._replace(gap=1.0, stop_reason="precision") for fit in outcomes]
        warn(
            "The fit is not certified: the unpenalized columns are linearly dependent, or nearly "
            "so, and the sums that partial_fit keeps have too few digits to tell which. Drop a "
            "column that the others explain, centre a column before taking its powers, or use fit.",
            ConvergenceWarning,
        )
    results = [
        make_result(objective, job, outcome, options.tol, workspace.n_passes, workspace.plan)
        for job, outcome in zip(jobs, outcomes, strict=True)
    ]
    return Fitted(results, moments, features_of(summary))
