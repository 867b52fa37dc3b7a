"""A factor is a change of a column's units, so the plain fit of other columns is the reference."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dask_ol2
from dask_ol2 import (
    DataError,
    OrderedElasticNet,
    OrderedElasticNetCV,
    OrderedSelector,
    load_model,
    plots,
    save_model,
)
from tests.cluster.rig import STRATEGIES
from tests.losses import LossReference, study
from tests.reference import to_zarr
from tests.survival import drawn

X, Y = study("squared", 60, 8)
FRAME = pd.DataFrame(X, columns=list("abcdefgh"))


def factors_for(p):
    factors = np.random.default_rng(p).uniform(0.2, 5, p)
    factors[[2, 5]] = 0, np.inf
    return factors


def check(model, plain, matrix, A, y, standardize=False):
    factors = factors_for(A.shape[1])
    scale = np.where(factors > 0, factors, 1) * (A.std(axis=0) if standardize else 1)
    model.set_params(penalty_factor=factors, standardize=standardize).fit(matrix, y)
    plain.set_params(unpenalized=[2]).fit(np.delete(A / scale, 5, axis=1), y)
    assert model.converged_
    assert_allclose(model.objective_, plain.objective_, rtol=1e-8)
    assert_allclose(model.coef_, np.insert(plain.coef_, 5, 0, axis=-1) / scale, atol=2e-3)
    assert_allclose(model.sequence_, plain.sequence_)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("shape", [(60, 8), (20, 70)])
@pytest.mark.parametrize("standardize", [False, True])
def test_every_strategy_takes_them(tmp_path, strategy, shape, standardize):
    A, y = study("squared", *shape)
    for matrix in A, to_zarr(tmp_path / "X", A, (20, 8)):
        models = (OrderedElasticNet(0.05, tol=1e-9, strategy=each) for each in (strategy, "auto"))
        check(*models, matrix, A, y, standardize)


@pytest.mark.parametrize(
    ("name", "loss", "more"),
    [
        ("OrderedRidge", "squared", {}),
        ("OrderedLasso", "squared", {"relax": 0.5, "positive": True}),
        ("OrderedLogisticRegression", "logistic", {}),
        ("OrderedLogisticRegression", "logistic", {"l1_ratio": 0}),
        ("OrderedLogisticRegression", "multinomial", {}),
        ("OrderedPoissonRegressor", "poisson", {}),
        ("OrderedCoxRegression", "cox", {}),
    ],
)
@pytest.mark.parametrize("shape", [(60, 8), (30, 130)])
def test_every_loss_takes_them(tmp_path, name, loss, more, shape):
    A, y = drawn(*shape) if loss == "cox" else study(loss, *shape)
    for matrix in A, to_zarr(tmp_path / "X", A, (30, 8)):
        check(*(getattr(dask_ol2, name)(0.03, tol=1e-9, **more) for _ in range(2)), matrix, A, y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The smallest alpha")
@pytest.mark.parametrize("shape", [(300, 8), (40, 900)])
def test_a_search_on_a_cluster_takes_them(tmp_path, client, shape):
    A, y = study("squared", *shape)
    model, plain = (OrderedElasticNetCV(alphas=6, eps=0.05, cv=3, tol=1e-9) for _ in range(2))
    check(model.set_params(client=client), plain, to_zarr(tmp_path / "X", A, (40, 100)), A, y)
    assert_allclose(model.mse_path_, plain.mse_path_, rtol=1e-3)


def test_the_penalty_sees_the_factor_times_the_coefficient():
    factors = np.arange(1, 9) / 3
    model = OrderedElasticNet(0.05, penalty_factor=factors).fit(X, Y)
    weights = 0.025 * 60 * model.sequence_
    plain = LossReference(X, Y, dask_ol2.OrderedPenalty(weights, weights))
    plain.scale = factors
    assert_allclose(model.objective_, plain.objective(model.coef_, model.intercept_))


def test_they_may_go_by_name_and_are_saved_and_drawn(tmp_path):
    expected = OrderedElasticNet(0.05, penalty_factor=[1, 0, 1, 4, 1, 1, 1, np.inf]).fit(X, Y)
    named = {"h": np.inf, "d": 4, "b": 0}
    for given in named, pd.Series(named):
        model = OrderedElasticNet(0.05, penalty_factor=given).fit(FRAME, Y)
        assert_allclose(model.coef_, expected.coef_)
    save_model(model, tmp_path / "m")
    loaded = load_model(tmp_path / "m")
    assert "× factor" in plots.coefficients(loaded).get_xlabel()
    assert_allclose(loaded.predict(FRAME.drop(columns="h")), expected.predict(X))
    assert_allclose(loaded.fit(FRAME, Y).coef_, expected.coef_)


def test_rows_may_come_in_batches_and_a_checkpoint_knows_them(tmp_path):
    model = OrderedElasticNet(0.05, penalty_factor=factors_for(8), tol=1e-10)
    found = model.partial_fit(X[:30], Y[:30]).partial_fit(X[30:], Y[30:]).coef_
    assert_allclose(found, model.set_params(checkpoint=tmp_path / "c").fit(X, Y).coef_, atol=1e-4)
    with pytest.raises(DataError, match="differs in: the penalty factors"):
        model.set_params(penalty_factor=2 * factors_for(8)).fit(X, Y)


def test_the_selector_passes_over_what_is_freed_or_left_out():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(300, 20))
    y, factors = A[:, :4].sum(axis=1) + rng.normal(size=300), np.r_[0, np.inf, 0.01, np.ones(17)]
    found = OrderedSelector(0.02, penalty_factor=factors).fit(A, y).get_support(indices=True)
    assert found.tolist() == [2, 3]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"c": -1}, "that of 'c' is -1"),
        ([1] * 7 + [np.nan], "that of 'h' is nan"),
        ({"z": 2}, "names 'z', but the data has no such column"),
        ([1, 2], "2 factors, but X has 8 columns"),
        ([0, np.inf] * 4, "no column for the penalty"),
        ({"a": np.inf}, "'a' is unpenalized, and also left out"),
    ],
)
def test_bad_factors_are_named(given, message):
    with pytest.raises(DataError, match=message):
        OrderedElasticNet(unpenalized=["a"], penalty_factor=given).fit(FRAME, Y)
