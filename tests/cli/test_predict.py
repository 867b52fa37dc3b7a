import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from numpy.testing import assert_allclose
from sklearn import linear_model, metrics

import dask_ol2
from dask_ol2 import OrderedLasso, OrderedPoissonRegressor, hstack, load_model, save_model
from dask_ol2.cli import predictions
from dask_ol2.estimators import prediction
from tests.reference import sparse_to_zarr, to_zarr

FEATURES = list("abcd")
RIDGE = "--penalty ridge --alpha 2 --sequence constant --tol 1e-12 -o m"


@pytest.fixture
def peer(run, table):
    run(f"fit y.csv --target y {RIDGE}")
    return linear_model.Ridge(2).fit(table[FEATURES], table.y)


def test_columns_are_matched_by_name_and_row_labels_are_kept(run, table, peer):
    labels = ["=SUM(A1)", "-3", 'a "b", c', "@x", *(f"r{k}" for k in range(56))]
    table[["y", "d", "c", "b", "a"]].set_axis(labels).to_csv("test.csv")
    facts = run.json("predict m test.csv -o out.csv")
    out, wanted = pd.read_csv("out.csv"), peer.predict(table[FEATURES])
    assert out.row.tolist() == ["'=SUM(A1)", "-3", 'a "b", c', "'@x", *labels[4:]]
    np.testing.assert_allclose(out.prediction, wanted, atol=1e-6)
    assert facts["score"] == pytest.approx(metrics.r2_score(table.y, wanted))
    assert facts["mse"] == pytest.approx(metrics.mean_squared_error(table.y, wanted))


def test_the_id_and_target_of_the_fit_are_used_where_they_exist_and_are_wanted(run, table):
    table.drop(columns="kind").rename_axis("who").to_csv("ids.csv")
    run(f"fit ids.csv --target y --id who {RIDGE}")
    assert run("predict m ids.csv").stdout.startswith("row,prediction\n0,")
    assert run("predict m y.csv").stdout.startswith("prediction\n")
    plain = run("predict m ids.csv --drop who --drop y")
    assert (plain.stdout.split()[0], plain.stderr) == ("prediction", "")


def test_without_an_output_only_the_table_is_on_standard_output(run, table, peer):
    result = run("predict m y.csv")
    assert pd.read_csv(io.StringIO(result.stdout)).shape == (60, 1)
    assert "R²" in result.stderr


def test_data_without_the_target_is_predicted_and_not_scored(run, table, peer):
    table[FEATURES].to_csv("new.csv", index=False)
    assert run.json("predict m new.csv -o out.csv")["score"] is None
    assert "Pass -o" in run.error("predict m new.csv --json")
    assert "'truth'" in run.error("predict m new.csv --target truth")


def test_a_failure_leaves_the_old_predictions(run, table, peer):
    Path("out.csv").write_text("precious")
    table[["a", "b", "d"]].to_csv("short.csv", index=False)
    assert "--force" in run.error("predict m y.csv -o out.csv")
    assert "'c'" in run.error("predict m short.csv -o out.csv --force")
    X = table[FEATURES].to_numpy().copy()
    X[41, 2] = np.nan
    zarr.create_group("gap.zarr").create_array("X", data=X)
    assert "row 41" in run.error("predict m gap.zarr -o out.csv --force")
    assert Path("out.csv").read_text() == "precious"


def test_a_format_that_is_not_written_is_refused(run):
    assert ".csv, .parquet or .zarr" in run.error("predict m y.csv -o out.xlsx", code=2)


@pytest.mark.parametrize("target", ["y", "kind"])
def test_parquet_has_the_columns_of_the_csv(run, table, target):
    named = table[[*"abcd", target]].assign(who=[f"={k:03}" for k in range(60)])
    named.to_csv("t.csv", index=False)
    run(f"fit t.csv --target {target} --id who --alpha 0.01 -o m")
    for name in "p.csv", "p.parquet":
        run("predict m t.csv -o", name)
    found, expected = pd.read_parquet("p.parquet"), pd.read_csv("p.csv")
    assert list(found["row"]) == list(named.who)  # no spreadsheet opens it, so it has no quotes
    pd.testing.assert_frame_equal(found.iloc[:, 1:], expected.iloc[:, 1:], rtol=1e-12)


