import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import ElasticNet

from dask_ol2 import (
    DataError,
    MemoryLimitError,
    OrderedElasticNet,
    OrderedElasticNetClassifier,
    OrderedLasso,
    OrderedRidge,
    load_model,
    save_model,
)
from tests.reference import regression, to_zarr

X, Y = regression(60, 7)
W = np.random.default_rng(0).uniform(0.1, 2, 60)


@settings(max_examples=30)
@given(
    cuts=st.sets(st.integers(1, 59), max_size=4),
    kind=st.sampled_from([OrderedRidge, OrderedLasso, OrderedElasticNet]),
    centre=st.booleans(),
    standardize=st.booleans(),
)
def test_rows_in_any_batches_give_the_fit_of_all(cuts, kind, centre, standardize):
    model = kind(0.1, fit_intercept=centre, standardize=standardize, tol=1e-10)
    expected = clone(model).fit(X, Y, W)
    for rows in np.split(np.arange(60), sorted(cuts)):
        model.partial_fit(X[rows], Y[rows], W[rows])
    assert_allclose(model.predict(X), expected.predict(X), atol=1e-4)
    assert model.objective_ == pytest.approx(expected.objective_, rel=1e-9)
    assert model.n_samples_seen_ == 60


def test_rows_from_a_store_can_follow_a_fit_and_a_new_alpha(client, tmp_path):
    far = X + 1e6
    model = OrderedElasticNet(sequence="constant", tol=1e-10, client=client).fit(far[:25], Y[:25])
    model.set_params(alpha=0.05).partial_fit(to_zarr(tmp_path / "X", far[25:], (9, 7)), Y[25:])
    assert_allclose(model.coef_, ElasticNet(0.05, tol=1e-12).fit(far, Y).coef_, atol=1e-6)
    assert model.n_passes_ == 1


def test_fit_forgets_the_earlier_rows():
    model = OrderedRidge(tol=1e-12).partial_fit(X, -Y).fit(X[:30], Y[:30])
    model.partial_fit(X[30:], Y[30:])
    assert_allclose(model.coef_, OrderedRidge(tol=1e-12).fit(X, Y).coef_, atol=1e-6)


def test_a_sequence_by_rows_counts_all_the_rows_so_far():
    X, y = regression(300, 30)
    model = OrderedLasso(0.1, sequence="gaussian")
    expected = clone(model).fit(X, y)
    model.partial_fit(X[:200], y[:200]).partial_fit(X[200:], y[200:])
    assert_array_equal(model.sequence_, expected.sequence_)


def test_a_refused_batch_loses_nothing():
    model = OrderedRidge(tol=1e-12).partial_fit(X[:30], Y[:30])
    for bad, message in ((X[30:] * np.nan, "NaN"), (X[30:, 1:], "6 features")):
        with pytest.raises(DataError, match=message):
            model.partial_fit(bad, Y[30:])
    model.partial_fit(X[30:], Y[30:])
    assert_allclose(model.coef_, OrderedRidge(tol=1e-12).fit(X, Y).coef_, atol=1e-6)


def test_batches_of_one_class_each_give_the_classifier_of_all():
    y = np.array(["a", "b", "c"])[np.digitize(Y, [2, 5])]
    model = OrderedElasticNetClassifier(0.02, tol=1e-10)
    expected = clone(model).fit(X, y)
    with pytest.raises(ValueError, match="needs classes"):
        model.partial_fit(X, y)
    for label in "abc":
        model.partial_fit(X[y == label], y[y == label], classes=["c", "a", "b"])
    assert_allclose(model.decision_function(X), expected.decision_function(X), atol=1e-4)
    with pytest.raises(DataError, match="label d at row 1"):
        model.partial_fit(X[:2], ["a", "d"])
    with pytest.raises(ValueError, match="earlier rows had"):
        model.partial_fit(X[:2], ["a", "b"], classes=["a", "b"])


def test_partial_fit_says_when_p_by_p_does_not_fit():
    with pytest.raises(MemoryLimitError, match="partial_fit needs the 5,000 × 5,000 moments"):
        OrderedRidge(memory_limit="100MiB").partial_fit(*regression(5, 5000))


def test_partial_fit_says_when_there_are_no_earlier_moments(tmp_path):
    with pytest.raises(ValueError, match="this fit used kernel"):
        OrderedRidge(strategy="kernel").fit(X, Y).set_params(strategy="auto").partial_fit(X, Y)
    save_model(OrderedRidge().fit(X, Y), tmp_path / "m")
    with pytest.raises(ValueError, match="a model file holds none"):
        load_model(tmp_path / "m").partial_fit(X, Y)


@pytest.mark.parametrize(("name", "value"), [("strategy", "kernel"), ("checkpoint", "saved")])
def test_partial_fit_refuses_options_that_it_cannot_honour(name, value):
    with pytest.raises(ValueError, match=name):
        OrderedRidge(**{name: value}).partial_fit(X, Y)
