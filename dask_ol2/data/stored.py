"""Describes a dense or sparse block to the compiled routines, with no copy or conversion."""

from typing import Any

import numpy as np

from dask_ol2 import native
from dask_ol2.arrays import Block, Matrix, Vector

_TYPES = frozenset(map(np.dtype, ["f8", "f4", "i1", "u1", "?", "i4", "i8"]))


def stored(block: Block) -> tuple[Any, ...] | None:
    """(shape, is by columns, values, indices, indptr), or None if the routines cannot read it."""
    if native.routines is None or block.dtype not in _TYPES or not min(block.shape) > 0:
        return None
    if isinstance(block, np.ndarray):
        (down, across), size = block.strides, block.itemsize
        by_columns = down == size and (across != size or block.shape[0] > 1)
        if not block.flags.aligned or not (by_columns or across == size):
            return None
        return block.shape, by_columns, block.T if by_columns else block, None, None
    if getattr(block, "format", None) not in ("csr", "csc") or max(block.shape) >= 2**31 - 1:
        return None
    parts = block.data, block.indices, block.indptr
    regular = all(part.flags.c_contiguous and part.flags.aligned for part in parts)
    matching = block.indices.dtype == block.indptr.dtype and block.indices.size == block.data.size
    return (block.shape, block.format == "csc", *parts) if regular and matching else None


def column_sums(block: Block, vectors: Matrix, squared: bool) -> tuple[Matrix, Any] | None:
    """vectors @ block and, if `squared`, vectors[0] @ block², by the compiled routine.

    None unless it can read the block, and there is one vector, or two with `squared`.
    """
    if len(vectors) != 1 + squared or (matrix := stored(block)) is None:
        return None
    products = np.zeros((len(vectors), block.shape[1]))
    squares: Vector | None = np.zeros(block.shape[1]) if squared else None
    vectors = np.ascontiguousarray(vectors, dtype=np.float64)
    native.routines.column_sums(matrix, vectors, products, squares)
    return products, squares
