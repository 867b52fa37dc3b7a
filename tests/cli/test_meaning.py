"""What outputs say of covariates, of classes and of samples."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import KFold, StratifiedKFold, cross_val_score

from dask_ol2 import load_model, plots, save_model

FOLDS = {"n_splits": 5, "shuffle": True, "random_state": 0}


def listing(run, flags=""):
    return pd.read_csv(io.StringIO(run(f"coef m {flags}").stdout))


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    ("loss", "peer"),
    [("logistic", LogisticRegression(C=1e12, tol=1e-10)), ("squared", RidgeClassifier(1e-9))],
)
def test_a_classifiers_baseline_is_the_covariates_alone(run, table, loss, peer, classes):
    kind = pd.qcut(table.y, classes, labels=list("xyz")[:classes])
    table[list("abcd")].assign(kind=kind).to_csv("t.csv", index=False)
    facts = run.json(f"fit t.csv --target kind --covariate a --loss {loss} --alphas 3 -o m")
    expected = cross_val_score(peer, table[["a"]], kind, cv=StratifiedKFold(**FOLDS)).mean()
    assert expected > 1 / classes + 0.1
    assert (facts["baseline"], facts["trivial_score"]) == ("covariates", pytest.approx(expected))
    assert f"against {expected:.1%} with the covariates alone" in run("info m").stdout


def test_a_model_that_never_scored_its_covariates_does_not_claim_to(run, table):
    run("fit kind.csv --target kind --covariate a --alphas 3 -o m")
    model = load_model("m")
    # As release 0.2.0 left it.
    model._cv_scores = vars(model).pop("_held_out")[0].value, 0.5
    save_model(model, "old")
    assert "against 50.0% for the commonest class" in run("info old").stdout


def test_the_covariates_share_of_a_poisson_deviance_is_of_the_whole(run, table):
    exposure, group = np.exp(table.b / 2), table.a > 0
    counts = pd.Series(np.random.default_rng(1).poisson(exposure * np.where(group, 9, 2)))
    frame = table[["c", "d"]].assign(group=1 * group, log=np.log(exposure), n=counts)
    frame.to_csv("t.csv", index=False)
    facts = run.json(
        "fit t.csv --target n --loss poisson --offset log --covariate group --alphas 3"
    )
    deviances = []
    for train, test in KFold(**FOLDS).split(frame):
        # With one indicator, the fit is each group's total count over its total exposure.
        rates = counts[train].groupby(group).sum() / exposure[train].groupby(group).sum()
        means = group[test].map(rates) * exposure[test]
        deviances.append(mean_poisson_deviance(counts[test], means))
    whole = mean_poisson_deviance(counts, exposure * counts.sum() / exposure.sum())
    assert facts["trivial_score"] == pytest.approx(1 - np.mean(deviances) / whole, abs=1e-5)
    assert facts["cv_score"] == pytest.approx(1 - facts["cv_deviance"] / whole)


def test_predictions_get_no_credit_for_the_exposure(run, table):
    exposure = np.exp(2 * table.b)
    counts = np.random.default_rng(1).poisson(exposure * np.exp(table.a / 3))
    table[["a", "c"]].assign(log=np.log(exposure), n=counts).to_csv("t.csv", index=False)
    run("fit t.csv --target n --loss poisson --offset log --alpha 0.01 -o m")
    facts = run.json("predict m t.csv")
    whole = mean_poisson_deviance(counts, exposure * counts.sum() / exposure.sum())
    assert facts["score"] == pytest.approx(1 - facts["deviance"] / whole)


def test_a_balanced_accuracy_is_called_so(run, table):
    line = "fit kind.csv --target kind --loss logistic --class-weight balanced --alphas 3 -o m"
    assert run.json(line)["cv_metric"] == "balanced_accuracy"
    assert "for one class, where the classes are balanced" in run("info m").stdout


def test_covariates_are_marked_and_follow_the_features(run, table):
    facts = run.json("fit y.csv --target y --covariate a --penalty lasso --alpha 0.15 -o m")
    found = listing(run, "--all")
    assert found.to_dict("list") | {"coefficient": None} == {
        "feature": ["b", "c", "a", "d"],
        "coefficient": None,
        "rank": [1, 2, 3, 4],
        "role": ["feature", "feature", "covariate", "feature"],
    }
    assert list(found) == ["feature", "coefficient", "rank", "role"]
    assert listing(run, "--top 1").feature.tolist() == [facts["largest"][0]["feature"]]
    ax = plots.coefficients(load_model("m"), ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "c", "a (covariate)"]


def test_the_listing_with_its_intercept_gives_the_predictions(run, table):
    run("fit y.csv --target y --alpha 0.1 --standardize -o m")
    assert "role" not in listing(run)
    weights = listing(run, "--intercept").set_index("feature").coefficient
    sums = table.assign(**{"(intercept)": 1.0})[weights.index] @ weights
    np.testing.assert_allclose(sums, load_model("m").predict(table[list("abcd")]))
    last = run.json("coef m --intercept --top 1")["coefficients"][-1]
    assert (last["role"], last["rank"]) == ("intercept", None)


def test_each_class_has_its_intercept(run, table):
    table[list("abcd")].assign(k=pd.qcut(table.y, 3, list("xyz"))).to_csv("t.csv", index=False)
    facts = run.json("fit t.csv --target k --loss logistic --alpha 0.1 -o m")
    found = listing(run, "--intercept").query("role == 'intercept'")
    assert found["class"].tolist() == ["x", "y", "z"]
    np.testing.assert_allclose(found.coefficient, facts["intercept"])
    assert facts["positive_class"] is None


def write_cohort(calls, people, phenotypes):
    codes = np.array([3, 2, 0], np.uint8)[calls.T].reshape(calls.shape[1], -1, 4)
    packed = (codes << np.array([0, 2, 4, 6], np.uint8)).sum(axis=2).astype(np.uint8)
    with open("c.bed", "wb") as bed, open("c.bim", "w") as bim, open("c.fam", "w") as fam:
        bed.write(b"\x6c\x1b\x01" + packed.tobytes())
        bim.writelines(f"1 rs{j} 0 {j + 1}00 A G\n" for j in range(calls.shape[1]))
        fam.writelines(f"{who} 0 0 1 {y}\n" for who, y in zip(people, phenotypes, strict=True))


@pytest.fixture
def calls():
    return np.random.default_rng(0).integers(0, 3, (40, 3))


@pytest.mark.parametrize("loss", ["logistic", "squared"])
@pytest.mark.parametrize(
    ("words", "favoured", "label", "sign"),
    [(("Control", "Case"), "Control", "Control", -1), (("1", "2"), "cases (written as 2)", 1, 1)],
)
def test_every_output_names_the_favoured_class(run, calls, loss, words, favoured, label, sign):
    people, status = [f"f s{k}" for k in range(40)], [words[int(c > 0)] for c in calls[:, 0]]
    write_cohort(calls, people, [-9] * 40)
    pd.DataFrame({"IID": [who[2:] for who in people], "y": status}).to_csv("y.csv", index=False)
    fit = run(f"fit c.bed --target-file y.csv --target y --loss {loss} --alpha 0.05 -o m")
    assert np.sign(listing(run).set_index("feature").coefficient["rs0"]) == sign
    told = fit.stdout, run("info m").stdout, run("coef m").stderr, run("coef m --scores").stderr
    assert all(f"favours {favoured} over" in text for text in told)
    assert (favoured if loss == "logistic" else "Sign") in run("predict m c.bed").stderr
    for line in "info m", "coef m", "predict m c.bed -o p.csv":
        assert run.json(line)["positive_class"] == label
    title = plots.genome(load_model("m"), ax=Figure().subplots()).get_title()
    assert title.startswith(f"{favoured} against")


def test_the_catalogs_header_is_added_on_request(run, calls):
    write_cohort(calls, [f"f s{k}" for k in range(40)], calls[:, 0] + 0.5)
    run("fit c.bed --alpha 0.05 -o height.model")
    plain = run("coef height.model --scores").stdout.splitlines()
    headed = run("coef height.model --scores --pgs-header grch38").stdout.splitlines()
    assert {"#genome_build=GRCh38", "#pgs_name=height"} < set(headed)
    assert [line for line in headed if not line.startswith("#")] == plain
    assert "without --scores" in run.error("coef height.model --pgs-header NR", code=2)


@pytest.mark.slow
@pytest.mark.parametrize("data", ["c.bed", "c.zarr"])
@pytest.mark.parametrize("shared", [True, False])
def test_predictions_name_the_family_only_where_ids_are_shared(run, calls, shared, data):
    people = [f"f{k // 4} s{k % 4 if shared else k}" for k in range(40)]
    write_cohort(calls, people, calls[:, 0] + 0.5)
    run("convert c.bed c.zarr")
    run("fit c.bed --alpha 0.05 -o m")
    found = pd.read_csv(io.StringIO(run(f"predict m {data}").stdout))
    assert list(found) == ["row", "prediction"]
    assert found.row.tolist() == [who if shared else who.split()[1] for who in people]


def test_a_label_in_another_letter_case_is_scored_as_its_class(run, table):
    run("fit kind.csv --target kind --alpha 0.1 -o m")
    table.assign(kind=table.kind.str.upper()).to_csv("upper.csv", index=False)
    right = load_model("m").predict(table[list("abcd")]) == table.kind
    assert run.json("predict m upper.csv")["score"] == pytest.approx(right.mean())
