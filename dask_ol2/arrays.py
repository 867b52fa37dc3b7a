"""Names for the array types that every layer passes around, and a few things to do with them."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
#: Of any dtype.
Array: TypeAlias = NDArray[Any]
#: Small whole numbers.
Counts: TypeAlias = NDArray[np.unsignedinteger[Any]]
#: A two-dimensional NumPy array of any real dtype, a SciPy CSR or CSC array, or packed `Calls`.
Block: TypeAlias = Any

EPSILON = float(np.finfo(np.float64).eps)
#: Up to this length, a whole vector costs less than picking from it.
SHORT = 2000


def sum_error(terms: int) -> float:
    """The error allowed for in a sum of products, over the product of the two vectors' norms.

    Errors add up as a random walk. This is several times what is seen.
    """
    return EPSILON * max(32.0, 0.5 * math.sqrt(terms))


def support(x: Vector) -> Indices | slice:
    """Where x is not zero, or everywhere if that is quicker to work with."""
    if x.size > SHORT and 8 * np.count_nonzero(used := x != 0) < x.size:
        return used.nonzero()[0]
    return slice(None)


def highest(scores: Vector, count: int) -> Indices:
    """Where the `count` highest scores are, in order of position."""
    if count >= scores.size:
        return np.arange(scores.size)
    if count <= 0:
        return np.arange(0)
    return np.sort(scores.argpartition(-count)[-count:])
