"""Wide ridges of the other losses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import dask_ol2 as ol2
from tests.reference import regression, to_zarr

#: Too little to cache any of the store.
TIGHT = "5MB"
pytestmark = pytest.mark.filterwarnings("ignore:The smallest alpha")


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    X, y = regression(60, 3000)
    X[1] = X[0]
    return X, y, to_zarr(tmp_path_factory.mktemp("wide"), X, (60, 300))


def classes_of(y, count):
    return np.digitize(y, np.quantile(y, np.arange(1, count) / count))


@pytest.mark.parametrize("count", [2, 3, None])
@pytest.mark.slow
def test_a_plain_ridge_is_scikit_learns_and_takes_five_passes(wide, count):
    X, y, matrix = wide
    weights = np.random.default_rng(0).uniform(0.5, 1.5, 60)
    given = {"l1_ratio": 0, "sequence": "constant", "tol": 1e-9, "memory_limit": TIGHT}
    if count:
        y, ours = classes_of(y, count), ol2.OrderedLogisticRegression(2, **given)
        theirs = LogisticRegression(C=1 / (2 * weights.sum()), tol=1e-12, max_iter=5000)
    else:
        y, ours = np.round(np.exp(y / 4)), ol2.OrderedPoissonRegressor(2, **given)
        theirs = PoissonRegressor(alpha=2, tol=1e-12, max_iter=5000)
    assert ours.fit(matrix, y, weights).n_passes_ <= 5
    assert ours.converged_
    assert_allclose(ours.coef_, theirs.fit(X, y, weights).coef_, atol=2e-6)


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("more", [{}, {"unpenalized": [0, 7]}, {"fit_intercept": False}])
def test_an_ordered_one_takes_few_more_and_agrees_with_products(wide, count, more):
    X, y, matrix = wide
    model = ol2.OrderedLogisticRegression(0.5, l1_ratio=0, standardize=True, **more)
    found = clone(model).set_params(memory_limit=TIGHT).fit(matrix, classes_of(y, count))
    expected = model.set_params(strategy="matrix_free").fit(X, classes_of(y, count))
    assert found.n_passes_ <= 20
    assert [name for name, _ in found.plan_.solvers] == ["dual_ridge"]
    assert found.objective_ == pytest.approx(expected.objective_, rel=2e-6)


def test_the_fits_of_a_search_share_their_passes(wide):
    X, y, matrix = wide
    search = ol2.OrderedLogisticRegressionCV([30, 3, 0.3], l1_ratio=0, cv=3)
    found = clone(search).set_params(memory_limit="12MB").fit(matrix, classes_of(y, 2))
    expected = search.set_params(strategy="matrix_free").fit(X, classes_of(y, 2))
    assert found.n_passes_ <= 50
    assert_allclose(found._test_errors, expected._test_errors, rtol=1e-3)


def test_where_the_kernel_has_too_few_digits_newton_steps_finish_the_fit(wide):
    X, y, _ = wide
    X = X * np.where(np.arange(3000) == 5, 1e6, 1.0)
    model = ol2.OrderedLogisticRegression(0.5, l1_ratio=0).fit(X, classes_of(y, 2))
    freed = ol2.OrderedLogisticRegression(0.5, l1_ratio=0, unpenalized=[5]).fit(X, classes_of(y, 2))
    assert model.converged_
    assert model.objective_ == pytest.approx(freed.objective_, rel=1e-3)
