import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold

from dask_ol2 import (
    ConvergenceWarning,
    OrderedElasticNet,
    OrderedLasso,
    OrderedPenalty,
    OrderedRidge,
    OrderedRidgeCV,
    Settings,
    sequences,
    solve,
)
from tests.exact import HARD_KINDS, Exact, hard_problem
from tests.reference import regression, to_zarr

STRATEGIES = ["gram", "kernel", "working_set", "matrix_free"]
unconverged = pytest.mark.filterwarnings("ignore::dask_ol2.ConvergenceWarning")


def strategies_for(penalty):
    return [name for name in STRATEGIES if name != "working_set" or penalty.l1.any()]


def events(n, p, seed=0, unit=1e3, twins=True):
    """Start times since 1970 and, as `twins`, end times 20 units later, beside ordinary columns."""
    rng = np.random.default_rng(seed)
    X, lag = rng.standard_normal((n, p)), rng.exponential(20, n).round()
    y = X[:, 2:6].sum(axis=1) + rng.standard_normal(n)
    X[:, 0] = (unit * rng.uniform(1.7e9, 1.73e9, n)).round()
    if twins:
        X[:, 1], y = X[:, 0] + lag, y + lag / 20
    return X, y


@unconverged
@pytest.mark.parametrize("kind", HARD_KINDS)
@pytest.mark.parametrize("seed", range(100, 106))
@pytest.mark.slow
def test_the_gap_bounds_the_exact_excess_and_the_excess_is_slight(kind, seed, tmp_path):
    A, b, penalty, options = hard_problem(kind, seed, wide=seed == 100)
    exact = Exact(A, b, penalty, **options)
    minimum, (n, p) = exact.minimum(), A.shape
    stored = [A, sp.csr_array(A), to_zarr(tmp_path, A, (n // 2 + 1, p) if seed % 2 else (n, 2))]
    for strategy in strategies_for(penalty):
        fit = solve(stored[seed % 3], b, penalty, strategy=strategy, **options)
        assert exact.excess(fit, minimum) <= min(fit.gap, 1e-5), strategy


@unconverged
@pytest.mark.parametrize("kind", HARD_KINDS)
@pytest.mark.parametrize("seed", range(200, 203))
@pytest.mark.slow
def test_a_fit_cut_short_has_a_true_gap_and_is_no_worse_than_the_empty_model(kind, seed):
    A, b, penalty, options = hard_problem(kind, seed)
    exact = Exact(A, b, penalty, **options)
    minimum, weights = exact.minimum(), options["sample_weight"]
    empty = exact.objective(np.zeros(3), np.average(b, weights=weights) * options["fit_intercept"])
    for strategy in strategies_for(penalty):
        for max_iter, settings in [(1, None), (4, Settings(polish=False)), (30, None)]:
            short = {"strategy": strategy, "max_iter": max_iter, "settings": settings}
            fit = solve(A, b, penalty, **short, **options)
            assert exact.excess(fit, minimum) <= fit.gap
            assert float(exact.objective(fit.coef, fit.intercept) / empty) <= 1 + 1e-12


@pytest.mark.slow
@unconverged
@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("max_iter", [2, 7, 13, 1000])
def test_no_point_on_the_way_is_lower_than_the_one_returned(strategy, max_iter):
    A, b = regression(30, 50)
    settings = Settings(rho=0.05, relaxation=1.95, polish=False)
    penalty = OrderedPenalty(3 * sequences.bh(50))
    fit = solve(A, b, penalty, strategy=strategy, settings=settings, max_iter=max_iter)
    assert fit.objective <= min(b @ b / 2, fit.history.objective.min()) * (1 + 1e-11)


@pytest.mark.parametrize("strategy", ["auto", "kernel", "matrix_free"])
@pytest.mark.parametrize("shape", [(300, 2), (300, 12), (30, 300)])
def test_start_and_end_times_are_fitted_as_an_svd_ridge_fits_them(shape, strategy):
    X, y = events(*shape)
    ours = OrderedRidge(sequence="constant", strategy=strategy, tol=1e-5).fit(X, y)
    svd = Ridge(solver="svd").fit(X, y)
    assert ours.converged_
    np.testing.assert_allclose(ours.predict(X), svd.predict(X), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("model", [OrderedRidge(), OrderedLasso(0.05), OrderedElasticNet(0.05)])
def test_nearly_equal_columns_are_certified_on_a_cluster_in_three_passes(model, tmp_path, client):
    X, y = events(400, 8)
    model.set_params(client=client).fit(to_zarr(tmp_path, X, (100, 8)), y)
    assert model.converged_
    assert model.n_passes_ <= 3
    assert model.coef_[1] == pytest.approx(1 / 20, rel=0.2)


def test_a_search_on_nearly_equal_columns_has_the_test_errors_of_an_svd_ridge():
    (X, y), alphas = events(200, 5), [1e4, 1.0]
    search = OrderedRidgeCV(alphas, sequence="constant", cv=3).fit(X, y)
    for fold, (train, test) in enumerate(KFold(3).split(X)):
        peers = [Ridge(alpha, solver="svd").fit(X[train], y[train]) for alpha in alphas]
        errors = [np.mean((peer.predict(X[test]) - y[test]) ** 2) for peer in peers]
        np.testing.assert_allclose(search.mse_path_[:, fold], errors, rtol=1e-3)


@pytest.mark.parametrize("strategy", ["kernel", "matrix_free"])
@pytest.mark.parametrize("unit", [1e3, 1e9])
@pytest.mark.parametrize("model", [OrderedRidge(), OrderedElasticNet(0.05)])
def test_a_timestamp_costs_a_streaming_fit_few_more_iterations(model, unit, strategy, tmp_path):
    X, y = events(40, 200, unit=unit, twins=False)
    weights = np.linspace(0.5, 2, 40)
    model.set_params(strategy=strategy, memory_limit="20MB")
    plain = model.fit(X[:, 1:], y, weights).n_iter_
    model.fit(to_zarr(tmp_path, X, (40, 50) if strategy == "kernel" else (10, 200)), y, weights)
    objective, iterations = model.objective_, model.n_iter_
    assert iterations <= 2 * plain
    by_gram = model.set_params(strategy="gram").fit(X, y, weights)
    assert objective == pytest.approx(by_gram.objective_, rel=2e-6)


def test_the_gap_counts_what_the_intercept_loses_beside_a_huge_mean():
    A, b = regression(50, 3)
    A, penalty = A + 3e13, OrderedPenalty(l2=np.ones(3))
    with pytest.warns(ConvergenceWarning, match="Rounding"):
        fit = solve(A, b, penalty, fit_intercept=True)
    exact = Exact(A, b, penalty, fit_intercept=True)
    assert 1e-7 < exact.excess(fit, exact.minimum()) <= fit.gap


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(("dtype", "value"), [("f8", 0.3), ("f8", 1e18), ("f4", 0.3)])
def test_a_column_that_is_constant_but_for_rounding_is_left_out(
    dtype, value, standardize, strategy
):
    A, b = regression(60, 4)
    A = A.astype(dtype)
    A[:, 2] = value
    model = OrderedElasticNet(0.01, l1_ratio=0.01, standardize=standardize, strategy=strategy)
    expected = model.set_params(tol=1e-10).fit(A, b).predict(A)
    A[b > np.median(b), 2] = np.nextafter(A[0, 2], np.array(np.inf, dtype))
    model.fit(A, b)
    assert model.coef_[2] == model.feature_std_[2] == 0
    np.testing.assert_allclose(model.predict(A), expected, atol=1e-3)


def test_a_small_spread_above_rounding_is_kept():
    A, b = regression(60, 3)
    expected = OrderedRidge(standardize=True).fit(A, b).coef_
    shifted = OrderedRidge(standardize=True, tol=1e-4).fit(A + 1e12, b)
    np.testing.assert_allclose(shifted.coef_, expected, rtol=1e-2)
