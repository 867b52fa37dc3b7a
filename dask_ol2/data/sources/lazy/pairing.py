"""Keeps the rows of X, y, weights and groups paired where Dask has shuffled them, or refuses."""

import hashlib
import pickle
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
from dask.core import flatten

from dask_ol2.cluster.tasks import OptionalClient
from dask_ol2.data.sources import kinds
from dask_ol2.data.sources.base import capitalised
from dask_ol2.data.sources.lazy import shuffles
from dask_ol2.data.sources.lazy.dask_array import prepared
from dask_ol2.data.sources.lazy.dask_frame import (
    Partitions,
    planned_as_partitioned,
    planned_together,
)
from dask_ol2.data.sources.lazy.shuffles import Shuffles, shuffles_in
from dask_ol2.errors import DataError, DataWarning, warn

_UNSTEADY = "comes from a merged or shuffled Dask data frame, whose rows have no fixed order"


def _shuffles(value: Any) -> Shuffles:
    known = isinstance(value, Partitions | da.Array)
    return shuffles_in(value.__dask_graph__()) if known else Shuffles()


def _tasks(value: Any) -> tuple[shuffles.Graph, list[Any]]:
    if isinstance(value, Partitions):
        return shuffles.steadied(value.graph, value.keys)
    array = prepared(value)
    return dict(array.dask), list(flatten(array.__dask_keys__()))


def _digest(rows: Any) -> str:
    import pandas as pd

    if hasattr(rows, "iloc"):
        rows = pd.util.hash_pandas_object(rows, index=False).to_numpy()
    if isinstance(rows, np.ndarray):
        rows = repr(rows.tolist()) if rows.dtype == object else rows.tobytes()
    return hashlib.sha256(pickle.dumps(rows)).hexdigest()


def _is_sorted(value: Any, client: OptionalClient) -> bool:
    """Whether the rows' order is independent of the shuffles' order. It takes two passes."""
    tasks = _tasks(value)
    first, second = (
        shuffles.compute(shuffles.of_each(_digest, *variant), client)
        for variant in (tasks, shuffles.disturbed(*tasks))
    )
    return bool(first == second)


def _heights(value: Any, client: OptionalClient) -> tuple[int, ...]:
    """The sorted row counts of the shuffled partitions. It takes a pass."""
    graph, _ = _tasks(value)
    heights = shuffles.of_each(len, graph, shuffles.outputs_in(graph))
    return tuple(sorted(shuffles.compute(heights, client)))


def keep_paired(
    given: Mapping[str, Any], client: OptionalClient
) -> tuple[dict[str, Any], dict[str, int]]:
    """The same inputs, to be used in their place, and the passes that were spent on each."""
    values, passes = dict(given), dict.fromkeys(given, 0)
    frames = {name: value for name, value in given.items() if kinds.is_dask_frame(value)}
    if frames:
        values.update(zip(frames, planned_together(list(frames.values())), strict=True))
    found = {name: _shuffles(value) for name, value in values.items()}
    shuffled = [name for name in values if found[name].names]
    alike = len({found[name].layout for name in shuffled}) <= 1
    apart = len({found[name].names for name in shuffled}) > 1
    if alike and apart and any(found[name].sampled for name in shuffled):
        passes.update(dict.fromkeys(shuffled, 1))
        alike = len({_heights(values[name], client) for name in shuffled}) == 1
    for name in shuffled:
        if alike and (len(shuffled) == len(values) or not found[name].unsteady):
            continue
        passes[name] += 2
        if not _is_sorted(values[name], client):
            others = [other for other in values if other != name]
            other = next((o for o in others if found[o].names != found[name].names), others[0])
            raise DataError(
                f"{capitalised(name)} {_UNSTEADY}, so they cannot be paired with those of {other}. "
                "Pass columns of the one frame for both, or call frame = frame.persist() first "
                "and take both from that."
            )
    return values, passes


def for_prediction(X: Any, name: str) -> Any:
    """X with its own partitions, and a warning if the predictions may not match its rows."""
    value = planned_as_partitioned(X) if kinds.is_dask_frame(X) else X
    if _shuffles(value).unsteady:
        warn(
            f"{capitalised(name)} {_UNSTEADY} unless they are sorted by a unique key. To match the "
            "predictions with them, call frame = frame.persist() first.",
            DataWarning,
        )
    return value
