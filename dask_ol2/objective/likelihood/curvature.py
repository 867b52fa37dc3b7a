"""[Z, A]ᵀH[Z, A] of one block of rows, for some entries of x, on all the rows or on a sample."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block, Indices, Matrix, Vector
from dask_ol2.data import blocks
from dask_ol2.design.free_columns import weighted_gram
from dask_ol2.design.squares import add_square, worth_expanding
from dask_ol2.objective.likelihood.coordinates import Entries
from dask_ol2.objective.losses.base import Curvature
from dask_ol2.objective.losses.risk_sets import RiskCurvature

#: Rows are weighted and multiplied this many elements at a time.
SLAB_ELEMENTS = 4 * blocks.SLAB_ELEMENTS
#: A square with this slack is summed on enough rows to cost so many products with all the columns.
USUAL_SLACK, AFFORDABLE = 0.2, 30


def sample_share(shape: tuple[int, int], entries: int, slack: float, squares: int = 1) -> float:
    """Of the rows, for each of so many squares. A sample of s has an error of 2√(entries / s)."""
    if not slack:
        return 1.0
    cheap = AFFORDABLE * USUAL_SLACK**2 * shape[1] / (entries * (entries + 30) * squares)
    share = max(4 * entries / shape[0], 100 / shape[0], cheap) / slack**2
    return share if share < 0.6 else 1.0


def _sampled(curvature: Curvature, share: float, seed: int) -> tuple[Indices, Curvature]:
    """Rows drawn by their curvature, and weighted so that the sum is right on average."""
    traces = curvature.traces()
    if share >= 1 or not traces.any():
        rows = traces.nonzero()[0]
        return rows, curvature.weighted(np.ones(rows.size), rows)
    chances = np.minimum(traces * (share * np.count_nonzero(traces) / traces.sum()), 1.0)
    rows = (np.random.default_rng(seed).random(traces.size) < chances).nonzero()[0]
    return rows, curvature.weighted(1 / chances[rows], rows)


def _square(values: Block, factors: Matrix, owners: Indices | None = None) -> Matrix:
    """Of the columns of `values`, each multiplied by the row of `factors` that owns it."""
    if not sp.issparse(values):
        scaled = values * (factors[0][:, None] if owners is None else factors[owners].T)
        return np.asarray(scaled.T @ scaled)
    values, result = values.tocsr(), np.zeros((values.shape[1],) * 2)
    counts = np.diff(values.indptr)
    if owners is None:
        data = values.data * factors[0].repeat(counts)
    else:
        data = values.data * factors[owners[values.indices], np.arange(counts.size).repeat(counts)]
    add_square(result, sp.csr_array((data, values.indices, values.indptr), values.shape))
    return result


def _add_single(total: Matrix, free: Block, values: Block, weights: Matrix) -> None:
    """For one score. It may write over `values`, if they are dense."""
    k, roots = free.shape[0], np.sqrt(weights)
    total[:k, :k] += weighted_gram(free, weights[0])
    if sp.issparse(free):
        cross = (free @ sp.diags_array(weights[0]) @ values).toarray()
    elif sp.issparse(values):
        cross = blocks.product(free * weights, values)
    else:
        values *= roots.T
        cross = free * roots @ values
    total[k:, k:] += _square(values, roots) if sp.issparse(values) else values.T @ values
    total[:k, k:] += cross
    total[k:, :k] += cross.T


def _add_several(
    total: Matrix, free: Block, values: Block, places: Indices, outputs: Indices, part: Curvature
) -> None:
    """Entry j is the column places[j] of `values`, for the score outputs[j]."""
    assert part.lean is not None
    count, k, roots = len(part.lean), free.shape[0], np.sqrt(part.diagonal)
    picks = np.concatenate([np.tile(np.arange(k), count), k + places])
    owners = np.concatenate([np.arange(count).repeat(k), outputs])
    if sp.issparse(values):
        values = sp.hstack([sp.csr_array(free.T), values], format="csr")
    else:
        values = np.hstack([free.T, values])
    total -= _square(values[:, picks], part.lean, owners)
    for output in range(count):
        if (which := (owners == output).nonzero()[0]).size:
            total[np.ix_(which, which)] += _square(values[:, picks[which]], roots[output, None])


def _add_of_risks(
    total: Matrix,
    values_of: Callable[[Indices], Matrix],
    curvature: RiskCurvature,
    share: float = 1.0,
    seed: int = 0,
) -> None:
    """`values_of(rows)` has a row for each of the square's."""
    squares, step = curvature.roots**2, _slab_rows(len(total))
    places, (weights, _) = _sampled(Curvature(squares[None]), share, seed)
    gains = np.zeros(squares.size)
    gains[places] = np.sqrt(weights[0] / squares[places])
    for part, values in curvature.root_slabs(values_of, step):
        if share < 1:
            values = values[:, (kept := gains[part] > 0)] * gains[part][kept]
        total += values @ values.T


