"""One sparse fit of a matrix in memory, with no plan and no tasks, by `native/path.c`.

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
import scipy.sparse as sp

from dask_ol2 import progress
from dask_ol2.arrays import EPSILON, Block, Vector, sum_error
from dask_ol2.cluster import blas
from dask_ol2.cluster.capacity import parse_limit
from dask_ol2.cluster.inline import Inline
from dask_ol2.data.inputs import Inputs
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.data.statistics import SHIFT_BELOW
from dask_ol2.data.stored import column_sums, stored
from dask_ol2.design.squares import add_square
from dask_ol2.driver.costs import square_is_slight
from dask_ol2.driver.planner import Plan, solved_by
from dask_ol2.fitting.options import Options
from dask_ol2.fitting.workspace import Features
from dask_ol2.objective.losses.base import Loss
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.results import History, Result
from dask_ol2.solvers import compiled_paths as paths
from dask_ol2.solvers.base import Record
from dask_ol2.solvers.held import room_in
from dask_ol2.solvers.jobs import Job

#: With more stored entries, threads pay for their arranging.
MOST_ENTRIES = 20_000_000
#: The vectors of n + p entries that it keeps.
VECTORS = 32
REASON = "the matrix is in memory, and the l1 weights keep few features"
SQUARE_REASON = "the matrix is in memory, and its sparse rows are short"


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
    is_known = form.loss.name in paths.LOSSES and form.loss.outputs == 1
    is_known &= form.loss.is_sum_over_rows
    is_known &= not form.free.size and form.factors is None and inputs.targets.shape[1] == 1
    is_held = all(type(source) is MemorySource for source in inputs.sources)
    if not (is_here and is_known and is_held and matrix.size <= MOST_ENTRIES):
        return False
    return penalty.is_sparse and paths.knows(penalty, options.control)


def _vector(source: Any) -> Vector | None:
    if source is None:
        return None
    values = source.array.toarray() if source.sparse else source.array
    return np.asarray(values[:, 0], np.float64)


def _dot(a: Vector, b: Vector) -> float:
    """Not by NumPy's BLAS, whose threads would then spin on beside those of SciPy's."""
    return float((a * b).sum())


class _Rows(NamedTuple):
    y: Vector
    weights: Vector
    offset: Vector | None
    weight: float
    #: The first intercept, if there is one.
    c: Vector


def _rows(inputs: Inputs, options: Options) -> _Rows | None:
    """None if there is a fault for others to name."""
    loss, n = options.form.loss, inputs.matrix.shape[0]
    y, weights, offset = map(_vector, (inputs.targets, inputs.weights, inputs.offset))
    assert y is not None
    if not all(math.isfinite(_dot(v, v)) for v in (y, weights, offset) if v is not None):
        return None
    weights = np.ones(n) if weights is None else weights
    if not (weight := float(weights.sum())) > 0 or weights.min() < 0:
        return None
    loss.check(y, 0)
    if loss.is_quadratic and offset is not None:
        y, offset = y - offset, None
    mean = np.array([_dot(weights, y) / weight])
    if loss.lacks(mean):
        return None
    c = loss.link(mean)[: int(options.fit_intercept)]
    shift = 0.0 if offset is None else _dot(weights, offset) / weight
    return _Rows(y, weights, offset, weight, c - shift)


class _Survey(NamedTuple):
    features: Features
    #: What each column is multiplied by, and its norm then.
    scales: Vector
    norms: Vector
    #: At the first point, unless an offset makes them cost another pass.
    correlation: Vector | None


def _survey(matrix: Block, rows: _Rows, options: Options) -> _Survey | None:
    """One pass. None if a column overflows, or must be shifted before it can be summed."""
    scores = np.full((1, rows.y.size), rows.c.sum())
    vectors = np.array(
        [rows.weights, rows.weights * options.form.loss.at(rows.y, scores).residual[0]]
    )
    if (found := column_sums(matrix, vectors, squared=True)) is None:
        return None
    (sums, correlation), squares = found
    mean = sums / rows.weight
    scatter = squares - sums * mean
    if not ((scatter >= SHIFT_BELOW * squares).all() and math.isfinite(squares.sum())):
        return None
    deviation, scales = np.sqrt(scatter / rows.weight), np.ones(mean.size)
    if options.standardize:
        np.divide(1, deviation, out=scales, where=scatter > 0)
    known = correlation * scales if rows.offset is None else None
    return _Survey(Features(mean, deviation), scales, np.sqrt(squares) * scales, known)


def _as_columns(matrix: Any, rows: _Rows, survey: _Survey, loss: Loss, budget: int) -> paths.Data:
    free = np.full((rows.c.size, rows.y.size), 1 / math.sqrt(rows.weight))
    packed = paths.packed_rows(loss, rows.y, rows.weights, None, rows.offset, free)
    sizes = survey.norms, sum_error(rows.y.size), 1.0, room_in(budget)
    return paths.Data(matrix, packed, survey.scales, *sizes)


def _as_moments(block: Block, rows: _Rows, survey: _Survey) -> paths.Data:
    """Of least squares on a sparse matrix, with any intercept projected out. One more pass."""
    assert survey.correlation is not None
    mean, weights, block = survey.features.mean, rows.weights, block.tocsr()
    if (weights != 1).any():
        block = sp.diags_array(np.sqrt(weights)) @ block
    gram = -rows.c.size * rows.weight * np.outer(mean, mean)
    add_square(gram, block.astype(np.float64, copy=False))
    gram *= np.outer(survey.scales, survey.scales)
    squares, size = _dot(weights, (rows.y - rows.c.sum()) ** 2), _dot(weights, rows.y**2) ** 0.5
    # Each sum is taken in one long run, where equal entries' errors may all have one sign.
    unit = 2 * EPSILON * (rows.y.size + 16)
    sums = survey.correlation.copy(), squares, size
    return paths.Data(gram, sums, None, survey.norms, unit, 0.0, math.inf)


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
    # To set BLAS's threads would be a large share of a small fit.
    threads = blas.threads_for(source.size) if source.size >= blas.SMALL else nullcontext()
    with np.errstate(all="ignore"), threads:
        if matrix is None or memory > capacity.budget or not (rows := _rows(inputs, options)):
            return Direct()
        if (survey := _survey(source.array, rows, options)) is None:
            return Direct()
        root, x, loss = math.sqrt(rows.weight), np.zeros(p), options.form.loss
        if is_square := loss.is_quadratic and square_is_slight(source):
            data, c = _as_moments(source.array, rows, survey), np.empty(0)
        else:
            data, c = _as_columns(matrix, rows, survey, loss, capacity.budget), rows.c * root
        penalty = penalty_for(rows.weight)
        run = paths.run_path(data, penalty, np.ones(1), options.control, x, c, survey.correlation)
        coef = x * survey.scales
        c = rows.c - _dot(survey.features.mean, coef) if is_square else c / root
    objective, gap, *_ = figures = run.figures[0].tolist()
    steps, solvers = int(figures[paths.STEPS]), paths.solvers_of(figures)
    if not len(run.fits.cs):
        is_sound = x.any() and gap < 1
        return Direct(None, None, x, c, steps, run.is_stuck, solvers) if is_sound else Direct()
    steps = max(steps, 1)
    strategy, reason = ("gram", SQUARE_REASON) if is_square else ("working_set", REASON)
    result = Result(
        coef=coef,
        intercept=float(c.sum()),
        objective=objective,
        gap=gap,
        converged=True,
        stop_reason="gap",
        n_iter=steps,
        n_passes=source.passes_spent + 1 + is_square + run.passes,
        strategy=strategy,
        plan=solved_by(Plan(strategy, reason, memory, capacity.limit), solvers),
        history=History.of([Record(steps, objective, gap)]),
    )
    return Direct(result, survey.features)
