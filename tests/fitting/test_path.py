import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import lasso_path

from dask_ol2 import (
    ConvergenceWarning,
    OrderedPenalty,
    Settings,
    WeightedPenalty,
    sequences,
    solve,
    solve_path,
)
from tests.reference import CountingStore, Reference, regression, to_zarr

X, Y = regression(40, 10)
BH = sequences.bh(10, 0.3)


def test_a_lasso_path_is_scikit_learns():
    path = solve_path(X, Y, OrderedPenalty(l1=np.full(10, 40.0)), alphas=12, tol=1e-10)
    alphas, coefs, _ = lasso_path(X, Y, alphas=12, tol=1e-12, max_iter=100_000)
    assert_allclose(path.alphas, alphas)
    assert_allclose(path.coefs, coefs, atol=1e-6)
    assert path.gaps.max() <= 1e-10


@pytest.mark.parametrize("strategy", ["gram", "kernel", "working_set", "matrix_free"])
def test_every_fit_on_a_path_is_the_minimum(strategy):
    shared = {"fit_intercept": True, "standardize": True, "sample_weight": np.linspace(0, 2, 40)}
    path = solve_path(X, Y, OrderedPenalty(BH, BH), alphas=[1, 20, 5], strategy=strategy, **shared)
    assert_array_equal(path.alphas, [20, 5, 1])
    for alpha, fit in zip(path.alphas, path.fits, strict=True):
        Reference(X, Y, OrderedPenalty(alpha * BH, alpha * BH), **shared).check(fit)


@pytest.mark.parametrize("strategy", ["gram", "kernel", "working_set", "matrix_free"])
@pytest.mark.parametrize("kind", [OrderedPenalty, WeightedPenalty])
@pytest.mark.parametrize("seed", range(4))
def test_a_path_starts_at_the_least_alpha_that_empties_the_model(kind, strategy, seed):
    X, y = regression(40, 10, seed)
    path = solve_path(X, y, kind(BH, BH), alphas=2, fit_intercept=True, strategy=strategy)
    assert not path.coefs[:, 0].any()
    assert path.intercepts[0] == pytest.approx(y.mean())
    below = 0.999 * path.alphas[0] * BH
    assert solve(X, y, kind(below, below), fit_intercept=True, tol=1e-11).coef.any()


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_ridge_path_runs_from_nearly_empty_to_nearly_least_squares(scale):
    path = solve_path(scale * X, Y, OrderedPenalty(l2=BH), alphas=5)
    least_squares = np.linalg.lstsq(scale * X, Y)[0]
    assert np.linalg.norm(path.coefs[:, 0]) < 0.05 * np.linalg.norm(least_squares)
    assert_allclose(path.coefs[:, -1], least_squares, atol=1e-3 / scale)


@pytest.mark.parametrize("penalty", [OrderedPenalty(l1=BH), OrderedPenalty(l2=BH)])
def test_a_constant_target_gives_empty_models(penalty):
    path = solve_path(X, np.full(40, 2.5), penalty, alphas=3, fit_intercept=True)
    assert not path.coefs.any()
    assert_allclose(path.intercepts, 2.5)


def test_warm_starts_save_iterations():
    plain = Settings(polish=False)
    path = solve_path(X, Y, OrderedPenalty(l1=BH), alphas=60, settings=plain)
    cold = [solve(X, Y, OrderedPenalty(l1=alpha * BH), settings=plain) for alpha in path.alphas]
    assert sum(fit.n_iter for fit in path.fits) < sum(fit.n_iter for fit in cold)


def test_a_path_on_tall_data_reads_each_chunk_once(client, tmp_path):
    store = CountingStore(to_zarr(tmp_path / "X", X, (10, 10)), tmp_path / "log")
    path = solve_path(zarr.open(store, mode="r"), Y, OrderedPenalty(l1=BH), client=client)
    assert (path.coefs.shape, path.n_passes, len(store.keys_read())) == ((10, 100), 1, 4)


def test_fits_that_fall_short_within_a_path_are_counted_in_one_warning():
    slow = {"max_iter": 1, "settings": Settings(polish=False)}
    with pytest.warns(ConvergenceWarning, match="2 of 3 fits") as caught:
        path = solve_path(X, Y, OrderedPenalty(l1=BH), alphas=3, **slow)
    assert len(caught) == 1
    assert [fit.converged for fit in path.fits] == [True, False, False]


@pytest.mark.parametrize("alphas", [0, True, 2.5, [], [1, -1], [np.inf], [[1]], "ten", None])
def test_invalid_alphas_are_named(alphas):
    with pytest.raises(ValueError, match="alphas must be"):
        solve_path(X, Y, OrderedPenalty(l1=BH), alphas=alphas)


@pytest.mark.slow
def test_in_memory_one_sparse_fit_takes_a_working_set_and_a_long_path_the_gram_matrix():
    A, b = regression(3000, 800)
    penalty = OrderedPenalty(300 * sequences.bh(800))
    single = solve(A, b, penalty)
    last = solve_path(A, b, penalty, alphas=np.geomspace(10, 1, 30)).fits[-1]
    assert (single.strategy, last.strategy, last.n_passes) == ("working_set", "gram", 1)
    assert single.objective == pytest.approx(last.objective, rel=1e-6)
