"""A file of penalty factors: a table of names, each with a number."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from dask_ol2.data import blocks
from dask_ol2.errors import DataError, listed, quoted
from dask_ol2.formats import registry
from dask_ol2.formats.options import ReadOptions
from dask_ol2.formats.tables.table import Input, Table
from dask_ol2.storage.location import Location


def _is_number(text: str) -> bool:
    with suppress(ValueError):
        return float(text) is not None
    return False


def _table(location: Location) -> tuple[Input, Table]:
    """With its first column as the row labels."""
    reader = registry.format_of(source := Input(location, ReadOptions(), settable=()))

    def read(**options: Any) -> Table:
        return reader.read(Input(location, ReadOptions(**options), settable=()))

    header, may_lack_header = None, "header" in reader.options
    try:
        table = read()
        is_data = bool(table.names and _is_number(table.names[-1]))
    except DataError:
        # A lone line such as "age,inf" passes for a header. Any other fault will show again.
        if not (is_data := may_lack_header):
            raise
    if is_data and may_lack_header:
        table = read(header=(header := False))
    names, numeric = table.names or (), table.numeric_names or ()
    texts = [name for name in names if name not in numeric]
    if len(numeric) == 1 and texts:  # in either order, and perhaps with remarks after the names
        table = read(header=header, id=texts[0], drop=tuple(texts[1:]))
    elif len(names) == 2:
        table = read(header=header, id=names[0])
    elif len(names) != 1 or not (table.label_name or table.preparation.has_index):
        raise source.error(f"it needs two columns, of names and of factors, not {listed(names)}.")
    if table.texts:
        raise source.error(f"its second column, {quoted(names[-1])}, must hold numbers.")
    return source, table


def read_factors(
    path: str, storage_options: Mapping[str, Any] | None
) -> dict[str, tuple[float, str]]:
    """By name: the factor, and its place for a message."""
    source, table = _table(Location.of(path, storage_options))
    found: dict[str, tuple[float, str]] = {}
    for batch in table.batches:
        for row, (label, value) in enumerate(
            zip(batch.labels, blocks.dense(batch.X)[:, 0], strict=True)
        ):
            name, place = label.strip(), batch.place(row)
            if not name:
                raise source.error(f"{place} has no name.")
            if name in found:
                raise source.error(f"{found[name][1]} and {place} both name {quoted(name)}.")
            if not value >= 0:
                cause = "missing" if np.isnan(value) else f"negative ({value:g})"
                raise source.error(f"{place}: the factor of {quoted(name)} is {cause}.")
            found[name] = float(value), place
    return found
