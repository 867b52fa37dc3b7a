"""Products of a block's columns, added to a dense array."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from dask_ol2 import native
from dask_ol2.arrays import Array, Block, Matrix

#: The columns of a dense product that are made at a time, so that they are added from the cache.
PRODUCT_WIDTH = 1024


def worth_expanding(block: Block) -> bool:
    """Whether BLAS on a few dense rows at a time beats the sparse product."""
    return bool(block.nnz >= (0.15 if native.routines else 0.03) * np.prod(block.shape))


def add_square(total: Matrix, block: Block) -> None:
    """total += blockᵀ·block, for a sparse block of float64."""
    rows = block.tocsr()
    pairs = rows.nnz**2 / rows.shape[0]
    if native.routines is None or 8 * pairs < total.size:  # the result is sparse too
        square = sp.coo_array(rows.T @ rows)
        total[square.row, square.col] += square.data
        return
    square, index = np.zeros(total.shape), np.result_type(rows.indices, rows.indptr)
    native.routines.sparse_gram(*_arrays(rows, index), square)
    total += square


def add_product(total: Matrix, left: Block, right: Block, first: int) -> None:
    """total += left·right[:, first:], in float64. Both are dense, or both are CSR."""
    if not sp.issparse(right):
        for k in range(0, total.shape[1], PRODUCT_WIDTH):
            total[:, k : k + PRODUCT_WIDTH] += (
                left @ right[:, first + k : first + k + PRODUCT_WIDTH]
            )
    elif native.routines is None:
        total += (left @ right[:, first:]).toarray()
    else:
        right.sort_indices()
        index = np.result_type(left.indices, left.indptr, right.indices, right.indptr)
        native.routines.sparse_product(_arrays(left, index), _arrays(right, index), first, total)


def _arrays(rows: Block, index: DTypeLike) -> tuple[Array, ...]:
    parts = (rows.data, np.float64), (rows.indices, index), (rows.indptr, index)
    return tuple(np.require(a, kind, ("C", "A")) for a, kind in parts)
