"""The gap never understates the excess, at any point."""

from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from dask_ol2 import OrderedPenalty, solve
from dask_ol2.design.passes.lockstep import call_alone
from dask_ol2.driver.routes.newton_here import NewtonHere
from dask_ol2.driver.routes.newton_on_workers import NewtonOnWorkers
from dask_ol2.fitting.options import Options
from dask_ol2.fitting.request import Request
from dask_ol2.fitting.workspace import open_problem
from dask_ol2.objective.likelihood.certificate import certify
from tests.exact import HARD_KINDS, hard_problem, rational, solve_exactly
from tests.losses import LOSSES, LossReference, net, study
from tests.precise import Precise
from tests.reference import to_zarr
from tests.seeded import BOOLEANS, seeded

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@contextmanager
def oracle_for(A, b, penalty, **form):
    """With the penalty as the solver has it: on all of x, which is zero at the free columns."""
    request = Request.of(A, b, penalty, Options(fit_intercept=True), **form)
    with open_problem(request.inputs, request.options) as problem:
        route = NewtonHere if problem.is_held else NewtonOnWorkers
        weights = request.penalty.widened(problem.form.penalised(problem.inputs.matrix.shape[1]))
        yield route(problem).oracle(0, 0, call_alone), weights


@seeded(60, loss=LOSSES, seed=range(1000), mix=[0.0, 0.5, 1.0], positive=BOOLEANS, stored=BOOLEANS)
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
    with oracle_for(X, b, penalty, **options) as (oracle, weights):
        coordinates, (coef, intercept), gaps = oracle.coordinates, reference.solution, []
        free = coordinates.free
        best = np.column_stack([intercept + coef[:, 2] * free.centre, coef[:, 2] * free.scale])
        if coordinates.shift is not None:
            best[:, 0] += np.delete(coef * coordinates.shift, 2, axis=1).sum(axis=1)
        for size in np.geomspace(1e-5, 1, 11):
            x = np.delete(coef, 2, axis=1).ravel()
            x = x + size * rng.standard_normal(x.size) * (rng.random(x.size) < 0.5)
            x, c = x.clip(0) if positive else x, best + size * rng.standard_normal(best.shape)
            x = np.insert(x.reshape(-1, 5), 2, 0.0, axis=1).ravel()
            point = certify(oracle.gradient(x, c), oracle.loss, weights, coordinates)
            actual = reference.objective(*coordinates.model(x, coordinates.carried(c)))
            assert point.objective == pytest.approx(actual, rel=1e-10)
            assert 1 - reference.minimum / actual <= point.gap
            gaps.append(point.gap)
    assert gaps[0] < 1e-2  # so the bound is not merely 1


@pytest.mark.slow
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


def ridge(loss, columns, strength=1.0):
    return OrderedPenalty(l2=np.full(columns * (3 if loss == "multinomial" else 1), strength))


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES[1:])
@pytest.mark.parametrize("kind", HARD_KINDS)
@pytest.mark.filterwarnings("ignore::dask_ol2.ConvergenceWarning")
def test_it_bounds_the_excess_of_a_hard_problem_in_high_precision(loss, kind):
    for seed, (tol, max_iter) in enumerate([(1e-6, 2), (1e-6, 1000), (1e-13, 1000)]):
        A, b, _, _ = hard_problem(kind, 400 + seed)
        A, ranks = (
            A[:24],
            (b[:24] + np.random.default_rng(seed).normal(0, 3, len(b[:24]))).argsort(),
        )
        y = ranks.argsort() * {"logistic": 2, "multinomial": 3, "poisson": 6}[loss] // len(A)
        options = {"loss": loss, "fit_intercept": True, "tol": tol, "max_iter": max_iter}
        fit = solve(A, y, ridge(loss, 3), **options)
        assert Precise(A, y, loss, 1.0).excess(fit) <= fit.gap


@pytest.mark.parametrize("loss", LOSSES[1:])
def test_a_gradient_that_rounding_could_have_made_zero_certifies_nothing(loss):
    """Every time has a row of each class, and only the lag tells them apart."""
    classes = 3 if loss == "multinomial" else 2
    y = np.tile(np.arange(classes), 8).astype(float)
    times = 2.0**52 * np.linspace(-1, 1, 8).repeat(classes).round(1) // 1
    A = np.c_[times, times + y]
    with oracle_for(A, y, ridge(loss, 2), loss=loss) as (oracle, penalty):
        coordinates = oracle.coordinates
        gradient = oracle.gradient(np.zeros(coordinates.size), coordinates.origins[0])
        level = gradient._replace(correlation=0 * gradient.correlation)
        gap = certify(level, oracle.loss, penalty, coordinates).gap
    reference = Precise(A, y, loss, 1.0)
    model = reference.model(*coordinates.model(gradient.x, coordinates.carried(gradient.c)))
    assert abs(reference.gradient(model)).max() < np.spacing(times).max() * len(y)
    assert 0.1 < 1 - reference.minimum(model) / reference.objective(model) <= gap


@pytest.mark.parametrize("loss", LOSSES[1:])
@pytest.mark.filterwarnings("ignore::dask_ol2.DataWarning")
def test_where_there_is_no_minimum_no_point_is_dual_feasible(loss):
    """However far the coefficient of a site with no case has gone, and its curvature with it."""
    A, b = study(loss, 400, 3)
    A[:, 2] = (b == 0) & (np.arange(400) % 5 == 0)
    with oracle_for(A, b, ridge(loss, 1), loss=loss, unpenalized=[1, 2]) as (oracle, _):
        oracle.case = replace(oracle.case, limited=None)  # as if the site had not been noticed
        x, c = np.zeros(oracle.coordinates.size), oracle.coordinates.origins[0]
        for _ in range(6):
            c = c + oracle.gradient(x, c).step.delta
        towards = np.zeros(c.shape)
        towards[0] = oracle.coordinates.free.as_stored()[1] * (1 if len(c) > 1 else -1)
        steps = [oracle.gradient(x, c + far * towards).step for far in np.arange(0, 35, 0.05)]
    assert not any(step.is_feasible(oracle.loss) for step in steps)
