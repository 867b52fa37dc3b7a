import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold, cross_val_score

from dask_ol2 import (
    DataError,
    DataWarning,
    OrderedAutoRegressor,
    OrderedCoxRegression,
    OrderedCoxRegressionCV,
    OrderedPenalty,
    OrderedSelector,
    load_model,
    native,
    save_model,
    solve,
    write_dataset,
)
from tests.cluster.rig import STRATEGIES
from tests.reference import to_zarr
from tests.survival import Plain, drawn

X, Y = drawn(80, 5, 3)
SITES = np.array(["north", "south", "west"])[np.arange(80) % 3]
#: On those, at alpha 0.05 and an l1 ratio of 0.5: scikit-survival 0.28 and glmnet 4.1-6. The curve
#: is that of the first row, at the times 0, 0.5 and 1.5.
COXNET = [0.829729, -0.792882, -0.134845, -0.029675, -0.169618]
GLMNET = [0.829729, -0.792882, -0.134845, -0.029675, -0.169618]
CONCORDANCE, SURVIVAL = 0.825128926, [0.94958, 0.528057, 0.16716]


def weights_of(model, total):
    each = model.alpha * total * model.sequence_
    return model.l1_ratio * each, (1 - model.l1_ratio) * each


def check(model, plain, free=()):
    """Certified, and at cvxpy's minimum."""
    l1, l2 = weights_of(model, plain.w.sum())
    objective = plain.objective(model.coef_, l1, l2, free)
    assert model.converged_
    assert_allclose(model.objective_, objective, rtol=1e-10)
    assert objective <= (1 + model.gap_) * plain.minimum(l1, l2, free, model.positive) + 1e-12


def test_a_constant_sequence_gives_the_model_of_coxnet_and_glmnet():
    model = OrderedCoxRegression(0.05, sequence="constant", tol=1e-12).fit(X, Y)
    assert_allclose(model.coef_, COXNET, atol=2e-6)
    assert_allclose(model.coef_, GLMNET, atol=2e-6)
    assert model.score(X, Y) == pytest.approx(CONCORDANCE)
    assert_allclose(model.predict_survival(X[:1], [0, 0.5, 1.5])[0], SURVIVAL, atol=1e-5)
    assert_allclose(model.predict(X), X @ model.coef_)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(
    ("shape", "ratio"), [((50, 8), 1), ((50, 8), 0), ((16, 70), 0.5), ((16, 70), 0)]
)
def test_every_strategy_reaches_the_minimum(tmp_path, strategy, shape, ratio):
    if strategy == "working_set" and not ratio:
        strategy = "auto"
    A, y = drawn(*shape)
    plain = Plain(A, y, np.resize([1, 0.5, 0, 3, 2], len(y)), np.arange(len(y)) % 2)
    chunks = (10, shape[1]) if shape[0] > shape[1] else (shape[0], 10)
    for matrix in A, sp.csr_array(A), to_zarr(tmp_path / "X", A, chunks):
        model = OrderedCoxRegression(0.03, l1_ratio=ratio, unpenalized=[3], strategy=strategy)
        check(model.fit(matrix, y, plain.w, plain.strata), plain, [3])


def test_it_needs_no_compiled_routines_and_can_keep_signs(monkeypatch):
    for _ in range(2):
        check(OrderedCoxRegression(positive=True).fit(X, Y), Plain(X, Y))
        monkeypatch.setattr(native, "routines", None)


def test_only_the_order_of_times_matters_and_no_shift_or_order_of_rows():
    model, rows = OrderedCoxRegression(tol=1e-12), np.random.default_rng(0).permutation(80)
    expected = model.fit(X, Y, strata=SITES).coef_
    later = np.column_stack([np.exp(Y[:, 0]), Y[:, 1]])
    assert_allclose(
        model.fit(X[rows] + 1e7, later[rows], strata=SITES[rows]).coef_, expected, atol=1e-5
    )
    assert model.converged_


def test_a_weight_counts_as_so_many_rows():
    counts = np.resize([1, 2, 0, 3], 80)
    first = OrderedCoxRegression(tol=1e-12, standardize=True).fit(X, Y, counts)
    second = OrderedCoxRegression(tol=1e-12, standardize=True)
    second.fit(X.repeat(counts, axis=0), Y.repeat(counts, axis=0))
    assert_allclose(first.coef_, second.coef_, atol=1e-5)
    assert_allclose(*(m.predict_survival(X, [0.3, 2]) for m in (first, second)), atol=1e-5)


