"""Groups of coefficients that share one magnitude."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Indices, Matrix, Vector

#: From this many entries, a sparse product repays its set-up: NumPy sums runs of rows slowly.
SPARSE_FROM = 10_000


class Clusters(NamedTuple):
    """The matrix U, of shape (size, count), with one ±1 for each member of a cluster."""

    size: int
    #: Members, cluster by cluster. Coefficients outside any cluster are zero.
    members: Indices
    #: Where each cluster starts in `members`.
    starts: Indices
    #: The members' signs, or None where all are positive.
    signs: Vector | None = None

    def collect(self, values: Matrix) -> Matrix:
        """Uᵀ·values, for a vector or a matrix with `size` rows."""
        if values.size > SPARSE_FROM and values.ndim == 2 and self.starts.size < self.members.size:
            signs = np.ones(self.members.size) if self.signs is None else self.signs
            parts = signs, self.members, np.append(self.starts, self.members.size)
            return sp.csr_array(parts, shape=(self.starts.size, self.size)) @ values
        taken = values.take(self.members, axis=0)
        if self.signs is not None:
            taken *= self.signs if taken.ndim == 1 else self.signs[:, None]
        if self.starts.size == self.members.size:
            return taken
        return np.add.reduceat(taken, self.starts, axis=0)

    def collect_square(self, matrix: Matrix) -> Matrix:
        """Uᵀ·matrix·U, for a symmetric matrix."""
        return self.collect(self.collect(matrix).T)

    def spread(self, levels: Vector) -> Vector:
        """U·levels."""
        if self.starts.size < self.members.size:
            levels = levels.repeat(lengths(self.starts, self.members.size))
        result = np.zeros(self.size)
        result[self.members] = levels if self.signs is None else levels * self.signs
        return result


def lengths(starts: Indices, end: int) -> Indices:
    result = np.empty_like(starts)
    result[:-1] = starts[1:]
    result[-1:] = end
    return result - starts
