"""Dask data frames and series, as dask arrays with a chunk for each partition."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.base import collections_to_expr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from dask_ol2.arrays import Matrix
from dask_ol2.cluster.tasks import OptionalClient
from dask_ol2.data.sources.cells import BadCell, checked
from dask_ol2.data.sources.lazy import shuffles
from dask_ol2.data.sources.lazy.dask_array import DaskSource
from dask_ol2.data.sources.lazy.dask_stores import read_only
from dask_ol2.data.sources.lazy.shuffles import Graph
from dask_ol2.data.sources.tables import column_numbers, table_numbers, values_of


@dataclass(frozen=True, repr=False)
class Partitions:
    """A Dask frame with its task graph fixed, so that it is not optimised anew at each use."""

    graph: Graph
    keys: list[Key]
    #: The shape of one row.
    row: tuple[int, ...]
    #: The dtype of its first column.
    dtype: Any

    def __dask_graph__(self) -> Graph:
        return self.graph


def _partitions(plan: Any, graph: Graph | None = None) -> Partitions:
    """`graph` may hold the tasks of other plans too."""
    header, keys = plan._meta, plan.__dask_keys__()
    own = plan.__dask_graph__() if graph is None else cull(graph, keys)[0]
    dtype = next(iter(header.dtypes), None) if header.ndim == 2 else header.dtype
    return Partitions(read_only(own), keys, header.shape[1:], dtype)


def planned_together(frames: Sequence[Any]) -> list[Partitions]:
    """Optimise frames as one graph. Apart, each selection from a frame gets its own shuffle."""
    plans, graph = collections_to_expr(list(frames)).optimize().operands, {}
    for plan in plans:
        graph.update(plan.__dask_graph__())
    return [_partitions(plan, graph) for plan in plans]


def planned(frame: Any) -> Partitions:
    return frame if isinstance(frame, Partitions) else _partitions(frame.optimize().expr)


def planned_as_partitioned(frame: Any) -> Partitions:
    """The frame with the partitions that it reports. Dask's optimiser might otherwise join some."""
    tuned = planned(frame)
    if len(tuned.keys) == frame.npartitions:
        return tuned
    return _partitions(frame.expr.simplify().lower_completely())


def _numbers(partition: Any, numerals: bool) -> Any:
    return (table_numbers if partition.ndim == 2 else column_numbers)(partition, numerals)


def _survey(partition: Any, numerals: bool) -> tuple[int, BadCell | None]:
    found = _numbers(partition, numerals)
    return len(partition), found if isinstance(found, BadCell) else None


def _chunk(partition: Any, name: str, top: int) -> Matrix:
    block = checked(_numbers(partition, True), name, (top, 0))
    return np.asarray(block.toarray() if sp.issparse(block) else block, dtype=np.float64)


def frame_source(
    frame: Any, name: str, client: OptionalClient, called: str, numerals: bool
) -> DaskSource:
    """A Dask frame as a source. Counting its rows takes a pass. Errors name it as `called`."""
    parts = planned(frame)
    graph, keys = shuffles.steadied(parts.graph, parts.keys)
    survey = shuffles.of_each(partial(_survey, numerals=numerals), graph, keys)
    heights, faults = zip(*shuffles.compute(survey, client), strict=True)
    tops = list(accumulate(heights[:-1], initial=0))
    bad = [cell.moved(top) for cell, top in zip(faults, tops, strict=True) if cell]
    if bad:  # the one that the same frame in memory would be refused for
        min(bad, key=lambda cell: (cell.column, cell.is_numeral, cell.row)).object_to(called)
    tasks, array_name = dict(graph), f"numbers-{uuid.uuid4().hex}"
    for k, (key, top) in enumerate(zip(keys, tops, strict=True)):
        place: Any = (array_name, k, *(0 for _ in parts.row))
        tasks[place] = Task(place, _chunk, TaskRef(key), called, top)
    chunks = (tuple(heights), *((width,) for width in parts.row))
    layers = HighLevelGraph.from_collections(array_name, tasks)
    array = da.Array(layers, array_name, chunks, meta=np.empty((0,) * len(chunks)))
    return DaskSource(array, name, client, counted=True)


def frame_values(frame: Any) -> Delayed:
    """A list of each partition's values, of any type."""
    parts = planned(frame)
    return shuffles.of_each(values_of, *shuffles.steadied(parts.graph, parts.keys))
