"""A few columns that dwarf all the others, as a timestamp does.

In AAᵀ, or in a sketch of AᵀA, they would drown the rest. So they are left out, and held whole.
"""

import numpy as np

from dask_ol2.arrays import Indices, Vector

#: A column is outsize if its squares are this many times the mean of the smaller columns'.
#: A kernel loses about as many digits to it.
OUTSIZE = 1e6


def outsize_columns(squares: Vector, most: int) -> Indices:
    """Up to `most` columns, and a minority of those that vary."""
    varying = int(np.count_nonzero(squares))
    most = min(most, (varying - 1) // 2)
    if most < 1 or squares.max() < OUTSIZE * squares.min(where=squares > 0, initial=np.inf):
        return np.arange(0)
    order = np.argsort(squares)[::-1][:varying]
    falling = squares[order]
    means = falling[::-1].cumsum()[::-1][1 : most + 1] / (varying - np.arange(1, most + 1))
    (ends,) = np.nonzero(falling[:most] > OUTSIZE * means)
    return np.sort(order[: ends[-1] + 1]) if ends.size else np.arange(0)
