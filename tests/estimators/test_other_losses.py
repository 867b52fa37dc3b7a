"""The logistic and Poisson estimators, and free columns and signs on every estimator."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import ElasticNet, LogisticRegression, PoissonRegressor, Ridge
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error
from sklearn.model_selection import KFold, StratifiedKFold
from sortedl1 import Slope

import dask_ol2
from dask_ol2 import (
    DataError,
    OrderedElasticNet,
    OrderedElasticNetClassifier,
    OrderedElasticNetCV,
    OrderedLogisticRegression,
    OrderedLogisticRegressionCV,
    OrderedPoissonRegressor,
    OrderedPoissonRegressorCV,
    OrderedRidge,
    load_model,
    plots,
    save_model,
)
from tests.losses import study
from tests.reference import to_zarr

PLAIN = {"sequence": "constant", "tol": 1e-11}
WEIGHTS = 0.5 + np.arange(120) % 3
NAMES = np.array(["ant", "bee", "cow"])


def labelled(loss, n=120, p=6):
    X, codes = study(loss, n, p)
    return X, NAMES[codes.astype(int)]


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
@pytest.mark.parametrize("class_weight", [None, "balanced", {"bee": 3}])
def test_a_plain_ridge_is_scikit_learns_logistic_regression(loss, class_weight):
    X, y = labelled(loss)
    ours = OrderedLogisticRegression(0.05, l1_ratio=0, class_weight=class_weight, **PLAIN)
    total = WEIGHTS @ np.where(y == "bee", 3 if isinstance(class_weight, dict) else 1, 1)
    theirs = LogisticRegression(C=1 / (0.05 * total), class_weight=class_weight, tol=1e-10)
    ours.fit(X, y, WEIGHTS), theirs.fit(X, y, WEIGHTS)
    for name in "coef_", "intercept_":
        assert getattr(ours, name).shape == getattr(theirs, name).shape
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=2e-5)
    for name in "predict_proba", "predict_log_proba", "decision_function":
        assert_allclose(getattr(ours, name)(X), getattr(theirs, name)(X), atol=1e-4)
    assert_array_equal(ours.predict(X), theirs.predict(X))


def test_a_plain_ridge_is_scikit_learns_poisson_regressor():
    X, y = study("poisson", 120, 6)
    ours = OrderedPoissonRegressor(0.1, l1_ratio=0, **PLAIN).fit(X, y, WEIGHTS)
    theirs = PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(X, y, WEIGHTS)
    assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-5)
    assert ours.score(X, y, WEIGHTS) == pytest.approx(theirs.score(X, y, WEIGHTS))


def test_an_offset_is_a_rate_weighted_by_its_exposure(tmp_path):
    X, y = study("poisson", 120, 6)
    offset, alpha = np.log(WEIGHTS), 0.1 * 120 / WEIGHTS.sum()
    ours = OrderedPoissonRegressor(0.1, l1_ratio=0, **PLAIN).fit(X, y, offset=offset)
    theirs = PoissonRegressor(alpha=alpha, solver="newton-cholesky", tol=1e-12)
    theirs.fit(X, y / WEIGHTS, WEIGHTS)
    stored = [to_zarr(tmp_path / f"{k}", v, (50,) * v.ndim) for k, v in enumerate((X, y, offset))]
    for rows, counts, added in (X, y, offset), stored:
        assert_allclose(ours.predict(rows, added), WEIGHTS * theirs.predict(X), rtol=1e-5)
        expected = theirs.score(X, y / WEIGHTS, WEIGHTS)
        assert ours.score(rows, counts, offset=added) == pytest.approx(expected)
    with pytest.raises(DataError, match="offset has 3"):
        ours.predict(X, offset[:3])


@pytest.mark.parametrize(
    ("loss", "kind"),
    [("logistic", OrderedLogisticRegression), ("poisson", OrderedPoissonRegressor)],
)
def test_a_lasso_is_sortedl1s(loss, kind):
    X, y = study(loss, 120, 12)
    ours = kind(0.01, l1_ratio=1, tol=1e-11).fit(X, y)
    # For counts it stalls short of this tolerance within 100 iterations, and would run 100,000.
    theirs = Slope(lam=ours.sequence_, alpha=0.01, loss=loss, tol=1e-8, max_iter=1000).fit(X, y)
    assert_allclose(ours.coef_.ravel(), np.ravel(theirs.coef_), atol=1e-4)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(OrderedElasticNet(0.1), ElasticNet(0.1)), (OrderedRidge(30.0), Ridge(30.0))],
)
def test_positive_is_scikit_learns(ours, theirs):
    X, y = study("squared", 120, 8)
    ours.set_params(positive=True, **PLAIN).fit(X, y)
    theirs.set_params(positive=True, tol=1e-12).fit(X, y)
    assert 0 < np.count_nonzero(theirs.coef_) < 8
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)


def test_free_columns_are_named_in_a_frame_and_as_if_regressed_out():
    X, y = study("squared", 120, 6)
    frame, free = pd.DataFrame(X, columns=list("abcdef")), np.c_[np.ones(120), X[:, [1, 4]]]
    rest = np.eye(120) - free @ np.linalg.pinv(free)
    expected = OrderedElasticNet(0.2, tol=1e-11).fit(rest @ X[:, [0, 2, 3, 5]], rest @ y)
    whole = OrderedElasticNet(0.2, unpenalized=["e", 1], tol=1e-11).fit(frame, y)
    growing = clone(whole).fit(frame[:50], y[:50]).partial_fit(frame[50:], y[50:])
    for model in whole, growing:
        assert_allclose(model.coef_[[0, 2, 3, 5]], expected.coef_, atol=1e-6)
        assert_allclose((y - model.predict(frame)) @ free, 0, atol=1e-6)
    with pytest.raises(ValueError, match="'age', but the data has no such column"):
        OrderedElasticNet(unpenalized=["age"]).fit(frame, y)


def test_each_class_of_the_least_squares_classifier_has_its_own_free_coefficients():
    X, y = labelled("multinomial")
    model = OrderedElasticNetClassifier(0.05, unpenalized=[0], tol=1e-11).fit(X, y)
    for name, coef in zip(NAMES, model.coef_, strict=True):
        alone = OrderedElasticNet(0.05, unpenalized=[0], tol=1e-11).fit(X, 2 * (y == name) - 1)
        assert_allclose(coef, alone.coef_, atol=1e-6)


KINDS = {
    "squared": (OrderedElasticNetCV, OrderedElasticNet),
    "logistic": (OrderedLogisticRegressionCV, OrderedLogisticRegression),
    "multinomial": (OrderedLogisticRegressionCV, OrderedLogisticRegression),
    "poisson": (OrderedPoissonRegressorCV, OrderedPoissonRegressor),
}


def deviance(model, X, y, w):
    if hasattr(model, "predict_proba"):
        return 2 * log_loss(y, model.predict_proba(X), sample_weight=w)
    poisson = isinstance(model, OrderedPoissonRegressor)
    return (mean_poisson_deviance if poisson else mean_squared_error)(
        y, model.predict(X), sample_weight=w
    )


@pytest.mark.slow
@pytest.mark.parametrize("loss", KINDS)
@pytest.mark.parametrize("where", ["memory", "rows", "columns", "cluster"])
def test_a_searchs_errors_are_those_of_refitting_each_fold(tmp_path, client, loss, where):
    (X, y), (search, single), cv = study(loss, 120, 8), KINDS[loss], KFold(3)
    X *= np.linspace(1, 2, 120)[:, None]
    shared, alphas = {"standardize": True, "unpenalized": [2], "tol": 1e-10}, [0.1, 0.01, 0.001]
    stored = to_zarr(tmp_path, X, (120, 2) if where == "columns" else (32, 8))
    model = search(alphas, cv=cv, client=client if where == "cluster" else None, **shared)
    model.set_params(strategy="kernel" if where == "columns" else "auto")
    model.fit(X if where == "memory" else stored, y, WEIGHTS)
    expected = [
        [
            deviance(single(alpha, **shared).fit(X[a], y[a], WEIGHTS[a]), X[b], y[b], WEIGHTS[b])
            for a, b in cv.split(X)
        ]
        for alpha in alphas
    ]
    found = model.mse_path_ if loss == "squared" else model.deviance_path_
    assert_allclose(found, expected, rtol=1e-4)
    assert_allclose(
        model.coef_path_[..., 1], single(0.01, **shared).fit(X, y, WEIGHTS).coef_, atol=1e-4
    )
    if loss == "squared" and where != "columns":
        assert model.n_passes_ == 1


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["logistic", "multinomial", "poisson"])
def test_a_default_search_stops_early_in_any_units_and_beats_the_empty_model(loss):
    X, y = study(loss, 300, 20)
    model = KINDS[loss][0]().fit(X, y)
    scaled = KINDS[loss][0]().fit(X * np.geomspace(1e-3, 1e3, 20), y)
    errors = model.deviance_path_.mean(axis=1)
    assert model.alphas_[-6] == model.alpha_
    assert max(errors.min(), scaled.deviance_path_.mean(axis=1).min()) < 0.93 * errors[0]


def test_a_fold_of_zero_counts_is_ordinary():
    X, y = study("poisson", 120, 4)
    y[:40] = 0
    assert np.isfinite(OrderedPoissonRegressorCV(10, cv=3).fit(X, y).deviance_path_).all()
    y[:80] = 0
    errors = OrderedPoissonRegressorCV(10, cv=3).fit(X, y).deviance_path_
    assert_array_equal(np.isnan(errors).all(axis=0), [False, False, True])


def test_a_class_that_a_fold_lacks_is_named():
    X, y = labelled("multinomial")
    X, y = X[y.argsort()], np.sort(y)
    with pytest.raises(DataError, match="fold 0 lack the class 'ant'"):
        OrderedLogisticRegressionCV(cv=KFold(2)).fit(X, y)
    assert OrderedLogisticRegressionCV(5, cv=StratifiedKFold(2)).fit(X, y).converged_


@pytest.mark.parametrize("class_weight", ["even", {"wasp": 2}, {"ant": -1}])
def test_bad_class_weights_are_refused(class_weight):
    with pytest.raises(ValueError, match="class_weight"):
        OrderedLogisticRegression(class_weight=class_weight).fit(*labelled("logistic"))


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_probabilities_of_a_store_are_lazy(tmp_path, loss):
    X, y = labelled(loss)
    model = OrderedLogisticRegression().fit(X, y)
    lazy = model.predict_proba(to_zarr(tmp_path, X, (50, 6)))
    assert lazy.shape == (120, model.classes_.size)
    assert_allclose(lazy.compute(scheduler="sync"), model.predict_proba(X))


@pytest.mark.parametrize(
    ("name", "loss", "options", "version"),
    [
        ("LogisticRegression", "logistic", {"class_weight": {0.0: 2}}, 2),
        ("LogisticRegressionCV", "logistic", {"alphas": 4, "patience": None}, 2),
        ("LogisticRegressionCV", "multinomial", {"alphas": 4, "unpenalized": [1]}, 2),
        ("PoissonRegressorCV", "poisson", {"alphas": 4}, 2),
        ("LassoCV", "squared", {"alphas": 4, "positive": True}, 2),
        ("LassoCV", "squared", {"alphas": 4}, 1),
    ],
)
def test_a_model_is_saved_in_the_lowest_format_and_drawn(tmp_path, name, loss, options, version):
    X, y = study(loss, 120, 6)
    model = getattr(dask_ol2, f"Ordered{name}")(**options).fit(X, y)
    save_model(model, tmp_path / "m")
    again = load_model(tmp_path / "m")
    assert json.loads(zipfile.Path(tmp_path / "m", "model.json").read_text())["version"] == version
    assert again.get_params() == model.get_params()
    for key, value in vars(model).items():
        if isinstance(value, np.ndarray):
            assert_array_equal(getattr(again, key), value, strict=True)
    assert plots.coefficients(again, ax=Figure().subplots()).patches
    if name.endswith("CV"):
        assert plots.path(again, ax=Figure().subplots()).lines
        label = plots.cv_curve(again, ax=Figure().subplots()).get_ylabel()
        assert ("deviance" in label) == (loss != "squared")
