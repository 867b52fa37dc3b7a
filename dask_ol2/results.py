"""What a fit returns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from dask_ol2.arrays import Indices, Vector
from dask_ol2.docstrings import filled
from dask_ol2.driver.planner import Plan
from dask_ol2.errors import ConvergenceWarning, warn
from dask_ol2.solvers.base import Record
from dask_ol2.solvers.jobs import Outcome


@filled
@dataclass(frozen=True, eq=False)
class History:
    """The course of a fit: `Result.history`, or an estimator's `history_`.

    The arrays have an entry for each point whose duality gap was computed. With
    `Settings.textbook()` that is every iteration. By default it is only some, and may be just the
    last. `Settings` explains ADMM and its residuals, which are NaN where it did not run.

    Attributes
    ----------
    iteration : ndarray of int of shape (n_points,)
        How many iterations had run.
    objective : ndarray of shape (n_points,)
    $about_objective
    gap : ndarray of shape (n_points,)
    $about_gap
    primal_residual : ndarray of shape (n_points,)
        How far apart ADMM's two copies of the coefficients were.
    dual_residual : ndarray of shape (n_points,)
        How far the penalised copy moved in that iteration, times `rho`.
    primal_threshold : ndarray of shape (n_points,)
        What the primal residual must fall to, for ``stopping="residuals"`` to stop.
    dual_threshold : ndarray of shape (n_points,)
        The same for the dual residual.
    rho : ndarray of shape (n_points,)
        How strongly the two copies were pulled together.

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedPenalty, Settings, solve
    >>> penalty = OrderedPenalty(l1=[50, 40, 30, 20, 10])
    >>> history = solve(X, y, penalty, settings=Settings.textbook(rho=100)).history
    >>> history.iteration[:3].tolist()
    [1, 2, 3]
    >>> bool(history.gap[-1] < history.gap[0])
    True
    """

    iteration: Indices
    objective: Vector
    gap: Vector
    primal_residual: Vector
    dual_residual: Vector
    primal_threshold: Vector
    dual_threshold: Vector
    rho: Vector

    @classmethod
    def of(cls, records: Sequence[Record]) -> Self:
        iteration, *rest = np.array(records).reshape(-1, len(Record._fields)).T
        return cls(iteration.astype(np.intp), *rest)

    def __len__(self) -> int:
        return self.iteration.size


@filled
@dataclass(frozen=True, eq=False)
class Result:
    """What `solve` returns: a fit, and a proof of how near the minimum it is.

    Attributes
    ----------
    coef : ndarray of shape (n_features,), or (n_classes, n_features) if multinomial
    $about_coef
    intercept : float, or ndarray of shape (n_classes,) if multinomial
    $about_intercept
    objective : float
    $about_objective
    gap : float
    $about_gap
    converged : bool
    $about_converged
    stop_reason : {"gap", "residuals", "max_iter", "precision"}
        The gap reached `tol`; the residuals met their thresholds (see `Settings`); the iterations
        ran out; or float64 has too few digits to prove a smaller gap.
    n_iter : int
    $about_n_iter
    n_passes : float
    $about_n_passes
    strategy : str
    $about_strategy
    plan : Plan
    $about_plan
    history : History
    $about_history

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedPenalty, solve
    >>> fit = solve(X, y, OrderedPenalty(l1=[50, 40, 30, 20, 10]))
    >>> fit.converged, fit.stop_reason, fit.coef.shape
    (True, 'gap', (5,))
    """

    coef: Vector
    intercept: float
    objective: float
    gap: float
    converged: bool
    stop_reason: str
    n_iter: int
    n_passes: float
    strategy: str
    plan: Plan = field(repr=False)
    history: History = field(repr=False)


def warn_unconverged(outcomes: Iterable[Outcome], tol: float) -> None:
    """One warning for all the fits that fell short. Stopping on the residuals is not that."""
    fits = list(outcomes)
    short = [fit for fit in fits if fit.gap > tol and fit.stop_reason not in ("gap", "residuals")]
    if not short:
        return
    worst = max(short, key=lambda fit: fit.gap)
    who = "The fit" if len(fits) == 1 else f"{len(short)} of {len(fits)} fits"
    cause = (
        f"It stopped at max_iter={worst.n_iter}. Raise max_iter"
        if worst.stop_reason == "max_iter"
        else "Rounding in float64 can prove no more. Raise tol or the penalty"
    )
    warn(
        f"{who} did not converge: the duality gap is {worst.gap:.3g}, above tol={tol:g}. {cause}, "
        "or try standardize=True if it is off.",
        ConvergenceWarning,
    )
