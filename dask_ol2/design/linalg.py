"""Solves with symmetric matrices that may be singular."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf, dtrtri

from dask_ol2.arrays import EPSILON, Matrix, Vector

#: SciPy's LAPACK holds the GIL, which starves a worker's heartbeat, and its threads fight NumPy's.
#: NumPy's own Cholesky makes two copies. So a matrix above this size is factored in panels, with
#: nearly all the work in NumPy's matmul.
ONE_CALL = 120
PANEL = 64
#: An eigendecomposition costs about as much as this many Cholesky factors, and serves every shift.
FACTORS_PER_EIGH = 8


class Cholesky:
    """The factor of matrix + diag(shift), with the diagonal raised just enough for it to exist."""

    def __init__(self, matrix: Matrix, shift: Vector | float) -> None:
        for diagonal in _raised(matrix, matrix.diagonal() + shift):
            lower = matrix.T.copy() if matrix.flags.f_contiguous else matrix.copy()
            lower.ravel()[:: len(lower) + 1] = diagonal
            if _factor_in_place(lower):
                self._upper = lower.T
                return
        raise np.linalg.LinAlgError("A matrix of products is far from positive definite.")

    def solve(self, rhs: Vector) -> Vector:
        return dtrsv(self._upper, dtrsv(self._upper, rhs, trans=1), overwrite_x=1)

    def lower(self) -> Matrix:
        """L, for which the matrix is LLᵀ."""
        return np.tril(self._upper.T)

    def solve_transposed(self, rhs: Vector) -> Vector:
        """L⁻ᵀ·rhs."""
        return dtrsv(self._upper, rhs)


def _raised(matrix: Matrix, diagonal: Vector) -> Iterator[Vector]:
    yield diagonal
    for lift in (1e-13, 1e-10, 1e-7, 1e-4, 1.0):
        yield diagonal * (1 + lift)
    # The difference of two nearly equal columns has a row that is all rounding, and may have next
    # to nothing on the diagonal. A diagonal that outweighs its row always has a factor.
    yield diagonal + np.abs(matrix).sum(axis=1)


def _factor_in_place(matrix: Matrix) -> bool:
    """Leave the Cholesky factor in the lower triangle. False if there is none."""
    if len(matrix) <= ONE_CALL:
        return not dpotrf(matrix.T, clean=0, overwrite_a=1)[1]
    for start in range(0, len(matrix), PANEL):
        panel, done = matrix[start:, start : start + PANEL], matrix[start:, :start]
        width = panel.shape[1]
        if start:
            panel -= done @ done[:width].T
        upper, failed = dpotrf(panel[:width].T)
        if failed:
            return False
        panel[:width] = upper.T
        panel[width:] = panel[width:] @ dtrtri(upper)[0]
    return True


def upper_factor(*parts: Matrix) -> Matrix:
    """The R of the QR factorization of these rows, stacked."""
    return np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))


class ShiftCount:
    """Tells when ρ has changed so often that one eigendecomposition is the cheaper way."""

    def __init__(self) -> None:
        self._rho, self._changes, self.many = 0.0, 0, False

    def is_many(self, rho: float) -> bool:
        self._rho, self._changes = rho, self._changes + (rho != self._rho)
        self.many = self._changes > FACTORS_PER_EIGH
        return self.many


class ShiftedSolver:
    """Solves (matrix + ρI)x = rhs, and refactors only when ρ changes.

    A result depends on the arguments alone, so copies on several workers give the same bits.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix
        self._factor: tuple[float, Cholesky] | None = None
        self._eigen: tuple[Vector, Matrix] | None = None

    @property
    def matrix(self) -> Matrix:
        return self._matrix

    def solve(self, rhs: Vector, rho: float, many_shifts: bool) -> Vector:
        if many_shifts and (self._eigen is not None or self._evenly_scaled()):
            if self._eigen is None:
                self._factor = None  # make room first
                values, vectors = np.linalg.eigh(self.matrix)
                self._eigen = np.maximum(values, EPSILON * values[-1]), vectors
            values, vectors = self._eigen
            return vectors @ (rhs @ vectors / (values + rho))
        if self._factor is None or self._factor[0] != rho:
            self._factor = None
            self._factor = rho, Cholesky(self.matrix, rho)
        return self._factor[1].solve(rhs)

    def __sizeof__(self) -> int:
        return 2 * self.matrix.nbytes

    def _evenly_scaled(self) -> bool:
        """Cholesky keeps the digits of small rows beside large ones; eigenvectors do not."""
        diagonal = self.matrix.diagonal()
        return bool(diagonal.max() < 1e8 * diagonal.min(where=diagonal > 0, initial=np.inf))
