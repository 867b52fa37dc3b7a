"""The estimators within scikit-learn's selectors, ensembles and scorers."""

import warnings

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import BaggingClassifier
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score

import dask_ol2
from dask_ol2 import (
    DataWarning,
    OrderedElasticNet,
    OrderedLogisticRegression,
    OrderedLogisticRegressionCV,
    OrderedPoissonRegressor,
    OrderedPoissonRegressorCV,
    load_model,
    save_model,
)

RNG = np.random.default_rng(0)
X = RNG.normal(size=(120, 6))
SIGNAL = X[:, :3] @ [1.0, 0.3, 0.15] + 0.1 * RNG.normal(size=120)
OFFSET = np.log(RNG.uniform(0.1, 5, 120))
COUNTS = RNG.poisson(np.exp(SIGNAL + OFFSET))


@pytest.mark.parametrize(
    ("name", "y"),
    [
        ("OrderedElasticNet", SIGNAL),
        ("OrderedElasticNetCV", SIGNAL),
        ("OrderedElasticNetClassifier", SIGNAL > 0),
        ("OrderedLogisticRegression", SIGNAL > 0),
        ("OrderedLogisticRegressionCV", np.digitize(SIGNAL, [-0.5, 0.5])),
        ("OrderedPoissonRegressor", np.exp(SIGNAL)),
    ],
)
def test_select_from_model_keeps_all_that_an_l1_model_selects(name, y):
    given = (
        {"alphas": [0.02], "l1_ratio": [1.0]} if "CV" in name else {"alpha": 0.02, "l1_ratio": 1}
    )
    selector = SelectFromModel(getattr(dask_ol2, name)(**given)).fit(X, y)
    sizes = np.abs(np.atleast_2d(selector.estimator_.coef_)).sum(axis=0)
    assert 0 < sizes[sizes > 0].min() < sizes.mean()  # which the other default would drop
    assert_array_equal(selector.get_support(), sizes > 0)
    assert_array_equal(
        SelectFromModel(selector.estimator_, prefit=True).transform(X), X[:, sizes > 0]
    )


def test_select_from_model_cuts_an_elastic_net_at_the_mean():
    selector = SelectFromModel(OrderedElasticNet(0.02)).fit(X, SIGNAL)
    assert selector.threshold_ == pytest.approx(np.abs(selector.estimator_.coef_).mean())


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("intercept", [True, False])
def test_bagging_with_a_rare_class_equals_that_of_logistic_regression(count, intercept):
    y = (SIGNAL > 0) * (count - 2)
    y[0] = count - 1
    ours = OrderedLogisticRegression(0.05, l1_ratio=0, sequence="constant", tol=1e-7)
    found, expected = (
        BaggingClassifier(model.set_params(fit_intercept=intercept), 6, random_state=1).fit(X, y)
        for model in (ours, LogisticRegression(C=1 / (0.05 * 120), tol=1e-10))
    )
    assert any(0 not in rows for rows in found.estimators_samples_)
    assert_allclose(found.predict_proba(X), expected.predict_proba(X), atol=1e-3)
    assert found.decision_function(X).shape == expected.decision_function(X).shape


def test_balancing_passes_over_a_class_with_no_weight():
    y = np.digitize(SIGNAL, [0.5, 1.5])
    model = OrderedLogisticRegression(50, class_weight="balanced").fit(X, y, y < 2)
    assert_allclose(model.predict_proba(X[:1]), [[0.5, 0.5, 0]], atol=1e-4)


def test_a_class_with_no_weight_in_a_fold_is_named_by_its_label():
    y, weights = np.tile(["ant", "bee", "wasp"], 40), np.ones(120)
    weights[5::3] = 0
    with pytest.warns(DataWarning, match="class 'wasp' has no weight in the training rows"):
        model = OrderedLogisticRegressionCV([50.0], cv=2).fit(X, y, weights)
    assert_allclose(model.predict_proba(X[:1]), np.array([[40, 40, 1]]) / 81, atol=1e-4)


@pytest.mark.parametrize("scoring", [None, "neg_mean_poisson_deviance"])
def test_a_scorer_that_forgets_the_offset_is_warned(scoring):
    model, params = OrderedPoissonRegressor(), {"offset": OFFSET}
    with pytest.warns(DataWarning, match="scored without one"):
        cross_val_score(model, X, COUNTS, scoring=scoring, cv=2, params=params)
    with pytest.warns(DataWarning, match="scored without one"):
        GridSearchCV(model, {"alpha": [0.1]}, scoring=scoring, cv=2).fit(X, COUNTS, **params)


def test_held_out_predictions_that_forget_the_offset_are_warned():
    with pytest.warns(DataWarning, match="scored without one"):
        cross_val_predict(OrderedPoissonRegressor(), X, COUNTS, cv=2, params={"offset": OFFSET})


def test_a_saved_model_remembers_its_offset_and_gives_rates_in_silence(tmp_path):
    save_model(OrderedPoissonRegressor().fit(X, COUNTS, offset=OFFSET), tmp_path / "m")
    model = load_model(tmp_path / "m")
    with pytest.warns(DataWarning, match="scored without one"):
        model.score(X, COUNTS)
    with warnings.catch_warnings(action="error"):
        assert_allclose(model.predict(X), np.exp(X @ model.coef_ + model.intercept_))
        model.fit(X, COUNTS).score(X, COUNTS)


@pytest.mark.parametrize("model", [OrderedPoissonRegressor(), OrderedPoissonRegressorCV(3, cv=2)])
@pytest.mark.parametrize("requested", [False, True])
def test_metadata_routing_gives_the_offset_to_fit_and_score(model, requested):
    model, expected = sklearn.clone(model), []
    for train, test in KFold(2).split(X):
        model.fit(X[train], COUNTS[train], offset=OFFSET[train])
        expected.append(model.score(X[test], COUNTS[test], offset=OFFSET[test]))
    with sklearn.config_context(enable_metadata_routing=True):
        if requested:
            model.set_fit_request(offset=True).set_score_request(offset=True)
        found = cross_val_score(model, X, COUNTS, cv=2, params={"offset": OFFSET})
    assert_allclose(found, expected)
