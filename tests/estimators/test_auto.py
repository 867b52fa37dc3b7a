import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_score

import dask_ol2 as ol2
from dask_ol2 import DataError, OrderedAutoClassifier, OrderedAutoRegressor
from dask_ol2.estimators.auto import Fixed
from dask_ol2.estimators.splitting import Shuffled
from dask_ol2.fitting import auto
from dask_ol2.fitting.curves import choose_smallest, smoothed
from tests.losses import LOSSES, study
from tests.reference import to_zarr

SINGLE = {"squared": ol2.OrderedElasticNet, "poisson": ol2.OrderedPoissonRegressor}


def automatic(loss, **parameters):
    if loss in SINGLE:
        return OrderedAutoRegressor(loss=loss, **parameters)
    return OrderedAutoClassifier(**parameters)


def drawn(n, p, true, noise=1.0, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    return X, X[:, :true].sum(axis=1) + noise * rng.standard_normal(n)


def test_a_few_strong_features_are_found_with_hardly_any_others():
    model = OrderedAutoRegressor().fit(*drawn(150, 2000, 5))
    assert model.coef_[:5] == pytest.approx(1, abs=0.25)
    assert np.count_nonzero(model.coef_) <= 8
    assert model.relax_ >= 0.75


@pytest.mark.slow
def test_a_ridge_wins_where_every_feature_matters_a_little():
    model = OrderedAutoRegressor().fit(*drawn(150, 150, 150, noise=6))
    assert (model.l1_ratio_, model.relax_, model.penalty) == (0, 0, "l2")


@pytest.mark.slow
def test_nearly_separable_classes_get_no_refit():
    X, y = drawn(80, 4, 1, noise=0.05)
    results = OrderedAutoClassifier(cv=2).fit(X, y > 0).cv_results_
    assert {each["relax"] for each in results["params"]} == {0}


def test_a_lucky_dip_loses_to_a_broad_valley():
    errors = 1 + (np.arange(100) - 60) ** 2 / 1e4
    errors[30] = 0.9
    assert abs(smoothed(errors[:, None], 100).argmin() - 60) <= 1


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.slow
def test_what_won_fits_the_same_model_and_has_the_stated_score(loss):
    X, y = study(loss, 120, 8)
    model = automatic(loss, cv=KFold(3), unpenalized=[1], tol=1e-9).fit(X, y)
    kind, results = SINGLE.get(loss, ol2.OrderedLogisticRegression), model.cv_results_
    options = {"standardize": True, "unpenalized": [1], "tol": 1e-9}
    assert_allclose(kind(**model.best_params_, **options).fit(X, y).coef_, model.coef_, atol=2e-3)
    scoring = {"squared": "neg_mean_squared_error", "poisson": "neg_mean_poisson_deviance"}
    for k in 0, 1, -1:
        single = kind(**results["params"][k], **options)
        found = cross_val_score(
            single, X, y, cv=KFold(3), scoring=scoring.get(loss, "neg_log_loss")
        )
        expected = found.mean() * (1 if loss in scoring else 2)
        assert results["mean_test_score"][k] == pytest.approx(expected, rel=2e-3)
    assert results["params"][0] == model.best_params_
    assert (np.diff(results["mean_test_score"][1:]) <= 0).all()
    assert len(pd.DataFrame(results)) == 11


@pytest.mark.parametrize("fixed", [Fixed(), Fixed(l1_ratio=0.5)])
@pytest.mark.slow
def test_the_units_of_the_columns_and_the_target_do_not_matter(fixed):
    (X, y), units = drawn(100, 20, 8, noise=2), np.geomspace(1e-6, 1e6, 20)
    first, second = OrderedAutoRegressor(tol=1e-10), OrderedAutoRegressor(tol=1e-10)
    first._fixed = second._fixed = fixed
    first.fit(X, y), second.fit(X * units + units, 1e4 * y + 7)
    assert_allclose(second.coef_ * units / 1e4, first.coef_, atol=1e-4)


@pytest.mark.slow
def test_the_seed_shuffles_sorted_rows():
    X, y = drawn(100, 5, 2)
    X, y = X[y.argsort()], np.sort(y)
    first, again, other = (OrderedAutoRegressor(random_state=seed).fit(X, y) for seed in (0, 0, 1))
    assert_array_equal(first.deviance_path_, again.deviance_path_)
    assert first.deviance_path_[0, 0] != other.deviance_path_[0, 0]
    # With no shuffle, the folds at the ends would have seven times the error of the middle one.
    assert first.deviance_path_[0].max() < 4 * first.deviance_path_[0].min()


def test_folds_keep_groups_whole_and_classes_in_proportion():
    groups, y = np.arange(200) // 4, np.arange(200) // 4 % 5 == 0
    for train, test in Shuffled(5, 0, stratified=True).split(np.empty((200, 0)), 1 * y, groups):
        assert not set(groups[train]) & set(groups[test])
        assert y[test].mean() == pytest.approx(0.2, abs=0.11)


@pytest.mark.slow
def test_relatives_seem_predictable_only_where_folds_part_them():
    rng, family = np.random.default_rng(0), np.arange(200) // 5
    X = rng.standard_normal((40, 60))[family] + 0.1 * rng.standard_normal((200, 60))
    y = rng.standard_normal(40)[family] + 0.3 * rng.standard_normal(200)
    parted, whole = (OrderedAutoRegressor().fit(X, y, groups=each) for each in (None, family))
    assert parted._held_out[0].value > 0.7
    assert whole._held_out[0].value < 0.2


@pytest.mark.parametrize("loss", LOSSES[:2])
@pytest.mark.parametrize("kind", ["repeated", "constant", "separable", "noise", "very wide"])
@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_awkward_data_simply_works(loss, kind):
    X, y = drawn(*((30, 30_000) if kind == "very wide" else (60, 6)), 1, noise=0.2)
    if kind == "repeated":
        X[:, 1:4] = X[:, :1]
    elif kind == "constant":
        X[:, 1:4] = [0, 1, 1e9]
    elif kind == "separable":
        y = X[:, 0]
    elif kind == "noise":
        X = X[:, 1:]
    y = y if loss == "squared" else y > 0
    model = automatic(loss, cv=3)
    model.alphas = 30
    assert model.fit(X, y).converged_
    assert model.score(X, y) > 0.85 if kind != "noise" else np.abs(model.coef_).max() < 0.6


@pytest.mark.parametrize(
    ("model", "rows", "more", "message"),
    [
        (OrderedAutoRegressor(), 4, {}, "needs 5 rows .*, but there are only 4"),
        (
            OrderedAutoRegressor(),
            30,
            {"groups": np.arange(30) % 3},
            "5 groups, but there are only 3",
        ),
        (OrderedAutoClassifier(), 8, {}, "needs 5 rows of some class, but there are only 4"),
        (OrderedAutoRegressor(), 30, {"offset": np.zeros(30)}, "needs loss='poisson'"),
        (OrderedAutoRegressor(loss="logistic"), 30, {}, "loss must be one of"),
        (OrderedAutoRegressor(random_state=-1), 30, {}, "random_state"),
    ],
)
def test_bad_input_is_refused_by_its_cause(model, rows, more, message):
    with pytest.raises(ValueError, match=message):
        model.fit(drawn(rows, 3, 1)[0], np.arange(rows) % 2, **more)


def test_a_class_of_one_row_is_named():
    with pytest.raises(DataError, match="lack the class 'rare', which has 1 row"):
        OrderedAutoClassifier().fit(drawn(30, 3, 1)[0], ["rare"] + ["common"] * 29)


def test_the_smaller_model_wins_only_within_the_noise():
    best, wobble = np.array([1.0, 2.0, 3.0, 4.0]), np.array([0.1, -0.1, 0.1, -0.1])
    errors = np.array([best, best + wobble + 0.005, best + 0.2, best + 2])
    assert choose_smallest(errors, np.array([9, 5, 3, 1]), one_standard_error=False) == 1
    assert choose_smallest(errors, np.array([9, 5, 3, 1]), one_standard_error=True) == 2


@pytest.mark.parametrize("true", [3, 300])
@pytest.mark.slow
def test_on_large_wide_data_a_ridge_is_tried_unless_the_truth_is_clearly_sparse(monkeypatch, true):
    monkeypatch.setattr(auto, "LARGE", 0)
    X, y = drawn(100, 300, true, noise=0.5)
    X += (true > 3) * X.mean(axis=1, keepdims=True) * 3
    tried = {each["l1_ratio"] for each in OrderedAutoRegressor().fit(X, y).cv_results_["params"]}
    assert tried == ({1} if true == 3 else {0, 1})


def test_a_tall_store_is_read_once(tmp_path):
    X, y = drawn(20_000, 60, 5)
    model = OrderedAutoRegressor(memory_limit="24MB").fit(to_zarr(tmp_path, X, (500, 60)), y)
    assert model.n_passes_ == 1


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES[:2])
@pytest.mark.parametrize("shape", [(300, 10), (60, 300)])
def test_the_choice_is_the_same_anywhere_and_from_a_checkpoint(tmp_path, client, loss, shape):
    A, y = study(loss, *shape)
    model = automatic(loss, cv=3, tol=1e-9)
    model.alphas = 12
    expected = pickle.loads(pickle.dumps(model)).fit(sp.csr_array(A), y)
    X = to_zarr(tmp_path / "X", A, (100, 100))
    for _ in range(2):
        model.set_params(client=client, checkpoint=tmp_path / "saved").fit(X, y)
        assert model.best_params_ == pytest.approx(expected.best_params_)
        assert_allclose(model.coef_, expected.coef_, atol=2e-3)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.slow
def test_a_model_file_keeps_it_whole(tmp_path, loss):
    X, y = study(loss, 80, 4)
    model = automatic(loss, cv=2, random_state=3).fit(X, y)
    ol2.save_model(model, tmp_path / "model")
    loaded = ol2.load_model(tmp_path / "model")
    assert loaded.get_params() == clone(model).get_params()
    assert_array_equal(loaded.predict(X), model.predict(X))
    for name in (name for name in vars(model) if name.endswith("_") and name != "history_"):
        np.testing.assert_equal(getattr(loaded, name), getattr(model, name))
    assert loaded._held_out == model._held_out
