import tracemalloc
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import zarr

from dask_ol2 import (
    DataWarning,
    MemoryLimitError,
    OrderedPenalty,
    Settings,
    sequences,
    solve,
    solve_path,
)
from tests.reference import CountingStore, regression, sparse_to_zarr, to_zarr


def counted(tmp_path, A, chunks):
    store = CountingStore(to_zarr(tmp_path / "A", A, chunks), tmp_path / "reads")
    return store, zarr.open_array(store, mode="r")


def net(p, l1, l2):
    return OrderedPenalty(l1 * sequences.bh(p), l2 * sequences.bh(p))


def assert_same_minimum(fit, A, b, penalty, **options):
    exact = solve(A, b, penalty, tol=1e-10, **options)
    assert fit.converged
    assert fit.objective == pytest.approx(exact.objective, rel=2e-6)


@pytest.mark.parametrize("where", ["threads", "cluster"])
@pytest.mark.parametrize(
    ("strategy", "shape", "chunks", "l1"),
    [
        ("gram", (4000, 20), (500, 20), 10),
        ("kernel", (20, 4000), (20, 500), 0),
        ("working_set", (20, 4000), (20, 500), 3),
        ("working_set", (400, 200), (50, 200), 100),
        ("matrix_free", (400, 200), (50, 200), 0),
    ],
)
def test_n_passes_is_what_the_store_served(strategy, shape, chunks, l1, where, tmp_path, client):
    A, b = regression(*shape)
    store, array = counted(tmp_path, A, chunks)
    penalty, on = net(shape[1], l1, 300 if l1 == 0 else 1), client if where == "cluster" else None
    fit = solve(array, b, penalty, strategy=strategy, memory_limit="1MiB", client=on)
    assert_same_minimum(fit, A, b, penalty)
    assert fit.strategy == strategy
    assert fit.n_passes == pytest.approx(len(store.keys_read()) / 8)
    assert (fit.n_passes == 1) == (strategy == "gram")


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["kernel", "working_set", "matrix_free"])
def test_data_that_fits_the_cluster_is_read_once(strategy, tmp_path, client):
    A, b = regression(30, 400)
    store, array = counted(tmp_path, A, (30, 50))
    fit = solve(array, b, net(400, 5, 100), strategy=strategy, client=client)
    assert fit.n_passes == 1
    assert sorted(store.keys_read()) == [f"c/0/{k}" for k in range(8)]


@pytest.mark.parametrize(
    ("strategy", "shape", "chunks"),
    [("gram", (4000, 20), (4000, 1)), ("kernel", (20, 4000), (1, 4000))],
)
def test_a_store_chunked_against_the_grain_costs_counted_passes(strategy, shape, chunks, tmp_path):
    A, b = regression(*shape)
    store, array = counted(tmp_path, A, chunks)
    penalty, options = net(shape[1], 0, 300), {"fit_intercept": True, "standardize": True}
    with pytest.warns(DataWarning, match="chunked the other way.*dask-ol2 convert"):
        fit = solve(array, b, penalty, strategy=strategy, memory_limit="2MiB", **options)
    assert_same_minimum(fit, A, b, penalty, **options)
    assert fit.n_passes == pytest.approx(len(store.keys_read()) / 20)
    assert fit.n_passes > 1


@pytest.mark.parametrize("where", ["threads", "cluster"])
def test_a_gram_matrix_that_barely_fits_is_still_saved_in_many_pieces(where, tmp_path, client):
    A, b = regression(1600, 200)
    store, array = counted(tmp_path, A, (50, 200))
    options = {"memory_limit": "5.5MiB", "checkpoint": tmp_path / "saved"}
    fit = solve(
        array, b, net(200, 0, 300), client=client if where == "cluster" else None, **options
    )
    assert_same_minimum(fit, A, b, net(200, 0, 300))
    assert (fit.strategy, len(store.keys_read())) == ("gram", 32)
    assert len(list((tmp_path / "saved").glob("moments-*"))) == 16


