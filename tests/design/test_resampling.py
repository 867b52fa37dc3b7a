import pickle
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn import model_selection as ms

from dask_ol2 import DataError, OrderedRidgeCV
from dask_ol2.design.moments import Accumulator, Moments
from dask_ol2.design.passes.moments import _add_by_block
from dask_ol2.design.resampling import Splits
from dask_ol2.design.triangles import TriangleSum
from dask_ol2.fitting.folds import as_splits
from tests.reference import regression, to_zarr

N = 120
ROWS = np.arange(N)


def halves(n, blocks, draws):
    rng = np.random.default_rng(0)
    labels = rng.permutation(n) % blocks
    chosen = [rng.permutation(blocks)[labels] < blocks // 2 for _ in range(draws)]
    return [pair for half in chosen for pair in [(half, ~half), (~half, half)]]


def bootstraps(n, count):
    draws = np.random.default_rng(0).integers(0, n, (count, n))
    return [(rows, ~np.isin(np.arange(n), rows)) for rows in draws]


def listed(splitter, n=N, groups=None):
    return list(splitter.split(np.zeros(n), groups=groups))


#: The pairs of rows, the squares that they take, and the most times that a row is summed.
SCHEMES = {
    "k-fold": (listed(ms.KFold(5)), 5, 1),
    "shuffled": (listed(ms.KFold(20, shuffle=True, random_state=0)), 20, 1),
    "leave one out": (listed(ms.LeaveOneOut()), N, 1),
    "time series": (listed(ms.TimeSeriesSplit(19)), 20, 1),
    "with a gap": (listed(ms.TimeSeriesSplit(9, gap=2)), 19, 1),
    "sliding": (listed(ms.TimeSeriesSplit(39, max_train_size=60)), 40, 1),
    "grouped": (listed(ms.GroupKFold(4), groups=ROWS % 11), 4, 1),
    "two groups out": (listed(ms.LeavePGroupsOut(2), groups=ROWS % 10), 10, 1),
    "predefined": (listed(ms.PredefinedSplit(ROWS % 4 - 1)), 4, 1),
    "repeated": (listed(ms.RepeatedKFold(n_splits=10, n_repeats=3, random_state=0)), 30, 3),
    "rows in no split": ([(ROWS[:30], ROWS[30:50]), (ROWS[30:50], ROWS[:30])], 3, 1),
    "rows in both sets": ([(ROWS[:80], ROWS[40:])], 3, 1),
    "repeated rows": ([(np.repeat(ROWS[:80], [3] * 40 + [300] * 40), ROWS[80:])], 3, 1),
    "halves of blocks": (halves(N, 36, 50), 36, 1),
    "subsamples": (listed(ms.ShuffleSplit(20, test_size=0.5, random_state=0)), 40, 20),
    "bootstraps": (bootstraps(N, 4), 9, 5),
}


def summed(splits, values, weights, start=Accumulator):
    """As the pass does, in three tiles. The last column is the target."""
    sums = {k: start(values.shape[1] - 1, 1) for k in range(splits.resampling.count)}
    for rows in np.array_split(np.arange(len(values)), 3):
        tile = slice(rows[0], rows[-1] + 1)
        layers = [layer.part(tile) for layer in splits.layers]
        own = values[tile, :-1], values[tile, -1:], weights[tile]
        _add_by_block(sums, layers, None, *own, rows[0])
    found = {k: total.result() for k, total in sums.items()}
    return splits.resampling.with_nodes({k: v for k, v in found.items() if v is not None})


def check_moments(found, values, weights):
    mean = np.average(values, 0, weights)
    assert found.weight == pytest.approx(weights.sum())
    assert_allclose(found.mean, mean, rtol=1e-11, atol=1e-11)
    assert_allclose(found.scatter, (values - mean).T * weights @ (values - mean), atol=1e-7)


def check_triangle(found, values, weights):
    columns = np.column_stack([np.ones(len(values)), values])
    assert_allclose(found.upper.T @ found.upper, columns.T * weights @ columns, atol=1e-7)


def check_every_set(splits, values, weights):
    resampling, triangles = splits.resampling, partial(TriangleSum, np.zeros(values.shape[1]))
    for start, check in (Accumulator, check_moments), (triangles, check_triangle):
        sums = summed(splits, values, weights, start)
        assert len(sums) <= resampling.held <= 1.25 * resampling.count
        check(resampling.training(sums, 0), values, weights)
        for fold, (train, test) in enumerate(splits, 1):
            if train @ weights:
                check(resampling.training(sums, fold), values, train * weights)
            else:
                with pytest.raises(DataError, match="no weight"):
                    resampling.training(sums, fold)
            if test @ weights:
                check(resampling.test(sums, fold), values, test * weights)
            else:
                assert resampling.test(sums, fold) is None


def drawn_rows(n, rng):
    weights = rng.uniform(0.5, 2, n) * (np.arange(n) % 7 > 0)
    return rng.standard_normal((n, 3)) + np.linspace(0, 5, n)[:, None], weights


@pytest.mark.parametrize("name", SCHEMES)
def test_each_set_has_the_sums_of_its_own_rows(name):
    check_every_set(as_splits(SCHEMES[name][0], N), *drawn_rows(N, np.random.default_rng(0)))


@pytest.mark.parametrize("name", SCHEMES)
def test_the_squares_and_the_rows_summed_are_few(name):
    pairs, squares, repeats = SCHEMES[name]
    splits = as_splits(pairs, N)
    assert (splits.resampling.splits, splits.resampling.count) == (len(pairs), squares)
    times = sum(layer.labels < layer.size for layer in splits.layers)
    assert 1 <= times.min() <= times.max() == repeats


@given(st.integers(0, 10**6), st.integers(1, 25), st.integers(1, 60), st.integers(1, 3))
def test_drawn_splits_have_the_sums_of_their_own_rows(seed, count, blocks, most):
    rng = np.random.default_rng(seed)
    labels = rng.integers(0, blocks, 60)

    def drawn_set():
        times = rng.integers(1, most + 1, blocks) * (rng.random(blocks) < rng.choice([0.1, 0.5, 1]))
        times[rng.choice(labels)] = 1
        return np.repeat(np.arange(60), times[labels])

    splits = as_splits([(drawn_set(), drawn_set()) for _ in range(count)], 60)
    assert splits.resampling.count <= 1 + 2 * count
    check_every_set(splits, *drawn_rows(60, rng))


def merges_for_every_fold(monkeypatch, splitter, n):
    splits, merges, merged = as_splits(listed(splitter, n), n), [], Moments.merged
    one = Moments(1.0, np.zeros(1), np.zeros((1, 1)), np.zeros(1))
    with monkeypatch.context() as patch:
        patch.setattr(Moments, "merged", lambda a, b: merges.append(1) or merged(a, b))
        sums = splits.resampling.with_nodes(dict.fromkeys(range(splits.resampling.count), one))
        for fold in range(1, 1 + len(splits)):
            splits.resampling.training(sums, fold)
            splits.resampling.test(sums, fold)
    return len(merges)


@pytest.mark.parametrize(
    "splitter",
    [
        ms.KFold,
        ms.TimeSeriesSplit,
        partial(ms.TimeSeriesSplit, max_train_size=500),
        lambda folds: ms.RepeatedKFold(n_splits=folds // 5, n_repeats=5, random_state=0),
        partial(ms.ShuffleSplit, random_state=0),
    ],
)
@pytest.mark.parametrize("folds", [100, 1000])
@pytest.mark.slow
def test_a_fold_takes_few_merges_however_many_there_are(monkeypatch, splitter, folds):
    assert merges_for_every_fold(monkeypatch, splitter(folds), 1200) < 100 * folds


def test_an_outlier_in_the_test_rows_costs_the_training_rows_no_digits():
    values = np.random.default_rng(0).standard_normal((N, 2))
    values[0] = 1e15
    splits = as_splits(listed(ms.KFold(40)), N)
    training = splits.resampling.training(summed(splits, values, np.ones(N)), 1)
    assert_allclose(training.scatter, np.cov(values[3:].T, ddof=0) * (N - 3), rtol=1e-12)


def test_what_tasks_carry_does_not_grow_with_the_rows():
    few, many = (pickle.dumps(as_splits(halves(n, 24, 20), n).resampling) for n in (240, 24_000))
    assert len(many) < 1.2 * len(few) < 24_000


def test_no_splits_are_one_block_of_all_the_rows():
    resampling = Splits().resampling
    assert (resampling.count, resampling.held, resampling.splits) == (1, 1, 0)


def ridge_errors(X, y, pairs):
    def error(train, test):
        A, b = X[train] - X[train].mean(axis=0), y[train] - y[train].mean()
        coef = np.linalg.solve(A.T @ A + np.eye(X.shape[1]), A.T @ b)
        return np.mean(((X[test] - X[train].mean(axis=0)) @ coef + y[train].mean() - y[test]) ** 2)

    return [error(*pair) for pair in pairs]


def ridge_search(pairs, **options):
    return OrderedRidgeCV([1.0], sequence="constant", cv=pairs, tol=1e-12, **options)


def searched(X, y, pairs, **options):
    return ridge_search(pairs, **options).fit(X, y).mse_path_[0]


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("kind", [np.asarray, sp.csc_array])
def test_a_search_has_numpys_errors(name, kind):
    (X, y), pairs = regression(N, 4), SCHEMES[name][0]
    assert_allclose(searched(kind(X), y, pairs), ridge_errors(X, y, pairs), rtol=1e-4)


def test_scattered_rows_of_many_slabs_and_of_a_very_sparse_matrix_are_all_summed():
    X, y = regression(12_000, 60)
    pairs = listed(ms.KFold(2, shuffle=True, random_state=0), len(X))
    assert_allclose(searched(X, y, pairs), ridge_errors(X, y, pairs), rtol=1e-6)
    X[np.random.default_rng(0).random(X.shape) > 0.01] = 0
    assert_allclose(searched(sp.csr_array(X), y, pairs), ridge_errors(X, y, pairs), rtol=1e-6)


@pytest.mark.parametrize("name", ["shuffled", "bootstraps"])
@pytest.mark.slow
def test_a_cluster_has_numpys_errors(client, tmp_path, name):
    (X, y), pairs = regression(N, 4), SCHEMES[name][0]
    found = searched(to_zarr(tmp_path / "X", X, (25, 4)), y, pairs, client=client)
    assert_allclose(found, ridge_errors(X, y, pairs), rtol=1e-4)


@pytest.mark.parametrize("name", ["k-fold", "shuffled", "rows in no split"])
def test_a_nan_is_reported_at_its_own_row(name):
    X, y = regression(N, 4)
    X[77, 2] = np.nan
    with pytest.raises(DataError, match="NaN at row 77, column 2"):
        searched(X, y, SCHEMES[name][0])


@pytest.mark.parametrize("name", ["k-fold", "shuffled", "time series", "bootstraps"])
def test_a_search_resumes_from_its_blocks_with_no_pass(tmp_path, name):
    (X, y), pairs, saved = regression(N, 4), SCHEMES[name][0], tmp_path / "saved"
    stored = to_zarr(tmp_path / "X", X, (40, 4))
    searched(stored, y, pairs, checkpoint=saved)
    for fit in saved.glob("fit-*"):
        fit.unlink()
    model = ridge_search(pairs, checkpoint=saved).fit(stored, y)
    assert model.n_passes_ == 0
    assert_allclose(model.mse_path_[0], ridge_errors(X, y, pairs), rtol=1e-4)


THIRDS = np.array_split(ROWS, 3)


@pytest.mark.parametrize(
    ("pairs", "is_partition"),
    [
        (listed(ms.KFold(3, shuffle=True, random_state=1)), True),
        (listed(ms.KFold(3))[::-1], True),
        (listed(ms.TimeSeriesSplit(2)), False),
        ([(THIRDS[k - 1], THIRDS[k]) for k in range(3)], False),
    ],
)
def test_saved_pieces_keep_the_name_of_earlier_releases_only_with_their_numbers(
    tmp_path, pairs, is_partition
):
    X, y = regression(N, 4)
    searched(X, y, pairs, checkpoint=tmp_path / "saved")
    pieces = list((tmp_path / "saved").glob("moments-*"))
    assert len(pieces) == is_partition
    for piece in pieces:
        with np.load(piece) as saved:
            for k, (_, test) in enumerate(pairs):
                assert_allclose(saved[f"{k}.mean"][:4], X[test].mean(axis=0))
