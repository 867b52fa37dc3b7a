"""Paths of fits, and their refits, in one call each: `native/path.c` and `native/refit.c`.

They serve a matrix or its moments in this process, and certify their own fits. A fit that is slow
or needs a safeguard is left to Python, which goes on from where they ended.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from dask_ol2 import native
from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.objective.losses.base import Loss
from dask_ol2.objective.losses.cox import Cox
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.settings import Control
from dask_ol2.solvers import compiled
from dask_ol2.solvers.jobs import Compact

#: The losses, in the order of their numbers in `native/fits.h`.
LOSSES = ("squared", "logistic", "poisson", "cox", "multinomial")
#: The columns of a path's figures, as in that file.
OBJECTIVE, GAP, ERROR, NONZEROS, STEPS, ACTIVE_SET_STEPS, NEWTON_STEPS = range(7)
FIGURES = NEWTON_STEPS + 1
#: The share of the tolerance that they aim at. The rest is for the model's rounding.
AIM = 0.9


@functools.cache
def _is_linked() -> bool:
    routines = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    return bool(native.routines.link_blas(*map(routines.get, ("dsyrk", "dgemm", "dpotrf"))))


def knows(penalty: Regulariser, control: Control) -> bool:
    """Whether they may be used for this penalty: one with l1 weights, or a plain ridge."""
    if compiled.knows(penalty, control):
        return _is_linked()
    is_built = native.routines is not None
    return is_built and control.is_tuned and penalty.is_plain_ridge and _is_linked()


def _doubles(values: Matrix | None) -> Matrix | None:
    if values is None:
        return None
    values = np.ascontiguousarray(values, float)  # np.require would take five times as long
    return values if values.flags.aligned else values.copy()


def packed_rows(
    loss: Loss | None,
    y: Vector,
    weights: Vector,
    tests: Vector | None,
    offset: Vector | None,
    free: Matrix,
) -> tuple[Any, ...]:
    """`free` is Zᵀ, orthonormal under the weights. The loss is None for least squares."""
    kind = (0, 1) if loss is None else (LOSSES.index(loss.name), loss.outputs)
    risk_sets = loss.sets.table if isinstance(loss, Cox) else None
    return *kind, *map(_doubles, (y, weights, tests, offset, free)), risk_sets


class Data(NamedTuple):
    """As `native/fits.h` describes it."""

    #: A `stored` matrix with its `packed_rows`; or else AᵀA, with (Aᵀb, ‖b‖², ‖b‖ as summed).
    matrix: Any
    rest: tuple[Any, ...]
    scales: Vector | None
    norms: Vector
    unit: float
    gain: float
    room: float


class Fits(NamedTuple):
    """Their non-zeros, end to end. Those of the k-th begin at starts[k], which has one more."""

    starts: Indices
    entries: Indices
    values: Vector
    #: With a row for each.
    cs: Matrix

    @classmethod
    def of(cls, fits: Sequence[Compact]) -> "Fits":
        entries, values, cs = zip(*fits, strict=True)
        starts = np.cumsum([0, *map(len, entries)], dtype=np.intp)
        return cls(starts, np.concatenate(entries), np.concatenate(values), np.array(cs))

    @property
    def owners(self) -> Indices:
        """Which fit each non-zero is of."""
        return np.arange(len(self.cs)).repeat(np.diff(self.starts))

    def whole(self, size: int) -> Matrix:
        """Each one's x."""
        xs = np.zeros((len(self.cs), size))
        xs[self.owners, self.entries] = self.values
        return xs

    def each(self, first: int = 0) -> list[Compact]:
        runs = zip(pairwise(self.starts[first:].tolist()), self.cs[first:], strict=True)
        return [Compact(self.entries[a:b], self.values[a:b], c) for (a, b), c in runs]


class Held(ABC):
    """One fold and target, as the routines take it. Their c is for orthonormal free columns."""

    data: Data
    #: The length of x.
    size: int
    is_quadratic: bool = True

    @abstractmethod
    def own_cs(self, fits: Fits) -> Matrix:
        """From those that a job carries. It guesses if they are empty."""

    @abstractmethod
    def job_cs(self, fits: Fits) -> Matrix:
        """The reverse."""

    @abstractmethod
    def curvatures(self) -> Vector:
        """Of each column, in the model with no features."""

    def errors(self, fits: Fits, moves: Vector, shares: Vector, found: Matrix) -> Matrix:
        """On the test rows, of each fit plus each share of its move. `found` are the routines'."""
        return found

    def has_room_for(self, x: Vector) -> bool:
        """Whether the working set of a sparse fit that starts there is likely to fit."""
        return True

    def count(self, passes: float) -> None:  # noqa: B027
        """Note that the matrix was read so many times."""


class Run(NamedTuple):
    #: Those that were certified. Their c is the routines' own.
    fits: Fits
    #: A row for each, and one more if the next was begun.
    figures: Matrix
    passes: float
    #: Whether another call would get no further.
    is_stuck: bool


def solvers_of(figures: Sequence[float]) -> dict[str, int]:
    return compiled.by_solver(*map(int, figures[STEPS:]))


def run_path(
    data: Data,
    penalty: Regulariser,
    alphas: Vector,
    control: Control,
    x: Vector,
    c: Vector,
    correlation: Vector | None = None,
) -> Run:
    """From x and c, which end as the last point. `correlation` is the start's, if that is known."""
    figures, cs = np.zeros((alphas.size, FIGURES)), np.zeros((alphas.size, c.size))
    most_steps = control.max_iter // 2  # the rest are for Python
    done, passes, is_slow, entries, values = native.routines.fit_path(
        tuple(data),
        compiled.aim(penalty, AIM * control.tol),
        _doubles(alphas),
        x,
        c,
        np.empty(x.size) if correlation is None else correlation,
        correlation is not None,
        figures.ravel(),
        cs.ravel(),
        (most_steps, compiled.MOST_WORK),
    )
    starts = np.zeros(done + 1, np.intp)
    starts[1:], steps = figures[:done, NONZEROS].cumsum(), figures[done:, STEPS].sum()
    fits = Fits(starts, np.frombuffer(entries).astype(np.intp), np.frombuffer(values), cs[:done])
    is_stuck = is_slow or steps >= most_steps or not done + steps
    return Run(fits, figures[: done + 1], passes, bool(is_stuck))


def run_refits(
    held: Held, fits: Fits, by_rank: bool, ridges: Vector, shares: Vector, tol: float
) -> tuple[Fits, Matrix, Vector]:
    """The refits, their test errors at these shares, and 1 for each that is done.

    `ridges` go by column.
    """
    ends, count = fits._replace(values=fits.values.copy(), cs=held.own_cs(fits)), len(fits.cs)
    errors, is_done = np.full((count, shares.size), np.nan), np.zeros(count)
    parts = *ends[:3], ends.cs.ravel()
    native.routines.refit(
        tuple(held.data), parts, by_rank, ridges, shares, tol, errors.ravel(), is_done
    )
    errors = held.errors(fits, ends.values - fits.values, shares, errors)
    return ends._replace(cs=held.job_cs(ends)), errors, is_done
