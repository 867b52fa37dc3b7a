import os

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from zarr.storage import LocalStore, WrapperStore

from dask_ol2 import (
    DataError,
    OrderedLogisticRegression,
    OrderedLogisticRegressionCV,
    OrderedRidge,
    OrderedRidgeCV,
)
from dask_ol2.estimators.arguments import Described
from dask_ol2.estimators.labels import Coded
from tests.reference import regression, sparse_to_zarr, to_zarr

X, Y = regression(40, 4)
W = np.linspace(0.5, 2, 40)
FRAME = pd.DataFrame(X, columns=list("abcd"))


def lazy(frame):
    return dd.from_pandas(frame, npartitions=3)


KINDS = {
    "lists": lambda _: (X.tolist(), Y.tolist(), W.tolist()),
    "sparse": lambda _: (sp.coo_matrix(X), Y, W),
    "paths": lambda f: [to_zarr(f / f"{k}", v, (7,) * v.ndim) for k, v in enumerate((X, Y, W))],
    "zarr": lambda f: (zarr.open(to_zarr(f / "X", X, (9, 3)), mode="r"), Y, W),
    "sparse zarr": lambda f: (sparse_to_zarr(f / "X", sp.csr_array(X)), Y, W),
    "dask": lambda _: (da.from_array(X, (11, 3)), da.from_array(Y, 6), da.from_array(W, 25)),
    "pandas": lambda _: (FRAME.astype("Float64"), pd.Series(Y), pd.Series(W)),
    "dask frame": lambda _: (lazy(FRAME), lazy(pd.Series(Y)), lazy(pd.Series(W))),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_input_fits_predicts_and_scores_alike(kind, tmp_path):
    given, expected = KINDS[kind](tmp_path), Ridge(3.0).fit(X, Y, W)
    model = OrderedRidge(3.0, sequence="constant", tol=1e-12).fit(*given)
    assert_allclose(model.coef_, expected.coef_, rtol=1e-6)
    predicted = model.predict(given[0])
    assert isinstance(predicted, np.ndarray if kind in ("lists", "sparse", "pandas") else da.Array)
    assert_allclose(predicted, expected.predict(X), atol=1e-6)
    assert model.score(*given) == pytest.approx(expected.score(X, Y, W))


@pytest.mark.parametrize("wrap", [lambda frame: frame, lazy])
def test_names_are_kept_until_a_fit_without_them(wrap):
    model = OrderedRidge().fit(wrap(FRAME), wrap(pd.Series(Y, name="price")))
    assert (model.feature_names_in_.tolist(), model.target_name_) == (list("abcd"), "price")
    model.fit(X, Y)
    assert not hasattr(model, "feature_names_in_")
    assert model.target_name_ is None


@pytest.mark.parametrize("wrap", [lambda frame: frame, lazy])
@pytest.mark.parametrize("columns", [list("abcd"), [0, 1, 2, 3]])
def test_columns_in_another_order_are_refused(wrap, columns):
    frame = pd.DataFrame(X, columns=columns)
    model, other = OrderedRidge().fit(frame, Y), wrap(frame[columns[::-1]])
    for use in (lambda X, _: model.predict(X), model.score, model.partial_fit):
        with pytest.raises(ValueError, match="same order"):
            use(other, Y)


@pytest.mark.parametrize("wrap", [lambda frame: frame, lazy])
@pytest.mark.parametrize(
    "column",
    [
        pd.Series(["x"] * 40),
        pd.Series(["x"] * 40, dtype=object),
        pd.Series(["x"] * 40, dtype="category"),
        pd.date_range("2020-01-01", periods=40),
    ],
)
def test_a_column_that_holds_no_numbers_is_named(wrap, column):
    with pytest.raises(DataError, match="Column 'odd'"):
        OrderedRidge().fit(wrap(FRAME.assign(odd=column)), Y)


def test_missing_values_in_any_guise_are_refused_with_their_place():
    frame, masked = FRAME.astype("Float64"), np.ma.array(X, mask=np.zeros_like(X))
    frame.iloc[5, 2], masked[5, 2] = pd.NA, np.ma.masked
    for given in (frame, lazy(frame), masked):
        with pytest.raises(DataError, match="NaN at row 5, column 2"):
            OrderedRidge().fit(given, Y)


@pytest.mark.slow
def test_a_stored_matrix_and_target_are_read_only_on_the_workers(client, tmp_path):
    here = os.getpid()

    class Elsewhere(WrapperStore):
        async def get(self, key, prototype, byte_range=None):
            assert "c/" not in key or os.getpid() != here
            return await self._store.get(key, prototype, byte_range)

    paths = to_zarr(tmp_path / "X", X, (20, 4)), to_zarr(tmp_path / "y", Y, (20,))
    stored = [zarr.open(Elsewhere(LocalStore(path, read_only=True)), mode="r") for path in paths]
    for model in (OrderedRidge(3.0), OrderedRidgeCV([3.0])):
        model.set_params(sequence="constant", client=client).fit(*stored)
        assert model.score(*stored) == pytest.approx(Ridge(3.0).fit(X, Y).score(X, Y), rel=1e-5)


def test_a_number_for_sample_weight_weighs_every_row():
    model = OrderedRidge(sequence="constant", tol=1e-12).fit(X, Y, 0.01)
    assert_allclose(model.coef_, Ridge().fit(X, Y, 0.01).coef_, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The least populated class")
def test_a_datasets_names_and_labels_are_known_during_the_fit():
    rows, codes = Described(X, list("abcd")), np.repeat([0, 2, 3], [20, 19, 1])
    y = Coded(codes, ["ant", "absent", "bee", "wasp"])
    with pytest.raises(DataError, match="lack the class 'wasp'"):
        OrderedLogisticRegressionCV(2, cv=2).fit(rows, y)
    model = OrderedLogisticRegression().fit(rows, y)
    assert model.classes_.tolist() == ["ant", "bee", "wasp"]
    assert model.feature_names_in_.tolist() == list("abcd")
