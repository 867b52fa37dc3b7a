"""A level in which an outcome never occurs is named, and the rest is fitted."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dask_ol2 import DataWarning, OrderedLogisticRegressionCV, OrderedPoissonRegressorCV, solve
from tests.losses import LOSSES, LossReference, net, study
from tests.reference import to_zarr
from tests.seeded import seeded

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:The smallest alpha"),
]


def with_sites(loss, n=120, seed=0):
    """Four features, and three sites in columns 4 to 6. In the last, every target is 0."""
    A, b = study(loss, n, 4, seed)
    site = np.where((b == 0) & (np.arange(n) % 3 == 0), 2, np.arange(n) % 2)
    return np.c_[A, np.eye(3)[site]], b, site == 2


@pytest.mark.parametrize("loss", LOSSES[1:])
@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}, {"positive": True}])
def test_the_fit_is_that_of_the_other_sites(fit, loss, options):
    (A, b, apart), penalty = with_sites(loss), net(loss, 3, 1.0, 0.5)
    with pytest.warns(DataWarning, match=r"marked by the unpenalized column \[6\] \(") as caught:
        found = fit(A, b, penalty, loss, unpenalized=[0, 4, 5, 6], **options)
    assert len(caught) == 1
    options = {"fit_intercept": True, **options, "loss": loss}
    rest = LossReference(A[~apart, :6], b[~apart], penalty, unpenalized=[0, 4, 5], **options)
    whole = LossReference(A, b, penalty, unpenalized=[0, 4, 5, 6], **options)
    actual = whole.objective(found.coef, found.intercept)
    assert found.converged
    assert actual == pytest.approx(found.objective, rel=1e-10)
    assert actual == pytest.approx(rest.minimum, rel=2e-6)
    assert np.abs(found.coef).max() < 100


def test_a_site_that_lacks_one_class_still_tells_the_others_apart(fit):
    A, b = study("multinomial", 120, 4)
    A, penalty = np.c_[A, (b != 1) & (np.arange(120) % 2 == 0)], net("multinomial", 4, 1.0, 0.5)
    with pytest.warns(DataWarning, match=r"column \[4\]"):
        found = fit(A, b, penalty, "multinomial", unpenalized=[4])
    LossReference(A, b, penalty, "multinomial", True, unpenalized=[4]).check(found)


@pytest.mark.parametrize("loss", LOSSES[1:])
@pytest.mark.parametrize("kind", ["reference level", "dose"])
def test_rows_that_no_indicator_marks_are_set_apart_too(fit, loss, kind):
    (A, b, apart), penalty = with_sites(loss), net(loss, 4, 1.0, 0.5)
    rest = LossReference(A[~apart, :5], b[~apart], penalty, loss, True, unpenalized=[4])
    A[:, 6] *= np.geomspace(0.01, 10, len(b))
    A = A[:, :6] if kind == "reference level" else np.delete(A, 5, axis=1)
    words = r"set apart by .* \[4, 5\]" if kind == "reference level" else r"marked by .* \[5\]"
    with pytest.warns(DataWarning, match=words):
        found = fit(A, b, penalty, loss, unpenalized=[4, 5])
    whole = LossReference(A, b, penalty, loss, True, unpenalized=[4, 5])
    assert found.converged
    assert whole.objective(found.coef, found.intercept) == pytest.approx(rest.minimum, rel=2e-6)


@seeded(25, loss=LOSSES[1:], seed=range(10_000), mix=[0, 1])
def test_of_many_small_sites_just_those_that_lack_an_outcome_are_named(loss, seed, mix):
    rng, (A, b) = np.random.default_rng(seed), study(loss, 150, 4, seed)
    site = rng.choice(12, 150, p=(shares := 0.7 ** np.arange(12)) / shares.sum())
    A, penalty = np.c_[A, np.eye(12)[site]], net(loss, 4, mix, 1 - mix)
    counts = [np.unique(b[site == k]) for k in range(12)]
    lacking = [
        4 + k
        for k, seen in enumerate(counts)
        if seen.size and (not seen.any() if loss == "poisson" else seen.size <= b.max())
    ]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        found = solve(A, b, penalty, loss=loss, fit_intercept=True, unpenalized=range(4, 16))
    assert [f"{lacking} (counting from 0). " in str(w.message) for w in caught] == [True] * bool(
        lacking
    )
    LossReference(A, b, penalty, loss, True, unpenalized=range(4, 16)).check(found)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [OrderedLogisticRegressionCV, OrderedPoissonRegressorCV])
@pytest.mark.parametrize("stored", [False, True])
def test_a_lone_case_has_no_say_when_it_is_held_out(tmp_path, client, kind, stored):
    (A, b, apart), rows = with_sites("logistic"), np.arange(120)
    lone = apart.nonzero()[0][0]
    b[lone] = 1
    folds = [(rows[rows % 4 != k], rows[rows % 4 == k]) for k in range(4)]
    options = {"alphas": [0.1, 0.01], "unpenalized": [4, 5, 6], "tol": 1e-9, "patience": None}
    X = to_zarr(tmp_path, A, (30, 7)) if stored else A
    with pytest.warns(DataWarning, match=r"folds are held out.*column \[6\]") as caught:
        search = kind(cv=folds, client=client if stored else None, **options).fit(X, b)
    assert len(caught) == 1
    train, test = folds[lone % 4]
    with pytest.warns(DataWarning):
        without = kind(cv=[(train, test[~apart[test]])], **options).fit(A, b)
    assert_allclose(search.deviance_path_[:, lone % 4], without.deviance_path_[:, 0], rtol=1e-4)
    assert search.deviance_path_.max() < 2


def test_the_warning_uses_the_columns_names():
    A, b, _ = with_sites("logistic")
    frame, sites = (
        pd.DataFrame(A, columns=[*"abcd", "north", "south", "tiny"]),
        ["tiny", "north", "south"],
    )
    with pytest.warns(DataWarning, match="the unpenalized column 'tiny'\\. ") as caught:
        OrderedLogisticRegressionCV(alphas=[0.01], unpenalized=sites).fit(frame, b)
    assert len(caught) == 1


def test_a_fold_that_the_free_columns_separate_wholly_has_no_say():
    (A, b), rows = study("logistic", 90, 4), np.arange(90)
    A[:, 0] = (2 * b - 1) * np.abs(A[:, 0]) * np.where(rows == 0, -1, 1)
    folds = [(rows[rows % 3 != k], rows[rows % 3 == k]) for k in range(3)]
    with pytest.warns(DataWarning, match="folds are held out"):
        search = OrderedLogisticRegressionCV(alphas=[0.1], cv=folds, unpenalized=[0]).fit(A, b)
    assert np.isnan(search.deviance_path_[0]).tolist() == [True, False, False]
