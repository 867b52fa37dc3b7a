"""Whatever route a fit takes, it is as accurate, counts its passes and keeps to its memory."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from dask_ol2 import (
    MemoryLimitError,
    OrderedLasso,
    OrderedLogisticRegression,
    OrderedPenalty,
    OrderedRidge,
    Settings,
    load_model,
    native,
    save_model,
)
from dask_ol2.driver.table import ROUTES, STRATEGIES, TILES
from dask_ol2.fitting.options import Options
from dask_ol2.fitting.request import Request
from tests.losses import study
from tests.reference import regression, to_zarr

compiled = pytest.mark.skipif(native.routines is None, reason="the C routines were not built")
#: For each route, a problem that takes it: its shape, loss, strategy, and chunks if it is stored.
TAKES = {
    "Gram": ((200, 8), "squared", "auto", None),
    "Tiled": ((1500, 700), "squared", "gram", (40, 700)),
    "NewtonOnTiles": ((1500, 700), "logistic", "gram", (40, 700)),
    "Kernel": ((20, 400), "squared", "kernel", None),
    "MatrixFree": ((200, 8), "squared", "matrix_free", None),
    "HeldSets": ((20, 400), "squared", "auto", None),
    "PooledSquares": ((20, 400), "squared", "auto", (20, 50)),
    "Summed": ((20_000, 100), "squared", "working_set", (500, 100)),
    "NewtonOnWorkers": ((200, 8), "logistic", "auto", (50, 8)),
    "PooledNewton": ((20, 400), "logistic", "auto", (20, 50)),
    "NewtonHere": ((200, 8), "logistic", "auto", None),
    "NewtonByProducts": ((200, 8), "logistic", "matrix_free", None),
}


def test_the_table_serves_every_strategy_and_each_route_has_a_case():
    assert {name for entry in ROUTES for name in entry.strategies} == {*STRATEGIES, TILES}
    assert {entry.route.__name__ for entry in ROUTES} == {*TAKES, "HeldRidges"}  # which needs folds


@pytest.mark.parametrize("route", TAKES)
def test_a_covariate_does_not_change_the_route(tmp_path, route):
    (n, p), loss, strategy, chunks = TAKES[route]
    A, b = study(loss, n, p)
    X = A if chunks is None else to_zarr(tmp_path / "X", A, chunks)
    options = Options(fit_intercept=True, strategy=strategy, memory_limit=chunks and "24MB")
    for free in [], [3]:
        penalty = OrderedPenalty(
            **{"l2" if route == "NewtonOnTiles" else "l1": np.ones(p - len(free))}
        )
        with Request.of(X, b, penalty, options, loss, unpenalized=free).workspace() as workspace:
            assert type(workspace.route).__name__ == route


@pytest.mark.parametrize("strategy", ["gram", "working_set"])
def test_freeing_a_column_beside_timestamps_cannot_raise_the_minimum(strategy):
    rng = np.random.default_rng(0)
    X, lag = rng.standard_normal((300, 12)), rng.exponential(20, 300).round()
    y = X[:, 2:6].sum(axis=1) + lag / 20 + rng.standard_normal(300)
    X[:, 0] = rng.uniform(1.7e12, 1.73e12, 300).round()
    X[:, 1] = X[:, 0] + lag
    plain, freed = (
        OrderedLasso(0.05, sequence="constant", unpenalized=free, strategy=strategy).fit(X, y)
        for free in (None, [11])
    )
    assert freed.converged_
    assert freed.objective_ <= plain.objective_ * (1 + 1e-6)


@pytest.mark.parametrize("kind", [OrderedLasso, OrderedLogisticRegression])
def test_products_in_memory_count_as_passes_with_a_covariate_too(kind):
    A, b = study("squared" if kind is OrderedLasso else "logistic", 100, 1000)
    # One reading finds the columns to try, and another shows that no more are needed.
    assert kind(0.02, unpenalized=[999]).fit(A, b).n_passes_ >= 2


def test_a_progress_bar_changes_neither_the_route_nor_a_bit_of_the_answer():
    X, y = regression(2000, 50)
    quiet, shown = (OrderedLasso(0.01, progress=on).fit(X, y) for on in (False, True))
    assert quiet.plan_ == shown.plan_
    assert_array_equal(quiet.coef_, shown.coef_)


@contextmanager
def within(limit):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] <= limit
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("classes", [5, 60])
def test_many_classes_keep_within_the_limit(classes):
    X, limit = np.random.default_rng(0).standard_normal((5000, 2)), 100 * 2**20
    with within(limit):
        OrderedLogisticRegression(0.001, memory_limit=limit).fit(X, np.arange(5000) % classes)


def test_more_classes_than_there_is_room_for_are_refused_at_once():
    X = np.random.default_rng(0).standard_normal((20_000, 2))
    with within(2**23), pytest.raises(MemoryLimitError, match="500 classes"):
        OrderedLogisticRegression(memory_limit="300MiB").fit(X, np.arange(20_000) % 500)


@pytest.mark.parametrize("strategy", ["auto", "working_set"])
@pytest.mark.parametrize("kind", [OrderedLasso, OrderedLogisticRegression])
def test_sparse_covariates_stay_sparse(kind, strategy):
    rng, n, sites = np.random.default_rng(0), 40_000, 200
    indicators = sp.csr_array((np.ones(n), (np.arange(n), np.arange(n) % sites)))
    features = sp.random_array((n, 20), density=0.05, rng=rng)
    X, y = sp.hstack([indicators, features], format="csr"), rng.integers(2, size=n)
    with within(8 * n * sites / 2):
        assert kind(0.001, unpenalized=range(sites), strategy=strategy).fit(X, y).converged_


@compiled
def test_the_plan_names_the_solvers_that_ran(tmp_path):
    X, y = regression(200, 30)

    def solvers(model, target=y):
        return {name for name, _ in model.fit(X, target).plan_.solvers}

    assert solvers(OrderedLasso(0.1, settings=Settings(polish=False))) == {"admm"}
    assert "admm" in solvers(OrderedRidge(100.0))
    assert solvers(OrderedLasso(0.1)) in ({"descent"}, {"active_set"}, {"descent", "active_set"})
    model = OrderedLogisticRegression()
    assert "newton" in solvers(model, y > np.median(y))
    save_model(model, tmp_path / "model")
    assert load_model(tmp_path / "model").plan_.solvers == model.plan_.solvers
    assert "solved by newton" in str(model.plan_)
