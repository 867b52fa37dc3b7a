"""Only the features that have a coefficient are needed at prediction."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from dask_ol2 import (
    DataError,
    OrderedLasso,
    OrderedLogisticRegression,
    OrderedPoissonRegressor,
    hstack,
    load_model,
    save_model,
)
from tests.estimators.test_round_trip import N, write_bed

RNG = np.random.default_rng(0)
#: A column of zeros is sure to get no coefficient.
FRAME = pd.DataFrame(RNG.normal(size=(N, 4)) * [1, 0, 1, 0], columns=list("abcd"))
CALLS = RNG.integers(0, 3, (N, 3))
Y = 2 * FRAME["a"].to_numpy() - FRAME["c"].to_numpy() + CALLS[:, 1]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda frame: frame,
        lambda frame: pl.DataFrame(frame.to_dict("list")),
        lambda frame: dd.from_pandas(frame, npartitions=2),
        lambda frame: hstack([frame[name] for name in frame]),
    ],
)
@pytest.mark.parametrize("kept", ["ac", "acd"])
def test_a_frame_may_leave_out_columns_with_no_coefficient(wrap, kept):
    model, fewer = OrderedLasso(0.05).fit(FRAME, Y), wrap(FRAME[list(kept)])
    expected = FRAME.to_numpy() @ model.coef_ + model.intercept_
    assert_allclose(model.predict(fewer), expected)
    assert model.score(fewer, Y) == pytest.approx(1 - np.var(Y - expected) / np.var(Y))
    assert model.n_features_in_ == model.coef_.size == 4


def test_probabilities_and_counts_need_no_more():
    fewer, classes, offset = FRAME[["a", "c"]], np.digitize(Y, [0, 2]), np.linspace(0, 1, N)
    model = OrderedLogisticRegression().fit(FRAME, classes)
    assert_allclose(model.predict_proba(fewer), model.predict_proba(FRAME))
    assert model.score(fewer, classes) == model.score(FRAME, classes)
    model = OrderedPoissonRegressor().fit(FRAME, classes, offset=offset)
    assert_allclose(model.predict(fewer, offset), model.predict(FRAME, offset))
    scores = [model.score(X, classes, offset=offset) for X in (fewer, FRAME)]
    assert scores[0] == pytest.approx(scores[1])


def test_a_needed_column_is_named_and_order_still_counts():
    model = OrderedLasso(0.05).fit(FRAME, Y)
    with pytest.raises(ValueError, match=r"lacks 1 feature\(s\) with a coefficient, such as c\."):
        model.predict(FRAME[["a"]])
    with pytest.raises(ValueError, match="should match"):
        model.predict(FRAME[["c", "a"]])
    with pytest.raises(ValueError, match="unseen at fit time"):
        model.partial_fit(FRAME[["a", "c"]].assign(e=1.0), Y)
    with pytest.raises(ValueError, match="now missing"):
        model.partial_fit(FRAME[["a", "c"]], Y)


def test_a_column_with_no_name_is_never_taken_for_another():
    numbered = OrderedLasso(0.05).fit(pd.DataFrame(FRAME.to_numpy()), Y)
    with pytest.raises(ValueError, match="X has 3 features"):
        numbered.predict(pd.DataFrame(FRAME.to_numpy()[:, 1:]))
    with pytest.raises(DataError, match="X has 2 features"):
        OrderedLasso(0.05).fit(FRAME, Y).predict(hstack([FRAME["a"], FRAME["b"].to_numpy()]))


@pytest.mark.parametrize("packed", [False, True])
def test_a_stack_may_leave_out_named_columns_beside_unnamed_ones(packed, tmp_path):
    calls = write_bed(tmp_path / "c.bed", CALLS) if packed else CALLS
    stack = hstack([FRAME[["a", "b"]], calls, FRAME[["c", "d"]]])
    save_model(OrderedLasso(0.05, unpenalized=["c"]).fit(stack, Y), tmp_path / "m")
    model = load_model(tmp_path / "m")
    expected = np.c_[FRAME[["a", "b"]], CALLS, FRAME[["c", "d"]]] @ model.coef_ + model.intercept_
    assert_allclose(model.predict(hstack([FRAME["a"], calls, FRAME["c"]])), expected)
    with pytest.raises(DataError, match="such as c"):
        model.predict(hstack([FRAME["a"], calls]))
