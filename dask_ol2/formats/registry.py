"""The formats: which one an input has, and whether the options suit it."""

import codecs
import os
import re
from dataclasses import replace
from typing import Any

from dask_ol2.datasets.preparation import MARKS
from dask_ol2.errors import DataError, listed
from dask_ol2.formats import (
    delimited,
    geo,
    h5ad,
    libsvm,
    matrix_market,
    npy,
    parquet,
    plink_raw,
    tenx,
    unread,
    workbook,
    zarr_store,
)
from dask_ol2.formats.options import LISTS, MISSING, ReadOptions, flag
from dask_ol2.formats.tables.table import MAX_FEATURES, Format, Input
from dask_ol2.formats.text.cells import SPACES

#: By the value of --format, in the order in which they are tried.
READERS = {
    "zarr": zarr_store.FORMAT,
    "parquet": parquet.FORMAT,
    "10x": tenx.FORMAT,
    "npy": npy.FORMAT,
    "h5ad": h5ad.FORMAT,
    "workbook": workbook.FORMAT,
    "geo": geo.FORMAT,
    "mtx": matrix_market.FORMAT,
    "libsvm": libsvm.FORMAT,
    "raw": plink_raw.FORMAT,
    "csv": delimited.FORMAT,
}
#: The options that every format takes.
COMMON = {"target", "id", "weight", "offset", "missing", "format", *LISTS}
COMMON |= {"target_file", "covariate_file", "join", *MARKS}

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": SPACES, "whitespace": SPACES}


def checked(options: ReadOptions) -> ReadOptions:
    """The options, known to be valid whatever the input."""
    delimiter = _DELIMITERS.get(options.delimiter or "", options.delimiter)
    for name, valid, allowed in (
        ("format", options.format in READERS, f"one of {', '.join(READERS)}"),
        ("missing", options.missing in MISSING, f"one of {', '.join(MISSING)}"),
        ("decimal", options.decimal in (".", ","), "'.' or ','"),
        ("thousands", options.thousands in (*".,' _",), "one of . , ' _ or a space"),
        ("thousands", options.thousands != options.decimal, "other than --decimal"),
        ("index_base", options.index_base in (0, 1), "0 or 1"),
        ("maf", 0 <= (options.maf or 0) <= 0.5, "from 0 to 0.5"),
        ("geno", 0 <= (options.geno or 0) <= 1, "from 0 to 1"),
        ("skip_rows", (options.skip_rows or 0) >= 0, "at least 0"),
        ("n_features", 0 < (options.n_features or 0) <= MAX_FEATURES, f"1 to {MAX_FEATURES:,}"),
        ("encoding", _is_encoding(options.encoding or ""), "the name of a text encoding"),
        (
            "delimiter",
            bool(re.fullmatch(r"[\x01-\t\x1c-!#-~]", delimiter or "")),
            "tab, space, or one ASCII character other than a quote",
        ),
    ):
        if (value := getattr(options, name)) is not None and not valid:
            raise DataError(f"{flag(name)} must be {allowed}, got {value!r}.")
    if options.join is not None and not options.files:
        raise DataError("--join has no effect without --target-file or --covariate-file.")
    lists: dict[str, Any] = {name: tuple(getattr(options, name)) for name in LISTS}
    return replace(options, delimiter=delimiter, **lists)


def _is_encoding(name: str) -> bool:
    try:
        "".encode(codecs.lookup(name).name)
    except (LookupError, ValueError):
        return False
    return True


def format_of(source: Input) -> Format:
    location = source.location
    in_zip = ".zip/" in location.url.lower()
    if not (in_zip or source.kind or (location.is_local and location.exists())):
        raise FileNotFoundError(f"{location} does not exist.")
    if location.is_local and os.path.exists(location.url):
        if not (source.is_file or os.path.isdir(location.url)):
            raise source.error("it is a pipe or a device. Save its content to a file first.")
    elif location.is_local and os.path.islink(location.url):
        raise FileNotFoundError(f"{location} is a link to something that does not exist.")
    if source.is_file and not source.head:
        raise source.error("it is empty.")
    if name := source.options.format:
        if not source.is_file and name not in ("zarr", "parquet", "10x"):
            raise source.error(f"it is a folder, but --format {name} needs a file.")
        if source.is_file and name == "10x":
            raise source.error("it is a file, but --format 10x needs a folder.")
        return READERS[name]
    found = next((reader for reader in READERS.values() if reader.recognises(source)), None)
    if found is None:
        held = location.names()
        raise source.error(
            "the folder is neither a zarr store nor one of Parquet files, nor from Cell Ranger. "
            + (f"Add one of its members to the path: {listed(held)}." if held else "It is empty.")
        )
    if found in (libsvm.FORMAT, delimited.FORMAT) and (kind := unread.kind_of(source.head)):
        raise source.error(f"it is {kind}.")
    return found


def check_applicable(source: Input, *readers: Format) -> None:
    taken = {*COMMON, *(name for reader in readers for name in reader.options)}
    for name in source.options.given():
        if name not in taken:
            given = (
                "--no-header" if source.options.header is False and name == "header" else flag(name)
            )
            raise source.error(f"{given} does not apply to {readers[0].title}.")
