"""The quadratic of a matrix that is never held, so that each product with it is a pass."""

from typing import NamedTuple

import numpy as np

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.design.passes.lockstep import SharedCall
from dask_ol2.objective.least_squares.hessians import Hessian, Square
from dask_ol2.objective.least_squares.quadratic import ELEMENT_COST, Quadratic, Residual
from dask_ol2.objective.least_squares.residuals import NO_TARGET, LeastSquares
from dask_ol2.objective.penalties.clusters import Clusters

#: The cost of sending out a pass and getting it back, however small it is.
PASS_COST = 1e9


class Fit(NamedTuple):
    """Whose quadratic it is."""

    fold: int
    target: int
    #: Whether its coefficients may be negative.
    is_signed: bool


class StreamedQuadratic(Quadratic):
    def __init__(self, loss: LeastSquares, fit: Fit, shared: SharedCall) -> None:
        self._loss, self._shared = loss, shared
        self._fold, self._target, self._signed = fit
        self._batch, self._budget, is_distributed = loss.rows.limits
        self.size = loss.shape[1]
        self.rounding = loss.rounding(fit.fold)
        scaling = loss.summary.scalings[fit.fold].without(self.rounding.outsize)
        self.curvature = float(scaling.squares.mean())
        self._stored = loss.product_size
        self._pass_cost = 4 * ELEMENT_COST * self._stored + PASS_COST * is_distributed
        self.update_cost = 2 * self._pass_cost

    def _residuals(self, targets: list[int], xs: Matrix) -> list[Residual]:
        return list(self._shared(self._loss.evaluate, [self._fold] * len(xs), targets, xs))

    def _beside(self, z: Vector, x: Vector | None) -> Vector:
        """z, with the last x's outsize entries. They are so small that the prox loses them."""
        outsize = self.rounding.outsize
        if x is None or not outsize.size:
            return z
        point = z.copy()
        point[outsize] = x[outsize] if self._signed else np.maximum(x[outsize], 0.0)
        return point

    def evaluate(self, x: Vector) -> Residual:
        known = None if x.any() else self._loss.at_zero(self._fold, self._target)
        return known or self._residuals([self._target], x[None])[0]

    def hessian(self, clusters: Clusters) -> Hessian:
        count, rows = clusters.starts.size, []
        for start in range(0, count, self._batch):
            units = np.eye(min(self._batch, count - start), count, start)
            directions = np.array([clusters.spread(unit) for unit in units])
            # It fills a pass by itself, so it does not wait to share one.
            products = self._loss.evaluate(
                [self._fold] * len(units), [NO_TARGET] * len(units), directions
            )
            rows += [-clusters.collect(product.correlation) for product in products]
        return Square(np.array(rows))

    def hessian_cost(self, members: int, clusters: int) -> float:
        if 32 * clusters**2 > self._budget:
            return np.inf
        return -(-clusters // self._batch) * self._pass_cost + 4 * self._stored * clusters
