"""The duality gap: proof of how far a point can be from the minimum, in spite of rounding.

For any vector θ, with r = b − Ax and y = Aᵀθ,

    P(x) − min P  ≤  ½‖r − θ‖² + g(x) + g*(y) − xᵀy.

θ is a multiple of the computed residual, and the bound takes the worst y that rounding allows.
That ruins it where a column is huge beside its penalty, as a timestamp is. But a very small move of
θ along such a column gives its entry of y any value that is wanted, exactly: see `_sharpened`.
"""

import math
from typing import NamedTuple

import numpy as np

from dask_ol2.arrays import EPSILON, Indices, Vector
from dask_ol2.native.tuning import DAMPING
from dask_ol2.objective.least_squares.quadratic import Residual
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.penalties.clusters import lengths
from dask_ol2.objective.rounding import TRUSTED, Rounding

#: Lengths that come from a trusted factor are raised by this much.
FACTOR_MARGIN = 1.1
#: A column is given its entry of y if its rounding could add this share of the tolerance.
NOTICEABLE = 0.01
#: Of more such columns than there is room for, those that are this much larger than the rest.
STANDS_OUT = 100


class Point(NamedTuple):
    x: Vector
    residual: Residual
    #: Aᵀr, less what rounding alone puts into nearly equal columns. It tells which way to move.
    direction: Vector
    objective: float
    #: How far rounding may have moved the objective.
    noise: float
    #: A bound on (P − min P) / P.
    gap: float
    #: The same, with no allowance for rounding: what more iterations could remove.
    apparent: float
    #: Whether the gap is down to rounding, so that no iteration can lower it.
    at_floor: bool

    @property
    def ceiling(self) -> float:
        """The most that the true objective can be."""
        return self.objective + self.noise


