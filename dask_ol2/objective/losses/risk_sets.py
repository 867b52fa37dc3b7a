"""Who is at risk at each event, and running means over those rows.

The rows are sorted by stratum and then from the latest time to the earliest. An event's risk set
is then its stratum's rows up to the last that ties with it. S_j sums w·e^η over the stratum's rows
up to j. Only ratios of these are formed, so the scores may have any range.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dtbtrs

from dask_ol2.arrays import Array, Indices, Mask, Matrix, Vector

#: Powers of scores within this of their stratum's greatest are summed as they are.
PLAIN_RANGE = 600.0


def _recurrence(shares: Vector, values: Matrix, backwards: bool = False) -> Matrix:
    """m_j = values_j + shares_j·m_{j−1} in each row, or the transpose. It may overwrite them."""
    if not values.size:
        return values
    bands = np.zeros((2, shares.size), order="F")
    bands[1, :-1] = -shares[1:]
    flat = values.reshape(-1, shares.size).T
    found = dtbtrs(bands, flat, "L", "T" if backwards else "N", "U", overwrite_b=True)[0]
    return np.asarray(found.T.reshape(values.shape))


@dataclass(frozen=True, repr=False)
class RiskSets:
    #: The rows in that order. The others go by places in it.
    order: Indices
    #: Whether a stratum starts here, and the last place with the same stratum and time.
    starts: Mask
    last: Indices

    @classmethod
    def of(cls, times: Vector, strata: Indices | None) -> Self:
        strata = np.zeros(times.size, np.intp) if strata is None else strata
        order = np.lexsort((-times, strata))
        starts = np.diff(strata[order], prepend=-1) != 0
        ends = np.r_[starts[1:] | (np.diff(times[order]) != 0), True].nonzero()[0]
        return cls(order, starts, ends[ends.searchsorted(np.arange(order.size))])

    @cached_property
    def firsts(self) -> Indices:
        return self.starts.nonzero()[0]

    @cached_property
    def strata(self) -> Indices:
        return self.starts.cumsum() - 1

    @cached_property
    def table(self) -> Indices:
        """As the compiled routines take it."""
        return np.concatenate([self.order, self.starts, self.last], dtype=np.intp)

    def unsorted(self, values: Array) -> Array:
        result = np.empty(values.shape, values.dtype)
        result[..., self.order] = values
        return result

    def of_rows(self, rows: Indices) -> "RiskSets":
        return RiskSets.of(-self.unsorted(self.last)[rows], self.unsorted(self.strata)[rows])

    def log_sums(self, logs: Vector) -> Vector:
        """log S, from log w + η."""
        tops = np.maximum.reduceat(logs, self.firsts).clip(-np.finfo(float).max)
        tops = tops[self.strata] if self.firsts.size > 1 else tops
        below = logs - tops
        if below.min(where=logs > -np.inf, initial=0.0) < -PLAIN_RANGE:
            parts = np.split(logs, self.firsts[1:])
            return np.concatenate([np.logaddexp.accumulate(part) for part in parts])
        powers = np.exp(below)
        sums = (
            _recurrence(np.where(self.starts, 0.0, 1.0), powers)
            if self.firsts.size > 1
            else powers.cumsum()
        )
        return np.asarray(np.log(sums) + tops)


class RiskCurvature(NamedTuple):
    """H = diag(μ) − Σ_i w_i π_i π_iᵀ, over the events i. μ is each row's expected events.

    As in Welford's update of a variance, H = LᵀL, where (Lv)_j is v_j less the mean of v over the
    earlier places, times a `root`. So a Newton step is least squares on the columns LA.
    """

    sets: RiskSets
    #: By place: S_{j−1} / S_j, and 1 less that; and the weight of the events whose sets end here.
    kept: Vector
    own: Vector
    events: Vector
    #: μ, by place and by row.
    expected: Vector
    diagonal: Matrix  # (1, n)

    @classmethod
    def of(cls, sets: RiskSets, logs: Vector, log_sums: Vector, events: Vector) -> "RiskCurvature":
        """`events` are the places' own weights, or zero where they are censored."""
        floor = log_sums.clip(-np.finfo(float).max)
        kept, own = np.zeros(logs.size), np.exp(logs - floor)
        np.exp(log_sums[:-1] - floor[1:], out=kept[1:], where=~sets.starts[1:])
        events = np.asarray(np.bincount(sets.last, events, logs.size), np.float64)
        expected = own * _recurrence(kept, events.copy(), backwards=True)
        return cls(sets, kept, own, events, expected, sets.unsorted(expected)[None])

    @property
    def roots(self) -> Vector:
        return np.sqrt(self.expected * self.kept)

    def means(self, values: Matrix) -> Matrix:
        """By place, over each place and the earlier ones."""
        return _recurrence(self.kept, self.own * values)

    def shared_out(self, values: Matrix) -> Matrix:
        """The transpose of `means`."""
        return self.own * _recurrence(self.kept, values.copy(), backwards=True)

    def root_slabs(
        self, values_of: Callable[[Indices], Matrix], step: int
    ) -> Iterator[tuple[slice, Matrix]]:
        """Lv, for `step` places at a time. `values_of(rows)` gives a new array of v's entries."""
        roots, before = self.roots, np.zeros(1)
        for part in (slice(k, k + step) for k in range(0, roots.size, step)):
            values = values_of(self.sets.order[part])
            terms = np.multiply(values, self.own[part], order="C")
            terms[..., 0] += self.kept[part.start] * before
            means = _recurrence(self.kept[part], terms)
            values[..., 0] -= before
            values[..., 1:] -= means[..., :-1]
            values *= roots[part]
            before = means[..., -1]
            yield part, values

    def root(self, values: Matrix) -> Matrix:
        """Lv, for each v along the last axis."""
        if not values.size:
            return values
        flat = values.reshape(-1, values.shape[-1])
        ((_, found),) = self.root_slabs(lambda rows: flat.take(rows, axis=1), self.own.size)
        return found.reshape(values.shape)

    def root_transposed(self, values: Matrix) -> Matrix:
        values = values * self.roots
        return self.sets.unsorted(values - self.shared_out(np.roll(values, -1, axis=-1)))

    def times(self, moves: Matrix) -> Matrix:
        return self.root_transposed(self.root(moves))
