import tempfile

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster

from dask_ol2 import OrderedPenalty, Settings, WeightedPenalty, sequences, solve, write_dataset
from tests.reference import (
    Reference,
    adult,
    dense,
    eye,
    leukemia,
    regression,
    sparse_to_zarr,
    to_zarr,
)
from tests.seeded import BOOLEANS, pick, seeded

pytestmark = pytest.mark.filterwarnings("ignore::dask_ol2.DataWarning")

STRATEGIES = ["gram", "kernel", "working_set", "matrix_free"]


def problems(rng):
    n, p, seed = pick(rng, range(2, 31)), pick(rng, range(1, 31)), pick(rng, range(10**6))
    A, b = regression(n, p, seed, density=pick(rng, [None, 0.02, 0.4]))
    shapes = [sequences.bh(p), sequences.oscar(p, 0.1, 0.2), sequences.constant(p)]
    lam, mix = 10 ** rng.uniform(-1, 1) * pick(rng, shapes), pick(rng, [0.0, 0.3, 1.0])
    if rng.integers(5):
        penalty = OrderedPenalty(mix * lam, (1 - mix) * lam)
    else:
        penalty = WeightedPenalty(mix * rng.permutation(lam), (1 - mix) * rng.permutation(lam))
    weights = rng.random(n) * (np.arange(n) % 5 != 3) if pick(rng, BOOLEANS) else None
    options = {"fit_intercept": pick(rng, BOOLEANS), "standardize": pick(rng, BOOLEANS)}
    return A, b, penalty, {**options, "sample_weight": weights}


def keep(A, kind, chunks, folder):
    if kind == "memory":
        return A
    if kind == "dask":
        return da.from_array(dense(A), chunks=chunks)
    if sp.issparse(A):
        return sparse_to_zarr(folder, A.tocsc() if chunks[0] % 2 else A)
    return to_zarr(folder, A, chunks)


@seeded(
    70,
    problem=problems,
    kind=["memory", "zarr", "dask"],
    chunks=lambda rng: (pick(rng, range(5, 31)), pick(rng, range(5, 31))),
    polish=BOOLEANS,
)
def test_every_strategy_agrees_with_cvxpy(problem, kind, chunks, polish):
    A, b, penalty, options = problem
    reference = Reference(A, b, penalty, **options)
    with tempfile.TemporaryDirectory() as folder:
        matrix = keep(A, kind, chunks, folder)
        for strategy in STRATEGIES:
            if strategy != "working_set" or penalty.l1.any():
                chosen = {"strategy": strategy, "settings": Settings(polish=polish)}
                reference.check(solve(matrix, b, penalty, **chosen, **options))


@pytest.mark.slow
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_rerun_gives_the_same_bits_and_fewer_workers_the_same_answer(strategy, tmp_path, client):
    A, b = regression(40, 30)
    path, penalty = to_zarr(tmp_path / "A", A, (8, 6)), OrderedPenalty(*[9 * sequences.bh(30)] * 2)
    options = {"fit_intercept": True, "strategy": strategy, "memory_limit": "200KiB"}
    two = solve(path, b, penalty, client=client, **options)
    again = solve(path, b, penalty, client=client, **options)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, protocol="tcp://", **local) as cluster,
        Client(cluster),
    ):
        one = solve(path, b, penalty, **options)  # on the current client
        assert cluster.scheduler.n_tasks > 0
    Reference(A, b, penalty, fit_intercept=True).check(two)
    np.testing.assert_array_equal(again.coef, two.coef)
    np.testing.assert_allclose(one.coef, two.coef, atol=1e-12)


@pytest.mark.parametrize("density", [None, 0.05])
@pytest.mark.parametrize("shape", [(30, 900), (2500, 400)])
def test_a_working_set_that_must_grow_reaches_the_same_minimum(shape, density):
    A, b = regression(*shape, density=density, active=150)
    penalty = OrderedPenalty(0.5 * sequences.bh(shape[1]), sequences.bh(shape[1]))
    options = {"fit_intercept": True, "standardize": True, "tol": 1e-10}
    grown = solve(A, b, penalty, strategy="working_set", **options)
    whole = solve(A, b, penalty, strategy="matrix_free", **options)
    assert np.count_nonzero(grown.coef) > 100
    np.testing.assert_allclose(grown.coef, whole.coef, atol=1e-3)
    assert grown.objective == pytest.approx(whole.objective, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["memory", "cluster"])
@pytest.mark.parametrize(
    ("q", "model", "objective", "genes", "errors"),
    [
        (0.1, "lasso", 5.17225121, 18, 3),
        (0.1, "ordered lasso", 4.77571536, 54, 2),
        (0.1, "ordered ridge", 0.00403297811, 7129, 5),
        (0.1, "ordered elastic net", 0.59530387, 287, 0),
        (0.5, "lasso", 4.80143068, 20, 3),
        (0.5, "ordered lasso", 4.31244384, 126, 1),
        (0.5, "ordered ridge", 0.0028905598, 7129, 5),
        (0.5, "ordered elastic net", 0.510662863, 517, 0),
    ],
)
def test_the_leukemia_results(q, model, objective, genes, errors, where, studies, client):
    (X, y), (X_test, y_test), stored = studies
    lam = sequences.bh(7129, q)
    penalty = {
        "lasso": OrderedPenalty(l1=np.full(7129, lam[0])),
        "ordered lasso": OrderedPenalty(l1=lam),
        "ordered ridge": OrderedPenalty(l2=lam),
        "ordered elastic net": OrderedPenalty(0.1 * lam, 0.9 * lam),
    }[model]
    data, on = ((X, y), None) if where == "memory" else ((stored.X, stored.y), client)
    fit = solve(*data, penalty, fit_intercept=True, standardize=True, tol=1e-8, client=on)
    assert fit.objective == pytest.approx(objective, rel=5e-8)
    assert np.count_nonzero(fit.coef) == genes
    assert np.count_nonzero(np.sign(X_test @ fit.coef + fit.intercept) != y_test) == errors


@pytest.fixture(scope="module")
def studies(data_folder, tmp_path_factory):
    train = leukemia(data_folder)
    stored = write_dataset(tmp_path_factory.mktemp("leukemia") / "train.zarr", *train)
    return train, leukemia(data_folder, "leu.t.bz2"), stored


@pytest.mark.slow
@pytest.mark.parametrize("expand", [False, True])
@pytest.mark.parametrize("load", [eye, adult])
def test_real_data_is_certified_on_a_cluster_in_one_pass(
    load, expand, data_folder, tmp_path, client
):
    X, y = load(data_folder)
    data = write_dataset(tmp_path / "d.zarr", dense(X) if expand else X, y)
    lam, centred = sequences.bh(X.shape[1]), dense(X) - dense(X).mean(axis=0)
    for l1, l2 in [(0, 1), (0.05, 0.5), (0.1, 0)]:
        penalty = OrderedPenalty(l1 * lam, l2 * lam)
        fit = solve(data.X, data.y, penalty, fit_intercept=True, client=client, tol=1e-9)
        assert (fit.converged, fit.strategy, fit.n_passes) == (True, "gram", 1)
        actual = Reference(X, y, penalty).objective(fit.coef, fit.intercept)
        assert fit.objective == pytest.approx(actual, rel=1e-9)
        # A minimiser is a fixed point of the proximal gradient step.
        step = centred.T @ (y - X @ fit.coef - fit.intercept) / len(y)
        np.testing.assert_allclose(penalty.prox(fit.coef + step, len(y)), fit.coef, atol=1e-5)
