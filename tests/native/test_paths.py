"""The compiled path certifies its own fits, so these hold it to the loop in Python."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.linear_model import LassoCV

from dask_ol2 import (
    OrderedCoxRegressionCV,
    OrderedElasticNetCV,
    OrderedLassoCV,
    OrderedLogisticRegressionCV,
    OrderedPenalty,
    OrderedPoissonRegressorCV,
    OrderedRidgeCV,
    native,
    sequences,
    solve_path,
)
from dask_ol2.driver.loop import Path
from dask_ol2.solvers import compiled, compiled_paths, held
from dask_ol2.solvers.relaxing import Relaxing
from tests import survival
from tests.losses import CLASSES, LOSSES, LossReference, study
from tests.reference import dense, regression
from tests.seeded import booleans, seeded

pytestmark = [
    pytest.mark.skipif(native.routines is None, reason="the C routines were not built"),
    pytest.mark.filterwarnings("ignore:The smallest alpha"),
]
SEARCHES = {
    "squared": OrderedElasticNetCV,
    "poisson": OrderedPoissonRegressorCV,
    "cox": OrderedCoxRegressionCV,
    **dict.fromkeys(["logistic", "multinomial"], OrderedLogisticRegressionCV),
}


def drawn(loss, shape, seed, is_sparse=False):
    A, b = survival.drawn(*shape, seed)[:2] if loss == "cox" else study(loss, *shape, seed)
    return sp.csr_array(
        A * (np.random.default_rng(seed).random(shape) < 0.4)
    ) if is_sparse else A, b


def alone(work):
    """With nothing left to Python."""
    with pytest.MonkeyPatch.context() as patch:
        for owner, name in (Path, "finish"), (Relaxing, "of_squares"), (Relaxing, "of_likelihood"):
            patch.delattr(owner, name)
        return work()


def in_python(work):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiled_paths, "_is_linked", lambda: False)
        return work()


@seeded(
    100,
    seed=range(10**6),
    loss=[*LOSSES, "cox"],
    shape=[(90, 12), (50, 120)],
    kind=["lasso", "ordered", "net", "ridge"],
    tol=[1e-2, 1e-4, 1e-8],
    switches=booleans(4),
)
def test_its_gap_never_understates_the_excess(seed, loss, shape, kind, tol, switches):
    is_sparse, is_weighted, has_covariate, has_offset = switches
    (A, b), rng, (n, p) = drawn(loss, shape, seed, is_sparse), np.random.default_rng(seed), shape
    size, free = (
        (p - has_covariate) * (CLASSES if loss == "multinomial" else 1),
        [3] * has_covariate,
    )
    lam = sequences.bh(size) if kind in ("ordered", "net") else np.ones(size)
    penalty = OrderedPenalty(lam * (kind != "ridge"), lam * (kind in ("net", "ridge")))
    options = {"loss": loss, "fit_intercept": loss != "cox", "unpenalized": free}
    options |= {"sample_weight": rng.integers(0, 4, n) / 2} if is_weighted else {}
    options |= {"offset": rng.normal(0, 0.3, n)} if has_offset and loss != "multinomial" else {}
    grid = {"alphas": 6, "eps": 1e-4 if kind == "ridge" else 0.1}
    path = solve_path(A, b, penalty, **options, **grid, tol=tol)
    exact = in_python(lambda: solve_path(A, b, penalty, **options, alphas=path.alphas, tol=1e-11))
    for alpha, fit, best in zip(path.alphas, path.fits, exact.fits, strict=True):
        assert fit.objective - best.objective <= fit.gap * fit.objective
        assert fit.gap <= tol
        assert best.objective <= fit.objective * (1 + 1e-10)
        if loss != "cox":
            own = OrderedPenalty(alpha * penalty.l1, alpha * penalty.l2)
            true = LossReference(A, b, own, **options).objective(fit.coef, fit.intercept)
            assert fit.objective == pytest.approx(true, rel=1e-10)


@pytest.mark.parametrize("loss", [*LOSSES, "cox"])
@pytest.mark.parametrize("shape", [(200, 10), (90, 130)])
@pytest.mark.parametrize(("sequence", "free"), [("bh", None), ("constant", [2])])
def test_it_does_a_whole_search_with_its_refits(loss, shape, sequence, free):
    A, b = drawn(loss, shape, 1, is_sparse=free is None)
    options = {"sequence": sequence, "unpenalized": free, "l1_ratio": 1.0, "relax": [0, 0.5, 1]}
    options |= {"alphas": 5, "eps": 0.4, "cv": 3, "tol": 1e-10, "standardize": True}
    ours, theirs = (way(lambda: SEARCHES[loss](**options).fit(A, b)) for way in (alone, in_python))
    assert_allclose(ours._test_errors, theirs._test_errors, rtol=1e-4)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-3)


@pytest.mark.parametrize("loss", ["logistic", "multinomial", "cox"])
@pytest.mark.parametrize("shape", [(200, 10), (90, 130)])
def test_it_does_a_whole_search_of_a_plain_ridge(loss, shape):
    A, b = drawn(loss, shape, 2)
    options = {"sequence": "constant", "l1_ratio": 0.0, "alphas": 6, "eps": 1e-5, "tol": 1e-11}
    ours, theirs = (way(lambda: SEARCHES[loss](**options).fit(A, b)) for way in (alone, in_python))
    assert_allclose(ours.deviance_path_, theirs.deviance_path_, rtol=1e-4)


@pytest.mark.slow
def test_a_ridge_that_fills_its_subspace_goes_on_in_a_new_one():
    A, b = regression(700, 600, density=0.02)
    model = OrderedRidgeCV(np.geomspace(10, 1e-2, 8), sequence="constant", cv=2, tol=1e-9)
    assert alone(lambda: model.fit(A, b)).n_passes_ > 3 * 200
    centred = dense(A) - dense(A).mean(axis=0)
    for alpha, coef in zip(model.alphas_, model.coef_path_.T, strict=True):
        exact = np.linalg.solve(centred.T @ centred + alpha * np.eye(600), centred.T @ b)
        assert_allclose(coef, exact, atol=1e-2)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_call_that_has_done_its_share_of_work_is_followed_by_another(monkeypatch, loss):
    (A, b), penalty = study(loss, 40, 300), OrderedPenalty(sequences.bh(300))
    whole = solve_path(A, b, penalty, loss=loss, alphas=8, eps=0.1)
    monkeypatch.setattr(compiled, "MOST_WORK", 1e6)
    parts = alone(lambda: solve_path(A, b, penalty, loss=loss, alphas=8, eps=0.1))
    assert parts.n_passes > whole.n_passes
    assert_allclose(*([fit.objective for fit in each.fits] for each in (parts, whole)), rtol=1e-6)


def test_a_ridge_that_comes_back_in_parts_counts_each_step_once(monkeypatch):
    (A, b), runs, run_path = study("logistic", 30, 10), [], compiled_paths.run_path
    monkeypatch.setattr("dask_ol2.solvers.held.room_in", lambda _: 320.0)
    monkeypatch.setattr(
        compiled_paths, "run_path", lambda *a: runs.append(run_path(*a)) or runs[-1]
    )
    path = alone(
        lambda: solve_path(A, b, OrderedPenalty(l2=np.ones(10)), loss="logistic", alphas=20)
    )
    taken = sum(run.figures[:, compiled_paths.NEWTON_STEPS].sum() for run in runs)
    assert len(runs) == 3
    assert sum(dict(fit.plan.solvers).get("newton", 0) for fit in path.fits) == taken


def test_a_column_that_needs_a_shift_does_not_send_a_search_to_python():
    A, b = study("logistic", 200, 10)
    model = OrderedLogisticRegressionCV(5, l1_ratio=1.0, eps=0.1, tol=1e-10)
    near = model.fit(A, b).coef_
    assert_allclose(alone(lambda: model.fit(A + 1e6, b)).coef_, near, atol=1e-5)


def test_the_looser_folds_of_a_lasso_leave_its_choice_and_its_certificate():
    A, b = regression(120, 300, active=20)
    ours = OrderedLassoCV(30, sequence="constant", eps=0.02).fit(A, b)
    theirs = LassoCV(alphas=ours.alphas_, tol=1e-10, max_iter=10**5).fit(A, b)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-3)
    assert (ours.alpha_, ours.gap_ <= 1e-6) == (theirs.alpha_, True)


def test_a_model_too_large_for_its_room_is_left_to_python_as_it_stands(monkeypatch):
    """A rough point has more features than its fit, and Python would give that up for its size."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 1500))
    b, penalty = A[:, :40].sum(axis=1), OrderedPenalty(sequences.bh(1500), 3 * sequences.bh(1500))
    starts, run_path = [], compiled_paths.run_path

    def recorded(data, penalty, alphas, control, x, c):
        starts.append(np.count_nonzero(x))
        return run_path(data, penalty, alphas, control, x, c)

    def fit():
        return solve_path(A, b, penalty, alphas=25, eps=0.01, strategy="working_set")

    expected = in_python(fit)
    monkeypatch.setattr(compiled_paths, "run_path", recorded)
    monkeypatch.setattr(held, "room_in", lambda budget: 60 * 150)
    path = fit()
    assert max(starts) <= 50 < np.count_nonzero(path.coefs[:, -1]) / 2
    assert {each.strategy for each in path.fits} == {"working_set"}
    assert_allclose(*([f.objective for f in each.fits] for each in (path, expected)), rtol=2e-6)
