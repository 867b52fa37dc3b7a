"""Several targets: each model is that of its target alone, on the rows that have it."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import Lasso, LassoCV
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold

from dask_ol2 import (
    ConvergenceWarning,
    DataError,
    OrderedAutoRegressor,
    OrderedElasticNet,
    OrderedElasticNetCV,
    OrderedLasso,
    OrderedLassoCV,
    OrderedPoissonRegressor,
    OrderedRidge,
    OrderedRidgeCV,
    OrderedSelector,
    Settings,
    load_model,
    open_dataset,
    plots,
    save_model,
    write_dataset,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*(The smallest alpha|The gaussian sequence)")
GAPS = ("none", "alike", "their own")


def drawn(n=80, p=12, gaps="their own", targets=3):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p)) + 1
    Y = (X[:, :targets] * 2 - X[:, 1 : targets + 1] + rng.standard_normal((n, targets))) * (
        10.0 ** np.arange(targets)
    )
    if gaps != "none":
        Y[np.broadcast_to(rng.random((n, 1 if gaps == "alike" else targets)) < 0.2, Y.shape)] = (
            np.nan
        )
    return X, Y


def assert_as_alone(model, X, Y, weights=None, given=None):
    """The folds of each target alone are those of all the rows, less the rows that lack it."""
    whole = clone(model).fit(X if given is None else given, Y, weights)
    assert whole.coef_.shape == (Y.shape[1], X.shape[1])
    for k, own in enumerate(whole.estimators_):
        rows, alone = ~np.isnan(Y[:, k]), clone(model).set_params(client=None, checkpoint=None)
        if hasattr(model, "cv"):
            place = rows.cumsum() - 1
            folds = [[place[part[rows[part]]] for part in fold] for fold in model.cv.split(X)]
            alone.set_params(cv=folds)
        alone.fit(X[rows], Y[rows, k], None if weights is None else weights[rows])
        assert own.converged_
        assert own.n_samples_seen_ == rows.sum()
        if hasattr(model, "cv"):
            assert_allclose(whole.alpha_[k], alone.alpha_, rtol=1e-6)
            assert_allclose(own._test_errors, alone._test_errors, rtol=2e-3)
        assert_allclose(whole.coef_[k], alone.coef_, atol=2e-3 * 10**k)
        assert_allclose(whole.intercept_[k], alone.intercept_, atol=2e-2 * 10**k)
    return whole


def test_they_match_scikit_learn():
    X, Y = drawn()
    model = OrderedLasso(0.2, sequence="constant", tol=1e-12).fit(X, Y)
    for k, y in enumerate(Y.T):
        expected = Lasso(0.2, tol=1e-14).fit(X[~np.isnan(y)], y[~np.isnan(y)])
        assert_allclose(model.coef_[k], expected.coef_, atol=1e-6)
        assert_allclose(model.predict(X)[:, k], expected.predict(X), atol=1e-5)
    X, Y = drawn(gaps="none")
    search = OrderedLassoCV(20, sequence="constant", eps=1e-3, tol=1e-12).fit(X, Y)
    assert_allclose(search.alpha_, [LassoCV(alphas=20, tol=1e-12).fit(X, y).alpha_ for y in Y.T])


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("strategy", ["gram", "kernel", "working_set", "matrix_free"])
def test_a_fit_on_every_strategy(strategy, gaps):
    X, Y = drawn(gaps=gaps)
    shared = {"strategy": strategy, "tol": 1e-10, "unpenalized": [5], "standardize": True}
    model = OrderedElasticNet(0.3, sequence="gaussian", relax=0.5, **shared)
    assert_as_alone(model, X, Y, np.random.default_rng(1).integers(0, 3, 80).astype(float))


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize(
    "model",
    [
        OrderedLassoCV(12, eps=0.01, relax=[0, 1], patience=3, sequence="gaussian"),
        OrderedRidgeCV([0.1, 10, 1000], unpenalized=[0]),
        OrderedElasticNetCV(5, eps=0.05, l1_ratio=[0.5, 1], scoring="neg_mean_absolute_error"),
    ],
    ids=["lasso", "ridge", "net"],
)
@pytest.mark.parametrize("p", [12, 300])
def test_a_search_gives_each_its_own_alpha(model, gaps, p):
    whole = assert_as_alone(clone(model).set_params(cv=KFold(3), tol=1e-10), *drawn(80, p, gaps))
    assert whole.relax_.shape == whole.intercept_.shape == (3,)


@pytest.mark.parametrize("gaps", ["none", "their own"])
@pytest.mark.parametrize(("n", "p"), [(300, 12), (60, 600)])
def test_on_a_cluster_they_share_their_passes(client, tmp_path, n, p, gaps):
    X, Y = drawn(n, p, gaps)
    data = write_dataset(tmp_path / "d.zarr", X, Y)
    assert data.target_names == ["y1", "y2", "y3"]
    model = OrderedLassoCV(6, eps=0.1, cv=KFold(3), relax=[0, 1], tol=1e-10, client=client)
    whole = assert_as_alone(model, X, Y, given=data.X)
    assert whole.n_passes_ <= clone(model).fit(data.X, np.nan_to_num(Y[:, 0])).n_passes_ + (p > n)
    assert_allclose(clone(model).fit(data.X, data.y).coef_, whole.coef_)
    assert_allclose(whole.predict(data.X).compute(), whole.predict(X))
    assert_allclose(whole.score(data.X, data.y), whole.score(X, Y))


@pytest.mark.filterwarnings("ignore:.*The smallest alpha")
def test_those_that_the_memory_cannot_hold_together_take_turns():
    X, Y = drawn(400, 1000, targets=6)
    model = OrderedRidgeCV([1e3, 1e4], cv=KFold(2), memory_limit="60MiB", tol=1e-10)
    whole, roomy = assert_as_alone(model, X, Y), clone(model).set_params(memory_limit=None)
    assert {own.strategy_ for own in whole.estimators_} == {"kernel"}
    assert whole.n_passes_ > roomy.fit(X, Y).n_passes_


def test_covariates_too_near_for_moments():
    X, Y = drawn()
    X[:, 6] = X[:, 5] + 1e-7 * X[:, 7]
    model = OrderedLassoCV(4, eps=0.1, cv=KFold(3), unpenalized=[5, 6], tol=1e-9)
    whole = model.fit(X, Y)
    for k, rows in enumerate(~np.isnan(Y.T)):
        alone = clone(model).fit(X, np.nan_to_num(Y[:, k]), rows.astype(float))
        assert_allclose(whole.predict(X)[:, k], alone.predict(X), atol=1e-2 * 10**k)


@pytest.mark.parametrize("p", [12, 300])
def test_the_automatic_search_and_the_selector(p):
    X, Y = drawn(120, p)
    model, selector = OrderedAutoRegressor().fit(X, Y), OrderedSelector().fit(X, Y)
    for k, rows in enumerate(~np.isnan(Y.T)):
        given = X, np.nan_to_num(Y[:, k]), rows.astype(float)
        alone = OrderedAutoRegressor().fit(*given)
        assert model.best_params_[k] == pytest.approx(alone.best_params_)
        assert_allclose(model.coef_[k], alone.coef_, atol=1e-2 * 10**k)
        leaders = [found.leader for found in selector.discoveries_[k]]
        assert leaders == [found.leader for found in OrderedSelector().fit(*given).discoveries_]
        assert {k, k + 1} <= set(leaders)
    assert selector.frequency_.shape == (3, p)
    assert selector.get_support()[:4].all()


def test_a_checkpoint_resumes_and_knows_its_gaps(tmp_path):
    X, Y = drawn()
    model = OrderedLassoCV(5, checkpoint=tmp_path / "saved")
    first = clone(model).fit(X, Y)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("saved/*fit-*")}
    assert len(written) == 3 * 6 * 5
    assert_array_equal(clone(model).fit(X, Y).coef_, first.coef_)
    assert written == {path: path.stat().st_mtime_ns for path in written}
    Y[np.flatnonzero(~np.isnan(Y[:, 1]))[0], 1] = np.nan
    with pytest.raises(DataError, match="target"):
        model.fit(X, Y)


@pytest.mark.parametrize("model", [OrderedRidge(), OrderedLassoCV(5), OrderedAutoRegressor()])
def test_they_are_saved_and_pickled(tmp_path, model):
    X, Y = drawn()
    model = clone(model).fit(X, pd.DataFrame(Y, columns=list("abc")))
    save_model(model, tmp_path / "m")
    for found in load_model(tmp_path / "m"), pickle.loads(pickle.dumps(model)):
        assert type(found) is type(model)
        assert found.get_params() == model.get_params()
        assert_array_equal(found.predict(X), model.predict(X))
        assert [own.target_name_ for own in found.estimators_] == list("abc")
        assert (found.n_samples_seen_, found.gap_) == (80, model.gap_)
        for own, before in zip(found.estimators_, model.estimators_, strict=True):
            for name in "feature_std_", "n_samples_seen_", "coef_path_", "alphas_":
                assert_array_equal(getattr(own, name, 0), getattr(before, name, 0))


@pytest.mark.parametrize(
    "wrap",
    [
        np.ndarray.tolist,
        np.ma.masked_invalid,
        zarr.array,
        da.from_array,
        lambda Y: pd.DataFrame(Y).astype("Float64"),
        lambda Y: pl.DataFrame(Y).fill_nan(None),
    ],
)
def test_any_container_holds_them(wrap):
    X, Y = drawn()
    assert_allclose(OrderedRidge().fit(X, wrap(Y)).coef_, OrderedRidge().fit(X, Y).coef_)


def test_the_score_is_the_mean_of_theirs():
    X, Y = drawn()
    frame = pd.DataFrame(Y, columns=list("abc"))
    model = OrderedRidge().fit(X, frame)
    pairs = zip(Y.T, model.predict(X).T, ~np.isnan(Y.T), strict=True)
    assert_allclose(model.score(X, frame), np.mean([r2_score(y[k], f[k]) for y, f, k in pairs]))
    with pytest.raises(DataError, match="in order: 'a', 'b', 'c'"):
        model.score(X, frame[list("bac")])
    with pytest.raises(DataError, match="has 3 targets"):
        model.score(X, Y[:, 0])


def test_a_fit_forgets_the_last_one():
    X, Y = drawn(gaps="none")
    model = OrderedLassoCV(3).fit(X, Y[:, 0]).fit(X, Y)
    assert not hasattr(model, "mse_path_")
    assert model.fit(X, Y[:, 0]).predict(X).shape == (80,)
    assert not hasattr(model, "estimators_")


def test_faults_name_the_target(tmp_path):
    X, Y = drawn()
    frame = pd.DataFrame(Y, columns=list("abc"))
    for model, y, message in (
        (OrderedRidge(), frame.assign(b=np.nan), "The target 'b' has no value"),
        (OrderedRidge(), np.where(np.arange(80)[:, None] == 7, np.inf, Y), "Target 0.* at row 7"),
        (OrderedRidge(), frame.set_axis(list("aba"), axis=1), "Two of the targets are named 'a'"),
        (OrderedRidge(), frame[1:], "lengths differ"),
        (OrderedRidgeCV(), frame.assign(c=[1.0, 2.0, *[None] * 78]), "'c': Fold 0 has no training"),
        (OrderedSelector(), frame.assign(c=[1.0, 2.0, *[None] * 78]), "'c': Selecting features"),
        (OrderedPoissonRegressor(), np.abs(frame), "one-dimensional"),
    ):
        with pytest.raises(DataError, match=message):
            model.fit(X, y)
    with pytest.raises(DataError, match="'a': None of the rows that have it has any weight"):
        OrderedRidge().fit(X, frame, np.isnan(Y[:, 0]).astype(float))
    with pytest.warns(ConvergenceWarning, match="The target '[abc]': The fit did not converge"):
        OrderedLasso(0.1, max_iter=1, settings=Settings(polish=False)).fit(X, frame)
    for model in OrderedRidge(), OrderedRidge().fit(X, Y):
        with pytest.raises(ValueError, match="partial_fit takes one target"):
            model.partial_fit(X, Y)
    with pytest.raises(ValueError, match="Draw one of its estimators_"):
        plots.coefficients(model)
    write_dataset(tmp_path / "d.zarr", X, frame)
    zarr.open_group(tmp_path / "d.zarr")["y"].resize((80, 2))
    with pytest.raises(DataError, match="does not fit its targets' names"):
        open_dataset(tmp_path / "d.zarr")
