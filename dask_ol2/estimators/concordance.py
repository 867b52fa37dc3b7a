"""Harrell's C: of the pairs of rows whose order is known, the share that the risks put in order."""

import numpy as np

from dask_ol2.arrays import Indices, Vector
from dask_ol2.objective.losses.risk_sets import RiskSets


def _below_and_equal(
    ranks: Indices, weights: Vector, starts: Indices, stops: Indices, bars: Indices
) -> tuple[Vector, Vector]:
    """For each run of places, the weight whose rank is below its bar, and that which equals it.

    It sorts the ranks by one bit at a time, and follows each run, as a wavelet matrix does.
    """
    below, ends = np.zeros(bars.size), np.array([starts, stops])
    for bit in reversed(range(int(ranks.max()).bit_length())):
        is_low, is_high_bar = (ranks >> bit) & 1 == 0, (bars >> bit) & 1 == 1
        counts, sums = (np.r_[0, each.cumsum()] for each in (is_low, weights * is_low))
        below += is_high_bar * (sums[ends[1]] - sums[ends[0]])
        ends = np.where(is_high_bar, counts[-1] + ends - counts[ends], counts[ends])
        ranks, weights = (np.r_[each[is_low], each[~is_low]] for each in (ranks, weights))
    sums = np.r_[0, weights.cumsum()]
    return below, sums[ends[1]] - sums[ends[0]]


def concordance(sets: RiskSets, events: Vector, risks: Vector, weights: Vector) -> float:
    """NaN if no pair can be compared.

    An event is set beside each row of its stratum that outlasted it, or was censored at its time. A
    pair counts with the product of its weights, and as half right if its risks are equal.
    """
    within = np.lexsort((events[sets.order], sets.last))
    order, blocks = sets.order[within], 2 * sets.last[within] + events[sets.order[within]]
    weights, places = weights[order], events[order].nonzero()[0]
    starts, stops = sets.firsts[sets.strata[places]], blocks.searchsorted(blocks[places])
    sums, ranks = np.r_[0, weights.cumsum()], np.unique(risks[order], return_inverse=True)[1]
    if not (pairs := float(weights[places] @ (sums[stops] - sums[starts]))) > 0:
        return np.nan
    below, equal = _below_and_equal(ranks, weights, starts, stops, ranks[places])
    return float(weights[places] @ (below + equal / 2)) / pairs
