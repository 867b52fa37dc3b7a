"""--target with a list or a range."""

import io

import anndata
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso
from sklearn.metrics import r2_score

from dask_ol2 import load_model, open_dataset
from tests.genotypes.support import bed, drawn, imputed

LASSO = "--penalty lasso --sequence constant --alpha 0.1 --tol 1e-12"
TARGETS, FEATURES = ["u", "v", "w"], list("abcd")


@pytest.fixture
def frame(run):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((90, 4))
    Y = 3 * X[:, :3] + rng.standard_normal((90, 3))
    Y[rng.random(Y.shape) < 0.15] = np.nan
    found = pd.DataFrame(np.c_[Y, X], [f"r{k}" for k in range(90)], TARGETS + FEATURES)
    found.rename_axis("id").to_csv("d.csv")
    return found.rename_axis("id")


def lasso(X, y):
    return Lasso(0.1, tol=1e-14).fit(np.asarray(X)[~np.isnan(y)], y[~np.isnan(y)])


def assert_fitted(frame, names=TARGETS):
    model = load_model("m")
    assert [own.target_name_ for own in model.estimators_] == names
    expected = [lasso(frame[FEATURES], frame[name].to_numpy()).coef_ for name in names]
    assert_allclose(model.coef_, expected, atol=1e-6)


@pytest.mark.parametrize(
    "data",
    [
        "d.csv --id id --target u,v,w",
        "d.csv --id id --target U-W",
        "d.parquet --target u-v,w",
        "d.xlsx --id id --target u-w",
        "turned.csv --transpose --target u-w",
        "d.h5ad --target u-w",
        "d.zarr --target u,v,w",
        "x.csv --id id --target-file y.csv --target u-w",
        "top.csv end.csv --id id --target u-w",
        "top.csv end.csv --id id --target u-w --workers 1",
    ],
)
def test_every_format_gives_them(run, frame, data):
    frame.to_parquet("d.parquet")
    frame.to_excel("d.xlsx")
    frame.T.to_csv("turned.csv")
    cells = anndata.AnnData(frame[FEATURES], obs=frame[TARGETS])
    cells.write_h5ad("d.h5ad") if "h5ad" in data else cells.write_zarr("d.zarr")
    frame[FEATURES].to_csv("x.csv")
    frame[TARGETS][::-1].to_csv("y.csv")
    frame[:40].to_csv("top.csv")
    frame[40:].to_csv("end.csv")
    facts = run.json(f"fit {data} {LASSO} -o m")
    assert_fitted(frame)
    assert facts["target_names"] == TARGETS
    assert [own["n_samples"] for own in facts["targets"]] == frame[TARGETS].count().tolist()
    scored = run.json("predict m", *data.split("--target ")[0].split())
    assert [own["n_scored"] for own in scored["targets"]] == frame[TARGETS].count().tolist()


def test_a_dataset_keeps_them_and_a_flag_chooses_among_them(run, frame):
    assert "3: u, v, w" in run("convert d.csv d.zarr --id id --target u-w").stdout
    assert open_dataset("d.zarr").target_names == TARGETS
    assert_allclose(open_dataset("d.zarr").y[:], frame[TARGETS])
    assert run.json("info d.zarr")["target_names"] == TARGETS
    run(f"fit d.zarr {LASSO} -o m")
    assert_fitted(frame)
    run(f"fit d.zarr --target w,u {LASSO} -o m --force")
    assert_fitted(frame, ["w", "u"])
    assert "the target is missing" in run.error(f"fit d.zarr --target v {LASSO}")
    run(f"fit d.zarr --target v --missing drop {LASSO} -o m --force")
    assert_allclose(load_model("m").coef_, lasso(frame[FEATURES], frame.v.values).coef_, atol=1e-6)
    for name, part in ("top", frame[:40]), ("end", frame[40:]):
        part.to_csv(f"{name}.csv")
        run(f"convert {name}.csv {name}.zarr --id id --target u-w")
    run(f"fit top.zarr end.zarr {LASSO} -o m --force")
    assert_fitted(frame)


