"""A target of several columns, brought into memory. NaN marks a row that lacks one of them."""

import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dask_ol2.arrays import Matrix
from dask_ol2.cluster.tasks import OptionalClient
from dask_ol2.data.inputs import TARGET, as_source, load
from dask_ol2.data.sources.containers import column_labels
from dask_ol2.errors import DataError, quoted
from dask_ol2.storage.location import Location
from dask_ol2.storage.tally import Tally


def title_of(name: str | None, column: int) -> str:
    return f"Target {column} (counting from 0)" if name is None else f"The target {quoted(name)}"


class Several(NamedTuple):
    values: Matrix  # (n, t)
    #: None where the columns have none.
    names: tuple[str | None, ...]

    @property
    def titles(self) -> list[str]:
        """For the start of a message."""
        return [title_of(name, k) for k, name in enumerate(self.names)]

    def checked(self) -> "Several":
        for title, own in zip(self.titles, self.values.T, strict=True):
            if (is_bad := np.isinf(own)).any():
                raise DataError(f"{title} is infinite at row {is_bad.argmax()} (counting from 0).")
            if np.isnan(own).all():
                raise DataError(f"{title} has no value in any row.")
        for k, name in enumerate(self.names):
            if name is not None and name in self.names[:k]:
                raise DataError(f"Two of the targets are named {quoted(name)}.")
        return self


def several_in(
    y: Any,
    storage_options: Mapping[str, Any] | None,
    client: OptionalClient,
    compute: Callable[[Any], Any] | None,
) -> Several | None:
    """None unless it is a matrix of two columns or more. Then nothing of it has been read."""
    if isinstance(y, Several):
        return y
    if isinstance(y, str | os.PathLike):
        from dask_ol2.storage.stores import open_node

        y = open_node(Location.of(y, storage_options))
    shape = getattr(y, "shape", ())
    if isinstance(y, list | tuple) and y and isinstance(y[0], list | tuple | np.ndarray):
        shape = len(y), *np.shape(y[0])
    if not (isinstance(shape, tuple) and len(shape) == 2 and shape[1] > 1):
        return None
    labels, tally = column_labels(y) or [], Tally()
    if isinstance(y, np.ma.MaskedArray):
        y = np.ma.filled(y.astype(np.float64), np.nan)
    source = as_source(y, TARGET, 2, storage_options, client)
    values = np.asarray(load(source, tally, compute), dtype=np.float64)
    source.check_unchanged()
    tally.warn_of_absent_chunks()
    is_named = bool(labels) and all(isinstance(label, str) for label in labels)
    return Several(values, tuple(labels) if is_named else (None,) * values.shape[1]).checked()
