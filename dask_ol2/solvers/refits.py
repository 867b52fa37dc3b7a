"""Work on a few features of one fold, with no penalty. Any route can do it where its data is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from dask_ol2.arrays import Indices, Vector
from dask_ol2.objective.least_squares.subsets import Subsets
from dask_ol2.objective.likelihood.oracle import Oracle
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.penalties.clusters import Clusters
from dask_ol2.solvers.compiled_paths import Held
from dask_ol2.solvers.jobs import Compact

Found = TypeVar("Found")
Found_co = TypeVar("Found_co", covariant=True)


@dataclass(frozen=True)
class Tied:
    """A fit that is to be refitted. With no penalty, each entry is a cluster of its own."""

    fold: int
    target: int
    fit: Compact
    penalty: Regulariser | None = None

    @cached_property
    def clusters(self) -> Clusters:
        """Of the fit's values."""
        values, each = self.fit.values, np.arange(self.fit.entries.size)
        if self.penalty is None:
            return Clusters(each.size, each, each, np.where(values < 0, -1.0, 1.0))
        return self.penalty.restricted(each).face(values, np.zeros(each.size), split=False).clusters

    @property
    def levels(self) -> Vector:
        return np.abs(self.fit.values[self.clusters.members[self.clusters.starts]])

    def least(self, levels: Vector) -> Vector | None:
        """The lowest move from these levels."""
        return None if self.penalty is None or self.penalty.is_signed else -levels

    def ridge(self, diagonal: Vector) -> Vector:
        """From a number for each of the fit's entries."""
        sums = self.clusters._replace(signs=None).collect(diagonal)
        return np.maximum(sums, np.finfo(float).tiny)


class Refitter(Protocol[Found_co]):
    """It may run on a worker, and on a copy of only some columns.

    So what it returns must name entries by their places in `tied.fit`.
    """

    def of_many(
        self, held: Callable[[], Held | None], fits: Sequence[Tied]
    ) -> Sequence[Found_co | None]:
        """Of one path, by the compiled routine. None for each that is left to the other two."""

    def of_squares(self, whole: Subsets, tied: Tied, squares: Vector) -> Found_co:
        """`squares` are those of all the columns."""

    def of_likelihood(self, oracle: Oracle, tied: Tied, curvature: float) -> Found_co:
        """`curvature` is the sum over the rows of the trace of H, in the model with no features."""


def places(wanted: Indices, among: Indices) -> Indices:
    order = among.argsort()
    return order[among[order].searchsorted(wanted)]