def test_many_batches_give_the_weighted_score_and_every_row_in_order(run, monkeypatch):
    monkeypatch.setattr(prediction, "TASK_BYTES", 1000)
    monkeypatch.setattr(prediction, "TILE_BYTES", 500)
    monkeypatch.setattr(predictions, "TASKS_AT_ONCE", 2)
    generator = np.random.default_rng(1)
    X, weights = generator.normal(size=(203, 3)), generator.uniform(size=203)
    y = 1e6 + np.arange(203) / 50 + X[:, 0]
    group = zarr.create_group("d.zarr")
    group.create_array("X", data=X, chunks=(20, 2))
    group.create_array("y", data=y, chunks=(7,))
    group.create_array("sample_weight", data=weights)
    run(f"fit d.zarr {RIDGE}")
    wanted = linear_model.Ridge(2).fit(X, y, weights).predict(X)
    facts = run.json("predict m d.zarr -o out.zarr")
    np.testing.assert_allclose(zarr.open("out.zarr", mode="r")["prediction"][:], wanted, 0, 1e-5)
    assert facts["score"] == pytest.approx(metrics.r2_score(y, wanted, sample_weight=weights))


def test_a_test_file_with_fewer_or_other_classes_is_scored_by_label(run, table):
    labels = np.array(["=low", "mid", "top"])[np.digitize(table.y, [3, 7])]
    table[FEATURES].assign(t=labels).to_csv("three.csv", index=False)
    run(f"fit three.csv --target t {RIDGE}")
    peer = linear_model.RidgeClassifier(2).fit(table[FEATURES], labels)
    truth = np.where(labels == "mid", "unheard", labels)
    table[FEATURES].assign(t=truth).to_csv("test.csv", index=False)
    result, wanted = run("predict m test.csv -o out.csv"), peer.predict(table[FEATURES])
    assert f"{(wanted != truth).sum()} of 60 rows wrong" in result.stdout
    assert "unheard" in result.stderr
    out = pd.read_csv("out.csv")
    assert out.prediction.tolist() == [label.replace("=", "'=") for label in wanted]
    np.testing.assert_allclose(out.iloc[:, 1:], peer.decision_function(table[FEATURES]), atol=1e-6)
    run("predict m test.csv -o out.zarr")
    assert zarr.open("out.zarr", mode="r")["prediction"][:].tolist() == wanted.tolist()


def test_a_classifier_from_python_is_scored_on_numeric_labels(run, table):
    labels = np.where(table.kind == "up", 1, -1)
    model = dask_ol2.OrderedElasticNetClassifier(0.01).fit(table[FEATURES], labels)
    dask_ol2.save_model(model, "m")
    table[FEATURES].assign(t=labels).to_csv("test.csv", index=False)
    facts = run.json("predict m test.csv --target t -o out.csv")
    assert facts["score"] == np.mean(pd.read_csv("out.csv").prediction == labels) > 0.8


def test_a_libsvm_test_file_may_lack_the_last_features(run):
    Path("train.svm").write_text("1 1:1 3:2\n2 2:1\n4 1:3 3:1\n0 2:2\n")
    Path("test.svm").write_text("1 1:1\n2 2:1\n")
    run(f"fit train.svm {RIDGE}")
    peer = linear_model.Ridge(2).fit([[1, 0, 2], [0, 1, 0], [3, 0, 1], [0, 2, 0]], [1, 2, 4, 0])
    found = pd.read_csv(io.StringIO(run("predict m test.svm").stdout)).prediction
    np.testing.assert_allclose(found, peer.predict([[1, 0, 0], [0, 1, 0]]), atol=1e-6)


@pytest.mark.slow
def test_three_commands_fit_score_and_draw_the_leukemia_study(run, data_folder):
    train, test = (data_folder / "leukemia" / f"raw_{part}.csv" for part in ("train", "test"))
    run("fit --target class --id patient --standardize -o leukemia.model", train)
    facts = run.json("predict leukemia.model -o predictions.csv", test)
    run("plot leukemia.model -o genes.png")
    out, truth = pd.read_csv("predictions.csv"), pd.read_csv(test, usecols=["patient", "class"])
    assert out.row.tolist() == truth.patient.tolist()
    assert facts["n_wrong"] == (out.prediction != truth["class"]).sum() <= 3
    assert Path("genes.png").read_bytes().startswith(b"\x89PNG")


