"""The vectors of one fold and target, for a fit whose rows are in this process."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.objective.likelihood.separation import RuledOut
from dask_ol2.objective.losses.base import Loss


@dataclass(frozen=True)
class Case:
    loss: Loss
    name: str
    y: Vector
    offset: Vector
    weights: Vector
    tests: Vector | None
    #: Zᵀ
    free: Matrix
    #: Given where the free columns separate some rows.
    limited: FreeSpace | None = None

    @cached_property
    def whole_space(self) -> FreeSpace:
        return FreeSpace.of(self.free * self.weights @ self.free.T, self.loss.outputs)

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
        return np.asarray(np.abs(self.free).max(axis=1, where=self.weights > 0, initial=0.0))

    def sampled(self, rows: Indices) -> Self:
        """These rows, with the weight of all."""
        weights = self.weights[rows] * (self.weights.sum() / self.weights[rows].sum())
        parts = {"y": self.y[rows], "offset": self.offset[rows], "free": self.free[:, rows]}
        return replace(self, weights=weights, tests=None, **parts)  # type: ignore[arg-type]
