"""The paper's four methods, and the ways of running each."""

import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_ol2 import ConvergenceWarning, OrderedPenalty, Settings, WeightedPenalty, solve
from dask_ol2.arrays import Vector
from dask_ol2.results import Result

LASSO, ORDERED_LASSO = "lasso", "ordered lasso"
RIDGE, ELASTIC_NET = "ordered ridge", "ordered elastic net"
#: The paper's share of the sequence that goes to the l1 term, and its limit on iterations.
MIX, MAX_ITER = 0.1, 10_000


def penalties(weights: Vector) -> dict[str, OrderedPenalty]:
    return {
        LASSO: OrderedPenalty(l1=np.full_like(weights, weights[0])),
        ORDERED_LASSO: OrderedPenalty(l1=weights),
        RIDGE: OrderedPenalty(l2=weights),
        ELASTIC_NET: OrderedPenalty(l1=MIX * weights, l2=(1 - MIX) * weights),
    }


def by_position(penalty: OrderedPenalty) -> WeightedPenalty:
    """The penalty whose prox is the z-update that the paper prints."""
    return WeightedPenalty(penalty.l1, penalty.l2)


@dataclass(frozen=True)
class Timed:
    fit: Result
    seconds: float


def certified(A: Any, b: Any, penalty: Any, **options: Any) -> Timed:
    start = time.perf_counter()
    fit = solve(A, b, penalty, progress=False, **options)
    return Timed(fit, time.perf_counter() - start)


def textbook(A: Any, b: Any, penalty: Any, max_iter: int = MAX_ITER, **options: Any) -> Timed:
    """With the paper's ρ, relaxation and stopping rule. The tables show how far short it stops."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return certified(A, b, penalty, settings=Settings.textbook(), max_iter=max_iter, **options)


def excess(objective: float, minimum: float) -> str:
    share = objective / minimum - 1
    return f"{share:,.0%}" if share >= 0.01 else f"{share:.2%}"
