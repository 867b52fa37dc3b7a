"""Rows of a merged or shuffled Dask frame stay paired, or the call is refused."""

import itertools
import time

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

from dask_ol2 import (
    DataError,
    DataWarning,
    OrderedElasticNetClassifier,
    OrderedPenalty,
    OrderedRidge,
    OrderedRidgeCV,
    solve,
    solve_path,
    write_dataset,
)

N, NAMES = 240, list("abcdef")
RNG = np.random.default_rng(0)
X, W = RNG.normal(size=(N, 6)), RNG.uniform(0.5, 2, N)
Y = X[:, :3] @ [2, -1, 0.5] + 0.1 * RNG.normal(size=N)
LEFT = pd.DataFrame(X, columns=NAMES).assign(id=range(N), tie=np.arange(N) % 7)
RIGHT = pd.DataFrame({"id": range(N), "y": Y, "w": W, "site": np.arange(N) % 4})
EXPECTED = Ridge(3.0).fit(X, Y, W)


def ridge(**options):
    return OrderedRidge(3.0, sequence="constant", tol=1e-10, **options)


def jitter(partition):
    """So that partitions reach the shuffle in another order each time."""
    time.sleep(np.random.default_rng().uniform(0, 0.004))
    return partition


def merged(**options):
    left = dd.from_pandas(LEFT, 4).map_partitions(jitter)
    return left.merge(dd.from_pandas(RIGHT, 3), on="id", **options)


def columns(frame):
    return frame[NAMES], frame["y"], frame["w"]


def assert_right(coef):
    assert_allclose(coef, EXPECTED.coef_, atol=1e-4)


@pytest.fixture(scope="module")
def parquet(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parquet")
    dd.from_pandas(LEFT, 8).to_parquet(folder / "left")
    dd.from_pandas(RIGHT, 3).to_parquet(folder / "right")
    return dd.read_parquet(folder / "left"), dd.read_parquet(folder / "right")


FORMS = {
    "frames": lambda part: part,
    "arrays": lambda part: part.to_dask_array(),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_columns_of_a_merge_stay_paired_in_threads(form):
    given = list(map(FORMS[form], columns(merged())))
    model = ridge().fit(*given)
    assert_right(model.coef_)
    assert model.n_passes_ == 2
    assert model.score(*given) == pytest.approx(EXPECTED.score(X, Y, W))


@pytest.mark.slow
@pytest.mark.parametrize(("method", "form"), [("disk", "frames"), ("p2p", "frames")])
def test_columns_of_a_merge_stay_paired_on_a_cluster(method, form, client):
    given = map(FORMS[form], columns(merged(shuffle_method=method)))
    assert_right(ridge(client=client).fit(*given).coef_)


def test_every_pass_meets_the_rows_in_the_same_order():
    A, b, w = columns(merged())
    options = {"sample_weight": w, "fit_intercept": True, "tol": 1e-10}
    result = solve(
        A,
        b,
        OrderedPenalty(l2=np.full(6, 3.0)),
        strategy="matrix_free",
        memory_limit="105kB",
        **options,
    )
    assert result.n_passes >= 3
    assert_right(result.coef)
    path = solve_path(A, b, OrderedPenalty(l2=np.ones(6)), alphas=[3.0], **options)
    assert_right(path.coefs[:, 0])


@pytest.mark.slow
def test_later_rows_searches_and_classifiers_stay_paired():
    both = merged()
    assert_right(ridge().partial_fit(*columns(both)).coef_)

    search = OrderedRidgeCV([3.0], sequence="constant", cv=4, tol=1e-10)
    errors = search.fit(*columns(both), groups=both["site"]).mse_path_
    assert_allclose(np.sort(errors), np.sort(search.fit(X, Y, W, RIGHT["site"]).mse_path_), 1e-3)

    model, plain = OrderedElasticNetClassifier(0.01), OrderedElasticNetClassifier(0.01)
    assert_allclose(
        model.fit(both[NAMES], both["y"] > 0).coef_, plain.fit(X, Y > 0).coef_, atol=1e-4
    )
    assert model.score(both[NAMES], both["y"] > 0) == plain.score(X, Y > 0)


@pytest.mark.slow
def test_a_written_dataset_is_paired(tmp_path):
    both = merged()
    A, b, w = columns(both)
    data = write_dataset(tmp_path / "d", A, b, sample_weight=w, row_labels=both["id"])
    rows = [int(label) for label in data.row_labels[:]]
    assert sorted(rows) == list(range(N))
    assert_array_equal(np.c_[data.X[:], data.y[:], data.sample_weight[:]], np.c_[X, Y, W][rows])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "then"), [("disk", "filter"), ("tasks", "set_index"), ("disk", "sort_values")]
)
def test_columns_from_parquet_stay_paired_though_dask_would_plan_them_apart(parquet, method, then):
    with dask.config.set({"dataframe.shuffle.method": method}):
        both = parquet[0].merge(parquet[1], on="id")
        both = both[both["w"] > 0] if then == "filter" else getattr(both, then)("tie")
        assert_right(ridge().fit(*columns(both)).coef_)


