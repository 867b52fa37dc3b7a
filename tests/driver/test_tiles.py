"""A Gram matrix that no one worker can hold."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, ShuffleSplit

import dask_ol2 as ol2
from dask_ol2.design import tiles
from dask_ol2.design.tiles import GramTile, assembled, tile_edges
from tests.cluster.rig import own_cluster
from tests.genotypes import support
from tests.reference import regression, sparse_to_zarr, to_zarr

#: Room for the tiles of three squares with a side of 300, and not for the whole squares.
TIGHT = "7MB"
pytestmark = pytest.mark.filterwarnings("ignore:The smallest alpha")


@settings(max_examples=40)
@given(st.integers(1, 40), st.integers(1, 6), st.integers(1, 9), st.booleans(), st.integers(0, 99))
def test_tiles_hold_the_products_of_their_rows(side, count, strip, is_sparse, seed):
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((2, 9, side)) * (rng.random((2, 9, side)) < 0.4)
    squares, edges = rows.swapaxes(1, 2) @ rows, tile_edges(side, count).tolist()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiles, "STRIP", strip)
        found = [GramTile.zeros(2, *edges[k : k + 2], side) for k in range(count)]
    for tile, left in zip(found, edges, strict=False):
        for square, own in enumerate(rows[..., min(left, side - 1) :]):
            tile.add(square, sp.csr_array(own) if is_sparse else own)
    weights, vectors = rng.integers(-1, 3, (5, 2)) * 1.0, rng.standard_normal((5, side))
    expected = np.einsum("ks,sij,kj->ki", weights, squares, vectors)
    assert_allclose(sum(tile.times(weights, vectors) for tile in found), expected, atol=1e-11)
    some = np.unique(rng.integers(side, size=7))
    strips = [strip for tile in found for strip in tile.among(1, some, side)]
    assert_allclose(assembled(strips, some.size), squares[1][np.ix_(some, some)], atol=1e-12)


def is_tiled(model):
    return model.strategy_ == "gram" and "tiles" in model.plan_.reason


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    X, y = regression(1500, 300)
    X[:, 5] += 1e6
    return X, y + 100, to_zarr(tmp_path_factory.mktemp("tall"), X, (40, 300), compressors=None)


@pytest.mark.parametrize("centred", [True, False])
def test_a_plain_ridge_is_scikit_learns(tmp_path, centred):
    X, y = regression(1500, 300)
    weights = np.random.default_rng(0).uniform(0, 2, 1500) * (np.arange(1500) % 7 > 0)
    given = {"fit_intercept": centred, "tol": 1e-10, "strategy": "gram", "memory_limit": TIGHT}
    model = ol2.OrderedRidge(50, sequence="constant", **given)
    model.fit(to_zarr(tmp_path, X, (40, 300)), y, weights)
    assert is_tiled(model)
    expected = Ridge(50, fit_intercept=centred).fit(X, y, weights)
    assert_allclose(model.predict(X), expected.predict(X), atol=1e-4)


def check_same(search, X, y, matrix, weights=None, **where):
    expected = clone(search).fit(X, y, weights)
    found = clone(search).set_params(**{"memory_limit": TIGHT} | where).fit(matrix, y, weights)
    assert is_tiled(found)
    assert found.converged_
    assert_allclose(found.mse_path_, expected.mse_path_, rtol=2e-3)
    assert_allclose(found.predict(X), expected.predict(X), atol=0.01)
    # Each objective is within the other's gap.
    assert found.objective_ == pytest.approx(
        expected.objective_, rel=found.gap_ + expected.gap_ + 1e-9
    )
    return found


@pytest.mark.parametrize(
    "search",
    [
        ol2.OrderedRidgeCV(6, cv=KFold(3, shuffle=True, random_state=0), standardize=True),
        ol2.OrderedElasticNetCV(6, cv=3, unpenalized=[0, 5, 299], relax=[0, 1], eps=0.02, tol=1e-9),
        ol2.OrderedLassoCV(4, cv=ShuffleSplit(1, test_size=0.2, train_size=0.5, random_state=0)),
        ol2.OrderedLassoCV(4, cv=2, positive=True, standardize=True, scoring="r2"),
    ],
    ids=["ridge", "covariates", "subsample", "positive"],
)
def test_a_search_is_the_one_in_memory_and_takes_few_passes(stored, search):
    X, y, matrix = stored
    weights = np.random.default_rng(0).uniform(0.5, 2, y.size)
    found = check_same(search, X, y, matrix, weights, strategy="gram")
    assert found.n_passes_ <= 6


@pytest.mark.parametrize("kind", ["sparse", "packed"])
def test_so_it_is_for_sparse_and_packed_input(tmp_path, kind):
    if kind == "sparse":
        X, y = regression(1500, 300, density=0.05)
        matrix = sparse_to_zarr(tmp_path, sp.csr_array(X), 2000)
    else:
        counts = support.drawn(1500, 300)
        X, y = support.imputed(counts), support.trait(counts)
        matrix = ol2.open_dataset(support.bed(tmp_path / "set.bed", counts)).X
    check_same(ol2.OrderedElasticNetCV(4, cv=3, eps=0.05), X, y, matrix, strategy="gram")


def test_the_planner_tiles_a_search_and_streams_a_sparse_fit(stored):
    _, y, X = stored
    assert is_tiled(ol2.OrderedRidgeCV(5, cv=3, memory_limit=TIGHT).fit(X, y))
    assert ol2.OrderedLasso(0.5, memory_limit=TIGHT).fit(X, y).strategy_ != "gram"


def test_with_no_room_for_tiles_a_search_streams_and_says_so(stored):
    _, y, X = stored
    with pytest.warns(UserWarning, match="even in tiles, so expect about 100 passes"):
        search = ol2.OrderedRidgeCV([1e5, 3e4, 1e4], cv=2, memory_limit="1.2MB").fit(X, y)
    assert search.strategy_ == "matrix_free"


def test_a_nearly_perfect_fit_is_finished_from_the_rows(stored):
    A, _, X = stored
    model = ol2.OrderedRidge(1e-6, strategy="gram", memory_limit=TIGHT).fit(X, A[:, :3].sum(axis=1))
    assert is_tiled(model)
    assert model.converged_


def test_a_checkpoint_keeps_the_tiles(stored, tmp_path):
    _, y, X = stored
    model = ol2.OrderedRidge(9, strategy="gram", memory_limit=TIGHT, checkpoint=tmp_path / "saved")
    expected = clone(model).fit(X, y)
    for path in (tmp_path / "saved").glob("*"):
        if path.name.startswith(("fit-", "state-")):
            path.unlink()
    assert model.fit(X, y).n_passes_ == 0
    assert_array_equal(model.coef_, expected.coef_)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("workers", "limit", "place"), [(4, "9MB", "memory,"), (2, "1.6MB", "disks")]
)
def test_on_a_cluster_they_are_shared_out_or_spilled(stored, workers, limit, place):
    X, y, matrix = stored
    search = ol2.OrderedElasticNetCV(4, cv=3, eps=0.05)
    with own_cluster(workers) as client:
        found = check_same(search, X, y, matrix, client=client, memory_limit=limit, strategy="gram")
    assert place in found.plan_.reason
    assert found.n_passes_ == 3 or place == "disks"


def test_a_dask_array_is_tiled_too(stored):
    X, y, _ = stored
    lazy = da.from_array(X, (250, 300)) + 0
    search = ol2.OrderedRidgeCV(3, cv=ShuffleSplit(1, test_size=0.3, random_state=0))
    assert check_same(search, X, y, lazy, strategy="gram", memory_limit="9MB").n_passes_ <= 12


@pytest.mark.parametrize("more", [{}, {"unpenalized": [0, 9]}, {"fit_intercept": False}])
@pytest.mark.slow
def test_a_logistic_ridge_has_its_hessian_in_tiles(tmp_path, more):
    X, y = regression(1500, 300)
    y, given = y > np.median(y), {"l1_ratio": 0, "standardize": True, **more}
    model = ol2.OrderedLogisticRegression(0.01, memory_limit=TIGHT, **given)
    model.fit(to_zarr(tmp_path, X, (40, 300)), y)
    assert is_tiled(model)
    assert model.n_passes_ <= 40
    expected = ol2.OrderedLogisticRegression(0.01, **given).fit(X, y)
    assert model.objective_ == pytest.approx(expected.objective_, rel=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [0, 0.5], ids=["from the start", "once it outgrows a worker"])
def test_so_has_a_poisson_search(stored, ratio):
    X, y, matrix = stored
    counts = np.random.default_rng(0).poisson(np.exp((y - y.mean()) / y.std()))
    search = ol2.OrderedPoissonRegressorCV([0.1, 0.01, 0.001, 1e-4], l1_ratio=ratio, cv=3, tol=1e-8)
    found = clone(search).set_params(memory_limit=TIGHT).fit(matrix, counts)
    assert found.converged_
    assert found.n_passes_ <= 400
    assert_allclose(found._test_errors, search.fit(X, counts)._test_errors, rtol=1e-3)
