"""Whether products with the matrix cost less than AᵀA, whether in memory or in tiles."""

import numpy as np

from dask_ol2 import native
from dask_ol2.data.sources.base import Source
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.design.passes.memory_plan import MOST_LANES
from dask_ol2.design.passes.tiles import Layout
from dask_ol2.native.tuning import CALL_COST
from dask_ol2.objective.least_squares.quadratic import ELEMENT_COST
from dask_ol2.objective.problem import Problem, Workload

#: Surveying the matrix and gathering a working set's columns cost about this many products.
SUBSET_PRODUCTS = 16
#: `matrix_free` takes this many products, and more by the square root of the condition number.
LEAST_PRODUCTS, PRODUCTS_PER_ROOT = 6, 5.0
#: The preconditioner removes the few large eigenvalues. The rest reach this many times their mean.
BULK = 4.0
#: Rows from which a dense matrix's spread is judged.
SAMPLE_ROWS = 32
#: The entries of a short row, and those beside which the fixed cost of a square is small.
SHORT_ROW, MANY_ENTRIES = 25, 25_000
#: A streamed fit takes about so many passes, if it is sparse and if it is dense. Many fits take
#: more by the root of their count, since they share passes and start near their answers.
SPARSE_PASSES, DENSE_PASSES = 5, 40
#: Newton steps by products take this many times the passes of least squares. On tiles, one fit sums
#: about so many Hessians.
NEWTON_PASSES, HESSIANS = 20, 3
#: In floating-point operations: reading an element from a store, or a packed call, and one vector's
#: two products.
READ_COST, PACKED_READ_COST, VECTOR_COST = 64, 8, 4
#: A search in memory makes each fold's square again for each stretch of its paths. That costs more
#: than products do once it has this share of the entries of a dense matrix, or of a sparse one,
#: unless it has only so few.
FOLD_SQUARES, FEW_ENTRIES = (0.5, 2.0), 10_000
#: Its plain ridges take products where the square's side is above the first, and its cube above so
#: many times the entries of a dense matrix, or of a sparse one.
SMALL_SIDE, RIDGE_PRODUCTS = 500, (100, 500)
#: A ridge's path has taken about this many times its last fit's products. An eigendecomposition
#: costs so many times its side's cube, and a product in memory so much for each entry.
PATH_FITS, EIGH_COST, PRODUCT_COST = 4, 8, 25
#: A pair of sparse entries costs this many times a dense pair.
SPARSE_PAIR = 40


def streamed_passes(problem: Problem, work: Workload) -> float:
    """Roughly, for tall data with no square."""
    dense = DENSE_PASSES * (1 if problem.form.loss.is_quadratic else NEWTON_PASSES)
    return (SPARSE_PASSES if work.sparse else dense) * _fits(problem, work) ** 0.5


def _fits(problem: Problem, work: Workload) -> int:
    return work.fits * problem.folds * problem.fold_targets


def _summing_cost(source: Source, side: int, length: int) -> int:
    """Of the square with this side, from dense pairs or from sparse ones."""
    return min(side**2 * length, SPARSE_PAIR * source.size**2 // length)


def tiles_beat_streaming(problem: Problem, work: Workload, layout: Layout) -> bool:
    source, steps = problem.inputs.matrix, streamed_passes(problem, work)
    sums = 1 if problem.form.loss.is_quadratic else HESSIANS * work.fits**0.25
    read = PACKED_READ_COST if source.packed else READ_COST
    (n, p), vectors = source.shape, VECTOR_COST * min(_fits(problem, work), MOST_LANES)
    pairs = _summing_cost(source, p, n)
    product = (ELEMENT_COST + vectors) * p * p + READ_COST * layout.size * layout.spills / 4
    tiles = sums * (pairs + layout.passes * read * source.size) + steps * product
    return tiles < steps * (read + vectors) * source.size * (1 + 3 * source.sparse)


def _square_in_products(problem: Problem) -> float:
    """How many products with A and Aᵀ cost as much as summing and factoring the smaller square."""
    source = problem.inputs.matrix
    if not problem.is_held or problem.splits:
        return 0.0  # one pass then serves where each product would take its own
    side, length = sorted(source.shape)
    square = side**3 / 2 + 40 * ELEMENT_COST * side**2
    if source.sparse:
        square += min(side**2 * length, 4 * ELEMENT_COST * source.size**2 / length)
    else:
        square += side**2 * length
    fetching = (16 if source.sparse else 4) * source.size + 100 * (side + length)
    return square / (ELEMENT_COST * fetching + 300 * CALL_COST)


def square_is_slight(source: Source) -> bool:
    """Whether AᵀA of short sparse rows costs less than gathering columns from them a few times."""
    (n, p), size = source.shape, source.size
    return source.sparse and max(MANY_ENTRIES, 2 * p * p) < size <= SHORT_ROW * n


def _is_compiled_search(problem: Problem) -> bool:
    """Of least squares, for which a square is the other way."""
    is_search = problem.is_held and bool(problem.splits) and problem.form.loss.is_quadratic
    return is_search and native.routines is not None


def subsets_beat_a_square(problem: Problem, work: Workload) -> bool:
    source, targets = problem.inputs.matrix, problem.inputs.targets.shape[1]
    if _is_compiled_search(problem):
        share = FOLD_SQUARES[source.sparse] * targets
        return work.sparse and source.shape[1] ** 2 > max(FEW_ENTRIES, share * source.size)
    fits = work.fits * targets
    return work.sparse and _square_in_products(problem) > SUBSET_PRODUCTS + 2 * fits


def products_beat_a_square(problem: Problem, work: Workload) -> bool:
    """Whether a ridge is so strong that `matrix_free` is likely to finish first."""
    inputs = problem.inputs
    if work.is_plain_ridge and _is_compiled_search(problem):
        side, size = min(inputs.matrix.shape), inputs.matrix.size * inputs.targets.shape[1]
        return side > SMALL_SIDE and side**3 > RIDGE_PRODUCTS[inputs.matrix.sparse] * size
    if work.sparse or not work.ridge or inputs.weights is not None:
        return False
    spare = _square_in_products(problem) / (work.fits * inputs.targets.shape[1]) - LEAST_PRODUCTS
    if spare < PRODUCTS_PER_ROOT:
        return False
    condition = 1 + BULK * _trace(problem) / min(inputs.matrix.shape) / work.ridge
    return bool(PRODUCTS_PER_ROOT * condition**0.5 < spare)


def most_ridge_steps(source: Source) -> int:
    """Those of one fit, of two products each, by which its path has cost what a square would."""
    side, length = sorted(source.shape)
    pairs = _summing_cost(source, side, length)
    product = PRODUCT_COST * (1 + source.sparse) * max(1, source.size)
    return max(LEAST_PRODUCTS, (pairs + EIGH_COST * side**3) // (2 * PATH_FITS * product))


def _trace(problem: Problem) -> float:
    """Of AᵀA, roughly. It is NaN or infinite where the first pass will have a fault to name."""
    source = problem.inputs.matrix
    assert isinstance(source, MemorySource)
    n, p = source.shape
    if problem.transform.factors is not None:
        return np.inf  # which no ridge outweighs
    if problem.transform.standardize:
        return n * p
    with np.errstate(all="ignore"):
        if source.sparse:
            return float(np.square(source.array.data, dtype=np.float64).sum())
        return n * float(source.array[:: -(-n // SAMPLE_ROWS)].var(0, np.float64).sum())
