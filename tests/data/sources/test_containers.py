"""The same data gives the same model, or the same refusal, whatever holds it."""

import datetime
import io
import shutil
import tracemalloc
import uuid
from contextlib import ExitStack

import anndata
import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import sparse
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.utils import check_array
from zarr.storage import ZipStore

from dask_ol2 import (
    DataError,
    DataWarning,
    OrderedElasticNetClassifier,
    OrderedPenalty,
    OrderedRidge,
    OrderedRidgeCV,
    solve,
    write_dataset,
)
from dask_ol2.data.inputs import as_source, load
from dask_ol2.estimators.arguments import Access
from dask_ol2.storage.tally import Tally

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:.*zarr v2")

RNG = np.random.default_rng(0)
NAMES = list("abc")
X = RNG.integers(0, 4, (48, 3)).astype(float)
Y = X @ [2, -1, 0.5] + RNG.normal(size=48)
W = RNG.integers(1, 4, 48).astype(float)
GROUPS = np.arange(48.0) % 6


def ridge(**options):
    return OrderedRidge(3.0, sequence="constant", tol=1e-12, **options)


class Files(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder

    def path(self):
        return self.folder / uuid.uuid4().hex

    def h5(self, values, **options):
        file = self.enter_context(h5py.File(self.path(), "w"))
        return file.create_dataset("values", data=values, **options)

    def backed(self, matrix):
        path = self.path().with_suffix(".h5ad")
        anndata.AnnData(matrix).write_h5ad(path)
        data = anndata.read_h5ad(path, backed="r")
        self.callback(data.file.close)
        return data.X

    def sparse_zarr(self, matrix):
        group = zarr.open_group(self.path(), mode="w")
        anndata.io.write_elem(group, "X", matrix)
        return anndata.io.sparse_dataset(group["X"])

    def xarray(self, values):
        array, path = labelled(values), self.path()
        array.to_dataset(name="y").to_zarr(path, zarr_format=2)
        return xr.open_dataset(path, engine="zarr")["y"]


@pytest.fixture
def files(tmp_path):
    with Files(tmp_path) as made:
        yield made


def frame(values):
    return pd.DataFrame(values, columns=NAMES) if values.ndim == 2 else pd.Series(values, name="y")


def labelled(values):
    coords = {"feature": NAMES} if values.ndim == 2 else {}
    return xr.DataArray(values, coords, ("row", "feature")[: values.ndim], name="y")


def arrow(values):
    table = pa.Table.from_pandas(pd.DataFrame(frame(values)))
    return table if values.ndim == 2 else table["y"]


def encoded(values):
    if values.ndim == 1:
        return pa.table({"y": arrow(values).dictionary_encode()})["y"]
    return pa.table([column.dictionary_encode() for column in arrow(values).columns], NAMES)


def on_disk(store, layout):
    return lambda v, files: getattr(files, store)(layout(v)) if v.ndim == 2 else files.h5(v)


def coo_chunks(fill):
    return lambda v, _: da.from_array(v, (20, 2)[: v.ndim]).map_blocks(sparse.COO, fill_value=fill)


#: How to make each, whether it has names, and whether its predictions are lazy.
CONTAINERS = {
    "objects": (lambda v, _: frame(v).astype("Float64").to_numpy(object), False, False),
    "pandas": (lambda v, _: frame(v), True, False),
    "nullable": (lambda v, _: frame(v).convert_dtypes(), True, False),
    "arrow-backed": (lambda v, _: frame(v).convert_dtypes(dtype_backend="pyarrow"), True, False),
    "categorical": (lambda v, _: frame(v).convert_dtypes().astype("category"), True, False),
    "sparse 0": (lambda v, _: frame(v).astype(pd.SparseDtype(float, 0)), True, False),
    "sparse 1": (lambda v, _: frame(v).astype(pd.SparseDtype(float, 1)), True, False),
    "sparse NaN": (lambda v, _: frame(v).astype(pd.SparseDtype(float)), True, False),
    "polars": (lambda v, _: pl.from_pandas(frame(v).convert_dtypes()), True, False),
    "arrow": (lambda v, _: arrow(v), True, False),
    "arrow dictionary": (lambda v, _: encoded(v), True, False),
    "xarray": (lambda v, _: labelled(v), True, False),
    "xarray chunked": (lambda v, _: labelled(v).chunk(row=20), True, True),
    "xarray backed": (lambda v, files: files.xarray(v), True, True),
    "h5py": (lambda v, files: files.h5(v), False, False),
    "h5py chunked": (lambda v, f: f.h5(v, chunks=(7, 2)[: v.ndim], compression=1), False, False),
    "anndata dense": (on_disk("backed", np.asarray), False, False),
    "anndata csr": (on_disk("backed", sp.csr_matrix), False, False),
    "anndata csc": (on_disk("backed", sp.csc_matrix), False, False),
    "anndata zarr": (on_disk("sparse_zarr", sp.csr_matrix), False, True),
    "COO": (lambda v, _: sparse.COO(v), False, False),
    "GCXS 1": (lambda v, _: sparse.GCXS(sparse.COO(v, fill_value=1.0)), False, False),
    "dask COO": (coo_chunks(0.0), False, True),
    "dask COO 1": (coo_chunks(1.0), False, True),
    "dask objects": (
        lambda v, _: da.from_array(frame(v).astype("Float64").to_numpy(object), 20),
        False,
        True,
    ),
    "dask frame": (lambda v, _: dd.from_pandas(frame(v).convert_dtypes(), 3), True, True),
}


def with_gap(values, *place):
    values = values.copy()
    values[place] = np.nan
    return values


@pytest.mark.slow
@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_gives_the_same_model_and_the_same_refusals(kind, files):
    make, named, lazy = CONTAINERS[kind]
    A, b, w, groups = (make(values, files) for values in (X, Y, W, GROUPS))
    expected = Ridge(3.0).fit(X, Y, W)

    model = ridge().fit(A, b, w)
    assert_allclose(model.coef_, expected.coef_, rtol=1e-6)
    assert list(getattr(model, "feature_names_in_", [])) == (NAMES if named else [])
    assert model.target_name_ == ("y" if named else None)
    predicted = model.predict(A)
    assert isinstance(predicted, da.Array if lazy else np.ndarray)
    assert_allclose(predicted, expected.predict(X), atol=1e-6)
    assert model.score(A, b, w) == pytest.approx(expected.score(X, Y, W))

    penalty = OrderedPenalty(l2=np.full(3, 3.0))
    result = solve(A, b, penalty, sample_weight=w, fit_intercept=True, tol=1e-12)
    assert_allclose(result.coef, expected.coef_, rtol=1e-6)

    search = OrderedRidgeCV([3.0], sequence="constant", cv=GroupKFold(3), tol=1e-12)
    scores = cross_val_score(
        Ridge(3.0), X, Y, groups=GROUPS, cv=GroupKFold(3), scoring="neg_mean_squared_error"
    )
    assert_allclose(search.fit(A, b, groups=groups).mse_path_[0], -scores, rtol=1e-5)

    data = write_dataset(files.path(), A, b, sample_weight=w)
    assert_array_equal(load(as_source(data.X), Tally()), X)
    assert_array_equal(np.c_[data.y[:], data.sample_weight[:]], np.c_[Y, W])
    assert list(data.feature_names or []) == (NAMES if named else [])

    with pytest.raises(DataError, match="The matrix has NaN at row 29, column 2 "):
        ridge().fit(make(with_gap(X, 29, 2), files), Y)
    gappy = make(with_gap(W, 29), files)
    with pytest.raises(DataError, match="The target has NaN at row 29 "):
        ridge().fit(X, gappy)
    with pytest.raises(DataError, match="[Ss]ample_weight has NaN at row 29 "):
        ridge().fit(X, Y, gappy)
    with pytest.raises(DataError, match="missing.* groups has .* at row 29 "):
        search.fit(X, Y, groups=gappy)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["h5py", "anndata csr", "anndata csc", "xarray backed", "dask COO"]
)
def test_containers_that_stream_do_so_on_a_cluster(kind, files, client):
    A, b = (CONTAINERS[kind][0](values, files) for values in (X, Y))
    assert_allclose(ridge(client=client).fit(A, b).coef_, Ridge(3.0).fit(X, Y).coef_, rtol=1e-6)


