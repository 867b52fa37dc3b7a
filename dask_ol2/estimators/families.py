"""From an estimator's `sequence`, `q` and `l1_ratio` to its penalty at alpha = 1."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_ol2 import checks, sequences
from dask_ol2.arrays import Vector
from dask_ol2.fitting.family import Family
from dask_ol2.fitting.grid import as_array
from dask_ol2.objective.form import Form
from dask_ol2.objective.penalties import ordered
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.penalties.positive import Positive

NAMES = ("bh", "gaussian", "adjusted", "constant")
#: The sequences that depend on the number of rows, and those that depend on q.
BY_ROWS, BY_Q = ("gaussian", "adjusted"), ("bh", "gaussian", "adjusted")


def checked_q(q: Any) -> float:
    return checks.number("q", q, 0, 1, "(]")


def checked_ratio(l1_ratio: Any) -> float:
    return checks.number("l1_ratio", l1_ratio, 0, 1, "[]")


def checked_relax(relax: Any) -> float:
    return checks.number("relax", relax, 0, 1, "[]")


def check_relaxable(shares: Sequence[float], ratios: Sequence[float]) -> None:
    if any(shares) and not any(ratios):
        raise ValueError(
            "relax refits the features that a model selects, but a ridge (l1_ratio=0) selects "
            "none. Set relax to 0, or l1_ratio above 0."
        )


def is_among(sequence: Any, names: Sequence[str]) -> bool:
    return isinstance(sequence, str) and sequence in names


def weights_of(sequence: Any, q: float, n: int, p: int) -> Vector:
    """λ, of shape (p,), for a fit on n rows."""
    if not isinstance(sequence, str):
        return _given(sequence, p)
    if sequence in BY_Q and q == p == 1:
        raise ValueError("q must be below 1 for a single feature, or its weight would be zero.")
    match checks.choice("sequence", sequence, NAMES):
        case "bh":
            return sequences.bh(p, q)
        case "gaussian":
            return sequences.gaussian(p, n, q)
        case "adjusted":
            return sequences.adjusted(p, max(n, p), q)
    return sequences.constant(p)


def _given(sequence: Any, p: int) -> Vector:
    values = as_array(sequence)
    if values.dtype.kind not in "iuf" or values.ndim != 1:
        raise ValueError(
            f"sequence must be one of {', '.join(map(repr, NAMES))}, or an array with a number "
            f"for each feature, got {sequence!r}."
        )
    if values.size != p:
        raise ValueError(f"sequence has {values.size} weights, but X has {p} features to penalise.")
    values = values.astype(np.float64)
    bad = ~np.isfinite(values) | (values < 0)
    bad[1:] |= values[1:] > values[:-1]
    bad[0] |= values[0] == 0
    if bad.any():
        raise ValueError(
            "sequence must be finite, non-negative and non-increasing, and start above zero, but "
            f"has {values[bad.argmax()]} at position {bad.argmax()}."
        )
    return values


def family_of(
    weights: Vector,
    l1_ratio: float,
    per_weight: bool,
    form: Form,
    fold_weights: Sequence[Vector] = (),
) -> Family:
    def mixed(values: Vector) -> Regulariser:
        values = form.padded(values)
        penalty = ordered(l1_ratio * values, (1 - l1_ratio) * values)
        return Positive.of(penalty) if form.positive else penalty

    return Family(mixed(weights), per_weight, tuple(map(mixed, fold_weights)))
