"""What the loop needs of the data: the quadratic f(x) = ½‖b − Ax‖²."""

import math
from typing import NamedTuple, Protocol

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.objective.least_squares.hessians import Hessian
from dask_ol2.objective.penalties.clusters import Clusters
from dask_ol2.objective.rounding import Rounding

#: Costs are counted in floating-point operations at the speed of a large factorization, never
#: read from a clock, so that a rerun takes the same steps. This is the cost of fetching one entry
#: of a matrix from memory.
ELEMENT_COST = 8.0


class Residual(NamedTuple):
    """What is known of r = b − Ax."""

    squares: float
    #: Aᵀr, of shape (p,).
    correlation: Vector
    #: How far rounding may have moved an entry of Aᵀr, over its column's norm.
    correlation_error: float = 0.0
    #: How far the r behind these figures may be from the true one.
    drift: float = 0.0
    #: How far rounding may have moved ½rᵀr besides, where it comes from AᵀA.
    noise: float = 0.0


class Anchor(NamedTuple):
    """A point whose residual is known."""

    x: Vector
    residual: Residual


class Accuracy(NamedTuple):
    """How exact an x-update must be. One that solves directly is always exact."""

    #: The share of its first error, in a norm of the solver's choice, that may remain.
    reduction: float = 0.0
    #: For an update from z = u = 0, the relative duality gap of its own problem that may remain.
    gap: float = 0.0
    #: The most steps that it is worth, for an iterative solver.
    steps: float = math.inf

    def is_met(self, reduction: float, gap: float) -> bool:
        return reduction <= self.reduction or gap <= self.gap


class HeldMatrix(NamedTuple):
    """A quadratic's matrix in this process: AᵀA, or else Aᵀ."""

    matrix: Matrix
    is_gram: bool


class Quadratic(Protocol):
    #: The number of features.
    size: int
    #: The mean of the diagonal of AᵀA.
    curvature: float
    #: The cost of one `look_ahead` and its `update`.
    update_cost: float
    rounding: Rounding
    held: HeldMatrix | None = None
    #: Where descent can use it: F, for which FᵀF is AᵀA in its few steepest directions.
    steep: Matrix | None = None
    #: Whether it works with AᵀA or AAᵀ, and so with half the digits that tell columns apart.
    squared: bool = True

    #: Whether an earlier task has had `factored` form its square.
    is_factored: bool = False

    def factored(self) -> "Quadratic":
        """The same from its square, if it works by products and has room for one."""
        return self

    def evaluate(self, x: Vector) -> Residual: ...

    def anchor(self, x: Vector, residual: Residual) -> None:
        """Take note of the true residual at x. A quadratic from AᵀA keeps more digits by it."""
        return

    def look_ahead(self, z: Vector, u: Vector, rho: float) -> Anchor:
        """z, or a better point beside it. One that streams begins `update` in the same reads."""
        return Anchor(z, self.evaluate(z))

    def update(
        self, z: Vector, u: Vector, rho: float, residual: Residual, accuracy: Accuracy
    ) -> Vector:
        """argmin f(x) + (ρ/2)‖x − z + u‖², given the residual from `look_ahead`."""

    def hessian(self, clusters: Clusters) -> Hessian:
        """UᵀAᵀAU, in new arrays."""

    def hessian_cost(self, members: int, clusters: int) -> float:
        """The cost of `hessian`. Infinite where its result would not fit in memory."""