def test_the_other_commands(run, frame):
    shown = run("fit d.csv --id id --target u-w --auto -o m").stdout
    assert "Held-out R²" in shown
    assert [line for line in run("info m").stdout.splitlines() if "Strategy" not in line] == [
        line for line in shown.splitlines() if line.split()[0] not in ("Strategy", "See", "Wrote")
    ]
    model = load_model("m")
    listed = pd.read_csv(io.StringIO(run("coef m --top 1").stdout))
    assert listed[["target", "feature"]].values.tolist() == [["u", "a"], ["v", "b"], ["w", "c"]]
    assert_allclose(listed.coefficient, model.coef_.diagonal())
    assert run("coef m --target V").stdout.splitlines()[1].startswith("b,")
    run("plot m --target v --kind cv -o v.png")
    assert "Give --target one of u, v, w" in run.error("plot m -o all.png")
    expected = model.predict(frame[FEATURES])
    found = pd.read_csv(io.StringIO(run("predict m d.csv").stdout), index_col="row")
    assert list(found) == ["prediction_u", "prediction_v", "prediction_w"]
    assert_allclose(found, expected)
    run("predict m d.csv -o p.zarr --parts")
    assert_allclose(zarr.open_group("p.zarr")["prediction"][:], expected)
    frame.drop(columns=["u", "w"]).to_csv("v.csv")
    (score,), has = run.json("predict m v.csv")["targets"], frame.v.notna()
    assert_allclose(score["score"], r2_score(frame.v[has], expected[has, 1]))
    found = run.json("select d.csv --id id --target u-w -o found.csv --plot found.png")
    pairs = [[each["target"], each["leader"]] for each in found["discoveries"]]
    assert pairs == [["u", "a"], ["v", "b"], ["w", "c"]]
    assert pd.read_csv("found.csv")[["target", "leader"]].values.tolist() == pairs


def test_a_split_scores_each_on_its_own_test_rows(run, frame):
    frame.assign(part=["train", "val", "test"] * 30).to_csv("d.csv")
    facts, test = run.json("fit d.csv --id id --target u-w --split part -o m"), frame[2::3]
    for own, predicted in zip(
        facts["targets"], load_model("m").predict(test[FEATURES]).T, strict=True
    ):
        has = test[own["target"]].notna()
        assert_allclose(
            own["tested"][0]["value"], r2_score(test[own["target"]][has], predicted[has])
        )


def test_the_traits_of_a_cohort(run):
    counts, rng = drawn(60, 30, gaps=0.05), np.random.default_rng(1)
    X = imputed(counts)
    traits = pd.DataFrame({"IID": [f"s{k}" for k in range(60)], "age": rng.normal(size=60)})
    traits = traits.assign(tall=X[:, 3] + rng.normal(size=60), ill=1.0 + (X[:, 5] > 0.5))
    traits.loc[:4, "tall"], traits.loc[3:9, "ill"] = -9, 0
    bed("c.bed", counts)
    traits.to_csv("t.txt", sep=" ", index=False)
    files = "--target-file t.txt --target tall,ill"
    run(f"convert c.bed c.zarr {files}")
    Y = np.c_[traits.tall.replace(-9, np.nan), traits.ill.replace(0, np.nan) - 1]
    for data in f"c.bed {files}", "c.zarr":
        facts = run.json(f"fit {data} {LASSO} -o m --force")
        assert (facts["n_samples"], [t["n_samples"] for t in facts["targets"]]) == (58, [55, 53])
        assert_allclose(load_model("m").coef_, [lasso(X, y).coef_ for y in Y.T], atol=1e-5)
    scores = [lasso(X, y).score(X[~np.isnan(y)], y[~np.isnan(y)]) for y in Y.T]
    found = run.json("predict m c.bed --target-file t.txt")["targets"]
    assert_allclose([own["score"] for own in found], scores, atol=1e-5)
    assert "rs5" in run("coef m --scores --target ill").stdout
    assert run.json(f"fit c.bed {files} --covariate-file t.txt {LASSO}")["covariates"] == ["age"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--target u,z", "there is no column 'z' for --target"),
        ("--target u,v,u", "--target 'u' is given twice"),
        ("--target u,", "there is no column 'u,'"),
        ("--target u,v --weight v", "'v' is given to --target and to --weight"),
        ("--target u,kind", "the target 'kind' is not numbers"),
        ("--target u,empty --drop kind,v,w,far", "The target 'empty' has no value"),
        ("--target u,far --drop kind,v,w,empty", "line 2: a target is infinite"),
        ("--target u-w --drop kind,far,empty --loss poisson", "not with --loss poisson"),
    ],
)
def test_faults(run, frame, flags, message):
    frame.assign(kind=["x", "y"] * 45, far=np.inf, empty=np.nan).to_csv("d.csv")
    assert message in run.error(f"fit d.csv --id id {flags}")


def test_yeast_takes_one_command(run, data_folder):
    line = f"fit {data_folder}/tables/yeast.csv.gz --id gene --target alpha0-alpha119 --alphas 20"
    facts = run.json(line)
    assert (len(facts["targets"]), facts["n_features"], facts["n_passes"]) == (18, 106, 1)
    assert np.mean([own["cv_score"] for own in facts["targets"]]) > 0.1
