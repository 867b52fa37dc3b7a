"""The gap never understates the excess, at any point."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_ol2 import OrderedPenalty, solve
from dask_ol2.fitting.grid import Grid
from dask_ol2.fitting.options import Options
from dask_ol2.fitting.solve import workspace_for
from dask_ol2.newton.certificate import certify
from dask_ol2.passes.lockstep import call_alone
from dask_ol2.strategies.newton.access import open_access
from tests.exact import HARD_KINDS, hard_problem, rational, solve_exactly
from tests.losses import LOSSES, LossReference, net, study
from tests.reference import to_zarr

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@settings(max_examples=60)
@given(
    loss=st.sampled_from(LOSSES),
    seed=st.integers(0, 1000),
    mix=st.sampled_from([0.0, 0.5, 1.0]),
    positive=st.booleans(),
    stored=st.booleans(),
)
def test_around_the_minimum(tmp_path_factory, loss, seed, mix, positive, stored):
    (A, b), rng = study(loss, 50, 6, seed), np.random.default_rng(seed)
    penalty = net(loss, 5, 2 * mix, 2 * (1 - mix))
    options = {
        "loss": loss,
        "unpenalized": [2],
        "positive": positive,
        "sample_weight": rng.uniform(0.2, 2, 50),
        "offset": None if loss == "multinomial" else rng.normal(0, 0.3, 50),
    }
    reference = LossReference(A, b, penalty, fit_intercept=True, **options)
    X = to_zarr(tmp_path_factory.mktemp("X"), A, (20, 6)) if stored else A
    given = {"A": X, "b": b, "penalty": penalty, **options}
    with workspace_for(given, Options(fit_intercept=True), Grid(1)) as (workspace, weights):
        oracle = open_access(workspace.problem, "gram").oracle(0, 0, call_alone)
        coordinates, (coef, intercept), gaps = oracle.coordinates, reference.solution, []
        free = coordinates.free
        best = np.column_stack([intercept + coef[:, 2] * free.centre, coef[:, 2] * free.scale])
        if coordinates.shift is not None:
            best[:, 0] += np.delete(coef * coordinates.shift, 2, axis=1).sum(axis=1)
        for size in np.geomspace(1e-5, 1, 11):
            x = np.delete(coef, 2, axis=1).ravel()
            x = x + size * rng.standard_normal(x.size) * (rng.random(x.size) < 0.5)
            x, c = x.clip(0) if positive else x, best + size * rng.standard_normal(best.shape)
            point = certify(oracle.slope(x, c), oracle.loss, weights, coordinates)
            actual = reference.objective(*coordinates.model(x, c))
            assert point.objective == pytest.approx(actual, rel=1e-10)
            assert 1 - reference.minimum / actual <= point.gap
            gaps.append(point.gap)
    assert gaps[0] < 1e-2  # so the bound is not merely 1


@pytest.mark.parametrize("kind", HARD_KINDS)
@pytest.mark.parametrize("seed", range(300, 306))
@pytest.mark.filterwarnings("ignore::dask_ol2.ConvergenceWarning")
def test_with_a_free_column_it_bounds_the_exact_excess_of_a_hard_ridge(kind, seed):
    A, b, _, _ = hard_problem(kind, seed)
    free, strength = seed % 3, 10.0 ** (seed % 4 - 2)
    Z, y = rational(np.column_stack([A, np.ones(len(b))])), rational(b)
    l2 = rational(np.where(np.isin(np.arange(4), [free, 3]), 0.0, strength))

    def objective(v):
        return (y - Z @ v) @ (y - Z @ v) / 2 + l2 @ v**2 / 2

    minimum = objective(solve_exactly(Z.T @ Z + np.diag(l2), Z.T @ y))
    penalty = OrderedPenalty(l2=np.full(2, strength))
    for strategy in "gram", "matrix_free":
        fit = solve(A, b, penalty, unpenalized=[free], fit_intercept=True, strategy=strategy)
        excess = 1 - minimum / objective(rational([*fit.coef, fit.intercept]))
        assert excess <= Fraction(fit.gap)


@pytest.mark.parametrize("loss", LOSSES[1:])
@pytest.mark.parametrize("max_iter", [1, 3, 8])
def test_a_fit_cut_short_warns_and_has_a_true_gap(loss, max_iter):
    A, b = study(loss, 50, 12)
    penalty, options = net(loss, 12, 0.2, 0.0), {"loss": loss, "fit_intercept": True}
    with pytest.warns(UserWarning, match=f"max_iter={max_iter}"):
        fit = solve(A, b, penalty, max_iter=max_iter, **options)
    reference = LossReference(A, b, penalty, **options)
    assert 1 - reference.minimum / reference.objective(fit.coef, fit.intercept) <= fit.gap
