"""Free columns that are nearly dependent reach the minimum, and the gap says no less than is so."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dask_ol2 import ConvergenceWarning, DataWarning, OrderedLasso, OrderedLassoCV, OrderedPenalty
from dask_ol2.design.basis import accurate_product
from dask_ol2.design.triangles import CentredTriangle
from tests.exact import rational
from tests.losses import LOSSES, net, study
from tests.precise import Precise
from tests.reference import to_zarr

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:The smallest alpha")


def covariates(kind, b, seed=0):
    """As a user would give them, and others that span the same space. Their last tells of b."""
    rng, n = np.random.default_rng(seed), len(b)
    telling = np.argsort(np.argsort(b + rng.normal(0, 2 * b.std(), n))) / n
    if kind == "cubic":
        year = 2015.0 + np.array([0, 4, 5, 1, 3, 6, 2, 7])[(8 * telling).astype(int)]
        return year[:, None] ** [1, 2, 3], (year - 2018)[:, None] ** [1, 2, 3]
    start = np.round(10.0 ** {"seconds": 9, "milliseconds": 11}[kind] * rng.uniform(1.4, 1.7, n))
    return np.c_[start, start + np.round(300 * telling)], np.c_[start, np.round(300 * telling)]


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.filterwarnings("error::dask_ol2.DataWarning")
@pytest.mark.parametrize("kind", ["cubic", "seconds", "milliseconds"])
def test_they_fit_as_well_as_others_of_the_same_span(fit, loss, kind):
    A, b = study(loss, 120, 4)
    (given, same), penalty = covariates(kind, b), net(loss, 4, 1.0, 0.5)
    free = range(4, 4 + given.shape[1])
    found, least = (fit(np.c_[A, Z], b, penalty, loss, unpenalized=free) for Z in (given, same))
    without = fit(np.c_[A, same[:, :-1]], b, penalty, loss, unpenalized=free[:-1])
    assert found.converged
    assert found.objective == pytest.approx(least.objective, rel=2e-6)
    assert found.objective < 0.9999 * without.objective  # so the faint direction matters
    scores = [np.c_[A, Z] @ f.coef.T + f.intercept for Z, f in ((given, found), (same, least))]
    assert_allclose(*(each - each.mean() for each in scores), atol=0.02)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("digits", [3, 7, 11, 13])
@pytest.mark.filterwarnings("ignore::dask_ol2.ConvergenceWarning", "ignore:To 1. digits")
def test_the_gap_bounds_the_excess_in_high_precision(fit, loss, digits):
    (A, b), rng = study(loss, 32, 2, seed=digits), np.random.default_rng(digits)
    first = rng.standard_normal(32)
    A = np.c_[A[:, 0], first, first + 10.0**-digits * A[:, 1]]
    penalty = OrderedPenalty(l2=np.ones(3 if loss == "multinomial" else 1))
    found = fit(A, b, penalty, loss, unpenalized=[1, 2], tol=1e-8)
    assert Precise(A, b, loss, 1.0, [1, 2]).excess(found) <= found.gap
    assert found.gap < (1e-6 if digits <= 11 else 1e-2)


def test_columns_that_only_a_files_rounding_tells_apart_are_named():
    A, b = study("squared", 200, 5)
    A[:, 4] = np.round(A[:, 1] + A[:, 3], 11)
    with pytest.warns(DataWarning, match=r"To 1[12] digits, the unpenalized columns \[1, 3, 4\]"):
        OrderedLasso(0.1, unpenalized=[1, 3, 4]).fit(A, b)


@pytest.mark.slow
def test_a_search_on_a_cluster_has_the_errors_of_one_with_centred_powers(tmp_path, client):
    A, b = study("squared", 200, 4)
    errors = []
    for k, Z in enumerate(covariates("cubic", b)):
        X = to_zarr(tmp_path / str(k), np.c_[A, Z], (50, 7))
        search = OrderedLassoCV(alphas=[0.3, 0.03], unpenalized=[4, 5, 6], client=client, tol=1e-11)
        errors.append(search.fit(X, b).mse_path_)
    assert_allclose(*errors, rtol=1e-4)


def test_dependent_indicators_still_take_one_pass(tmp_path):
    A, b = study("squared", 200, 4)
    X = np.c_[A, np.eye(3)[np.arange(200) % 3], np.eye(2)[np.arange(200) % 2]]
    model = OrderedLasso(0.1, unpenalized=[0, *range(4, 9)]).fit(to_zarr(tmp_path, X, (50, 9)), b)
    assert model.n_passes_ == 1
    assert model.partial_fit(X, b).converged_


def test_partial_fit_does_not_certify_what_its_sums_cannot_show():
    A, b = study("squared", 200, 4)
    model = OrderedLasso(0.1, unpenalized=[4, 5, 6])
    with pytest.warns(ConvergenceWarning, match="too few digits"):
        model.partial_fit(np.c_[A, covariates("cubic", b)[0]], b)
    assert not model.converged_


def test_a_product_that_cancels_keeps_its_digits():
    rng = np.random.default_rng(0)
    first, centre = 1e9 * rng.random(20), np.array([0.3e9, 0.7e9]) + rng.random(2)
    values, matrix = np.array([first, first + 1e-3 * rng.random(20)]), np.array([[0.7, -0.7]])
    centre[1] = centre[0]
    exact = rational(matrix) @ (rational(values) - rational(centre)[:, None])
    found = accurate_product(matrix, values, centre, np.full(2, 1e9))
    assert abs(rational(found) - exact).max() < Fraction(1, 10**13)


def test_triangles_of_parts_merge_to_that_of_the_whole():
    rng = np.random.default_rng(0)
    values, w = (
        1e6 + np.sort(rng.standard_normal((3, 60))),
        rng.uniform(0, 2, 60) * (rng.random(60) < 0.8),
    )
    merged = CentredTriangle.of(values[:, :25], w[:25]).merged(
        CentredTriangle.of(values[:, 25:], w[25:])
    )
    root = merged.upper[1:, 1:]
    assert_allclose(root.T @ root, np.cov(values, aweights=w, ddof=0) * w.sum(), rtol=1e-8)
