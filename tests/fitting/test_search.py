import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import model_selection
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, TimeSeriesSplit

from dask_ol2 import (
    DataError,
    OrderedElasticNet,
    OrderedElasticNetCV,
    OrderedLasso,
    OrderedLassoCV,
    OrderedRidge,
    OrderedRidgeCV,
    progress,
)
from dask_ol2.fitting.curves import choose
from tests.reference import CountingStore, regression, to_zarr

STRATEGIES = ["gram", "kernel", "working_set", "matrix_free"]
SHUFFLED = KFold(3, shuffle=True, random_state=0)
ALPHAS = [1.0, 0.3, 0.1]
EXACT = {"standardize": True, "tol": 1e-10}


def data(n, p):
    """Later rows have another mean and scale, so statistics of all the rows would show."""
    X, y = regression(n, p)
    w = np.random.default_rng(1).uniform(0, 2, n) * (np.arange(n) % 7 > 0)
    return X * np.linspace(1, 3, n)[:, None] * np.geomspace(0.1, 10, p), y, w


def by_hand(X, y, w, folds, alphas=ALPHAS, kind=OrderedElasticNet, **parameters):
    def error(alpha, train, test):
        fit = kind(alpha, **{**EXACT, **parameters}).fit(X[train], y[train], w[train])
        return np.average((X[test] @ fit.coef_ + fit.intercept_ - y[test]) ** 2, weights=w[test])

    folds = list(folds.split(X) if hasattr(folds, "split") else folds)
    return np.array([[error(alpha, *fold) for fold in folds] for alpha in alphas])


def bootstrap(n):
    draws = np.random.default_rng(0).integers(0, n, (2, n))
    return [(rows, ~np.isin(np.arange(n), rows)) for rows in draws]


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("shape", [(45, 8), (24, 50)])
@pytest.mark.parametrize(
    "cv",
    [KFold(3), SHUFFLED, ShuffleSplit(2, test_size=0.3, random_state=0), TimeSeriesSplit(2), 0],
)
def test_the_errors_are_those_of_refitting_each_fold(cv, shape, strategy):
    (X, y, w), cv = data(*shape), cv or bootstrap(shape[0])
    model = OrderedElasticNetCV(ALPHAS, cv=cv, strategy=strategy, **EXACT).fit(X, y, w)
    expected = by_hand(X, y, w, cv)
    assert_allclose(model.mse_path_, expected, rtol=2e-4)
    assert model.alpha_ == ALPHAS[expected.mean(axis=1).argmin()]
    refit = OrderedElasticNet(model.alpha_, **EXACT).fit(X, y, w)
    assert_allclose(model.predict(X), refit.predict(X), atol=1e-3)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_store_on_a_cluster_gives_the_same_errors(client, tmp_path, strategy):
    X, y, w = data(45, 8)
    stores = [to_zarr(tmp_path / f"{k}", v, (20,) * v.ndim) for k, v in enumerate((X, y, w))]
    model = OrderedElasticNetCV(ALPHAS, cv=SHUFFLED, strategy=strategy, client=client, **EXACT)
    assert_allclose(model.fit(*stores).mse_path_, by_hand(X, y, w, SHUFFLED), rtol=2e-4)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_sparse_data_with_no_intercept_gives_the_same_errors(strategy):
    X, y, w = data(45, 8)
    X[X < 0.3] = 0
    model = OrderedElasticNetCV(ALPHAS, cv=3, fit_intercept=False, strategy=strategy, **EXACT)
    expected = by_hand(X, y, w, KFold(3), fit_intercept=False)
    assert_allclose(model.fit(sp.csr_array(X), y, w).mse_path_, expected, rtol=2e-4)


