"""One sparse fit of a matrix in memory, with no plan and no tasks, by `native/whole.c`.

Arranging passes costs more than such a fit does. Whatever is unusual, slow or left uncertified is
handed to a `Workspace`, which goes on from where this ended.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from dask_ol2 import native, progress
from dask_ol2.arrays import Matrix, Vector, sum_error
from dask_ol2.cluster import blas
from dask_ol2.cluster.capacity import parse_limit
from dask_ol2.cluster.inline import Inline
from dask_ol2.data.inputs import Inputs
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.data.stored import stored
from dask_ol2.driver.costs import square_is_slight
from dask_ol2.driver.planner import Plan
from dask_ol2.fitting.options import Options
from dask_ol2.fitting.workspace import Features
from dask_ol2.objective.likelihood.certificate import Certified, FreeStep, Gradient, certify
from dask_ol2.objective.likelihood.coordinates import Sizes
from dask_ol2.objective.losses.base import Totals
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.results import History, Result
from dask_ol2.solvers import compiled
from dask_ol2.solvers.base import Record
from dask_ol2.solvers.compiled_sets import LOSSES, Rows
from dask_ol2.solvers.jobs import Job

#: With more stored entries, threads pay for their arranging.
MOST_ENTRIES = 20_000_000
#: The vectors of n + p entries that it keeps.
VECTORS = 32
#: BLAS would wake its threads for a longer vector, and they would spin on beside our own.
LONG = 5000
REASON = "the matrix is in memory, and the l1 weights keep few features"


class Direct(NamedTuple):
    """A certified fit, or else where to go on from."""

    result: Result | None = None
    features: Features | None = None
    start: Vector | None = None
    start_c: Vector | None = None
    spent: int = 0
    is_slow: bool = False
    solvers: Mapping[str, int] = MappingProxyType({})

    def handed_on(self, job: Job) -> Job:
        job = replace(job, start=self.start, start_c=self.start_c, spent=self.spent)
        return replace(job, descent_was_slow=self.is_slow, solvers=self.solvers)


def accepts(inputs: Inputs, options: Options, penalty: Regulariser) -> bool:
    form, matrix = options.form, inputs.matrix
    is_here = options.client is None and options.checkpoint is None and options.strategy == "auto"
    is_here &= options.member is None
    is_known = form.loss.name in LOSSES and form.loss.is_sum_over_rows
    is_known &= not form.free.size and form.factors is None and inputs.targets.shape[1] == 1
    is_held = all(type(source) is MemorySource for source in inputs.sources)
    if not (is_here and is_known and is_held and matrix.size <= MOST_ENTRIES):
        return False
    return compiled.knows(penalty, options.control) and not (
        form.loss.is_quadratic and square_is_slight(matrix)
    )


def _vector(source: Any) -> Vector | None:
    if source is None:
        return None
    values = source.array.toarray() if source.sparse else source.array
    return np.asarray(values[:, 0], np.float64)


def _rows(inputs: Inputs, options: Options) -> tuple[Rows, float, Vector] | None:
    """With their total weight, and the first c. None if there is a fault for others to name."""
    loss, n = options.form.loss, inputs.matrix.shape[0]
    y, weights, offset = map(_vector, (inputs.targets, inputs.weights, inputs.offset))
    assert y is not None
    if not all(math.isfinite(np.dot(v, v)) for v in (y, weights, offset) if v is not None):
        return None
    weight = float(n if weights is None else weights.sum())
    if not weight > 0 or (weights is not None and weights.min() < 0):
        return None
    loss.check(y, 0)
    mean = np.array([y.sum() if weights is None else weights @ y]) / weight
    if loss.lacks(mean):
        return None
    c = loss.link(mean)[: int(options.fit_intercept)]
    if offset is not None:
        c = c - np.average(offset, weights=weights)
    return Rows(loss.name, y, weights, offset, np.ones((c.size, n))), weight, c


def _certified(
    rows: Rows, options: Options, penalty: Regulariser, found: Matrix, c: Vector, scores: Vector
) -> Certified:
    """The correlations are the compiled method's own products. All else is worked out afresh."""
    (x, correlation, squares, _, _, scale), loss = found, options.form.loss
    weights = np.ones(scores.size) if rows.weights is None else rows.weights
    scores = (scores + c.sum() if rows.offset is None else scores + c.sum() + rows.offset)[None]
    local, weight = loss.at(rows.y, scores), float(weights.sum())
    totals = Totals(*Totals.table(local, scores, weights, None)[0].tolist())
    step = FreeStep.of_intercept(
        float(weights @ local.residual[0]), totals.curvature, weight, c.size
    )
    gradient = Gradient(x, c[None], totals, step, correlation, sum_error(scores.size))
    return certify(gradient, loss, penalty, Sizes(np.sqrt(squares) / scale, weight))


def attempt(inputs: Inputs, options: Options, penalty: Regulariser) -> Direct:
    """Empty unless it `accepts` the fit."""
    return (
        fit(inputs, options, lambda _: penalty) if accepts(inputs, options, penalty) else Direct()
    )


def fit(inputs: Inputs, options: Options, penalty_for: Callable[[float], Regulariser]) -> Direct:
    """For inputs that it `accepts`. The penalty may depend on the rows' total weight."""
    with progress.showing(options.progress) if options.progress else nullcontext():
        progress.phase("Solving", 1)
        found = _fit(inputs, options, penalty_for)
        progress.finished(found.result is not None)
    return found


def _fit(inputs: Inputs, options: Options, penalty_for: Callable[[float], Regulariser]) -> Direct:
    source, capacity = inputs.matrix, Inline(parse_limit(options.memory_limit)).capacity
    assert isinstance(source, MemorySource)
    (n, p), matrix = source.shape, stored(source.array)
    memory = 8 * (source.size * (1 + 3 * source.sparse) + VECTORS * (n + p))
    with np.errstate(all="ignore"), blas.one_thread() if n > LONG else nullcontext():
        if matrix is None or memory > capacity.budget or not (known := _rows(inputs, options)):
            return Direct()
        rows, weight, c = known
        penalty, found, fitted = penalty_for(weight), np.zeros((6, p)), np.zeros(n)
        aim = compiled.aim(penalty, 0.9 * options.tol)
        limits = options.max_iter // 2, compiled.MOST_WORK, 0
        steps, passes, is_slow, active_set_steps, newton_steps = native.routines.fit_whole(
            matrix, rows.packed(), options.standardize, aim, found, c, fitted, limits
        )
        if not passes:
            return Direct()
        point = _certified(rows, options, penalty, found, c, fitted)
    x, _, _, mean, deviation, scale = found
    solvers = compiled.by_solver(steps, active_set_steps, newton_steps)
    if not point.gap <= options.tol:
        is_sound = x.any() and point.gap < 1
        return Direct(None, None, x.copy(), c, steps, is_slow, solvers) if is_sound else Direct()
    steps = max(steps, 1)
    result = Result(
        coef=x / scale,
        intercept=float(c.sum()),
        objective=point.objective,
        gap=point.gap,
        converged=True,
        stop_reason="gap",
        n_iter=steps,
        n_passes=source.passes_spent + float(passes),
        strategy="working_set",
        plan=Plan("working_set", REASON, memory, capacity.limit, tuple(solvers.items())),
        history=History.of([Record(steps, point.objective, point.gap)]),
    )
    return Direct(result, Features(mean.copy(), deviation.copy()))
