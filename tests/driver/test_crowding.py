"""Working sets that run out of room."""

import numpy as np
import pytest
from distributed import get_task_stream
from numpy.testing import assert_allclose

from dask_ol2 import OrderedElasticNetCV, OrderedLasso, OrderedPenalty, sequences, solve_path
from tests.cluster.rig import own_cluster
from tests.reference import regression, to_zarr


@pytest.mark.slow
def test_folds_that_do_not_fit_together_cost_no_more_than_apart(tmp_path):
    X, y = regression(80, 4000, active=20)
    stored, rows = to_zarr(tmp_path, X, (80, 500), compressors=None), np.arange(80)
    folds = [(rows[rows % 3 != k], rows[k::3]) for k in range(3)]

    def search(cv, X, **options):
        return OrderedElasticNetCV(3, l1_ratio=0.3, eps=1e-3, cv=cv, **options).fit(X, y)

    together = search(folds, stored, memory_limit="4MiB")
    apart = sum(search([fold], stored, memory_limit="4MiB").n_passes_ for fold in folds)
    assert together.n_passes_ <= 1.5 * apart
    assert_allclose(together.mse_path_, search(folds, X).mse_path_, rtol=0.01)


def test_only_the_fits_that_outgrow_the_set_leave_it(tmp_path):
    X, y = regression(40, 4000)
    penalty = OrderedPenalty(np.ones(4000), 3000 * sequences.bh(4000))
    stored = to_zarr(tmp_path, X, (40, 500), compressors=None)
    alphas = np.abs(y @ X).max() * np.array([0.9, 1e-4])
    path = solve_path(stored, y, penalty, alphas=alphas, memory_limit="2MiB")
    expected = solve_path(X, y, penalty, alphas=alphas)
    first, last = path.fits
    assert np.count_nonzero(first.coef) < 100 < 1500 < np.count_nonzero(last.coef)
    assert (first.strategy, last.strategy) == ("working_set", "kernel")
    for fit, other in zip(path.fits, expected.fits, strict=True):
        assert fit.objective == pytest.approx(other.objective, rel=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["int8", "float32"])
@pytest.mark.parametrize("standardize", [False, True])
def test_a_gap_from_rounded_correlations_is_a_true_bound(tmp_path, dtype, standardize):
    rng = np.random.default_rng(0)
    X = rng.binomial(2, rng.uniform(0.05, 0.5, 5000), (100, 5000)).astype(dtype)
    y = X[:, :10].sum(axis=1) + rng.standard_normal(100)
    exact = OrderedLasso(0.03, standardize=standardize, tol=1e-11).fit(X, y)
    stored = to_zarr(tmp_path, X, (100, 250))
    for tol in 0.1, 1e-3, 1e-6:
        fit = OrderedLasso(0.03, standardize=standardize, tol=tol, memory_limit="2MiB")
        fit.fit(stored, y)
        assert fit.strategy_ == "working_set"
        assert 1 - exact.objective_ / fit.objective_ <= fit.gap_ <= tol


@pytest.mark.slow
def test_no_worker_holds_the_spreads_of_every_column_in_every_fold(tmp_path):
    (n, p), folds = (400, 20_000), 20
    X, y = regression(n, p, active=3)
    stored = to_zarr(tmp_path, X, (n, 500), compressors=None)
    with own_cluster(2) as client, get_task_stream(client) as tasks:
        search = OrderedElasticNetCV([1.0], cv=folds, client=client, memory_limit="256MiB")
        search.fit(stored, y)
    largest = max(task["nbytes"] for task in tasks.data if "survey" in str(task["key"]))
    assert largest < 16 * p * folds  # the means and scatters alone
    expected = OrderedElasticNetCV([1.0], cv=folds).fit(X, y)
    assert_allclose(search.mse_path_, expected.mse_path_, rtol=0.01)
