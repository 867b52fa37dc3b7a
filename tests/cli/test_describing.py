"""convert, info, coef, plot and demo."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dask_ol2 import open_dataset, write_dataset
from dask_ol2.cli import outputs
from dask_ol2.datasets.synthetic import Design
from dask_ol2.storage.spreadsheets import as_text


def test_convert_writes_the_table_and_replaces_it_only_when_forced(run, table):
    facts = run.json("convert kind.csv d.zarr --target kind")
    assert (facts["n_samples"], facts["n_features"], facts["classes"]) == (60, 4, ["down", "up"])
    np.testing.assert_array_equal(open_dataset("d.zarr").X[:], table[list("abcd")])
    assert "--force" in run.error("convert y.csv -o d.zarr --target y")
    run("convert y.csv -o d.zarr --target y --force")
    np.testing.assert_array_equal(open_dataset("d.zarr").y[:], table.y)
    assert "Name the new dataset" in run.error("convert y.csv", code=2)


def test_what_a_reader_drops_is_a_plain_note(run):
    Path("gaps.csv").write_text("a,y\n1,2\n,3\n4,5\n")
    assert "--missing" in run.error("convert gaps.csv d.zarr --target y")
    notes = run("convert gaps.csv d.zarr --target y --missing drop").stderr.splitlines()
    assert [note[:6] for note in notes] == ["Note: "]


@pytest.mark.parametrize(("penalty", "strategy"), [("ridge", "kernel"), ("lasso", "working_set")])
def test_info_gives_the_plan_that_a_fit_then_takes(run, penalty, strategy):
    X = np.random.default_rng(0).normal(size=(20, 400)).astype("float32")
    write_dataset("wide.zarr", X, X[:, 0])
    facts = run.json(f"info wide.zarr --penalty {penalty}")
    assert (facts["dtype"], facts["chunks"], facts["n_bytes"]) == ("float32", [20, 400], X.nbytes)
    fitted = run.json(f"fit wide.zarr --penalty {penalty} --alpha 0.1")
    assert facts["plan"]["strategy"] == fitted["strategy"] == strategy


def test_info_on_a_model_repeats_its_fit(run, table):
    fitted = run.json("fit kind.csv --target kind --cv 2 -o m")
    assert run.json("info m") | {"output": fitted["output"]} == fitted | {"kind": "model"}
    assert "down, up" in run("info m").stdout
    assert "only to data" in run.error("info m --target kind", code=2)
    Path("cut").write_bytes(Path("m").read_bytes()[:500])
    assert "truncated" in run.error("info cut")
    assert "not a dask-ol2 model" in run.error("coef y.csv")


def test_coef_ranks_ties_together_and_keeps_formulas_as_text(run):
    # With A = I the fit is the prox: |y| less the sequence, pooled where the order would change.
    names = ["=SUM(A1)", "$x_1$", "-b", "idle"]
    write_dataset("d.zarr", np.eye(4), np.array([8, -7.9, 4, 0.1]), feature_names=names)
    run("fit d.zarr --penalty lasso --alpha 0.25 --no-intercept --tol 1e-12 -o m")
    bh = np.array([2.241403, 1.959964, 1.780464])
    tied = (8 + 7.9 - bh[0] - bh[1]) / 2
    listed = pd.read_csv(io.StringIO(run("coef m").stdout))
    assert listed.feature.tolist() == ["'=SUM(A1)", "$x_1$", "'-b"]
    assert listed["rank"].tolist() == [1, 1, 3]
    np.testing.assert_allclose(listed.coefficient, [tied, -tied, 4 - bh[2]], atol=1e-5)
    assert [row["feature"] for row in run.json("coef m --all")["coefficients"]] == names
    run("coef m --top 1 -o top.csv")
    assert len(pd.read_csv("top.csv")) == 1


@given(st.text(alphabet='=+-@ \t\r\n",1.ea', max_size=8))
def test_any_text_comes_back_as_one_cell_that_is_no_formula(text):
    stream = io.BytesIO()
    csv.writer(outputs._Lines(stream)).writerow([as_text(text), -1.5])
    ((cell, number),) = csv.reader(io.StringIO(stream.getvalue().decode(), newline=""))
    assert cell in (text, f"'{text}")
    assert number == "-1.5"
    if cell.lstrip()[:1] in tuple("=+-@"):
        assert np.isreal(float(cell))


@pytest.mark.slow
def test_every_kind_of_plot_is_written_in_the_format_of_its_name(run, table):
    run("fit y.csv --target y --cv 2 -o m")
    for kind, name, start in [
        ("coefficients", "a.png", b"\x89PNG"),
        ("path", "b.svg", b"<?xml"),
        ("cv", "c.pdf", b"%PDF"),
        ("convergence", "d.svg", b"<?xml"),
        ("sequence", "e.SVG", b"<?xml"),
    ]:
        run(f"plot m --kind {kind} -o {name}")
        assert Path(name).read_bytes().startswith(start)


def test_a_plot_that_cannot_be_drawn_says_why(run, table):
    run("fit y.csv --target y --alpha 1 -o m")
    assert "without --alpha" in run.error("plot m --kind cv -o a.png")
    assert "three classes" in run.error("plot m --class up -o a.png")
    assert ".png" in run.error("plot m -o a.doc", code=2)
    assert "no effect" in run.error("plot m --kind cv --top 3 -o a.png", code=2)
    assert not Path("a.png").exists()


@pytest.mark.slow
def test_the_demo_finds_the_true_features_in_one_pass(run):
    facts = run.json("demo --rows 2000 --features 60 --workers 1")
    assert (facts["n_true_found"], facts["n_true"], facts["n_passes"]) == (20, 20, 1)
    assert facts["gap"] <= 1e-6


def test_a_demo_too_large_for_the_disk_is_refused(run):
    assert "Lower --rows" in run.error("demo --rows 1000000000000")


def test_the_synthetic_design_is_correlated_and_has_unit_noise():
    design = Design(4000, 30, true_features=5)
    X, y = (array.compute(scheduler="threads") for array in design.arrays())
    assert np.abs(design.coef).sum() == 5
    assert np.std(y - X @ design.coef) == pytest.approx(1, abs=0.05)
    assert np.abs(np.corrcoef(X.T)[np.triu_indices(30, 1)]).max() > 0.2
