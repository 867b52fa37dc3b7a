import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import ElasticNet, RidgeClassifier
from sklearn.model_selection import StratifiedKFold

from dask_ol2 import (
    DataError,
    MemoryLimitError,
    OrderedElasticNet,
    OrderedElasticNetClassifier,
    OrderedElasticNetClassifierCV,
)
from tests.reference import leukemia, regression, to_zarr

X, SIGNAL = regression(90, 6)
CODES = np.argsort(np.argsort(SIGNAL)) // 30
WORDS = np.array(["low", "middle", "top"])[CODES]


@pytest.mark.parametrize("y", [CODES > 0, CODES])
def test_with_no_l1_weight_it_is_the_ridge_classifier(y):
    model = OrderedElasticNetClassifier(0.1, l1_ratio=0, sequence="constant", tol=1e-12).fit(X, y)
    expected = RidgeClassifier(0.1 * len(X)).fit(X, y)
    assert_allclose(model.coef_, expected.coef_, atol=1e-7, strict=True)
    assert_allclose(model.intercept_, expected.intercept_, atol=1e-7, strict=True)
    assert_allclose(model.decision_function(X), expected.decision_function(X), atol=1e-6)
    assert_array_equal(model.predict(X), expected.predict(X), strict=True)


@pytest.mark.slow
def test_the_leukemia_model_has_287_genes_and_no_test_error(data_folder):
    X, y = leukemia(data_folder)
    model = OrderedElasticNetClassifier(1 / len(y), l1_ratio=0.1, standardize=True, tol=1e-9)
    model.fit(X, y)
    assert model.objective_ == pytest.approx(0.59530387, rel=1e-7)
    assert np.count_nonzero(model.coef_) == 287
    assert model.score(*leukemia(data_folder, "leu.t.bz2")) == 1


@pytest.mark.parametrize(
    "classes",
    [
        np.array(["a", "b"]),
        np.array([b"a", b"b"]),
        np.array([3, 8], dtype=object),
        np.array([0.5, 1.5]),
        np.array([False, True]),
        np.array(["2020-01-01", "2021-01-01"], dtype="datetime64[D]"),
    ],
)
def test_labels_of_any_type_come_back_as_they_were_given(classes):
    y = classes[(CODES > 0).astype(int)]
    model = OrderedElasticNetClassifier(0.01).fit(X, y)
    signs = OrderedElasticNet(0.01).fit(X, np.where(CODES > 0, 1, -1)).predict(X)
    expected = classes[(signs > 0).astype(int)]
    for given in (X, da.from_array(X, 40)):
        assert_array_equal(np.asarray(model.predict(given)), expected, strict=True)
        assert model.score(given, y) == pytest.approx(np.mean(expected == y))


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["gram", "kernel", "working_set", "matrix_free"])
def test_one_versus_rest_is_a_regression_for_each_class(client, tmp_path, strategy):
    stored = to_zarr(tmp_path / "X", X, (45, 6))
    model = OrderedElasticNetClassifier(0.02, tol=1e-10, strategy=strategy, client=client)
    model.fit(stored, WORDS)
    singles = [OrderedElasticNet(0.02, tol=1e-10).fit(X, 2 * (k == CODES) - 1) for k in range(3)]
    assert_allclose(model.coef_, [single.coef_ for single in singles], atol=1e-4)
    assert model.objective_ == pytest.approx(sum(single.objective_ for single in singles))
    assert strategy != "gram" or model.n_passes_ == 1
    scores = np.column_stack([single.predict(X) for single in singles])
    assert_allclose(model.decision_function(stored).compute(scheduler=client), scores, atol=1e-3)


@pytest.mark.filterwarnings("ignore:The data type")
def test_labels_may_be_stored_or_lazy(tmp_path):
    expected, w = OrderedElasticNetClassifier(0.02).fit(X, WORDS), np.arange(90)
    share = np.average(expected.predict(X) == WORDS, weights=w)
    for y in (
        to_zarr(tmp_path / "fixed", WORDS, (20,)),
        to_zarr(tmp_path / "varying", WORDS.astype("T"), (20,)),
        WORDS.astype("T"),
        da.from_array(WORDS, 20),
        pd.Series(WORDS, dtype="category"),
        dd.from_pandas(pd.Series(WORDS), npartitions=2),
    ):
        model = OrderedElasticNetClassifier(0.02).fit(X, y)
        assert model.predict(X).tolist() == expected.predict(X).tolist()
        assert model.score(da.from_array(X, 25), y, w) == pytest.approx(share)
        assert model.score(X, y, w) == pytest.approx(share)


def test_the_search_stratifies_and_scores_the_squared_error_on_signs():
    order = np.argsort(CODES)  # unstratified folds would each lack a class
    A, codes, alphas = X[order], CODES[order], [0.3, 0.03]
    model = OrderedElasticNetClassifierCV(alphas, cv=3, sequence="constant", tol=1e-12)
    model.fit(A, codes)
    signs = np.where(codes[:, None] == np.arange(3), 1, -1)

    def error(alpha, train, test):
        fit = ElasticNet(alpha, tol=1e-12).fit(A[train], signs[train])
        return np.mean((fit.predict(A[test]) - signs[test]) ** 2)

    folds = list(StratifiedKFold(3).split(A, codes))
    assert_allclose(model.mse_path_, [[error(a, *f) for f in folds] for a in alphas], rtol=1e-6)
    assert model.coef_path_.shape == (3, 6, 2)
    assert_array_equal(model.coef_path_[:, :, alphas.index(model.alpha_)], model.coef_)
    assert model.n_passes_ == 1


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (["a", None, "b"], "None at row 1"),
        (pd.Series(["a", None, "b"], dtype="string"), "<NA> at row 1"),
        (["a", np.nan, "b"], "nan at row 1"),
        ([0, np.nan, 1], "nan at row 1"),
        (np.ma.array([0, 1, 1], mask=[0, 1, 0]), "Row 1 of the target is masked"),
        (np.array(["a", 1, "b"], dtype=object), "one sortable type"),
        (["a", "a", "a"], "one class, 'a'"),
        ([0.1, 0.2, 0.3], "continuous"),
        ([[0, 1]] * 3, r"shape \(3, 2\)"),
        ([0, 1], "lengths differ"),
    ],
)
def test_unusable_labels_are_refused(y, message):
    with pytest.raises(DataError, match=message):
        OrderedElasticNetClassifier().fit(X[:3], y)


def test_a_class_for_every_row_of_many_is_refused_at_once():
    with pytest.raises(MemoryLimitError, match="1,000,000 classes"):
        OrderedElasticNetClassifier().fit(np.ones((10**6, 1)), np.arange(10**6))


def test_scoring_text_classes_against_codes_is_an_error_and_not_zero():
    model = OrderedElasticNetClassifier(0.02).fit(X, WORDS)
    with pytest.raises(DataError, match="another type"):
        model.score(X, CODES)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_scoring_refuses_negative_weights(wrap):
    model = OrderedElasticNetClassifier(0.02).fit(X, WORDS)
    with pytest.raises(DataError, match="must not be negative"):
        model.score(wrap(X), WORDS, np.arange(90) - 1)
