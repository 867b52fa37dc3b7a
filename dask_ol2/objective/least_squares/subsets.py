"""What a working set needs of the squared loss."""

from abc import ABC, abstractmethod

from dask_ol2.arrays import Indices, Vector
from dask_ol2.objective.least_squares.quadratic import Quadratic, Residual
from dask_ol2.objective.rounding import Rounding


class Subsets(ABC):
    """One fold and target, in this process: a quadratic that can be cut down to a few features."""

    size: int
    #: The most features that `restricted` has memory for.
    capacity: int
    rounding: Rounding

    @abstractmethod
    def evaluate(self, x: Vector) -> Residual: ...

    @abstractmethod
    def restricted(self, columns: Indices) -> tuple[Indices, Quadratic]:
        """The order in which it has these columns, and the quadratic on them, not yet anchored."""

    @abstractmethod
    def completed(self, x: Vector) -> tuple[Vector, float]:
        """The best c beside x, and the error on the fold's test rows."""

    def sharpen(self) -> bool:
        """Give quadratics that keep more digits from now on. False if it has none that do."""
        return False
