"""A relaxed model is the least loss on its fit's tie clusters, on every route."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize, nnls
from scipy.special import logsumexp, softmax
from sklearn.base import clone
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.model_selection import KFold

import dask_ol2 as ol2
from dask_ol2.driver.routes import refits
from tests.driver.pinned import _packed
from tests.losses import LOSSES, study
from tests.reference import regression, to_zarr
from tests.seeded import BOOLEANS, seeded

KINDS = {
    "squared": "OrderedElasticNet",
    "logistic": "OrderedLogisticRegression",
    "multinomial": "OrderedLogisticRegression",
    "poisson": "OrderedPoissonRegressor",
}


def estimator(loss, suffix="", **parameters):
    return getattr(ol2, KINDS[loss] + suffix)(**parameters)


def mean_loss(loss, y, scores, weights):
    """With its gradient in the scores, which have a column for each class."""
    if loss == "multinomial":
        own = np.eye(scores.shape[1])[y.astype(int)]
        values, slopes = logsumexp(scores, axis=1) - (scores * own).sum(1), softmax(scores, 1) - own
    else:
        eta = scores[:, 0]
        values, means = {
            "squared": lambda: ((eta - y) ** 2 / 2, eta),
            "logistic": lambda: (np.logaddexp(0, eta) - y * eta, 1 / (1 + np.exp(-eta))),
            "poisson": lambda: (np.exp(eta) - y * eta, np.exp(eta)),
        }[loss]()
        slopes = (means - y)[:, None]
    return np.average(values, weights=weights), slopes * weights[:, None] / weights.sum()


def directions(model, free):
    """A matrix of coefficients for each tie cluster, and then for each free coefficient."""
    coef, scale = np.atleast_2d(model.coef_).copy(), model.feature_std_ ** float(model.standardize)
    coef[:, free] = 0
    sizes, found = np.abs(coef * scale).round(11), []
    for size in np.unique(sizes[sizes > 0]):
        found.append(np.sign(coef) * (sizes == size) / np.where(scale, scale, 1))
    units = np.eye(coef.size).reshape(-1, *coef.shape) if free else ()
    return found, [unit for unit in units if unit[:, free].any()]


def refit_by_scipy(model, loss, A, y, weights, free):
    """The scores of the least loss on the model's clusters."""
    tied, loose = directions(model, free)
    outputs = len(np.atleast_2d(model.coef_))
    columns = [A @ each.T for each in tied + loose] + [
        np.tile(e, (len(y), 1)) for e in np.eye(outputs)
    ]
    columns = np.array(columns)

    def objective(levels):
        value, slopes = mean_loss(loss, y, np.tensordot(levels, columns, 1), weights)
        return value, np.tensordot(columns, slopes, 2)

    bounds = [(0 if model.positive and k < len(tied) else None, None) for k in range(len(columns))]
    options = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 5000}
    found = minimize(objective, np.zeros(len(columns)), jac=True, bounds=bounds, options=options)
    return np.tensordot(found.x, columns, 1)


def scores_of(model, A):
    scores = A @ np.atleast_2d(model.coef_).T + model.intercept_
    return scores - scores.mean(axis=1, keepdims=True) * (scores.shape[1] > 1)


HOLDERS = ["dense", "sparse", "rows", "columns"]
STRATEGIES = ["auto", "gram", "kernel", "working_set", "matrix_free"]


