"""Summing AAᵀ, a band of columns at a time, for columns that are centred and scaled as a fold's."""

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block, Indices, Matrix, Vector
from dask_ol2.data import blocks
from dask_ol2.data.statistics import Scaling, Spread, Transform
from dask_ol2.design.passes.stream import Tile
from dask_ol2.design.squares import add_square

#: Columns need no centred copy if their means' squares are at most this many times their variances.
MODEST = 4.0


def add_band(
    left_out: Indices, kernel: Matrix, fold: int, tile: Tile, spread: Spread, transform: Transform
) -> None:
    block, here = tile.block, left_out - tile.origin[1]
    scaling = transform.scaling(spread, fold, tile.origin[1])
    scaling = scaling.without(here[(here >= 0) & (here < block.shape[1])])
    if sp.issparse(block):
        _add_sparse(kernel, block, scaling, spread.shift() if transform.centre else None)
    else:
        _add_dense(kernel, block, scaling)


def _add_dense(kernel: Matrix, block: Block, scaling: Scaling) -> None:
    rescaled = scaling.rescaled
    means = scaling.weight * float(scaling.centre @ scaling.centre)
    if blocks.suits_blas(block) and not rescaled and means <= MODEST * scaling.squares.sum():
        kernel += block @ block.T
        _centre(kernel, block, scaling.centre)
        return
    step = max(blocks.SLAB_ELEMENTS // len(kernel), len(kernel))
    for start in range(0, block.shape[1], step):
        part = slice(start, start + step)
        slab = np.subtract(block[:, part], scaling.centre[part], dtype=np.float64)
        if rescaled:
            slab /= scaling.scale[part]
        kernel += slab @ slab.T


def _add_sparse(kernel: Matrix, block: Block, scaling: Scaling, shift: Vector | None) -> None:
    scaled = blocks.shifted(block, shift)
    if scaling.rescaled:
        scaled = scaled @ sp.diags_array(1 / scaling.scale)
    add_square(kernel, scaled.T)
    offset = scaling.centre if shift is None else scaling.centre - shift
    _centre(kernel, scaled, offset / scaling.scale)


def _centre(kernel: Matrix, block: Block, means: Vector) -> None:
    """Turn the ZZᵀ that was just added into (Z − 1mᵀ)(Z − 1mᵀ)ᵀ."""
    side = block @ means - 0.5 * (means @ means)
    kernel -= side
    kernel -= side[:, None]
