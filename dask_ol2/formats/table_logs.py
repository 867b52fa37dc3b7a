"""Folders of Parquet files in which a log says which files are the table.

Such a folder also holds files that the log has removed, or never took in. Delta Lake's log is
replayed as its protocol (PROTOCOL.md, "Action Reconciliation") says. The others are refused.
"""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from dask_ol2.errors import DataError, listed, quoted
from dask_ol2.formats.tables.table import Input
from dask_ol2.storage.location import Location

DELTA_LOG = "_delta_log"

_BY_SPARK = "In Spark: spark.read.format('{}').load(FOLDER).write.parquet('data')"
#: By a file that gives each away: what it is, and how to export it.
_UNREAD = {
    r"metadata/[^/]*\.metadata\.json(\.gz)?$": (
        "an Iceberg table",
        "In Python, with the latest file in its folder metadata: pyiceberg.table.StaticTable"
        ".from_metadata(FILE).scan().to_pandas().to_parquet('data.parquet')",
    ),
    r"\.hoodie/": ("a Hudi table", _BY_SPARK.format("hudi")),
    r"snapshot/snapshot-\d+$": ("a Paimon table", _BY_SPARK.format("paimon")),
    r"_spark_metadata/": ("the output of a Spark stream", _BY_SPARK.format("parquet")),
}
#: Features of a Delta table that change nothing for a reader of whole files. Column mapping and
#: deletion vectors do not either, until they are put to use.
_HARMLESS = {"timestampNtz", "vacuumProtocolCheck", "typeWidening", "variantType"}
_HARMLESS |= {"columnMapping", "deletionVectors"}
_ACTIONS = ("protocol", "metaData", "add", "remove")
_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")


def refuse_unread(source: Input, paths: Sequence[str], relation: str = "is") -> None:
    """`paths` are the files of a folder, which the input is or lies in."""
    for pattern, (kind, export) in _UNREAD.items():
        for path in paths:
            if found := re.search(rf"(^|/){pattern}", path):
                raise source.error(
                    f"it {'holds' if found.start() else relation} {kind}, whose log says which "
                    f"files count, and that log cannot be read here. Export the table. {export}."
                )


@dataclass
class Snapshot:
    """A Delta table as it now stands."""

    #: By its path within the table, each file's values of the partition columns.
    files: dict[str, dict[str, str | None]] = field(default_factory=dict)
    #: Each column's type, such as "string".
    types: dict[str, Any] = field(default_factory=dict)


def _unreadable(source: Input, cause: str) -> DataError:
    return source.error(f"it is a Delta table {cause}. Export it. {_BY_SPARK.format('delta')}.")


def _actions(source: Input, log: Location, names: Sequence[str]) -> Iterator[dict[str, Any]]:
    """The log's actions: those of the last whole checkpoint, and then of each later commit."""
    commits = {int(found[1]): name for name in names if (found := _COMMIT.fullmatch(name))}
    checkpoints: dict[tuple[int, int], list[str]] = {}
    for found in filter(None, map(_CHECKPOINT.fullmatch, names)):
        checkpoints.setdefault((int(found[1]), int(found[2] or 1)), []).append(found[0])
    whole = [key for key, parts in checkpoints.items() if len(parts) == key[1]]
    start = max(whole, default=(-1, 0))
    for name in checkpoints.get(start, ()):
        file = pq.ParquetFile(pa.BufferReader((log / name).read_bytes()))
        columns = [action for action in _ACTIONS[:3] if action in file.schema_arrow.names]
        for batch in file.iter_batches(columns=columns):
            yield from batch.to_pylist()
    for version in range(start[0] + 1, max(commits, default=-1) + 1):
        if version not in commits:
            raise _unreadable(source, f"whose log lacks version {version:,}")
        lines = (log / commits[version]).read_bytes().splitlines()
        # A commit is unordered, and may remove a file to add it again with a deletion vector.
        yield from sorted((json.loads(s) for s in lines if s.strip()), key=lambda a: "add" in a)


def _replayed(source: Input, actions: Iterator[dict[str, Any]]) -> Snapshot:
    added: dict[str, Any] = {}
    protocol: dict[str, Any] = {}
    about: dict[str, Any] = {}
    for action in actions:
        protocol, about = action.get("protocol") or protocol, action.get("metaData") or about
        if removal := action.get("remove"):
            added.pop(unquote(removal["path"]), None)
        if file := action.get("add"):
            added[unquote(file["path"])] = file.get("partitionValues"), file.get("deletionVector")
    features = set(protocol.get("readerFeatures") or ()) - _HARMLESS
    if dict(about.get("configuration") or {}).get("delta.columnMapping.mode", "none") != "none":
        features.add("columnMapping")
    if any(vector and vector.get("cardinality") != 0 for _, vector in added.values()):
        features.add("deletionVectors")
    if (version := protocol.get("minReaderVersion", 1)) > 3:
        features.add(f"reader version {version}")
    if features:
        raise _unreadable(
            source, f"that uses {listed(sorted(features))}, which cannot be read here"
        )
    if outside := [path for path in added if re.match(r"/|[\w+]+:/|(.*/)?\.\./", path)]:
        raise _unreadable(source, f"with a file named by its full address, {quoted(outside[0])}")
    columns = json.loads(about.get("schemaString") or "{}").get("fields", ())
    return Snapshot(
        {
            path: {key: value or None for key, value in dict(values or {}).items()}
            for path, (values, _) in added.items()
        },
        {column["name"]: column["type"] for column in columns},
    )


def delta_snapshot(source: Input, table: Location) -> Snapshot:
    log = table / DELTA_LOG
    try:
        return _replayed(source, _actions(source, log, log.names()))
    except DataError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OSError) as error:
        if hasattr(error, "location"):
            raise  # the storage failed, not the log
        raise source.error(f"its Delta log is damaged ({error!r:.100}).") from None
