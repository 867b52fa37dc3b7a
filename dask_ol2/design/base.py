"""The one interface to a matrix, wherever it is kept."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block, Indices, Matrix, Vector
from dask_ol2.data import blocks


class Residuals(NamedTuple):
    """Sums over r = b − Av, for each of k vectors v."""

    #: Aᵀ(w·r)
    correlations: Matrix  # (k, p)
    #: Σ w·r and Σ w·r²
    totals: Vector
    squares: Vector


class Design(ABC):
    """A stands for the stored matrix less `shift`. Every product counts what it reads.

    A product takes k vectors, as rows, which share one reading of the matrix.
    """

    shape: tuple[int, int]
    #: The number of stored elements.
    size: int
    #: For the columns whose mean dwarfs their spread, and would take their products' digits.
    shift: Vector | None
    #: Whether a product costs tasks, so that it pays for many fits to share one.
    is_distributed = False

    @abstractmethod
    def forward(self, coefs: Matrix) -> Matrix:
        """Av, of shape (k, n)."""

    @abstractmethod
    def backward(self, us: Matrix) -> Matrix:
        """Aᵀu, of shape (k, p)."""

    @abstractmethod
    def take(self, columns: Indices) -> Block:
        """Some columns as rows, in the stored dtype, and not shifted."""

    @abstractmethod
    def kernel(self, scale: Vector) -> Matrix:
        """AAᵀ, with each column divided by its scale."""

    def residuals(self, coefs: Matrix, targets: Matrix, weights: Matrix | None) -> Residuals:
        """`targets` may have one column, which then serves every row."""
        r = targets - self.forward(coefs)
        weighted = r if weights is None else r * weights
        squares = np.einsum("ij,ij->i", weighted, r)
        return Residuals(self.backward(weighted), weighted.sum(axis=1), squares)

    def make_room(self, wanted: int, entry_bytes: int = 8) -> int:
        """How many of so many vectors can share a product, if their p entries have this size."""
        return max(1, wanted)


class NoColumns(Design):
    """For the model that has only its free columns."""

    def __init__(self, rows: int) -> None:
        self.shape, self.size, self.shift = (rows, 0), 0, None

    def forward(self, coefs: Matrix) -> Matrix:
        return np.zeros((len(coefs), self.shape[0]))

    def backward(self, us: Matrix) -> Matrix:
        return np.empty((len(us), 0))

    def take(self, columns: Indices) -> Block:
        return np.empty((0, self.shape[0]))

    def kernel(self, scale: Vector) -> Matrix:
        return np.zeros((self.shape[0],) * 2)


def add_kernel(total: Matrix, block: Block, shift: Vector | None, scale: Vector) -> None:
    """Add the kernel of a band of whole columns."""
    if sp.issparse(block):
        scaled = blocks.shifted(block, shift) @ sp.diags_array(1 / scale)
        total += (scaled @ scaled.T).toarray()
        return
    step = max(2048, 4 * blocks.SLAB_ELEMENTS // len(total))
    for part in (slice(k, k + step) for k in range(0, block.shape[1], step)):
        own_shift = None if shift is None else shift[part]
        scaled = blocks.shifted(block[:, part], own_shift) / scale[part]
        total += scaled @ scaled.T
