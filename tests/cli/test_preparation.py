"""A model reads later files as it read its own."""

import io
import json
import zipfile
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import ElasticNet, PoissonRegressor, RidgeCV
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from dask_ol2 import OrderedPoissonRegressor, load_model

PLAIN = "--sequence constant --alpha 0.05 --tol 1e-11"


def encoder():
    return make_column_transformer(
        (SimpleImputer(), make_column_selector(dtype_include="number")),
        remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False),
    )


def people(seed, n=80):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": [f"s{seed}.{k}" for k in range(n)], "a": rng.normal(seed, 1, n)})
    frame = frame.assign(site=rng.choice(["=cmd", "north", "south"], n), age=rng.normal(50, 9, n))
    frame["y"] = 2 * frame.a + 3 * (frame.site == "north") + 0.1 * frame.age + rng.normal(size=n)
    return frame


def predicted(run, line):
    return pd.read_csv(io.StringIO(run(line).stdout)).prediction


def version(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("model.json"))["version"]


@pytest.mark.slow
def test_predictions_are_those_of_a_pipeline_whatever_the_other_rows(run):
    # pandas would write the level =cmd to a workbook as a formula.
    train, test = (frame.replace("=cmd", "west") for frame in (people(0), people(3, 6)))
    train.loc[:9, "a"], test.loc[0, "a"], test.loc[1, "site"] = np.nan, np.nan, "east"
    train.to_csv("train.csv", index=False)
    assert run.json(f"fit train.csv --target y --id id --missing mean {PLAIN} -o m")["levels"] == {
        "site": 3
    }
    features = ["a", "site", "age"]
    pipeline = make_pipeline(encoder(), ElasticNet(0.05, tol=1e-12, max_iter=10**5))
    expected = pipeline.fit(train[features], train.y).predict(test[features])
    test.iloc[:, ::-1].to_csv("test.csv", index=False)
    test.to_parquet("test.parquet")
    test.to_excel("test.xlsx", index=False)
    for name in "test.csv", "test.parquet", "test.xlsx":
        assert_allclose(predicted(run, f"predict m {name}"), expected, rtol=1e-5)
    assert "'east' of 'site' (1 row(s) from line 3)" in run("predict m test.csv").stderr
    for k in range(3):
        test[k : k + 1].to_csv("one.csv", index=False)
        assert_allclose(predicted(run, "predict m one.csv"), expected[k : k + 1], rtol=1e-5)
    assert "a value is missing" in run.error("predict m test.csv --missing error")
    # A dataset that was converted on its own has other levels.
    test[1:].to_csv("rest.csv", index=False)
    run("convert rest.csv rest.zarr --id id")
    assert_allclose(predicted(run, "predict m rest.zarr"), expected[1:], rtol=1e-5)
    run("convert test.csv test.zarr --id id --missing mean")
    assert "filled with its own means" in run("predict m test.zarr").stderr
    assert version("m") == 2


def test_a_model_of_whole_rows_still_knows_its_means_and_needs_only_format_1(run):
    people(0).to_csv("train.csv", index=False)
    run("fit train.csv --target y --drop id,site --alpha 0.01 -o m")
    people(3, 2).assign(a=[np.nan, people(0).a.mean()], age=40).to_csv("test.csv", index=False)
    result = run("predict m test.csv --missing mean")
    first, second = pd.read_csv(io.StringIO(result.stdout)).prediction
    assert (first, version("m")) == (pytest.approx(second), 1)
    assert "passed over" not in result.stderr


def test_a_level_stays_text_in_every_output(run):
    frame = people(0).rename(columns={"site": "=site"})
    frame.assign(y=frame["=site"].str.replace("south", "north")).to_csv("t.csv", index=False)
    run("fit t.csv --target y --id id --loss logistic --alpha 0.01 -o m")
    assert "'=site==cmd" in run("coef m").stdout
    assert ",'=cmd," in run("predict m t.csv").stdout
    assert "=site==cmd" in [row["feature"] for row in run.json("coef m")["coefficients"]]


@pytest.mark.slow
@pytest.mark.parametrize("data", ["x.csv", "x.zarr", "x.zarr --scheduler"])
def test_second_files_are_joined_at_the_fit_and_at_prediction(run, data, client):
    if data.endswith("--scheduler"):
        data += f" {client.scheduler.address}"
    frame = people(0)
    frame.to_csv("whole.csv", index=False)
    frame[["id", "a"]].to_csv("x.csv", index=False)
    shuffled = frame.sample(frac=1, random_state=0).rename(columns={"id": "who"})
    shuffled[["who", "age", "y"]].to_csv("y.csv", index=False)
    shuffled[["who", "site", "age"]].to_csv("c.csv", index=False)
    run("convert x.csv x.zarr --id id")
    run(f"fit whole.csv --target y --id id --covariate site,age {PLAIN} -o whole")
    files = "--target-file y.csv --covariate-file c.csv"
    summary = run(f"fit {data} {files} --target y {PLAIN} -o m").stdout
    assert "y.csv by id = who: 80 of 80 rows matched" in summary
    expected = predicted(run, "predict whole whole.csv")
    for line in f"m {data} {files}", "m whole.csv", f"whole {data} {files}":
        assert_allclose(predicted(run, f"predict {line}"), expected, rtol=1e-5)
    facts = run.json(f"predict m {data} {files}")
    assert facts["score"] == pytest.approx(run.json("predict whole whole.csv")["score"])
    assert [join["matched"] for join in facts["joins"]] == [80, 80]
    assert "--covariate-file can supply" in run.error(f"predict m {data}")


