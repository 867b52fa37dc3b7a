"""The compiled routines against cvxpy and NumPy, and the package without them."""

import shutil
import sysconfig
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_ol2 import (
    ConvergenceWarning,
    OrderedPenalty,
    Settings,
    WeightedPenalty,
    native,
    sequences,
    solve,
)
from dask_ol2.data.stored import column_sums, stored
from dask_ol2.design.squares import add_square
from dask_ol2.objective.penalties import ordered
from dask_ol2.settings import Control
from dask_ol2.solvers import compiled_paths as paths
from dask_ol2.solvers.compiled import Effort
from tests.reference import Reference, regression
from tests.seeded import booleans, pick, seeded

compiled = pytest.mark.skipif(native.routines is None, reason="the C routines were not built")


def test_they_are_built_wherever_they_can_be():
    compiler = (sysconfig.get_config_var("CC") or "none").split()[0]
    if not (shutil.which(compiler) and Path(sysconfig.get_path("include"), "Python.h").exists()):
        pytest.skip("there is no C compiler, or no Python.h")
    assert native.routines is not None


@compiled
@seeded(
    120,
    seed=range(10**6),
    shape=lambda rng: (pick(rng, range(1, 26)), pick(rng, range(1, 41))),
    kind=["bh", "oscar", "two largest", "by feature"],
    l2=[0.0, 0.5],
    switches=booleans(3),
)
def test_the_compiled_methods_alone_reach_cvxpys_minimum(seed, shape, kind, l2, switches):
    (is_gram, warm, twins), rng, p = switches, np.random.default_rng(seed), shape[1]
    A, b = regression(*shape, seed)
    if twins:
        A[:, p // 2 :] = -A[:, : p - p // 2]
    lam = 10 ** rng.uniform(-2, 1) * {
        "bh": sequences.bh(p),
        "oscar": sequences.oscar(p, 0.1, 0.1),
        "two largest": 1.0 * (np.arange(p) < 2),
        "by feature": 0.1 + rng.random(p),
    }.get(kind)
    by_rank = kind != "by feature"
    penalty = (OrderedPenalty if by_rank else WeightedPenalty)(lam, l2 * lam)
    x = warm * rng.integers(-2, 3, p) / 2  # with ties and zeros
    r, aim = b - A @ x, (lam, l2 * lam, by_rank, 1e-10)
    problem = np.ascontiguousarray(A.T @ A if is_gram else A.T), is_gram, aim
    native.routines.minimise(*problem, x, A.T @ r, r @ r, (10_000, 1e12), 1.0)
    reference = Reference(A, b, penalty)
    assert reference.objective(x, 0) <= reference.minimum * (1 + 1e-8) + 1e-12


@compiled
@pytest.mark.parametrize(("shape", "kind"), [((20, 90), sp.csc_array), ((300, 120), np.array)])
def test_the_active_set_needs_no_square_of_weighted_columns(shape, kind):
    rng, (n, p) = np.random.default_rng(3), shape
    A = 2 + rng.standard_normal(shape) + 30 * rng.standard_normal((n, 1))
    b, w, scales = A[:, :9].sum(axis=1), rng.integers(0, 4, n) / 2, rng.uniform(0.9, 1.1, p)
    free, penalty = np.vander(rng.random(n), 2).T.copy(), OrderedPenalty(n * sequences.bh(p))
    orthonormal = np.linalg.solve(np.linalg.cholesky(w * free @ free.T), free)
    rows, x = paths.packed_rows(None, b, w, None, None, orthonormal), np.ones(p)
    data = paths.Data(stored(kind(A)), rows, scales, np.sqrt(w @ A**2) * scales, 1e-14, 1.0, 1e9)
    control = Control(Settings(), 1e-9, 160)  # so few steps would take descent nowhere
    assert paths.knows(own := ordered(penalty.l1, penalty.l2), control)
    assert len(paths.run_path(data, own, np.ones(1), control, x, np.zeros(2)).fits.cs) == 1
    basis = np.linalg.qr((np.sqrt(w) * free).T)[0]
    root = (np.eye(n) - basis @ basis.T) * np.sqrt(w)
    reference = Reference(root @ A * scales, root @ b, penalty)
    assert reference.objective(x, 0) <= reference.minimum * (1 + 1e-8)


@compiled
@pytest.mark.parametrize("sequence", [sequences.bh, sequences.constant])
@pytest.mark.parametrize("limits", [(2, 1e12), (10_000, 1.0)])
def test_a_call_that_is_cut_short_has_only_gone_down(sequence, limits):
    A, b = regression(200, 90, active=90)
    penalty, x = OrderedPenalty(sequence(90)), np.zeros(90)
    problem = A.T @ A, True, (penalty.l1, penalty.l2, sequence is sequences.bh, 1e-9)
    assert 0 < native.routines.minimise(*problem, x, A.T @ b, b @ b, limits, 1.0)[0] <= 2
    reference = Reference(A, b, penalty)
    assert 1.01 * reference.minimum < reference.objective(x, 0) <= reference.objective(0 * x, 0)


@compiled
@seeded(
    40, seed=range(10**6), width=range(230, 250), unit=[1e-60, 1.0, 1e60], is_gram=[False, True]
)
def test_steps_in_single_precision_end_on_the_exact_correlations(seed, width, unit, is_gram):
    rng, p = np.random.default_rng(seed), 117
    A = rng.standard_normal((width, p)) + 0.2
    b, lam, x = A @ rng.uniform(1, 9, p), sequences.bh(p), np.zeros(p)
    own, aim = unit * A, (unit * lam, 0 * lam, True, 1e-12)
    matrix, correlation = np.ascontiguousarray(own.T @ own if is_gram else own.T), own.T @ b
    found = native.routines.minimise(matrix, is_gram, aim, x, correlation, b @ b, (400, 1e12), 1.0)
    effort, exact = Effort(*found), A.T @ (b - own @ x)
    assert effort.steps > effort.active_set_steps + 10
    np.testing.assert_allclose(correlation / unit, exact, rtol=0, atol=1e-9)
    # At the minimum, each rank's correlation is its weight, on average over a tie.
    assert x.all()
    assert abs(exact).sum() == pytest.approx(lam.sum(), rel=1e-7)


@compiled
def test_descent_alone_takes_the_steps_on_orthonormal_columns():
    b, x = np.arange(5.0), np.zeros(5)
    problem = np.eye(5), True, (np.ones(5), np.zeros(5), False, 1e-3)
    effort = Effort(*native.routines.minimise(*problem, x, b.copy(), b @ b, (400, 1e12), 1.0))
    np.testing.assert_allclose(x, [0, 0, 1, 2, 3])
    assert effort.steps > 0
    assert effort.active_set_steps == 0


@compiled
def test_the_active_set_method_alone_takes_the_steps_from_one_large_tie():
    A, b = regression(200, 20)
    lam, x = 5 * sequences.bh(20), np.ones(20)
    r, problem = b - A @ x, (A.T @ A, True, (lam, 0 * lam, True, 1e-3))
    effort = Effort(*native.routines.minimise(*problem, x, A.T @ r, r @ r, (400, 1e12), 1.0))
    assert effort.active_set_steps == effort.steps > 0


@compiled
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_newton_steps_are_counted_for_every_loss_but_least_squares(loss):
    A, b = regression(80, 6)
    fit = solve(A, 1.0 * (b > np.median(b)), OrderedPenalty(np.ones(6)), loss=loss, tol=1e-8)
    counts = dict(fit.plan.solvers)
    assert (counts.pop("newton", 0) > 1) == (loss != "squared")
    assert sum(counts.values()) == fit.n_iter


@compiled
@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.sampled_from([(1, 1), (1, 7), (6, 1), (5, 9), (1030, 3), (7, 1030), (37, 41)]),
    st.sampled_from(["f8", "f4", "i1", "u1", "?", "i4", "i8"]),
    st.sampled_from(["C", "F", "rows of F", "backwards", "csr", "csc", "long csr"]),
    st.booleans(),
)
def test_sums_over_a_stored_matrix_are_numpys(seed, shape, dtype, layout, squared):
    rng = np.random.default_rng(seed)
    A = (rng.integers(-120, 120, shape) * (rng.random(shape) < 0.7)).astype(dtype)
    block = {
        "C": A,
        "F": np.asfortranarray(A),
        "rows of F": np.asfortranarray(np.vstack([A, A]))[: len(A)],
        "backwards": A[::-1].copy()[::-1],
        "csc": sp.csc_array(A),
    }.get(layout, sp.csr_array(A))
    if layout == "long csr":
        block.indices, block.indptr = block.indices.astype(np.int64), block.indptr.astype(np.int64)
    vectors, A = rng.standard_normal((1 + squared, len(A))), A.astype(float)
    products, squares = column_sums(block, vectors, squared)
    np.testing.assert_allclose(products, vectors @ A, atol=1e-8)
    assert np.allclose(squares, vectors[0] @ A**2) if squared else squares is None


