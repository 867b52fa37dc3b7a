"""The vectors of one fold and target, for a fit whose rows are in this process."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block, Indices, Matrix, Vector, sum_error
from dask_ol2.design.free_columns import weighted_gram
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.objective.likelihood.curvature import free_square
from dask_ol2.objective.likelihood.separation import RuledOut
from dask_ol2.objective.losses.base import Loss


@dataclass(frozen=True)
class Case:
    loss: Loss
    #: How messages refer to its rows.
    name: str
    y: Vector
    offset: Vector
    weights: Vector
    tests: Vector | None
    #: Zᵀ, and all the directions of c.
    free: Block
    whole_space: FreeSpace
    #: Given where the free columns separate some rows.
    limited: FreeSpace | None = None

    @property
    def space(self) -> FreeSpace:
        return self.limited or self.whole_space

    @cached_property
    def ruled_out(self) -> RuledOut:
        return self.ruled_out_by(self.space.recession)

    def ruled_out_by(self, recession: Matrix | None) -> RuledOut:
        moves = None if recession is None else recession @ self.free
        return RuledOut.by(self.loss, self.y, moves, self.weights, self.tests)

    @cached_property
    def largest(self) -> Vector:
        """The greatest magnitude in each column of Z, on the training rows."""
        if sp.issparse(self.free):
            trained = abs(self.free[:, (self.weights > 0).nonzero()[0]])
            return np.asarray(trained.max(axis=1).toarray()).ravel()
        return np.asarray(np.abs(self.free).max(axis=1, where=self.weights > 0, initial=0.0))

    def sampled(self, rows: Indices) -> Self:
        """These rows, with the weight of all."""
        weights, free = self.weights[rows], self.free[:, rows]
        weights = weights * (self.weights.sum() / weights.sum())
        space = FreeSpace.of(weighted_gram(free, weights), self.loss.outputs)
        own = {"y": self.y[rows], "offset": self.offset[rows], "weights": weights, "free": free}
        own["loss"] = self.loss.of_rows(rows)
        return replace(self, tests=None, whole_space=space, **own).identified()

    def identified(self) -> Self:
        """Without the directions of c that never change the loss, such as a shift of Cox's."""
        if self.loss.has_intercept:
            return self
        even = self.ruled_out_by(None).even(self.loss, self.y)
        space = self.whole_space.split(free_square(self.free, even), sum_error(self.y.size))
        return replace(self, whole_space=space)