def test_the_target_may_be_in_any_container(tmp_path):
    frame = pd.DataFrame({"time": Y[:, 0], "event": Y[:, 1] > 0})
    stored = to_zarr(tmp_path / "y", Y, (30, 1))
    expected = OrderedCoxRegression().fit(X, Y).coef_
    structured = np.rec.fromarrays([frame.event, frame.time])
    for y in frame, structured, Y.tolist(), stored, da.from_array(Y, 20):
        assert_array_equal(OrderedCoxRegression().fit(X, y).coef_, expected)


@pytest.mark.filterwarnings("ignore:The smallest alpha")
@pytest.mark.parametrize("kind", ["all tied", "one event", "no censoring", "a stratum with none"])
def test_hard_targets_are_ordinary(kind):
    y = Y.copy()
    y[:, 0] *= kind != "all tied"
    y[:, 1] = {"one event": np.arange(80) == 7, "no censoring": 1}.get(kind, y[:, 1])
    y[SITES == "west", 1] *= kind != "a stratum with none"
    plain = Plain(X, y, strata=SITES)
    check(OrderedCoxRegression().fit(X, y, strata=SITES), plain)
    assert OrderedCoxRegressionCV(alphas=8, eps=0.1).fit(X, y, strata=SITES).converged_


def test_a_covariate_of_the_strata_changes_nothing():
    more = np.column_stack([X, SITES == "west"])
    model = OrderedCoxRegression(unpenalized=[5], tol=1e-12).fit(more, Y, strata=SITES)
    expected = OrderedCoxRegression(tol=1e-12).fit(X, Y, strata=SITES).coef_
    assert_allclose(model.coef_, [*expected, 0], atol=1e-5)


def test_a_level_with_no_event_is_named_and_its_rows_leave_the_risk_sets():
    level = (Y[:, 1] == 0) & (np.arange(80) % 2 == 0)
    with pytest.warns(DataWarning, match=r"No event occurs in the rows marked by .*\[5\]"):
        model = OrderedCoxRegression(unpenalized=[5], tol=1e-10).fit(np.c_[X, level], Y)
    rest = OrderedCoxRegression(0.01 * 80 / (~level).sum(), tol=1e-10).fit(X[~level], Y[~level])
    assert model.converged_
    assert_allclose(model.coef_[:5], rest.coef_, atol=1e-4)
    assert model.coef_[5] < -30


def test_a_covariate_that_orders_the_events_has_no_minimum():
    A, y = drawn(40, 3, digits=9)
    with pytest.raises(DataError, match="no minimum"):
        OrderedCoxRegression(unpenalized=[3]).fit(np.c_[A, y[:, 0].argsort().argsort()], y)


def changed(row, column, value):
    y = Y.copy()
    y[row, column] = value
    return y


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (changed(slice(None), 1, 0), "no event in the data"),
        (changed(5, 0, -2), "not negative, but it is -2 at row 5"),
        (changed(6, 0, np.nan), "nan at row 6"),
        (changed(7, 1, 2), "event must be 1, or 0 .* 2 at row 7"),
        (Y[:, ::-1], "The time goes first"),
        (Y[:, 0], "two columns, the time and then the event"),
        (Y[:70], "lengths differ"),
        (np.c_[np.arange(80), np.arange(80) == 79], "no event has another row at risk"),
    ],
)
def test_a_bad_target_is_named_with_its_place(y, message):
    with pytest.raises(DataError, match=message):
        OrderedCoxRegression().fit(X, y)


def test_a_folds_error_is_what_its_rows_add_to_the_deviance():
    search = OrderedCoxRegressionCV(alphas=[0.02], cv=KFold(3), tol=1e-12).fit(X, Y, strata=SITES)
    for fold, (train, test) in enumerate(KFold(3).split(X)):
        model = OrderedCoxRegression(0.02, tol=1e-12).fit(X[train], Y[train], strata=SITES[train])
        whole = Plain(X, Y, strata=SITES).loss(model.predict(X))
        own = Plain(X[train], Y[train], strata=SITES[train]).loss(model.predict(X[train]))
        assert_allclose(search.deviance_path_[0, fold], 2 * (whole - own) / test.size, rtol=1e-5)


def test_a_search_can_choose_by_the_c_index_that_scikit_learn_would_find():
    search = OrderedCoxRegressionCV(alphas=[0.02], cv=KFold(3), scoring="concordance", relax=0.5)
    expected = cross_val_score(OrderedCoxRegression(0.02, relax=0.5), X, Y, cv=KFold(3))
    assert_allclose(search.fit(X, Y).score_path_[0], expected)


def test_the_whole_refit_has_no_gradient_on_its_features():
    model = OrderedCoxRegression(0.1, l1_ratio=1, sequence="constant", relax=1, tol=1e-12).fit(X, Y)
    assert 0 < np.count_nonzero(model.coef_) < 5
    assert_allclose(
        Plain(X, Y).derivatives(X @ model.coef_)[0] @ X[:, model.coef_ != 0], 0, atol=1e-2
    )


