"""Sparse fits in memory that form no factor: by one compiled call, or by one for each set."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from dask_ol2 import (
    OrderedLasso,
    OrderedPenalty,
    WeightedPenalty,
    native,
    sequences,
    solve,
    solve_path,
)
from dask_ol2.design import linalg
from dask_ol2.driver.rounds import least_squares as working_set
from dask_ol2.fitting.direct import REASON, SQUARE_REASON
from dask_ol2.objective.least_squares.held import HeldSubsets
from dask_ol2.solvers import compiled_paths
from tests.exact import Exact
from tests.losses import LossReference, study
from tests.reference import Reference, regression
from tests.seeded import booleans, seeded

pytestmark = pytest.mark.skipif(native.routines is None, reason="the C routines were not built")
LAYOUTS = [np.ascontiguousarray, np.asfortranarray, sp.csr_array, sp.csc_array]


@pytest.fixture
def factors(monkeypatch):
    """The sizes of the matrices that are factored."""
    sizes, factor = [], linalg._factor_in_place
    monkeypatch.setattr(linalg, "_factor_in_place", lambda m: sizes.append(len(m)) or factor(m))
    return sizes


@seeded(
    80,
    seed=range(10**6),
    loss=["squared", "logistic", "poisson"],
    shape=[(60, 8), (30, 45), (45, 90)],
    layout=LAYOUTS,
    dtype=["f8", "f4", "i1"],
    switches=booleans(7),
)
def test_any_form_reaches_cvxpys_minimum(seed, loss, shape, layout, dtype, switches):
    centre, scale, weighted, shifted, by_rank, smooth, planned = switches
    (A, b), rng, (n, p) = study(loss, *shape, seed), np.random.default_rng(seed), shape
    A = layout((2 * A * (rng.random(shape) < 0.6)).astype(dtype))
    lam = sequences.bh(p) if by_rank else 1 + rng.random(p)
    penalty = (OrderedPenalty if by_rank else WeightedPenalty)(lam, smooth * lam)
    options = {"loss": loss, "fit_intercept": centre, "standardize": scale}
    options |= {"sample_weight": rng.integers(0, 4, n) / 2} if weighted else {}
    options |= {"offset": rng.normal(0, 0.3, n)} if shifted else {}
    fit = solve(A, b, penalty, strategy="working_set" if planned else "auto", **options)
    LossReference(A, b, penalty, **options).check(fit)
    assert (fit.plan.reason == REASON) != planned


@pytest.mark.parametrize("strategy", ["auto", "working_set"])
@pytest.mark.parametrize("sequence", [sequences.bh, sequences.constant])
def test_a_large_well_conditioned_support_needs_no_factor(factors, sequence, strategy):
    rng = np.random.default_rng(0)
    A = sp.random_array((1500, 5000), density=0.01, rng=rng, data_sampler=rng.standard_normal)
    b, lam = rng.standard_normal(1500), sequence(5000)
    lam *= np.abs(A.T @ b).max() / lam[0] / 6
    fit = solve(A, b, OrderedPenalty(lam), strategy=strategy)
    assert np.count_nonzero(fit.coef) > 700
    assert not factors
    r = b - A @ fit.coef
    primal = r @ r / 2 + np.sort(np.abs(fit.coef))[::-1] @ lam
    r /= max(1, (np.sort(np.abs(A.T @ r))[::-1].cumsum() / lam.cumsum()).max())
    assert 1 - (r @ b - r @ r / 2) / primal <= fit.gap <= 1e-6


@pytest.mark.parametrize("l2", [0, 1])
def test_a_path_of_sparse_columns_needs_no_square_and_in_python_starts_ahead(monkeypatch, l2):
    rng = np.random.default_rng(1)
    A = sp.random_array((1500, 5000), density=0.01, rng=rng, data_sampler=rng.standard_normal)
    b, lam = A[:, :150] @ rng.standard_normal(150) + rng.standard_normal(1500), sequences.bh(5000)
    with monkeypatch.context() as patch:
        patch.delattr(HeldSubsets, "_extended_gram")
        compiled = solve_path(A, b, OrderedPenalty(lam, l2 * lam), alphas=40, eps=0.07)
    monkeypatch.setattr(compiled_paths, "knows", lambda *_: False)
    ahead = solve_path(A, b, OrderedPenalty(lam, l2 * lam), alphas=40, eps=0.07)
    monkeypatch.setattr(working_set, "MANY_ACTIVE", 5001)
    plain = solve_path(A, b, OrderedPenalty(lam, l2 * lam), alphas=40, eps=0.07)
    assert np.count_nonzero(ahead.fits[-1].coef) > 700
    assert sum(fit.n_iter for fit in ahead.fits) < 0.95 * sum(fit.n_iter for fit in plain.fits)
    for first, second in zip(compiled.fits, plain.fits, strict=True):
        assert first.objective == pytest.approx(second.objective, rel=1e-6)


def test_a_newcomer_that_sets_the_gap_back_does_not_send_a_path_to_a_factor(factors):
    rng, layout = np.random.default_rng(9), {"density": 0.01, "format": "csc"}
    A = sp.random_array((500, 20_000), **layout, rng=rng, data_sampler=rng.standard_normal)
    b = A[:, :50].sum(axis=1) + rng.standard_normal(500)
    path = solve_path(A, b, OrderedPenalty(sequences.bh(20_000)), alphas=100, eps=0.01)
    assert all(fit.converged for fit in path.fits)
    assert not factors


@pytest.mark.parametrize("shape", [(50, 3000), (120, 4000)])
def test_large_ties_are_kept_and_need_no_factor(monkeypatch, factors, shape):
    rng, (n, p) = np.random.default_rng(2), shape
    A = rng.standard_normal(shape) + rng.standard_normal((n, 1))
    b, lam = A[:, :20].sum(axis=1) + rng.standard_normal(n), sequences.bh(p)
    path = solve_path(A, b, OrderedPenalty(lam), alphas=41, eps=0.0025)
    penalty = OrderedPenalty(path.alphas[20] * lam)
    single = solve(A, b, penalty)
    assert not factors
    assert all(fit.converged for fit in [single, *path.fits])
    assert np.count_nonzero(single.coef) > 8 * np.unique(np.abs(single.coef)).size
    monkeypatch.setattr(native, "routines", None)
    by_admm = solve(A, b, penalty).objective
    assert [single.objective, path.fits[20].objective] == pytest.approx([by_admm] * 2, rel=1e-6)


def test_ties_that_descent_has_broken_are_mended():
    rng, lam = np.random.default_rng(2), sequences.bh(4000)
    A = rng.standard_normal((120, 4000)) + rng.standard_normal((120, 1))
    b = A[:, :20].sum(axis=1) + rng.standard_normal(120)
    weights = (np.sort(np.abs(b @ A))[::-1].cumsum() / lam.cumsum()).max() / 20 * lam
    fit, exact = (solve(A, b, OrderedPenalty(weights, weights), tol=tol) for tol in (1e-6, 1e-11))
    assert np.unique(np.abs(fit.coef)).size < 1.5 * np.unique(np.abs(exact.coef)).size < 256


def test_a_large_ill_conditioned_support_gets_one(factors):
    A, b = regression(900, 600, active=600)
    fit = solve(A * np.geomspace(1, 300, 600), b, OrderedPenalty(0.01 * sequences.bh(600)))
    assert fit.converged
    assert fit.plan.reason != REASON
    assert max(factors) > 500


@seeded(16, seed=range(10**6), layout=LAYOUTS[2:], dtype=["f8", "f4", "i1"], switches=booleans(5))
def test_short_sparse_rows_reach_cvxpys_minimum_through_their_square(seed, layout, dtype, switches):
    centre, scale, weighted, shifted, by_rank = switches
    rng, (n, p) = np.random.default_rng(seed), (2800, 21)
    A = (rng.uniform(1, 9, (n, p)) * (rng.random((n, p)) < 0.5) * (np.arange(p) != 4)).astype(dtype)
    b, lam = 30 + A[:, :3] @ [1.0, -2.0, 0.5] + rng.standard_normal(n), 90 * sequences.bh(p)
    penalty = (OrderedPenalty if by_rank else WeightedPenalty)(lam, 0.1 * lam)
    options = {"loss": "squared", "fit_intercept": centre, "standardize": scale}
    options |= {"sample_weight": rng.integers(0, 4, n) / 2} if weighted else {}
    options |= {"offset": rng.normal(3, 1, n)} if shifted else {}
    fit = solve(layout(A), b, penalty, **options)
    LossReference(A, b, penalty, **options).check(fit)
    assert (fit.strategy, fit.plan.reason, fit.n_passes) == ("gram", SQUARE_REASON, 2)


@pytest.mark.parametrize(("noise", "is_direct"), [(1.0, True), (1e-4, False)])
def test_the_gap_from_a_square_of_equal_entries_allows_for_rounding(noise, is_direct):
    rng = np.random.default_rng(0)
    A, penalty = 0.1 * (rng.random((14_000, 2)) < 0.9), OrderedPenalty([2 * noise**2, noise**2])
    b = 5 + A @ [10.0, -20.0] + noise * rng.standard_normal(14_000)
    fit, exact = solve(sp.csr_array(A), b, penalty, fit_intercept=True), Exact(A, b, penalty, True)
    assert (fit.plan.reason == SQUARE_REASON) == is_direct
    assert fit.converged
    assert exact.excess(fit, exact.minimum()) <= fit.gap
    if is_direct:
        assert abs(1 - exact.minimum() / Fraction(fit.objective)) <= fit.gap


def test_a_column_that_needs_a_shift_is_left_to_the_planner():
    A, b = regression(50, 6)
    A[:, 2] += 1e6
    penalty = OrderedPenalty(sequences.bh(6))
    fit = solve(A, b, penalty, fit_intercept=True)
    Reference(A, b, penalty, fit_intercept=True).check(fit)
    assert fit.strategy == "gram"


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("pickled", [False, True])
def test_partial_fit_goes_on_from_rows_that_have_since_changed(layout, pickled):
    (A, b), w = regression(4000, 6), np.arange(4000.0) % 3
    first = layout(A[:3000].copy()), b[:3000].copy(), w[:3000].copy()
    model = OrderedLasso(0.05).fit(*first)
    assert model.plan_.reason == REASON
    for part in first:
        (part.data if sp.issparse(part) else part)[...] = 1.0
    if pickled:
        content = pickle.dumps(model)
        assert len(content) < 3000 * 8  # so it holds no row
        model = pickle.loads(content)
    model.partial_fit(A[3000:], b[3000:], w[3000:])
    np.testing.assert_allclose(model.coef_, OrderedLasso(0.05).fit(A, b, w).coef_, atol=1e-6)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.filterwarnings("ignore::dask_ol2.ConvergenceWarning")
def test_the_gap_of_a_nearly_perfect_fit_allows_for_rounding(seed):
    """The residual is a difference of terms a million times its size."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((30, 2))
    b, penalty = 1e6 + A @ [1.0, -2.0] + rng.standard_normal(30), OrderedPenalty([2.0, 1.0])
    fit, exact = solve(A, b, penalty, fit_intercept=True), Exact(A, b, penalty, True)
    assert fit.plan.reason == REASON
    assert abs(1 - exact.minimum() / Fraction(fit.objective)) <= fit.gap
    assert exact.excess(fit, exact.minimum()) <= fit.gap
