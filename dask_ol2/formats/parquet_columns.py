"""What a Parquet file holds beyond plain columns: pandas' index and types, and lists of numbers."""

import shlex
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike

from dask_ol2.errors import quoted
from dask_ol2.formats.tables.table import Input

#: As pandas names an index column that has no name.
UNNAMED_INDEX = "__index_level_0__"


def plain(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def is_numeric(kind: pa.DataType) -> bool:
    tests = ("is_integer", "is_floating", "is_boolean", "is_decimal", "is_null")
    return any(getattr(pa.types, test)(plain(kind)) for test in tests)


def is_text(kind: pa.DataType) -> bool:
    return "string" in str(plain(kind)).split("<")[0]


def is_vector(kind: pa.DataType) -> bool:
    tests = ("is_list", "is_large_list", "is_fixed_size_list")
    return any(getattr(pa.types, test)(kind) for test in tests) and is_numeric(kind.value_type)


def numbers(column: pa.Array, dtype: DTypeLike = np.float64) -> Any:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    return column.cast(pa.from_numpy_dtype(dtype), safe=False).to_numpy(zero_copy_only=False)


class PandasFacts:
    """What pandas wrote of a frame. Of a file from other software, it is all empty."""

    def __init__(self, source: Input, schema: pa.Schema) -> None:
        try:
            written = schema.pandas_metadata or {}
            index = written.get("index_columns", [])
            #: The index columns that are stored as columns.
            self.index = [name for name in index if isinstance(name, str)]
            #: An index of evenly spaced numbers is not: it is only described.
            self.ranges = {
                UNNAMED_INDEX if each["name"] is None else str(each["name"]): range(
                    each["start"], each["stop"], each["step"]
                )
                for each in index
                if not isinstance(each, str)
            }
            #: By column, such as "unicode" or "categorical".
            self.types = {
                each.get("field_name") or each["name"]: (
                    "unicode" if each.get("numpy_type") == "string" else each["pandas_type"]
                )
                for each in written.get("columns", [])
            }
        except (ValueError, KeyError, TypeError, AttributeError):
            raise source.error("what pandas recorded of its columns is damaged.") from None


def vector_length(columns: Iterable[pa.Array]) -> int:
    """The length of the first list in a column, which is given in parts. 0 if it has none."""
    filled = (column.drop_null() for column in columns)
    return next((len(column[0]) for column in filled if len(column)), 0)


def spread(
    source: Input, name: str, column: pa.Array, elements: Sequence[str], place: Callable[[int], str]
) -> dict[str, Any]:
    """A column of lists, as a column for each of their `elements`. A missing list is all gaps."""
    if pa.types.is_null(column.type):
        return dict.fromkeys(elements, column)
    present, width = column.is_valid().to_numpy(zero_copy_only=False), len(elements)
    lengths = column.value_lengths().fill_null(width).to_numpy()
    if (odd := np.flatnonzero(lengths != width)).size:
        cure = f", or pass --drop {shlex.quote(name)}" * (source.options.prepared is None)
        raise source.error(
            f"{place(odd[0])}, column {quoted(name)}: its list has {lengths[odd[0]]:,} number(s), "
            f"and the first has {width:,}. Make them all one length{cure}."
        )
    values = column.flatten()
    starts = (present.cumsum() - 1) * width
    return {
        element: values.take(pa.array(starts + k, mask=~present))
        for k, element in enumerate(elements)
    }
