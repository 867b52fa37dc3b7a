"""Data frames and their columns, of pandas, polars or Arrow, as arrays of numbers."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dask_ol2.arrays import Block
from dask_ol2.data.sources.cells import BadCell, numbers
from dask_ol2.data.sources.kinds import is_a
from dask_ol2.data.sources.memory import MemorySource


def labels_of(table: Any) -> list[Any]:
    return list(table.column_names if _is_arrow(table) else table.columns)


def _is_arrow(table: Any) -> bool:
    return is_a(table, "pyarrow", "Table", "RecordBatch")


def columns_in(table: Any) -> Iterable[Any]:
    if is_a(table, "pandas", "DataFrame"):
        return (column for _, column in table.items())
    return table.columns if _is_arrow(table) else table.get_columns()


def values_of(column: Any) -> NDArray[Any]:
    """A column's values, of any type."""
    if is_a(getattr(column, "type", None), "pyarrow", "DictionaryType"):
        column = column.cast(column.type.value_type)  # or NumPy may get a value for a null
    return np.asarray(column)


def column_numbers(column: Any, numerals: bool = True) -> NDArray[Any] | BadCell:
    """A column as numbers. Without `numerals`, a text column is bad even if it reads as them."""
    if is_a(column, "polars", "Series") and str(column.dtype) in ("Int128", "UInt128"):
        column = column.cast(float)  # NumPy has neither
    values = values_of(column)
    if values.ndim != 1:
        return BadCell(values[0].tolist(), 0)
    if values.dtype.kind in "US":
        values = values.astype(object)
    dtype = getattr(column, "dtype", None)
    return numbers(values, numerals or (isinstance(dtype, np.dtype) and dtype.kind == "O"))


def table_numbers(table: Any, numerals: bool = True) -> Block | BadCell:
    """A matrix, which is sparse if every column is, with a fill value of zero."""
    if is_a(table, "pandas", "DataFrame") and all(table.shape):
        first, *others = dtypes = set(table.dtypes)
        if not others and isinstance(first, np.dtype) and first.kind in "biuf":
            return table.to_numpy()  # often with no copy
        if all(map(_leaves_out_zeros, dtypes)):
            return _sparse([column.array for column in columns_in(table)], table.shape)
    columns = []
    for k, column in enumerate(columns_in(table)):
        found = column_numbers(column, numerals)
        if isinstance(found, BadCell):
            return replace(found, column=k, label=labels_of(table)[k])
        columns.append(found)
    return np.stack(columns).T if columns else np.empty(table.shape)


def _leaves_out_zeros(dtype: Any) -> bool:
    if not is_a(dtype, "pandas", "SparseDtype") or dtype.subtype.kind not in "biuf":
        return False
    return bool(np.isscalar(dtype.fill_value) and dtype.fill_value == 0)


def _sparse(columns: list[Any], shape: tuple[int, int]) -> Block:
    data = np.concatenate([column.sp_values for column in columns])
    rows = np.concatenate([column.sp_index.to_int_index().indices for column in columns])
    starts = np.cumsum([0, *(column.npoints for column in columns)])
    if data.dtype == np.float16:
        data = data.astype(np.float32)  # SciPy has none
    index = np.int32 if data.size < 2**31 else np.int64
    return sp.csc_array((data, rows, starts.astype(index)), shape=shape).tocsr()


class TableSource(MemorySource):
    """A data frame in memory. `plainly` gives the array that NumPy or scikit-learn makes of it."""

    def __init__(self, array: Block, name: str, plainly: Callable[[], Block]) -> None:
        super().__init__(array, name)
        self._plainly = plainly

    def plain(self) -> MemorySource:
        """The table as `plainly` converts it, if that succeeds and gives the same values."""
        with suppress(Exception):  # each library has errors of its own
            array = self._plainly()
            plain = MemorySource(array.astype(float) if array.dtype == object else array, self.name)
            if not (plain.array != self.array).sum():
                return plain
        return MemorySource(self.array, self.name)

    def fingerprint(self) -> str:
        """The plain array's fingerprint, which is what existing checkpoints have stored."""
        return self.plain().fingerprint()
