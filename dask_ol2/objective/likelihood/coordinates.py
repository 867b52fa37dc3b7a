"""Between the data's columns and the two kinds of unknown: η = offset + Zc + Ax."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.design.free_columns import FreeColumns
from dask_ol2.design.summary import Summary
from dask_ol2.objective.losses.base import Loss


class Entries(NamedTuple):
    """Where some entries of x belong."""

    columns: Indices
    outputs: Indices
    scale: Vector


def origins_of(loss: Loss, free: FreeColumns, means: Vector) -> Matrix:
    """`means` are those of each encoded target, and then of the offset."""
    targets = means[:-1].reshape(-1, loss.outputs)
    origins = np.zeros((*targets.shape, free.size))
    if free.intercept:
        with np.errstate(divide="ignore", invalid="ignore"):  # rows that lack a class have no fit
            origins[:, :, 0] = np.array([loss.link(mean) for mean in targets]) - means[-1]
    return origins


@dataclass(frozen=True)
class Coordinates:
    """Of one fold. A is shifted and scaled, and not centred: the intercept in Z sees to that."""

    free: FreeColumns
    #: For each target, the c of the model that has only an intercept. Fits begin there.
    origins: Matrix  # (t, K, k)
    #: The rows' total weight.
    weight: float
    shift: Vector | None
    #: Infinite for a column that counts as zero, as a free one does.
    scale: Vector  # (p,)
    #: Weighted sums of squares of the scaled columns: as they are summed, and about their means.
    magnitude: Vector
    squares: Vector

    @classmethod
    def of(cls, summary: Summary, fold: int, free: FreeColumns, origins: Matrix) -> "Coordinates":
        scaling = summary.scalings[fold]
        sizes = scaling.scale, summary.magnitude(fold), scaling.squares
        return cls(free, origins, scaling.weight, summary.shift, *sizes)

    @classmethod
    def of_null_model(cls, free: FreeColumns, origins: Matrix, weight: float) -> "Coordinates":
        return cls(free, origins, weight, None, *np.empty((3, 0)))

    @property
    def outputs(self) -> int:
        return self.origins.shape[1]

    @property
    def size(self) -> int:
        return self.outputs * self.scale.size

    @cached_property
    def usable(self) -> Indices:
        """The entries of x that can change a prediction."""
        return np.tile(self.scale < np.inf, self.outputs).nonzero()[0]

    @cached_property
    def norms(self) -> Vector:
        """For each entry of x."""
        return np.tile(np.sqrt(self.magnitude), self.outputs)

    def coefs(self, x: Vector) -> Matrix:
        """Of the stored columns. Shape (K, p)."""
        return x.reshape(self.outputs, -1) / self.scale

    def correlation(self, products: Matrix) -> Vector:
        """The transpose of `coefs`."""
        return (products / self.scale).ravel()

    def entries(self, which: Indices) -> Entries:
        outputs, columns = np.divmod(which, self.scale.size)
        return Entries(columns, outputs, self.scale[columns])

    def diagonal(self, which: Indices, curvature: float) -> Vector:
        """Of G, if the trace of H, which sums to `curvature`, were spread evenly over the rows."""
        return curvature / (self.weight * self.outputs) * self.squares[which % self.scale.size]

    def carried(self, c: Matrix) -> Vector:
        """c, as a job carries it."""
        return self.free.carried(c).ravel()

    def for_z(self, carried: Vector) -> Matrix:
        return self.free.for_z(carried.reshape(self.outputs, self.free.size))

    def model(self, x: Vector, carried: Vector) -> tuple[Matrix, Vector]:
        """The coefficients of all the columns and the intercepts, in the data's units."""
        coefs, free, intercepts = self.coefs(x), self.free, np.zeros(self.outputs)
        c = carried.reshape(self.outputs, free.size)
        if free.intercept:
            intercepts = c[:, 0].copy() if self.shift is None else c[:, 0] - coefs @ self.shift
        if free.columns.size:
            coefs[:, free.columns] = free.coefs(c)
            intercepts = intercepts - coefs[:, free.columns] @ free.centre
        # With several scores, only their differences count.
        return coefs, intercepts - intercepts.mean() if self.outputs > 1 else intercepts
