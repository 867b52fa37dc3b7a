"""Weights by rank: Σ l1_k |x|_(k) + ½ Σ l2_k |x|_(k)²."""

from typing import Self

import numpy as np
import scipy  # which loads scipy.optimize, a slow import, only once it is used

from dask_ol2.arrays import Indices, Mask, Vector
from dask_ol2.objective.penalties.base import DualPoint, Face, Regulariser
from dask_ol2.objective.penalties.clusters import Clusters, lengths

#: Sorting this many magnitudes costs less than another attempt to rule some out.
SHORT = 1000


def _decreasing_fit(values: Vector, weights: Vector | None) -> Vector:
    """The weighted non-increasing isotonic regression, clipped at zero."""
    backwards = None if weights is None else weights[::-1]
    fitted = scipy.optimize.isotonic_regression(values[::-1], weights=backwards).x
    return np.maximum(fitted[::-1], 0.0)


def _sorted_head(magnitudes: Vector, l1: Vector, factor: float) -> Vector:
    """The largest magnitudes: at least down to the last that exceeds factor × its rank's weight."""
    head, before = magnitudes, np.inf
    # Each cut bounds the ranks that are left, and so raises the bar for the next.
    while head is magnitudes or SHORT < head.size < 0.8 * before:
        head, before = head.compress(head > factor * l1[head.size - 1]), head.size
    head.sort()
    return head[::-1]


class RankedFace(Face):
    """Magnitudes that keep their order, and stay above zero."""

    def margins(self, levels: Vector) -> Vector:
        result = levels.copy()
        result[:-1] -= levels[1:]
        return result

    def project(self, levels: Vector, metric: Vector) -> Vector:
        return _decreasing_fit(levels, metric)

    def merge(self, tight: Mask) -> Clusters:
        ends = (~tight).nonzero()[0] + 1
        starts = np.zeros_like(ends)
        starts[1:] = ends[:-1]
        return Clusters(tight.size, np.arange(ends[-1] if ends.size else 0), starts)


class Ranked(Regulariser):
    """An entry at or below the last l1 weight ends up zero at any rank, so none is ever sorted."""

    by_rank = True

    def least_weights(self) -> tuple[float, float]:
        return max(float(self.l1[-1]), float(self.l1[0]) / self.l1.size), float(self.l2[-1])

    def value(self, x: Vector) -> float:
        head = np.sort(np.abs(x[x != 0]))[::-1]
        return float(head @ (self.l1[: head.size] + 0.5 * self.l2[: head.size] * head))

    def prox(self, v: Vector, rho: float) -> Vector:
        magnitudes = np.abs(v)
        head = (magnitudes > self.l1[-1] / rho).nonzero()[0]
        z = np.zeros(v.size)
        if head.size:
            order = head[magnitudes[head].argsort()[::-1]]
            weights = rho + self.l2[: head.size]
            targets = (rho * magnitudes[order] - self.l1[: head.size]) / weights
            z[order] = _decreasing_fit(targets, weights) * np.sign(v[order]) + 0.0  # no −0
        return z

    def primal_point(self, y: Vector) -> Vector:
        magnitudes, x = np.abs(y), np.empty(y.size)
        order = magnitudes.argsort()[::-1]
        x[order] = _decreasing_fit((magnitudes[order] - self.l1) / self.l2, self.l2)
        return np.copysign(x, y, out=x) + 0.0  # no −0

    def dual_points(self, y: Vector) -> list[DualPoint]:
        magnitudes, points = np.abs(y), []
        if self.l1[0] > 0:
            points.append(DualPoint(self._dual_norm(magnitudes, 1.0), 0.0))
        if self.l2[0] > 0:
            head = _sorted_head(magnitudes, self.l1, 1.0)
            points.append(DualPoint(1.0, self._conjugate(head) if head.size else 0.0))
        return points

    def _dual_norm(self, magnitudes: Vector, least: float) -> float:
        """max_k cumsum(sorted magnitudes)_k / cumsum(l1)_k, or `least` if that is more."""
        least = max(least, float(magnitudes.max()) / float(self.l1[0]))
        head = _sorted_head(magnitudes, self.l1, least)
        return float((head.cumsum() / self.l1[: head.size].cumsum()).max(initial=least))

    def _conjugate(self, head: Vector) -> float:
        excess, weights = head - self.l1[: head.size], self.l2[: head.size]
        if weights[-1] == 0:
            # Ranks with no curvature follow the last curved one, as far as that pays.
            curved = np.count_nonzero(weights)
            excess[curved - 1] += max(0.0, excess[curved:].cumsum().max())
            excess, weights = excess[:curved], weights[:curved]
        with np.errstate(over="ignore", invalid="ignore"):
            z = _decreasing_fit(excess / weights, weights)
            return float(0.5 * (weights * z) @ z)

    def alpha_max(self, y: Vector) -> float:
        return self._dual_norm(np.abs(y), 0.0) if self.l1[0] > 0 else np.inf

    def restricted(self, columns: Indices) -> Self:
        return type(self)(self.l1[: columns.size], self.l2[: columns.size])

    def widened(self, kept: Mask) -> Self:
        """The zeros take the last ranks."""
        ranks = np.minimum(np.arange(kept.size), self.l1.size - 1)
        return type(self)(self.l1[ranks], self.l2[ranks])

    def kkt_violation(self, y: Vector, size: int) -> Vector:
        magnitudes = np.abs(y)
        magnitudes *= 1 / max(self.l1[min(size, y.size) - 1], 1e-12 * self.l1[0])
        return magnitudes

    def face(self, x: Vector, y: Vector, split: bool) -> RankedFace:
        active = x != 0
        members = (active | (np.abs(y) > self.l1[-1]) if split else active).nonzero()[0]
        values, correlations = x[members], y[members]
        signs = np.sign(np.where(values, values, correlations))
        magnitudes, correlations = np.abs(values), correlations * signs
        order = np.lexsort((correlations, magnitudes))[::-1]
        magnitudes, count = magnitudes[order], members.size
        descent = correlations[order] - self.l1[:count] - self.l2[:count] * magnitudes
        first = np.ones(count, dtype=bool)
        np.not_equal(magnitudes[1:], magnitudes[:-1], out=first[1:])
        if split and count:
            # Steepest descent is an isotonic fit within each tie. Steps between the ties, higher
            # than any value, let one fit serve them all.
            steps = first.cumsum() * (3.0 * np.abs(descent).max() or 1.0)
            starts = scipy.optimize.isotonic_regression(steps - descent).blocks[:-1]
        else:
            starts = first.nonzero()[0]
        levels, totals = magnitudes[starts], np.add.reduceat(descent, starts)
        kept = np.count_nonzero((levels > 0) | (totals > 0))
        order = order[: lengths(starts, count)[:kept].sum()]
        return RankedFace(
            Clusters(x.size, members[order], starts[:kept], signs[order]),
            levels[:kept],
            totals[:kept],
            np.add.reduceat(self.l2[:count], starts)[:kept],
        )