@pytest.mark.parametrize("strategy", ["working_set", "matrix_free"])
def test_square_chunks_whose_bands_do_not_fit_still_work(strategy, tmp_path):
    A, b = regression(300, 300)
    penalty, options = net(300, 150, 500), {"fit_intercept": True, "standardize": True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        path = to_zarr(tmp_path / "A", A, (75, 75))
        fit = solve(path, b, penalty, strategy=strategy, memory_limit="800KiB", **options)
    assert_same_minimum(fit, A, b, penalty, **options)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize("strategy", ["gram", "kernel", "working_set", "matrix_free"])
@pytest.mark.filterwarnings("ignore::dask_ol2.DataWarning")
def test_a_sparse_store_larger_than_the_budget_is_streamed(layout, strategy, tmp_path):
    shape = (60, 12_000) if strategy == "kernel" else (12_000, 60)
    A, b = regression(*shape, density=0.5)
    path = sparse_to_zarr(tmp_path / "A", A.asformat(layout), chunk=20_000)
    penalty, options = net(shape[1], 20, 3000), {"fit_intercept": True, "standardize": True}
    fit = solve(path, b, penalty, strategy=strategy, memory_limit="6MiB", **options)
    assert_same_minimum(fit, A.toarray(), b, penalty, **options)


@pytest.mark.parametrize("chunks", [None, (40, 300)])
def test_a_working_set_that_outgrows_memory_hands_over(chunks, tmp_path):
    A, b = regression(40, 3000)
    matrix = A if chunks is None else to_zarr(tmp_path / "A", A, chunks)
    penalty = net(3000, 0.02, 300)
    fit = solve(matrix, b, penalty, memory_limit="1MiB")
    assert (fit.strategy, fit.plan.reason[:30]) == ("kernel", "the working set outgrew memory")
    assert_same_minimum(fit, A, b, penalty)


@pytest.mark.slow
def test_a_path_is_handed_over_where_it_outgrows_memory(tmp_path):
    A, b = regression(300, 300, active=200)
    penalty, alphas = net(300, 1, 5), [300.0, 100.0, 5.0]
    path = to_zarr(tmp_path / "A", A, (20, 300))
    found = solve_path(path, b, penalty, alphas=alphas, memory_limit="1MiB")
    assert found.fits[-1].strategy == "matrix_free"
    for alpha, fit in zip(alphas, found.fits, strict=True):
        assert_same_minimum(fit, A, b, net(300, alpha, 5 * alpha))


@pytest.mark.parametrize(
    ("shape", "l1", "limit", "strategy"),
    [
        ((3000, 50), 1, "1GiB", "gram"),
        ((3000, 50), 0, "1GiB", "gram"),
        ((30, 2000), 5, "1GiB", "working_set"),
        ((30, 2000), 0, "1GiB", "kernel"),
        ((400, 400), 900, "4MiB", "working_set"),
        ((400, 400), 0, "2MiB", "matrix_free"),
    ],
)
def test_the_planner_chooses_by_shape_penalty_and_memory(shape, l1, limit, strategy):
    A, b = regression(*shape)
    array = da.from_array(A, chunks=(50, -1) if shape[0] >= shape[1] else (-1, 500))
    fit = solve(array, b, net(shape[1], l1, 1000), memory_limit=limit)
    assert fit.strategy == fit.plan.strategy == strategy
    assert 0 < fit.plan.memory < fit.plan.memory_limit
    assert str(fit.plan).startswith(f"{strategy}: {fit.plan.reason}")


def test_the_planner_takes_the_workers_own_limit(client):
    A, b = regression(20, 3)
    assert solve(A, b, net(3, 1, 1), client=client).plan.memory_limit == 2 * 2**30


@pytest.mark.parametrize(("strategy", "square"), [("gram", "Gram"), ("kernel", "kernel")])
def test_a_square_that_cannot_fit_is_refused_before_any_read(strategy, square, tmp_path):
    zarr.create_array(tmp_path / "A", shape=(10**6, 10**6), chunks=(1, 10**6), dtype="f4")
    store = CountingStore(tmp_path / "A", tmp_path / "reads")
    message = rf"needs [\d.]+ TiB .* 1,000,000 × 1,000,000 {square} matrix.* of its 512 MiB"
    with pytest.raises(MemoryLimitError, match=message):
        solve(
            zarr.open_array(store, mode="r"),
            np.ones(10**6),
            net(10**6, 1, 1),
            strategy=strategy,
            memory_limit="512MiB",
        )
    assert store.keys_read() == []


def test_a_chunk_too_large_for_a_worker_is_refused_with_the_cure(tmp_path):
    array = zarr.create_array(tmp_path / "A", shape=(10**6, 100), chunks=(10**6, 100), dtype="f8")
    with pytest.raises(
        MemoryLimitError, match="chunk of the matrix takes 763 MiB.*dask-ol2 convert"
    ):
        solve(array, np.ones(10**6), net(100, 1, 1), memory_limit="512MiB")


def test_a_working_set_without_l1_weights_is_refused():
    with pytest.raises(ValueError, match="needs l1 weights"):
        solve(np.eye(2), [1, 2], net(2, 0, 1), strategy="working_set")


@pytest.mark.parametrize(
    ("strategy", "shape"),
    [
        ("gram", (200_000, 300)),
        ("kernel", (300, 200_000)),
        ("working_set", (20_000, 20_000)),
        ("matrix_free", (20_000, 20_000)),
    ],
)
def test_centring_and_scaling_never_make_a_sparse_matrix_dense(strategy, shape):
    rng = np.random.default_rng(0)
    A = sp.random_array(shape, density=1e5 / np.prod(shape), rng=rng, format="csr")
    b, penalty = rng.standard_normal(shape[0]), net(shape[1], 0.95 * shape[0] ** 0.5, 1e6)
    tracemalloc.start()
    try:
        fit = solve(A, b, penalty, fit_intercept=True, standardize=True, strategy=strategy)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert fit.converged
    assert peak < 8 * np.prod(shape) / 3


def test_a_plain_ridge_is_one_run_of_conjugate_gradients(tmp_path):
    A, b = regression(200, 120)
    path, ridge = to_zarr(tmp_path / "A", A, (50, 120)), OrderedPenalty(l2=np.full(120, 50.0))
    fit = solve(path, b, ridge, strategy="matrix_free", tol=1e-9)
    assert fit.n_iter == 1
    expected = np.linalg.solve(A.T @ A + 50 * np.eye(120), A.T @ b)
    np.testing.assert_allclose(fit.coef, expected, atol=1e-4)


@pytest.mark.parametrize("factors", [0, 3])
def test_a_streaming_lasso_with_a_large_support_takes_fewer_passes_than_admm(factors):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((300, 700))
    A += rng.standard_normal((300, factors)) @ rng.standard_normal((factors, 700))
    b, penalty = 3 * rng.standard_normal(300), OrderedPenalty(10 * sequences.bh(700))
    fit, admm = (
        solve(A, b, penalty, strategy="matrix_free", settings=settings)
        for settings in (None, Settings(anderson_memory=9))
    )
    assert np.count_nonzero(fit.coef) > 150
    assert fit.converged
    assert fit.objective == pytest.approx(admm.objective, rel=1e-6)
    assert fit.n_passes < 0.75 * admm.n_passes
