"""Which files make a Parquet table, and the columns that their folders' names hold."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from dask_ol2.data.sources.zarr_dense import read_ahead
from dask_ol2.errors import quoted
from dask_ol2.formats import table_logs
from dask_ol2.formats.table_logs import DELTA_LOG
from dask_ol2.formats.tables.matrix import as_labels
from dask_ol2.formats.tables.table import Input
from dask_ol2.storage.location import Location

#: The inputs that are listed at once.
LISTED_AT_ONCE = 16
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class Listing(NamedTuple):
    #: By their names within the folder, with part 2 before part 10.
    files: dict[str, Location]
    #: For each partition column, its value for each file, as it is spelt.
    partitions: dict[str, list[str | None]]
    #: The columns that a log declares to be text.
    texts: Collection[str] = ()
    #: What the storage says of each file.
    infos: Mapping[str, Mapping[str, Any]] = {}


def visible(paths: Sequence[str]) -> list[str]:
    """The paths without those that writers hide from readers, such as _SUCCESS."""
    return [path for path in paths if not re.search(r"(^|/)(\.|_[^=/]*(/|$))", path)]


def _in_name(path: str) -> dict[str, str | None]:
    pairs = re.findall(r"([^/=]+)=([^/]*)/", path)
    return {unquote(key): None if cell == _HIVE_NULL else unquote(cell) for key, cell in pairs}


def _listing(
    source: Input, values: Mapping[str, Mapping[str, str | None]], texts: Collection[str] = ()
) -> Listing:
    names = sorted(values, key=lambda name: re.sub(r"\d+", lambda run: run[0].zfill(20), name))
    keys = dict.fromkeys(key for name in names for key in values[name])
    partitions = {key: [values[name].get(key) for name in names] for key in keys}
    files = {name: source.location / name for name in names}
    return Listing(files, partitions, texts, source.listing)


def _enclosing_delta_table(source: Input) -> tuple[Location, str] | None:
    """The table of which a local folder is a partition, and the path from that to it."""
    if not source.location.is_local:
        return None
    start = folder = Path(source.location.url).resolve()
    while "=" in folder.name or folder.name == "data":  # Iceberg keeps its files in data/
        folder = folder.parent
        if os.path.isdir(folder / DELTA_LOG):
            return Location(str(folder)), f"{start.relative_to(folder).as_posix()}/"
        marks = ("metadata/*.json*", ".hoodie/*", "snapshot/*", "_spark_metadata/*")
        paths = [path.relative_to(folder).as_posix() for m in marks for path in folder.glob(m)]
        table_logs.refuse_unread(source, paths, "is part of")
    return None


def _of_delta(source: Input, table: Location, prefix: str, held: Collection[str]) -> Listing:
    snapshot, fixed = table_logs.delta_snapshot(source, table), _in_name(prefix)
    values = {
        path.removeprefix(prefix): {key: cell for key, cell in own.items() if key not in fixed}
        for path, own in snapshot.files.items()
        if path.startswith(prefix)
    }
    if not values:
        raise source.error("it is empty: its Delta log lists no files.")
    if lacking := sorted(values.keys() - set(held)):
        raise source.error(f"its Delta log lists {quoted(lacking[0])}, which is not there.")
    texts = [name for name, kind in snapshot.types.items() if kind == "string"]
    return _listing(source, values, texts)


def listing(source: Input) -> Listing:
    """With several inputs, a file's name begins with its input's."""
    if not source.others:
        return _of_one(source)
    sources = source.each()
    found, files, infos = list(read_ahead(_of_one, sources, LISTED_AT_ONCE)), {}, {}
    for own, each in zip(sources, found, strict=True):
        for name, location in each.files.items():
            if (title := f"{own.location}/{name}".rstrip("/")) in files:
                raise source.error(f"{title} is given twice.")
            files[title], infos[title] = location, each.infos[name]
    partitions = {
        key: [cell for own in found for cell in own.partitions.get(key, [None] * len(own.files))]
        for key in dict.fromkeys(key for own in found for key in own.partitions)
    }
    return Listing(files, partitions, {name for own in found for name in own.texts}, infos)


def _of_one(source: Input) -> Listing:
    if source.is_file:
        location = source.location
        return Listing({"": location}, {}, infos={"": {} if location.is_http else location.info()})
    held = list(source.listing)
    if any(path.startswith(f"{DELTA_LOG}/") for path in held):
        return _of_delta(source, source.location, "", held)
    if enclosing := _enclosing_delta_table(source):
        return _of_delta(source, *enclosing, held)
    if inner := next((path for path in held if f"/{DELTA_LOG}/" in path), None):
        name = quoted(inner.partition(f"/{DELTA_LOG}/")[0])
        raise source.error(f"it holds a Delta table, {name}. Add that to the path.")
    table_logs.refuse_unread(source, held)
    if not (paths := visible(held)):
        raise source.error("the folder is empty.")
    return _listing(source, {path: _in_name(path) for path in paths})


def _inferred(cells: Any) -> Any:
    """Numbers or booleans, if every name is one."""
    if {cell.lower() for cell in cells.drop_null().to_pylist()} <= {"true", "false"}:
        return cells.cast(pa.bool_() if cells.null_count < len(cells) else pa.null())
    for kind in pa.int64(), pa.float64():
        try:
            return cells.cast(kind)
        except pa.ArrowInvalid:
            continue
    return cells


def partition_column(
    spelt: Sequence[str | None], is_text: bool | None, levels: Collection[str] | None = None
) -> Any:
    """A value for each file. `is_text` is None if nothing says; `levels` are a model's."""
    cells = pa.array(spelt, pa.string())
    values, names = _inferred(cells), set(spelt) - {None}
    if levels is not None:  # whichever way the model was shown them
        labels, known = as_labels(values.to_numpy(zero_copy_only=False)), set(levels)
        is_text = sum(map(known.__contains__, spelt)) >= sum(map(known.__contains__, labels))
    elif is_text is None:  # no writer pads a number with zeros, or spells it two ways
        is_padded = any(re.match(r"0\d", name or "") for name in names)
        is_text = is_padded or len(values.drop_null().unique()) < len(names)
    return cells if is_text else values
