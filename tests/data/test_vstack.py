from itertools import pairwise

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dask_ol2 import (
    DataError,
    OrderedElasticNet,
    OrderedElasticNetCV,
    OrderedLogisticRegression,
    hstack,
    vstack,
    write_dataset,
)
from tests.cluster.rig import STRATEGIES
from tests.reference import regression

X, Y = regression(90, 7)
CUTS = [slice(0, 31), slice(31, 33), slice(33, 90)]


@pytest.fixture
def parts(tmp_path):
    stored = write_dataset(tmp_path / "a.zarr", X[CUTS[0]], Y[CUTS[0]])
    pile = vstack([stored.X, sp.csr_array(X[CUTS[1]]), da.from_array(X[CUTS[2]], (20, 4))])
    return pile, vstack([stored.y, Y[CUTS[1]], da.from_array(Y[CUTS[2]], 9)])


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_parts_in_any_container_are_fitted_as_their_rows_together(parts, strategy):
    model = OrderedElasticNet(0.05, tol=1e-12, strategy=strategy).fit(*parts)
    expected = OrderedElasticNet(0.05, tol=1e-12).fit(X, Y)
    assert_allclose(model.coef_, expected.coef_, atol=1e-5)
    assert_allclose(model.predict(parts[0]), X @ model.coef_ + model.intercept_, rtol=1e-12)


@pytest.mark.slow
def test_a_search_and_a_classifier_take_them_on_a_cluster(parts, client):
    search = OrderedElasticNetCV(alphas=5, cv=3, tol=1e-10)
    expected = search.fit(X, Y).mse_path_
    assert_allclose(search.set_params(client=client).fit(*parts).mse_path_, expected, rtol=1e-4)
    labels = np.where(np.median(Y) < Y, "up", "down")
    model = OrderedLogisticRegression(0.05, tol=1e-10)
    expected = model.fit(X, labels).coef_
    model.set_params(client=client).fit(parts[0], vstack([labels[cut] for cut in CUTS]))
    assert_allclose(model.coef_, expected, atol=1e-4)


@settings(max_examples=15)
@given(st.lists(st.integers(1, 89), max_size=4, unique=True), st.randoms())
def test_named_columns_are_matched_in_any_order(cuts, random):
    frame, edges = pd.DataFrame(X, columns=list("abcdefg")), [0, *sorted(cuts), 90]
    first, *others = (frame[top:bottom] for top, bottom in pairwise(edges))
    pile = vstack([first, *(part[random.sample(list(frame), 7)] for part in others)])
    model = OrderedElasticNet(0.05, tol=1e-12).fit(pile, Y)
    assert list(model.feature_names_in_) == list(frame)
    assert_allclose(model.coef_, OrderedElasticNet(0.05, tol=1e-12).fit(X, Y).coef_, atol=1e-5)


def test_the_two_stacks_nest():
    top = hstack([X[:40, :3], X[:40, 3:6]])
    pile = hstack([vstack([top, vstack([X[40:50, :6], X[50:, :6]])]), X[:, 6]])
    model = OrderedElasticNet(0.05, tol=1e-12).fit(pile, Y)
    assert_allclose(model.coef_, OrderedElasticNet(0.05, tol=1e-12).fit(X, Y).coef_, atol=1e-5)
    assert_allclose(model.predict(pile), model.predict(X), rtol=1e-12)


def test_vectors_in_memory_keep_their_values():
    assert_array_equal(vstack([Y[:3], list(Y[3:])]), Y)
    assert vstack([[1, 2], ["a"]]).tolist() == [1, 2, "a"]


def test_a_gap_is_placed_by_its_row_in_the_whole():
    bad = X[50:].copy()
    bad[4, 2] = np.nan
    with pytest.raises(DataError, match="row 54, column 2"):
        OrderedElasticNet(0.05).fit(vstack([X[:50], bad]), Y)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([], "the list is empty"),
        ([X, X[:, :6]], "part 1 of vstack has 6 columns, but part 0 has 7"),
        ([X, X, Y], "parts 0 and 2 of vstack, one is a vector"),
        ([pd.DataFrame({"a": Y, "b": Y}), pd.DataFrame({"a": Y, "c": Y})], "'b'.*'c'"),
    ],
)
def test_parts_that_do_not_fit_are_named(parts, message):
    with pytest.raises(DataError, match=message):
        vstack(parts)
