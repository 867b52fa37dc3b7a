"""An estimator's `penalty_factor`, as a number for each column."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dask_ol2.arrays import Vector
from dask_ol2.data.sources import kinds
from dask_ol2.errors import DataError, listed

#: A factor's square must be a float, beside those of the data.
RANGE = 1e-50, 1e50


def _by_name(given: Mapping[Any, Any], names: Sequence[str | None]) -> list[Any]:
    places, values = {name: k for k, name in enumerate(names) if name}, [1.0] * len(names)
    if unknown := [str(name) for name in given if name not in places]:
        cause = "no such column" if places else "no column names: give a number for each"
        raise DataError(f"penalty_factor names {listed(unknown)}, but the data has {cause}.")
    for name, value in given.items():
        values[places[name]] = value
    return values


def factors_of(given: Any, names: Sequence[str | None]) -> Vector:
    """`names` has None for a column with no name."""
    labels = getattr(given, "index", None) if kinds.is_a(given, "pandas", "Series") else None
    if labels is not None and all(isinstance(label, str) for label in labels):
        if labels.has_duplicates:
            raise DataError(f"penalty_factor names {labels[labels.duplicated()][0]!r} twice.")
        given = dict(given)
    values = np.asarray(_by_name(given, names) if isinstance(given, Mapping) else given)
    if values.dtype.kind not in "iuf" or values.ndim != 1:
        raise TypeError(
            "penalty_factor must be a number for each column, or a dict of some by name."
        )
    if values.size != len(names):
        raise DataError(
            f"penalty_factor has {values.size} factors, but X has {len(names)} columns."
        )
    values = values.astype(np.float64)
    is_good = (values == 0) | (values == np.inf) | ((values >= RANGE[0]) & (values <= RANGE[1]))
    if not is_good[k := int(is_good.argmin())]:
        column = repr(str(names[k])) if names[k] else f"column {k} (counting from 0)"
        raise DataError(
            f"A penalty factor must be 0, infinity, or from {RANGE[0]:g} to {RANGE[1]:g}, but that "
            f"of {column} is {values[k]:g}."
        )
    return values
