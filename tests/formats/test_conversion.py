"""Stores, target files, the destination, and the public data."""

import bz2
import gzip
import os
import shutil

import fsspec
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from sklearn.datasets import load_svmlight_file

from dask_ol2 import progress
from dask_ol2.datasets.opening import open_dataset
from dask_ol2.datasets.writer import write_dataset
from dask_ol2.errors import DataError
from dask_ol2.formats import registry
from dask_ol2.formats.conversion import convert, opened
from dask_ol2.formats.options import FORMATS, ReadOptions
from tests.formats.support import dense, read

A = np.arange(6.0).reshape(3, 2)


def test_every_named_format_has_a_reader():
    assert set(FORMATS) == set(registry.READERS)


@pytest.fixture
def annotated(tmp_path):
    """AnnData's layout since its version 0.8."""
    root = zarr.create_group(tmp_path / "cells.zarr", zarr_format=2)
    root["X"] = A
    counts = sp.csc_array(2 * A)
    layer = root.create_group("layers/counts")
    layer.attrs.update({"encoding-type": "csc_matrix", "shape": [3, 2]})
    layer["data"], layer["indices"], layer["indptr"] = counts.data, counts.indices, counts.indptr
    for name, index in (("obs", ["c1", "c2", "c3"]), ("var", ["g1", "g2"])):
        root.create_group(name, attributes={"_index": "key"})["key"] = np.array(index, "T")
    obs = root["obs"]
    obs.attrs["column-order"] = ["kind", "age", "g1"]
    obs["kind/codes"], obs["kind/categories"] = np.int8([0, 1, 0]), np.array(["T", "B"], "T")
    obs["age/values"], obs["age/mask"] = np.array([30, 0, 50]), np.array([False, True, False])
    obs["g1"] = np.array([7.0, 8.0, 9.0])
    return tmp_path / "cells.zarr"


def test_anndata_gives_its_target_from_obs(annotated):
    found = read(annotated, target="kind", weight="g1")
    assert (found.X, found.y, found.weights) == (A.tolist(), ["T", "B", "T"], [7, 8, 9])
    assert (found.names, found.labels) == (["g1", "g2"], ["c1", "c2", "c3"])
    found = read(annotated, target="age", layer="counts", missing="drop")
    assert (found.X, found.y, found.labels) == ([[0, 2], [8, 10]], [30, 50], ["c1", "c3"])
    assert read(annotated, target="g2").y == [1, 3, 5]
    assert read(annotated, transpose=True).names == ["c1", "c2", "c3"]
    with pytest.raises(DataError, match="row 2: the target is missing"):
        read(annotated, target="age")
    with pytest.raises(DataError, match="nearest: 'kind'"):
        read(annotated, target="kinds")


@pytest.mark.parametrize("with_folder", [True, False])
def test_anndata_may_be_zipped(annotated, with_folder):
    where = (annotated.parent, annotated.name) if with_folder else (annotated,)
    archive = shutil.make_archive(str(annotated), "zip", *where)
    assert (2 * A).tolist() == read(archive, target="kind", layer="counts").X


def test_anndata_with_no_x_names_its_layers(annotated):
    shutil.rmtree(annotated / "X")
    with pytest.raises(DataError, match="no X.*--layer: 'counts'"):
        read(annotated)


def test_a_store_is_used_in_place_and_a_copy_is_removed(tmp_path, annotated):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    write_dataset(tmp_path / "own", A, ["u", "v", "u"], feature_names=["a", "b"])
    for path, options in (
        (annotated, ReadOptions(target="kind")),
        (annotated / "X", ReadOptions()),
        (tmp_path / "own", ReadOptions(features=("a", "b"), target="t", target_required=False)),
    ):
        with opened(path, options, scratch=scratch):
            assert not os.listdir(scratch)
    with opened(tmp_path / "own", ReadOptions(features=("b", "a")), scratch=scratch) as data:
        assert os.listdir(scratch)
        assert (data.X[:].tolist(), data.classes) == (A[:, ::-1].tolist(), ["u", "v"])
    assert not os.listdir(scratch)


