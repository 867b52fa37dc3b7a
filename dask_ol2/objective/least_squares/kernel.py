"""The quadratic of wide data, whose x-update uses the factor of AAᵀ and two passes."""

import numpy as np

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.design.kernel import Factors
from dask_ol2.design.passes.lockstep import SharedCall
from dask_ol2.objective.least_squares.border import Border
from dask_ol2.objective.least_squares.quadratic import Accuracy, Anchor, Residual
from dask_ol2.objective.least_squares.residuals import LeastSquares
from dask_ol2.objective.least_squares.streamed import Fit, StreamedQuadratic


class KernelQuadratic(StreamedQuadratic):
    """By Woodbury, x = v + Aᵀ(AAᵀ + ρI)⁻¹(b − Av). The residual at z rides along."""

    def __init__(self, loss: LeastSquares, factors: Factors, fit: Fit, shared: SharedCall) -> None:
        super().__init__(loss, fit, shared)
        self._solve, self._inline = factors.solve, not loss.design.is_distributed
        self._roots, self._b = loss.rows.roots(fit.fold), loss.targets.b(fit.fold, fit.target)
        self._x: Vector | None = None
        self._border: Border | None = None
        if self.rounding.outsize.size:
            self._border = Border(loss.columns(fit.fold, self.rounding.outsize))

    def _woodbury(self, v: Vector, rho: float, *riders: Vector) -> tuple[Vector, Matrix, Matrix]:
        """The x-update from v, and r and Aᵀr at each point that rides along."""
        loss, folds = self._loss, [self._fold] * (1 + len(riders))
        outsize, x = self.rounding.outsize, v.copy()
        x[outsize] = 0.0
        r = self._roots * (self._b - self._shared(loss.forward, folds, np.array([x, *riders])))
        (r[0],) = self._shared(self._solve, folds[:1], r[:1], [rho])
        large = np.empty(0)
        if (border := self._border) is not None:
            if border.rho != rho:
                count = len(border.basis)
                solved = self._shared(self._solve, folds[:1] * count, border.basis, [rho] * count)
                border.prepare(rho, solved)
            large, r[0] = border.solve(r[0], v[outsize])
        products = self._shared(loss.backward, folds, self._roots * r)
        x += products[0]
        x[outsize] = large
        return x, r[1:], products[1:]

    def look_ahead(self, z: Vector, u: Vector, rho: float) -> Anchor:
        point = self._beside(z, self._x)
        if self._inline:  # there is no read to share, and the last x-update would be wasted
            return Anchor(point, self.evaluate(point))
        self._x, (r,), (correlation,) = self._woodbury(z - u, rho, point)
        residual = self._loss.residual(self._fold, self._target, point, float(r @ r), correlation)
        return Anchor(point, residual)

    def update(
        self, z: Vector, u: Vector, rho: float, residual: Residual, accuracy: Accuracy
    ) -> Vector:
        if self._inline or self._x is None:
            self._x = self._woodbury(z - u, rho)[0]
        return self._x
