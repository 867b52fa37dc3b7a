"""The alphas of a path or a search: from the empty model down to where the penalty hardly acts."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np

from dask_ol2 import checks
from dask_ol2.arrays import Vector
from dask_ol2.objective.base import Objective, Outset
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.problem import Problem

#: Where a sparse path usually ends, as a share of its first alpha. It is scikit-learn's.
SPARSE_END = 1e-3
#: A ridge path starts where l2 is this many times the trace of AᵀA, so that the model is all but
#: empty. It usually ends at this share of the mean eigenvalue.
RIDGE_START, RIDGE_END = 10.0, 1e-5
#: If the usual end would still shrink a coefficient by the first share, the path goes on to where
#: it does so by the second.
NOTICEABLE, SLIGHT = 1e-2, 1e-3
#: Another loss grows flatter as its fit improves, so on tall data a penalty acts this much further.
SOFTER = 0.1
#: No path is longer than this, so that a count of 100 still takes steps of under 3.
LEAST_END = 1e-40


def as_array(values: Any) -> Any:
    """A ragged list becomes an array of objects, for the caller to refuse by name."""
    try:
        return np.asarray(values)
    except ValueError:
        return np.array(None)


@dataclass(frozen=True)
class Grid:
    """What the user asked for."""

    #: A count, or values in falling order.
    alphas: int | Vector
    eps: float | None = None

    @classmethod
    def checked(cls, alphas: Any, eps: Any = None) -> Self:
        eps = None if eps is None else checks.number("eps", eps, 0, 1)
        if isinstance(alphas, Integral):
            return cls(checks.integer("alphas", alphas), eps)
        values = as_array(alphas)
        usable = values.dtype.kind in "iuf" and values.ndim == 1 and values.size > 0
        if not (usable and np.isfinite(values).all() and (values > 0).all()):
            raise ValueError(
                f"alphas must be a count, or a list of positive numbers, got {alphas!r}."
            )
        if eps is not None:
            raise ValueError("eps ends a count of alphas, and has no effect on a list of them.")
        return cls(np.sort(values.astype(np.float64))[::-1].copy())

    @property
    def size(self) -> int:
        return self.alphas if isinstance(self.alphas, int) else self.alphas.size

    def identity(self) -> dict[str, Any]:
        """For a checkpoint."""
        ends = {"eps": repr(self.eps)} if isinstance(self.alphas, int) else {}
        return {"alphas": self.alphas, **ends}

    def values(self, problem: Problem, objective: Objective, penalty: Regulariser) -> Vector:
        if not isinstance(self.alphas, int):
            return self.alphas
        rows = problem.inputs.matrix.shape[0]
        outset = objective.outset
        top, end = _usual_range(outset, rows, penalty)
        if self.eps is not None:
            end = self.eps * top
        # Release 0.1.0 knew only the usual end, and its checkpoints hold only the count.
        elif not (problem.checkpoint and problem.checkpoint.is_older):
            halving = _acting(outset, rows, penalty, _strongest_correlation(outset))
            end = max(SLIGHT * halving, LEAST_END * top) if end > NOTICEABLE * halving else end
            if not problem.form.loss.is_quadratic and rows > outset.squares.size:
                end *= SOFTER
        return np.geomspace(top, end, self.alphas)


def _usual_range(outset: Outset, rows: int, penalty: Regulariser) -> tuple[float, float]:
    top = max(map(penalty.alpha_max, outset.correlations))
    if np.isfinite(top):
        top = top or 1.0  # with no correlation at all, every alpha gives the empty model
        return top, SPARSE_END * top
    squares = outset.squares
    trace = (float(squares.sum()) or 1.0) / float(penalty.l2.mean() or penalty.l1.mean())
    return RIDGE_START * trace, RIDGE_END * trace / min(rows, squares.size)


def _strongest_correlation(outset: Outset) -> float:
    """The largest entry of Aᵀb, if every column had a norm of 1."""
    varying = outset.squares > 0
    correlations = np.abs(outset.correlations).max(axis=0)[varying]
    return float((correlations / np.sqrt(outset.squares[varying])).max(initial=0.0))


def _acting(outset: Outset, rows: int, penalty: Regulariser, correlation: float) -> float:
    """The least alpha that holds back the smallest column that matters, which has this correlation.

    Of wide data that is the n-th largest, since the larger ones are enough for a perfect fit.
    """
    squares = outset.squares[outset.squares > 0]
    if not (squares.size and correlation):
        return math.inf
    place = max(0, squares.size - rows)
    least = float(np.partition(squares, place)[place])
    l1, l2 = float(penalty.l1.max()), float(penalty.l2.max())
    return 1 / max(l1 / (correlation * math.sqrt(least)), l2 / least)


def last_turn(objective: Objective, rows: int, penalty: Regulariser) -> float:
    """The alpha by which every column that is better than noise has had its chance to enter.

    Above it the test error may rest for decades, between columns in large units and in small ones.
    """
    outset = objective.outset
    noise = outset.deviation * math.sqrt(2 * math.log(2 * outset.squares.size))
    return _acting(outset, rows, penalty, noise)
