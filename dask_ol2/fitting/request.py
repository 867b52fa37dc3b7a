"""The arguments of `solve` and `solve_path`, checked."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from dask_ol2 import checks
from dask_ol2.data.aliases import MatrixLike, VectorLike
from dask_ol2.data.inputs import Inputs
from dask_ol2.errors import DataError
from dask_ol2.fitting.forms import inputs_and_loss
from dask_ol2.fitting.grid import Grid
from dask_ol2.fitting.options import Options
from dask_ol2.fitting.workspace import Workspace, open_problem, with_checkpoint
from dask_ol2.objective.form import Form
from dask_ol2.objective.penalties import Penalty, regulariser_of
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.penalties.positive import Positive
from dask_ol2.objective.problem import Workload


class Request(NamedTuple):
    inputs: Inputs
    options: Options
    penalty: Regulariser
    #: The name of the penalty's public class.
    kind: str

    @classmethod
    def of(
        cls,
        A: MatrixLike,
        b: VectorLike,
        penalty: Penalty,
        options: Options,
        loss: str = "squared",
        offset: VectorLike | None = None,
        unpenalized: Sequence[int] | None = None,
        positive: bool = False,
        sample_weight: VectorLike | None = None,
    ) -> "Request":
        weights = regulariser_of(penalty)
        inputs, chosen = inputs_and_loss(loss, A, b, sample_weight, offset, options)
        p, positive = inputs.matrix.shape[1], checks.flag("positive", positive)
        form = Form(chosen, checks.free_columns(unpenalized, p), positive)
        if weights.l1.size != form.size(p):
            free, classes = form.free.size, form.loss.outputs
            more = f", of which {free} are unpenalized" * bool(free)
            more += f", for each of {classes} classes" * (classes > 1)
            raise DataError(
                f"The lengths differ: the penalty has {weights.l1.size} weights, but the matrix "
                f"has {p} columns{more}."
            )
        weights = Positive.of(weights) if positive else weights
        return cls(inputs, options.of_form(form), weights, type(penalty).__name__)

    @contextmanager
    def workspace(self, grid: Grid | None = None) -> Iterator[Workspace]:
        """For one fit, or for a grid of multiples of the penalty."""
        inputs, options, penalty, kind = self
        purpose: dict[str, Any] = {"penalty": kind, "l1": penalty.l1, "l2": penalty.l2}
        if grid is None:
            purpose["alphas"] = "1"
            work = Workload(penalty.is_sparse, ridge=float(penalty.l2.min()))
        else:
            purpose, work = purpose | grid.identity(), Workload(penalty.is_sparse, grid.size)
        with open_problem(inputs, options) as problem:
            yield Workspace(with_checkpoint(problem, options, purpose), options.strategy, work)