@compiled
@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_array])
def test_a_stored_index_outside_the_matrix_is_refused(kind):
    A = kind(np.eye(3))
    A.indices[1] = 3
    with pytest.raises(IndexError, match="out of range"):
        column_sums(A, np.ones((1, 3)), False)


@compiled
def test_their_steps_count_against_max_iter():
    A, b = regression(20, 40)
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        fit = solve(A, b, OrderedPenalty(sequences.bh(40)), max_iter=2)
    assert (fit.stop_reason, fit.n_iter) == ("max_iter", 2)


def test_a_changed_setting_is_never_passed_over():
    A, b = regression(40, 20)
    fit = solve(A, b, OrderedPenalty(sequences.bh(20)), settings=Settings(rho=7.0))
    assert set(fit.history.rho) == {7.0}


def test_a_model_with_too_many_clusters_is_finished_by_admm():
    A, b = regression(900, 400, active=400)
    penalty = OrderedPenalty(0.1 * sequences.bh(400))
    fit, plain = (solve(A, b, penalty, settings=Settings(polish=on)) for on in (True, False))
    assert np.unique(np.abs(fit.coef)).size > 300
    assert fit.converged
    assert fit.objective == pytest.approx(plain.objective, rel=1e-6)


@pytest.mark.parametrize("size", [1e-120, 1e120])
def test_the_units_of_the_columns_change_nothing(size):
    A, b = regression(30, 12)
    plain, far = (solve(s * A, b, OrderedPenalty(s * sequences.bh(12))) for s in (1.0, size))
    np.testing.assert_allclose(size * far.coef, plain.coef, atol=1e-3)


