import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.linear_model import ElasticNet, ElasticNetCV, Lasso, Ridge
from sortedl1 import Slope

from dask_ol2 import (
    OrderedElasticNet,
    OrderedElasticNetCV,
    OrderedLasso,
    OrderedPenalty,
    OrderedRidge,
    sequences,
)
from tests.reference import Reference, adult, eye, leukemia, regression

TIGHT = {"tol": 1e-12, "max_iter": 100_000}


def bh(p, q):
    return norm.ppf(1 - q * np.arange(1, p + 1) / (2 * p))


@pytest.fixture(scope="module")
def real(data_folder):
    X, y = adult(data_folder)
    return {
        "eye": eye(data_folder),
        "leukemia": leukemia(data_folder),
        "adult": (X[:3000].toarray(), y[:3000]),
    }


@pytest.mark.parametrize(("name", "alpha"), [("eye", 0.003), ("leukemia", 0.1), ("adult", 0.003)])
@pytest.mark.parametrize(
    ("ours", "theirs", "factor"),
    [(OrderedRidge, Ridge, 300), (OrderedLasso, Lasso, 1), (OrderedElasticNet, ElasticNet, 1)],
)
def test_a_constant_sequence_gives_scikit_learns_model(real, name, alpha, ours, theirs, factor):
    X, y = real[name]
    model = ours(alpha * factor, sequence="constant", tol=1e-10).fit(X, y)
    expected = theirs(alpha * factor, **TIGHT).fit(X, y)
    assert_allclose(model.predict(X), expected.predict(X), atol=1e-5)
    if (name, ours) != ("adult", OrderedLasso):  # its columns are dependent: no unique lasso
        assert_allclose(model.coef_, expected.coef_, atol=1e-6)


@pytest.mark.slow
def test_the_search_gives_the_grid_errors_and_model_of_elastic_net_cv(real):
    X, y = real["eye"]
    shared = {"alphas": 8, "l1_ratio": [0.2, 0.7], "cv": 3}
    model = OrderedElasticNetCV(sequence="constant", tol=1e-10, **shared).fit(X, y)
    expected = ElasticNetCV(tol=1e-8, max_iter=100_000, **shared).fit(X, y)
    assert_allclose(model.alphas_, expected.alphas_, rtol=1e-10)
    assert_allclose(model.mse_path_, expected.mse_path_, rtol=1e-4)
    assert (model.alpha_, model.l1_ratio_) == pytest.approx((expected.alpha_, expected.l1_ratio_))
    assert_allclose(model.coef_, expected.coef_, atol=1e-6)


@pytest.mark.parametrize(("name", "alpha"), [("eye", 0.001), ("leukemia", 0.05)])
def test_the_ordered_lasso_is_sortedl1s_slope(real, name, alpha):
    X, y = real[name]
    model = OrderedLasso(alpha, q=0.2, tol=1e-10).fit(X, y)
    expected = Slope(
        alpha=alpha, lambda_type="bh", q=0.2, tol=1e-7, centering="mean", max_iter=20_000
    ).fit(X, y)
    assert np.count_nonzero(model.coef_) > 10
    assert_allclose(model.coef_, np.ravel(expected.coef_), atol=1e-5)
    assert model.intercept_ == pytest.approx(np.ravel(expected.intercept_)[0], abs=1e-4)


@pytest.mark.parametrize(
    ("model", "l1", "l2"),
    [
        (OrderedRidge(7.0), lambda w: 0, lambda w: 7.0),
        (OrderedLasso(0.1), lambda w: 0.1 * w, lambda w: 0),
        (OrderedElasticNet(0.1, l1_ratio=0.3), lambda w: 0.03 * w, lambda w: 0.07 * w),
    ],
)
def test_each_estimator_minimises_its_stated_objective(model, l1, l2):
    X, y = regression(40, 9)
    w = np.random.default_rng(1).uniform(0, 3, 40)
    model.set_params(standardize=True, q=0.3).fit(X, y, w)
    penalty = OrderedPenalty(l1(w.sum()) * bh(9, 0.3), l2(w.sum()) * bh(9, 0.3))
    coef, intercept, objective = Reference(X, y, penalty, True, True, w).solve()
    assert_allclose(model.coef_, coef, atol=1e-4)
    assert model.intercept_ == pytest.approx(intercept, abs=1e-4)
    assert model.objective_ == pytest.approx(objective, rel=1e-6)
    assert model.converged_
    assert model.history_.gap.min() <= model.gap_ <= 1e-6
    assert_allclose(model.feature_std_**2, np.diag(np.cov(X.T, aweights=w, ddof=0)))


@pytest.mark.parametrize(
    ("sequence", "n", "expected"),
    [
        ("bh", 300, bh(200, 0.4)),
        ("constant", 300, np.ones(200)),
        ("gaussian", 150, sequences.gaussian(200, 150, 0.4)),
        ("adjusted", 300, sequences.adjusted(200, 300, 0.4)),
        ("adjusted", 20, sequences.adjusted(200, 200, 0.4)),
        (range(200, 0, -1), 20, np.arange(200, 0, -1)),
    ],
)
def test_a_sequence_is_built_for_the_datas_shape(sequence, n, expected):
    model = OrderedRidge(sequence=sequence, q=0.4).fit(*regression(n, 200))
    assert_allclose(model.sequence_, expected)


def test_the_ordered_lasso_controls_the_false_discovery_rate_on_orthonormal_columns():
    n, p, true, q, sigma, runs = 80, 60, 12, 0.2, 2.0, 400
    rng = np.random.default_rng(0)
    X = np.linalg.qr(rng.standard_normal((n, p)))[0]
    signal = X[:, :true].sum(axis=1) * 4 * sigma
    model = OrderedLasso(sigma / n, q=q, fit_intercept=False)
    found = np.array(
        [model.fit(X, signal + sigma * rng.standard_normal(n)).coef_ != 0 for _ in range(runs)]
    )
    shares = found[:, true:].sum(axis=1) / np.maximum(1, found.sum(axis=1))
    bound, error = q * (p - true) / p, shares.std(ddof=1) / np.sqrt(runs)
    assert bound / 2 < shares.mean() <= bound + 3 * error
    assert found[:, :true].mean() > 0.9


def test_a_fit_changes_none_of_its_input():
    X, y = regression(30, 4)
    given = [X, y, np.linspace(1, 2, 30), np.array([3.0, 2, 2, 1])]
    copies = [array.copy() for array in given]
    OrderedElasticNet(0.1, sequence=given[3], standardize=True).fit(*given[:3]).predict(X)
    for array, before in zip(given, copies, strict=True):
        assert_array_equal(array, before)
        assert array.flags.writeable