TABLES = {
    "pandas": lambda table: table,
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "dask": lambda table: dd.from_pandas(table, 3),
}
WORDS = pd.Series(["1.5"] * 29 + ["n/a"] * 19, dtype="string")


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize(
    ("column", "found"),
    [
        (WORDS, "'n/a' at row 29"),
        (WORDS.astype("category"), "'n/a' at row 29"),
        (pd.date_range("2020-01-01", periods=48), "a date or a time at row 0"),
        (pd.Series([datetime.timedelta(1)] * 48), "a date or a time at row 0"),
    ],
)
def test_a_cell_that_is_no_number_is_refused_alike(kind, column, found):
    with pytest.raises(DataError, match=f"^Column 'odd' of X .* has {found}, column 3 "):
        ridge().fit(TABLES[kind](frame(X).assign(odd=column)), Y)


@pytest.mark.parametrize("kind", TABLES)
def test_text_is_a_class_label_and_no_regression_target(kind, files):
    words = np.where(Y.mean() < Y, "up", "down")
    y = TABLES[kind](pd.DataFrame({"y": words}))["y"]
    model = OrderedElasticNetClassifier(0.01).fit(X, y)
    assert_array_equal(model.coef_, OrderedElasticNetClassifier(0.01).fit(X, words).coef_)
    data = write_dataset(files.path(), X, y)
    assert_array_equal(np.array(data.classes)[data.y[:]], words)
    with pytest.raises(DataError, match=f"The target .* has '{words[0]}' at row 0 "):
        ridge().fit(X, y)


