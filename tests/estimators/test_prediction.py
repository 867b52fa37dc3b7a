import shutil

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from numpy.testing import assert_allclose
from sklearn.metrics import r2_score

from dask_ol2 import DataError, DataWarning, OrderedRidge, open_dataset, write_dataset
from tests.reference import CountingStore, regression, sparse_to_zarr, to_zarr

X, Y = regression(60, 12)


@pytest.fixture
def model():
    return OrderedRidge().fit(X, Y)


def by_hand(model, X=X):
    return X @ model.coef_ + model.intercept_


@pytest.mark.parametrize("limit", [None, 2000])
@pytest.mark.parametrize("chunks", [(60, 12), (7, 12), (60, 1), (13, 5)])
def test_any_chunking_is_read_once_and_only_on_demand(model, tmp_path, chunks, limit):
    store = CountingStore(to_zarr(tmp_path / "X", X, chunks), tmp_path / "log")
    array = zarr.open(store, mode="r")
    predicted = model.set_params(memory_limit=limit).predict(array)
    assert (predicted.shape, store.keys_read()) == ((60,), [])
    assert_allclose(predicted.compute(), by_hand(model))
    assert len(store.keys_read()) == len(set(store.keys_read())) == array.nchunks


@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array])
def test_sparse_stores_and_sparse_dask_arrays_are_predicted(model, tmp_path, layout):
    thin = X * (X > 1)
    blocks = da.from_array(thin, (25, 5)).map_blocks(layout)
    for given in (sparse_to_zarr(tmp_path / "X", layout(thin)), blocks):
        assert_allclose(model.predict(given).compute(), by_hand(model, thin))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "chunks"), [((40_000, 250), (4000, 250)), ((50, 200_000), (50, 20_000))]
)
def test_a_store_of_many_tasks_is_predicted_on_a_cluster(client, tmp_path, shape, chunks):
    values = np.random.default_rng(0).integers(0, 9, shape, "i1").astype(np.float64)
    model = OrderedRidge(1e4).fit(values[:5], np.arange(5))
    predicted = model.predict(to_zarr(tmp_path / "X", values, chunks, compressors=None))
    assert sum(key[0].startswith("predict-") for key in predicted.dask) > 1
    assert_allclose(predicted.compute(scheduler=client), by_hand(model, values))


def test_a_dask_array_with_empty_or_unknown_chunks_is_predicted(model):
    array = da.from_array(X, (20, 5))
    keep = np.arange(60) // 20 != 1
    assert_allclose(model.predict(array[da.from_array(keep, 20)]).compute(), by_hand(model)[keep])


def test_a_rewritten_store_is_predicted_afresh(model, client, tmp_path):
    held = client.persist(model.predict(to_zarr(tmp_path / "X", X, (20, 12))))
    assert_allclose(held.compute(scheduler=client), by_hand(model))
    again = model.predict(to_zarr(tmp_path / "X", 2 * X, (20, 12)))
    assert_allclose(again.compute(scheduler=client), by_hand(model, 2 * X))


def test_a_lazy_prediction_keeps_the_model_that_made_it(model):
    expected, predicted = by_hand(model), model.predict(da.from_array(X))
    model.coef_[:] = 0
    assert_allclose(predicted.compute(), expected)


def test_nan_is_refused_with_its_place_even_where_the_coefficient_is_zero(model, tmp_path):
    bad, model.coef_[7] = X.copy(), 0
    bad[41, 7] = np.nan
    stores = to_zarr(tmp_path / "a", bad, (9, 5)), sparse_to_zarr(tmp_path / "b", sp.csc_array(bad))
    for given in (bad, sp.csr_array(bad), da.from_array(bad, (9, 5)), *stores):
        with pytest.raises(DataError, match="NaN at row 41, column 7"):
            np.asarray(model.predict(given))


def test_a_store_of_another_width_is_refused_at_once(model, tmp_path):
    with pytest.raises(DataError, match="X has 11 features, but OrderedRidge is expecting 12"):
        model.predict(to_zarr(tmp_path / "X", X[:, 1:], (9, 5)))


def test_a_chunk_missing_from_a_dataset_is_an_error(model, tmp_path):
    write_dataset(tmp_path / "d", X, Y)
    (tmp_path / "d/X/c/0/0").unlink()
    with pytest.raises(DataError, match="c/0/0 .* is missing"):
        model.predict(tmp_path / "d/X").compute()


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
def test_a_dataset_replaced_before_the_computation_is_an_error(model, tmp_path, layout):
    write_dataset(tmp_path / "d", layout(X), Y)
    predicted = model.predict(open_dataset(tmp_path / "d").X)
    shutil.rmtree(tmp_path / "d")
    write_dataset(tmp_path / "d", layout(2 * X), Y)
    with pytest.raises(DataError, match="replaced"):
        predicted.compute()


@pytest.mark.parametrize("remote", [False, True])
def test_a_chunk_absent_from_a_foreign_store_warns_the_caller(model, client, tmp_path, remote):
    predicted = model.predict(to_zarr(tmp_path / "X", X, (20, 12)))
    (tmp_path / "X/c/1/0").unlink()

    def compute():
        predicted.compute(scheduler=client if remote else "threads")
        for _ in range(10):  # round trips, behind which the worker's event arrives
            client.submit(abs, 0, pure=False).result()

    with pytest.warns(DataWarning, match="X/c/1/0"):
        compute()


@pytest.mark.filterwarnings("error")
def test_a_model_with_names_predicts_from_a_store_in_silence(model, tmp_path):
    model.feature_names_in_ = np.array([f"x{j}" for j in range(12)], dtype=object)
    assert_allclose(model.predict(to_zarr(tmp_path / "X", X, (20, 12))), by_hand(model))


@pytest.mark.slow
@pytest.mark.parametrize("y", [Y, Y + 1e9, np.full(60, 0.5)])
def test_r_squared_out_of_core_is_scikit_learns(model, client, tmp_path, y):
    w, stored = np.arange(60.0), to_zarr(tmp_path / "y", y, (11,))
    expected = r2_score(y, by_hand(model), sample_weight=w)
    assert model.score(X, stored, w) == pytest.approx(expected)
    model.set_params(client=client)
    assert model.score(da.from_array(X, 7), stored, da.from_array(w, 9)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("y", "w", "message"),
    [
        (Y[1:], None, "lengths differ"),
        (np.where(np.arange(60) == 33, np.nan, Y), None, "NaN at row 33"),
        (Y, 1 - 2.0 * (np.arange(60) == 33), "-1 at row 33"),
        (Y, np.zeros(60), "no weight"),
    ],
)
def test_scoring_refuses_bad_targets_and_weights(model, y, w, message):
    with pytest.raises(DataError, match=message):
        model.score(X, y, w)
    with pytest.raises(DataError, match=message):
        model.score(da.from_array(X, 7), da.from_array(y, 9), w)