class Certifier:
    """Takes more care over a point only where that might bring its gap down to `tol`."""

    def __init__(self, penalty: Regulariser, rounding: Rounding, tol: float) -> None:
        self._penalty, self._rounding, self._tol = penalty, rounding, tol
        self._least_l1, self._least_l2 = penalty.least_weights()

    def __call__(self, x: Vector, residual: Residual) -> Point:
        value, direction = self._penalty.value(x), residual.correlation
        objective = 0.5 * residual.squares + value
        summed = residual.noise + 8 * EPSILON * objective
        noise = summed + residual.drift * (math.sqrt(residual.squares) + residual.drift)
        if objective == 0 == noise:
            return Point(x, residual, direction, 0.0, 0.0, 0.0, 0.0, True)
        if not noise < objective < math.inf:
            return Point(x, residual, direction, objective, noise, 1.0, 1.0, True)
        apparent, bound = self._quick(x, residual, value)
        bound += noise
        goal = self._tol * (objective - noise)
        if bound > goal and self._may_be_rounding(residual, value, apparent, goal):
            direction = self._cleaned(x, residual, value)
            sharper = self._sharpened(x, residual, direction, value, goal)
            apparent, bound = min(apparent, sharper[0]), min(bound, sharper[1] + summed)
        at_floor = apparent <= 0.1 * min(bound, max(noise, goal))
        gap = min(1.0, bound / (objective - noise))
        return Point(x, residual, direction, objective, noise, gap, apparent / objective, at_floor)

    def is_tangled(self, point: Point) -> bool:
        """Whether columns whose rounding matters are too nearly dependent for a square to solve."""
        value = point.objective - 0.5 * point.residual.squares
        large = self._large(point.x, point.residual, value, self._tol * point.objective)
        basis = self._rounding.basis(large, self._least_l2) if large.size > 1 else None
        if basis is None:
            return False
        return basis.columns.size < large.size or DAMPING * basis.gain**2 > TRUSTED

    def _quick(self, x: Vector, residual: Residual, value: float) -> tuple[float, float]:
        """P − D as it appears, and at its most if every column's error were the largest one's."""
        loss, alignment = 0.5 * residual.squares, float(x @ residual.correlation)
        apparent = bound = loss + value  # the dual point zero
        for scale, conjugate in self._penalty.dual_points(residual.correlation):
            # With bᵀr = rᵀr + xᵀAᵀr, the large terms cancel on paper and not in floating point.
            seen = max(0.0, loss * (1 - 1 / scale) ** 2 + value + conjugate - alignment / scale)
            apparent = min(apparent, seen)
            if not conjugate and self._least_l1:
                slack = residual.correlation_error * self._rounding.largest / self._least_l1
                wider = scale + slack
                gap = loss * (1 - 1 / wider) ** 2 + value - (alignment - slack * value) / wider
                bound = min(bound, gap)
            if scale == 1 and self._least_l2:
                bound = min(
                    bound, self._smoothly(seen, residual.correlation_error * self._rounding.total)
                )
        return apparent, max(bound, 0.0)

    def _smoothly(self, gap: float, error: float, move: float = 0.0) -> float:
        """g* has curvature at most 1 / l2, so the root of a gap changes no faster than y does."""
        root = math.sqrt(2 * max(gap, 0.0)) + error / math.sqrt(self._least_l2) + move
        return 0.5 * root * root

    def _may_be_rounding(
        self, residual: Residual, value: float, apparent: float, goal: float
    ) -> bool:
        """Whether rounding, in x too, could be all that keeps the gap above its goal."""
        if apparent <= goal or self._rounding.outsize.size:
            return True
        error = (residual.correlation_error + residual.drift) * self._rounding.largest
        return error > self._harmless(residual, value, apparent)

    def _harmless(self, residual: Residual, value: float, gap: float) -> float:
        """Roughly, the largest error in one entry of y that adds no more than `gap`."""
        penalty = self._penalty
        l1, l2 = self._least_l1, self._least_l2
        if not (l1 or l2):
            l1, l2 = float(penalty.l1.mean()), float(penalty.l2.mean())
        share = gap / (2 * value + math.sqrt(gap * residual.squares) or 1.0)
        return max(l1 * share, math.sqrt(l2 * gap))

    def _sharpened(
        self, x: Vector, residual: Residual, direction: Vector, value: float, goal: float
    ) -> tuple[float, float]:
        """As `_quick`, but column by column, and with θ moved along the large ones.

        For θ = r − A_S·δ and (A_SᵀA_S + μI)δ = y_S − s, the new y_S is s + μδ. Neither is computed:
        the bound needs only η² = ‖A_S·δ‖² + μ‖δ‖², and each other entry moves by at most η times
        its column's norm. μ is zero, or the least l2 weight.
        """
        rounding, y = self._rounding, residual.correlation
        norms, correlation_error, drift = rounding.norms, residual.correlation_error, residual.drift
        apparent, bound = (
            math.inf,
            self._in_a_box(x, residual, value, y, correlation_error * norms, drift),
        )
        large = self._large(x, residual, value, goal)
        if bound <= goal or not large.size:
            return apparent, bound
        wanted = self._subgradient(x, direction)
        for shift in [self._least_l2] * bool(self._least_l2) + [0.0]:
            basis = rounding.basis(large, shift)
            if basis is None:
                continue
            fixed, moved, spill = basis.columns, y.copy(), norms.copy()
            moved[fixed], spill[fixed] = wanted[fixed], 0.0
            seen = FACTOR_MARGIN * float(np.linalg.norm((y - moved)[fixed] @ basis.inverse))
            most = seen + FACTOR_MARGIN * correlation_error * basis.gain
            cases = (seen, seen), (correlation_error + most, most + drift)
            if shift:
                gap = self._in_a_box(x, residual, value, moved, 0 * spill, 0.0, unscaled=True)
                total = float(np.linalg.norm(spill))
                gaps = [self._smoothly(gap, each * total, move) for each, move in cases]
            else:
                gaps = [self._in_a_box(x, residual, value, moved, e * spill, m) for e, m in cases]
            apparent, bound = min(apparent, gaps[0]), min(bound, gaps[1])
            if bound <= goal:
                break
        return apparent, bound

    def _large(self, x: Vector, residual: Residual, value: float, goal: float) -> Indices:
        """Columns whose rounding matters, but for those that are out of the model with room."""
        rounding = self._rounding
        errors = (residual.correlation_error + residual.drift) * rounding.norms
        large = errors > self._harmless(residual, value, NOTICEABLE * goal)
        large[rounding.outsize] = True
        roomy = self._penalty.worst(residual.correlation, errors) < self._least_l1
        large &= (x != 0) | ~(roomy | (errors < NOTICEABLE * self._least_l1))
        if rounding.known is not None:
            large &= rounding.known
        if np.count_nonzero(large) > rounding.capacity:
            bar = np.partition(rounding.norms[large], -rounding.capacity - 1)[
                -rounding.capacity - 1
            ]
            large &= rounding.norms > STANDS_OUT * bar
        return np.flatnonzero(large)

    def _cleaned(self, x: Vector, residual: Residual, value: float) -> Vector:
        """y, after a move of θ towards optimality that rounding could have made just as well.

        The last bit of one huge column's coefficient may decide the sign of its twin's entry.
        """
        y, huge = residual.correlation, self._large(x, residual, value, 0.5 * residual.squares)
        active = x[huge] != 0
        basis = self._rounding.basis(huge, 0.0) if huge.size > 1 and active.any() else None
        if basis is None:
            return y
        face = self._penalty.face(x, y, split=False)
        owners = face.clusters.spread(np.arange(1.0, face.levels.size + 1))[huge]
        clusters = np.unique(np.abs(owners[active])).astype(np.intp)
        signs = np.sign(owners) * (np.abs(owners) == clusters[:, None])
        left, sizes, right = np.linalg.svd(signs @ basis.root, full_matrices=False)
        moves = face.descent[clusters - 1] @ left
        slight = np.abs(moves) < (residual.correlation_error + residual.drift) * sizes
        result = y.copy()
        result[huge] -= basis.root @ (moves[slight] / sizes[slight] @ right[slight])
        return result

    def _subgradient(self, x: Vector, y: Vector) -> Vector:
        """A guess at the subgradient of g that is nearest to y, if large columns move freely."""
        face = self._penalty.face(x, y, split=False)
        clusters, result = face.clusters, np.clip(y, -self._least_l1, self._least_l1)
        members = clusters.members
        if members.size:
            shares = np.maximum(self._rounding.magnitude[members], np.finfo(float).tiny)
            each = face.descent / np.add.reduceat(shares, clusters.starts)
            shares *= each.repeat(lengths(clusters.starts, members.size))
            result[members] = y[members] - np.sign(x[members]) * shares
        return result

    def _in_a_box(
        self,
        x: Vector,
        residual: Residual,
        value: float,
        y: Vector,
        errors: Vector,
        move: float,
        unscaled: bool = False,
    ) -> float:
        """The gap, for a θ within `move` of r whose Aᵀθ is within `errors` of y."""
        alignment, length = float(x @ y - np.abs(x) @ errors), math.sqrt(residual.squares)
        gaps = [
            0.5 * (length * (1 - 1 / scale) + move) ** 2 + value + conjugate - alignment / scale
            for scale, conjugate in self._penalty.dual_points(self._penalty.worst(y, errors))
            if scale == 1 or not unscaled
        ]
        return max(0.0, min((gap for gap in gaps if not math.isnan(gap)), default=math.inf))
