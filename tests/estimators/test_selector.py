import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.pipeline import make_pipeline

from dask_ol2 import OrderedSelector, plots
from tests.losses import LOSSES
from tests.reference import to_zarr


def selector(loss, **parameters):
    return OrderedSelector(loss=loss.replace("multinomial", "logistic"), **parameters)


def outcomes(loss, scores, rng):
    if loss == "poisson":
        return rng.poisson(np.exp(scores / 2))
    if loss == "multinomial":
        return (np.outer(scores, [-1, 0, 1]) + rng.gumbel(size=(scores.size, 3))).argmax(axis=1)
    noise = rng.standard_normal(scores.size)
    return scores + noise if loss == "squared" else scores + noise > 0


def drawn(loss, n, p, seed=0):
    """Columns 0 and 1 matter."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    return X, outcomes(loss, 1.5 * X[:, 0] - X[:, 1], rng)


def leaders(fitted):
    return [found.leader for found in fitted.discoveries_]


PEERS = {
    "squared": LinearRegression(),
    "poisson": PoissonRegressor(alpha=0, tol=1e-8),
    "logistic": LogisticRegression(C=np.inf, tol=1e-8),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_it_finds_the_true_features_and_their_unpenalised_effects(loss):
    X, y = drawn(loss, 300, 40)
    X *= np.linspace(0.5, 4, 40)
    fitted = selector(loss, fdr=0.01, n_splits=6).fit(X, y)
    assert leaders(fitted) == [0, 1]
    assert fitted.frequency_.shape == (40,)
    assert fitted.frequency_[:2].min() > 0.8
    assert fitted.gap_ <= 1e-6
    expected = PEERS.get(loss, PEERS["logistic"]).fit(X[:, :2], y).coef_
    effects = np.array([found.effect for found in fitted.discoveries_])
    assert_allclose(effects.T, np.squeeze(expected), rtol=0.02, atol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
def test_noise_seldom_gives_a_discovery(loss):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((80, 60))
    runs = [selector(loss).fit(X, outcomes(loss, np.zeros(80), rng)) for _ in range(10)]
    assert sum(bool(each.discoveries_) for each in runs) <= 1


def test_a_covariate_is_allowed_for_and_is_no_discovery():
    X, y = drawn("squared", 200, 10)
    X[:, 2] = X[:, 0] + 0.5 * X[:, 2]
    frame = pd.DataFrame(X, columns=list("abcdefghij"))
    assert leaders(OrderedSelector(0.01).fit(X[:, 1:], y)) == [1, 0]
    fitted = OrderedSelector(0.01, unpenalized=["a"]).fit(frame, y)
    assert fitted.get_feature_names_out().tolist() == ["b"]


def test_relatives_give_false_discoveries_unless_their_groups_are_named():
    rng, family = np.random.default_rng(0), np.arange(400) // 10
    X = rng.standard_normal((40, 30))[family] + 0.3 * rng.standard_normal((400, 30))
    y = rng.standard_normal(40)[family] + 0.3 * rng.standard_normal(400)
    assert len(OrderedSelector().fit(X, y).discoveries_) > 5
    assert not OrderedSelector().fit(X, y, groups=family).discoveries_
    assert leaders(OrderedSelector().fit(X, y + X[:, 3], groups=family)) == [3]


def test_weights_count_only_in_proportion_and_zero_drops_a_row():
    X, y = drawn("squared", 160, 10)
    weights = np.random.default_rng(0).uniform(0.5, 2, 160) * (np.arange(160) < 120)
    y[120:] = 50 * X[120:, 5]
    first, second = (OrderedSelector(0.01).fit(X, y, weights * scale) for scale in (1, 1000))
    assert leaders(first) == [0, 1]
    assert_array_equal(first.frequency_, second.frequency_)
    expected = LinearRegression().fit(X[:, :2], y, weights).coef_
    assert_allclose([found.effect for found in first.discoveries_], expected, rtol=1e-3)


def test_an_offset_takes_what_the_exposure_explains():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 8))
    y = rng.poisson(np.exp(X[:, 0] + 0.5 * X[:, 1]))
    assert leaders(selector("poisson", n_splits=4).fit(X, y, offset=X[:, 0])) == [1]


@pytest.mark.parametrize("loss", LOSSES[:2])
@pytest.mark.parametrize("kind", ["repeated", "constant", "exact", "very wide"])
@pytest.mark.filterwarnings("error")
def test_awkward_data_simply_works(loss, kind):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 60_000 if kind == "very wide" else 8))
    X[:, 0] += 2 * np.sign(X[:, 0])
    y = X[:, 0] + (kind != "exact") * 0.3 * rng.standard_normal(60)
    if kind == "repeated":
        X[:, 1:4] = X[:, :1] * [1, -1, 5]
    elif kind == "constant":
        X[:, 1:4] = [0, 1, 1e9]
    (found,) = selector(loss, n_splits=4).fit(X, y if loss == "squared" else y > 0).discoveries_
    assert sorted(found.members) == ([0, 1, 2, 3] if kind == "repeated" else [0])
    assert found.frequency == 1
    assert np.isfinite(found.effect)


@pytest.mark.parametrize("constant", ["target", "columns"])
def test_where_nothing_varies_nothing_is_found(constant):
    X, y = drawn("squared", 40, 3)
    fitted = OrderedSelector().fit(*((X, 0 * y + 3) if constant == "target" else (0 * X + 3, y)))
    assert (fitted.discoveries_, fitted.frequency_.any()) == ([], False)


ROWS = np.arange(40)


@pytest.mark.parametrize(
    ("parameters", "y", "more", "message"),
    [
        ({}, ROWS[:9], {}, "at least 10 of them, but n_samples = 9"),
        ({}, ROWS, {"groups": ROWS % 9}, "at least 10 of them, but there are only 9"),
        ({}, ROWS, {"sample_weight": 0 * ROWS}, "no weight"),
        ({}, ROWS, {"offset": ROWS}, "needs loss='poisson'"),
        ({"loss": "logistic"}, ROWS < 3, {}, "at least 4 with the class True, but .* only 3"),
        ({"loss": "logistic"}, ROWS < 4, {"groups": ROWS // 4}, "lie in only 1 group"),
        ({"loss": "poisson"}, 1 * (ROWS < 3), {}, "at least 4 with a count above zero"),
        ({"loss": "poisson"}, ROWS - 1, {}, "negative"),
        ({"loss": "cubic"}, ROWS, {}, "loss must be one of"),
        ({"n_splits": 5}, ROWS, {}, "must be even"),
        ({"fdr": 1}, ROWS, {}, "fdr"),
    ],
)
def test_bad_input_is_refused_by_its_cause(parameters, y, more, message):
    with pytest.raises(ValueError, match=message):
        OrderedSelector(**parameters).fit(drawn("squared", y.size, 3)[0], y, **more)


def test_it_serves_a_pipeline_a_store_and_a_pickle(tmp_path):
    X, y = drawn("squared", 100, 10)
    pipeline = make_pipeline(OrderedSelector(0.01), LinearRegression()).fit(X, y)
    assert_allclose(pipeline[1].coef_, LinearRegression().fit(X[:, :2], y).coef_)
    again = pickle.loads(pickle.dumps(pipeline[0]))
    assert_array_equal(again.transform(to_zarr(tmp_path, X, (30, 4))).compute(), X[:, :2])


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("shape", [(300, 10), (120, 300)])
def test_it_finds_the_same_anywhere_and_from_a_checkpoint(tmp_path, client, loss, shape):
    A, y = drawn(loss, *shape)
    A[np.abs(A) < 0.3] = 0
    expected, X = selector(loss, n_splits=4).fit(A, y), to_zarr(tmp_path / "X", A, (100, 100))
    assert {0, 1} <= set(leaders(expected))
    remote = {"client": client, "checkpoint": tmp_path / "saved"}
    for matrix, where in (sp.csr_array(A), {}), (X, remote), (X, remote):
        found = selector(loss, n_splits=4, **where).fit(matrix, y)
        assert_array_equal(found.frequency_, expected.frequency_)
        for own, other in zip(found.discoveries_, expected.discoveries_, strict=True):
            assert_allclose(own.effect, other.effect, atol=2e-3)


def test_a_tall_store_is_read_once_or_in_sweeps_where_memory_is_short(tmp_path):
    A, y = drawn("squared", 6000, 150)
    X = to_zarr(tmp_path, A, (100, 150))
    roomy, tight = (OrderedSelector(memory_limit=size).fit(X, y) for size in ("1GB", "26MB"))
    assert (roomy.n_passes_, tight.plan_.strategy) == (1, "gram")
    assert 1 < tight.n_passes_ <= 4
    assert_array_equal(tight.frequency_, roomy.frequency_)


def test_the_plot_has_a_bar_for_each_leader_or_says_that_there_is_none():
    X, y = drawn("squared", 100, 10)
    fitted = OrderedSelector(0.01).fit(X, y)
    ax = plots.frequencies(fitted, top=2, names=list("abcdefghij"))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]
    assert [bar.get_width() for bar in ax.patches] == [d.frequency for d in fitted.discoveries_]
    ax.clear()
    assert plots.frequencies(fitted.fit(X[:, 2:], y), ax=ax).get_title() == "No discoveries"