def test_quiet_does_not_hide_a_join_by_position_of_labelled_rows(run):
    Path("x.csv").write_text("id,a\np,1\nq,2\n")
    Path("y.csv").write_text("id,y\ns,1\nt,2\n")
    line = "fit x.csv --id id --target-file y.csv --alpha 1 --quiet"
    assert run(line).stderr.startswith("Warning:")
    assert run(line, "--join", "position").stderr == ""
    assert "no effect" in run.error("fit x.csv --join id", code=2)


@pytest.mark.slow
def test_an_offset_is_used_and_remembered(run):
    rng, frame = np.random.default_rng(0), people(0)[["a", "age"]]
    exposure = rng.uniform(1, 9, 80)
    counts = rng.poisson(exposure * np.exp(0.5 * frame.a))
    frame.assign(t=np.log(exposure), y=counts).to_csv("t.csv", index=False)
    frame.to_csv("bare.csv", index=False)
    run("convert t.csv t.zarr --target y --offset t")
    weights = exposure / exposure.mean()
    peer = PoissonRegressor(alpha=0.05 / exposure.mean(), tol=1e-10, solver="newton-cholesky")
    rates = peer.fit(frame, counts / exposure, sample_weight=weights).predict(frame)
    for data in "t.csv --target y --offset t", "t.zarr":
        run(f"fit {data} --loss poisson --penalty ridge {PLAIN} -o m --force")
        assert isinstance(load_model("m"), OrderedPoissonRegressor)
        assert_allclose(predicted(run, f"predict m {data.split()[0]}"), rates * exposure, rtol=1e-5)
    assert_allclose(predicted(run, "predict m bare.csv"), rates, rtol=1e-5)
    assert "rates for an exposure of 1" in run("predict m bare.csv").stderr
    assert "only --loss poisson" in run.error("fit t.zarr")
    assert "no effect" in run.error("fit t.csv --target y --offset t", code=2)


def test_the_layer_and_a_covariate_of_obs_are_remembered(run):
    frame = people(0).set_index("id")
    cells = anndata.AnnData(np.zeros((80, 2)), frame[["site", "y"]])
    cells.layers["counts"] = frame[["a", "age"]].to_numpy()
    cells.write_h5ad("c.h5ad")
    run("fit c.h5ad --layer counts --target y --covariate site --alpha 0.01 -o m")
    assert (
        run.json("predict m c.h5ad")["score"]
        > 0.8
        > run.json("predict m c.h5ad --layer X")["score"]
    )


def test_a_level_with_one_class_is_named_once_and_the_rest_is_fitted(run):
    frame = people(0)
    frame.assign(y=np.where(frame.site == "north", 1, frame.a > 0)).to_csv("t.csv", index=False)
    for search in "--alpha 0.01", "--alphas 3":
        said = run(f"fit t.csv --target y --id id --loss logistic --covariate site {search}").stderr
        assert said.count("site=north") == 1
        assert "site=south" not in said


def test_a_width_that_memory_cannot_hold_is_refused_before_it_is_written(run, monkeypatch):
    Path("t.svm").write_text("1 1:1 99999999:2\n2 1:2\n3 2:1\n")
    monkeypatch.setattr("dask_ol2.cluster.capacity.machine_memory", lambda: 4 * 2**30)
    assert "99,999,999 features wide" in run.error("fit t.svm --alpha .1")


@pytest.mark.slow
def test_ames_goes_from_its_files_to_predictions_as_well_as_a_pipeline(run, data_folder):
    train, test = (data_folder / "tables" / f"ames_{part}.csv" for part in ("train", "test"))
    ours = run.json("fit --target SalePrice --id Id --missing mean --standardize -o m", train)
    frame = pd.read_csv(train, index_col="Id", keep_default_na=False, na_values=["", "NA"])
    y, folds = frame.pop("SalePrice"), KFold(5, shuffle=True, random_state=0)
    pipeline = make_pipeline(encoder(), StandardScaler(), RidgeCV(np.geomspace(1, 1e4, 30)))
    theirs = 1 - np.mean((cross_val_predict(pipeline, frame, y, cv=folds) - y) ** 2) / y.var(ddof=0)
    assert ours["cv_score"] > theirs - 0.01
    found = pd.read_csv(io.StringIO(run("predict m", test).stdout), index_col="row").prediction
    later = pd.read_csv(test, index_col="Id", keep_default_na=False, na_values=["", "NA"])
    assert found.index.tolist() == later.index.tolist()
    assert np.corrcoef(found, pipeline.fit(frame, y).predict(later))[0, 1] > 0.99


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "target", "flags", "least"),
    [
        ("tables/penguins.csv", "species", "--missing mean --loss logistic", 0.97),
        ("tables/concrete.xlsx", None, "", 0.58),
        ("single_cell/pbmc.h5ad", "bulk_labels", "", 0.75),
    ],
)
def test_a_public_file_takes_one_command(run, data_folder, name, target, flags, least):
    target = target or pd.read_excel(data_folder / name).columns[-1]
    facts = run.json(f"fit --standardize {flags}", data_folder / name, "--target", target)
    assert facts["cv_score"] > least
