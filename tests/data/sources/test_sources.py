import os

import dask.array as da
import numcodecs
import numpy as np
import pytest
import scipy.sparse as sp
import zarr

from dask_ol2 import DataError, DataWarning, OrderedPenalty, sequences, solve, write_dataset
from tests.reference import Reference, regression, sparse_to_zarr, to_zarr

A, b = regression(90, 12)
PENALTY = OrderedPenalty(sequences.bh(12), sequences.bh(12))
OPTIONS = {"fit_intercept": True, "standardize": True}


@pytest.fixture(scope="module")
def expected():
    return Reference(A, b, PENALTY, **OPTIONS).solve()[0]


def unknown_sizes():
    padded = da.from_array(np.vstack([A, np.full((10, 12), np.nan)]), chunks=(17, 12))
    return padded[~da.isnan(padded[:, 0])]


KINDS = {
    "rows": lambda path: to_zarr(path, A, (10, 12)),
    "columns": lambda path: to_zarr(path, A, (90, 2)),
    "ragged": lambda path: zarr.open(to_zarr(path, A, (7, 5)), mode="r"),
    "sharded": lambda path: to_zarr(path, A, (8, 4), shards=(32, 8)),
    "version 2": lambda path: to_zarr(path, A, (11, 7), zarr_format=2, order="F"),
    "big-endian": lambda path: to_zarr(path, A.astype(">f8"), (11, 7), zarr_format=2),
    "csr": lambda path: sparse_to_zarr(path, sp.csr_array(A)),
    "csc": lambda path: sparse_to_zarr(path, sp.csc_array(A)),
    "dask": lambda path: da.from_array(A, chunks=((1, 0, 50, 39), (5, 7))),
    "dask, sparse": lambda path: da.from_array(A, chunks=(20, 6)).map_blocks(sp.csr_array),
    "dask, unknown sizes": lambda path: unknown_sizes(),
    "strided": lambda path: A.repeat(2, axis=1)[:, ::2],
    "coo": lambda path: sp.coo_matrix(A),
}


