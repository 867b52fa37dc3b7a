from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dask_ol2 import OrderedSelector
from tests.genotypes import support


def test_it_names_each_leader_and_its_group_as_the_library_does(run, table):
    table = table.drop(columns="kind").assign(**{"=twin": -table.a + 0.01 * table.d})
    table.to_csv("twin.csv", index=False)
    X = table.drop(columns="y")
    expected = OrderedSelector(0.05, n_splits=10, random_state=3).fit(X, table.y).discoveries_
    line = "select twin.csv --target y --fdr 0.05 --n-splits 10 --seed 3"
    facts, shown = run.json(line), run(f"{line} -o found.csv --plot found.png").stdout
    groups = [X.columns[list(found.members)].tolist() for found in expected]
    assert [found["members"] for found in facts["discoveries"]] == groups
    assert {"a", "=twin"} in map(set, groups)
    written = pd.read_csv("found.csv")
    assert written.effect.tolist() == pytest.approx([found.effect for found in expected])
    assert written.n_members.tolist() == list(map(len, groups))
    assert not written.leader.str.startswith("=").any()
    assert f"{len(groups)} discoveries, at a false discovery rate of 0.05" in shown
    assert Path("found.png").read_bytes().startswith(b"\x89PNG")


def test_finding_nothing_is_a_result(run, table):
    shown = run("select y.csv --target d --drop y -o found.csv --plot found.svg").stdout
    assert "nothing, at a false discovery rate of 0.1" in shown
    assert Path("found.csv").read_text().split() == ["leader,frequency,effect,n_members,members"]


def test_classes_take_the_logistic_loss_and_case_turns_the_sign(run, table):
    usual, turned = (
        run.json(f"select kind.csv --target kind {more}") for more in ("", "--case Down")
    )
    assert (usual["loss"], usual["positive_class"]) == ("logistic", "up")
    assert (usual["discoveries"][0]["leader"], turned["positive_class"]) == ("a", "down")
    effect = usual["discoveries"][0]["effect"]
    assert effect > 0
    assert turned["discoveries"][0]["effect"] == pytest.approx(-effect, rel=1e-3)


def test_three_classes_have_an_effect_each(run, table):
    table.assign(kind=pd.qcut(table.y, 3, list("xyz"))).to_csv("three.csv", index=False)
    run("select three.csv --target kind --drop y --n-splits 4 -o found.csv")
    first = pd.read_csv("found.csv").iloc[0]
    assert (first.leader, first.effect_x < 0 < first.effect_z) == ("a", True)


def test_test_rows_take_no_part(run, table):
    table = pd.concat([table.assign(part="train"), table.assign(part="test", y=99 * table.d)])
    table.to_csv("parts.csv", index=False)
    found = run.json("select parts.csv --target y --drop kind --split part")["discoveries"]
    expected = run.json("select y.csv --target y")["discoveries"]
    assert [each["leader"] for each in found] == [each["leader"] for each in expected]
    assert found[0]["effect"] == pytest.approx(expected[0]["effect"])


def test_a_cohort_gets_sites_and_a_plot_along_the_genome(run):
    counts = support.drawn(300, 30)
    support.bed("set.bed", counts)
    support.saved("pheno.txt", support.table(300, height=support.trait(counts)))
    support.saved("covar.txt", support.table(300, age=np.arange(300) % 7))
    files = "set.bed --target-file pheno.txt --covariate-file covar.txt"
    run(f"select {files} --group FID --fdr 0.02 -o found.csv --plot found.svg")
    found = pd.read_csv("found.csv").set_index("leader").sort_values("position")
    assert found[["chromosome", "position", "effect_allele"]].T.to_dict("list") == {
        "rs4": [1, 500, "A"],
        "rs9": [1, 1000, "A"],
        "rs13": [2, 1400, "A"],
    }
    assert found.effect.tolist() == pytest.approx([1.5, -1, 1], abs=0.25)
    assert "chromosome" in Path("found.svg").read_text()


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("y.csv --target y --n-splits 3", 2, "must be even"),
        ("y.csv --target y --fdr 1", 2, "--fdr"),
        ("y.csv --target y --plot found.txt", 2, "--plot"),
        ("y.csv --target y -o y.csv --force", 1, "input"),
        ("y.csv --target y --case 1", 1, "--case needs a target of two classes"),
        ("kind.csv --target kind --loss squared", 1, "needs the logistic loss"),
        ("kind.csv --target a --group kind", 1, "at least 10 of them, but there are only 2"),
    ],
)
def test_bad_input_is_refused_by_its_cause(run, table, line, code, message):
    assert message in run.error(f"select {line}", code=code)
