"""Single fits of problems that are drawn from the seed, beside each peer."""

import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks import peer_fits
from benchmarks.common import Run, heading, row, verdict
from benchmarks.contest import Match, contest, interruptible
from benchmarks.drawing import Drawn
from benchmarks.judge import Judge, emptying_factor
from benchmarks.peers import slope_entries
from benchmarks.plain_peers import plain_entries
from dask_ol2 import OrderedElasticNet, OrderedLogisticRegression, OrderedPoissonRegressor

PROBLEMS = 60
#: Seconds for one fit. A problem that the peer does not solve in time is left out of the mean.
TIME_LIMIT = 20.0
ESTIMATORS = {
    "squared": OrderedElasticNet,
    "logistic": OrderedLogisticRegression,
    "poisson": OrderedPoissonRegressor,
}
#: For each group: the least geometric mean, and the least ratio in any row.
TARGETS = {"sortedl1": (5.0, 1.0), "constant": (2.0, 0.6)}


def ours(drawn: Drawn, group: str, X: Any, y: Any) -> tuple[Any, Judge]:
    """Our estimator for this contest, and the judge of its objective."""
    weights, ratio = np.ones(drawn.p), drawn.l1_ratio
    sequence: dict[str, Any] = {"sequence": "constant"}
    if group == "sortedl1":
        weights, ratio = drawn.sequence, 1.0
        sequence = {"sequence": weights} if drawn.q is None else {"q": drawn.q}
    exact = X.astype(np.float64)
    total = emptying_factor(exact, y, ratio * weights) / drawn.divisor
    judge = Judge(exact, y, total * ratio * weights, total * (1 - ratio), loss=drawn.loss)
    return ESTIMATORS[drawn.loss](total / drawn.n, l1_ratio=ratio, **sequence), judge


def _play(run: Run, drawn: Drawn, group: str, X: Any, y: Any) -> tuple[Match, int]:
    model, judge = ours(drawn, group, X, y)
    how: dict[str, Any] = {"limit": TIME_LIMIT}
    if group == "sortedl1":
        weights = {"lam": drawn.sequence} if drawn.q is None else {"q": drawn.q}
        fit = partial(peer_fits.slope, loss=drawn.loss, **weights)
        entries = slope_entries(fit, judge.X, y, model.alpha)
    else:
        entries = plain_entries(judge.X, y, drawn.loss, model.alpha, model.l1_ratio)
        how["trial"] = interruptible
    work = partial(peer_fits.fitted, model, X, y)
    match = contest(group, drawn.label, work, entries, judge.gap_of_fit, run.repeats, **how)
    return match, int(np.count_nonzero(model.coef_))


def _matches(run: Run) -> Iterator[tuple[Match, int]]:
    for drawn in (Drawn.of(run, number) for number in range(PROBLEMS)):
        if groups := [group for group in TARGETS if run.wants(f"{group} {drawn.label}")]:
            X, y = drawn.data()
            yield from (_play(run, drawn, group, X, y) for group in groups)


def main(run: Run) -> None:
    columns = "peer", "problem", "active", "ours, ms", "theirs, ms", "times as fast", "its settings"
    heading(f"Problems drawn from seed {run.seed}, to a gap of 1e-6", *columns)
    ratios: dict[str, list[float]] = {}
    for match, active in _matches(run):
        if not match.failed:
            ratios.setdefault(match.group, []).append(match.ratio)
        above = "> " * match.failed
        times = f"{1e3 * match.ours:,.2f}", f"{above}{1e3 * match.theirs:,.2f}"
        row(match.group, match.label, active, *times, f"{above}{match.ratio:.2f}", match.settings)
    print()
    for group, found in ratios.items():
        (wanted, floor), mean, least = TARGETS[group], statistics.geometric_mean(found), min(found)
        print(
            f"- {group}: geometric mean {mean:.1f}× (≥ {wanted:g}: {verdict(mean >= wanted)}), "
            f"least {least:.2f}× (≥ {floor:g}: {verdict(least >= floor)}), "
            f"slower on {sum(ratio < 1 for ratio in found)} of {len(found)}."
        )