def test_converting_a_dataset_keeps_all_its_parts(tmp_path):
    parts = {"sample_weight": [1, 2, 3], "feature_names": ["a", "b"], "row_labels": list("pqr")}
    write_dataset(tmp_path / "old", sp.csr_array(A), ["v", "u", "v"], **parts)
    convert(tmp_path / "old", tmp_path / "new", ReadOptions())
    assert read(tmp_path / "new") == read(tmp_path / "old")


def test_converting_a_store_rechunks_it(tmp_path):
    values = np.arange(300, dtype=np.int16).reshape(100, 3)
    zarr.create_array(tmp_path / "old", data=values, chunks=(100, 1))
    data = convert(tmp_path / "old", tmp_path / "new", ReadOptions())
    assert (data.X.chunks, data.X.dtype) == ((100, 3), np.int16)
    np.testing.assert_array_equal(data.X[:], values)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("5\n6\n7\n", {}, [5, 6, 7]),
        ("y\n5.5\n6\n7\n", {}, [5.5, 6, 7]),
        ("y\n5,5\n6,5\n7,5\n", {"decimal": ","}, [5.5, 6.5, 7.5]),
        ("ALL\nAML\nALL\n", {}, ["ALL", "AML", "ALL"]),
        ("class\nALL\nAML\nALL\n", {}, ["ALL", "AML", "ALL"]),
        ("type 1\ntype 2\ntype 1\n", {}, ["type 1", "type 2", "type 1"]),
        ("id,y\nr,7\np,5\nextra,0\nq,6\n", {}, [5, 6, 7]),
        ("sample,age,y\nr,1,v\np,2,u\nq,3,u\n", {"target": "y"}, ["u", "u", "v"]),
    ],
)
def test_the_target_may_come_from_a_second_file(saved, content, options, expected):
    data, second = saved("id\ta\np\t1\nq\t2\nr\t3\n"), saved(content, "y.txt")
    assert read(data, id="id", target_file=str(second), **options).y == expected


def test_a_target_file_may_be_an_array(tmp_path):
    np.save(tmp_path / "X.npy", A)
    np.save(tmp_path / "text.npy", ["u", "v", "u"])
    np.save(tmp_path / "column.npy", [[1], [2], [3]])
    zarr.create_array(tmp_path / "y.zarr", data=np.array([4.0, 5, 6]))
    for name, y in (
        ("text.npy", ["u", "v", "u"]),
        ("column.npy", [1, 2, 3]),
        ("y.zarr", [4, 5, 6]),
    ):
        assert read(tmp_path / "X.npy", target_file=str(tmp_path / name)).y == y


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("5\n6\n", "2 targets.*3 rows"),
        ("5\n6\n7\n8\n", "4 targets.*3 rows"),
        ("id,y\nq,1\np,2\nz,3\n", "no row labelled 'r'"),
        ("id,y\nq,1\np,2\nr,3\nr,4\n", "line 4 and line 5 have the same id, 'r'"),
        ("u,v\n1,2\n3,4\n5,6\n", "choose the target with --target"),
    ],
)
def test_a_target_file_that_does_not_match_is_refused(saved, content, message):
    with pytest.raises(DataError, match=message):
        read(saved("id,a\np,1\nq,2\nr,3\n"), id="id", target_file=str(saved(content, "y.txt")))


class Interrupting(progress.Listener):
    def advance(self, count):
        raise KeyboardInterrupt


@pytest.mark.usefixtures("small_blocks")
def test_a_failed_or_interrupted_conversion_leaves_the_old_dataset(tmp_path, saved):
    good, bad = saved("a,b\n1,2\n"), saved("a,b\n" + "3,4\n" * 999 + "x,4\n", "bad.csv")
    out = tmp_path / "out"
    identifier = convert(good, out, ReadOptions()).identifier
    with pytest.raises(FileExistsError, match="overwrite=True"):
        convert(good, out, ReadOptions())
    with pytest.raises(DataError, match="line 1001"):
        convert(bad, out, ReadOptions(), overwrite=True)
    with progress.listening(Interrupting()), pytest.raises(KeyboardInterrupt):
        convert(good, out, ReadOptions(), overwrite=True)
    assert open_dataset(out).identifier == identifier
    assert sorted(os.listdir(tmp_path)) == ["bad.csv", "data.csv", "out"]


