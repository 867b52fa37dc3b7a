"""Runs of a Parquet file's row groups, read as batches of named columns in bounded memory."""

import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from dask_ol2.data.sources.base import BLOCK_BYTES
from dask_ol2.data.sources.zarr_dense import read_ahead
from dask_ol2.formats.parquet_bytes import ParquetBytes
from dask_ol2.formats.parquet_columns import spread
from dask_ol2.formats.tables.table import Counted, Input

#: Rows in a batch, at least: each column of a batch has a cost of its own.
LEAST_ROWS = 64
#: Bytes that are read ahead for each column. Without it, a whole row group is.
COLUMN_BUFFER = 2**13
#: The bytes of a run, unless one row group has more. So many may also be fetched ahead.
RUN_BYTES = 8 * BLOCK_BYTES
#: The most files that are fetched at once.
FILES_AHEAD = 16
#: What pyarrow holds for a long column, in its dictionary and pages, and may hold for all.
COLUMN_BYTES, DECODING_BYTES = 3 * 2**20, 8 * BLOCK_BYTES


@contextmanager
def opened(source: Input, name: str, raw: Callable[[], IO[bytes]]) -> Iterator[Any]:
    try:
        with raw() as file:
            yield pq.ParquetFile(file, buffer_size=COLUMN_BUFFER, pre_buffer=False)
    except (pa.ArrowException, OSError) as error:
        if hasattr(error, "location"):
            raise  # the storage failed, not the file
        cause = source.location.redact(str(error))
        raise source.error(
            f"{name or 'it'} is truncated, corrupt or not Parquet ({cause})."
        ) from None


class Run(NamedTuple):
    #: The file's, within its folder.
    name: str
    path: ParquetBytes
    groups: range
    #: Its first row in the whole table, and its bytes when they are not compressed.
    top: int
    size: int
    #: The columns that are not stored: a partition's value, or an index that is only described.
    constants: Mapping[str, Any]
    ranges: Mapping[str, range]


def _zipped(streams: Sequence[Iterator[Any]]) -> Iterator[Any]:
    """Batches of all their columns. Their own need not end at the same rows."""
    heads: list[Any] = [next(stream, None) for stream in streams]
    while all(head is not None for head in heads):
        count = min(head.num_rows for head in heads)
        names = [name for head in heads for name in head.schema.names]
        yield pa.record_batch([own[:count] for head in heads for own in head.columns], names)
        pairs = zip(heads, streams, strict=True)
        heads = [h.slice(count) if h.num_rows > count else next(s, None) for h, s in pairs]


@dataclass(frozen=True, repr=False)
class RunReader:
    source: Input
    #: The stored columns to read and, of those that hold lists, the names of their elements.
    stored: Sequence[str]
    vectors: Mapping[str, Sequence[str]]

    def _batches(self, file: Any, run: Run) -> Iterator[Any]:
        """Many long columns are decoded a few at a time, and meet again from temporary files."""
        width = len(self.stored) + sum(map(len, self.vectors.values()))
        step = max(LEAST_ROWS, BLOCK_BYTES // (8 * max(1, width)))
        held, read = set(file.schema_arrow.names), partial(file.iter_batches, step, run.groups)
        names = [name for name in self.stored if name in held]
        shares = -(-min(COLUMN_BYTES * len(names), run.size) // DECODING_BYTES)
        if min(shares, len(names)) < 2:
            yield from read(columns=names)
            return
        with ExitStack() as stack:
            streams = []
            for k in range(min(shares, len(names))):
                spool = stack.enter_context(tempfile.TemporaryFile(dir=self.source.scratch))
                writer = None
                for batch in read(columns=names[k::shares]):
                    writer = writer or pa.ipc.new_stream(spool, batch.schema)
                    writer.write_batch(batch)
                if writer is None:
                    return
                writer.close()
                spool.seek(0)
                streams.append(iter(pa.ipc.open_stream(spool)))
            yield from _zipped(streams)

    def _fetched(self, run: Run) -> Callable[[], IO[bytes]]:
        """A fault is kept until its run is reached, where it is explained."""
        try:
            file = run.path.open(run.groups, set(self.stored))
        except (pa.ArrowException, OSError) as error:
            return partial(_raise, error)
        return lambda: file

    def columns(self, runs: Sequence[Run]) -> Iterator[tuple[int, int, dict[str, Any]]]:
        """For each batch: its first row, its number of rows, and its columns by name."""
        largest = max((run.size for run in runs if run.path.is_fetched), default=None)
        ahead = 0 if largest is None else max(1, min(FILES_AHEAD, RUN_BYTES // (largest or 1)))
        for run, raw in zip(runs, read_ahead(self._fetched, runs, ahead), strict=True):
            with opened(self.source, run.name, raw) as file:
                top = run.top
                for batch in self._batches(file, run):
                    count, found = batch.num_rows, {}
                    for key, value in run.constants.items():
                        found[key] = pa.repeat(value[0], count)
                    for key, values in run.ranges.items():
                        found[key] = pa.array(values[top - run.top :][:count], pa.int64())
                    batch.validate(full=True)  # or bad text would fail later, and unexplained
                    found.update(zip(batch.schema.names, batch.columns, strict=True))
                    for name, elements in self.vectors.items():
                        found |= spread(self.source, name, found[name], elements, Counted(top))
                    yield top, count, found
                    top += count


def _raise(error: Exception) -> Any:
    raise error
