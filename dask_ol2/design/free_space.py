"""Solving with ZᵀHZ, where some directions of c may change no prediction."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import helmert

from dask_ol2.arrays import Matrix

#: A direction among the columns, scaled to a norm of 1, counts as none below this squared norm.
#: On all of a fold's rows only exact dependence comes so low: `basis.py` sees to that.
COLLINEAR = 1e-12
#: Below this share of the greatest curvature, the least is only rounding.
LOST = 1e-14


@dataclass(frozen=True)
class FreeSpace:
    """The directions of c that a fit may move in. They come from ZᵀWZ, so no fit can lose one."""

    #: Its columns are flat values of c, whose scores are orthonormal.
    basis: Matrix
    #: How much nearly equal columns magnify rounding.
    gain: float
    #: Where the free columns separate some rows: the c that does so (see `separation.py`), and
    #: the directions that change only those rows. They have left the basis.
    recession: Matrix | None = None
    frozen: Matrix | None = None

    @classmethod
    def of(cls, gram: Matrix, outputs: int) -> Self:
        norms = np.sqrt(gram.diagonal())
        norms[norms == 0] = np.inf
        values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
        kept = values > COLLINEAR
        basis = vectors[:, kept] / np.sqrt(values[kept]) / norms[:, None]
        if outputs > 1:
            basis = np.kron(helmert(outputs).T, basis)
        return cls(basis, float(values[kept].min(initial=1.0)) ** -0.5)

    def split(self, gram: Matrix, unit: float) -> Self:
        """Freeze the directions that have no norm in `gram`, which sums over only some rows."""
        values, vectors = np.linalg.eigh(self.basis.T @ gram @ self.basis)
        kept = values > max(COLLINEAR, unit * self.gain**2)
        directions = self.basis @ vectors
        return replace(self, basis=directions[:, kept], frozen=directions[:, ~kept])

    def along_recession(self, length: float) -> Matrix | None:
        return None if self.recession is None else length * self.recession

    def root(self, hessian: Matrix) -> tuple[Matrix, float, float]:
        """R, for which RRᵀ inverts ZᵀHZ in this space, and the least and greatest curvature."""
        reduced = self.basis.T @ hessian @ self.basis
        if not reduced.size:
            return self.basis, 1.0, 1.0
        if not (np.isfinite(reduced).all() and reduced.trace() > 0):
            return 0 * self.basis, 0.0, 1.0
        values, vectors = (
            (reduced[0], np.ones((1, 1))) if reduced.size == 1 else np.linalg.eigh(reduced)
        )
        root = self.basis @ vectors / np.sqrt(np.maximum(values, LOST * values[-1]))
        return root, float(values[0]), float(values[-1])
