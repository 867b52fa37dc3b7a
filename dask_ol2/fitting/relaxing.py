"""Relaxed models: (1 − relax)·x + relax·x̂, where x̂ is the refit of x on its tie clusters."""

from collections.abc import Sequence

import numpy as np

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.data.inputs import load
from dask_ol2.fitting.workspace import Workspace
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.jobs import Compact, Job, Outcome
from dask_ol2.solvers.refits import Tied
from dask_ol2.solvers.relaxing import Relaxing
from dask_ol2.storage.tally import Tally

#: With fewer rows than this for each cluster, a refit would fit mostly noise, so x̂ is x.
ROWS_PER_CLUSTER = 2


def to_refit(job: Job, fit: Outcome, rows: int) -> Tied | None:
    """None where x̂ is x."""
    compact = fit.compact()
    if not (job.penalty.is_sparse and compact.entries.size):
        return None
    tied = Tied(job.fold, job.target, compact, job.penalty)
    if ROWS_PER_CLUSTER * compact.entries.size <= rows:  # which spares finding the clusters
        return tied
    return tied if ROWS_PER_CLUSTER * tied.clusters.starts.size <= rows else None


def training_rows(problem: Problem) -> list[int]:
    """For each fold, how many of its rows have any weight."""
    is_used = np.ones(problem.inputs.matrix.shape[0], dtype=bool)
    if (weights := problem.inputs.weights) is not None:
        is_used = load(weights, Tally(), problem.runner.compute)[:, 0] > 0
    return [int(is_used.sum()), *(int(split.train[is_used].sum()) for split in problem.splits)]


def refits(
    workspace: Workspace, fits: Sequence[tuple[Job, Outcome]], shares: Vector
) -> tuple[list[Compact | None], Matrix]:
    """Each fit's, or None where x̂ is x, and its test errors at these shares of it."""
    errors = np.repeat([fit.error for _, fit in fits], shares.size).reshape(-1, shares.size)
    found: list[Compact | None] = [None] * len(fits)
    if not shares.any():
        return found, errors
    rows = training_rows(workspace.problem)
    wanted = {
        k: tied for k, (job, fit) in enumerate(fits) if (tied := to_refit(job, fit, rows[job.fold]))
    }
    relaxing = Relaxing(shares[shares > 0], workspace.problem.control)
    if ends := workspace.refit(list(wanted.values()), relaxing):
        errors[np.ix_(np.array(list(wanted)), shares > 0)] = [end.errors for end in ends]
    for (k, tied), end in zip(wanted.items(), ends, strict=True):
        found[k] = Compact(tied.fit.entries, end.values, end.c)
    return found, errors


def mixed(fit: Compact, refit: Compact | None, share: float) -> Compact:
    return fit if refit is None else fit.towards(refit, share)


def with_refit(fit: Outcome, refit: Compact, relax: float) -> Outcome:
    """Its objective and gap are still those of x. One that was `compacted` stays so."""
    model = fit.compact().towards(refit, relax)
    if fit.kept:
        return fit._replace(c=model.c, kept=model)
    return fit._replace(x=model.whole(fit.x.size), c=model.c)


def relaxed(
    workspace: Workspace, fits: Sequence[tuple[Job, Outcome]], relax: float
) -> list[Outcome]:
    found = refits(workspace, fits, np.array([float(relax > 0)]))[0]
    pairs = zip(fits, found, strict=True)
    return [with_refit(fit, refit, relax) if refit else fit for (_, fit), refit in pairs]
