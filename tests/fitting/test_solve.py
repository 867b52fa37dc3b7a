import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import ElasticNet, Lasso, Ridge

from dask_ol2 import DataError, OrderedPenalty, WeightedPenalty, sequences, solve
from tests.minima.problems import infinity_norm_ridge
from tests.reference import Reference, dense, regression, to_zarr

STRATEGIES = ["gram", "kernel", "working_set", "matrix_free"]


def net(p, l1=1.0, l2=1.0):
    return OrderedPenalty(l1 * sequences.bh(p), l2 * sequences.bh(p))


@pytest.mark.parametrize("shape", [(80, 10), (25, 300)])
@pytest.mark.parametrize(
    ("peer", "l1", "l2"),
    [
        (lambda n: Ridge(alpha=3.0), 0, 3),
        (lambda n: Lasso(alpha=4 / n, tol=1e-13, max_iter=10**6), 4, 0),
        (lambda n: ElasticNet(alpha=5 / n, l1_ratio=0.4, tol=1e-13, max_iter=10**6), 2, 3),
    ],
)
def test_constant_sequences_give_scikit_learns_models(shape, peer, l1, l2):
    A, b = regression(*shape)
    ones = sequences.constant(shape[1])
    fit = solve(A, b, OrderedPenalty(l1 * ones, l2 * ones), fit_intercept=True, tol=1e-10)
    model = peer(shape[0]).fit(A, b)
    np.testing.assert_allclose(fit.coef, model.coef_, atol=1e-5)
    assert fit.intercept == pytest.approx(model.intercept_, abs=1e-4)


def test_one_l2_weight_gives_the_squared_infinity_norm():
    A, b = regression(30, 8)
    fit = solve(A, b, OrderedPenalty(l2=[40] + [0] * 7), tol=1e-10)
    np.testing.assert_allclose(fit.coef, infinity_norm_ridge(A, b, 40), atol=1e-5)


def test_a_weight_of_two_is_a_repeated_row_and_zero_a_dropped_one():
    A, b = regression(30, 6)
    counts, options = np.arange(30) % 3, {"fit_intercept": True, "standardize": True, "tol": 1e-11}
    weighted = solve(A, b, net(6), sample_weight=counts, **options)
    repeated = solve(A.repeat(counts, axis=0), b.repeat(counts), net(6), **options)
    np.testing.assert_allclose(weighted.coef, repeated.coef, atol=1e-6)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_answer_does_not_depend_on_column_order(strategy):
    A, b = regression(30, 20)
    order = np.random.default_rng(0).permutation(20)
    first, second = (solve(M, b, net(20), strategy=strategy, tol=1e-11) for M in (A, A[:, order]))
    np.testing.assert_allclose(first.coef[order], second.coef, atol=1e-5)


def awkward(name):
    A, b = regression(60, 8)
    if name == "constant columns":
        A[:, 1], A[:, 4] = 0.1, 0.0
    elif name == "duplicate columns":
        A[:, 1], A[:, 2] = A[:, 0], -A[:, 0]
    elif name == "badly scaled columns":
        A *= np.geomspace(1e-2, 2e3, 8)
    elif name == "one feature":
        A = A[:, :1]
    elif name == "one row":
        A, b = A[:1], b[:1]
    elif name == "a target near a million":
        b += 1e6
    elif name == "a narrow float32 column":
        A[:, 3] = 46.231 + 0.0002 * (b - b.mean()) / b.std() + 1e-4 * A[:, 3]
        A = A.astype(np.float32)
    return A, b


@pytest.mark.slow
@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(
    "name",
    [
        "constant columns",
        "duplicate columns",
        "badly scaled columns",
        "one feature",
        "one row",
        "a target near a million",
        "a narrow float32 column",
    ],
)
def test_ordinary_awkward_data_simply_works(name, standardize, strategy, tmp_path):
    A, b = awkward(name)
    options = {"fit_intercept": True, "standardize": standardize}
    penalty = net(A.shape[1], l2=standardize)
    reference = Reference(A, b, penalty, **options)
    for matrix in (A, sp.csr_array(A), to_zarr(tmp_path / "A", A, (16, 8))):
        reference.check(solve(matrix, b, penalty, strategy=strategy, **options))


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_constant_target_gives_its_value_as_the_intercept(strategy):
    A, _ = regression(30, 5)
    weights = np.linspace(0.1, 1, 30)
    fit = solve(
        A, np.full(30, 0.1), net(5), fit_intercept=True, sample_weight=weights, strategy=strategy
    )
    assert not fit.coef.any()
    assert (fit.intercept, fit.objective, fit.gap, fit.converged) == (0.1, 0, 0, True)


@pytest.mark.parametrize(("l1", "strategy"), [(0, "gram"), (1e-9, "gram"), (1e-9, "working_set")])
def test_a_nearly_perfect_fit_spends_a_pass_on_the_true_residual(l1, strategy):
    A, _ = regression(200, 5)
    b, penalty = A @ [1.0, -2, 3, 4, -5], net(5, l1, 1e-9)
    fit = solve(A, b, penalty, strategy=strategy)
    assert fit.converged
    assert fit.n_passes > 1
    assert fit.objective == pytest.approx(Reference(A, b, penalty).objective(fit.coef, 0), rel=1e-9)


@pytest.mark.parametrize("density", [None, 0.01, 0.2])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_large_matrix_in_memory_is_summed_in_bands_to_the_same_answer(density, weighted):
    A, b = regression(30_001, 40, density=density)
    weights = np.arange(30_001) % 3 if weighted else None
    ridge = OrderedPenalty(l2=np.full(40, 50.0))
    fit = solve(A, b, ridge, fit_intercept=True, sample_weight=weights)
    np.testing.assert_allclose(fit.coef, Ridge(50).fit(dense(A), b, weights).coef_, atol=1e-9)
    assert fit.n_passes == 1


