"""The x-update of the outsize columns, which the kernel leaves out."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from dask_ol2.arrays import Matrix, Vector


class Border:
    """The x-update of columns H = QR beside the rest, whose own update applies M = (K + ρI)⁻¹.

    With the rest eliminated, it minimises (r − Hx)ᵀM(r − Hx) + ‖x − v‖².
    """

    def __init__(self, columns: Matrix) -> None:
        basis, self._upper = np.linalg.qr(columns.T)
        #: Qᵀ
        self.basis = np.ascontiguousarray(basis.T)
        self.rho = 0.0

    def prepare(self, rho: float, solved: Matrix) -> None:
        """`solved` is QᵀM."""
        self.rho, self._solved = rho, solved
        inner = solved @ self.basis.T
        self._root = cholesky(inner + 1e-14 * np.diag(inner.diagonal()))
        stacked = np.vstack([self._root @ self._upper, np.eye(self._upper.shape[1])])
        self._factors = np.linalg.qr(stacked)

    def solve(self, dual: Vector, v: Vector) -> tuple[Vector, Vector]:
        """x, and M(r − Hx), from `dual`, which is Mr."""
        side = solve_triangular(self._root, self.basis @ dual, trans="T")
        q, upper = self._factors
        x = solve_triangular(upper, np.concatenate([side, v]) @ q)
        return x, dual - self._upper @ x @ self._solved