@pytest.mark.slow
def test_a_whole_search_on_tall_data_reads_each_chunk_once(client, tmp_path):
    X, y, _ = data(200, 6)
    store = CountingStore(to_zarr(tmp_path / "X", X, (25, 6)), tmp_path / "log")
    model = OrderedElasticNetCV(10, q=[0.1, 0.4], l1_ratio=[0, 0.5, 1], cv=SHUFFLED, client=client)
    model.fit(zarr.open(store, mode="r"), y)
    assert sorted(store.keys_read()) == [f"c/{k}/0" for k in range(8)]
    assert (model.n_passes_, model.strategy_) == (1, "gram")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("search", "plain", "strategy", "alphas"),
    [
        (OrderedLassoCV, OrderedLasso, "working_set", np.geomspace(0.3, 0.1, 4)),
        (OrderedRidgeCV, OrderedRidge, "kernel", np.geomspace(3000, 300, 4)),
    ],
)
def test_on_wide_data_folds_and_alphas_share_their_passes(
    tmp_path, search, plain, strategy, alphas
):
    X, y = regression(400, 8000)
    stored = to_zarr(tmp_path / "X", X, (400, 500), compressors=None)
    model = search(alphas, cv=3, memory_limit="48MiB").fit(stored, y)
    single = plain(alphas[2], memory_limit="48MiB").fit(stored, y)
    assert single.n_passes_ > 2  # the matrix is not cached
    assert model.strategy_ == single.strategy_ == strategy
    assert model.n_passes_ <= 6 * single.n_passes_  # for 16 fits


def test_folds_whose_moments_do_not_all_fit_are_taken_a_few_at_a_time(tmp_path):
    X, y, w = data(400, 60)
    shared = {"sequence": "gaussian", "q": 0.4}
    model = OrderedElasticNetCV([0.3], cv=20, memory_limit=2_400_000, **EXACT, **shared)
    model.fit(to_zarr(tmp_path / "X", X, (40, 60)), y, w)
    assert model.strategy_ == "gram"
    assert 1 < model.n_passes_ <= 10
    assert_allclose(model.mse_path_, by_hand(X, y, w, KFold(20), [0.3], **shared), rtol=1e-5)


def test_lists_of_q_and_l1_ratio_add_axes_in_that_order():
    (X, y, w), qs, ratios = data(45, 8), [0.05, 0.9], [0.0, 0.5, 1.0]
    model = OrderedElasticNetCV(3, q=qs, l1_ratio=ratios, cv=2, **EXACT).fit(X, y, w)
    assert (model.alphas_.shape, model.mse_path_.shape) == ((2, 3, 3), (2, 3, 3, 2))
    for i, j in np.ndindex(2, 3):
        expected = by_hand(X, y, w, KFold(2), model.alphas_[i, j], q=qs[i], l1_ratio=ratios[j])
        assert_allclose(model.mse_path_[i, j], expected, rtol=1e-4)
    i, j, k = np.unravel_index(model.mse_path_.mean(axis=-1).argmin(), (2, 3, 3))
    assert (model.q_, model.l1_ratio_, model.alpha_) == (qs[i], ratios[j], model.alphas_[i, j, k])
    for alpha, coef in zip(model.alphas_[i, j], model.coef_path_.T, strict=True):
        refit = OrderedElasticNet(alpha, q=model.q_, l1_ratio=model.l1_ratio_, **EXACT)
        assert_allclose(coef, refit.fit(X, y, w).coef_, atol=1e-4)


def test_the_ridge_search_scores_as_a_grid_search_over_ridge():
    X, y = regression(40, 6)
    model = OrderedRidgeCV([0.1, 100, 3], sequence="constant", tol=1e-12).fit(X, y)
    grid = {"alpha": [100, 3, 0.1]}
    search = model_selection.GridSearchCV(Ridge(), grid, scoring="neg_mean_squared_error").fit(X, y)
    assert_allclose(model.mse_path_.mean(axis=1), -search.cv_results_["mean_test_score"], rtol=1e-6)


