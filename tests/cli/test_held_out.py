"""Honest scores: --scoring, --seed, --group, --split, --case, and `predict --parts`."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold, cross_val_score

from dask_ol2 import load_model
from tests.genotypes import support

LASSO = "--penalty lasso --sequence constant --tol 1e-10"
PARTS = np.resize(["train", "train", "train", "val", "test", ""], 60)


def test_two_classes_get_the_auc_with_its_error_and_that_of_the_covariates(run, table):
    line = "fit kind.csv --target kind --loss logistic --covariate a --alphas 8 --seed 4 --cv 3"
    facts = run.json(f"{line} --scoring roc_auc")
    (auc,) = (score for score in facts["held_out"] if score["metric"] == "roc_auc")
    folds = StratifiedKFold(3, shuffle=True, random_state=4)
    alone = cross_val_score(
        LogisticRegression(C=np.inf), table[["a"]], table.kind, cv=folds, scoring="roc_auc"
    )
    assert auc["baseline"] == pytest.approx(alone.mean())
    assert auc["value"] > auc["baseline"]
    assert 0 < auc["standard_error"] < 0.1
    expected = f"against {alone.mean():.3f} with the covariates alone (standard error"
    assert expected in run(line).stdout


@pytest.fixture
def families(run):
    """Relatives are alike in everything, and no feature has an effect."""
    rng, family = np.random.default_rng(0), np.arange(120) // 4
    X = rng.standard_normal((30, 40))[family] + 0.1 * rng.standard_normal((120, 40))
    frame = pd.DataFrame(X).add_prefix("x")
    return frame.assign(y=rng.standard_normal(30)[family], family=[f"f{k}" for k in family])


@pytest.mark.parametrize("where", ["csv", "parquet", "dataset", "second file"])
def test_a_group_stays_in_one_fold_and_is_no_feature(run, families, where):
    families.to_csv("data.csv", index=False)
    data = "data.csv --target y --group Family"
    if where == "parquet":
        families.to_parquet("data.parquet")
        data = data.replace("csv", "parquet")
    elif where == "dataset":
        run(f"convert {data} -o data.zarr")
        data = "data.zarr"
    elif where == "second file":
        named = families.rename(index="s{}".format).rename_axis("id")
        named.filter(like="x").to_csv("x.csv")
        named[["y", "family"]][::-1].to_csv("y.csv")
        data = "x.csv --id id --target-file y.csv --target y --group family"
    facts = run.json(f"fit {data} --alphas 8")
    assert (facts["n_features"], facts["cv_score"] < 0.2) == (40, True)
    assert run.json("fit data.csv --target y --drop family --alphas 8")["cv_score"] > 0.8


@pytest.mark.parametrize("group", ["FID", "litter"])
def test_a_cohorts_groups_are_its_families_or_a_column_of_its_phenotypes(run, group):
    counts = support.drawn(40, 120, gaps=0).repeat(2, axis=0)
    support.bed("set.bed", counts)
    height = np.random.default_rng(1).standard_normal(40).repeat(2)
    support.saved("pheno.txt", support.table(80, height=height, litter=np.arange(80) // 2)[::-1])
    line = "fit set.bed --target-file pheno.txt --target height --alphas 8"
    assert run.json(line)["cv_score"] > 0.4 > 0.1 > run.json(f"{line} --group {group}")["cv_score"]


@pytest.mark.parametrize(
    "spelling", [{}, {"train": "Training", "val": " VALID", "test": "Test", "": "NA"}]
)
def test_val_rows_choose_and_test_rows_are_only_scored(run, table, spelling):
    X, y = table[list("abcd")], table.y.where(PARTS != "", 1e6)
    X.assign(y=y, part=pd.Series(PARTS).replace(spelling)).to_csv("parts.csv", index=False)
    facts = run.json(f"fit parts.csv --target y --split part {LASSO} --alphas 12 -o y.model")
    model, rows = load_model("y.model"), {part: part == PARTS for part in set(PARTS)}

    def fitted(alpha, used):
        return Lasso(alpha, tol=1e-12).fit(X[used], y[used])

    scores = [fitted(a, rows["train"]).score(X[rows["val"]], y[rows["val"]]) for a in model.alphas_]
    assert model.alpha_ == model.alphas_[np.argmax(scores)]
    final = fitted(model.alpha_, rows["train"] | rows["val"])
    assert_allclose(model.coef_, final.coef_, atol=1e-4)
    expected = final.score(X[rows["test"]], y[rows["test"]])
    assert facts["tested"][0]["value"] == pytest.approx(expected, abs=1e-4)
    assert [facts["split"][part] for part in ("train", "val", "test")] == [30, 10, 10]
    assert run.json("predict y.model parts.csv")["n_samples"] == 60


@pytest.mark.parametrize("flags", ["--auto --alphas 6 --cv 2", "--loss logistic --alpha 0.02"])
def test_with_no_val_rows_the_folds_lie_within_the_training_rows(run, table, flags):
    is_test = np.arange(60) % 3 == 0
    table.assign(part=np.where(is_test, "test", "train")).to_csv("parts.csv", index=False)
    table[~is_test].to_csv("train.csv", index=False)
    facts = run.json(f"fit parts.csv --target kind --drop y --split part {flags} -o parts.model")
    model = load_model("parts.model")
    scores = model.decision_function(table[list("abcd")][is_test])
    (auc,) = (score["value"] for score in facts["tested"] if score["metric"] == "roc_auc")
    assert auc == pytest.approx(roc_auc_score(table.kind[is_test], scores))
    run(f"fit train.csv --target kind --drop y {flags} -o train.model")
    assert_allclose(model.coef_, load_model("train.model").coef_, atol=0.01)


def test_groups_that_differ_only_in_their_spaces_are_one(run, table):
    table.assign(pair=[f"f{' ' if k % 2 else chr(160)}{k // 2}" for k in range(60)]).to_csv("p.csv")
    facts = run.json("fit p.csv --target y --drop kind --group pair --alphas 2")
    assert facts["group"]["n_groups"] == 30


def test_a_split_that_cuts_groups_gets_a_warning(run, table):
    table.assign(part=PARTS, pair=np.arange(60) // 2).to_csv("parts.csv", index=False)
    result = run("fit parts.csv --target y --drop kind --split part --group pair --alphas 3")
    assert "the rows of 10 groups in more than one part" in result.stderr


@pytest.mark.parametrize(
    ("column", "flags", "code", "message"),
    [
        (["train"] * 59 + ["tset"], "--split m", 1, "line 61: --split has the label 'tset'"),
        (["test"] * 60, "--split m", 1, "No row of the --split column 'm' is marked train"),
        (PARTS, "--split m --cv 3", 2, "--cv has no effect with a --split that has val rows"),
        (PARTS, "--split other", 1, "other"),
        (np.arange(60) % 3, "--group m", 1, "needs 5 groups, but the data has 3"),
        ([*range(59), None], "--group m", 1, "line 61"),
        (range(60), "--group m --alpha 1", 2, "--group has no effect with --alpha"),
        (range(60), "--scoring roc_auc", 1, "roc_auc"),
        (range(60), "--seed 1 --alpha 1", 2, "--seed has no effect with --alpha"),
    ],
)
def test_bad_input_is_refused_by_its_cause(run, table, column, flags, code, message):
    table.assign(m=column).to_csv("marked.csv", index=False)
    assert message in run.error(f"fit marked.csv --target y --drop kind {flags}", code=code)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_case_turns_the_signs_and_not_the_predictions(run, table, loss):
    line, tables = f"fit kind.csv --target kind --loss {loss} --alpha 0.02 --tol 1e-10", []
    for name, more in ("usual", ""), ("turned", "--case down"):
        run(f"{line} {more} -o {name}.model")
        tables.append(pd.read_csv(io.StringIO(run(f"predict {name}.model kind.csv").stdout)))
    assert_allclose(tables[1].decision, -tables[0].decision, atol=1e-4)
    assert tables[1].prediction.equals(tables[0].prediction)
    usual, turned = (run.json(f"predict {name}.model kind.csv") for name in ("usual", "turned"))
    assert (turned["positive_class"], turned["auc"]) == ("down", pytest.approx(usual["auc"]))
    assert "the classes are 'down' and 'up'" in run.error(f"{line} --case sick")


def test_predict_gives_the_features_part_apart_from_the_covariates(run, table):
    run("fit y.csv --target y --covariate a --alpha 1e-9 --tol 1e-12 -o y.model")
    X = table[list("abcd")]
    exact = LinearRegression().fit(X, table.y)
    found = pd.read_csv(io.StringIO(run("predict y.model y.csv --parts").stdout))
    features = X[list("bcd")] @ exact.coef_[1:]
    assert_allclose(found.from_features, features, atol=1e-5)
    assert_allclose(found.from_covariates, X.a * exact.coef_[0], atol=1e-5)
    missed = table.y - exact.predict(X) + features - features.mean()
    alone = 1 - np.mean(missed**2) / table.y.var(ddof=0)
    facts = run.json("predict y.model y.csv --parts")
    assert facts["without_features"]["score"] == pytest.approx(alone)
