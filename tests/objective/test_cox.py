"""The Cox loss, its curvature and its certificate, against the plain definitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dask_ol2 import OrderedCoxRegression, sequences
from dask_ol2.design.passes.lockstep import call_alone
from dask_ol2.estimators.concordance import concordance
from dask_ol2.estimators.estimator import Stratified
from dask_ol2.fitting.workspace import Workspace, open_problem
from dask_ol2.objective.likelihood.certificate import certify
from dask_ol2.objective.losses.cox import Cox
from dask_ol2.objective.losses.risk_sets import RiskSets
from dask_ol2.objective.penalties import ordered
from dask_ol2.objective.problem import Workload
from dask_ol2.solvers.jobs import Job
from tests.survival import Plain, drawn


def study(seed, n=30, p=4):
    rng = np.random.default_rng(seed)
    X, y = drawn(n, p, seed, digits=seed % 3)
    return Plain(X, y, rng.choice([0, 0.3, 1, 4], n), rng.integers(1 + seed % 4, size=n)), rng


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([1, 30, 2000]))
def test_the_sums_are_the_plain_ones_for_scores_of_any_range(seed, spread):
    plain, rng = study(seed)
    loss, scores = Cox(RiskSets.of(plain.y[:, 0], plain.strata)), spread * rng.normal(size=30)
    tests = (plain.w == 0) * rng.uniform(size=30)
    totals, r, curvature = loss.summed(plain.y[:, 1], scores[None], plain.w, tests)
    gradient, hessian = plain.derivatives(scores)
    assert_allclose(totals.loss, plain.loss(scores), rtol=1e-11, atol=1e-11)
    assert_allclose(r[0], gradient, atol=1e-9)
    assert_allclose(curvature.times(np.eye(30)), hessian, atol=1e-9)
    root = np.hstack([part for _, part in curvature.root_slabs(lambda k: np.eye(30)[:, k], 7)])
    assert_allclose(root @ root.T, hessian, atol=1e-9)
    whole = Plain(plain.X, plain.y, plain.w + tests, plain.strata)
    assert_allclose(totals.test_loss, whole.loss(scores) - plain.loss(scores), atol=1e-8)


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_a_rows_contribution_is_the_slope_that_its_weight_adds(seed):
    """That is how Lin and Wei's residual is defined. With a move, they sum to the slope there."""
    plain, rng = study(seed)
    loss, y = Cox(RiskSets.of(plain.y[:, 0], plain.strata)), plain.y[:, 1]
    scores, change, move = rng.normal(size=(3, 1, 30))
    found = loss.contributions(y, scores, plain.w, change, 0 * move)
    for row in range(0, 30, 5):
        sides = (plain.w * (1 + step * (np.arange(30) == row)) for step in (1e-5, -1e-5))
        up, down = (Plain(None, plain.y, w, plain.strata).derivatives(scores[0])[0] for w in sides)
        assert_allclose(found[row], change[0] @ (up - down) / 2e-5, atol=1e-6)
    gradient, hessian = plain.derivatives(scores[0])
    total = loss.contributions(y, scores, plain.w, change, move).sum()
    assert_allclose(total, change[0] @ (gradient - hessian @ move[0]), atol=1e-9)


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_the_concordance_is_that_of_all_the_pairs(seed):
    plain, rng = study(seed, 60)
    risks, sets = rng.integers(1 + seed % 20, size=60), RiskSets.of(plain.y[:, 0], plain.strata)
    assert_allclose(concordance(sets, plain.y[:, 1], risks, plain.w), plain.concordance(risks))


@pytest.mark.parametrize("seed", range(8))
def test_the_gap_never_understates_the_excess_at_perturbed_points(seed):
    (plain, rng), free = study(seed, 40, 6), [4, 5][: seed % 3]
    weights = sequences.bh(6 - len(free))
    l1, l2 = weights * (seed % 4 != 3), weights * (seed % 2)
    model = OrderedCoxRegression(unpenalized=free, tol=1e-10)
    training = model._training(plain.X, Stratified(plain.y, plain.strata), plain.w)
    penalty = ordered(l1, l2).widened(training.form.penalised(6)) if free else ordered(l1, l2)
    least, ratios = plain.minimum(l1, l2, free), []
    with open_problem(training.inputs, model._options().of_form(training.form)) as problem:
        workspace = Workspace(problem, "gram", Workload(False))
        ((fit,),) = workspace.solve([Job("", ordered(l1, l2), np.ones(1))])
        oracle = workspace.route.oracle(0, 0, call_alone)
        for size in np.geomspace(1e-5, 1, 40):
            x = fit.x + size * rng.normal(size=6) * training.form.penalised(6)
            c = fit.c + size * rng.normal(size=fit.c.size)
            gradient = oracle.gradient(x, oracle.coordinates.for_z(c))
            point = certify(gradient, oracle.loss, penalty, oracle.coordinates)
            objective = plain.objective(workspace.objective.model(0, 0, x, c)[0], l1, l2, free)
            assert_allclose(point.objective, objective, rtol=1e-11)
            ratios.append((objective - least) / objective / point.gap)
    assert 0.01 < max(ratios) <= 1
