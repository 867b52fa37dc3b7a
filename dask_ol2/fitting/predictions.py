"""The linear scores of many models on the rows that are being searched."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dask_ol2.arrays import Matrix
from dask_ol2.design.base import Design
from dask_ol2.driver.routes.refits import held_part
from dask_ol2.objective.base import Objective
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.jobs import Compact

#: The vectors of one product may take one over this of the client's allowance.
VECTOR_PARTS = 8


class FoldModel(NamedTuple):
    fold: int
    #: One for each target, from this one on.
    fits: Sequence[Compact]
    target: int = 0


def linear_scores(
    problem: Problem, objective: Objective, design: Design, models: Sequence[FoldModel]
) -> Iterator[Matrix]:
    """For each model, of shape (scores of a row, n), without the offset.

    Only the columns that they use are read, and as many models as there is room for share a pass.
    """
    (n, p), outputs = design.shape, problem.form.loss.outputs
    is_used = np.zeros(p, dtype=bool)
    is_used[problem.form.free] = True
    for fit in (fit for model in models for fit in model.fits):
        is_used[fit.entries % p] = True
    is_used[0] |= not is_used.any()
    part = held_part(problem, design, is_used.nonzero()[0])
    design, columns = (design, slice(None)) if part is None else (part, is_used)
    each = outputs * len(models[0].fits)
    most = problem.runner.client_capacity.budget // (8 * VECTOR_PARTS * (n + design.shape[1]))
    step = max(1, design.make_room(min(most, each * len(models))) // each)
    for some in (models[k : k + step] for k in range(0, len(models), step)):
        found = (
            objective.model(fold, target, fit.whole(outputs * p), fit.c)
            for fold, fits, first in some
            for target, fit in enumerate(fits, first)
        )
        coefs, intercepts = zip(*((coef[..., columns], c) for coef, c in found), strict=True)
        stacked, constants = np.vstack(coefs), np.hstack(intercepts)
        if design.shift is not None:
            constants = constants + stacked @ design.shift
        yield from (design.forward(stacked) + constants[:, None]).reshape(len(some), each, n)
