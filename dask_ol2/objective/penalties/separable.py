"""Weights by position: Σ l1_j |x_j| + ½ Σ l2_j x_j²."""

from typing import Self

import numpy as np

from dask_ol2.arrays import Indices, Mask, Vector, support
from dask_ol2.objective.penalties.base import DualPoint, Face, Regulariser
from dask_ol2.objective.penalties.clusters import Clusters


class OrthantFace(Face):
    """Coefficients that keep their signs."""

    def margins(self, levels: Vector) -> Vector:
        return levels

    def project(self, levels: Vector, metric: Vector) -> Vector:
        return np.maximum(levels, 0.0)

    def merge(self, tight: Mask) -> Clusters:
        members = (~tight).nonzero()[0]
        return Clusters(tight.size, members, np.arange(members.size))


class SmoothFace(OrthantFace):
    """With no l1 weight there is no kink, and the cone is the whole space."""

    def margins(self, levels: Vector) -> Vector:
        return np.zeros(levels.size)


class Separable(Regulariser):
    by_rank = False

    def least_weights(self) -> tuple[float, float]:
        return float(self.l1.min()), float(self.l2.min())

    def value(self, x: Vector) -> float:
        used = support(x)
        magnitudes = np.abs(x[used])
        return float(magnitudes @ (self.l1[used] + 0.5 * self.l2[used] * magnitudes))

    def prox(self, v: Vector, rho: float) -> Vector:
        scaled = rho * v
        return (scaled - np.minimum(np.maximum(scaled, -self.l1), self.l1)) / (rho + self.l2)

    def primal_point(self, y: Vector) -> Vector:
        return (y - np.clip(y, -self.l1, self.l1)) / self.l2

    def dual_points(self, y: Vector) -> list[DualPoint]:
        magnitudes = np.abs(y)
        over = (magnitudes > self.l1).nonzero()[0]
        if not over.size:
            return [DualPoint(1.0, 0.0)]
        magnitudes, l1, l2 = magnitudes[over], self.l1[over], self.l2[over]
        points = [DualPoint(float((magnitudes / l1).max()), 0.0)] if l1.all() else []
        scale = 1.0
        if not l2.all():
            flat = l2 == 0
            if flat.all():
                return points
            scale = float((magnitudes[flat] / l1[flat]).max())
            magnitudes, l1, l2 = magnitudes[~flat] / scale, l1[~flat], l2[~flat]
        excess = np.maximum(magnitudes - l1, 0.0)
        with np.errstate(over="ignore"):
            return [*points, DualPoint(scale, float(0.5 * excess @ (excess / l2)))]

    def alpha_max(self, y: Vector) -> float:
        return float((np.abs(y) / self.l1).max()) if self.l1.all() else np.inf

    def restricted(self, columns: Indices) -> Self:
        return type(self)(self.l1[columns], self.l2[columns])

    def widened(self, kept: Mask) -> Self:
        """A zero takes a neighbour's weights, so that their range stays as it is."""
        return self.restricted(np.maximum(kept.cumsum() - 1, 0))

    def kkt_violation(self, y: Vector, size: int) -> Vector:
        magnitudes, least = np.abs(y), 1e-12 * self.l1.max()
        magnitudes /= self.l1 if self.l1.min() >= least else np.maximum(self.l1, least)
        return magnitudes

    def face(self, x: Vector, y: Vector, split: bool) -> Face:
        active = x != 0
        members = (active | (np.abs(y) > self.l1) if split else active).nonzero()[0]
        values, correlations = x[members], y[members]
        signs = np.sign(np.where(values, values, correlations))
        levels, l1, l2 = np.abs(values), self.l1[members], self.l2[members]
        clusters = Clusters(x.size, members, np.arange(members.size), signs)
        kind = OrthantFace if l1.any() else SmoothFace
        return kind(clusters, levels, correlations * signs - l1 - l2 * levels, l2)
