"""`solve`: one certified fit."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_ol2.data.aliases import MatrixLike, VectorLike
from dask_ol2.docstrings import filled
from dask_ol2.fitting import direct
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
def solve(
    A: MatrixLike,
    b: VectorLike,
    penalty: Penalty,
    *,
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
) -> Result:
    """Fit a penalised linear model, and prove how near the minimum it ends.

    It minimises the objective::

        Σ_i w_i loss(b_i, a_iᵀx + c + offset_i) + penalty(x)

    over the coefficients x and the intercept c, where a_i is row i of `A` and w is `sample_weight`.
    The default loss is half the squared error. The sum is not divided by the number of rows.

    Parameters
    ----------
    $problem
    $form
    $solve_options

    Returns
    -------
    result : Result
        The model, in `coef` and `intercept`, and its accuracy, in `gap` and `converged`.
        ``help(result)`` lists the rest.

    Raises
    ------
    $failures

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedPenalty, sequences, solve
    >>> fit = solve(X, y, OrderedPenalty(l1=5 * sequences.bh(5)), fit_intercept=True)
    >>> np.flatnonzero(fit.coef).tolist(), fit.converged
    ([0, 1], True)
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
    request = Request.of(A, b, penalty, options, loss, offset, unpenalized, positive, sample_weight)
    first = direct.attempt(request.inputs, request.options, request.penalty)
    if first.result:
        return first.result
    with request.workspace() as workspace:
        job = first.handed_on(Job("all", request.penalty, np.ones(1)))
        ((outcome,),) = workspace.solve([job])
        return workspace.result(job, outcome)
