"""`hstack` gives the model of the joined matrix, and reads no more than its parts would."""

import pickle
import tracemalloc

import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from dask_ol2 import (
    DataError,
    OrderedElasticNet,
    OrderedElasticNetClassifierCV,
    OrderedLassoCV,
    OrderedPenalty,
    OrderedRidge,
    hstack,
    load_model,
    save_model,
    solve,
    solve_path,
    write_dataset,
)
from dask_ol2.checks import free_columns
from dask_ol2.data import blocks, tiling
from dask_ol2.estimators.arguments import columns_of
from dask_ol2.storage.tally import Tally

pytestmark = pytest.mark.filterwarnings(
    "error::dask_ol2.errors.DataWarning", "ignore:The matrix is not chunked in bands of rows"
)

N, P = 60, 90
RNG = np.random.default_rng(0)
C = RNG.normal(3, 2, (N, 2))
G = (RNG.integers(1, 3, (N, P)) * (RNG.random((N, P)) < 0.2)).astype(np.int8)
X = np.hstack([C, G])
Y = X[:, :4] @ [1, -1, 2, -2] + 0.1 * RNG.normal(size=N)
FRAME = pd.DataFrame(C, columns=["age", "weight"])
STRATEGIES = ["gram", "kernel", "working_set", "matrix_free"]


def stored(path, values, chunks):
    zarr.create_array(path, data=values, chunks=chunks)
    return path


def fit(matrix, **options):
    return OrderedElasticNet(0.05, tol=1e-9, standardize=True, **options).fit(matrix, Y)


def read(source, tiles):
    """Every block of a pass in 16 tasks, and the passes that it made."""
    pieces, tally, found = tiles.pieces(16), Tally(), []
    for piece, reader in zip(pieces, source.readers([p.extent for p in pieces]), strict=True):
        found += reader.blocks(piece.spans(), tally, 1)
    return found, tally.elements / source.size


@pytest.fixture(scope="module")
def expected():
    return fit(X)


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    """G in each kind of container."""
    folder = tmp_path_factory.mktemp("parts")
    with h5py.File(folder / "g.h5", "w") as file:
        yield {
            "array": G,
            "csr": sp.csr_array(G),
            "rows": stored(folder / "rows", G, (25, P)),
            "columns": stored(folder / "columns", G, (N, 40)),
            "stored csc": write_dataset(folder / "csc", sp.csc_array(G), None).X,
            "hdf5": file.create_dataset("G", data=G, chunks=(25, 50)),
            "dask": da.from_array(G, (25, 50)),
        }