@pytest.mark.slow
@pytest.mark.parametrize("where", ["threads", "cluster"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_answer_does_not_depend_on_how_the_matrix_is_kept(
    kind, where, expected, tmp_path, client
):
    fit = solve(
        KINDS[kind](tmp_path / "A"),
        to_zarr(tmp_path / "b", b, (13,)),
        PENALTY,
        sample_weight=da.ones(90, chunks=40),
        tol=1e-10,
        client=client if where == "cluster" else None,
        memory_limit="60KiB",
        **OPTIONS,
    )
    np.testing.assert_allclose(fit.coef, expected, atol=1e-5)
    assert fit.strategy == "gram"


def test_finding_unknown_chunk_sizes_costs_a_pass_and_leaves_the_array_alone():
    array = unknown_sizes()
    assert solve(array, b, PENALTY).n_passes == 2
    assert np.isnan(array.shape[0])


def test_a_persisted_dask_array_is_fitted_and_stays_usable(client, expected):
    array = client.persist(da.from_array(A, chunks=(30, 12)))
    fit = solve(array, b, PENALTY, client=client, tol=1e-10, **OPTIONS)
    np.testing.assert_allclose(fit.coef, expected, atol=1e-5)
    np.testing.assert_array_equal(client.compute(array).result(), A)


@pytest.mark.parametrize("strategy", ["gram", "kernel", "working_set", "matrix_free"])
@pytest.mark.parametrize("dtype", ["bool", "int8", "uint8", "int64", "float16", "float32"])
def test_any_real_dtype_is_summed_in_float64(dtype, strategy, tmp_path):
    values = np.random.default_rng(0).integers(0, 2 if dtype == "bool" else 127, (90, 12))
    reference = Reference(values, b, PENALTY)
    stored = values.astype(dtype)
    kinds = [stored, to_zarr(tmp_path / "A", stored, (40, 12))]
    for matrix in kinds + ([] if dtype == "float16" else [sp.csr_array(stored)]):
        reference.check(solve(matrix, b, PENALTY, strategy=strategy))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_store_rewritten_between_two_fits_gives_the_new_answer(lazy, tmp_path, client):
    for values in (A, A[::-1]):
        path = to_zarr(tmp_path / "A", values, (30, 12))
        fit = solve(da.from_zarr(path) if lazy else path, b, PENALTY, client=client)
        Reference(values, b, PENALTY).check(fit)


def test_a_relative_path_reaches_workers_with_another_working_directory(
    tmp_path, client, monkeypatch
):
    to_zarr(tmp_path / "A", A, (30, 12))
    monkeypatch.chdir(tmp_path)
    for matrix in ("A", zarr.open("A", mode="r")):
        Reference(A, b, PENALTY).check(solve(matrix, b, PENALTY, client=client))


@pytest.mark.parametrize("dtype", ["float64", "float16", "uint8", "bool", ">i4"])
@pytest.mark.parametrize("columns", [1, 12])
def test_our_own_chunks_read_back_in_any_dtype_and_width(dtype, columns, tmp_path):
    values, ridge = (np.abs(A[:, :columns]) // 1).astype(dtype), OrderedPenalty(l2=np.ones(columns))
    data = write_dataset(tmp_path / "d", values, b)
    Reference(values, b, ridge).check(solve(data.X, data.y, ridge))


def test_a_mistyped_path_creates_nothing(tmp_path):
    with pytest.raises(FileNotFoundError, match="typo.zarr/X does not exist"):
        solve(tmp_path / "typo.zarr/X", b, PENALTY)
    assert os.listdir(tmp_path) == []


def test_a_group_in_place_of_an_array_names_its_members(tmp_path):
    write_dataset(tmp_path / "d", A, b)
    with pytest.raises(DataError, match="is a zarr group.*X, y"):
        solve(tmp_path / "d", b, PENALTY)


@pytest.mark.parametrize("member", ["X/c/0/0", "y/c/0"])
@pytest.mark.parametrize("strategy", ["gram", "matrix_free"])
def test_a_missing_or_corrupt_chunk_of_ours_is_an_error(member, strategy, tmp_path, client):
    data = write_dataset(tmp_path / "d", A.astype(np.int32), b)
    chunk = tmp_path / "d" / member
    content = bytearray(chunk.read_bytes())
    content[20] ^= 1
    for damaged in (content, content[:-8], b""):
        chunk.write_bytes(damaged)
        with pytest.raises(DataError, match="corrupt"):
            solve(data.X, data.y, PENALTY, strategy=strategy, client=client)
    chunk.unlink()
    with pytest.raises(DataError, match=f"Chunk {member[2:]} of .* is missing"):
        solve(data.X, data.y, PENALTY, strategy=strategy, client=client)


def test_a_dataset_replaced_after_it_was_opened_is_an_error(tmp_path):
    old = write_dataset(tmp_path / "d", A, b)
    write_dataset(tmp_path / "d", A[::-1], b, overwrite=True)
    with pytest.raises(DataError, match="replaced after it was opened"):
        solve(old.X, old.y, PENALTY)


def test_absent_chunks_of_a_foreign_store_are_its_fill_value_with_a_warning(tmp_path, client):
    values = A.copy()
    values[30:60] = 0
    path = to_zarr(tmp_path / "A", values, (30, 6))
    with pytest.warns(DataWarning, match=r"2 chunk\(s\) are absent.*c/1/0"):
        fit = solve(path, b, PENALTY, client=client)
    Reference(values, b, PENALTY).check(fit)


def test_a_store_encoded_with_pickle_is_never_decoded(tmp_path):
    path = to_zarr(tmp_path / "A", A, (90, 12), zarr_format=2, filters=[numcodecs.Pickle()])
    with pytest.raises(DataError, match="pickle"):
        solve(path, b, PENALTY)


@pytest.mark.parametrize(("part", "value"), [("indices", 12), ("indices", -1), ("indptr", 10**6)])
def test_a_sparse_store_that_points_outside_itself_is_refused(part, value, tmp_path):
    path = sparse_to_zarr(tmp_path / "A", sp.csr_array(A))
    zarr.open_array(tmp_path / "A" / part)[5] = value
    with pytest.raises(DataError, match="is damaged"):
        solve(path, b, PENALTY)


def test_stores_from_other_software_read_correctly(data_folder, client):
    paths = sorted((data_folder / "zarr").glob("v?_*.zarr"))
    assert len(paths) == 11
    for path in paths:
        size, member = (8, "group/array") if "sharded" in path.name else (10, "")
        values, target = np.arange(size**2).reshape(size, size), np.cos(np.arange(size))
        expected = np.linalg.solve(values.T @ values + 50 * np.eye(size), values.T @ target)
        ridge = OrderedPenalty(l2=np.full(size, 50.0))
        fit = solve(path / member, target, ridge, client=client, tol=1e-10)
        np.testing.assert_allclose(fit.coef, expected, atol=1e-7, err_msg=path.name)
