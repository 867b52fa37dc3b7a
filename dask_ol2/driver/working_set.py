"""When a working set grows, is full, stalls and stops: the rules that its two loops share.

`working_set.py` runs one fit on data in memory. A check there costs about as much as an iteration,
so it takes many rough rounds on a small set of that fit's own. `strategies/working_set` runs out of
core, where a check is a pass. It solves many fits to the end on one large set, some alphas ahead,
so that one pass checks them all. Either would be many times slower in the other's place, and the
second calls the first to solve on its set.
"""

from typing import NamedTuple

from dask_ol2.objective.least_squares.certificate import Point
from dask_ol2.settings import Control

#: The stop reason of a fit whose active set no longer fits in memory.
OUTGROWN = "outgrown"
#: The share of its capacity that a set's active features may fill before it hands over.
FULL = 0.8
#: Features this near to entering are added.
NEARLY = 0.85
#: The share of the tolerance that a fit on the set may use. The rest is for the columns outside.
SET_SHARE = 0.5


class Growth(NamedTuple):
    """A round may add `least` features, or `share` times those in the model if that is more."""

    least: int
    share: int

    def count(self, active: int) -> int:
        return max(self.least, self.share * active)


#: Adding more saves rounds, and makes each dearer. Out of core a round costs a pass, or two where
#: the set's Gram matrix is summed.
IN_MEMORY, FETCHED, SUMMED = Growth(100, 1), Growth(2000, 2), Growth(400, 2)


def is_full(active: int, capacity: int, features: int) -> bool:
    return active > FULL * capacity and capacity < features


def is_complete(point: Point, gap_within: float, set_size: int) -> bool:
    """Whether the features outside a set add little to the gap that a point has within it."""
    return set_size == point.x.size or point.apparent <= 1.5 * gap_within


def stop_reason(gap: float, spent: int, stalled: bool, control: Control) -> str | None:
    """None if the fit goes on. It has `stalled` if neither iterations nor columns can help."""
    if gap <= control.tol:
        return "gap"
    if spent >= control.max_iter:
        return "max_iter"
    return "precision" if stalled else None
