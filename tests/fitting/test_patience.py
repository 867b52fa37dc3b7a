"""Stopping a search early."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dask_ol2 import OrderedElasticNetCV, OrderedLassoCV, OrderedRidgeCV
from dask_ol2.fitting.curves import Patience
from tests.reference import adult, eye, leukemia, regression, to_zarr


def ames(folder):
    houses = pd.read_csv(folder / "tables" / "ames_train.csv", index_col="Id")
    houses = houses.select_dtypes("number").dropna(axis=1)
    return houses.drop(columns="SalePrice"), houses.SalePrice


def assert_is_the_start_of(short, full, rtol=1e-3):
    length = short.alphas_.shape[-1]
    assert_array_equal(short.alphas_, full.alphas_[..., :length])
    assert short.coef_path_.shape == (full.n_features_in_, length)
    assert_allclose(short.mse_path_, full.mse_path_[..., :length, :], rtol=rtol)


@pytest.mark.parametrize(
    ("errors", "earliest", "needed"),
    [
        ([9, 8, 7, 8, 7, 8, 1], 0, 6),  # to equal the least is not to lower it
        ([9, 8, 9, 9, 7, 8, 8, 8, 1], 0, 8),
        ([9, 9, 9, 9, 9, 9, 8, 9, 9, 9, 1], 0, 10),  # a flat start
        ([9, 10, 11, 12, 13], 0, 4),
        ([9, 8, 9, 9, 9, 9, 9, 9], 6, 7),
        ([9, 8, 7], 0, 6),
    ],
)
def test_a_search_ends_after_so_many_alphas_with_no_gain(errors, earliest, needed):
    assert Patience(3, earliest).needed(np.array(errors, dtype=float)) == needed


@pytest.mark.slow
@pytest.mark.parametrize("search", [OrderedRidgeCV, OrderedLassoCV, OrderedElasticNetCV])
@pytest.mark.parametrize("load", [eye, adult, ames])
@pytest.mark.filterwarnings("ignore:The smallest alpha")
def test_on_public_data_it_picks_the_alpha_of_the_full_search(data_folder, load, search):
    X, y = load(data_folder)
    short, full = (search(patience=k, standardize=True).fit(X, y) for k in (5, None))
    assert short.alpha_ == full.alpha_
    assert_is_the_start_of(short, full, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("search", [OrderedRidgeCV, OrderedLassoCV, OrderedElasticNetCV])
def test_on_38_patients_whose_curve_is_bumpy_it_picks_one_about_as_good(data_folder, search):
    short, full = (
        search(patience=k, standardize=True).fit(*leukemia(data_folder)) for k in (5, None)
    )
    best = full.mse_path_[full.alphas_ == full.alpha_][0]
    assert short.mse_path_.mean(axis=1).min() <= best.mean() + best.std(ddof=1) / np.sqrt(5)
    assert_is_the_start_of(short, full, rtol=0.01)


@pytest.mark.parametrize(
    ("search", "strategy", "chunks"),
    [
        (OrderedLassoCV, "gram", (10, 150)),
        (OrderedLassoCV, "working_set", (60, 30)),
        (OrderedLassoCV, "working_set", (10, 150)),
        (OrderedRidgeCV, "kernel", (60, 30)),
    ],
)
def test_out_of_core_it_is_the_start_of_the_full_search(tmp_path, search, strategy, chunks):
    X, y = regression(60, 150)
    shared = {"alphas": 40, "cv": 3, "tol": 1e-9}
    short = search(patience=3, strategy=strategy, **shared)
    short.fit(to_zarr(tmp_path, X, chunks), y)
    full = search(**shared).fit(X, y)
    assert short.alphas_.size < 40
    assert short.alpha_ == pytest.approx(full.alpha_)
    assert_allclose(short.mse_path_, full.mse_path_[: short.alphas_.size], rtol=1e-3)
    assert_allclose(short.coef_path_, full.coef_path_[:, : short.alphas_.size], atol=1e-3)


def test_a_streamed_search_that_pauses_for_columns_is_right_and_resumes(tmp_path):
    X, y = regression(100, 6000, active=15)
    shared = {"alphas": 60, "cv": 3, "patience": 3, "tol": 1e-8}
    expected = OrderedElasticNetCV(**shared).fit(X, y)
    stored, saved = to_zarr(tmp_path / "X", X, (100, 500), compressors=None), tmp_path / "saved"
    model = OrderedElasticNetCV(memory_limit="12MiB", checkpoint=saved, **shared)
    for lost in "none", "fit-*-2?.npz":
        for entry in saved.glob(lost):
            entry.unlink()
        model.fit(stored, y)
        assert (model.strategy_, model.converged_) == ("working_set", True)
        assert_allclose(model.mse_path_, expected.mse_path_, rtol=1e-3)
        assert_allclose(model.coef_path_, expected.coef_path_, atol=1e-3)


def test_several_families_all_run_to_the_last_ones_end():
    X, y = regression(60, 40)
    short, full = (OrderedElasticNetCV(l1_ratio=[0.2, 1], patience=k).fit(X, y) for k in (4, None))
    assert short.alphas_.shape[1] == 5 + full.mse_path_.mean(axis=2).argmin(axis=1).max()
    assert (short.alpha_, short.l1_ratio_) == (full.alpha_, full.l1_ratio_)
    assert_is_the_start_of(short, full)


def test_folds_taken_a_few_at_a_time_stop_where_they_would_together(tmp_path):
    X, y = regression(200, 60)
    model = OrderedLassoCV(30, cv=20, patience=3, memory_limit=2_400_000)
    model.fit(to_zarr(tmp_path, X, (40, 60)), y)
    together = OrderedLassoCV(30, cv=20, patience=3).fit(X, y)
    assert model.n_passes_ > 1
    assert_allclose(model.mse_path_, together.mse_path_, rtol=1e-3)


@pytest.mark.slow
def test_a_long_streaming_search_suggests_it_once(tmp_path):
    X, y = regression(200, 100)
    model = OrderedLassoCV(21, cv=2, eps=0.01, strategy="matrix_free", memory_limit="400KiB")
    with pytest.warns(UserWarning, match="patience=5") as caught:
        model.fit(to_zarr(tmp_path, X, (50, 100), compressors=None), y)
    assert sum("patience" in str(each.message) for each in caught) == 1


@pytest.mark.parametrize("patience", [-1, 2.5, "five", True])
def test_a_bad_count_is_refused(patience):
    with pytest.raises((ValueError, TypeError), match="patience"):
        OrderedLassoCV(patience=patience).fit(*regression(20, 3))
