"""Searches of wide data, whose pool of columns stays on the workers."""

import numpy as np
import pytest
import scipy.sparse as sp
from distributed import get_task_stream
from distributed.utils import key_split
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LassoCV, lasso_path

import dask_ol2 as ol2
from dask_ol2.data.packed import Calls
from dask_ol2.design.passes.shelf import Part, Shelf
from dask_ol2.driver.routes import pool
from tests.cluster.rig import PATIENCE, DiesAt, leftovers, own_cluster, until
from tests.genotypes import support
from tests.reference import regression, sparse_to_zarr, to_zarr

pytestmark = pytest.mark.filterwarnings("ignore:The smallest alpha")


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    X, y = regression(80, 6000)
    return X, y, to_zarr(tmp_path_factory.mktemp("wide"), X, (80, 200))


@pytest.fixture
def calls(monkeypatch):
    """The pool, and the number of jobs, of each call that solves stretches in this process."""
    seen, solve = [], pool.solve_stretches

    def noting(rows, values, summary, limits, jobs):
        seen.append((values, len(jobs)))
        return solve(rows, values, summary, limits, jobs)

    monkeypatch.setattr(pool, "solve_stretches", noting)
    return seen


def test_a_shelf_gives_the_columns_that_it_was_given():
    values, shelf = np.arange(24.0).reshape(8, 3), Shelf(None)
    shelf.add([Part(np.array(own), values[own]) for own in ([5, 1], [7], [0, 6, 2])])
    assert_array_equal(shelf.take(np.array([6, 5, 7, 6])), values[[6, 5, 7, 6]])
    shelf.keep(np.array([7, 2, 1]))
    assert sorted(shelf.columns) == [1, 2, 7]
    assert_array_equal(shelf.joined(), values[shelf.columns])


@pytest.mark.slow
def test_a_plain_lasso_search_has_scikit_learns_errors(wide, calls):
    X, y, matrix = wide
    found = ol2.OrderedLassoCV(8, sequence="constant", cv=3, eps=0.1, tol=1e-10).fit(matrix, y)
    expected = LassoCV(alphas=found.alphas_, cv=3, tol=1e-10, max_iter=10**5).fit(X, y)
    assert_allclose(found.mse_path_, expected.mse_path_, rtol=1e-3)
    path = lasso_path(X - X.mean(axis=0), y, alphas=found.alphas_, tol=1e-10, max_iter=10**5)[1]
    assert_allclose(found.coef_path_, path, atol=1e-4)
    assert_allclose(found.coef_, expected.coef_, atol=1e-4)
    assert {count for _, count in calls} == {1}


def test_a_pool_that_outgrows_a_worker_comes_here(wide, monkeypatch, calls):
    X, y, matrix = wide
    monkeypatch.setattr(pool, "WORKER_PARTS", 300)
    search = ol2.OrderedElasticNetCV(6, cv=3, eps=0.05, memory_limit="60MB", tol=1e-9)
    found = clone(search).fit(matrix, y)
    assert (calls[0][1], max(count for _, count in calls)) == (1, 4)
    assert found.strategy_ == "working_set"
    assert_allclose(found.mse_path_, search.fit(X, y).mse_path_, rtol=1e-3)


def test_a_pool_of_genotypes_stays_packed_beside_covariates(tmp_path, calls):
    counts = support.drawn(60, 900)
    ages = np.random.default_rng(0).standard_normal((60, 2))
    X = ol2.hstack([ages, ol2.open_dataset(support.bed(tmp_path / "set.bed", counts)).X])
    ol2.OrderedLassoCV(4, cv=3, unpenalized=[0, 1]).fit(X, support.trait(counts) + ages[:, 0])
    assert {type(values) for values, _ in calls} == {Calls}


def _stretches(tasks):
    return [task for task in tasks.data if key_split(task["key"]) == "ol2_stretch"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["covariates", "sparse", "logistic", "classes"])
def test_on_a_cluster_every_worker_solves_and_the_answer_is_the_same(client, wide, tmp_path, kind):
    X, y, matrix = wide
    given = {"alphas": 5, "cv": 3, "eps": 0.2, "tol": 1e-9, "standardize": True}
    search = ol2.OrderedElasticNetCV(unpenalized=[3, 5999], relax=[0, 1], **given)
    if kind == "sparse":
        X, y = regression(80, 6000, density=0.2)
        matrix = sparse_to_zarr(tmp_path, sp.csc_array(X), 4000)
    elif kind != "covariates":
        y = np.digitize(y, np.quantile(y, [0.5] if kind == "logistic" else [0.3, 0.6]))
        search = ol2.OrderedLogisticRegressionCV(unpenalized=[3], **given)
    with get_task_stream(client) as tasks:
        found = clone(search).set_params(client=client).fit(matrix, y)
    assert {task["worker"] for task in _stretches(tasks)} == set(client.nthreads())
    assert found.converged_
    assert_allclose(found._test_errors, search.fit(X, y)._test_errors, rtol=1e-3)
    assert_allclose(found.coef_, search.coef_, atol=1e-3)


@pytest.mark.slow
def test_so_are_a_selectors_halves_and_a_classifiers_targets(client, wide):
    X, y, matrix = wide
    classes = np.digitize(y, np.quantile(y, [0.3, 0.6]))
    for model, target, name, count in (
        (ol2.OrderedSelector(n_splits=4), y, "frequency_", 4),
        (ol2.OrderedElasticNetClassifier(0.1, tol=1e-10), classes, "coef_", 3),
    ):
        with get_task_stream(client) as tasks:
            found = clone(model).set_params(client=client).fit(matrix, target)
        assert len(_stretches(tasks)) >= count
        assert_allclose(getattr(found, name), getattr(model.fit(X, target), name), atol=1e-4)


@pytest.mark.slow
def test_a_worker_that_dies_with_the_pool_changes_no_bit_and_repeats_no_stretch(wide, tmp_path):
    _, y, matrix = wide
    with own_cluster(2) as client:
        search = ol2.OrderedElasticNetCV(12, cv=3, eps=0.05, client=client, memory_limit="12MB")
        with get_task_stream(client) as tasks:
            expected = clone(search).fit(matrix, y)
        count = len(_stretches(tasks))
        client.register_plugin(DiesAt("ol2_stretch", count - 1, tmp_path / "turns"))
        found = search.fit(matrix, y)
        client.wait_for_workers(2, PATIENCE)
        until(lambda: not leftovers(client), "an empty cluster")
    assert count >= 8
    assert count < (tmp_path / "turns").stat().st_size <= count + 4
    assert_array_equal(found.mse_path_, expected.mse_path_)
    assert_array_equal(found.coef_path_, expected.coef_path_)
