import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from zarr.storage import LocalStore, WrapperStore

from dask_ol2 import OrderedPenalty, solve
from dask_ol2.data.inputs import as_source, load
from dask_ol2.data.sources import zarr_sparse
from dask_ol2.datasets import bands, spool, writer
from dask_ol2.datasets.dataset import read_text
from dask_ol2.datasets.opening import open_dataset
from dask_ol2.datasets.writer import write_dataset
from dask_ol2.errors import DataError
from dask_ol2.storage.tally import Tally
from tests.formats.support import dense
from tests.reference import regression, to_zarr

A = sp.random_array((90, 14), density=0.3, rng=0).toarray()
Y = np.arange(90.0)


@pytest.fixture
def small_room(monkeypatch):
    """Sizes at which these matrices take many chunks, and are too large to turn in memory."""
    for module, name, size in (
        (writer, "BLOCK_BYTES", 2000),
        (writer, "VECTOR_CHUNK", 64),
        (bands, "ROOM", 2500),
        (spool, "BAND_BYTES", 1500),
        (spool, "BAND_ENTRIES", 40),
        (spool, "BLOCK_BYTES", 500),
        (zarr_sparse, "BAND_ELEMENTS", 200),
    ):
        monkeypatch.setattr(module, name, size)


KINDS = {
    "numpy": np.asarray,
    "big-endian": lambda a: a.astype(">f8"),
    "csr": sp.csr_array,
    "csc": sp.csc_matrix,
    "coo": sp.coo_array,
    "zarr rows": lambda a: zarr.create_array({}, data=a, chunks=(7, a.shape[1])),
    "zarr columns": lambda a: zarr.create_array({}, data=a, chunks=(a.shape[0], 3)),
    "zarr tiles": lambda a: zarr.create_array({}, data=a, chunks=(25, 25)),
    "dask rows": lambda a: da.from_array(a, (7, -1)),
    "dask columns": lambda a: da.from_array(a, (-1, 7)),
    "sparse dask": lambda a: da.from_array(a, (40, 9)).map_blocks(sp.csr_matrix),
}


@pytest.mark.usefixtures("small_room")
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_any_matrix_is_written_exactly_and_along_its_grain(tmp_path, kind, wide):
    matrix = A.T if wide else A
    data = write_dataset(tmp_path / "d", KINDS[kind](matrix), Y[: len(matrix)])
    np.testing.assert_array_equal(dense(data.X), matrix)
    np.testing.assert_array_equal(data.y[:], Y[: len(matrix)])
    if kind in ("csr", "csc", "coo", "sparse dask"):
        assert data.X.attrs["encoding-type"] == ("csc_matrix" if wide else "csr_matrix")
        assert data.X["data"].size == np.count_nonzero(A)
    else:
        assert data.X.chunks == ((14, 15) if wide else (15, 14))
    assert os.listdir(tmp_path) == ["d"]


class Counting(WrapperStore):
    def __init__(self, store):
        super().__init__(store)
        self.keys = []

    async def get(self, key, prototype, byte_range=None):
        self.keys.append(key)
        return await super().get(key, prototype, byte_range)


@pytest.mark.usefixtures("small_room")
def test_rechunking_reads_each_chunk_once(tmp_path):
    zarr.create_array(tmp_path / "old", data=A, chunks=(90, 2))
    store = Counting(LocalStore(tmp_path / "old", read_only=True))
    write_dataset(tmp_path / "new", zarr.open_array(store, mode="r"), None)
    assert sorted(key for key in store.keys if key.startswith("c/")) == [
        f"c/0/{k}" for k in range(7)
    ]


@pytest.mark.usefixtures("small_room")
def test_a_sparse_store_is_turned_to_its_grain(tmp_path):
    rows, group = sp.csr_array(A.T), zarr.create_group({})
    group.attrs.update({"encoding-type": "csr_matrix", "shape": [14, 90]})
    group["data"], group["indices"], group["indptr"] = rows.data, rows.indices, rows.indptr
    data = write_dataset(tmp_path / "d", group, None)
    assert data.X.attrs["encoding-type"] == "csc_matrix"
    np.testing.assert_array_equal(dense(data.X), A.T)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.uint8, bool])
def test_the_dtype_is_kept(tmp_path, dtype):
    data = write_dataset(tmp_path / "d", np.eye(3, dtype=dtype), None)
    assert (data.X.dtype, data.X[:].tolist()) == (dtype, np.eye(3).tolist())


def test_a_sparse_matrix_of_zeros_reads_back(tmp_path):
    data = write_dataset(tmp_path / "d", sp.csr_array((3, 2)), None)
    assert load(as_source(data.X), Tally()).tolist() == [[0, 0]] * 3


def test_a_data_frame_gives_names_and_text_gives_classes(tmp_path):
    frame = pd.DataFrame({"a": [1, 2, 3], "é": [0.5, 1, 2]})
    data = write_dataset(tmp_path / "d", frame, pd.Series(["v", "u", "v"]), row_labels=[7, 8, 9])
    assert (data.feature_names, data.classes, data.y[:].tolist()) == (
        ["a", "é"],
        ["u", "v"],
        [1, 0, 1],
    )
    assert read_text(data.row_labels) == ["7", "8", "9"]


def with_nan(row, column):
    matrix = A.copy()
    matrix[row, column] = np.nan
    return matrix


