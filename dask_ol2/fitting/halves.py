"""Cuts the rows into halves many times over, so that every half is a union of a few blocks.

Sums are taken once a block, so twenty halves cost hardly more than all the rows do once.
"""

import numpy as np
from scipy.linalg import hadamard

from dask_ol2.arrays import Indices, Mask
from dask_ol2.design.resampling import Splits
from dask_ol2.design.study import Split


def _cuts(count: int, few_blocks: bool) -> Mask:
    """A row for each cut, and a column for each pair of blocks: which of the two goes first.

    The rows of a Hadamard matrix are orthogonal, so any two cuts agree on half of the data. A few
    of its columns still tell the rows apart: with 6 of 16, cuts agree on a third or on two thirds.
    """
    bits = (count - 1).bit_length()
    signs = hadamard(1 << bits)[:count] > 0
    few = np.unique([0, *(1 << bit for bit in range(bits)), (1 << bits) - 1])
    return signs[:, few] if few_blocks else signs


def halves(
    count: int,
    units: Indices,
    strata: Indices,
    is_used: Mask,
    rng: np.random.Generator,
    few_blocks: bool = False,
) -> Splits:
    """`count` is even, and split k ^ 1 is split k the other way round.

    Rows of one unit stay together. Each half gets an even share of every stratum, above all of
    those with low numbers. Rows that are not used are in neither. `few_blocks` is for sums that
    take much memory. It makes the halves a little more alike.
    """
    names, own = np.unique(units[is_used], return_inverse=True)
    lowest = np.full(names.size, strata.max())
    np.minimum.at(lowest, own, strata[is_used])
    # Units that are alike come in pairs, and the two of a pair are always in opposite halves.
    ranks = np.lexsort((rng.random(names.size), -np.bincount(own), lowest)).argsort()
    pairs, sides = np.divmod(ranks, 2)
    sides ^= rng.integers(2, size=pairs.max() + 1)[pairs]
    splits = []
    for cut in _cuts(count // 2, few_blocks):
        first = np.zeros(units.size, np.uint8)
        first[is_used] = (cut[pairs % cut.size] ^ sides)[own]
        second = is_used - first
        splits += [Split(first, second), Split(second, first)]
    return Splits(splits)
