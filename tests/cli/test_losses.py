"""Classes, counts and covariates at the command line."""

import io

import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose
from sklearn import metrics

from dask_ol2 import OrderedLogisticRegression, OrderedPoissonRegressor, load_model
from tests.losses import study

FEATURES = list("abcd")


def saved(loss, labels=None):
    X, y = study(loss, 150, 4)
    frame = pd.DataFrame(X, columns=FEATURES).assign(
        y=np.array(labels)[y.astype(int)] if labels else y
    )
    frame.to_csv("t.csv", index=False)
    return frame


@pytest.mark.parametrize(
    ("loss", "labels"),
    [("logistic", ["No", "Yes"]), ("logistic", [1, 2]), ("multinomial", ["x", "y", "=z"])],
)
def test_logistic_gives_probabilities_and_scikit_learns_scores(run, loss, labels):
    frame = saved(loss, labels)
    flags = "--loss logistic --alpha 0.02 --covariate c --class-weight balanced --penalty lasso"
    facts = run.json(f"fit t.csv --target y -o m {flags}")
    X, y = frame[FEATURES], frame.y
    model = OrderedLogisticRegression(0.02, l1_ratio=1, unpenalized=["c"], class_weight="balanced")
    expected, guessed = model.fit(X, y).predict_proba(X), model.predict(X)
    assert (facts["loss"], facts["covariates"]) == ("logistic", ["c"])
    assert "c" not in [each["feature"] for each in facts["largest"]]
    table = pd.read_csv(io.StringIO(run("predict m t.csv").stdout))
    names = ["probability"] if loss == "logistic" else [f"probability_{k}" for k in sorted(labels)]
    assert_allclose(table[names], expected[:, -len(names) :], atol=1e-4)
    assert table.prediction.replace("'=z", "=z").tolist() == guessed.tolist()
    scores = run.json("predict m t.csv -o p.zarr")
    assert_allclose(zarr.open("p.zarr")["probability"][:], table[names].squeeze())
    assert scores["log_loss"] == pytest.approx(metrics.log_loss(y, expected), abs=1e-4)
    assert scores["majority_score"] == pytest.approx(y.value_counts().max() / 150)
    auc = pytest.approx(metrics.roc_auc_score(y, expected[:, 1])) if loss == "logistic" else None
    assert scores["auc"] == auc
    assert_allclose(
        [c["recall"] for c in scores["classes"]], metrics.recall_score(y, guessed, average=None)
    )


def test_poisson_predicts_counts_and_scores_their_deviance(run):
    frame = saved("poisson")
    summary = run(
        "fit t.csv --target y --loss poisson --positive --patience 0 --alphas 9 -o m"
    ).stdout
    model, X = load_model("m"), frame[FEATURES]
    assert "mean deviance" in summary
    assert "D²" in summary
    assert model.alphas_.size == 9
    expected = OrderedPoissonRegressor(model.alpha_, positive=True).fit(X, frame.y).predict(X)
    assert_allclose(
        pd.read_csv(io.StringIO(run("predict m t.csv").stdout)).prediction, expected, rtol=1e-3
    )
    score = metrics.d2_tweedie_score(frame.y, model.predict(X), power=1)
    assert run.json("predict m t.csv")["score"] == pytest.approx(score)


def test_a_class_that_is_never_predicted_is_shown_and_logistic_is_suggested(run):
    saved("squared").assign(y=np.where(np.arange(150) % 25, "No", "Yes")).to_csv(
        "t.csv", index=False
    )
    assert "--loss logistic" in run("fit t.csv --target y --alpha .001 -o m").stderr
    report = run("predict m t.csv -o p.csv").stdout
    assert "Yes: 6 rows, NEVER predicted, recall 0.0000" in report
    assert "accuracy 0.9600, for always predicting the commonest class" in report


@pytest.mark.slow
def test_a_default_search_of_classes_serves_every_command(run):
    saved("multinomial", ["x", "y", "z"])
    summary = run("fit t.csv --target y --loss logistic -o m")
    assert "--loss logistic" not in summary.stderr
    assert "for the commonest class" in run("info m").stdout
    assert run("coef m").stdout.startswith("class,feature")
    for kind in "coefficients", "path", "cv", "convergence", "sequence":
        assert run.json(f"plot m --kind {kind} -o {kind}.svg")["output"].endswith(".svg")


@pytest.mark.parametrize(
    ("loss", "labels", "flags", "code", "message"),
    [
        ("logistic", ["No", "Yes"], "--loss poisson", 1, "needs counts, but the target is text"),
        ("squared", None, "--loss logistic", 1, "a number that differs in every row"),
        ("logistic", [-1, 1], "--loss poisson", 1, "not negative"),
        ("logistic", [3, 3], "--loss logistic", 1, "every row is 3"),
        ("logistic", None, "--class-weight balanced", 2, "no effect with --loss squared"),
        ("squared", None, "--covariate aa", 1, "The nearest: 'a'"),
        ("squared", None, "--covariate a --covariate a", 1, "given twice"),
        ("squared", None, " ".join(f"--covariate {k}" for k in FEATURES), 1, "none is left"),
    ],
)
def test_what_cannot_be_fitted_is_named(run, loss, labels, flags, code, message):
    saved(loss, labels)
    assert message in run.error(f"fit t.csv --target y {flags}", code=code)
