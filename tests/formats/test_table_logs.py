"""A table with a log is read as the log says, or refused."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dask_ol2 import DataError
from tests.formats.support import read


def add(path, **facts):
    return {"add": {"path": path, "partitionValues": {}, **facts}}


def remove(path):
    return {"remove": {"path": path}}


@pytest.fixture
def delta(tmp_path):
    """The file N.parquet holds the one number N."""

    def write(*commits, first=0, paths=("1.parquet", "2.parquet", "3.parquet")):
        (tmp_path / "_delta_log").mkdir(exist_ok=True)
        for number, path in enumerate(paths, 1):
            (tmp_path / path).parent.mkdir(exist_ok=True)
            pq.write_table(pa.table({"a": [number]}), tmp_path / path)
        for version, actions in enumerate(commits, first):
            text = "\n".join(map(json.dumps, actions))
            (tmp_path / "_delta_log" / f"{version:020}.json").write_text(text)
        return tmp_path

    return write


def test_removed_and_uncommitted_files_are_not_read(delta):
    table = delta([add("1.parquet")], [add("2.parquet"), remove("1.parquet")])
    assert read(table).X == read(table, format="parquet").X == [[2]]


def test_a_checkpoint_stands_for_the_commits_before_it(delta):
    table = delta([remove("1.parquet"), add("3.parquet")], first=11)
    with pytest.raises(DataError, match="lacks version 0"):
        read(table)
    files = pa.table({"add": [{"path": "1.parquet"}, None, {"path": "2.parquet"}]})
    pq.write_table(files, table / "_delta_log" / f"{10:020}.checkpoint.parquet")
    # One part of two, which a writer never finished.
    pq.write_table(files, table / "_delta_log" / f"{11:020}.checkpoint.{1:010}.{2:010}.parquet")
    assert read(table).X == [[2], [3]]


def test_the_log_gives_partitions_their_values_and_types(delta):
    schema = json.dumps({"fields": [{"name": "site", "type": "string"}]})
    paths = "site=7/a b.parquet", "site=7/old.parquet", "xy/c.parquet", "site=7/d.parquet"
    files = [
        add(path, partitionValues={"site": site})
        for path, site in [("site=7/a%20b.parquet", "7"), (paths[2], "8"), (paths[3], "7")]
    ]
    table = delta([{"metaData": {"schemaString": schema}}, *files], paths=paths)
    found = read(table)
    assert (found.names, found.X) == (["a", "site=7", "site=8"], [[1, 1, 0], [4, 1, 0], [3, 0, 1]])
    assert read(table / "site=7").X == [[1], [4]]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (add("2.parquet", deletionVector={"cardinality": 1}), "uses 'deletionVectors'"),
        ({"metaData": {"configuration": {"delta.columnMapping.mode": "id"}}}, "'columnMapping'"),
        ({"protocol": {"minReaderVersion": 3, "readerFeatures": ["new"]}}, "uses 'new'.*Export"),
        (add("../2.parquet"), "full address"),
        (add("4.parquet"), "lists '4.parquet', which is not there"),
        (remove("1.parquet"), "lists no files"),
        ({"add": {"size": 1}}, "log is damaged"),
        ([], "log is damaged"),
    ],
)
def test_a_delta_table_that_would_be_misread_is_refused(delta, action, message):
    with pytest.raises(DataError, match=message):
        read(delta([add("1.parquet")], [action]))


@pytest.mark.parametrize(
    ("mark", "kind"),
    [
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("snapshot/snapshot-1", "Paimon"),
        ("_spark_metadata/0", "Spark stream"),
    ],
)
def test_other_logs_are_refused_from_above_and_from_within(tmp_path, mark, kind):
    table = tmp_path / "table"
    for path in table / mark, table / "data" / "1.parquet":
        path.parent.mkdir(parents=True)
        pq.write_table(pa.table({"a": [1]}), path)
    for path in table, tmp_path, table / "data":
        with pytest.raises(DataError, match=f"{kind}.*Export"):
            read(path)
