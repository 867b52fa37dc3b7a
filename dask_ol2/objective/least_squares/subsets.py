"""What a working set needs of the squared loss."""

from abc import ABC, abstractmethod

import numpy as np

from dask_ol2.arrays import Indices, Vector
from dask_ol2.objective.least_squares.products import ProductQuadratic
from dask_ol2.objective.least_squares.quadratic import ELEMENT_COST, Quadratic, Residual
from dask_ol2.objective.least_squares.residuals import NO_TARGET, LeastSquares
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


class ProductSubsets(Subsets):
    """For any design, and any number of features. Each product reads the whole design."""

    def __init__(self, loss: LeastSquares, fold: int, target: int) -> None:
        self._loss, self._fold, self._target = loss, fold, target
        self.size = self.capacity = loss.shape[1]
        self.rounding = loss.rounding(fold)

    def evaluate(self, x: Vector) -> Residual:
        return self._loss.evaluate([self._fold], [self._target], x[None])[0]

    def restricted(self, columns: Indices) -> tuple[Indices, Quadratic]:
        def times(move: Vector) -> Vector:
            x = np.zeros((1, self.size))
            x[0, columns] = move
            return -self._loss.evaluate([self._fold], [NO_TARGET], x)[0].correlation[columns]

        diagonal = self._loss.summary.scalings[self._fold].squares[columns]
        return columns, ProductQuadratic(
            times, diagonal, 4 * ELEMENT_COST * self._loss.product_size
        )

    def completed(self, x: Vector) -> tuple[Vector, float]:
        return self._loss.completed(self._fold, self._target, x)