@pytest.mark.parametrize(
    "model",
    [OrderedCoxRegression(), OrderedCoxRegressionCV(alphas=5), OrderedAutoRegressor(loss="cox")],
)
@pytest.mark.filterwarnings("ignore:The smallest alpha")
def test_curves_are_breslows_in_each_stratum_and_are_saved(tmp_path, model):
    model.fit(X, Y, strata=SITES)
    plain, times = Plain(X, Y, strata=SITES), np.array([0, 0.2, 0.25, 100])
    hazards = Y[:, 1] / (plain.at_risk @ np.exp(X @ model.coef_))
    passed = (SITES[:, None] == SITES) * hazards @ (Y[:, :1] <= times)
    expected = np.exp(-passed * np.exp(X @ model.coef_)[:, None])
    save_model(model, tmp_path / "m")
    for each in model, load_model(tmp_path / "m"), pickle.loads(pickle.dumps(model)):
        assert_allclose(each.predict_survival(X, times, SITES), expected)
        assert each.score(X, Y, strata=SITES) == pytest.approx(plain.concordance(X @ model.coef_))
    with pytest.raises(ValueError, match="Pass strata"):
        model.predict_survival(X, times)
    with pytest.raises(DataError, match="no stratum 'east', as row 1"):
        model.predict_survival(X[:2], times, ["west", "east"])


def test_other_losses_take_no_strata_and_have_no_curves():
    assert not hasattr(OrderedAutoRegressor(), "predict_survival")
    for model in OrderedAutoRegressor(), OrderedSelector():
        with pytest.raises(ValueError, match="Strata need loss='cox'"):
            model.fit(X, Y[:, 0], strata=SITES)


def test_solve_takes_an_offset_and_no_intercept():
    penalty, plain = OrderedPenalty(l1=np.ones(4)), Plain(X, Y)
    fit = solve(X[:, 1:], Y, penalty, loss="cox", offset=X[:, 0], tol=1e-12)
    slopes = plain.derivatives(X @ np.r_[1, fit.coef])[0] @ X[:, 1:]
    assert_allclose(slopes[fit.coef != 0], np.sign(fit.coef[fit.coef != 0]), atol=1e-4)
    with pytest.raises(ValueError, match="no intercept"):
        solve(X[:, 1:], Y, penalty, loss="cox", fit_intercept=True)


def test_a_checkpoint_knows_the_times_and_the_strata(tmp_path):
    model = OrderedCoxRegression(checkpoint=tmp_path / "c")
    assert_array_equal(model.fit(X, Y).coef_, model.fit(X, Y).coef_)
    for y, strata in (changed(0, 0, 99), None), (Y, SITES):
        with pytest.raises(DataError, match="another fit"):
            model.fit(X, y, strata=strata)


@pytest.mark.parametrize("groups", [None, np.arange(400) // 2], ids=["rows", "groups"])
def test_strong_effects_bring_no_false_discoveries_with_them(groups):
    rng = np.random.default_rng(1)
    A = rng.standard_normal((400, 300))
    times = rng.exponential(np.exp(-0.8 * A[:, :8].sum(axis=1)))
    y = np.column_stack([np.minimum(times, 2), times < 2])
    found = OrderedSelector(loss="cox").fit(A, y, groups=groups).get_support()
    assert found[:8].all()
    assert found[8:].sum() <= 2


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3000, 30), (60, 2000)], ids=["tall", "wide"])
@pytest.mark.filterwarnings("ignore:The smallest alpha")
def test_a_cluster_gives_the_search_of_one_process(tmp_path, client, shape):
    A, y = drawn(*shape, digits=2)
    data, strata = write_dataset(tmp_path / "d", A, None), np.arange(len(y)) % 3
    options = {
        "alphas": 6,
        "eps": 0.3,
        "cv": 2,
        "unpenalized": [1, 4],
        "relax": [0, 1],
        "tol": 1e-9,
    }
    here = OrderedCoxRegressionCV(**options).fit(A, y, strata=strata)
    there = OrderedCoxRegressionCV(client=client, **options).fit(data.X, y, strata=strata)
    assert_allclose(there.deviance_path_, here.deviance_path_, rtol=1e-3)
    assert_allclose(*(m.predict_survival(A, [1], strata) for m in (here, there)), atol=1e-3)


def test_a_store_in_bands_of_rows_takes_few_passes(tmp_path):
    A, y = drawn(20_000, 40, digits=2)
    stored, model = to_zarr(tmp_path / "X", A, (500, 40)), OrderedCoxRegression(unpenalized=[0])
    model.set_params(memory_limit="40MB").fit(stored, y, strata=np.arange(20_000) % 5)
    assert model.converged_
    assert model.n_passes_ <= 14
