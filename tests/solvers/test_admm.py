import numpy as np
import pytest

from dask_ol2 import ConvergenceWarning, OrderedPenalty, Settings, WeightedPenalty, sequences, solve
from dask_ol2.design.linalg import Cholesky, ShiftedSolver
from dask_ol2.solvers.stepper import Stepper
from tests.reference import Reference, regression
from tests.seeded import BOOLEANS, seeded


def published_iteration(A, b, l1, l2, rho, relaxation):
    """The paper's updates, written out, with the stopping rule of Boyd et al."""
    p = A.shape[1]
    z, u, rows = np.zeros(p), np.zeros(p), []
    while True:
        x = np.linalg.solve(A.T @ A + rho * np.eye(p), A.T @ b + rho * (z - u))
        v, before = relaxation * x + (1 - relaxation) * z + u, z
        z = np.sign(v) * np.maximum(rho * np.abs(v) - l1, 0) / (l2 + rho)
        u = v - z
        norm, floor = np.linalg.norm, 1e-4 * p**0.5
        primal, dual = norm(x - z), rho * norm(z - before)
        limits = floor + 1e-2 * max(norm(x), norm(z)), floor + 1e-2 * norm(rho * u)
        rows.append((primal, dual, *limits))
        if primal <= limits[0] and dual <= limits[1]:
            return z, np.array(rows)


@pytest.mark.parametrize("strategy", ["auto", "gram", "kernel", "matrix_free"])
@pytest.mark.parametrize(("rho", "relaxation"), [(1.0, 1.0), (8.0, 1.5)])
def test_textbook_settings_run_the_published_iteration(strategy, rho, relaxation):
    A, b = regression(15, 25)
    l1, l2 = 0.1 * sequences.bh(25), 0.9 * sequences.bh(25)
    z, rows = published_iteration(A, b, l1, l2, rho, relaxation)
    textbook = Settings.textbook(rho=rho, relaxation=relaxation)
    fit = solve(A, b, WeightedPenalty(l1, l2), settings=textbook, strategy=strategy)
    past = fit.history
    ours = past.primal_residual, past.dual_residual, past.primal_threshold, past.dual_threshold
    assert (fit.stop_reason, fit.n_iter) == ("residuals", len(rows))
    np.testing.assert_allclose(fit.coef, z, atol=1e-7)
    np.testing.assert_allclose(np.transpose(ours), rows, atol=1e-6)
    assert fit.converged == (fit.gap <= 1e-6)


@pytest.mark.filterwarnings("ignore::dask_ol2.ConvergenceWarning")
@seeded(40, seed=range(10**6), max_iter=range(1, 13), kind=range(5), wide=BOOLEANS)
def test_the_gap_never_understates_the_distance_from_the_minimum(seed, max_iter, kind, wide):
    A, b = regression(*((8, 14) if wide else (30, 9)), seed)
    lam = sequences.bh(A.shape[1])
    head = lam * (np.arange(lam.size) < 2)
    l1, l2 = [(lam, 0 * lam), (0 * lam, lam), (lam, 1e-9 * lam), (lam, head), (head, 0 * lam)][kind]
    penalty = OrderedPenalty(l1, l2)
    fit = solve(A, b, penalty, max_iter=max_iter, settings=Settings(polish=False), strategy="gram")
    reference = Reference(A, b, penalty)
    actual = reference.objective(fit.coef, fit.intercept)
    assert actual - reference.solve()[2] <= (fit.gap + 1e-9) * actual


@pytest.mark.slow
@pytest.mark.parametrize(("n", "p"), [(52, 398), (22, 472), (94, 481)])
@pytest.mark.parametrize("ties", ["oscar", "two largest"])
def test_a_degenerate_fit_is_certified_and_not_taken_for_a_stall(n, p, ties):
    A, b = regression(n, p, seed=p, active=20)
    lam = sequences.oscar(p, 0.02 / p, 0.02 / p) if ties == "oscar" else 10.0 * (np.arange(p) < 2)
    assert solve(A, b, OrderedPenalty(lam), fit_intercept=True).stop_reason == "gap"


def test_running_out_of_iterations_warns_with_the_gap():
    A, b = regression(20, 40)
    with pytest.warns(ConvergenceWarning, match="duality gap is .* max_iter=2") as caught:
        fit = solve(
            A, b, OrderedPenalty(sequences.bh(40)), max_iter=2, settings=Settings(polish=False)
        )
    assert (fit.converged, fit.stop_reason, fit.n_iter) == (False, "max_iter", 2)
    assert f"{fit.gap:.3g}" in str(caught[0].message)
    assert caught[0].filename == __file__


def test_descent_gives_up_even_after_a_stage_has_met_the_tolerance():
    stepper = Stepper(curvature=1.0, price=100)
    assert not any(stepper.is_slow(gap, 0.9e-6) for gap in (1.0, 0.95e-6))
    stepper.steps = 201
    assert stepper.is_slow(1e-3, 1e-6)


def test_each_aid_saves_iterations(monkeypatch):
    monkeypatch.setattr("dask_ol2.native.routines", None)
    A, b = regression(40, 60)
    penalty = OrderedPenalty(sequences.bh(60))
    ladder = [
        Settings(rho=400.0, anderson_memory=0, polish=False),
        Settings(anderson_memory=0, polish=False),
        Settings(polish=False),
        Settings(),
    ]
    counts = [solve(A, b, penalty, settings=each, strategy="gram").n_iter for each in ladder]
    assert counts == sorted(set(counts), reverse=True)


def test_a_tolerance_beyond_float64_is_reported_and_not_claimed():
    A, b = regression(30, 6)
    with pytest.warns(ConvergenceWarning, match="Rounding"):
        fit = solve(A, b, OrderedPenalty(sequences.bh(6)), tol=1e-18)
    assert fit.stop_reason == "precision"
    assert 1e-18 < fit.gap < 1e-11


@pytest.mark.parametrize("size", [1, 50, 121, 300])
def test_the_factor_solves_as_numpy_does(size):
    rng = np.random.default_rng(size)
    B, rhs = rng.standard_normal((size // 2 + 1, size)), rng.standard_normal(size)
    expected = np.linalg.solve(B.T @ B + 0.5 * np.eye(size), rhs)
    np.testing.assert_allclose(Cholesky(B.T @ B, 0.5).solve(rhs), expected, atol=1e-9)


def test_many_shifts_of_one_matrix_are_all_solved():
    B = np.random.default_rng(0).standard_normal((5, 9))
    solver = ShiftedSolver(B.T @ B)
    for k, rho in enumerate(np.geomspace(1e-3, 1e3, 30)):
        expected = np.linalg.solve(B.T @ B + rho * np.eye(9), np.ones(9))
        np.testing.assert_allclose(solver.solve(np.ones(9), rho, k > 15), expected, rtol=1e-7)


@pytest.mark.parametrize(
    "bad",
    [{"rho": 0}, {"relaxation": 2}, {"anderson_memory": -1}, {"stopping": "x"}, {"polish": 1}],
)
def test_a_bad_setting_is_named(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must be"):
        Settings(**bad)
