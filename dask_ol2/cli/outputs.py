"""Where results go: checked before the work starts, and written whole or not at all."""

import csv
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from itertools import product
from typing import IO, Any

import click

from dask_ol2.genotypes.endings import NAMING
from dask_ol2.storage.location import Location

#: Endings that promise another format than plain CSV.
_NOT_CSV = (".parquet", ".tsv", ".npy", ".json", ".xlsx", ".gz", ".bz2", ".zip")


def check_csv_name(name: str | None, refusal: str, *others: str) -> None:
    if (name or "").lower().rstrip("/").endswith(_NOT_CSV + others):
        raise click.UsageError(refusal)


def _resolved(path: str, storage_options: Mapping[str, Any] | None) -> Location:
    location = Location.of(path, storage_options)
    return Location(os.path.realpath(location.url)) if location.is_local else location


def _with_companions(inputs: Iterable[str | None]) -> Iterator[str]:
    """A PLINK set is three files, and may be named by any of them or by their prefix."""
    endings = NAMING[0] + NAMING[1]
    for given in filter(None, inputs):
        yield given
        prefix, count = re.subn(rf"(?i)\.({'|'.join(endings)})$", "", given)
        if count or os.path.isfile(f"{prefix}.bed") or os.path.isfile(f"{prefix}.pgen"):
            yield from (f"{prefix}.{e}" for e in (*endings, *map(str.upper, endings)))


def _claim(
    path: str, inputs: Iterable[str | None], storage_options: Mapping[str, Any] | None
) -> Location:
    output = _resolved(path, storage_options)
    for given in _with_companions(inputs):
        source = Location.of(given, storage_options)
        if output.overlaps(source):
            raise FileExistsError(
                f"Writing {output} would change the input {source}. Choose another name."
            )
    if output.is_local:
        folder = os.path.dirname(output.url)
        if not os.path.isdir(folder):
            raise FileNotFoundError(f"Cannot write {output}: there is no folder {folder}.")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise PermissionError(f"Cannot write {output}: {folder} is not writable.")
    elif bucket := re.match(r"s3a?://[^/]+(?=/)", output.url):
        with suppress(PermissionError):  # credentials may reach a prefix, and not its bucket
            if not Location(bucket[0], output.options).exists():
                raise FileNotFoundError(f"Cannot write {output}: its bucket does not exist.")
    return output


def check_present(inputs: Iterable[str | None], storage_options: Mapping[str, Any] | None) -> None:
    """Refuse a mistyped local path at once, before the readers are imported."""
    for given in filter(None, inputs):
        location = Location.of(given, storage_options)
        names = _with_companions([location.url])
        in_zip = ".zip/" in location.url.lower()
        if location.is_local and not (in_zip or any(map(os.path.lexists, names))):
            raise FileNotFoundError(f"{location} does not exist.")


def check_outside(
    folders: Mapping[str, str | None],
    inputs: Iterable[str | None],
    storage_options: Mapping[str, Any] | None,
) -> None:
    """Refuse a folder to work in, given by its flag, that is within an input."""
    for given, (flag, folder) in product(filter(None, inputs), folders.items()):
        source = Location.of(given, storage_options)
        if folder and source.holds(Location.of(folder, storage_options)):
            raise FileExistsError(f"{flag} would write into the input {source}. Choose another.")


def free_file(
    path: str, force: bool, inputs: Iterable[str | None], storage_options: Mapping[str, Any] | None
) -> Location:
    """The place for a new file, or an error."""
    output = _claim(path, inputs, storage_options)
    if output.exists():
        if output.is_local and not os.path.isfile(output.url):
            raise FileExistsError(f"{output} exists and is not a plain file. Choose another name.")
        if not force:
            raise FileExistsError(f"{output} exists. Pass --force to replace it.")
    return output


def free_store(
    path: str, force: bool, inputs: Iterable[str | None], storage_options: Mapping[str, Any] | None
) -> Location:
    """The place for a new zarr group, or an error."""
    from dask_ol2.datasets.staging import check_free

    output = _claim(path, inputs, storage_options)
    check_free(output, force)
    return output


class _Lines:
    """With CRLF as its line end, csv quotes a cell that holds either. This then writes only LF."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    def write(self, line: str) -> None:
        self._stream.write(line[:-2].encode() + b"\n")


@contextmanager
def csv_writer(output: Location | None, delimiter: str = ",") -> Iterator[Any]:
    """A `csv.writer` to standard output, or to a file that appears when the block ends.

    It writes UTF-8 whatever the locale.
    """
    with nullcontext(sys.stdout.buffer) if output is None else output.writing() as stream:
        yield csv.writer(_Lines(stream), delimiter=delimiter)
        stream.flush()  # so that a closed pipe is met here, and not as Python exits
