"""Parquet: a file, or a folder of them, perhaps partitioned as key=value."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike

from dask_ol2 import progress as reporting
from dask_ol2.errors import quoted
from dask_ol2.formats import parquet_folders
from dask_ol2.formats.parquet_columns import (
    is_numeric,
    is_text,
    numbers,
    plain,
)
from dask_ol2.formats.parquet_files import Files
from dask_ol2.formats.parquet_runs import Run, RunReader
from dask_ol2.formats.tables import transposing
from dask_ol2.formats.tables.columns import (
    Selection,
    select,
    text_columns,
    text_target,
    with_declared_codes,
)
from dask_ol2.formats.tables.matrix import as_labels
from dask_ol2.formats.tables.table import ROLES, Batch, Column, Counted, Format, Input, Table


def recognises(source: Input) -> bool:
    if source.is_file:
        return source.head.startswith(b"PAR1") and source.head[4:5] in (b"\x15", b"")
    paths = parquet_folders.visible(list(source.listing))
    return any(path.lower().endswith((".parquet", ".parq", ".pq")) for path in paths)


def _labels(column: pa.Array) -> Column:
    return as_labels(np.fromiter(column.to_pylist(), object))


def _text(column: pa.Array) -> Any:
    if not is_text(column.type):
        return pa.array(_labels(column), pa.string())
    return column if pa.types.is_dictionary(column.type) else column.cast(pa.string())


def _target(column: pa.Array) -> Column:
    if pa.types.is_boolean(plain(column.type)):
        column = pc.if_else(column.cast(pa.bool_()), "True", "False")
    if is_numeric(column.type):
        return numbers(column)
    return column.cast(pa.string()).to_numpy(zero_copy_only=False)


def _check_types(
    source: Input, kinds: dict[str, Any], names: list[str], chosen: Selection, texts: set[int]
) -> None:
    features = (names[k] for k in chosen.features if k not in texts)
    if odd := [name for name in features if not is_numeric(kinds[name])]:
        kind = plain(kinds[odd[0]])
        if pa.types.is_struct(kind):
            raise source.error(
                f"column {quoted(odd[0])} holds records, not numbers. Split it into a column for "
                "each field, or leave it out with --drop. Make a vector of Spark's a list, with "
                "pyspark.ml.functions.vector_to_array."
            )
        raise text_columns(source, odd, f"values of type {kind}", may_be_target=is_text(kind))
    for name in (names[k] for k in chosen.targets if not is_numeric(kinds[names[k]])):
        raise text_target(source, name)
    for role in "weight", "offset", "target":
        place = getattr(chosen, role)
        kind = pa.null() if place is None else plain(kinds[names[place]])
        if not (is_numeric(kind) or (role == "target" and is_text(kind))):
            raise source.error(f"--{role} {quoted(names[place])} has the unusable type {kind}.")


def _table(source: Input) -> tuple[Table, Input]:
    """The table as it is written, and the options that are left for after a transposition."""
    whole, files = source, Files(source)
    names, index, is_turned = files.names, files.index, source.options.transpose
    if is_turned:
        source, whole = transposing.parted(source, names)
        if not index and source.options.id is None and not is_numeric(files.kinds()[0][names[0]]):
            index = [0]
    chosen = select(source, names, index=index)
    files.settle(chosen)
    kinds = files.kinds()
    if not is_turned:
        codes = {k for k, name in enumerate(names) if files.pandas.types.get(name) == "categorical"}
        codes = {k for k in codes if _is_code(kinds[0][names[k]])}
        chosen = with_declared_codes(source, chosen, codes)
    texts = set(chosen.coded)
    if not (source.options.features or is_turned):
        texts |= {k for k in chosen.features if any(is_text(kind[names[k]]) for kind in kinds)}
    for kind in kinds:
        _check_types(source, kind, names, chosen, texts)
    if chosen.target is not None:
        found = {kind[names[chosen.target]] for kind in kinds} - {pa.null()}
        if len({is_numeric(kind) and kind != pa.bool_() for kind in found}) > 1:
            raise source.error("the target is text in some files, and numbers in others.")
    numeric = [k for k in chosen.features if k not in texts]
    single = all(kind[names[k]] == pa.float32() for kind in kinds for k in numeric)
    read = *chosen.features, *chosen.vectors, *chosen.marks.values(), *chosen.keys
    reader, shares = files.reader([names[k] for k in read]), files.shares()
    rows = partial(_batches, names, chosen, texts, np.float32 if single else np.float64)

    def all_batches() -> Iterator[Batch]:
        reporting.stage("Reading", files.rows, "row")
        for batch in rows(reader, [run for share in shares for run in share]):
            yield batch
            reporting.advance(batch.X.shape[0])

    table = chosen.table(all_batches(), texts, files.rows, typed=texts)
    if any(run.path.copy for share in shares for run in share):  # only this process has those
        return table, whole
    sent = replace(reader, source=reader.source.for_workers())
    shares_sent = (
        [run._replace(path=replace(run.path, scratch=None)) for run in s] for s in shares
    )
    return replace(table, parts=[partial(rows, sent, share) for share in shares_sent]), whole


def _is_code(kind: pa.DataType) -> bool:
    """Whether its values are numbers that could stand for categories. Booleans need no levels."""
    return bool(pa.types.is_integer(plain(kind)) or pa.types.is_floating(plain(kind)))


def _batches(
    names: Sequence[str],
    chosen: Selection,
    texts: set[int],
    dtype: DTypeLike,
    reader: RunReader,
    runs: Sequence[Run],
) -> Iterator[Batch]:
    roles = [getattr(chosen, role) for role in ROLES]
    numeric = [k for k in chosen.features if k not in texts]
    for top, count, columns in reader.columns(runs):
        X = np.empty((count, len(numeric)), dtype, order="F")
        for place, k in enumerate(numeric):
            X[:, place] = numbers(columns[names[k]], dtype)
        target, weight, labels, offset = (None if k is None else columns[names[k]] for k in roles)
        values = None if target is None else _target(target)
        if chosen.targets:
            values = np.column_stack([numbers(columns[names[k]]) for k in chosen.targets])
        yield Batch(
            X,
            Counted(top),
            values,
            None if weight is None else numbers(weight),
            None if labels is None else _labels(labels),
            None if offset is None else numbers(offset),
            [_text(columns[names[k]]) for k in chosen.features if k in texts],
            [_labels(columns[names[k]]) for k in chosen.keys],
            marks={mark: _labels(columns[names[k]]) for mark, k in chosen.marks.items()},
        )


def read(source: Input) -> Table:
    table, down = _table(source)
    return transposing.turn(down, table).table(down) if source.options.transpose else table


FORMAT = Format("Parquet", ("transpose",), recognises, read)
