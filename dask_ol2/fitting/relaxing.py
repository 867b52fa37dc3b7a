"""Relaxed models: (1 − relax)·x + relax·x̂, where x̂ is the refit of x on its tie clusters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dask_ol2.arrays import Vector
from dask_ol2.data.inputs import load
from dask_ol2.fitting.workspace import Workspace
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.jobs import Job, Outcome
from dask_ol2.solvers.refits import Tied
from dask_ol2.solvers.relaxing import Refit, Relaxing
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
) -> list[Refit]:
    """Each fit's, with its test errors at these shares of it. They share their passes."""
    rows = training_rows(workspace.problem) if shares.any() else None
    tied = [rows and to_refit(job, fit, rows[job.fold]) for job, fit in fits]
    wanted = [each for each in tied if each]
    relaxing = Relaxing(shares[shares > 0], workspace.problem.control)
    found = iter(workspace.refit(wanted, relaxing))
    results = []
    for each, (_, fit) in zip(tied, fits, strict=True):
        errors = np.full(shares.size, fit.error)
        if each:
            values, c, errors[shares > 0] = next(found)
        else:
            _, values, c = fit.compact()
        results.append(Refit(values, c, errors))
    return results


def with_refit(fit: Outcome, refit: Refit, relax: float) -> Outcome:
    """Its objective and gap are still those of x. One that was `compacted` stays so."""
    mixed = refit.mixed(fit.compact(), relax)
    if fit.kept:
        return replace(fit, c=mixed.c, kept=mixed)
    return replace(fit, x=mixed.whole(fit.x.size), c=mixed.c)


def relaxed(
    workspace: Workspace, fits: Sequence[tuple[Job, Outcome]], relax: float
) -> list[Outcome]:
    if not relax:
        return [fit for _, fit in fits]
    found = refits(workspace, fits, np.ones(1))
    return [with_refit(fit, refit, relax) for (_, fit), refit in zip(fits, found, strict=True)]
