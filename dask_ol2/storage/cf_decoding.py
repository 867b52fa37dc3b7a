"""Packed and missing values, as the CF conventions declare them and xarray decodes them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dask_ol2.errors import DataError


@dataclass(frozen=True)
class Decoding:
    """Turns stored numbers into those that they stand for, with NaN for a missing one."""

    #: The dtype that the stored bits are read as. `_Unsigned` may make it differ from the array's.
    stored: np.dtype[Any]
    #: The dtype of the decoded values.
    dtype: np.dtype[Any]
    missing: tuple[float, ...]
    scale: float
    offset: float

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        """The decoded values, as a new array."""
        values = values.astype(self.stored, copy=False)
        decoded = values.astype(self.dtype)
        for value in self.missing:
            decoded[values == value] = np.nan
        if self.scale != 1:
            decoded *= self.scale
        if self.offset:
            decoded += self.offset
        return decoded


def decoding_of(attributes: Mapping[str, Any], dtype: np.dtype[Any], place: str) -> Decoding | None:
    """What an array's attributes ask for, or None if its values stand as they are.

    An attribute may be a number, a list or a NumPy array. `place` names the array in an error.
    """
    if dtype.kind not in "iuf":
        return None
    dtype = dtype.newbyteorder("=")
    stored = _with_sign(dtype, attributes.get("_Unsigned"))
    scale, offset = (_single(attributes, name, place) for name in ("scale_factor", "add_offset"))
    declared = (_numbers(attributes, name, place) for name in ("_FillValue", "missing_value"))
    marks = {_as_stored(value.item(), dtype, stored) for values in declared for value in values}
    missing = tuple(sorted(mark for mark in marks if mark is not None))
    factor, shift = 1.0 if scale is None else float(scale), float(offset or 0)
    if missing or factor != 1 or shift:
        return Decoding(stored, _float_dtype(stored, scale, offset), missing, factor, shift)
    return None if stored == dtype else Decoding(stored, stored, (), 1.0, 0.0)


def _with_sign(dtype: np.dtype[Any], unsigned: Any) -> np.dtype[Any]:
    if unsigned is None or dtype.kind == "f":
        return dtype
    text = unsigned.decode(errors="replace") if isinstance(unsigned, bytes) else str(unsigned)
    kind = {"true": "u", "false": "i"}.get(text.lower(), dtype.kind)
    return np.dtype(f"{kind}{dtype.itemsize}")


def _numbers(attributes: Mapping[str, Any], name: str, place: str) -> NDArray[Any]:
    given = attributes.get(name)
    try:
        values = np.ravel(() if given is None else given)
        return values if values.dtype.kind in "iuf" else values.astype(np.float64)
    except (TypeError, ValueError):
        raise DataError(f"The {name} of {place} must be a number, but is {given!r}.") from None


def _single(attributes: Mapping[str, Any], name: str, place: str) -> Any:
    values = _numbers(attributes, name, place)
    if values.size > 1 or not np.isfinite(values).all():
        raise DataError(
            f"The {name} of {place} must be one finite number, but is {attributes[name]!r}."
        )
    return values[0] if values.size else None


def _as_stored(mark: float, dtype: np.dtype[Any], stored: np.dtype[Any]) -> float | None:
    """A missing-value marker as it is stored. None for NaN, and for one that cannot be stored."""
    if dtype.kind == "f":
        fits = abs(mark) <= float(np.finfo(dtype).max) or np.isinf(mark)
        return float(dtype.type(mark)) if fits else None
    for kind in (stored, dtype):
        if np.iinfo(kind).min <= mark <= np.iinfo(kind).max and mark == int(mark):
            return int(np.array(int(mark), kind).astype(stored))
    return None


def _float_dtype(stored: np.dtype[Any], scale: Any, offset: Any) -> np.dtype[Any]:
    """The decoded dtype that xarray would choose, so that both give the same numbers."""
    if scale is None and offset is None:
        small = np.dtype(np.float32 if stored.itemsize <= 2 else np.float64)
        return stored if stored.kind == "f" else small
    single = isinstance(scale, np.float32)
    if offset is not None:
        is_int32 = stored.kind != "f" and stored.itemsize == 4
        single = single and isinstance(offset, np.float32) and not is_int32
    return np.dtype(np.float32 if single else np.float64)