@seeded(
    80,
    loss=LOSSES,
    seed=range(1000),
    holder=HOLDERS,
    strategy=STRATEGIES,
    free=[[], [2]],
    positive=BOOLEANS,
    standardize=BOOLEANS,
)
def test_the_refit_is_scipys(tmp_path, loss, seed, holder, strategy, free, positive, standardize):
    (A, y), rng = study(loss, 300, 10, seed), np.random.default_rng(seed)
    A[:, 7:] = A[:, :3] + 0.2 * rng.standard_normal((300, 3))  # which will tie
    weights = rng.uniform(0.2, 2, 300)
    X = {"dense": A, "sparse": sp.csr_array(A)}.get(holder)
    X = to_zarr(tmp_path, A, (50, 10) if holder == "rows" else (300, 3)) if X is None else X
    form = {"unpenalized": free or None, "positive": positive, "standardize": standardize}
    plain = estimator(loss, alpha=0.05, l1_ratio=0.9, q=0.4, tol=1e-10, strategy=strategy, **form)
    plain, full, half = (
        clone(plain).set_params(relax=relax).fit(X, y, weights) for relax in (0, 1, 0.5)
    )
    expected = refit_by_scipy(plain, loss, A, y, weights, free)
    expected -= expected.mean(axis=1, keepdims=True) * (loss == "multinomial")
    assert_allclose(scores_of(full, A), expected, atol=1e-4 if loss == "squared" else 0.02)
    assert_allclose(half.coef_, (plain.coef_ + full.coef_) / 2, atol=1e-4)
    assert full.gap_ <= 1e-10
    assert full.objective_ == pytest.approx(plain.objective_)


@pytest.mark.parametrize("shape", [(200, 30), (60, 500)])
def test_with_a_constant_sequence_it_is_least_squares_on_the_lassos_features(shape):
    X, y = regression(*shape)
    kept = Lasso(0.3, tol=1e-12, max_iter=10**5).fit(X, y).coef_ != 0
    model = ol2.OrderedLasso(0.3, sequence="constant", relax=1, tol=1e-10).fit(X, y)
    assert_array_equal(model.coef_ != 0, kept)
    assert_allclose(model.coef_[kept], LinearRegression().fit(X[:, kept], y).coef_, atol=1e-6)


def test_a_positive_refit_may_drop_a_feature_but_never_turns_its_sign():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 3))
    X[:, 2] = X[:, 0] + X[:, 1] + 0.3 * X[:, 2]
    y = X @ [2.0, 2.0, -0.5]
    options = {"sequence": "constant", "positive": True, "fit_intercept": False, "tol": 1e-12}
    plain, full = (ol2.OrderedLasso(0.1, relax=relax, **options).fit(X, y) for relax in (0, 1))
    assert plain.coef_.all()
    assert_allclose(full.coef_, nnls(X, y)[0], atol=1e-6)
    assert full.coef_[2] == 0


def test_with_more_clusters_than_half_the_rows_it_changes_nothing():
    X, y = regression(40, 300)
    plain, full = (ol2.OrderedLasso(0.003, sequence="constant", relax=r).fit(X, y) for r in (0, 1))
    assert np.count_nonzero(plain.coef_) > 20
    assert_allclose(full.coef_, plain.coef_, atol=0.01)


def test_separable_classes_and_repeated_columns_stay_finite():
    X = np.random.default_rng(0).standard_normal((100, 4))[:, [0, 0, 1, 2, 3]]
    for sequence in "bh", "constant":
        model = ol2.OrderedLogisticRegression(0.05, sequence=sequence, relax=1).fit(X, X[:, 0] > 0)
        assert 5 < model.coef_.sum() < 50
        assert model.coef_[0, 0] == pytest.approx(model.coef_[0, 1], rel=1e-2)


