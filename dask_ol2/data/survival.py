"""A survival model's target: each row's time, whether it ended in an event, and its stratum."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from dask_ol2.arrays import Indices, Vector
from dask_ol2.cluster.tasks import OptionalClient
from dask_ol2.data.inputs import TARGET, as_source, load
from dask_ol2.errors import DataError
from dask_ol2.storage.tally import Tally

_WANTED = "two columns, the time and then the event"


def _columns(y: Any) -> Any:
    """scikit-survival's structured array has the event first, as booleans."""
    if not (names := getattr(getattr(y, "dtype", None), "names", None)):
        return y
    flags = [name for name in names if y.dtype[name].kind == "b"]
    if len(names) != 2 or len(flags) != 1:
        raise DataError(f"A structured target needs a boolean event and a time, not {y.dtype}.")
    return np.column_stack([y[next(name for name in names if name not in flags)], y[flags[0]]])


def _refuse(bad: Any, values: Vector, wanted: str, cure: str = "") -> None:
    if bad.any():
        row = int(bad.argmax())
        raise DataError(
            f"{wanted}, but it is {values[row]:g} at row {row} (counting from 0).{cure}"
        )


class Survival(NamedTuple):
    times: Vector
    #: 1 for an event, and 0 for a row that was censored.
    events: Vector
    #: Each row's place among the sorted labels of the strata, if there are any.
    strata: Indices | None = None
    labels: Any = None

    @classmethod
    def of(
        cls,
        y: Any,
        storage_options: Mapping[str, Any] | None = None,
        client: OptionalClient = None,
        compute: Callable[[Any], Any] | None = None,
    ) -> Self:
        y = _columns(np.asarray(y) if isinstance(y, list | tuple) else y)
        if y is None:
            raise ValueError("This estimator requires y to be passed, but the target y is None.")
        if len(getattr(y, "shape", (0, 0))) != 2:
            raise DataError(f"The target of the Cox loss needs {_WANTED}, not shape {y.shape}.")
        source = as_source(y, TARGET, 2, storage_options, client)
        if source.shape[1] != 2:
            raise DataError(f"The target of the Cox loss needs {_WANTED}, not {source.shape[1]}.")
        times, events = np.array(load(source, Tally(), compute).T, np.float64)
        turned = " The time goes first." * bool(np.isin(times, (0, 1)).all())
        _refuse(~(times >= 0) | np.isinf(times), times, "A time must be finite and not negative")
        is_odd = (events != 0) & (events != 1)
        _refuse(is_odd, events, "An event must be 1, or 0 if the row is censored", turned)
        return cls(times, events)
