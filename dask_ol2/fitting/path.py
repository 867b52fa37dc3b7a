"""`solve_path`: fits at falling multiples of one penalty, each started from the last."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.data.aliases import MatrixLike, VectorLike
from dask_ol2.docstrings import filled
from dask_ol2.fitting.grid import Grid
from dask_ol2.fitting.options import MAX_ITER, Options
from dask_ol2.fitting.request import Request
from dask_ol2.objective.penalties import Penalty
from dask_ol2.results import Result
from dask_ol2.settings import Settings
from dask_ol2.solvers.jobs import Job
from dask_ol2.storage.location import PathLike

if TYPE_CHECKING:
    from dask_ol2.cluster.remote import Client


@filled
@dataclass(frozen=True, eq=False)
class Path:
    """What `solve_path` returns: a fit for each strength of the penalty.

    Attributes
    ----------
    alphas : ndarray of shape (n_alphas,)
        What the penalty was multiplied by, falling.
    fits : tuple of Result
        The fit at each alpha, as `solve` returns it. Its `n_passes` is the whole path's.
    coefs : ndarray of shape (n_features, n_alphas)
        The coefficients, with a column for each alpha. The multinomial loss puts an axis of
        classes in front, here and in `intercepts`.
    intercepts : ndarray of shape (n_alphas,)
        The constant terms.
    gaps : ndarray of shape (n_alphas,)
    $about_gap
    n_passes : float
    $about_n_passes

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedPenalty, sequences, solve_path
    >>> path = solve_path(X, y, OrderedPenalty(l1=sequences.bh(5)), alphas=[1, 100, 10])
    >>> path.alphas.tolist(), path.coefs.shape
    ([100.0, 10.0, 1.0], (5, 3))
    """

    alphas: Vector
    fits: tuple[Result, ...]

    @property
    def coefs(self) -> Matrix:
        return np.stack([fit.coef for fit in self.fits], axis=-1)

    @property
    def intercepts(self) -> Vector:
        return np.array([fit.intercept for fit in self.fits]).T

    @property
    def gaps(self) -> Vector:
        """Shape (k,)."""
        return np.array([fit.gap for fit in self.fits])

    @property
    def n_passes(self) -> float:
        return self.fits[-1].n_passes


@filled
def solve_path(
    A: MatrixLike,
    b: VectorLike,
    penalty: Penalty,
    *,
    alphas: int | ArrayLike = 100,
    eps: float | None = None,
    loss: str = "squared",
    offset: VectorLike | None = None,
    unpenalized: Sequence[int] | None = None,
    positive: bool = False,
    fit_intercept: bool = False,
    standardize: bool = False,
    sample_weight: VectorLike | None = None,
    tol: float = 1e-6,
    max_iter: int = MAX_ITER,
    strategy: str = "auto",
    settings: Settings | None = None,
    client: "Client | None" = None,
    memory_limit: int | str | None = None,
    checkpoint: PathLike | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Path:
    """Fit a penalised linear model at many strengths of one penalty.

    For each alpha, largest first, it minimises the objective::

        Σ_i w_i loss(b_i, a_iᵀx + c + offset_i) + alpha · penalty(x)

    over the coefficients x and the intercept c, where a_i is row i of `A` and w is `sample_weight`.
    Each fit starts from the last, and they share their reading of the data.

    Parameters
    ----------
    $problem
    $count_of_alphas
    $eps
    $form
    $solve_options

    Returns
    -------
    path : Path
        The `alphas`, and the `coefs`, `intercepts` and `gaps` at each. ``help(path)`` says more.

    Raises
    ------
    $failures

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedPenalty, sequences, solve_path
    >>> path = solve_path(X, y, OrderedPenalty(l1=sequences.bh(5)), alphas=10)
    >>> np.flatnonzero(path.coefs[:, 0]).tolist(), np.flatnonzero(path.coefs[:, 4]).tolist()
    ([], [0, 1])
    """
    options = Options(
        fit_intercept=fit_intercept,
        standardize=standardize,
        tol=tol,
        max_iter=max_iter,
        strategy=strategy,
        settings=settings,
        client=client,
        memory_limit=memory_limit,
        checkpoint=checkpoint,
        storage_options=storage_options,
        progress=progress,
    )
    grid = Grid.checked(alphas, eps)
    request = Request.of(A, b, penalty, options, loss, offset, unpenalized, positive, sample_weight)
    with request.workspace(grid) as workspace:
        values = grid.values(workspace.problem, workspace.objective, request.penalty)
        job = Job("all", request.penalty, values)
        (outcomes,) = workspace.solve([job])
        return Path(job.alphas, tuple(workspace.result(job, outcome) for outcome in outcomes))