@pytest.mark.filterwarnings("ignore:The smallest alpha")
@seeded(24, loss=LOSSES, holder=["tall", "wide", "rows", "columns", "packed"], free=[None, [1]])
def test_a_searchs_errors_are_those_of_single_fits(tmp_path, loss, holder, free):
    A, y = study(loss, *((240, 12) if holder in ("tall", "rows") else (120, 300)))
    X, chunks = A, (40, 12) if holder == "rows" else (120, 50)
    if holder == "packed":
        X, A = _packed(tmp_path, A)
    elif holder in ("rows", "columns"):
        X = to_zarr(tmp_path, A, chunks)
    form = {"l1_ratio": 1, "unpenalized": free, "standardize": True, "tol": 1e-10}
    alphas, shares, folds = [0.09, 0.06], [0, 0.5, 1], KFold(2)
    search = estimator(loss, "CV", alphas=alphas, relax=shares, cv=folds, **form).fit(X, y)
    for fold, (train, test) in enumerate(folds.split(A)):
        single = estimator(loss, alpha=alphas[1], relax=0.5, **form).fit(A[train], y[train])
        error = 2 * mean_loss(loss, y[test], scores_of(single, A[test]), np.ones(test.size))[0]
        if loss == "poisson":
            error += 2 * np.mean(y[test] * np.log(np.maximum(y[test], 1)) - y[test])
        assert search._test_errors[1, 1, fold] == pytest.approx(error, rel=2e-3)
    single = estimator(loss, alpha=search.alpha_, relax=search.relax_, **form).fit(A, y)
    assert_allclose(search.coef_, single.coef_, atol=2e-3)
    assert_array_equal(search.coef_path_[..., alphas.index(search.alpha_)], search.coef_)


@pytest.mark.parametrize(
    ("shape", "chunks"), [((20_000, 60), (500, 60)), ((100, 20_000), (100, 500))]
)
def test_it_takes_no_pass_of_its_own(tmp_path, shape, chunks):
    A, y = regression(*shape)
    search = ol2.OrderedLassoCV(alphas=6, eps=0.4, cv=3, memory_limit="24MB")
    X = to_zarr(tmp_path, A, chunks)
    with pytest.warns(UserWarning, match="smallest alpha"):
        plain = clone(search).fit(X, y)
    assert search.set_params(relax=[0, 1]).fit(X, y).n_passes_ == plain.n_passes_


@pytest.mark.parametrize("loss", LOSSES[:2])
def test_columns_that_cannot_be_held_are_streamed(tmp_path, monkeypatch, loss):
    A, y = study(loss, 100, 300)
    model = estimator(loss, alpha=0.05, l1_ratio=1, relax=1, tol=1e-10)
    expected = clone(model).fit(A, y).coef_
    monkeypatch.setattr(refits, "most_held", lambda problem: 1)
    assert_allclose(model.fit(to_zarr(tmp_path, A, (100, 100)), y).coef_, expected, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The smallest alpha")
@pytest.mark.parametrize("loss", LOSSES[:2])
@pytest.mark.parametrize("shape", [(400, 10), (80, 400)])
def test_on_a_cluster_and_from_a_checkpoint_it_is_as_in_memory(tmp_path, client, loss, shape):
    A, y = study(loss, *shape)
    search = estimator(loss, "CV", alphas=[0.1, 0.06], l1_ratio=1, relax=[0, 1], cv=3, tol=1e-10)
    expected, X = clone(search).fit(A, y), to_zarr(tmp_path / "X", A, (100, 100))
    for _ in range(2):
        search.set_params(client=client, checkpoint=tmp_path / "saved").fit(X, y)
        assert_allclose(search._test_errors, expected._test_errors, rtol=2e-3)
        assert_allclose(search.coef_, expected.coef_, atol=2e-3)


def test_partial_fit_relaxes_the_fit_of_all_the_rows():
    X, y = regression(200, 20)
    model = ol2.OrderedLasso(0.2, relax=0.75, unpenalized=[19], tol=1e-10)
    expected = clone(model).fit(X, y).coef_
    assert_allclose(
        model.partial_fit(X[:80], y[:80]).partial_fit(X[80:], y[80:]).coef_, expected, atol=1e-5
    )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ol2.OrderedLasso(relax=1.5), r"relax must be a number in \[0, 1\]"),
        (ol2.OrderedElasticNet(l1_ratio=0, relax=1), "a ridge .* selects none"),
        (ol2.OrderedElasticNetCV(l1_ratio=0, relax=[0, 1]), "a ridge .* selects none"),
        (ol2.OrderedLassoCV(relax=[]), "relax must be a number or a list"),
    ],
)
def test_what_cannot_be_relaxed_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*regression(30, 3))
