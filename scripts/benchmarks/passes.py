"""One streaming pass by itself, which the public interface never runs alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from distributed import Client

from dask_ol2.data.inputs import as_inputs
from dask_ol2.datasets.dataset import Dataset
from dask_ol2.design.passes.memory_plan import Demand, plan_memory
from dask_ol2.design.passes.stream import Stream
from dask_ol2.design.passes.survey import survey
from dask_ol2.driver.routes.rows import design_of, targets_of
from dask_ol2.fitting.options import Options
from dask_ol2.fitting.workspace import open_problem
from dask_ol2.objective.least_squares.residuals import LeastSquares


@contextmanager
def pass_timer(data: Dataset, client: Client) -> Iterator[Callable[[], object]]:
    """A pass with nothing cached: Aᵀ(b − Ax) over bands of rows, or Aᵀr over bands of columns."""
    (n, p), options = data.shape, Options(fit_intercept=True, client=client)
    with open_problem(as_inputs(data.X, data.y), options) as problem:
        layout = plan_memory(problem, Demand(0, 0), axis=int(p > n), reread=False)
        stream = Stream(problem, layout)
        targets, free = targets_of(problem, stream), problem.form.free
        summary = survey(stream, targets.rows, free, targets.null_residuals(), "survey")[0]
        loss = LeastSquares(design_of(stream, summary), summary, targets)
        if p > n:
            yield lambda: loss.backward([0], np.ones((1, n)))
        else:
            yield lambda: loss.evaluate([0], [0], np.ones((1, p)))
