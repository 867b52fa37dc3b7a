"""The files of a Parquet table, as one set of named columns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from dask_ol2.data.sources.base import BLOCK_BYTES
from dask_ol2.data.sources.zarr_dense import read_ahead
from dask_ol2.errors import quoted
from dask_ol2.formats import parquet_folders
from dask_ol2.formats.parquet_bytes import ParquetBytes
from dask_ol2.formats.parquet_columns import (
    UNNAMED_INDEX,
    PandasFacts,
    is_vector,
    vector_length,
)
from dask_ol2.formats.parquet_runs import FILES_AHEAD, LEAST_ROWS, RUN_BYTES, Run, RunReader, opened
from dask_ol2.formats.tables.columns import PANDAS_INDEX, Names, Selection, folded, list_name
from dask_ol2.formats.tables.table import Input

#: The footers, and the whole small files, that are kept once they have been fetched.
KEPT_BYTES = 128 * 2**20
#: Workers take about so many shares of a table, unless that would make them too small or large.
SHARES = 32


@dataclass(frozen=True)
class _File:
    name: str
    path: ParquetBytes
    rows: int
    #: Of each row group: its rows, and its bytes when they are not compressed.
    groups: list[tuple[int, int]]
    #: Each column's type. Files of one schema share it.
    kinds: dict[str, Any]
    #: The index that pandas described, and did not store.
    ranges: dict[str, range]


def _index_ranges(source: Input, facts: PandasFacts, rows: int, alone: bool) -> dict[str, range]:
    """The range indexes that label the rows. `alone` is whether the table has only this file."""
    options = source.options
    joins = bool(options.files or source.of_covariates or options.features == ())
    found = {}
    for name, values in facts.ranges.items():
        if values[: rows + 1] != values[:rows] or len(values) != rows:
            continue  # a partition has the description of the whole frame
        if name == UNNAMED_INDEX:  # it tells something only of rows that were sliced
            is_wanted = joins and alone and values != range(rows)
        else:  # a model with no id has always had its predictions written without one
            is_wanted = joins or options.prepared is None or options.id is not None
        if is_wanted:
            found[name] = values
    return found


class Files:
    """The files of a table, known to have the same columns."""

    def __init__(self, source: Input) -> None:
        self._source, self._listing = source, parquet_folders.listing(source)
        self._schemas: list[Any] = []
        self._files: list[_File] = []
        names, room = list(self._listing.files), KEPT_BYTES
        ahead = FILES_AHEAD * any(not each.is_local for each in self._listing.files.values())
        for name, path in zip(names, read_ahead(self._with_footer, names, ahead), strict=True):
            file, room = self._surveyed(name, path), room - len(path.tail)
            self._files.append(file if room > 0 else replace(file, path=replace(path, tail=b"")))
        first, partitions = self._files[0], self._listing.partitions
        self.rows = sum(file.rows for file in self._files)
        self.pandas = PandasFacts(source, self._schemas[0])
        for file in (file for file in self._files if file.kinds is not first.kinds):
            if odd := sorted((file.kinds.keys() ^ first.kinds.keys()) - partitions.keys()):
                raise source.error(
                    f"{file.name} and the first file differ in column {quoted(odd[0])}."
                )
        stored = [
            name for name in (*self._schemas[0].names, *first.ranges) if name not in partitions
        ]
        #: By column of lists, the names of its elements.
        self._vectors = self._to_spread(stored)
        self.names = [each for name in stored for each in self._vectors.get(name, [name])]
        self.names += partitions
        index = {*self.pandas.index, *first.ranges}
        self.index = [
            k for k, name in enumerate(self.names) if name in index or PANDAS_INDEX.fullmatch(name)
        ]
        #: Each partition column's value for each file. `settle` may give it another type.
        self._partitions = {key: self._partition(key, None) for key in partitions}

    def _with_footer(self, name: str) -> ParquetBytes:
        location, info = self._listing.files[name], self._listing.infos[name]
        return ParquetBytes.of(location, info, self._source.scratch).with_tail()

    def _surveyed(self, name: str, path: ParquetBytes) -> _File:
        source, alone = self._source, len(self._listing.files) == 1
        with opened(source, name, path.open) as file:
            schema, rows = file.schema_arrow, file.metadata.num_rows
            described = map(file.metadata.row_group, range(file.num_row_groups))
            groups = [(group.num_rows, group.total_byte_size) for group in described]
        ranges = _index_ranges(source, PandasFacts(source, schema), rows, alone)
        ranges = {key: values for key, values in ranges.items() if key not in schema.names}
        first = self._files[0] if self._files else None
        if first and schema.equals(self._schemas[0]) and ranges.keys() == first.ranges.keys():
            return _File(name, path, rows, groups, first.kinds, ranges)
        self._schemas.append(schema)
        kinds = dict(zip(schema.names, schema.types, strict=True))
        return _File(name, path, rows, groups, kinds | dict.fromkeys(ranges, pa.int64()), ranges)

    def _to_spread(self, names: list[str]) -> dict[str, list[str]]:
        """The list columns to expand into features. Others stay whole, and may have any length."""
        source, options = self._source, self._source.options
        vectors = [name for name in names if is_vector(self._files[0].kinds[name])]
        if not vectors:
            return {}
        flagged = *Names(source, names).parted(options.drop), options.id, options.target
        whole = {folded(name) for name in flagged if name}
        if options.features is not None and not options.transpose:
            whole |= set(map(folded, vectors)) - {folded(list_name(k)) for k in options.features}
        lengths = {
            name: vector_length(self._parts(name)) for name in vectors if folded(name) not in whole
        }
        return {name: [f"{name}[{k}]" for k in range(n)] for name, n in lengths.items() if n}

    def _parts(self, column: str) -> Iterator[Any]:
        for each in self._files:
            kind = each.kinds[column]
            if is_vector(kind):
                with opened(self._source, each.name, each.path.as_stream) as file:
                    for batch in file.iter_batches(LEAST_ROWS, columns=[column]):
                        yield batch.column(0)

    def _partition(self, key: str, as_text: bool | None, levels: Any = None) -> Any:
        if as_text is None and (key in self._listing.texts or key in self.pandas.types):
            declared = self.pandas.types.get(key) in ("unicode", "categorical")
            as_text = declared or key in self._listing.texts
        return parquet_folders.partition_column(self._listing.partitions[key], as_text, levels)

    def settle(self, chosen: Selection) -> None:
        """Give the partition columns the types that their parts call for."""
        prepared = self._source.options.prepared
        features = dict(zip(chosen.features, chosen.names, strict=True))
        for k, key in enumerate(self._partitions, len(self.names) - len(self._partitions)):
            is_codes = self.pandas.types.get(key) == "categorical"
            # A model says what its features are. Numbers serve as classes, where a fit wants some.
            needs_numbers = (prepared and k in features) or k in (
                chosen.weight,
                chosen.offset,
                *chosen.targets,
            )
            if prepared and features.get(k) in prepared.levels:
                self._partitions[key] = self._partition(key, None, prepared.levels[features[k]])
            elif needs_numbers or (k == chosen.target and (prepared or is_codes)):
                self._partitions[key] = self._partition(key, False)

    def kinds(self) -> list[dict[str, Any]]:
        """Each column's type, once for each schema that the files have."""
        found = []
        for own in {id(file.kinds): file.kinds for file in self._files}.values():
            kinds = {key: values.type for key, values in self._partitions.items()} | own
            for name, elements in self._vectors.items():
                if not (is_vector(own[name]) or pa.types.is_null(own[name])):
                    raise self._source.error(f"column {quoted(name)} has lists in only some files.")
                kinds |= dict.fromkeys(elements, getattr(own[name], "value_type", pa.null()))
            found.append(kinds)
        return found

    def _runs(self) -> Iterator[Run]:
        top = 0
        for number, file in enumerate(self._files):
            constants = {key: values.take([number]) for key, values in self._partitions.items()}
            done, first, size = 0, 0, 0
            for k, (_, more) in enumerate(file.groups, 1):
                size += more
                if k == len(file.groups) or size + file.groups[k][1] > RUN_BYTES:
                    rows = sum(own for own, _ in file.groups[first:k])
                    ranges = {key: values[done:] for key, values in file.ranges.items()}
                    yield Run(file.name, file.path, range(first, k), top, size, constants, ranges)
                    top, done, first, size = top + rows, done + rows, k, 0

    def reader(self, wanted: list[str]) -> RunReader:
        owners = {element: name for name, each in self._vectors.items() for element in each}
        stored = list(dict.fromkeys(owners.get(name, name) for name in wanted))
        vectors = {name: self._vectors[name] for name in stored if name in self._vectors}
        return RunReader(self._source, stored, vectors)

    def shares(self) -> list[list[Run]]:
        """All the runs, in order, with those of small files together."""
        runs, found, size = list(self._runs()), list[list[Run]](), 0
        most = min(RUN_BYTES, max(BLOCK_BYTES // 8, sum(run.size for run in runs) // SHARES))
        for run in runs:
            if not found or size + run.size > most:
                found.append([])
                size = 0
            found[-1].append(run)
            size += run.size
        return found