@pytest.mark.usefixtures("small_room")
@pytest.mark.parametrize(
    ("X", "y", "more", "message"),
    [
        (with_nan(80, 3), Y, {}, "NaN at row 80, column 3"),
        (with_nan(80, 3).T, None, {}, "NaN at row 3, column 80"),
        (sp.csc_array(with_nan(80, 3)), Y, {}, "NaN at row 80, column 3"),
        (da.from_array(with_nan(80, 3), 10), Y, {}, "NaN at row 80, column 3"),
        (da.ma.masked_invalid(da.from_array(with_nan(80, 3), 10)), Y, {}, "NaN at row 80"),
        (A, Y[1:], {}, "lengths differ"),
        (A[:0], Y[:0], {}, "no rows"),
        (A, Y, {"sample_weight": 5 - Y}, "negative.*row"),
        (A, Y, {"feature_names": ["a"] * 14}, "distinct"),
        (A, Y, {"row_labels": ["a"]}, "each of the 90 rows"),
        (A[:2], np.array(["u", None]), {}, "None at row 1"),
    ],
)
def test_a_refused_write_leaves_the_old_dataset_intact(tmp_path, X, y, more, message):
    old = write_dataset(tmp_path / "d", [[1.0]], None)
    with pytest.raises(DataError, match=message):
        write_dataset(tmp_path / "d", X, y, overwrite=True, **more)
    now = open_dataset(tmp_path / "d")
    assert (now.identifier, now.X[:].tolist()) == (old.identifier, [[1]])
    assert os.listdir(tmp_path) == ["d"]


def test_only_a_store_is_overwritten_and_only_when_asked(tmp_path):
    first = write_dataset(tmp_path / "d", A, Y)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_dataset(tmp_path / "d", A, Y)
    second = write_dataset(tmp_path / "d", first.X, None, overwrite=True)
    assert second.identifier != first.identifier
    assert (second.X[:].tolist(), second.y) == (A.tolist(), None)
    with pytest.raises(FileExistsError, match="not a zarr store"):
        write_dataset(tmp_path, A, Y, overwrite=True)


KILLED = """
import os, sys
from dask_ol2.storage.location import Location
from dask_ol2.datasets.staging import drafting
with drafting(Location.of(sys.argv[1]), True) as draft:
    draft.array("X", (2, 2), (2, 2), float)[:] = 1
    os._exit(9)
"""


def test_a_killed_writer_leaves_nothing_that_passes_for_a_dataset(tmp_path):
    old = write_dataset(tmp_path / "d", A, Y)
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path / "d"]).returncode == 9
    assert open_dataset(tmp_path / "d").identifier == old.identifier
    (partial,) = tmp_path.glob(".d.*.partial")
    with pytest.raises(DataError, match="incomplete"):
        open_dataset(partial)
    with pytest.raises(DataError, match="incomplete"):
        as_source(partial / "X")


@pytest.fixture
def stored(tmp_path):
    write_dataset(tmp_path / "d", A, Y)
    return tmp_path / "d"


def test_a_mistyped_path_creates_nothing(tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        open_dataset(tmp_path / "typo")
    assert not os.listdir(tmp_path)


def test_a_corrupt_or_missing_chunk_is_an_error(stored):
    chunk = stored / "X/c/0/0"
    chunk.write_bytes(b"\x01" + chunk.read_bytes()[1:])
    with pytest.raises(DataError, match="corrupt"):
        load(as_source(open_dataset(stored).X), Tally())
    chunk.unlink()
    with pytest.raises(DataError, match="c/0/0.*missing"):
        load(as_source(open_dataset(stored).X), Tally())


def test_a_lost_member_is_an_error(stored):
    shutil.rmtree(stored / "y")
    with pytest.raises(DataError, match="has no y"):
        open_dataset(stored)


@pytest.mark.parametrize("name", ["zarr.json", "y/zarr.json"])
def test_corrupt_metadata_is_an_error(stored, name):
    (stored / name).write_text('{"zarr_format": 3, "node')
    with pytest.raises(DataError, match="not a readable zarr store"):
        open_dataset(stored)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 4}, "format 4.*Upgrade"),
        ({"classes": "uv"}, "damaged"),
        ({"id": ""}, "incomplete"),
    ],
)
def test_a_mark_that_is_newer_or_damaged_is_refused(stored, change, message):
    metadata = json.loads((stored / "zarr.json").read_text())
    metadata["attributes"]["dask_ol2"].update(change)
    (stored / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(DataError, match=message):
        open_dataset(stored)


def test_a_group_with_only_x_and_y_is_a_dataset(tmp_path):
    group = zarr.create_group(tmp_path / "d", zarr_format=2)
    group["X"], group["y"] = A, Y
    data = open_dataset(tmp_path / "d")
    assert (data.shape, data.identifier, data.feature_names) == ((90, 14), None, None)


@pytest.mark.parametrize("name", ["dense", "sparse"])
def test_a_dataset_of_format_1_opens_whole(name):
    data = open_dataset(Path(__file__).parent / "format_1" / f"{name}.zarr")
    assert load(as_source(data.X), Tally()).tolist() == [[1.5, 0], [0, -2], [3, 4]]
    assert (data.y[:].tolist(), data.classes) == ([1, 0, 1], ["no", "yes"])
    assert (data.sample_weight[:].tolist(), data.feature_names) == ([1, 2, 0.5], ["a", "größe"])
    assert read_text(data.row_labels) == ["p", "q", "r"]
    assert data.target_name == ("y" if name == "dense" else None)


@pytest.mark.parametrize("place", ["/c", "/new"])
def test_nothing_is_written_into_an_input_array(place, tmp_path):
    A, b = regression(20, 3)
    path = to_zarr(tmp_path / "A", A, (10, 3))
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(DataError, match="would change the matrix"):
        write_dataset(path + place, path, b, overwrite=True)
    with pytest.raises(DataError, match="would change the matrix"):
        solve(path, b, OrderedPenalty(np.ones(3)), checkpoint=path + place)
    assert sorted(tmp_path.rglob("*")) == before
