"""The bytes of a Parquet file, wherever it is. From an object store, each is fetched about once.

pyarrow reads a little of every column in turn, which over a network would take a request each. So
the column chunks that are wanted are first fetched to their places in a local file full of holes.
"""

import tempfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import IO, Any, Self

import pyarrow as pa
import pyarrow.parquet as pq

from dask_ol2.data.sources.zarr_dense import read_ahead
from dask_ol2.formats.seekable import Seekable
from dask_ol2.storage.files import open_file
from dask_ol2.storage.location import Location, changed, stamp

#: A file up to this size is fetched whole. Of a larger one, so much is fetched for its footer.
WHOLE_BYTES, FOOTER_BYTES = 2**20, 2**14
#: The most bytes in a request, how many are under way, and the gap that is read through.
REQUEST_BYTES, REQUESTS, GAP_BYTES = 2**22, 6, 2**12
#: A file ends with the length of its footer, and with its mark.
ENDING_BYTES = 8


def _is_wanted(path: str, columns: Collection[str]) -> bool:
    """A nested column's leaves are named with dots, which a plain name may have too."""
    return any(stem in columns for stem in accumulate(path.split("."), "{}.{}".format))


def _chunks(metadata: Any, groups: Sequence[int], columns: Collection[str]) -> Iterator[range]:
    for group in map(metadata.row_group, groups):
        for chunk in map(group.column, range(group.num_columns)):
            if _is_wanted(chunk.path_in_schema, columns):
                offsets = chunk.dictionary_page_offset, chunk.data_page_offset
                start = min(filter(None, offsets), default=0)
                yield range(start, start + chunk.total_compressed_size)


def _requests(wanted: Iterator[range], stop: int) -> list[range]:
    """They cover all that is wanted before `stop`."""
    runs: list[range] = []
    for own in sorted(wanted, key=lambda own: own.start):
        if runs and own.start <= runs[-1].stop + GAP_BYTES:
            own = range(runs[-1].start, max(own.stop, runs.pop().stop))
        runs.append(own)
    runs = [range(max(0, run.start), min(run.stop, stop)) for run in runs]
    return [run[k : k + REQUEST_BYTES] for run in runs for k in range(0, len(run), REQUEST_BYTES)]


@dataclass(frozen=True, repr=False)
class ParquetBytes:
    location: Location
    #: What its storage said of it, when it was listed.
    info: Mapping[str, Any]
    #: The folder for temporary files, and for a file behind HTTP its copy.
    scratch: str | None = None
    copy: Seekable | None = None
    #: Its last bytes, if they have been fetched and kept.
    tail: bytes = b""

    @classmethod
    def of(cls, location: Location, info: Mapping[str, Any], scratch: str | None) -> Self:
        return cls(
            location, info, scratch, Seekable(location, scratch) if location.is_http else None
        )

    @property
    def is_fetched(self) -> bool:
        """Whether reading it takes requests."""
        return not (self.location.is_local or self.copy)

    def _fetch(self, wanted: range) -> bytes:
        return self.location.read_range(wanted.start, wanted.stop, self.info["size"])

    def with_tail(self) -> Self:
        """With its footer, if it has one."""
        if self.tail or not self.is_fetched or not (size := self.info["size"]):
            return self
        tail = self._fetch(range(0 if size <= WHOLE_BYTES else size - FOOTER_BYTES, size))
        needed = ENDING_BYTES + int.from_bytes(tail[-ENDING_BYTES:-4], "little")
        if tail.endswith(b"PAR1") and len(tail) < needed <= size:
            tail = self._fetch(range(size - needed, size - len(tail))) + tail
        return replace(self, tail=tail)

    def as_stream(self) -> IO[bytes]:
        """For a look at the start of one column."""
        return self.copy.open() if self.copy else open_file(self.location, WHOLE_BYTES)[0]

    def open(self, groups: Sequence[int] = (), columns: Collection[str] = ()) -> IO[bytes]:
        """A file that has the footer, and at least these columns of these row groups."""
        if not self.is_fetched:
            return self.as_stream()
        tail, size = self.with_tail().tail, self.info["size"]
        if len(tail) == size:
            return pa.BufferReader(tail)
        file = tempfile.TemporaryFile(dir=self.scratch)  # noqa: SIM115
        try:
            file.seek(size - len(tail))
            file.write(tail)
            if groups:
                chunks = _chunks(pq.read_metadata(file), groups, columns)
                wanted = _requests(chunks, size - len(tail))
                fetched = read_ahead(self._fetch, wanted, REQUESTS)
                for own, found in zip(wanted, fetched, strict=True):
                    file.seek(own.start)
                    file.write(found)
                self._check_unchanged()
        except BaseException:
            file.close()
            raise
        return file

    def _check_unchanged(self) -> None:
        now = self.location.info()
        then = {key: self.info[key] for key in now if key in self.info}
        if now["size"] != self.info["size"] or stamp(then) != stamp({k: now[k] for k in then}):
            raise changed(str(self.location))