def test_a_file_needs_only_the_columns_with_a_coefficient(run, table):
    run("fit y.csv --target y --penalty lasso --alpha 0.5 -o m")
    model = load_model("m")
    assert model.coef_.nonzero()[0].tolist() == [0, 1]
    table[["b", "a"]].to_csv("few.csv", index=False)
    run("predict m few.csv -o out.csv")
    expected = table[["a", "b"]] @ model.coef_[:2] + model.intercept_
    assert_allclose(pd.read_csv("out.csv")["prediction"], expected)
    table[["a", "c", "d"]].to_csv("other.csv", index=False)
    assert "'b'" in run.error("predict m other.csv")


def test_a_partly_named_model_refuses_a_name_that_has_moved(run, table):
    stack = hstack([table["a"], table[["b", "c"]].to_numpy()])
    save_model(OrderedLasso(0.1).fit(stack, table["y"]), "m")
    table[["b", "c", "a"]].to_csv("moved.csv", index=False)
    assert "'a' is feature 3 of the data, and 1 of the model" in run.error("predict m moved.csv")
    table[["b", "c"]].to_csv("unnamed.csv", index=False)
    assert "with --covariate-file: a." in run.error("predict m unnamed.csv")
    table[["a"]].to_csv("named.csv", index=False)
    run("predict m unnamed.csv --covariate-file named.csv --join position -o out.csv")
    assert_allclose(pd.read_csv("out.csv")["prediction"], load_model("m").predict(stack))


def test_a_model_that_had_an_offset_in_python_is_not_scored_without_one(run, table):
    rows = table[["a", "b"]].assign(n=table["y"].abs().round(), time=table["c"] / 4)
    model = OrderedPoissonRegressor().fit(rows[["a", "b"]], rows["n"], offset=rows["time"])
    save_model(model, "m")
    rows.to_csv("rows.csv", index=False)
    assert run.json("predict m rows.csv -o rates.csv")["score"] is None
    assert "--offset names none" in run("predict m rows.csv").stderr
    expected = model.score(rows[["a", "b"]], rows["n"], offset=rows["time"])
    assert run.json("predict m rows.csv --offset time")["score"] == pytest.approx(expected)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_store_may_have_gaps_in_a_column_with_no_coefficient(run, table, sparse):
    X = table[FEATURES].to_numpy(copy=True)
    model = OrderedLasso(0.5).fit(X, table["y"])
    save_model(model, "m")
    expected = X[:, :2] @ model.coef_[:2] + model.intercept_
    for name, column in ("unused.zarr", 3), ("used.zarr", 1):
        X[5, column] = np.nan
        sparse_to_zarr(name, sp.csr_array(X)) if sparse else to_zarr(name, X, (20, 4))
    run("predict m unused.zarr -o out.csv")
    assert_allclose(pd.read_csv("out.csv")["prediction"], expected)
    assert "NaN at row 5, column 1" in run("predict m used.zarr", code=1).stderr


@pytest.mark.parametrize(("policy", "lost"), [("mean", 0), ("drop", 1)])
def test_a_gap_in_a_store_is_refused_with_the_flags_that_get_past_it(run, table, policy, lost):
    X = table[FEATURES].to_numpy(copy=True)
    save_model(OrderedLasso(0.5).fit(X, table["y"]), "m")
    X[5, 1] = np.nan
    to_zarr("gap.zarr", X, (20, 4))
    assert f"--missing {policy}" in run("predict m gap.zarr", code=1).stderr
    assert (
        run.json(f"predict m gap.zarr -o out.csv --missing {policy}")["n_samples"] == len(X) - lost
    )
    X[5, 1] = np.inf
    to_zarr("infinite.zarr", X, (20, 4))
    assert "--missing" not in run("predict m infinite.zarr", code=1).stderr
