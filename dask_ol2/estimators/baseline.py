"""What a Cox model keeps for its survival curves. Reading it needs only NumPy."""

from collections.abc import Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from dask_ol2.arrays import Indices, Matrix, Vector

if TYPE_CHECKING:
    from dask_ol2.data.survival import Survival
    from dask_ol2.objective.losses.cox import Cox


class Baseline(NamedTuple):
    """Breslow's estimate. The strata follow one another, and in each the times rise."""

    times: Vector
    #: The log of the cumulative hazard at each, for a log risk of zero.
    log_hazards: Vector
    #: Zero, and then where each stratum ends.
    ends: Indices
    #: The strata's labels, if there are any.
    labels: list[Any] | None

    @classmethod
    def of(cls, loss: "Cox", target: "Survival", scores: Matrix, weights: Vector) -> Self:
        rows, logs = loss.log_hazards(target.events, scores, weights)
        strata = np.zeros(rows.size, np.intp) if target.strata is None else target.strata[rows]
        labels = None if target.labels is None else target.labels.tolist()
        order = np.lexsort((target.times[rows], strata))
        ends = strata[order].searchsorted(np.arange(1 + len(labels or [None])))
        parts = [np.logaddexp.accumulate(logs[order[a:b]]) for a, b in pairwise(ends)]
        return cls(target.times[rows[order]], np.concatenate(parts), ends, labels)

    def survival(self, scores: Vector, times: Vector, strata: Indices) -> Matrix:
        """For each row, the probability of having had no event up to each time, inclusive."""
        present, places = np.unique(strata, return_inverse=True)
        logs = np.empty((present.size, times.size))
        for own, first, stop in zip(logs, self.ends[present], self.ends[present + 1], strict=True):
            passed = self.times[first:stop].searchsorted(times, "right")
            own[:] = np.r_[-np.inf, self.log_hazards[first:stop]][passed]
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(logs[places] + scores[:, None]))

    def arrays(self) -> dict[str, Any]:
        return {f"baseline/{name}": getattr(self, name) for name in self._fields[:3]}

    @classmethod
    def unpacked(cls, arrays: Mapping[str, Any], labels: list[Any] | None) -> Self:
        found = cls(arrays["times"], arrays["log_hazards"], arrays["ends"], labels)
        ends = found.ends.tolist()
        is_whole = len(ends) == 1 + len(labels or [None]) and ends == sorted(ends) and not ends[0]
        if not (is_whole and ends[-1] == found.times.size == found.log_hazards.size):
            raise ValueError("its baseline hazard does not fit its strata")
        return found
