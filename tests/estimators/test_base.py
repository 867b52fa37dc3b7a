import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import ElasticNet
from sklearn.model_selection import GridSearchCV, LeaveOneOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import dask_ol2
from dask_ol2 import (
    ConvergenceWarning,
    DataError,
    MemoryLimitError,
    OrderedElasticNet,
    OrderedElasticNetCV,
    OrderedLasso,
    OrderedLassoCV,
    OrderedRidge,
    Settings,
)
from dask_ol2.estimators.auto import Automatic
from tests.reference import regression

NAMES = [
    f"Ordered{kind}{form}"
    for kind in (
        "Ridge",
        "Lasso",
        "ElasticNet",
        "ElasticNetClassifier",
        "LogisticRegression",
        "PoissonRegressor",
    )
    for form in ("", "CV")
]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.filterwarnings("ignore::UserWarning:sklearn")
def test_every_estimator_passes_scikit_learns_checks(name):
    model = getattr(dask_ol2, name)(**({"alphas": 5, "cv": 3} if "CV" in name else {}))
    results = estimator_checks.check_estimator(model, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 50
    estimator_checks.check_dataframe_column_names_consistency(name, model)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["AutoRegressor", "AutoClassifier", "Selector"])
@pytest.mark.filterwarnings("ignore::UserWarning:sklearn")
def test_so_do_those_that_choose_for_themselves(name, monkeypatch):
    monkeypatch.setattr(Automatic, "alphas", 4)
    model = getattr(dask_ol2, f"Ordered{name}")(**{"n_splits" if name == "Selector" else "cv": 2})
    reason = "a weight of 2 is not two rows, once the rows are shuffled"
    failing = {f"check_sample_weight_equivalence_on_{k}_data": reason for k in ("dense", "sparse")}
    results = estimator_checks.check_estimator(model, on_skip=None, expected_failed_checks=failing)
    assert sum(result["status"] == "passed" for result in results) > 45


def test_a_grid_search_over_a_pipeline_scores_as_with_elastic_net():
    X, y = regression(60, 8)

    def scores(model):
        pipeline = make_pipeline(StandardScaler(), model)
        grid = {f"{pipeline.steps[1][0]}__alpha": [0.01, 0.1, 1]}
        return GridSearchCV(pipeline, grid, cv=3).fit(X, y).cv_results_["mean_test_score"]

    ours = OrderedElasticNet(sequence="constant", tol=1e-10)
    assert_allclose(scores(ours), scores(ElasticNet(tol=1e-12)), rtol=1e-6)


@pytest.mark.slow
def test_a_client_survives_cloning_and_copying_and_is_left_out_of_a_pickle(client):
    X, y = regression(30, 4)
    model = OrderedLasso(0.1, client=client).fit(X, y)
    assert model.plan_.memory_limit == 2 * 2**30  # the fixture's workers
    for twin in (clone(model), clone(make_pipeline(model))[0], copy.deepcopy(model)):
        assert twin.client is client
    assert not hasattr(clone(model), "coef_")
    revived = pickle.loads(pickle.dumps(model))
    assert revived.client is None
    assert model.client is client
    assert_array_equal(revived.predict(X), model.predict(X))


def test_printing_an_estimator_shows_no_credential():
    model = OrderedRidge(2.0, storage_options={"secret": "hunter2"})
    assert repr(model) == "OrderedRidge(alpha=2.0, storage_options={'secret': '***'})"
    assert model.storage_options == {"secret": "hunter2"}


SHARED = [
    *[("q", value) for value in (0, 1.5, "0.1", None, np.nan)],
    *[("l1_ratio", value) for value in (-0.1, 2, None)],
    *[("sequence", value) for value in ("oscar", None, 3, [1, 1], [1, 2, 0], [0, 0, 0])],
    *[("sequence", value) for value in ([1, 0, -1], [np.inf, 1, 1], [[1], [1, 2]])],
    ("fit_intercept", "yes"),
    ("standardize", 1),
    ("tol", 0),
    ("max_iter", 0),
    ("strategy", "fast"),
    ("settings", {}),
    ("client", "a scheduler"),
    ("memory_limit", "plenty"),
    ("checkpoint", 3),
    ("storage_options", "key"),
    ("progress", "bar"),
]
PLAIN = [*[("alpha", value) for value in (0, -1, np.inf, "1", True, [1.0])], ("q", [0.1, 0.2])]
SEARCHED = [
    *[("alphas", value) for value in (0, 0.5, [], [1, 0], [np.nan], "many", [[1], [1, 2]])],
    *[("cv", value) for value in (1, 2.5, "five", [], [([0], [])], [([0], [99])], [1, 2])],
    *[(name, value) for name in ("q", "l1_ratio") for value in ([], [0.5, 3])],
    ("selection", "cyclic"),
]


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [(OrderedElasticNet, *case) for case in SHARED + PLAIN]
    + [(OrderedElasticNetCV, *case) for case in SHARED + SEARCHED],
)
def test_an_invalid_parameter_is_named(kind, name, value):
    with pytest.raises((ValueError, TypeError), match=rf"\b{name} (must|has|gave)"):
        kind(**{name: value}).fit(*regression(20, 3))


def test_a_list_of_q_is_refused_where_q_shapes_nothing():
    with pytest.raises(ValueError, match="q is a list to search"):
        OrderedLassoCV(sequence="constant", q=[0.1, 0.2]).fit(*regression(20, 3))


def test_a_q_that_leaves_no_penalty_is_named():
    with pytest.raises(ValueError, match="q must be below 1 for a single feature"):
        OrderedRidge(q=1).fit(*regression(20, 1))


def test_more_folds_than_can_be_listed_are_refused_at_once():
    with pytest.raises(MemoryLimitError, match="3,000,000 folds"):
        OrderedLassoCV(cv=LeaveOneOut()).fit(np.ones((3_000_000, 1), "i1"), np.ones(3_000_000))


@pytest.mark.parametrize("model", [OrderedLasso(0.01), OrderedLassoCV([0.1, 0.01], cv=2)])
def test_a_fit_that_does_not_converge_warns_and_says_so(model):
    model.set_params(max_iter=2, settings=Settings(polish=False))
    with pytest.warns(ConvergenceWarning, match="max_iter=2") as caught:
        model.fit(*regression(40, 20))
    assert caught[0].filename == __file__
    assert not model.converged_
    assert model.gap_ > model.tol


def test_a_failed_fit_leaves_the_last_one_whole():
    X, y = regression(20, 3)
    model = OrderedRidge().fit(X, y)
    before = model.predict(X)
    with pytest.raises(DataError, match="NaN at row 0, column 0"):
        model.fit(np.full((20, 5), np.nan), y)
    assert_array_equal(model.predict(X), before)


@pytest.mark.slow
def test_what_workers_import_brings_no_scikit_learn():
    modules = "dask_ol2.estimators.prediction, dask_ol2.fitting.search"
    code = f"import sys, {modules}; print('sklearn' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
