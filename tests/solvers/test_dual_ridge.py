"""The ridge's own iteration, on vectors of length n."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold

from dask_ol2 import OrderedPenalty, OrderedRidgeCV, WeightedPenalty, sequences, solve
from dask_ol2.arrays import sum_error
from dask_ol2.fitting.grid import Grid
from dask_ol2.fitting.options import Options
from dask_ol2.fitting.request import Request
from dask_ol2.solvers import dual_ridge as ridge
from dask_ol2.solvers.jobs import Job
from tests.exact import Exact
from tests.reference import Reference, regression, to_zarr
from tests.seeded import BOOLEANS, pick, seeded


def streamed(tmp_path, X):
    return to_zarr(tmp_path / "X", X, (len(X), X.shape[1] // 8), compressors=None)


@seeded(
    25,
    seed=range(1000),
    strength=np.linspace(-2, 4, 61),
    kind=["constant", "bh", "steep", "weighted"],
    sparse=BOOLEANS,
    weighted=BOOLEANS,
    options=lambda rng: {name: pick(rng, BOOLEANS) for name in ("fit_intercept", "standardize")},
)
def test_it_agrees_with_cvxpy(seed, strength, kind, sparse, weighted, options):
    A, b = regression(12, 30, seed, density=0.5 if sparse else None)
    shapes = {"constant": np.ones(30), "steep": np.geomspace(1, 1e-4, 30)}
    l2 = 10**strength * shapes.get(kind, sequences.bh(30))
    penalty = WeightedPenalty(l2=l2[::-1]) if kind == "weighted" else OrderedPenalty(l2=l2)
    options["sample_weight"] = np.arange(12) % 4 / 2 if weighted else None
    Reference(A, b, penalty, **options).check(solve(A, b, penalty, strategy="kernel", **options))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("strength", [1e-9, 1e-4, 1.0, 1e6])
@pytest.mark.filterwarnings("ignore::dask_ol2.ConvergenceWarning")
def test_the_gap_from_the_kernel_alone_bounds_the_exact_excess(seed, strength):
    A, b = regression(7, 16, seed)
    A[1], A[2] = A[0] + 1e-7 * A[1], A[2] * 10**seed
    penalty, centred = OrderedPenalty(l2=np.full(16, strength)), bool(seed % 2)
    exact = Exact(A, b, penalty, centred)
    fit = solve(A, b, penalty, strategy="kernel", fit_intercept=centred)
    assert exact.excess(fit, exact.minimum()) <= fit.gap


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("outlier", [1, 1e5])
def test_a_plain_search_scores_as_scikit_learns_ridge(sparse, outlier):
    """One kernel is centred again for each fold, which a far row must not spoil."""
    X, y = regression(30, 200)
    X[3] *= outlier
    w, alphas = 0.5 + np.arange(30) % 3, [1e4, 300, 1, 1e-2]

    def error(alpha, train, test):
        fit = Ridge(alpha, solver="svd").fit(X[train], y[train], w[train])
        return np.average((fit.predict(X[test]) - y[test]) ** 2, weights=w[test])

    model = OrderedRidgeCV(alphas, sequence="constant", cv=3, strategy="kernel", tol=1e-8)
    model.fit(sp.csr_array(X) if sparse else X, y, w)
    expected = [[error(alpha, *fold) for fold in KFold(3).split(X)] for alpha in alphas]
    assert_allclose(model.mse_path_, expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("sequence", "most"), [("constant", 10), ("bh", 120)])
@pytest.mark.filterwarnings("ignore:The search has read")
def test_six_hundred_fits_share_a_few_passes(tmp_path, sequence, most):
    X, y = regression(300, 16_000)
    model = OrderedRidgeCV(sequence=sequence, memory_limit="64MiB").fit(streamed(tmp_path, X), y)
    assert (model.strategy_, model.converged_) == ("kernel", True)
    assert 1 < model.n_passes_ <= most


def test_a_fit_that_was_stopped_goes_on_from_its_last_step(tmp_path):
    X, y = regression(20, 400)
    stored, penalty = streamed(tmp_path, X), OrderedPenalty(l2=100 * sequences.bh(400))
    options = {"strategy": "kernel", "tol": 1e-11, "checkpoint": tmp_path / "saved"}
    whole = solve(stored, y, penalty, **options)
    (tmp_path / "saved" / "fit-all-0.npz").unlink()
    again = solve(stored, y, penalty, **options)
    assert whole.n_iter > 2
    assert again.history.iteration.tolist() == [whole.n_iter]
    assert_allclose(again.coef, whole.coef, atol=1e-9)


def test_the_gap_allows_for_rounding_in_the_product_that_makes_x():
    """Two equal rows have opposite targets, so x should be zero, and is all rounding."""
    A, b, signs = np.full((2, 2000), 1e8), np.array([1.0, -1.0]), np.tile([1.0, -1.0], 1000)
    penalty = OrderedPenalty(l2=np.ones(2000))
    request = Request.of(A, b, penalty, Options(strategy="kernel"))
    with request.workspace(Grid(1)) as workspace:
        route, job = workspace.route, Job("all", request.penalty, np.ones(1))
        x = signs * 16 * np.spacing(1e8)  # Aᵀu for u = b, a few last bits off. And Ax is zero.
        fit = ridge._Fit(ridge.RidgePath(job, route.loss), 0)
        drift = sum_error(2000) * np.hypot(1e8 * np.linalg.norm(x), np.linalg.norm(b))
        row = route._ridges._record(fit, ridge.Visit(b, A @ x), x @ x / 2, drift)
    exact = Exact(A, b, penalty)
    assert 1e-11 < 1 - exact.minimum() / exact.objective(x, 0) <= row.gap