def test_a_conversion_never_replaces_its_input(tmp_path):
    write_dataset(tmp_path / "own", A, None)
    with pytest.raises(DataError, match="would change the input"):
        convert(tmp_path / "own" / "X", tmp_path / "own", ReadOptions(), overwrite=True)
    with pytest.raises(FileNotFoundError, match="absent.csv does not exist"):
        convert(tmp_path / "absent.csv", tmp_path / "out", ReadOptions())
    assert os.listdir(tmp_path) == ["own"]


def test_urls_serve_as_input_output_and_scratch(tmp_path):
    memory, root = fsspec.filesystem("memory"), f"memory://{tmp_path.name}"
    memory.pipe(f"{root}/in.csv", b"a,b\n1,2\n")
    assert convert(f"{root}/in.csv", f"{root}/out", ReadOptions()).X[:].tolist() == [[1, 2]]
    with opened(f"{root}/out", ReadOptions(target="b"), scratch=f"{root}/scratch") as data:
        assert data.y[:].tolist() == [2]
    assert not memory.find(f"{root}/scratch")
    memory.rm(root, recursive=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["raw_train.csv", "raw_test.csv"])
def test_the_raw_leukemia_tables_read_as_pandas_does(data_folder, name):
    path = data_folder / "leukemia" / name
    with pytest.raises(DataError, match="--id patient"):
        read(path, target="class")
    found, frame = read(path, target="class", id="patient"), pd.read_csv(path, index_col=0)
    assert (found.y, found.labels) == (frame.pop("class").tolist(), frame.index.tolist())
    assert (found.X, found.names) == (frame.to_numpy().tolist(), frame.columns.tolist())


def test_the_eye_data_reads_as_numpy_does(data_folder):
    path = data_folder / "eyedata" / "eyedata.csv"
    found = read(path, target="trim32")
    expected = np.loadtxt(path, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(np.column_stack([found.X, found.y]), expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["leukemia/leu.bz2", "leukemia/leu.t.bz2", "adult/a1a.t.gz"])
def test_the_public_libsvm_files_read_as_scikit_learn_does(data_folder, name):
    with (bz2 if name.endswith("bz2") else gzip).open(data_folder / name) as file:
        X, y = load_svmlight_file(file)
    with opened(data_folder / name, ReadOptions()) as data:
        np.testing.assert_array_equal(dense(data.X), X.toarray())
        np.testing.assert_array_equal(data.y[:], y)


@pytest.mark.filterwarnings("ignore:Both zarr.json")
def test_the_foreign_stores_convert_or_are_refused_with_their_cause(data_folder, tmp_path):
    folder = data_folder / "zarr"
    arrays = {path: 10 for path in folder.glob("v*.zarr") if "sharded" not in path.name}
    assert arrays
    for path, side in {**arrays, folder / "v3_sharded.zarr/group/array": 8}.items():
        data = convert(path, tmp_path / path.name, ReadOptions())
        np.testing.assert_array_equal(data.X[:], np.arange(side**2).reshape(side, side))
    with pytest.raises(DataError, match="Add one of its members.*'group'"):
        read(folder / "v3_sharded.zarr")
    with pytest.raises(DataError, match="no X.*no layers"):
        read(folder / "anndata_v0.11.4.zarr.zip")
    path = folder / "anndata_v0.7.8.zarr.zip"
    root = zarr.open(zarr.storage.ZipStore(path), mode="r")
    found = read(path, target="obs_cat", missing="drop")
    assert dense(root["X"]).tolist() == found.X
    assert found.y == root["obs/__categories/obs_cat"][:][root["obs/obs_cat"][:]].tolist()


def test_the_notes_and_licences_among_the_data_are_refused(data_folder):
    for path in (data_folder / "README.md", *(data_folder / "zarr").glob("LICENCE*")):
        with pytest.raises(DataError, match="line"):
            read(path)
