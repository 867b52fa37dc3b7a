"""The default alphas reach the best model in any units, and say so when they may not have."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score

from dask_ol2 import (
    OrderedElasticNetCV,
    OrderedLassoCV,
    OrderedPenalty,
    OrderedRidgeCV,
    sequences,
    solve_path,
)
from tests.reference import regression

SEARCHES = [OrderedRidgeCV, OrderedLassoCV, OrderedElasticNetCV]
FALLING = "did best, and the test error was still falling"


def table(seed, n=300, p=6):
    """Every column matters, so a search that never lets one in does badly."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) + 0.5 * rng.standard_normal((n, 1))
    return X, X @ rng.choice([-1.0, 1.0], p) + 0.5 * rng.standard_normal(n)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    search=st.sampled_from(SEARCHES),
    seed=st.integers(0, 1000),
    target=st.floats(-4, 5),
    columns=st.lists(st.floats(-4, 5), max_size=2),
    options=st.fixed_dictionaries(
        {"patience": st.sampled_from([None, 5]), "standardize": st.booleans()}
    ),
)
def test_in_any_units_a_search_is_as_good_as_least_squares(search, seed, target, columns, options):
    X, y = table(seed)
    plain = cross_val_score(LinearRegression(), X, y, scoring="neg_mean_squared_error")
    X[:, : len(columns)] *= 10.0 ** np.array(columns)
    model = search(**options).fit(X, y * 10**target)
    error = model.mse_path_.mean(axis=1).min() / 100**target
    assert model.converged_
    assert (error + plain.mean()) / y.var() <= 1e-3


@pytest.mark.parametrize("search", SEARCHES)
def test_eps_sets_the_last_alpha(search):
    X, y = regression(80, 10)
    default, short = (search(7, eps=eps).fit(X, y).alphas_ for eps in (None, 1e-7))
    assert_allclose(short, default[0] * np.geomspace(1, 1e-7, 7))


def test_eps_sets_the_end_of_a_path_and_the_default_end_is_least_squares():
    (X, y), weights = table(0), sequences.bh(6)
    penalty = OrderedPenalty(weights, weights)
    alphas = solve_path(X, y, penalty, alphas=5, eps=0.25).alphas
    assert alphas[-1] == pytest.approx(0.25 * alphas[0])
    path = solve_path(X, 1e5 * y, penalty, alphas=5)
    assert_allclose(path.coefs[:, -1], np.linalg.lstsq(X, 1e5 * y)[0], rtol=0.01)


@pytest.mark.parametrize("eps", [0, 1, -0.1, np.nan, "small"])
def test_a_bad_eps_is_refused(eps):
    with pytest.raises((ValueError, TypeError), match="eps"):
        OrderedLassoCV(eps=eps).fit(*table(0))


def test_eps_beside_a_list_of_alphas_is_refused():
    with pytest.raises(ValueError, match="eps ends a count of alphas"):
        OrderedLassoCV([1.0, 0.1], eps=0.1).fit(*table(0))


@pytest.mark.parametrize(
    ("unit", "options", "cure"),
    [
        (1, {"eps": 0.3}, "Pass eps=3e-04"),
        (1e6, {"eps": 0.3}, "Pass eps=3e-04"),  # where the error falls by a millionth
        (1, {"alphas": [1.0, 0.5, 0.5]}, "Add smaller alphas"),
    ],
)
def test_a_grid_that_ends_while_the_error_falls_gets_a_warning(unit, options, cure):
    X, y = table(0)
    with pytest.warns(UserWarning, match=f"{FALLING}.*{cure}"):
        OrderedElasticNetCV(**options).fit(X, unit * y)


@pytest.mark.parametrize("search", SEARCHES)
def test_a_last_alpha_that_wins_by_nothing_gets_none(search, recwarn):
    X, _ = table(0)
    model = search().fit(X, X.sum(axis=1))
    assert model.alpha_ == model.alphas_[-1]
    assert not recwarn.list
