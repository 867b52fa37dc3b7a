"""The Hessian of a Newton step: as a square, or as a root where the square has too few digits."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np
from scipy.linalg.blas import dtrsv

from dask_ol2.arrays import EPSILON, Matrix, Vector
from dask_ol2.design.linalg import Cholesky, upper_factor
from dask_ol2.native.tuning import DAMPING
from dask_ol2.objective.penalties.clusters import Clusters


class Hessian(ABC):
    @abstractmethod
    def add_to_diagonal(self, values: Vector) -> None: ...

    @abstractmethod
    def times(self, vector: Vector) -> Vector: ...

    @abstractmethod
    def solve(self, side: Vector) -> tuple[Vector, Vector]:
        """The damped solution, and a positive diagonal to measure steps by."""

    @abstractmethod
    def merged(self, clusters: Clusters) -> Self:
        """UᵀHU."""


def _positive(diagonal: Vector) -> Vector:
    return np.where(diagonal > 0, diagonal, EPSILON**2 * diagonal.max() or 1.0)


class Square(Hessian):
    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix

    def add_to_diagonal(self, values: Vector) -> None:
        self._matrix.ravel("K")[:: len(self._matrix) + 1] += values

    def times(self, vector: Vector) -> Vector:
        return self._matrix @ vector

    def solve(self, side: Vector) -> tuple[Vector, Vector]:
        diagonal = self._matrix.diagonal()
        metric = _positive(diagonal)
        return Cholesky(self._matrix, (metric - diagonal) + DAMPING * metric).solve(side), metric

    def merged(self, clusters: Clusters) -> Self:
        return type(self)(clusters.collect_square(self._matrix))


class Root(Hessian):
    """BBᵀ + diag(extra). It tells apart rows of B that agree to twice as many digits."""

    def __init__(self, rows: Matrix, extra: Vector | None = None) -> None:
        self._rows, self._extra = rows, np.zeros(len(rows)) if extra is None else extra
        self._factor: tuple[Matrix, Vector] | None = None

    def add_to_diagonal(self, values: Vector) -> None:
        self._extra, self._factor = self._extra + values, None

    def times(self, vector: Vector) -> Vector:
        return self._rows @ (vector @ self._rows) + self._extra * vector

    def solve(self, side: Vector) -> tuple[Vector, Vector]:
        if self._factor is None:
            metric = _positive(np.einsum("ij,ij->i", self._rows, self._rows) + self._extra)
            below = np.diag(np.sqrt(self._extra + (0.1 * DAMPING) ** 2 * metric))
            self._factor = np.asfortranarray(upper_factor(self._rows.T, below)), metric
        upper, metric = self._factor
        return dtrsv(upper, dtrsv(upper, side, trans=1), overwrite_x=1), metric

    def merged(self, clusters: Clusters) -> Self:
        extra = clusters._replace(signs=None).collect(self._extra)
        return type(self)(clusters.collect(self._rows), extra)
