"""Workers make a dataset's matrix from the batches that they parked. Each writes whole chunks."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_ol2 import progress as reporting
from dask_ol2.arrays import Block, Indices
from dask_ol2.cluster.tasks import Call, Runner, Shared
from dask_ol2.data.sources.base import BLOCK_BYTES
from dask_ol2.data.sources.zarr_dense import read_ahead
from dask_ol2.datasets.staging import Draft
from dask_ol2.datasets.writer import Appender, SparseAppender
from dask_ol2.formats.tables.preparing import Finisher, Recipe

#: What a task writes. It reads a batch or two more than that, at its ends.
TASK_BYTES = 16 * BLOCK_BYTES
#: The batches whose non-zeros a task counts.
COUNTED_BATCHES = 16


def bands(finish: Finisher, recipes: Sequence[Recipe]) -> Iterator[Block]:
    def band(recipe: Recipe) -> Block:
        X = recipe.parked.load()
        return finish(X if recipe.kept is None else X[recipe.kept], recipe.codes)

    return read_ahead(band, recipes, 1)


def _write(
    arrays: Sequence[Any], wanted: range, top: int, finish: Finisher, recipes: Sequence[Recipe]
) -> None:
    """Some rows of a dense matrix, or some entries of a sparse one. The batches begin at `top`."""
    appenders = [Appender(array, start=wanted.start) for array in arrays]
    for band in bands(finish, recipes):
        parts = (band.data, band.indices) if sp.issparse(band) else (band,)
        for appender, values in zip(appenders, parts, strict=True):
            appender.append(values[max(0, wanted.start - top) : wanted.stop - top])
        top += len(parts[0])
        reporting.advance()
    for appender in appenders:
        appender.close()


def _fill(
    runner: Runner,
    arrays: Sequence[Any],
    ends: Indices,
    finish: Finisher,
    recipes: Sequence[Recipe],
) -> None:
    """`ends` has zero, and then where each batch ends in the arrays."""
    chunk, length, calls = arrays[0].chunks[0], int(ends[-1]), []
    count = -(-length // chunk)
    lanes = runner.capacity.workers * runner.capacity.threads
    step = chunk * max(1, min(TASK_BYTES * count // (arrays[0].nbytes or 1), -(-count // lanes)))
    shared = Shared(arrays), Shared(finish)
    for wanted in (range(k, min(k + step, length)) for k in range(0, length, step)):
        first = int(ends.searchsorted(wanted.start, "right")) - 1
        own = recipes[first : int(ends.searchsorted(wanted.stop))]
        calls.append(Call(_write, (shared[0], wanted, int(ends[first]), shared[1], own)))
    reporting.stage("Writing", len(recipes), "batch")
    runner.fetch(runner.submit("write", calls))


def write_dense(runner: Runner, array: Any, finish: Finisher, recipes: Sequence[Recipe]) -> None:
    _fill(runner, [array], np.cumsum([0, *(own.rows for own in recipes)]), finish, recipes)


def _lengths(finish: Finisher, recipes: Sequence[Recipe]) -> Indices:
    return np.concatenate([np.diff(band.indptr) for band in bands(finish, recipes)])


def write_sparse(
    runner: Runner,
    draft: Draft,
    width: int,
    dtype: Any,
    finish: Finisher,
    recipes: Sequence[Recipe],
) -> None:
    shared, starts = Shared(finish), range(0, len(recipes), COUNTED_BATCHES)
    calls = [Call(_lengths, (shared, recipes[k : k + COUNTED_BATCHES])) for k in starts]
    reporting.stage("Counting the non-zeros")
    lengths = np.concatenate([[0], *runner.fetch(runner.submit("count", calls))])
    indptr = lengths.cumsum(dtype=np.int64)
    arrays = SparseAppender(draft, 0, width, dtype, int(indptr[-1]), may_grow=True).reserve(indptr)
    _fill(runner, arrays, indptr[np.cumsum([0, *(own.rows for own in recipes)])], finish, recipes)
