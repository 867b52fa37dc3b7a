"""The search's flags, and what the summary says of it."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.model_selection import KFold, StratifiedKFold, cross_val_score

from dask_ol2 import OrderedElasticNet, OrderedElasticNetClassifier, load_model

FOLDS = {"n_splits": 5, "shuffle": True, "random_state": 0}


def searched(run, flags="", data="y.csv --target y"):
    return run.json(f"fit {data} -o m --force {flags}"), load_model("m")


@pytest.mark.slow
def test_the_flags_shape_the_search(run, table):
    (_, default), (_, full) = searched(run), searched(run, "--patience 0")
    assert (default.patience, full.alphas_.size) == (5, 100)
    assert default.alphas_.size == 6 + full.mse_path_.mean(axis=1).argmin()
    _, short = searched(run, "--alphas 7 --eps 1e-5 --patience 0")
    np.testing.assert_allclose(short.alphas_, full.alphas_[0] * np.geomspace(1, 1e-5, 7))
    assert searched(run, "--selection 1se")[1].alpha_ > default.alpha_
    assert "Pass --eps 5e-04" in run("fit y.csv --target y --eps 0.5").stderr


@pytest.mark.parametrize("flag", ["--alphas 5", "--eps 0.1", "--patience 0", "--selection min"])
def test_they_are_refused_beside_alpha(run, table, flag):
    assert "no effect with --alpha" in run.error(f"fit y.csv --target y --alpha 1 {flag}", code=2)


def test_the_held_out_r_squared_is_that_of_refitting_each_fold(run, table):
    facts, model = searched(run)
    X, y, how = table[list("abcd")], table.y, {"scoring": "neg_mean_squared_error"}
    for key, each in (
        ("cv_score", OrderedElasticNet(model.alpha_)),
        ("trivial_score", DummyRegressor()),
    ):
        expected = 1 + cross_val_score(each, X, y, cv=KFold(**FOLDS), **how).mean() / y.var(ddof=0)
        assert facts[key] == pytest.approx(expected, abs=1e-4)
    assert [each["feature"] for each in facts["largest"]][:3] == ["a", "b", "c"]
    assert f"R² {facts['cv_score']:.3f}, against" in run("info m").stdout


@pytest.mark.slow
@pytest.mark.parametrize("where", ["", "--workers 1"])
def test_the_held_out_accuracy_is_that_of_refitting_each_fold(run, table, where):
    facts, model = searched(run, where, "kind.csv --target kind")
    for key, each in (
        ("cv_score", OrderedElasticNetClassifier(model.alpha_)),
        ("trivial_score", DummyClassifier()),
    ):
        expected = cross_val_score(
            each, table[list("abcd")], table.kind, cv=StratifiedKFold(**FOLDS)
        ).mean()
        assert facts[key] == pytest.approx(expected)
    assert "for the commonest class" in run("info m").stdout


def test_an_empty_model_and_a_constant_target_are_called_so(run, table):
    empty = run("fit y.csv --target y --alpha 1e3")
    assert "the model is empty" in empty.stdout
    assert "constant" not in empty.output
    table[list("abcd")].assign(y=0.1).to_csv("flat.csv", index=False)
    flat = run("fit flat.csv --target y")
    assert "y, which is constant" in flat.stdout
    assert "nothing to predict" in flat.stderr


def test_products_in_memory_are_not_called_passes(run):
    X = np.random.default_rng(0).standard_normal((20, 3000))
    pd.DataFrame(X).add_prefix("g").assign(y=X[:, 0]).to_csv("wide.csv", index=False)
    summary = run("fit wide.csv --target y --alphas 10").stdout
    assert "working_set, with the data in memory" in summary
    assert "passes" not in summary
