from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dask_ol2 import OrderedCoxRegression, load_model
from tests.genotypes.support import bed
from tests.survival import Plain, drawn

X, Y = drawn(90, 3)
SITES = np.array(["a", "b"])[np.arange(90) % 2]
COX = "--loss cox --target days --event status"


def saved(words=(0, 1), name="t.csv"):
    frame = pd.DataFrame(X, columns=list("uvw")).assign(days=Y[:, 0], site=SITES)
    frame["status"] = np.array(words, object)[Y[:, 1].astype(int)]
    frame.to_csv(name, index=False)
    return frame


@pytest.mark.parametrize(
    ("words", "more"),
    [
        ((0, 1), ""),
        ((1.0, 2.0), ""),
        ((False, True), ""),
        (("Alive", "DEAD"), ""),
        ((1, 0), "--case 0"),
    ],
)
def test_the_event_may_be_written_in_the_usual_ways(run, words, more):
    saved(words)
    shown = run(f"fit t.csv {COX} --strata site --alpha 0.01 -o m {more}").stdout
    expected = OrderedCoxRegression().fit(X, Y, strata=SITES)
    assert_allclose(load_model("m").coef_, expected.coef_, atol=1e-6)
    assert f"where status is {str(words[1]).lower().removesuffix('.0')}" in shown
    score = Plain(X, Y, strata=SITES).concordance(expected.predict(X))
    assert run.json("predict m t.csv")["score"] == pytest.approx(score)


@pytest.mark.slow
def test_a_dataset_keeps_them_and_every_command_takes_the_model(run):
    saved().assign(part=np.resize(["train", "train", "test"], 90)).to_csv("t.csv", index=False)
    run("convert t.csv d.zarr --target days --event status --strata site --split part")
    assert "only --loss cox" in run.error("fit d.zarr --alpha 1")
    facts = run.json("fit d.zarr --auto -o m")
    assert (facts["loss"], facts["cv_metric"], facts["strata"]) == ("cox", "concordance", "site")
    assert facts["cv_score"] > 0.6 > facts["trivial_score"]
    tested = Plain(X[2::3], Y[2::3], strata=SITES[2::3])
    assert facts["tested"][0]["value"] == pytest.approx(
        tested.concordance(X[2::3] @ load_model("m").coef_)
    )
    assert run.json("predict m d.zarr")["metric"] == "concordance"
    assert "raises the hazard" in run("info m").stdout
    run("coef m"), run("plot m -o m.png"), run("plot m --kind cv -o cv.png")
    assert "u" in [each["leader"] for each in run.json("select d.zarr")["discoveries"]]


def test_new_rows_need_no_outcome(run):
    frame = saved()
    run(f"fit t.csv {COX} --strata site --alpha 0.01 -o m")
    for columns in ["u", "v", "w"], ["u", "v", "w", "days"]:
        frame[columns].to_csv("new.csv", index=False)
        noted = run("predict m new.csv -o p.csv --force").stderr
        assert ("needs --event" in noted) == ("days" in columns)
        assert_allclose(pd.read_csv("p.csv").prediction, X @ load_model("m").coef_)


def test_a_cohort_takes_them_from_its_second_file(run):
    counts = np.random.default_rng(0).integers(3, size=(90, 20)).astype(float)
    bed("c.bed", counts)
    frame = saved((1, 2)).assign(
        IID=[line.split()[1] for line in Path("c.fam").read_text().splitlines()]
    )
    frame.loc[0, "status"] = -9
    frame[::-1].to_csv("pheno.csv", index=False)
    run(f"fit c.bed --target-file pheno.csv {COX} --alpha 0.01 -o m")
    assert_allclose(
        load_model("m").coef_, OrderedCoxRegression().fit(counts[1:], Y[1:]).coef_, atol=1e-3
    )
    run("predict m c.bed -o p.csv")


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [
        ((4, "status"), 7, "line 6: --event needs two values, but has '7' beside"),
        ((4, "status"), None, "line 6: the event is missing"),
        ((4, "site"), None, "line 6: the stratum is missing"),
        ((4, "days"), -1, "not negative, but it is -1 at row 4"),
        ((slice(None), "status"), 0, "no event in the data"),
        ((slice(None), "status"), "gone", "Name the one that is an event, with --case"),
    ],
)
def test_bad_cells_are_named(run, cell, value, message):
    frame = saved()
    frame.loc[cell] = value
    frame.to_csv("t.csv", index=False)
    assert message in run.error(f"fit t.csv {COX} --strata site --alpha 0.01")


def test_flags_that_do_not_go_together_are_refused(run):
    saved()
    assert "needs --event" in run.error("fit t.csv --loss cox --target days")
    assert "without --loss cox" in run.error("fit t.csv --target days --event status", code=2)
    assert "no effect" in run.error(f"fit t.csv {COX} --no-intercept", code=2)


def test_the_breast_cancer_study_takes_one_command(run, data_folder):
    flags = "--loss cox --target days --event metastasis --auto"
    assert run.json(f"fit {data_folder}/tables/breast_cancer.csv {flags}")["cv_score"] > 0.6
