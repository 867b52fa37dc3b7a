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
from dask_ol2.arrays import Matrix, Vector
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
    """Whether it may be used for this penalty: one with l1 weights, or a plain ridge."""
    is_ridge = penalty.is_plain_ridge and control.is_tuned and native.routines is not None
    return (is_ridge or compiled.knows(penalty, control)) and _is_linked()


def _doubles(values: Matrix | None) -> Matrix | None:
    return None if values is None else np.require(values, float, ("C", "A"))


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


class Held(ABC):
    """One fold and target, as the routines take it. Their c is for orthonormal free columns."""

    data: Data
    #: The length of x.
    size: int
    is_quadratic: bool = True

    @abstractmethod
    def own_cs(self, fits: Sequence[Compact]) -> Matrix:
        """With a row for each. It guesses where a fit's c is empty."""

    @abstractmethod
    def job_cs(self, fits: Sequence[Compact]) -> Matrix:
        """The reverse, for fits whose c is the routines' own."""

    @abstractmethod
    def curvatures(self) -> Vector:
        """Of each column, in the model with no features."""

    def errors(self, fits: Sequence[Compact], found: Vector) -> Vector:
        """On the test rows. `found` are the routines' own, which moments leave as NaN."""
        return found

    def count(self, passes: float) -> None:  # noqa: B027
        """Note that the matrix was read so many times."""


class Run(NamedTuple):
    #: Those that were certified. Their c is the routines' own.
    fits: list[Compact]
    #: A row for each, and one more if the next was begun.
    figures: Matrix
    passes: float
    #: Whether another call would get no further.
    is_stuck: bool


def solvers_of(figures: Sequence[float]) -> dict[str, int]:
    return compiled.by_solver(*map(int, figures[STEPS:]))


def _split(entries: Any, values: Vector, ends: list[int], cs: Matrix) -> list[Compact]:
    runs = zip(pairwise(ends), cs, strict=True)
    return [Compact(entries[a:b], values[a:b], c) for (a, b), c in runs]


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
        (most_steps, compiled.MOST_WORK, 0),
    )
    ends = [0, *figures[:done, NONZEROS].cumsum().astype(int).tolist()]
    fits = _split(np.frombuffer(entries).astype(np.intp), np.frombuffer(values), ends, cs[:done])
    steps = figures[done:, STEPS].sum()
    return Run(
        fits, figures[: done + 1], passes, is_slow or steps >= most_steps or not done + steps
    )


def run_refits(
    held: Held,
    fits: Sequence[Compact],
    by_rank: bool,
    ridges: Vector,
    shares: Vector,
    tol: float,
) -> tuple[list[Compact | None], Matrix]:
    """Each fit's refit, or None, and its test errors at these shares. `ridges` go by column."""
    ends = np.cumsum([0, *(fit.entries.size for fit in fits)], dtype=np.intp)
    entries = np.concatenate([fit.entries for fit in fits], dtype=np.intp)
    before = np.concatenate([fit.values for fit in fits])
    values, cs = before.copy(), held.own_cs(fits)
    errors, is_done = np.full((len(fits), shares.size), np.nan), np.zeros(len(fits))
    parts = ends, entries, values, cs.ravel()
    native.routines.refit(
        tuple(held.data), parts, by_rank, ridges, shares, tol, errors.ravel(), is_done
    )
    found = _split(entries, values, ends.tolist(), cs)
    found = _split(entries, values, ends.tolist(), held.job_cs(found))
    for k, share in enumerate(shares.tolist() if held.data.scales is None else ()):
        mixed = _split(entries, before + share * (values - before), ends.tolist(), cs)
        errors[:, k] = held.errors(mixed, errors[:, k])
    return [fit if done else None for fit, done in zip(found, is_done, strict=True)], errors
