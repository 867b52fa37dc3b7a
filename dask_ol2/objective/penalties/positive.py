"""Penalties that are infinite below zero. Their prox and conjugate see only max(·, 0)."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from dask_ol2.arrays import Indices, Mask, Vector
from dask_ol2.objective.penalties.base import DualPoint, Face, Regulariser
from dask_ol2.objective.penalties.separable import OrthantFace, SmoothFace


@dataclass(frozen=True, slots=True)
class Positive(Regulariser):
    #: The same weights, for either sign.
    signed: Regulariser

    is_signed = False

    @classmethod
    def of(cls, signed: Regulariser) -> Self:
        return cls(signed.l1, signed.l2, signed)

    def scaled(self, factor: float) -> Self:
        return self.of(self.signed.scaled(factor))

    def restricted(self, columns: Indices) -> Self:
        return self.of(self.signed.restricted(columns))

    def widened(self, kept: Mask) -> Self:
        return self.of(self.signed.widened(kept))

    def least_weights(self) -> tuple[float, float]:
        return self.signed.least_weights()

    def worst(self, y: Vector, errors: Vector) -> Vector:
        return y + errors

    def value(self, x: Vector) -> float:
        return math.inf if x.min() < 0 else self.signed.value(x)

    def prox(self, v: Vector, rho: float) -> Vector:
        return self.signed.prox(np.maximum(v, 0.0), rho)

    def primal_point(self, y: Vector) -> Vector:
        return self.signed.primal_point(np.maximum(y, 0.0))

    def dual_points(self, y: Vector) -> list[DualPoint]:
        return self.signed.dual_points(np.maximum(y, 0.0))

    def alpha_max(self, y: Vector) -> float:
        return self.signed.alpha_max(np.maximum(y, 0.0))

    def kkt_violation(self, y: Vector, size: int) -> Vector:
        return self.signed.kkt_violation(np.maximum(y, 0.0), size)

    def face(self, x: Vector, y: Vector, split: bool) -> Face:
        face = self.signed.face(x, np.where(x > 0, y, np.maximum(y, 0.0)), split)
        if isinstance(face, SmoothFace):  # zero is now a kink even with no l1 weight
            return OrthantFace(face.clusters, face.levels, face.descent, face.curvature)
        return face
