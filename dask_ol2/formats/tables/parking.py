"""A table's numbers, read by workers and parked in the new dataset's folder.

This process gets the rest of each batch, and only the places of its gaps. So it screens the rows
and finds the levels and the means just as it would have, and workers then write the matrix.
"""

import io
import socket
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dask_ol2 import progress as reporting
from dask_ol2.arrays import Block, Vector
from dask_ol2.cluster.tasks import Call, Runner, Shared
from dask_ol2.formats.tables.missing import Screen, column_sums
from dask_ol2.formats.tables.table import Batch, Counted, Input, Part, Table, hearing
from dask_ol2.storage.location import Location

#: In a draft, the folder where batches wait.
FOLDER = "parked"
#: So many parts are started at once, for each thread. Their batches wait on the workers.
PARTS_AHEAD = 4


@dataclass(frozen=True, repr=False)
class Parked:
    location: Location
    #: Of the rows that stay, for the means.
    sums: Vector | None

    def load(self) -> Block:
        return np.load(io.BytesIO(self.location.read_bytes()), allow_pickle=False)


class _Read(NamedTuple):
    batches: list[Batch]
    #: The notes and alerts that reading it gave.
    heard: list[tuple[str, bool]]


def _save(X: Block, location: Location) -> None:
    if location.is_local:  # a draft is not seen before it is sealed, so this need not be atomic
        with location.reporting("write"):
            np.save(location.url, X)
        return
    with location.writing() as file:
        np.save(file, X)


def _gaps(X: Block) -> Block:
    """A sparse matrix with only the entries that are not finite."""
    rows, columns = (~np.isfinite(X)).nonzero()
    return sp.csr_array((X[rows, columns], (rows, columns)), X.shape)


def _park(
    part: Part, number: int, source: Input, names: Sequence[str] | None, folder: Location
) -> _Read:
    if folder.is_local and not folder.exists():
        raise FileNotFoundError(
            f"The new dataset's folder cannot be seen from {socket.gethostname()}. Every worker "
            "needs it at the same path: use a shared file system or object storage."
        )
    screen, found = Screen(source, names), []
    with hearing() as heard:
        for k, batch in enumerate(part()):
            kept, location = screen.kept(batch), folder / f"{number}-{k}.npy"
            X = batch.X if kept.all() else batch.X[kept]  # as in one process, to round alike
            sums = column_sums(X) if source.options.missing == "mean" else None
            _save(batch.X, location)
            # Other places are closures, which would hold the batch's text.
            place = batch.place if isinstance(batch.place, Counted) else str
            found.append(
                replace(batch, X=_gaps(batch.X), place=place, parked=Parked(location, sums))
            )
            reporting.advance(0)  # lets a cancelled task end
    return _Read(found, heard)


def _place(part: Part, number: int, row: int) -> str:
    with hearing():
        return next(islice(part(), number, None)).place(row)


def parked(runner: Runner, source: Input, table: Table, folder: Location) -> Iterator[Batch]:
    """The table's batches, in order."""
    if folder.is_local:
        folder.request("write", lambda disk, path: disk.makedirs(path, exist_ok=True))
    given = Shared(source.for_workers()), Shared(table.numeric_names), folder
    calls = [Call(_park, (part, k, *given)) for k, part in enumerate(table.parts)]
    step = PARTS_AHEAD * runner.capacity.workers * runner.capacity.threads
    reporting.stage("Reading", len(calls), "part")
    waiting = runner.submit("read", calls[:step])
    for k, part in enumerate(table.parts):
        if not k % step and (more := calls[k + step : k + 2 * step]):
            waiting += runner.submit("read", more)
        (read,) = runner.fetch([waiting.pop(0)])
        source.repeat(read.heard)
        for number, batch in enumerate(read.batches):
            place: Callable[[int], str] = partial(runner.run, "place", _place, part, number)
            yield batch if isinstance(batch.place, Counted) else replace(batch, place=place)
        reporting.advance()
