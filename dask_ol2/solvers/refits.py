"""Work on a few features of one fold, with no penalty. Any route can do it where its data is."""

from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from dask_ol2.arrays import Indices, Vector
from dask_ol2.objective.least_squares.subsets import Subsets
from dask_ol2.objective.likelihood.oracle import Oracle
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.penalties.clusters import Clusters
from dask_ol2.solvers.jobs import Compact

Found = TypeVar("Found")
Found_co = TypeVar("Found_co", covariant=True)


class Tied(NamedTuple):
    """A fit that is to be refitted."""

    fold: int
    target: int
    fit: Compact
    #: Of the fit's values.
    clusters: Clusters
    #: Whether a level may fall below zero.
    is_signed: bool

    @classmethod
    def of(cls, fold: int, target: int, fit: Compact, penalty: Regulariser) -> "Tied":
        part = penalty.restricted(np.arange(fit.entries.size))
        clusters = part.face(fit.values, np.zeros(fit.values.size), split=False).clusters
        return cls(fold, target, fit, clusters, penalty.is_signed)

    @classmethod
    def apart(cls, fold: int, fit: Compact) -> "Tied":
        """Of the first target, with each entry in a cluster of its own."""
        each = np.arange(fit.entries.size)
        signs = np.where(fit.values < 0, -1.0, 1.0)
        return cls(fold, 0, fit, Clusters(each.size, each, each, signs), is_signed=True)

    @property
    def levels(self) -> Vector:
        return np.abs(self.fit.values[self.clusters.members[self.clusters.starts]])

    def least(self, levels: Vector) -> Vector | None:
        """The lowest move from these levels."""
        return None if self.is_signed else -levels

    def ridge(self, diagonal: Vector) -> Vector:
        """From a number for each of the fit's entries."""
        sums = self.clusters._replace(signs=None).collect(diagonal)
        return np.maximum(sums, np.finfo(float).tiny)


class Refitter(Protocol[Found_co]):
    """It may run on a worker, and on a copy of only some columns.

    So what it returns must name entries by their places in `tied.fit`.
    """

    def of_squares(self, whole: Subsets, tied: Tied, squares: Vector) -> Found_co:
        """`squares` are those of all the columns."""

    def of_likelihood(self, oracle: Oracle, tied: Tied, curvature: float) -> Found_co:
        """`curvature` is the sum over the rows of the trace of H, in the model with no features."""


def places(wanted: Indices, among: Indices) -> Indices:
    order = among.argsort()
    return order[among[order].searchsorted(wanted)]
