"""`scoring`, and the held-out scores of a report, are those that scikit-learn computes."""

import json
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import get_scorer, roc_auc_score
from sklearn.model_selection import KFold, LeaveOneOut

import dask_ol2 as ol2
from dask_ol2.estimators.held_out import Report
from tests.losses import study
from tests.reference import to_zarr

pytestmark = pytest.mark.filterwarnings("ignore:The smallest alpha")
FOLDS = KFold(3)
CASES = [
    ("OrderedElasticNet", "squared", "r2"),
    ("OrderedRidge", "squared", "neg_mean_absolute_error"),
    ("OrderedPoissonRegressor", "poisson", "neg_mean_absolute_error"),
    ("OrderedPoissonRegressor", "poisson", "r2"),
    ("OrderedLogisticRegression", "logistic", "roc_auc"),
    ("OrderedLogisticRegression", "multinomial", "balanced_accuracy"),
    ("OrderedElasticNetClassifier", "logistic", "roc_auc"),
    ("OrderedElasticNetClassifier", "multinomial", "accuracy"),
]


def fold_scores(model, scoring, X, y, weights):
    return [
        get_scorer(scoring)(model.fit(X[a], y[a], weights[a]), X[b], y[b], sample_weight=weights[b])
        for a, b in FOLDS.split(X)
    ]


@pytest.mark.parametrize(("kind", "loss", "scoring"), CASES)
@pytest.mark.parametrize("holder", ["memory", "rows", "columns"])
@pytest.mark.slow
def test_each_score_is_scikit_learns_and_the_best_wins(tmp_path, kind, loss, scoring, holder):
    A, y = study(loss, *((90, 200) if holder == "columns" else (150, 6)))
    A[:, 0] += 1e4
    X = A if holder == "memory" else to_zarr(tmp_path, A, (90, 50))
    weights, alphas = np.random.default_rng(0).uniform(0.5, 2, len(y)), [0.3, 0.15]
    form = {"tol": 1e-10, "unpenalized": [1]}
    if "Logistic" in kind:
        form["class_weight"] = {0: 3.0}
    relax, one = ({}, {}) if "Ridge" in kind else ({"relax": [0, 0.5]}, {"relax": 0.5})
    search = getattr(ol2, kind + "CV")(alphas, cv=FOLDS, scoring=scoring, **form, **relax)
    scores = search.fit(X, y, weights).score_path_
    expected = fold_scores(getattr(ol2, kind)(alphas[1], **form, **one), scoring, A, y, weights)
    assert_allclose(scores.reshape(-1, 3)[-1], expected, atol=3e-3)
    assert search.alpha_ == search.alphas_.flat[scores.mean(axis=-1).argmax()]


@pytest.mark.parametrize(
    ("model", "loss", "message"),
    [
        (ol2.OrderedLassoCV(scoring="roc_auc"), "squared", "does not suit a target of numbers"),
        (ol2.OrderedAutoClassifier(scoring="r2"), "logistic", "does not suit .* 2 classes"),
        (ol2.OrderedAutoClassifier(scoring="roc_auc"), "multinomial", "does not suit .* 3 classes"),
        (ol2.OrderedLassoCV(scoring="f1"), "squared", "scoring must be one of"),
        (
            ol2.OrderedAutoClassifier(scoring="roc_auc", cv=LeaveOneOut()),
            "logistic",
            "both classes",
        ),
    ],
)
def test_a_score_that_cannot_be_had_is_refused(model, loss, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*study(loss, 40, 3))


def reported(model, X, y, weights=None, tested=None):
    return model._fit(X, y, weights, None, {}, report=Report(tested))


def test_two_classes_get_their_auc_with_its_error_and_the_covariates_own():
    X, y = study("logistic", 300, 6)
    form = {"unpenalized": [0], "relax": 0.5, "tol": 1e-10}
    model = reported(ol2.OrderedLogisticRegressionCV([0.05], cv=FOLDS, **form), X, y)
    assert [score.metric for score in model._held_out] == ["accuracy", "roc_auc"]
    for metric, value, error, baseline in model._held_out:
        own = fold_scores(ol2.OrderedLogisticRegression(0.05, **form), metric, X, y, np.ones(300))
        alone = fold_scores(LogisticRegression(C=1e9), metric, X[:, :1], y, np.ones(300))
        expected = np.mean(own), np.std(own, ddof=1) / 3**0.5, np.mean(alone)
        assert_allclose((value, error, baseline), expected, atol=1e-3)


def test_rows_that_are_only_tested_get_the_final_models_score():
    (X, y), part = study("squared", 900, 6), np.arange(900) % 3
    cv = [((part == 0).nonzero()[0], (part == 1).nonzero()[0])]
    model = ol2.OrderedLassoCV(10, cv=cv, unpenalized=[0])
    (score,) = reported(model, X, y, 1.0 * (part < 2), 1.0 * (part == 2))._tested
    alone = LinearRegression().fit(X[part < 2, :1], y[part < 2])
    assert score.value == pytest.approx(model.score(X[part == 2], y[part == 2]))
    assert score.baseline == pytest.approx(alone.score(X[part == 2, :1], y[part == 2]))
    assert model._held_out[0].standard_error == pytest.approx(score.standard_error, rel=0.5)


def test_the_error_of_one_sets_auc_is_the_bootstraps():
    (X, y), part = study("logistic", 1500, 6), np.arange(1500) % 3
    model = ol2.OrderedLogisticRegressionCV([0.05], cv=3)
    auc = reported(model, X, y, 1.0 * (part < 2), 1.0 * (part == 2))._tested[1]
    scores, truth = model.decision_function(X[part == 2]), y[part == 2]
    draws = np.random.default_rng(0).integers(500, size=(200, 500))
    spread = np.std([roc_auc_score(truth[rows], scores[rows]) for rows in draws])
    assert (auc.value, auc.baseline) == pytest.approx((roc_auc_score(truth, scores), 0.5))
    assert auc.standard_error == pytest.approx(spread, rel=0.3)


@pytest.mark.parametrize(
    ("parameters", "version"), [({}, 1), ({"relax": [0, 1]}, 3), ({"scoring": "r2"}, 3)]
)
def test_only_a_model_that_uses_them_needs_the_newest_format(tmp_path, parameters, version):
    model = ol2.OrderedLassoCV(5, **parameters).fit(*study("squared", 60, 4))
    ol2.save_model(model, tmp_path / "model")
    with zipfile.ZipFile(tmp_path / "model") as file:
        assert json.loads(file.read("model.json"))["version"] == version
    loaded = ol2.load_model(tmp_path / "model")
    assert (loaded.get_params(), loaded.relax_) == (model.get_params(), model.relax_)
    assert_array_equal(loaded.score_path_, model.score_path_)