KINDS = ["array", "csr", "rows", "columns", "stored csc", "hdf5", "dask"]


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_is_that_of_the_joined_matrix(parts, expected, kind, strategy):
    model = fit(hstack([C, parts[kind]]), strategy=strategy)
    assert_allclose(model.coef_, expected.coef_, atol=1e-4)
    assert strategy != "gram" or model.n_passes_ == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "strategy"),
    [("rows", "gram"), ("columns", "kernel"), ("stored csc", "working_set"), ("dask", "gram")],
)
def test_on_a_cluster(parts, expected, client, kind, strategy):
    stack = hstack([C, parts[kind]])
    model = fit(stack, strategy=strategy, client=client)
    assert_allclose(model.coef_, expected.coef_, atol=1e-4)
    assert_allclose(client.compute(model.predict(stack)).result(), expected.predict(X), atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_predictions_scores_and_copies(parts, expected, kind, tmp_path):
    stack = hstack([C, parts[kind]])
    predicted = expected.predict(stack)
    assert isinstance(predicted, np.ndarray) == (kind in ("array", "csr", "hdf5"))
    assert_allclose(predicted, X @ expected.coef_ + expected.intercept_)
    assert expected.score(stack, Y) == pytest.approx(expected.score(X, Y))
    copy = write_dataset(tmp_path / "copy", stack, Y)
    assert_allclose(expected.predict(copy.X), predicted)


@pytest.mark.parametrize("kind", ["csr", "rows"])
@pytest.mark.filterwarnings("ignore:The smallest alpha")
def test_paths_and_searches(parts, kind):
    stack, penalty = hstack([C, parts[kind]]), OrderedPenalty(l1=np.linspace(2, 1, P + 2))
    found, wanted = (solve_path(A, Y, penalty, alphas=[9, 3], tol=1e-9) for A in (stack, X))
    assert_allclose(found.coefs, wanted.coefs, atol=1e-4)
    for search, y in ((OrderedLassoCV, Y), (OrderedElasticNetClassifierCV, np.median(Y) < Y)):
        found, wanted = (search([0.1, 0.03], cv=2, tol=1e-9).fit(A, y) for A in (stack, X))
        assert_allclose(found.coef_, wanted.coef_, atol=1e-4)


def test_vectors_frames_and_stacks_are_parts_and_it_pickles(parts, expected, tmp_path):
    inner = hstack([stored(tmp_path / "v", C[:, 1], (7,)), G[:, 0].tolist()])
    frame = dd.from_pandas(pd.DataFrame(G[:, 1:5]), npartitions=3)
    stack = hstack([FRAME["age"], inner, frame, sp.csc_array(G[:, 5:9]), G[:, 9:]])
    stack = pickle.loads(pickle.dumps(stack))
    assert stack.shape == X.shape
    assert repr(stack) == "<hstack of 60 × 92: 1 float64 + 1 float64 + ... + 81 int8 columns>"
    assert_allclose(fit(stack).coef_, expected.coef_, atol=1e-4)


def test_bands_of_columns_are_as_their_parts_store_them(parts):
    stack = hstack([C, parts["columns"], C[:, 0]])
    tiles = tiling.bands(stack, 1, 2**20)
    found, passes = read(stack, tiles)
    assert [block.dtype for block in found] == [np.float64, np.int8, np.float64]
    assert_array_equal(np.hstack(found), np.c_[X, C[:, 0]])
    assert passes == 1


def test_a_part_in_memory_is_cut_to_the_room_that_the_stored_one_needs(parts):
    stack = hstack([np.tile(C, 10), parts["columns"]])
    tiles = tiling.bands(stack, 1, N * 40)
    found, passes = read(stack, tiles)
    assert tiles.passes == passes == 1
    assert max(block.nbytes for block in found) <= tiles.tile_bytes <= N * 40


@pytest.mark.parametrize("room", [25 * P, 4 * 25 * P, 2**20])
def test_a_band_of_rows_too_large_when_joined_is_still_read_once(parts, room):
    stack = hstack([C, parts["rows"]])
    tiles = tiling.bands(stack, 0, room)
    found, passes = read(stack, tiles)
    assert_array_equal(np.vstack(found), X)
    assert tiles.passes == passes == 1
    assert max(block.nbytes for block in found) < tiles.tile_bytes + X[0].nbytes


def test_stored_parts_may_have_chunks_of_different_heights(parts, tmp_path):
    stack = hstack([stored(tmp_path / "c", C, (11, 1)), parts["rows"]])
    found, passes = read(stack, tiling.bands(stack, 0, 25 * P))
    assert_array_equal(np.vstack(found), X)
    assert passes * X.size == pytest.approx(X.size + 2 * 11 * 2)  # two cuts, through 2 chunks each


def test_little_memory_costs_no_pass_and_much_costs_no_copy(tmp_path):
    big, small = RNG.integers(0, 3, (60_000, 100), dtype=np.int8), RNG.normal(size=(60_000, 2))
    y = small[:, 0] + big[:, 0] + RNG.normal(size=60_000)
    path = stored(tmp_path / "big", big, (30_000, 100))
    model = OrderedRidge(1e-6, memory_limit="64MiB").fit(hstack([small, path]), y)
    assert model.n_passes_ == 1
    assert_allclose(model.coef_[:4], [1, 0, 1, 0], atol=0.03)
    tracemalloc.start()
    OrderedRidge(1e-6).fit(hstack([small, big, big]), y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * 8 * 2 * big.size


def test_rows_are_sparse_beside_a_large_sparse_part_and_lose_no_digits():
    half = C.astype(np.float16)
    stack = hstack([half, sp.csr_array(G)])
    (block,), _ = read(stack, tiling.bands(stack, 0, 2**20))
    assert_array_equal(block.toarray(), np.hstack([half, G]))


@pytest.mark.parametrize(("dense", "sparse"), [(1, 40), (40, 1)])
def test_dense_and_sparse_rows_stack_in_the_smaller_form(dense, sparse):
    above, below = np.full((dense, P), 0.5), G[:sparse]
    found = blocks.stack_rows([above, sp.csr_array(below)])
    assert sp.issparse(found) == (sparse > dense)
    assert_array_equal(blocks.dense(found), np.vstack([above, below]))


@pytest.mark.parametrize("kind", ["memory", "zarr", "dask"])
def test_a_nan_is_placed_in_the_whole(expected, kind, tmp_path):
    bad = C.copy()
    bad[37, 1] = np.nan
    part = {"memory": bad, "zarr": stored(tmp_path / "c", bad, (9, 1)), "dask": da.asarray(bad)}
    stack, message = hstack([G, part[kind]]), f"The matrix has NaN at row 37, column {P + 1} "
    for strategy in ("gram", "kernel"):
        with pytest.raises(DataError, match=message):
            fit(stack, strategy=strategy)
    with pytest.raises(DataError, match=message):
        np.asarray(expected.predict(stack))


def test_names_where_all_parts_have_them(tmp_path):
    dose = pd.Series(G[:, 0], name="dose")
    stack = hstack([FRAME, dose])
    model = fit(stack)
    assert model.feature_names_in_.tolist() == ["age", "weight", "dose"]
    assert_allclose(model.predict(stack), model.predict(FRAME.assign(dose=dose)))
    assert list(write_dataset(tmp_path / "d", stack, Y).feature_names) == ["age", "weight", "dose"]
    with pytest.raises(DataError, match="column 0 of X is dose, where the fit had age"):
        model.predict(hstack([dose, FRAME]))


def test_names_where_only_some_parts_have_them(tmp_path):
    stack = hstack([G, FRAME])
    assert free_columns(["weight", 0], P + 2, columns_of(stack).known).tolist() == [0, P + 1]
    save_model(fit(stack), tmp_path / "model")
    model = load_model(tmp_path / "model")
    assert not hasattr(model, "feature_names_in_")
    assert_allclose(model.predict(stack), model.predict(np.hstack([G, C])))
    with pytest.raises(DataError, match=f"0 of X is age, where the fit had it as column {P}"):
        model.predict(hstack([FRAME, G]))
    with pytest.raises(DataError, match=f"column {P} of X is weight, where the fit had age"):
        model.predict(hstack([G, FRAME[["weight", "age"]]]))


def test_a_checkpoint_knows_every_part(parts, expected, tmp_path):
    stack = hstack([C, parts["rows"]])
    _, again = (fit(stack, checkpoint=tmp_path / "saved") for _ in range(2))
    assert again.n_passes_ == 0
    assert_allclose(again.coef_, expected.coef_, atol=1e-4)
    with pytest.raises(ValueError, match="the matrix"):
        fit(hstack([C + 1, parts["rows"]]), checkpoint=tmp_path / "saved")
    with pytest.raises(DataError, match="would change the matrix"):
        fit(stack, checkpoint=parts["rows"] / "inside")


def test_a_part_that_was_replaced_is_noticed(expected, tmp_path):
    stack = hstack([C, write_dataset(tmp_path / "g", G, None).X])
    write_dataset(tmp_path / "g", G[::-1], None, overwrite=True)
    for use in (fit, lambda matrix: expected.predict(matrix).compute()):
        with pytest.raises(DataError, match="was replaced"):
            use(stack)


def test_a_merged_frame_is_refused_until_it_is_persisted():
    left = dd.from_pandas(FRAME.assign(id=range(N)), npartitions=3)
    right = dd.from_dict({"id": range(N), "y": C[:, 0]}, npartitions=2)
    both = left.merge(right, on="id", broadcast=False)
    for part in (both[["age"]], both["age"].values):
        with pytest.raises(DataError, match=r"Part 1 of hstack comes from a merged.*persist\(\)"):
            hstack([C, part])
    both = both.persist()
    model = OrderedRidge(1e-9).fit(hstack([both["age"], both[["weight"]]]), both["y"])
    assert_allclose(model.coef_, [1, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ([], DataError, "the list is empty"),
        (X, TypeError, "takes a list of matrices"),
        ([C, G[1:]], DataError, "part 1 of hstack has 59 rows, but part 0 has 60"),
        ([C, None], DataError, "Part 1 of hstack is None"),
        ([C, G[:, :0]], DataError, "Part 1 of hstack has no columns"),
        ([C[None], G], DataError, "Part 0 of hstack must be two-dimensional"),
        ([C, FRAME.assign(sex="f")], DataError, "Column 'sex' of part 1 of hstack"),
        ([FRAME, FRAME["age"]], DataError, "Columns 0 and 2 of hstack are both named 'age'"),
    ],
)
def test_refusals_name_the_part(given, error, message):
    with pytest.raises(error, match=message):
        hstack(given)


def test_it_is_no_target():
    with pytest.raises(DataError, match="The target must be one-dimensional"):
        solve(X, hstack([Y, Y]), OrderedPenalty(l1=np.ones(P + 2)))