@pytest.mark.slow
def test_arrays_that_dask_has_shuffled_differently_are_refused(parquet):
    both = parquet[0].merge(parquet[1], on="id", shuffle_method="tasks")
    with pytest.raises(DataError, match="persist"):
        ridge().fit(both[NAMES].values, both["y"].values)
    by_id = both.set_index("id", shuffle_method="tasks")
    assert_right(ridge().fit(by_id[NAMES].values, by_id["y"].values, W).coef_)


@pytest.mark.slow
def test_an_order_that_is_not_fixed_is_not_paired_with_other_data(parquet, tmp_path):
    for both in (merged(), parquet[0].merge(parquet[1], on="id", shuffle_method="tasks")):
        A, y = both[NAMES], both["y"].compute()
        with pytest.raises(DataError, match="The matrix .* those of the target.*persist"):
            ridge().fit(A, y)
    with pytest.raises(DataError, match="The target .* those of the matrix"):
        ridge().fit(X, Y).score(X, merged()["y"])
    with pytest.raises(DataError, match="those of groups"):
        OrderedRidgeCV().fit(*columns(merged()), groups=RIGHT["site"])
    with pytest.raises(DataError, match="persist"):
        write_dataset(tmp_path / "d", A.values, y)


@pytest.mark.slow
def test_an_order_that_is_fixed_is_paired_with_other_data():
    assert_right(ridge().fit(merged().set_index("id")[NAMES], Y, W).coef_)
    for both in (merged(shuffle_method="tasks"), merged().persist()):
        known = both.compute()
        model = ridge().fit(both[NAMES], known["y"], known["w"])
        assert_right(model.coef_)
        assert model.n_passes_ == 2


@pytest.mark.slow
def test_ties_that_each_selection_sorts_in_its_own_way_are_paired_or_refused():
    rng, ids = np.random.default_rng(0), np.arange(50_000)
    a = rng.normal(size=ids.size)
    table = pd.DataFrame({"a": a, "y": a, "tie": rng.integers(0, 9000, ids.size), "id": ids})
    with dask.config.set({"dataframe.shuffle.method": "tasks"}):
        both = dd.from_pandas(table, 5).merge(dd.from_pandas(table[["id"]], 3)).set_index("tie")
        A, y = both[["a"]], both["y"]
        assert ridge().fit(A, y).coef_[0] == pytest.approx(1, abs=1e-3)
        for given in ((A.values, y.values), (A, y.compute())):
            with pytest.raises(DataError, match="persist"):
                ridge().fit(*given)


def test_a_frame_whose_length_changes_is_refused():
    calls = itertools.count()
    shrinking = dd.from_pandas(LEFT[NAMES], 1).map_partitions(
        lambda part: part.iloc[next(calls) :], meta=LEFT[NAMES]
    )
    with pytest.raises(DataError, match="changes each time"):
        ridge().fit(shrinking, Y)


@pytest.mark.slow
def test_predictions_keep_the_partitions(parquet):
    model = ridge().fit(LEFT[NAMES], Y, W)
    classifier = OrderedElasticNetClassifier(0.01).fit(LEFT[NAMES], Y > 0)
    whole = dd.from_pandas(LEFT, 6)
    gapped = whole[(whole["id"] // 40).isin([1, 4])]
    for frame in (gapped, parquet[0], merged().persist()):
        predicted = model.predict(frame[NAMES])
        assert isinstance(predicted, da.Array)
        assert predicted.numblocks == (frame.npartitions,)
        scored = frame.assign(p=predicted, up=classifier.predict(frame[NAMES])).compute()
        assert_allclose(scored["p"], EXPECTED.predict(X)[scored["id"]], atol=1e-3)
        assert_array_equal(scored["up"], classifier.predict(scored[NAMES]))


def test_predictions_in_no_fixed_order_come_with_a_warning():
    with pytest.warns(DataWarning, match="persist"):
        predicted = ridge().fit(LEFT[NAMES], Y, W).predict(merged()[NAMES])
    assert_allclose(np.sort(predicted.compute()), np.sort(EXPECTED.predict(X)), atol=1e-3)
