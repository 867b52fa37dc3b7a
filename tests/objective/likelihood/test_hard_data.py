"""Data that must simply work, and data that must be refused with its cause."""

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from dask_ol2 import DataError, OrderedPenalty, Settings, solve
from tests.losses import LOSSES, LossReference, net, study
from tests.reference import CountingStore, to_zarr

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("error::dask_ol2.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
]


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_classes_that_the_penalised_columns_separate(fit, loss):
    A, _ = study("squared", 60, 4)
    b, lasso = np.digitize(A[:, 1], [0.5] if loss == "logistic" else [0, 1]), net(loss, 4, 1e-4, 0)
    ridge = OrderedPenalty(l2=np.full(lasso.l1.size, 1e-4))
    theirs = LogisticRegression(C=1e4, solver="newton-cg", tol=1e-12).fit(A, b)
    for penalty, known in (lasso, None), (ridge, (theirs.coef_, theirs.intercept_)):
        found, reference = fit(A, b, penalty, loss), LossReference(A, b, penalty, loss, True)
        least = reference.objective(*(known or reference.solution))
        assert reference.objective(found.coef, found.intercept) <= least * (1 + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("stored", [False, True])
def test_one_case_in_a_thousand_in_rows_sorted_by_class(tmp_path, stored):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((40_000, 150)), np.arange(40_000) >= 39_960
    A[b, :3] += 1.0
    A[:, -1] = np.arange(40_000) % 4000 == 3999  # a column that a sample of the rows would miss
    X = to_zarr(tmp_path, A, (2500, 150), compressors=None) if stored else A
    found = solve(X, b, OrderedPenalty(l2=np.ones(150)), loss="logistic", fit_intercept=True)
    residual = b - 1 / (1 + np.exp(-A @ found.coef - found.intercept))
    assert found.converged
    assert_allclose(residual @ A, found.coef, atol=0.03)


@pytest.mark.parametrize(
    "options", [{}, {"fit_intercept": False}, {"offset": np.linspace(-8, 8, 80)}]
)
def test_counts_in_the_millions(fit, options):
    rng = np.random.default_rng(0)
    A, true = np.c_[np.ones(80), rng.standard_normal((80, 3))], np.array([15, 0.5, -1, 0])
    b = rng.poisson(np.exp(A @ true + options.get("offset", 0.0)))
    found = fit(A, b, net("poisson", 4, 1.0, 1.0), "poisson", **options)
    assert found.converged
    assert_allclose(found.coef + found.intercept * (np.arange(4) == 0), true, atol=1e-3)


@pytest.mark.parametrize("loss", LOSSES)
def test_collinear_and_constant_covariates_change_no_prediction(fit, loss):
    A, b = study(loss, 90, 6)
    levels = np.eye(3)[np.arange(90) % 3]
    plain, penalty = np.c_[levels[:, :2], A], net(loss, 5, 1.0, 0.0)
    redundant = np.c_[plain, levels[:, 2], 2 * A[:, 0] + 1990, np.full(90, 0.1), np.zeros(90)]
    first = fit(plain, b, penalty, loss, unpenalized=[0, 1, 2], tol=1e-9)
    second = fit(redundant, b, penalty, loss, unpenalized=[0, 1, 2, 8, 9, 10, 11], tol=1e-9)
    assert second.objective == pytest.approx(first.objective, rel=1e-8)
    scores = redundant @ second.coef.T + second.intercept
    difference = (scores - plain @ first.coef.T - first.intercept).reshape(90, -1)
    assert_allclose(
        difference - difference.mean(axis=1)[:, None] * (loss == "multinomial"), 0, atol=1e-3
    )


def test_free_columns_that_separate_every_row_are_named(fit):
    loss = "logistic"
    A, b = study(loss, 80, 6)
    A[:, 4] = b == 0
    with pytest.raises(DataError, match=r"unpenalized columns? \[.*4.*no minimum"):
        fit(A, b, net(loss, 4, 1.0, 0.0), loss, unpenalized=[1, 4])


@pytest.mark.parametrize(
    ("loss", "value", "message"),
    [
        ("logistic", -1, "classes of 0 and 1, but the target is -1 at row 57"),
        ("logistic", 0.5, "is 0.5 at row 57"),
        ("poisson", -2, "not negative, but the target is -2 at row 57"),
        ("poisson", np.nan, "NaN at row 57"),
        ("multinomial", 1.5, "is 1.5 at row 57"),
        ("multinomial", 1e15, "no row of class 3"),
    ],
)
def test_a_target_that_the_loss_cannot_take_is_located(fit, loss, value, message):
    A, b = study(loss, 80, 6)
    b[57] = value
    with pytest.raises(DataError, match=message):
        fit(A, b, net(loss, 6, 1.0, 0.0), loss)


@pytest.mark.parametrize(
    ("loss", "value", "message"),
    [
        ("logistic", 1, "only one class"),
        ("multinomial", 0, "only one class"),
        ("poisson", 0, "no count above zero"),
    ],
)
def test_a_target_with_nothing_to_learn_is_refused(fit, loss, value, message):
    with pytest.raises(DataError, match=message):
        fit(study(loss, 80, 6)[0], np.full(80, value), net(loss, 6, 1.0, 0.0), loss)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "hinge"}, "loss must be one of"),
        ({"unpenalized": [6]}, "has 6, but the columns run from 0 to 5"),
        ({"unpenalized": [1, 1]}, "column 1 twice"),
        ({"unpenalized": range(6)}, "none is left"),
        ({"unpenalized": ["age"]}, "no column names"),
        ({"unpenalized": [True] * 6}, "by position or name"),
        ({"unpenalized": 2}, "must be a list"),
        ({"unpenalized": [2]}, "6 weights, but the matrix has 6 columns, of which 1 are"),
        ({"loss": "multinomial"}, "for each of 2 classes"),
        ({"loss": "multinomial", "offset": np.ones(80)}, "takes no offset"),
        ({"offset": np.ones(79)}, "offset has 79"),
        ({"offset": np.r_[np.ones(79), -np.inf]}, "Offset has infinity at row 79"),
        ({"positive": "yes"}, "positive must be"),
        ({"loss": "logistic", "settings": Settings.textbook(rho=1)}, "Stopping on the residuals"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(*study("logistic", 80, 6), net("logistic", 6, 1.0, 0.0), **options)


@pytest.mark.parametrize("chunks", [(20, 6), (80, 2)])
def test_a_fit_goes_on_from_its_last_step_and_refuses_another_forms_checkpoint(tmp_path, chunks):
    (A, b), saved = study("poisson", 80, 6), tmp_path / "saved"
    store = CountingStore(to_zarr(tmp_path / "A", A, chunks), tmp_path / "reads")
    X, penalty = zarr.open_array(store, mode="r"), net("poisson", 5, 1.0, 0.0)
    options = {
        "loss": "poisson",
        "unpenalized": [1],
        "strategy": "working_set",
        "checkpoint": saved,
    }
    whole, answered = (solve(X, b, penalty, **options) for _ in "12")
    (saved / "fit-all-0.npz").unlink()
    resumed = solve(X, b, penalty, **options)
    for again in answered, resumed:
        assert_allclose(again.coef, whole.coef, atol=1e-12)
    assert len(resumed.history) == 1 < whole.n_iter
    for change in {"loss": "squared"}, {"unpenalized": [2]}, {"positive": True}, {"offset": b}:
        with pytest.raises(DataError, match=next(iter(change))):
            solve(X, b, penalty, **options | change)


def test_a_step_that_runs_out_of_iterations_is_not_taken_for_rounding():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((130, 130)) + 40 * rng.standard_normal((130, 1))
    y = 1.0 * (A[:, 0] / 8 + rng.logistic(size=130) > 0)
    penalty, how = OrderedPenalty(np.linspace(300, 0, 130)), {"fit_intercept": True}
    fit = solve(A, y, penalty, loss="logistic", strategy="matrix_free", **how)
    assert fit.converged
    assert fit.objective == pytest.approx(solve(A, y, penalty, loss="logistic", **how).objective)
