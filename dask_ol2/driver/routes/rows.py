"""What the routes that keep the rows' vectors in this process have in common."""

import numpy as np

from dask_ol2.arrays import Block
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.design.base import Design
from dask_ol2.design.covariates import KEPT_FOLDS, Covariates
from dask_ol2.design.held import HeldDesign
from dask_ol2.design.passes.memory_plan import Demand, plan_memory, vector_allowance
from dask_ol2.design.passes.stream import Stream
from dask_ol2.design.responses import Responses
from dask_ol2.design.streamed import StreamedDesign
from dask_ol2.design.summary import Summary
from dask_ol2.objective.least_squares.residuals import Targets
from dask_ol2.objective.likelihood.notes import warn_of_faint_columns
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.saved_fits import SavedFits

#: The vectors that one fit keeps for each of its scores: of length n, and of length p. Anderson's
#: memory is among the latter.
ROW_VECTORS, COLUMN_VECTORS = 12, 40


def fit_bytes(problem: Problem, p: int) -> int:
    """Of one fit's vectors, on p columns."""
    n, form = problem.inputs.matrix.shape[0], problem.form
    free = form.free.size + problem.transform.centre
    if problem.inputs.matrix.sparse:  # they then take no more than the matrix does
        free = min(free, 2 + 2 * problem.inputs.matrix.size // n)
    by_class = form.loss.outputs * ((ROW_VECTORS + free) * n + COLUMN_VECTORS * p)
    return 8 * (by_class + 2 * free * n + 8 * (form.loss.outputs * (1 + form.free.size)) ** 2)


def lane_bytes(problem: Problem) -> int:
    """The same for each of many fits that share passes, with the vectors that wait for one."""
    (n, p), outputs = problem.inputs.matrix.shape, problem.form.loss.outputs
    return fit_bytes(problem, p) + 8 * (COLUMN_VECTORS - ROW_VECTORS) * n * outputs


def folds_bytes(problem: Problem, p: int) -> int:
    """Of what is kept of each fold's rows, and of p columns."""
    n, form = problem.inputs.matrix.shape[0], problem.form
    scores = form.loss.outputs * problem.fold_targets
    dense_free = (
        form.free.size * (1 + min(problem.folds, KEPT_FOLDS)) * (not problem.inputs.matrix.sparse)
    )
    by_fold = (1 + scores * (1 if form.loss.is_quadratic else 3)) * n + (6 + scores) * p
    return 8 * (problem.folds * by_fold + dense_free * n)


def least_bytes(problem: Problem) -> int:
    """For `Needs.vectors`."""
    p = problem.inputs.matrix.shape[1]
    return fit_bytes(problem, p) + folds_bytes(problem, p)


def design_of(stream: Stream, summary: Summary | None = None) -> Design:
    """With no summary, there is no shift yet."""
    source, shift = stream.source, summary.shift if summary else None
    if stream.study.is_held and len(stream.pieces) == 1:
        assert isinstance(source, MemorySource)
        return HeldDesign(source.array, shift, stream.study.tally)
    return StreamedDesign(stream, shift)


def uncached_design(problem: Problem, summary: Summary) -> Design:
    """For a few products, in a route that otherwise takes none."""
    demand = Demand(0, 3 * vector_allowance(problem))
    return design_of(Stream(problem, plan_memory(problem, demand, axis=0, reread=False)), summary)


def free_values(problem: Problem, stream: Stream) -> Block:
    """The free columns, as rows. They cost a pass, unless they can be read alone."""
    source, free = problem.inputs.matrix, problem.form.free
    if not free.size:
        return np.empty((0, source.shape[0]))
    if problem.is_held:
        assert isinstance(source, MemorySource)
        return HeldDesign(source.array, None, problem.tally).take(free)
    return design_of(stream).take(free)


def covariates_of(problem: Problem, stream: Stream, rows: Responses) -> Covariates:
    form, values = problem.form, free_values(problem, stream)
    covariates = Covariates.of(form.free, form.names, values, rows.all_weights, problem.transform)
    warn_of_faint_columns(covariates.layouts[0])
    return covariates


def targets_of(problem: Problem, stream: Stream) -> Targets:
    """For least squares."""
    rows = Responses.of(problem, subtracts_offset=True)
    return Targets(rows, covariates_of(problem, stream, rows))


def saved_least_squares(problem: Problem) -> SavedFits:
    """Release 0.2.0 fitted free columns by Newton steps, and saved the c of those."""
    prefix = "projected" if problem.form.free.size else ""
    return SavedFits.of(problem.checkpoint, problem.form, problem.inputs.matrix.shape[1], prefix)
