"""An orthonormal basis for free columns that are nearly dependent, as year, year² and year³ are.

Their Gram matrix has too few digits to tell such columns from ones that are exactly dependent. The
triangle of a QR factorization has twice as many.
"""

import math
from typing import NamedTuple

import numpy as np

from dask_ol2.arrays import EPSILON, Mask, Matrix, Vector
from dask_ol2.design.free_space import COLLINEAR

#: Columns, scaled to a norm of 1, get a basis if some direction among them is shorter than this.
FAINT = 1e-2
#: A stored value may be this share off what was meant, as 0.1 + 0.2 is. Columns that differ by no
#: more than that are dependent.
LAST_BITS = 2 * EPSILON
#: What is left of the rounding of a product, once its leading bits are summed exactly.
SPLIT_GAIN = 2.0**-20


class Basis(NamedTuple):
    """Z = (the columns, centred and scaled)·`forward`, with zeros for dependent directions."""

    forward: Matrix  # (k, k)
    inverse: Matrix
    #: One over the length of the shortest direction that it keeps.
    gain: float


def are_indicators(weight: float, mean: Vector, scatter: Vector, unit: float) -> Mask:
    """Which columns hold only 0 and 1. Their sums equal their sums of squares."""
    return np.abs(scatter - weight * mean * (1 - mean)) <= unit * weight * mean


def exact_dependences(gram: Matrix, indicators: Mask) -> int:
    """How many directions certainly vanish: those of zero columns, and those among indicators.

    Indicators are dependent or differ in whole rows, so rounding cannot hide a direction of theirs.
    """
    plain = indicators | (gram.diagonal() == 0)
    return int(np.count_nonzero(np.linalg.eigvalsh(gram[np.ix_(plain, plain)]) <= COLLINEAR))


def gram_suffices(gram: Matrix, indicators: Mask, faint: float) -> bool:
    """Whether every direction either vanishes or is longer than `faint`, for columns of norm 1."""
    short = np.count_nonzero(np.linalg.eigvalsh(gram) < faint**2)
    return int(short) <= exact_dependences(gram, indicators)


def orthonormal(root: Matrix, offsets: Vector, indicators: Mask, unit: float) -> Basis | None:
    """None if the columns will do as they are.

    `root`ᵀ`root` is their Gram matrix, at a norm of 1. `offsets` are their means in those units.
    """
    gram = root.T @ root
    if gram_suffices(gram, indicators, FAINT):
        return None
    # In these units, a direction is only rounding if it is shorter than 1.
    noise = unit + LAST_BITS * np.abs(offsets)
    _, lengths, directions = np.linalg.svd(root / noise, full_matrices=False)
    rank = min(int(np.count_nonzero(lengths > 1)), len(gram) - exact_dependences(gram, indicators))
    forward, inverse = np.zeros((2, *gram.shape))
    forward[:, :rank] = directions[:rank].T / lengths[:rank] / noise[:, None]
    inverse[:rank] = directions[:rank] * lengths[:rank, None] * noise
    return Basis(forward, inverse, float(np.linalg.norm(forward, 2)))


def accurate_product(matrix: Matrix, values: Matrix, centre: Vector, sizes: Vector) -> Matrix:
    """matrix·(values − centre), where the terms may cancel to a tiny part of themselves.

    `sizes` are roughly those of the rows of values − centre. The leading bits of both factors are
    so few that their products sum with no rounding (Ozaki et al., 2012), and the rest is small.
    """
    centred = values - centre[:, None]
    returned = centred - values  # Knuth's two-sum gives what that subtraction lost
    lost = (values - (centred - returned)) - (centre[:, None] + returned)
    powers = np.exp2(np.frexp(np.where(sizes < np.inf, sizes, 1.0))[1])
    matrix, centred, lost = matrix * powers, centred / powers[:, None], lost / powers[:, None]
    bits = (52 - math.ceil(math.log2(len(values)))) // 2
    left, right = _leading(matrix, bits, axis=1), _leading(centred, bits, axis=0)
    return left @ right + (matrix @ (centred - right + lost) + (matrix - left) @ right)


def _leading(values: Matrix, bits: int, axis: int) -> Matrix:
    """Rounded to so many bits of the largest one along the axis."""
    step = np.exp2(np.frexp(np.abs(values).max(axis=axis, keepdims=True))[1] - bits)
    return np.asarray(np.rint(values / step) * step)
