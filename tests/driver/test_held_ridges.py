"""A search of plain ridges in memory takes products, until a square would be the cheaper."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, cross_val_score

from dask_ol2 import OrderedRidgeCV, native
from dask_ol2.design.passes import memory_plan
from dask_ol2.driver import costs

pytestmark = pytest.mark.skipif(native.routines is None, reason="the C routines were not built")


@pytest.mark.filterwarnings("ignore:The smallest alpha")
@pytest.mark.parametrize(
    ("shape", "alphas", "strategy"),
    [
        ((90, 300), [1e5, 3e4], "matrix_free"),
        ((90, 300), [1e5, 1e3, 10, 1], "kernel"),
        ((200, 150), [1e5, 1e3, 10, 1], "gram"),
    ],
)
def test_weak_ridges_are_handed_to_a_square_with_the_same_answer(
    monkeypatch, shape, alphas, strategy
):
    monkeypatch.setattr(costs, "SMALL_SIDE", 0)
    monkeypatch.setattr(costs, "RIDGE_PRODUCTS", (0, 0))
    monkeypatch.setattr(memory_plan, "THREAD_ENTRIES", 1)  # as if the matrix were large
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape) + 1
    y = X @ rng.standard_normal(shape[1]) + rng.standard_normal(shape[0])
    model = OrderedRidgeCV(alphas, sequence="constant", cv=KFold(3), tol=1e-10)
    model.fit(X, y)
    assert model.strategy_ == strategy
    assert ("products proved slow" in model.plan_.reason) == (strategy != "matrix_free")
    scoring = {"cv": KFold(3), "scoring": "neg_mean_squared_error"}
    errors = [-cross_val_score(Ridge(alpha), X, y, **scoring) for alpha in alphas]
    np.testing.assert_allclose(model.mse_path_, errors, rtol=1e-4)
    np.testing.assert_allclose(model.coef_, Ridge(model.alpha_).fit(X, y).coef_, atol=1e-4)


@pytest.mark.filterwarnings("ignore:The smallest alpha")
def test_a_covariate_is_projected_out_and_does_not_change_the_route(monkeypatch):
    monkeypatch.setattr(costs, "SMALL_SIDE", 0)
    monkeypatch.setattr(costs, "RIDGE_PRODUCTS", (0, 0))
    rng = np.random.default_rng(0)
    X = rng.standard_normal((90, 300)) + 1
    y = X @ rng.standard_normal(300) + 20 * X[:, 0]
    model = OrderedRidgeCV([1e5, 3e4], sequence="constant", cv=3, tol=1e-12, unpenalized=[0])
    assert model.fit(X, y).strategy_ == "matrix_free"
    Z, weights = np.c_[np.ones(90), X], np.r_[0, 0, np.full(299, model.alpha_)]
    exact = np.linalg.solve(Z.T @ Z + np.diag(weights), Z.T @ y)
    np.testing.assert_allclose(np.r_[model.intercept_, model.coef_], exact, atol=1e-5)
