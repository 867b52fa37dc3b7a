"""Arithmetic on one block, dense, sparse or packed: in float64, and never on a copy of it all."""

import functools
import operator
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block, Indices, Matrix, Vector
from dask_ol2.data.packed import Calls
from dask_ol2.data.sources.base import capitalised
from dask_ol2.data.stored import column_sums
from dask_ol2.errors import DataError, MissingValueError

#: Elements converted at a time, so that they are still in the cache when they are used.
SLAB_ELEMENTS = 2**16
#: OpenBLAS multiplies a matrix of up to this many elements by up to this many vectors in place.
#: Beyond that, it first copies the matrix.
THIN_ELEMENTS, FEW_VECTORS = 125_000, 8


def check_finite(block: Block, name: str, origin: tuple[int, int] = (0, 0)) -> None:
    """Raise for the first NaN or infinity. `origin` is the block's place in the whole."""
    if block.dtype.kind != "f" or isinstance(block, Calls):
        return
    if sp.issparse(block):
        if np.isfinite(block.data).all():
            return
        entries = block.tocoo()
        bad = np.flatnonzero(~np.isfinite(entries.data))
        first = bad[np.lexsort((entries.col[bad], entries.row[bad]))[0]]
        row, column, value = entries.row[first], entries.col[first], entries.data[first]
    else:
        step = max(1, 16 * SLAB_ELEMENTS // block.shape[1])
        for top in range(0, block.shape[0], step):
            finite = np.isfinite(block[top : top + step])
            if not finite.all():
                row, column = divmod(top * block.shape[1] + int(finite.argmin()), block.shape[1])
                value = block[row, column]
                break
        else:
            return
    is_matrix = name == "the matrix"
    place = f", column {origin[1] + column}" if is_matrix else ""
    kind = MissingValueError if is_matrix and np.isnan(value) else DataError
    raise kind(
        f"{capitalised(name)} has {'NaN' if np.isnan(value) else 'infinity'} at row "
        f"{origin[0] + row}{place} (counting from 0)."
    )


def check_sums(sums: Matrix, block: Block, name: str, origin: tuple[int, int]) -> None:
    """Raise if a block is not finite, as its sums of squares show without another pass."""
    if not np.isfinite(sums).all():
        check_finite(block, name, origin)
        column = origin[1] + np.nonzero(~np.isfinite(sums))[-1][0]
        raise DataError(
            f"{capitalised(name)} has values in column {column} whose squares overflow. Rescale it."
        )


def checked_vector(block: Block, name: str, top: int = 0) -> Matrix:
    """Targets or weights as a dense float64 array, known to be finite."""
    values = dense(block)
    with np.errstate(over="ignore", invalid="ignore"):
        check_sums(np.einsum("ij,ij->j", values, values), values, name, (top, 0))
    return values


def checked_weights(block: Block, top: int = 0) -> Vector:
    weights = checked_vector(block, "sample_weight", top)[:, 0]
    row = int(weights.argmin())
    if weights[row] < 0:
        raise DataError(
            f"sample_weight must not be negative, but is {weights[row]:g} at row {top + row} "
            "(counting from 0)."
        )
    return weights


def shifted(block: Block, shift: Vector | None) -> Block:
    """block − shift in float64. A sparse block stays sparse: only nearly full columns shift."""
    if isinstance(block, Calls):
        return block.decoded(block.tables(shift))
    if not sp.issparse(block):
        if shift is None:
            return block if suits_blas(block) else np.array(block, dtype=np.float64)
        return np.subtract(block, shift, dtype=np.float64)
    if block.dtype != np.float64:
        block = type(block)(
            (block.data.astype(np.float64), block.indices, block.indptr), block.shape
        )
    if shift is None or not shift.any():
        return block
    return block - sp.csr_array(np.ones((block.shape[0], 1))) @ sp.csr_array(shift[None])


def slabs(
    block: Block, shift: Vector | None = None, vectors: int = 1, reused: bool = False
) -> Iterator[tuple[slice, Block]]:
    """block − shift in float64, some rows at a time. Each slab is valid until the next is made.

    A block that needs no converting is cut only if that saves fetching it from memory again: for
    a few `vectors`, or where each slab is `reused` for a second product.
    """
    (n, p), few = block.shape, vectors <= FEW_VECTORS
    if sp.issparse(block):
        yield slice(0, n), shifted(block, shift)
    elif isinstance(block, Calls):
        step = 4 * max(4, SLAB_ELEMENTS // p)
        for rows in (slice(k, min(k + step, n)) for k in range(0, n, step)):
            yield rows, shifted(block[rows], shift)
    elif shift is None and suits_blas(block):
        thin = few and (reused or vectors > 1) and block.strides[1] == 8
        step = THIN_ELEMENTS // p if thin and 4 * p <= THIN_ELEMENTS else n
        yield from ((slice(k, min(k + step, n)), block[k : k + step]) for k in range(0, n, step))
    else:
        step = min(n, max(4, SLAB_ELEMENTS * (min(vectors, 2) if few else vectors) // p))
        buffer = np.empty((step, p), order="F" if block.flags.f_contiguous and step > 64 else "C")
        for top in range(0, n, step):
            part = block[top : top + step]
            slab = buffer[: len(part)]
            if shift is None:
                slab[...] = part
            else:
                np.subtract(part, shift, out=slab)
            yield slice(top, top + len(part)), slab


def suits_blas(block: Block) -> bool:
    if isinstance(block, Calls):
        return False
    regular = block.flags.aligned and 8 in block.strides and min(block.strides) > 0
    return bool(regular and block.dtype == np.float64)


def product(vectors: Matrix, slab: Block) -> Matrix:
    """vectors @ slab. On a large or sparse slab, two products with a vector beat one with both."""
    if isinstance(slab, np.ndarray) and slab.size <= THIN_ELEMENTS and slab.flags.forc:
        return np.dot(vectors, slab)  # matmul would hold the GIL for so small a result
    if len(vectors) > 2:
        return np.asarray(vectors @ slab)
    return (vectors[0] @ slab)[None] if len(vectors) == 1 else np.array([v @ slab for v in vectors])


def forward(block: Block, shift: Vector | None, vectors: Matrix) -> Matrix:
    """(block − shift)·v for each row v of `vectors`. Shape (k, rows)."""
    if isinstance(block, Calls):
        return block.forward(vectors, shift)
    result = np.empty((len(vectors), block.shape[0]))
    for rows, slab in slabs(block, shift, len(vectors)):
        result[:, rows] = product(vectors, slab.T)
    return result


def backward(block: Block, shift: Vector | None, vectors: Matrix) -> Matrix:
    """(block − shift)ᵀ·u for each row u of `vectors`. Shape (k, columns)."""
    if isinstance(block, Calls):
        return block.backward(vectors, shift)
    converts = shift is None and not (isinstance(block, np.ndarray) and suits_blas(block))
    if converts and (sums := column_sums(block, vectors, squared=False)):
        return sums[0]
    parts = (product(vectors[:, rows], slab) for rows, slab in slabs(block, shift, len(vectors)))
    return np.ascontiguousarray(functools.reduce(operator.iadd, parts))


def take_columns(block: Block, columns: Indices) -> Block:
    """A copy of some columns, as the rows of a dense or CSR array in the stored dtype."""
    if isinstance(block, Calls):
        return block.T[columns]
    if sp.issparse(block):
        return sp.csr_array(block[:, columns].T)
    return block.T[columns] if block.flags.f_contiguous else block[:, columns].T


def dense(block: Block) -> Matrix:
    return np.asarray(block.toarray() if sp.issparse(block) else block, dtype=np.float64)


def common_dtype(parts: Iterable[Any], sparse: bool) -> np.dtype[Any]:
    """The smallest dtype that holds all the parts as well as float64. SciPy has no float16."""
    dtype = np.result_type(*{part.dtype for part in parts})
    return np.dtype(np.float32) if sparse and dtype == np.float16 else dtype


def converted(block: Block, dtype: np.dtype[Any], sparse: bool) -> Block:
    """The block as a CSR or a dense array of this dtype, with no copy if it is one already."""
    block = block.astype(dtype, copy=False)
    return sp.csr_array(block) if sparse else block.toarray() if sp.issparse(block) else block


def stack_rows(parts: list[Block]) -> Block:
    """Stack blocks. A mix of dense and sparse gives the smaller form; genotypes stay packed."""
    if all(isinstance(part, Calls) and part.turned for part in parts):
        return Calls.joined(parts)
    parts = [np.asarray(part) if isinstance(part, Calls) else part for part in parts]
    sparse = sp.issparse(parts[0])
    if any(sp.issparse(part) != sparse for part in parts):
        filled = sum(part.nnz if sp.issparse(part) else np.count_nonzero(part) for part in parts)
        cells, dtype = (
            sum(part.shape[0] * part.shape[1] for part in parts),
            common_dtype(parts, True),
        )
        sparse = bool(filled * (dtype.itemsize + 4) < cells * dtype.itemsize)
        parts = [converted(part, dtype, sparse) for part in parts]
    return sp.vstack(parts, format="csr") if sparse else np.concatenate(parts)


def nbytes(block: Block) -> int:
    if sp.issparse(block):
        return int(block.data.nbytes + block.indices.nbytes + block.indptr.nbytes)
    return int(block.nbytes)