def test_text_in_hdf5_is_the_same_label_as_in_memory(files):
    words = np.where(Y.mean() < Y, "up", "down").astype(object)
    stored, model = files.h5(words), OrderedElasticNetClassifier(0.01).fit(X, words)
    assert model.score(X, stored) == np.mean(model.predict(X) == words) > 0.8
    assert list(write_dataset(files.path(), X, stored).classes) == ["down", "up"]


@pytest.mark.parametrize("kind", ["polars", "arrow", "xarray"])
def test_named_columns_in_another_order_are_refused(kind, files):
    model = ridge().fit(frame(X).rename(columns={"a": "b", "b": "a"}), Y)
    with pytest.raises(ValueError, match="same order"):
        model.predict(CONTAINERS[kind][0](X, files))


@pytest.mark.parametrize(
    ("given", "cure"),
    [
        (pl.DataFrame(X).lazy(), "collect"),
        (anndata.AnnData(X), "its X"),
        (labelled(X).to_dataset(), "one of its variables"),
    ],
)
def test_what_only_leads_to_a_matrix_is_refused_with_the_cure(given, cure):
    for use in (lambda A: ridge().fit(A, Y), ridge().fit(frame(X), Y).predict):
        with pytest.raises(DataError, match=cure):
            use(given)


@pytest.mark.parametrize(
    "table",
    [
        frame(X).astype({"a": int, "b": "int8", "c": int}).assign(c=X[:, 2] > 1),
        frame(X).convert_dtypes(),
        frame(X).astype("float32").astype("category"),
        frame(X).astype(pd.SparseDtype(float, 0)),
        pl.from_pandas(frame(X).astype({"a": "float32", "b": "int16"})),
    ],
)
def test_a_checkpoint_knows_a_table_by_its_plain_array(table):
    plain = np.asarray(table)
    plain = plain.astype(float) if plain.dtype == object else plain
    assert as_source(table).fingerprint() == as_source(plain).fingerprint()
    checked = as_source(check_array(table, accept_sparse=True))
    assert Access(None, None).matrix(table).fingerprint() == checked.fingerprint()


def test_a_checkpoint_of_an_array_serves_the_same_values_in_hdf5_and_no_others(files):
    values, folder = X.astype("int16"), files.path()
    stored = files.h5(values)
    stored.attrs["_FillValue"] = -1
    first = ridge(checkpoint=folder).fit(values, Y)
    assert_allclose(ridge(checkpoint=folder).fit(stored, Y).coef_, first.coef_)
    stored.attrs["scale_factor"] = 2.0
    with pytest.raises(ValueError, match="the matrix"):
        ridge(checkpoint=folder).fit(stored, Y)


def test_packed_hdf5_values_are_decoded(files):
    A, b = files.h5(X.astype("int16")), files.h5(W.astype("int8"))
    A.attrs.update(scale_factor=0.5, add_offset=10.0)
    b.attrs["scale_factor"] = 4.0
    expected = Ridge(3.0).fit(X / 2 + 10, 4 * W)
    assert_allclose(ridge().fit(A, b).predict(A), expected.predict(X / 2 + 10), rtol=1e-6)
    A.attrs["_FillValue"] = X[0, 0]
    with pytest.raises(DataError, match="NaN at row 0, column 0"):
        ridge().fit(A, b)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["h5py", "csr", "xarray"])
