"""Which columns a working set keeps and adds. How fast it grows depends on what a check costs.

In memory a check costs about as much as an iteration, so a fit takes many rough rounds on a small
set of its own. Out of core a check is a pass, so many fits are solved to the end on one large set.
"""

from typing import NamedTuple

import numpy as np

from dask_ol2.arrays import Indices, Vector, highest
from dask_ol2.native.tuning import LEAST_ADDED

#: The share of its capacity that a set's active features may fill before it hands over.
FULL = 0.8


class Growth(NamedTuple):
    """A round may add `least` features, or `share` times those in the model if that is more."""

    least: int
    share: int

    def count(self, active: int) -> int:
        return max(self.least, self.share * active)


#: Adding more saves rounds, and makes each dearer. Out of core a round costs a pass, or two where
#: the set's Gram matrix is summed.
IN_MEMORY, FETCHED, SUMMED = Growth(LEAST_ADDED, 1), Growth(2000, 2), Growth(400, 2)
#: Several paths want different columns, and each goes many alphas ahead of its last check.
FETCHED_FOR_MANY = Growth(4000, 2)


def nearest(violation: Vector, among: Indices, count: int, bar: float = -np.inf) -> Indices:
    """Up to `count` of these features: those that are nearest to entering, and above the bar."""
    among = among[violation[among] > bar]
    return among[highest(violation[among], count)]


def newcomers(violation: Vector, inside: Indices, count: int, bar: float) -> Indices:
    """The same, of all the features that are not inside the set."""
    is_near = violation > bar
    is_near[inside] = False
    return nearest(violation, is_near.nonzero()[0], count)


def is_full(active: int, capacity: int, features: int) -> bool:
    return active > FULL * capacity and capacity < features


def is_complete(gap: float, gap_within: float) -> bool:
    """Whether the features outside a set add little to the gap that a point has within it."""
    return gap <= 1.5 * gap_within
