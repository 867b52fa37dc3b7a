"""AᵀA of a sparse block, added to a dense square."""

import numpy as np
import scipy.sparse as sp

from dask_ol2 import native
from dask_ol2.arrays import Block, Matrix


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
    parts = (rows.data, np.float64), (rows.indices, index), (rows.indptr, index)
    native.routines.sparse_gram(*(np.require(a, kind, ("C", "A")) for a, kind in parts), square)
    total += square
