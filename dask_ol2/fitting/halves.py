"""Cuts the rows into halves many times over, so that every half is a union of a few blocks.

Sums are taken once a block, so twenty halves cost hardly more than all the rows do once.
"""

import numpy as np
from scipy.linalg import hadamard

from dask_ol2.arrays import Indices, Mask
from dask_ol2.design.resampling import Splits
from dask_ol2.design.study import Split


def halves(
    count: int, units: Indices, strata: Indices, is_used: Mask, rng: np.random.Generator
) -> Splits:
    """`count` is even, and split k ^ 1 is split k the other way round.

    Rows of one unit stay together. Each half gets an even share of every stratum, above all of
    those with low numbers. Rows that are not used are in neither.
    """
    names, own = np.unique(units[is_used], return_inverse=True)
    lowest = np.full(names.size, strata.max())
    np.minimum.at(lowest, own, strata[is_used])
    # Units that are alike come in pairs, and the two of a pair are always in opposite halves.
    ranks = np.lexsort((rng.random(names.size), -np.bincount(own), lowest)).argsort()
    pairs, sides = np.divmod(ranks, 2)
    sides ^= rng.integers(2, size=pairs.max() + 1)[pairs]
    # The columns of a Hadamard matrix are orthogonal, so any two cuts agree on half of the rows.
    cuts = hadamard(1 << (count // 2 - 1).bit_length())[:, : count // 2] > 0
    splits = []
    for cut in cuts.T:
        first = np.zeros(units.size, np.uint8)
        first[is_used] = (cut[pairs % cut.size] ^ sides)[own]
        second = is_used - first
        splits += [Split(first, second), Split(second, first)]
    return Splits(splits)