def _slab_rows(side: int) -> int:
    return max(SLAB_ELEMENTS // side, min(4 * side, 2048))


def add_joint(
    total: Matrix,
    block: Block,
    shift: Vector | None,
    free: Block,
    curvature: Curvature | RiskCurvature,
    entries: Entries,
    share: float = 1.0,
    seed: int = 0,
) -> None:
    """`free` is Zᵀ. The entries of c come first, and the columns of A are not yet scaled."""
    free = free.tocsc() if sp.issparse(free) else free
    if isinstance(curvature, RiskCurvature):
        own = block if entries.columns.size == block.shape[1] else block[:, entries.columns]
        own = own.tocsr() if sp.issparse(own) else own
        centre = 0.0 if shift is None else shift[entries.columns, None]

        def values_of(rows: Indices) -> Matrix:
            return np.vstack([blocks.dense(free[:, rows]), blocks.dense(own[rows]).T - centre])

        return _add_of_risks(total, values_of, curvature, share, seed)
    rows, (diagonal, lean) = _sampled(curvature, share, seed)
    columns, places, sparse = entries.columns, np.arange(0), sp.issparse(block)
    if lean is not None:
        columns, places = np.unique(columns, return_inverse=True)
    shift, whole = None if shift is None else shift[columns], columns.size == block.shape[1]
    step = _slab_rows(len(total))
    if sparse:
        if share < 1 and block.format == "csr":  # then the other rows need not be touched
            block, free, rows = block[rows], free[:, rows], np.arange(rows.size)
        block = sp.csr_array(block if whole else block[:, columns])
        whole, sparse = True, not worth_expanding(block)
        step = max(1, rows.size) if sparse else step
    for start in range(0, rows.size, step):
        some, part = rows[start : start + step], slice(start, start + step)
        run = slice(some[0], some[-1] + 1) if some[-1] - some[0] < some.size else some
        if sparse:
            values = blocks.shifted(block if some.size == block.shape[0] else block[run], shift)
        else:
            if isinstance(run, slice) or whole or 8 * columns.size > block.shape[1]:
                values = block[run] if whole else block[run].take(columns, axis=1)
            else:
                values = block[run[:, None], columns]
            values = blocks.dense(values)
            if isinstance(block, np.ndarray) and np.may_share_memory(values, block):
                values = values.copy(order="K")
            if shift is not None:
                values -= shift
        own = free[:, run] if sparse else blocks.dense(free[:, run])
        if lean is None:
            _add_single(total, own, values, diagonal[:, part])
        else:
            some_rows = Curvature(diagonal[:, part], lean[:, part])
            _add_several(total, own, values, places, entries.outputs, some_rows)


def free_square(free: Block, curvature: Curvature | RiskCurvature) -> Matrix:
    """ZᵀHZ, where `free` is Zᵀ."""
    (outputs, n), k = curvature.diagonal.shape, free.shape[0]
    if isinstance(curvature, RiskCurvature):
        total, free = np.zeros((k, k)), free.tocsc() if sp.issparse(free) else free
        if k > 1:  # the first is a column of ones
            _add_of_risks(total, lambda rows: blocks.dense(free[:, rows]), curvature)
        return total
    if curvature.lean is None:
        return weighted_gram(free, curvature.diagonal[0])
    if sp.issparse(free):
        leaning = sp.vstack([free @ sp.diags_array(lean) for lean in curvature.lean])
    else:
        leaning = (curvature.lean[:, None] * free).reshape(outputs * k, n)
    result = -blocks.dense(leaning @ leaning.T)
    for output, diagonal in enumerate(curvature.diagonal):
        own = slice(output * k, (output + 1) * k)
        result[own, own] += weighted_gram(free, diagonal)
    return np.asarray(result)