def test_weights_by_position_may_mix_l1_and_l2():
    A, b = regression(12, 150)
    odd = np.arange(150) % 2
    penalty = WeightedPenalty(l1=3.0 * odd, l2=50.0 * (1 - odd))
    reference = Reference(A, b, penalty)
    for strategy in STRATEGIES:
        reference.check(solve(A, b, penalty, strategy=strategy))


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_inputs_are_left_as_they_were(strategy):
    A, b = regression(20, 6)
    weights = np.linspace(0, 1, 20)
    doubled = sp.csr_array(([1.0, 2.0, 3.0], [1, 1, 0], [0, 3] + [3] * 19), shape=(20, 6))
    for array in (A, b, weights, doubled.data, doubled.indices):
        array.flags.writeable = False
    options = {"fit_intercept": True, "standardize": True, "sample_weight": weights[::-1]}
    for matrix in (A, doubled):
        fit = solve(matrix, b, net(6), strategy=strategy, **options)
        Reference(matrix, b, net(6), **options).check(fit)


@pytest.mark.slow
def test_data_in_memory_needs_neither_dask_nor_zarr_nor_scikit_learn():
    program = (
        "import sys, dask_ol2 as d; d.solve([[1.], [2.]], [1., 3.], d.OrderedPenalty([1.]));"
        "print(*{'dask', 'distributed', 'zarr', 'sklearn', 'click'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == ""


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_a_value_that_is_not_finite_is_reported_with_its_place(strategy, value, word, tmp_path):
    A, b = regression(40, 9)
    A[23, 7] = value
    weights = (np.arange(40) != 23) * 1.0
    for matrix in (A, sp.csc_array(A), to_zarr(tmp_path / "A", A, (6, 4))):
        for w in (None, weights):
            with pytest.raises(DataError, match=f"{word} at row 23, column 7"):
                solve(matrix, b, net(9), strategy=strategy, sample_weight=w, memory_limit="250KiB")


def changed(values, row, value):
    values = np.array(values, dtype=float)
    values[row] = value
    return values


@pytest.mark.parametrize("strategy", ["gram", "kernel"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b": changed(np.ones(10), 4, np.nan)}, "target has NaN at row 4"),
        ({"b": np.ones(9)}, "matrix has 10 rows, but the target has 9"),
        ({"b": np.ones((10, 2))}, "target must be one-dimensional"),
        ({"b": ["a"] * 10}, "target must hold real numbers"),
        ({"A": np.ones((0, 3)), "b": []}, "matrix has no rows"),
        ({"A": np.ones(10)}, "matrix must be two-dimensional"),
        ({"A": np.ones((10, 3), complex)}, "Complex data"),
        ({"A": np.full((10, 3), 1e200)}, "squares overflow"),
        ({"A": np.ma.masked_equal(np.eye(10, 3), 1)}, "NaN at row 0, column 0"),
        ({"sample_weight": changed(np.ones(10), 6, -1)}, "not be negative, but is -1 at row 6"),
        ({"sample_weight": changed(np.ones(10), 2, np.inf)}, "infinity at row 2"),
        ({"sample_weight": np.zeros(10)}, "no weight"),
        ({"sample_weight": np.ones(3)}, "sample_weight has 3"),
        ({"penalty": net(4)}, "penalty has 4 weights, but the matrix has 3 columns"),
        ({"penalty": [1, 1, 1]}, "penalty must be an OrderedPenalty"),
        ({"tol": 0}, "tol must be"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"strategy": "fast"}, "strategy must be one of 'auto'"),
        ({"memory_limit": "lots"}, "memory_limit must be"),
        ({"fit_intercept": "no"}, "fit_intercept must be True or False"),
        ({"settings": {}}, "settings must be a Settings"),
        ({"client": "127.0.0.1:1"}, "client must be a dask.distributed.Client"),
    ],
)
def test_bad_input_is_refused_with_its_cause(strategy, change, message):
    A, b = regression(10, 3)
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**{"A": A, "b": b, "penalty": net(3), "strategy": strategy, **change})


def test_progress_goes_to_standard_error_only_when_asked_for(tmp_path, capsys):
    A, b = regression(30, 40)
    path = to_zarr(tmp_path / "A", A, (30, 10))
    solve(path, b, net(40), strategy="kernel")
    assert capsys.readouterr() == ("", "")
    solve(path, b, net(40), strategy="kernel", progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert all(word in err for word in ("Pass 1", "iteration=", "gap="))


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "square"), [((900, 5000), "kernel"), ((5000, 900), "gram")])
def test_a_strong_ridge_in_memory_forms_no_square_and_a_weak_one_does(shape, square):
    A, b = regression(*shape)
    for weight, strategy in ((3e4, "matrix_free"), (1.0, square)):
        fit = solve(A, b, OrderedPenalty(l2=np.full(shape[1], weight)), fit_intercept=True)
        model = Ridge(weight).fit(A, b)
        minimum = (np.sum((b - model.predict(A)) ** 2) + weight * model.coef_ @ model.coef_) / 2
        assert fit.strategy == strategy
        assert fit.objective == pytest.approx(minimum, rel=1e-6)
    A[0, 7] = np.inf  # in a row that the planner looks at
    with pytest.raises(DataError, match="infinity at row 0, column 7"):
        solve(A, b, OrderedPenalty(l2=np.full(shape[1], 3e4)))
