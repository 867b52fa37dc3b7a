"""`solve`: one certified fit."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dask_ol2 import checks
from dask_ol2.data.aliases import MatrixLike, VectorLike
from dask_ol2.data.inputs import Inputs, as_inputs
from dask_ol2.docstrings import filled
from dask_ol2.errors import DataError
from dask_ol2.fitting import direct
from dask_ol2.fitting.forms import loss_of
from dask_ol2.fitting.grid import Grid
from dask_ol2.fitting.options import MAX_ITER, Options
from dask_ol2.fitting.workspace import Workspace, open_problem, with_checkpoint
from dask_ol2.objective.form import Form
from dask_ol2.objective.penalties import Penalty, regulariser_of
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.penalties.positive import Positive
from dask_ol2.objective.problem import Workload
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
    request = _request(locals(), Options.among(locals()))
    inputs, options, weights, _ = request
    first = direct.Direct()
    if direct.suits(inputs, options, weights):
        first = direct.fit_directly(inputs, options, lambda _: weights)
    if first.result:
        return first.result
    with _workspace(request, None, first) as workspace:
        job = Job("all", weights, np.ones(1), start=first.start, spent=first.spent)
        ((outcome,),) = workspace.solve([job])
        return workspace.result(job, outcome)


class _Request(NamedTuple):
    inputs: Inputs
    options: Options
    weights: Regulariser
    #: The name of the penalty's class.
    kind: str


@contextmanager
def workspace_for(
    given: Mapping[str, Any], options: Options, grid: Grid
) -> Iterator[tuple[Workspace, Regulariser]]:
    """For a grid of multiples of one penalty. `given` has the arguments of `solve`."""
    request = _request(given, options)
    with _workspace(request, grid, direct.Direct()) as workspace:
        yield workspace, request.weights


def _request(given: Mapping[str, Any], options: Options) -> _Request:
    weights, client = regulariser_of(penalty := given["penalty"]), options.client
    A, b, sample_weight = given["A"], given["b"], given["sample_weight"]
    inputs = as_inputs(A, b, sample_weight, options.storage_options, client, given["offset"])
    p, positive = inputs.matrix.shape[1], checks.flag("positive", given["positive"])
    form = Form(
        loss_of(given["loss"], inputs, client),
        checks.free_columns(given["unpenalized"], p),
        positive,
    )
    if weights.l1.size != form.size(p):
        free, classes = form.free.size, form.loss.outputs
        more = f", of which {free} are unpenalized" * bool(free)
        more += f", for each of {classes} classes" * (classes > 1)
        raise DataError(
            f"The lengths differ: the penalty has {weights.l1.size} weights, but the matrix has "
            f"{p} columns{more}."
        )
    weights = Positive.of(weights) if positive else weights
    return _Request(inputs, options.of_form(form), weights, type(penalty).__name__)


@contextmanager
def _workspace(request: _Request, grid: Grid | None, first: direct.Direct) -> Iterator[Workspace]:
    inputs, options, weights, kind = request
    purpose: dict[str, Any] = {"penalty": kind, "l1": weights.l1, "l2": weights.l2}
    if grid is None:
        purpose["alphas"], work = "1", Workload(weights.is_sparse, ridge=float(weights.l2.min()))
    else:
        purpose, work = purpose | grid.identity(), Workload(weights.is_sparse, grid.size)
    with open_problem(inputs, options) as problem:
        problem = first.handed_on(with_checkpoint(problem, options, purpose))
        yield Workspace(problem, options.strategy, work)
