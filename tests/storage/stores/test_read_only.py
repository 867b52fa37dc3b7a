import pickle
import zipfile

import fsspec
import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from numpy.testing import assert_allclose, assert_array_equal
from zarr.storage import FsspecStore, LocalStore, MemoryStore, WrapperStore, ZipStore

from dask_ol2 import DataError, OrderedRidge
from dask_ol2.data.inputs import as_source, load
from dask_ol2.storage.stores import portable
from dask_ol2.storage.tally import Tally

X = np.random.default_rng(0).standard_normal((40, 3))
Y = X @ [1, 2, 3]


class Labelled(WrapperStore):
    def __init__(self, store, label):
        super().__init__(store)
        self.label = label


class Rooted(LocalStore):
    def __init__(self, parent, name):
        super().__init__(parent / name)


def zipped(path, mode="w"):
    store = ZipStore(path, mode=mode)
    array = zarr.create_array(store, data=X, chunks=(10, 3))
    store.close()
    return array


STORES = {
    "local": lambda folder: LocalStore(folder / "a"),
    "subclass": lambda folder: Rooted(folder, "a"),
    "memory": lambda folder: MemoryStore(),
    "fsspec": lambda folder: FsspecStore.from_url(f"file://{folder}/a", {"auto_mkdir": True}),
    "zip": lambda folder: ZipStore(folder / "a.zip", mode="w"),
    "new zip": lambda folder: ZipStore(folder / "a.zip", mode="x"),
    "appended zip": lambda folder: ZipStore(folder / "a.zip", mode="a"),
    "wrapped zip": lambda folder: Labelled(ZipStore(folder / "a.zip", mode="w"), "mine"),
}


@pytest.mark.parametrize("kind", STORES)
def test_what_travels_reads_the_same_and_cannot_write(tmp_path, kind):
    store = STORES[kind](tmp_path)
    array = zarr.create_array(store, data=X, chunks=(10, 3))
    store.close()
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    arrived = pickle.loads(pickle.dumps(portable(array)))
    assert_array_equal(arrived[:], X)
    with pytest.raises(ValueError, match="read-only"):
        arrived[0, 0] = 7
    assert not store.read_only
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_a_closed_zip_is_fitted_and_predicted_on_a_cluster_unchanged(tmp_path, client):
    store, rows = ZipStore(tmp_path / "sparse.zip", mode="w"), sp.csr_array(X)
    group = zarr.create_group(store, attributes={"encoding-type": "csr_matrix", "shape": [40, 3]})
    for name in ("data", "indices", "indptr"):
        group.create_array(name, data=getattr(rows, name))
    store.close()
    given = [group, zipped(tmp_path / "dense.zip")]
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for matrix in given:
        model = OrderedRidge(1e-9, client=client).fit(matrix, Y)
        assert_allclose(model.predict(matrix).compute(scheduler=client), Y, atol=1e-5)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_zip_still_being_written_is_read_here_and_refused_elsewhere(tmp_path):
    store = ZipStore(tmp_path / "a.zip", mode="w")
    source = as_source(zarr.create_array(store, data=X, chunks=(10, 3)))
    assert_array_equal(load(source, Tally()), X)
    with pytest.raises(DataError, match="still open for writing, close it"):
        load(pickle.loads(pickle.dumps(source)), Tally())
    store.close()
    assert zipfile.ZipFile(tmp_path / "a.zip").testzip() is None
    assert_array_equal(load(source, Tally()), X)


def test_a_zip_that_fsspec_is_writing_is_refused(tmp_path):
    archive = fsspec.filesystem("zip", fo=str(tmp_path / "a.zip"), mode="w")
    store = FsspecStore(AsyncFileSystemWrapper(archive, asynchronous=True))
    metadata = zarr.create_array({}, data=X).metadata
    with pytest.raises(DataError, match="again with mode='r'"):
        as_source(zarr.Array(zarr.AsyncArray(metadata, zarr.storage.StorePath(store))))
    archive.close()
