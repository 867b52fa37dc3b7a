"""The linear system of a refit, which has one unknown for each tie cluster."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.design.linalg import Cholesky
from dask_ol2.objective.least_squares.products import ProductQuadratic
from dask_ol2.objective.least_squares.quadratic import Quadratic, Residual
from dask_ol2.objective.penalties.clusters import Clusters

#: Conjugate gradients are expected to take so many products. A square that costs less is formed.
USUAL_PRODUCTS = 50
#: Bounds are swapped all at once for so many rounds, and then singly, which cannot cycle.
BLOCK_ROUNDS = 10


class TiedSystem:
    """UᵀGU + diag(ridge), for a quadratic's curvature G and the clusters U.

    `ridge` also serves as a preconditioner, so it must be in proportion to the diagonal.
    """

    def __init__(
        self, quadratic: Quadratic, clusters: Clusters, ridge: Vector, accuracy: float
    ) -> None:
        self._clusters, self._ridge, self._accuracy = clusters, ridge, accuracy
        if isinstance(quadratic, ProductQuadratic):
            zero, rough = np.zeros(quadratic.size), quadratic.rough
            quadratic.anchor(zero, Residual(0.0, zero))
            if rough and rough.square_cost < USUAL_PRODUCTS * quadratic.update_cost:
                quadratic = quadratic.factored()
        self._quadratic = quadratic
        self._square: Matrix | None = None
        self._factor: Cholesky | None = None
        if (held := quadratic.held) and held.is_gram:
            self._square = clusters.collect_square(held.matrix)
        elif held:
            columns = clusters.collect(held.matrix)
            self._square = columns @ columns.T

    def times(self, levels: Vector) -> Vector:
        if self._square is not None:
            return self._square @ levels + self._ridge * levels
        image = -self._quadratic.evaluate(self._clusters.spread(levels)).correlation
        return self._clusters.collect(image) + self._ridge * levels

    def solve(self, side: Vector, least: Vector | None = None) -> Vector:
        """The d that minimises ½dᵀ(this)d − sideᵀd, with no entry below `least`."""
        found = self._solve_on(np.arange(side.size), side)
        if least is None or (found >= least).all():
            return found
        # Principal pivoting (Júdice and Pires, 1994).
        is_bound, slight = found < least, self._accuracy * float(np.abs(side).max())
        for count in range(BLOCK_ROUNDS + 10 * side.size):
            found, loose = np.where(is_bound, least, 0.0), (~is_bound).nonzero()[0]
            if loose.size:
                found[loose] = self._solve_on(loose, (side - self.times(found))[loose])
            is_wrong = np.where(is_bound, side - self.times(found) > slight, found < least)
            if not is_wrong.any():
                break
            is_bound[is_wrong if count < BLOCK_ROUNDS else is_wrong.argmax()] ^= True
        return np.maximum(found, least)

    def _solve_on(self, which: Indices, side: Vector) -> Vector:
        ridge = self._ridge[which]
        if self._square is None:
            return self._by_products(which, side)
        if which.size < self._ridge.size:
            return Cholesky(self._square[np.ix_(which, which)], ridge).solve(side)
        self._factor = self._factor or Cholesky(self._square, ridge)
        return self._factor.solve(side)

    def _by_products(self, which: Indices, side: Vector) -> Vector:
        scale = (self._ridge[which] / self._ridge.max()) ** -0.5

        def times(part: Vector) -> Vector:
            levels = np.zeros(self._ridge.size)
            levels[which] = scale * part
            return scale * self.times(levels)[which]

        system = LinearOperator((which.size,) * 2, times, dtype=np.float64)
        return np.asarray(scale * cg(system, scale * side, rtol=self._accuracy)[0])
