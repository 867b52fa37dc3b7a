"""What `drawn` leaves out: plain ridges, a path, and dask-glm. Each peer gets the same gap."""

import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks import peer_fits
from benchmarks.common import Run, heading, row, verdict
from benchmarks.contest import Entry, Match, contest
from benchmarks.designs import designs, layouts
from benchmarks.glm import glm_matches
from benchmarks.judge import Judge, emptying_factor
from dask_ol2 import (
    OrderedPenalty,
    OrderedRidge,
    sequences,
    solve_path,
)

DIVISORS = (2, 10, 50)
TALL = ("tall", "adult")
#: sortedl1's tolerance is a relative gap, as ours is.
SLOPE_TOLERANCES = (1e-5, 1e-6, 1e-7, 1e-8)
SLOPE_SETTINGS = (
    {"centering": "mean", "hybrid_cd_type": "permuted"},
    {"centering": "mean", "hybrid_cd_type": "cyclical"},
    {"centering": "none", "hybrid_cd_type": "permuted"},
    {"centering": "none", "hybrid_cd_type": "cyclical"},
    {"centering": "mean", "hybrid_cd_type": "permuted", "screening": "none"},
)
SKLEARN_TOLERANCES = tuple(10.0**-k for k in range(3, 13))


def _listed(settings: dict[str, str]) -> str:
    return ", ".join(f"{key.removeprefix('hybrid_')} {value}" for key, value in settings.items())


def slope_entries(fit: Any, X: Any, *arguments: Any) -> list[Entry]:
    columns = layouts(X)[0]  # it would copy any other layout into this one
    return [
        Entry(_listed(each), partial(fit, columns, *arguments, each), SLOPE_TOLERANCES)
        # The likeliest come first, since the best time so far cuts the later trials short.
        for each in sorted(
            SLOPE_SETTINGS, key=lambda s: sp.issparse(X) and s["centering"] == "mean"
        )
    ]


def _ridges(run: Run, name: str, X: Any, y: Any) -> Iterator[Match]:
    (n, p), ones = X.shape, np.ones(X.shape[1])
    for divisor in DIVISORS:
        if not run.wants("Ridge " + (label := f"{name} {n:,} × {p:,}, α_max/{divisor}")):
            continue
        alpha = emptying_factor(X, y, ones) / divisor
        entries = [
            Entry(
                f"{how}, {solver}",
                partial(peer_fits.ridge, M, y, alpha, solver),
                SKLEARN_TOLERANCES,
            )
            for how, M in zip(("by columns", "by rows"), layouts(X), strict=True)
            for solver in ("cholesky", "sparse_cg", "lsqr")[sp.issparse(X) :]
        ]
        ours = partial(peer_fits.fitted, OrderedRidge(alpha, sequence="constant"), X, y)
        judge = Judge(X, y, 0 * ones, alpha)
        yield contest("Ridge", label, ours, entries, judge.gap_of_fit, run.repeats)


def _path(run: Run, X: Any, y: Any) -> Match:
    lam = sequences.bh(X.shape[1], 0.1)
    alphas = emptying_factor(X, y, lam) * np.geomspace(1, 0.01, 100)  # sortedl1's own range

    def ours() -> tuple[Any, Any]:
        path = solve_path(X, y, OrderedPenalty(l1=lam), alphas=alphas, fit_intercept=True)
        return path.coefs, path.intercepts

    def worst_gap(path: tuple[Any, Any]) -> float:
        steps = zip(alphas, path[0].T, path[1], strict=True)
        return max(Judge(X, y, alpha * lam).gap(coef, c) for alpha, coef, c in steps)

    entries = slope_entries(peer_fits.slope_path, X, y, alphas / len(y))
    return contest("sortedl1 path", "leukemia, 100 steps", ours, entries, worst_gap, run.repeats)


def _matches(run: Run) -> Iterator[Match]:
    for name, make in designs(run).items():
        X, y = make()
        yield from _ridges(run, name, X, y)
        if name == "leukemia" and run.wants("sortedl1 path"):
            yield _path(run, X, y)
    yield from glm_matches(run)


def _least_ratio(match: Match) -> float:
    if match.group == "Ridge":
        return 1.0 if match.label.startswith(TALL) else 0.5
    return {"sortedl1 path": 3.0, "dask-glm": 25.0}[match.group]


def main(run: Run) -> None:
    heading(
        "Peers, to a gap of 1e-6",
        *(
            "peer",
            "problem",
            "ours, ms",
            "theirs, ms",
            "times as fast",
            "target",
            "its best settings",
        ),
    )
    matches = []
    for match in _matches(run):
        matches.append(match)
        above, least = "> " * match.failed, _least_ratio(match)
        row(
            match.group,
            match.label,
            f"{1e3 * match.ours:,.1f}",
            f"{above}{1e3 * match.theirs:,.1f}",
            f"{above}{match.ratio:.2f}",
            f"≥ {least:g}: {verdict(match.ratio >= least)}",
            match.settings,
        )
    if ratios := [match.ratio for match in matches if match.group == "Ridge"]:
        mean = statistics.geometric_mean(ratios)
        print(f"\n- Ridge: geometric mean {mean:.1f}×, least {min(ratios):.2f}×.")
