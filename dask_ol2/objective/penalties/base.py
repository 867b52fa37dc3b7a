"""What the solver needs of a penalty. None of it is public."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

from dask_ol2.arrays import Indices, Mask, Vector
from dask_ol2.objective.penalties.clusters import Clusters


class DualPoint(NamedTuple):
    """The residual divided by `scale` is dual feasible, and g* is `conjugate` there."""

    scale: float
    conjugate: float


@dataclass(slots=True)
class Face(ABC):
    """A cone of signs and ties on which the penalty is a quadratic in the clusters' magnitudes."""

    clusters: Clusters
    #: The clusters' magnitudes at the current point.
    levels: Vector
    #: Minus the gradient of the whole objective, by cluster.
    descent: Vector
    #: The penalty's second derivative, by cluster.
    curvature: Vector

    @abstractmethod
    def margins(self, levels: Vector) -> Vector:
        """One linear form for each cluster. The cone is where all are non-negative."""

    @abstractmethod
    def project(self, levels: Vector, metric: Vector) -> Vector:
        """The point of the cone that is nearest in a diagonal metric."""

    @abstractmethod
    def merge(self, tight: Mask) -> Clusters:
        """The clusters of clusters that remain when the `tight` margins are held at zero."""


@dataclass(frozen=True, slots=True)
class Regulariser(ABC):
    """A convex penalty g, with checked weights of shape (p,). Below, y stands for Aᵀr."""

    l1: Vector
    l2: Vector
    #: Whether the weights go by rank or by feature. None for a penalty of any other form.
    by_rank: ClassVar[bool | None] = None
    #: Whether coefficients may be negative.
    is_signed: ClassVar[bool] = True

    def scaled(self, factor: float) -> Self:
        if factor > 1 and not factor * float(max(self.l1.max(), self.l2.max())) < math.inf:
            raise ValueError(f"alpha is too large: {factor:g} times the penalty overflows.")
        return type(self)(factor * self.l1, factor * self.l2)

    @property
    def is_sparse(self) -> bool:
        """Whether it can set coefficients to zero."""
        return bool((self.l1.size and self.l1[0]) or self.l1.any())  # the first mostly tells

    @property
    def is_plain_ridge(self) -> bool:
        """Whether least squares with it is one linear system."""
        return self.is_signed and not self.is_sparse and bool(self.l2.min() == self.l2.max())

    def worst(self, y: Vector, errors: Vector) -> Vector:
        """The vector within these errors of y at which g* is greatest, up to its signs."""
        return abs(y) + errors

    @abstractmethod
    def least_weights(self) -> tuple[float, float]:
        """a and μ, for which g(x) ≥ a‖x‖₁, and g(x) − ½μ‖x‖² is convex."""

    @abstractmethod
    def value(self, x: Vector) -> float:
        """g(x)."""

    @abstractmethod
    def prox(self, v: Vector, rho: float) -> Vector:
        """argmin g(z) + (ρ/2)‖z − v‖²."""

    @abstractmethod
    def primal_point(self, y: Vector) -> Vector:
        """∇g*(y), which is argmax xᵀy − g(x). Every l2 weight must be positive."""

    @abstractmethod
    def dual_points(self, y: Vector) -> list[DualPoint]:
        """Feasible multiples of the residual, of which the certificate takes the best."""

    @abstractmethod
    def alpha_max(self, y: Vector) -> float:
        """The smallest multiple of the penalty that gives x = 0, where y = Aᵀb. May be infinite."""

    @abstractmethod
    def restricted(self, columns: Indices) -> Self:
        """The penalty on these columns, when all others are zero."""

    @abstractmethod
    def widened(self, kept: Mask) -> Self:
        """The same penalty on the `kept` entries of a longer x, whose other entries stay zero."""

    @abstractmethod
    def kkt_violation(self, y: Vector, size: int) -> Vector:
        """How near each feature is to entering a model of at most `size`. Above 1, it may."""

    @abstractmethod
    def face(self, x: Vector, y: Vector, split: bool) -> Face:
        """The face of x or, with `split`, the one that steepest descent from x moves into."""
