"""Arrays of Python objects as numbers, or the place of a cell that is no number."""

import datetime
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dask_ol2.data.sources.base import capitalised
from dask_ol2.errors import DataError, DataWarning, warn

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


class CellError(DataError, TypeError):
    """A cell that is neither a number nor text. scikit-learn expects a TypeError for it."""


@dataclass(frozen=True)
class BadCell:
    value: object
    row: int
    column: int | None = None
    #: What a data frame calls the column.
    label: object = None

    @property
    def is_numeral(self) -> bool:
        return isinstance(self.value, str | bytes) and _objection(self.value) is None

    def moved(self, top: int, left: int = 0) -> "BadCell":
        column = None if self.column is None else left + self.column
        return replace(self, row=top + self.row, column=column)

    def object_to(self, name: str) -> None:
        """Raise, or only warn if it is text that reads as a number."""
        if not self.is_numeral:
            raise self.error(name)
        warn(
            f"Column {self.label!r} of {name} is text, such as {self.value!r}, and is read as "
            "numbers. If they are codes, encode the column or drop it.",
            DataWarning,
        )

    def error(self, name: str) -> DataError:
        subject, place, cure = capitalised(name), f"row {self.row}", ""
        if self.column is not None:
            place += f", column {self.column}"
        if self.label is not None:
            subject, cure = f"Column {self.label!r} of {name}", " Encode it or drop it."
        value, kind = self.value, DataError
        if isinstance(value, _TIMES):
            shown = "a date or a time"
        else:
            shown = f"{value.item() if isinstance(value, np.generic) else value!r:.60}"
            if not isinstance(value, str | bytes):
                cure, kind = f" {_objection(value)}.{cure}", CellError
        return kind(
            f"{subject} must hold real numbers, but has {shown} at {place} (counting from 0).{cure}"
        )


def _objection(value: Any) -> str | None:
    """Why a value is no real number, or None."""
    if isinstance(value, complex | np.complexfloating):
        return "Complex data not supported"
    try:
        float(value)
    except (TypeError, ValueError, OverflowError) as error:
        return str(error)
    return None


def missing(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Where there is None, NaN, or pandas' NA or NaT."""
    if pandas := sys.modules.get("pandas"):
        return np.asarray(pandas.isna(values))
    gaps = values != values
    return gaps | (values == np.array(None)) if values.dtype == object else gaps


def numbers(values: NDArray[Any], numerals: bool = True) -> NDArray[Any] | BadCell:
    """Real numbers, with NaN for what is missing. With `numerals`, objects such as "1.5" count."""
    if values.dtype.kind in "biuf":
        return values
    if values.size == 0:
        return np.empty(values.shape)
    if values.dtype.kind not in "OUST":
        return _cell(values, 0)
    numerals = numerals and values.dtype == object
    cells = values.astype(object, copy=False)
    cells = np.where(missing(cells), np.nan, cells)
    try:
        converted = cells.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        return _cell(cells, next(k for k, cell in enumerate(cells.flat) if _objection(cell)))
    text = () if numerals else (k for k, v in enumerate(cells.flat) if isinstance(v, str | bytes))
    return next((_cell(cells, k) for k in text), converted)


def _cell(values: NDArray[Any], position: int) -> BadCell:
    row, column = divmod(position, values.size // len(values))
    return BadCell(values.flat[position], row, column if values.ndim == 2 else None)


def checked(found: Any, name: str, origin: tuple[int, int] = (0, 0)) -> Any:
    """Return converted values, or raise for a `BadCell`. `origin` is their place in the whole."""
    if isinstance(found, BadCell):
        raise found.moved(*origin).error(name)
    return found