@pytest.mark.parametrize("strategy", ["gram", "kernel", "working_set"])
@pytest.mark.parametrize("density", [None, 0.02, 0.1])
def test_without_them_the_answer_is_the_same(strategy, density, monkeypatch):
    monkeypatch.setattr(native, "routines", None)
    A, b = regression(70, 50, density=density)
    penalty = OrderedPenalty(0.3 * sequences.bh(50))
    fit = solve(A, b, penalty, fit_intercept=True, strategy=strategy)
    Reference(A, b, penalty, fit_intercept=True).check(fit)


@given(
    st.integers(0, 10**6),
    st.tuples(st.integers(1, 80), st.integers(1, 70)),
    st.sampled_from([0.0, 0.01, 0.2, 1.0]),
    st.sampled_from([np.int32, np.int64]),
)
def test_a_sparse_square_is_numpys_in_any_order_of_entries(seed, shape, density, index):
    rng = np.random.default_rng(seed)
    A = sp.random_array(shape, density=density, format="csr", rng=rng)
    A = A[:, rng.permutation(shape[1])]  # which leaves the indices unsorted
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    total = np.ones((shape[1] + 1,) * 2)
    add_square(total[1:, 1:], A)
    np.testing.assert_allclose(total[1:, 1:], 1 + A.toarray().T @ A.toarray())
    assert (total[0] == 1).all()


@compiled
@pytest.mark.parametrize(
    ("columns", "starts"),
    [([0, 2], [0, 2]), ([-1, 0], [0, 2]), ([0, 1], [0, 3]), ([0, 1], [-1, 2])],
)
def test_an_index_outside_its_array_is_refused(columns, starts):
    with pytest.raises(IndexError, match="out of range"):
        native.routines.sparse_gram(np.ones(2), *map(np.array, (columns, starts)), np.zeros((2, 2)))


@compiled
@pytest.mark.parametrize(
    "x",
    [
        np.zeros(4),
        np.zeros(3, np.float32),
        np.zeros((3, 1)),
        np.zeros(6)[::2],
        np.zeros(3, ">f8" if np.little_endian else "<f8"),
        np.frombuffer(bytes(24)),
        np.frombuffer(bytearray(25), offset=1),
    ],
)
def test_an_array_that_c_could_misread_is_refused(x):
    ones = np.ones(3)
    problem = np.eye(3), True, (ones, ones, True, 0.1)
    with pytest.raises((TypeError, ValueError), match="array|buffer"):
        native.routines.minimise(*problem, x, ones.copy(), 9.0, (9, 1e9), 1.0)