def test_the_one_standard_error_rule_takes_the_largest_alpha_within_it():
    # The least mean is 2, with a standard error of 1.
    errors = np.array([[[3.1, 3.1], [2.9, 2.9], [2.5, 2.5], [1.0, 3.0], [2.2, 2.2]]])
    assert (choose(errors, False), choose(errors, True)) == ((0, 3), (0, 1))
    X, y = regression(50, 20)
    least, cautious = (OrderedLassoCV(20, selection=s).fit(X, y) for s in ("min", "1se"))
    assert cautious.alpha_ > least.alpha_
    assert_array_equal(cautious.coef_, least.coef_path_[:, least.alphas_ == cautious.alpha_][:, 0])
    with pytest.raises(ValueError, match="at least two folds"):
        OrderedLassoCV(selection="1se", cv=ShuffleSplit(1)).fit(X, y)


@pytest.mark.parametrize("cv", [3, GroupKFold(3)])
def test_groups_are_never_split(tmp_path, cv):
    (X, y, w), groups = data(45, 8), np.arange(45) % 5
    model = OrderedElasticNetCV(ALPHAS, cv=cv, **EXACT)
    model.fit(X, y, w, groups=to_zarr(tmp_path / "groups", groups, (10,)))
    assert_allclose(model.mse_path_, by_hand(X, y, w, GroupKFold(3).split(X, y, groups)), rtol=1e-4)
    with pytest.raises(DataError, match="groups has 44"):
        model.fit(X, y, groups=groups[1:])
    with pytest.raises(ValueError, match="groups cannot act"):
        model.set_params(cv=bootstrap(45)).fit(X, y, groups=groups)


def test_a_splitter_of_ones_own_sees_the_data(tmp_path):
    class BySign:
        def split(self, X, y, groups):
            yield X[:, 0] > 0, y > 4

    X, y, w = data(45, 8)
    stored = zarr.open(to_zarr(tmp_path / "X", X, (20, 8)), mode="r")
    model = OrderedElasticNetCV(ALPHAS, cv=BySign(), **EXACT)
    model.fit(stored, to_zarr(tmp_path / "y", y, (9,)), w)
    assert_allclose(model.mse_path_, by_hand(X, y, w, [(X[:, 0] > 0, y > 4)]), rtol=1e-4)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_fold_whose_test_rows_have_no_weight_has_no_say(strategy):
    X, y, w = data(45, 8)
    w[:15] = 0
    model = OrderedElasticNetCV(ALPHAS, cv=3, strategy=strategy, **EXACT).fit(X, y, w)
    expected = by_hand(X, y, w, list(KFold(3).split(X))[1:])
    assert np.isnan(model.mse_path_[:, 0]).all()
    assert model.alpha_ == ALPHAS[expected.mean(axis=1).argmin()]


def test_a_search_resumes_from_its_checkpoint_and_refuses_anothers(tmp_path):
    X, y = regression(60, 5)
    stored = to_zarr(tmp_path / "X", X, (20, 5))
    first, second = (
        OrderedLassoCV(4, cv=3, checkpoint=tmp_path / "c").fit(stored, y) for _ in "12"
    )
    assert (first.n_passes_, second.n_passes_) == (1, 0)
    assert_array_equal(second.mse_path_, first.mse_path_)
    assert_array_equal(second.coef_, first.coef_)
    with pytest.raises(ValueError, match="penalty"):
        second.set_params(q=0.2).fit(stored, y)


class Phases(progress.Listener):
    visible = True

    def __init__(self):
        self.seen = []

    def phase(self, label, fits):
        self.seen.append([label, fits, 0])

    def finished(self, fits):
        self.seen[-1][2] += fits


@pytest.mark.slow
@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_progress_names_each_stage_and_counts_every_fit_once(tmp_path, strategy, stored):
    X, y = regression(30, 20)
    X = to_zarr(tmp_path, X, (30, 5) if strategy != "gram" else (10, 20)) if stored else X
    search = OrderedRidgeCV if strategy == "kernel" else OrderedLassoCV
    with progress.listening(phases := Phases()):
        search(4, cv=3, strategy=strategy).fit(X, y)
    labels, announced, finished = zip(*phases.seen, strict=True)
    assert labels[:2] == ("Reading the data", "Cross-validating")
    assert announced == finished
    assert sum(finished) == 4 * (3 + 1)