def test_a_matrix_in_a_file_is_never_loaded(kind, files):
    values = np.random.default_rng(0).random((60_000, 100))
    y, path = values[:, 0].copy(), files.path()
    if kind == "xarray":
        xr.Dataset({"X": (("row", "feature"), values)}).to_zarr(
            path, encoding={"X": {"chunks": (2000, 100), "compressors": None}}
        )
        A = xr.open_dataset(path, engine="zarr")["X"]
        assert ridge().fit(A, y).coef_[0] == pytest.approx(1, abs=0.01)
        assert not A.variable._in_memory
        return
    A = files.h5(values) if kind == "h5py" else files.backed(sp.csr_matrix(values))
    tracemalloc.start()
    try:
        predicted = ridge(memory_limit="24MB").fit(A, y).predict(A)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < values.nbytes / 2
    assert_allclose(predicted, y, atol=0.01)


@pytest.mark.parametrize("strategy", ["kernel", "working_set", "matrix_free"])
@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix, sp.csc_matrix])
def test_a_wide_hdf5_matrix_serves_every_strategy(strategy, layout, files):
    wide = np.random.default_rng(0).normal(size=(48, 1500)).clip(0)
    penalty = OrderedPenalty(l1=np.full(1500, 20.0), l2=np.full(1500, 5.0))
    result = solve(files.backed(layout(wide)), Y, penalty, strategy=strategy)
    assert result.objective == pytest.approx(solve(wide, Y, penalty).objective, rel=1e-5)


@pytest.mark.parametrize("libver", ["earliest", "latest"])
def test_workers_see_what_was_written_but_not_flushed(libver, tmp_path, client, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with h5py.File("x.h5", "w", libver=libver) as file:
        stored = file.create_dataset("X", X.shape, float, chunks=(8, 3))
        for values in (X, X**2):
            stored[:] = values
            expected = Ridge(3.0).fit(values, Y).coef_
            assert_allclose(ridge(client=client).fit(stored, Y).coef_, expected, rtol=1e-6)


def test_a_file_that_no_path_leads_to_is_sent_with_a_warning(files, client):
    in_object = files.enter_context(h5py.File(io.BytesIO(), "w")).create_dataset("X", data=X)
    replaced, other = files.h5(X), files.h5(2 * X)
    other.file.flush()
    shutil.move(other.file.filename, replaced.file.filename)
    for stored in (in_object, replaced):
        with pytest.warns(DataWarning, match="No path"):
            model = ridge(client=client).fit(stored, Y)
        assert_allclose(model.coef_, Ridge(3.0).fit(X, Y).coef_, rtol=1e-6)


def test_a_closed_file_a_plain_group_and_bad_indices_are_named(files):
    stored = files.h5(X)
    with pytest.raises(DataError, match="HDF5 group.* members: values"):
        ridge().fit(stored.file, Y)
    anndata.io.write_elem(stored.file, "X", sp.csr_matrix(X))
    stored.file["X/indices"][5] = 3
    with pytest.raises(DataError, match="indices in .* entry 5 is 3"):
        ridge().fit(stored.file["X"], Y)
    stored.file.close()
    with pytest.raises(DataError, match="closed"):
        ridge().fit(stored, Y)


def zipped(path):
    with ZipStore(path, mode="w") as store:
        array = zarr.create_array(store, data=X, chunks=(20, 3))
    return array, path.read_bytes()


@pytest.mark.parametrize("inline", [False, True])
def test_a_dask_array_over_a_writable_zip_leaves_it_whole(inline, tmp_path, client):
    array, before = zipped(tmp_path / "x.zip")
    A = da.from_array(array, (20, 3), name=f"zip-{inline}", inline_array=inline, meta=X[:0, :0])
    model = ridge(client=client).fit(A, Y)
    expected = Ridge(3.0).fit(X, Y).predict(X)
    assert_allclose(model.predict(A).compute(scheduler=client), expected, atol=1e-6)
    assert (tmp_path / "x.zip").read_bytes() == before


def test_a_writable_zip_in_a_closure_is_refused(tmp_path, client):
    array, before = zipped(tmp_path / "x.zip")
    A = da.Array({("closure", 0, 0): (lambda: array[:],)}, "closure", ((48,), (3,)), float)
    with pytest.raises(DataError, match='mode="r"'):
        ridge(client=client).fit(A, Y)
    assert (tmp_path / "x.zip").read_bytes() == before


@pytest.mark.parametrize("kind", TABLES)
def test_text_that_reads_as_numbers_is_fitted_with_a_warning(kind):
    column = WORDS.replace("n/a", "2")
    with pytest.warns(DataWarning, match="Column 'odd' of X is text, such as '1.5'"):
        model = ridge().fit(TABLES[kind](frame(X).assign(odd=column)), Y)
    np.testing.assert_allclose(model.coef_, ridge().fit(np.c_[X, column.astype(float)], Y).coef_)
