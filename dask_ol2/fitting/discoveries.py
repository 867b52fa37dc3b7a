"""From what each split found to groups of correlated features, and how often each was found."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dask_ol2.arrays import Indices, Matrix

#: A group has the features that are correlated this much with its leader.
SAME_GROUP = 0.6
#: It is reported if this share of the splits found it.
LEAST_FREQUENCY = 0.25
#: But only beside one that this share found. Among noise alone, a single discovery is all false.
LEAST_FOR_ANY = 0.5
#: The most columns whose correlations are taken. Those that were found least often go first.
MOST_GROUPED = 4000


class Votes(NamedTuple):
    """The columns of one split."""

    found: Indices
    #: Those, and the ones that were too like them to be tested.
    alike: Indices


def grouped(
    votes: Sequence[Votes], splits: int, correlations: Callable[[Indices], Matrix]
) -> list[tuple[tuple[int, ...], float]]:
    """Each group's columns, the leader first, and its frequency."""
    if not any(own.found.size for own in votes):
        return []
    columns = np.unique(np.concatenate([own.alike for own in votes]))
    found = np.array([np.isin(columns, own.found) for own in votes])
    alike = np.sum([np.isin(columns, own.alike) for own in votes], axis=0)
    order = np.lexsort((-alike, -found.sum(axis=0)))[:MOST_GROUPED]
    rising = np.sort(order)
    is_near = np.abs(correlations(columns[rising])) >= SAME_GROUP
    places, groups = rising.searchsorted(order), []
    is_left = np.ones(order.size, dtype=bool)
    for k in range(order.size):
        if is_left[k] and found[:, order[k]].any():
            is_member = is_left & is_near[places[k], places]
            is_member[k] = True
            is_left &= ~is_member
            frequency = int(found[:, order[is_member]].any(axis=1).sum()) / splits
            if frequency >= LEAST_FREQUENCY:
                groups.append((tuple(columns[order[is_member]].tolist()), frequency))
    return groups if any(frequency >= LEAST_FOR_ANY for _, frequency in groups) else []
