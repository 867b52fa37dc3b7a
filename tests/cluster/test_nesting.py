"""Fits that run inside tasks."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import dask
import dask.array as da
import joblib
import numpy as np
import pytest
from distributed import Client, get_client, get_worker, worker_client
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV

from dask_ol2 import OrderedElasticNet, WeightedPenalty, solve
from dask_ol2.cluster.capacity import machine_cores
from dask_ol2.cluster.inline import Inline
from dask_ol2.cluster.threads import Threads
from tests.cluster.rig import PATIENCE, leftovers, own_cluster, until

pytestmark = pytest.mark.slow

MIB = 2**20
A = np.random.default_rng(0).standard_normal((300, 4))
B = A @ [2.0, -1.0, 0.0, 0.5] + np.random.default_rng(1).standard_normal(300)
RIDGE = Ridge(alpha=30, fit_intercept=False).fit(A, B).coef_


@pytest.fixture(scope="module")
def client():
    """One thread in all, so a fit that kept it would wait for ever."""
    with own_cluster(1, memory_limit=900 * MIB) as client:
        yield client


def make_fit():
    """A local function travels by value, and a worker cannot import a test module."""
    matrix, targets = A, B

    def fit(lazy=True, **options):
        X = da.from_array(matrix, (100, 4)) if lazy else matrix
        penalty = WeightedPenalty(l1=np.zeros(4), l2=np.full(4, 30.0))
        return solve(X, targets, penalty, tol=1e-10, **options)

    return fit


def tasks_of_fits(client):
    def count(dask_scheduler):
        kinds = dask_scheduler.task_prefixes.values()
        return sum(kind.state_counts["memory"] for kind in kinds if kind.name.startswith("ol2_"))

    return client.run_on_scheduler(count)


def test_more_fits_than_threads_each_run_twice_on_the_cluster(client):
    fit, before = make_fit(), tasks_of_fits(client)

    def twice(_):
        get_client()
        return fit(), fit(strategy="matrix_free")

    for task in client.map(twice, range(3)):
        for found in task.result(PATIENCE):
            np.testing.assert_allclose(found.coef, RIDGE, atol=1e-4)
    assert tasks_of_fits(client) > before
    until(lambda: not [key for key in leftovers(client) if "ol2_" in str(key)], "no task of ours")


def test_a_task_that_has_seceded_already_can_fit(client):
    fit = make_fit()

    def task():
        with worker_client() as own:
            return fit(client=own).coef

    np.testing.assert_allclose(client.submit(task).result(PATIENCE), RIDGE, atol=1e-4)


def test_a_thread_that_a_task_starts_can_fit(client):
    fit = make_fit()

    def task():
        get_client()
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(fit).result().coef

    np.testing.assert_allclose(client.submit(task).result(PATIENCE), RIDGE, atol=1e-4)


@pytest.mark.parametrize("setting", [{}, {"ol2.expected-workers": "many"}])
def test_a_task_has_its_place_back_after_a_fit_that_ends_well_or_not(client, setting):
    fit = make_fit()

    def task():
        with dask.config.set(setting), suppress(TypeError, ValueError):
            fit(client=get_client())
        return get_worker().executor._threads == {threading.current_thread()}

    assert client.submit(task, pure=False).result(PATIENCE)


def test_a_search_under_joblibs_backend_scores_as_it_does_here(client):
    def scores(X):
        search = GridSearchCV(OrderedElasticNet(), {"alpha": [0.01, 1]}, cv=2, refit=False)
        return search.set_params(error_score="raise").fit(X, B).cv_results_["mean_test_score"]

    expected, before = scores(A), tasks_of_fits(client)
    with Client(client.scheduler.address), joblib.parallel_config("dask", n_jobs=2):
        np.testing.assert_allclose(scores(da.from_array(A, (100, 4))), expected, atol=1e-3)
    assert tasks_of_fits(client) > before


def test_data_in_memory_is_planned_for_the_workers_memory_and_its_one_thread(client):
    fit = make_fit()
    found, cores = client.submit(lambda: (fit(lazy=False), machine_cores())).result(PATIENCE)
    assert (found.plan.memory_limit, cores) == (900 * MIB, 1)
    np.testing.assert_allclose(found.coef, RIDGE, atol=1e-4)


@pytest.mark.parametrize("runner", [Inline, Threads])
def test_a_fit_takes_a_threads_share_of_its_worker_unless_it_is_given_more(runner):
    def planned(limit):
        with closing(runner(limit)) as made:
            return made.capacity.limit

    options = {"processes": False, "protocol": "tcp://", "threads_per_worker": 4}
    with own_cluster(1, memory_limit=8000 * MIB, **options) as client:
        tasks = client.map(planned, [None, 3000 * MIB, 9000 * MIB])
        whole = client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit)
        (whole,) = whole.values()  # less than was asked for, on a small machine
        assert client.gather(tasks) == [whole // 4, min(whole, 3000 * MIB), whole]
        assert planned(9000 * MIB) == 9000 * MIB  # beside a worker is not inside its task
