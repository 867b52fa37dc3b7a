"""Several datasets or tables, fitted as one, and refitted as more arrive."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dask_ol2 import load_model, open_dataset

RIDGE = "--penalty ridge --alpha 0.01 --tol 1e-13"


@pytest.fixture
def days(run):
    """Three tables, which differ in the order of their columns, and in their levels."""
    generator, frames = np.random.default_rng(0), []
    for k, shops in enumerate((["b", "c"], ["a", "c"], ["c", "d"])):
        frame = pd.DataFrame(generator.standard_normal((40 + k, 2)), columns=["u", "v"])
        frame["shop"] = generator.choice(shops, len(frame))
        frame["y"] = frame.u + (frame.shop == "c") + generator.standard_normal(len(frame))
        frames.append(frame)
        frame[frame.columns[:: (-1) ** k]].to_csv(f"{k}.csv", index=False)
        run(f"convert {k}.csv {k}.zarr --target y")
    pd.concat(frames).to_csv("all.csv", index=False)
    return frames


def weights(name):
    model = load_model(name)
    return pd.Series([*model.coef_, model.intercept_], [*model.feature_names_in_, "intercept"])


@pytest.mark.parametrize("data", ["0.zarr 1.zarr 2.zarr", "0.csv 1.csv 2.csv --target y", "lake"])
def test_they_give_the_model_of_one_table_with_all_the_rows(run, days, data):
    for k in range(3):
        shutil.copytree(f"{k}.zarr", f"lake/{k}.zarr")
    run(f"fit all.csv --target y {RIDGE} -o whole")
    run(f"fit {data} {RIDGE} -o m")
    assert list(weights("m").index) == ["u", "v", *(f"shop={k}" for k in "abcd"), "intercept"]
    assert_allclose(weights("m"), weights("whole"), atol=1e-6)
    run("predict m all.csv -o expected.csv")
    run(f"predict m {data.removesuffix('--target y')} -o found.csv")
    assert_allclose(pd.read_csv("found.csv"), pd.read_csv("expected.csv"), rtol=1e-12)


def test_they_are_converted_to_the_dataset_of_one_table(run, days):
    run("convert all.csv whole.zarr --target y")
    expected = open_dataset("whole.zarr")
    for data in "0.zarr 1.zarr 2.zarr", "0.csv 1.csv 2.csv --target y":
        run(f"convert {data} -o joined.zarr --force")
        found = open_dataset("joined.zarr")
        assert found.feature_names == expected.feature_names
        assert np.array_equal(found.X[:], expected.X[:])
        assert np.array_equal(found.y[:], expected.y[:])


def test_classes_are_matched_by_name(run, days):
    for k in range(3):
        run(f"convert {k}.csv {k}.zarr --target shop --force")
    data = open_dataset(["0.zarr", "1.zarr", "2.zarr"])
    assert [data.classes[code] for code in data.y[:]] == list(pd.concat(days).shop)
    assert run.json("fit 0.zarr 1.zarr 2.zarr --alpha 0.1")["converged"]


@pytest.mark.parametrize("flags", [RIDGE, "--cv 3"])
@pytest.mark.parametrize("where", ["", pytest.param("--workers 1", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_refit_with_a_checkpoint_reads_only_the_new_dataset(run, days, flags, where):
    flags = f"{flags} --strategy gram {where} -o m --force"
    run(f"fit 0.zarr 1.zarr 2.zarr {flags} --checkpoint fresh")
    expected = weights("m")
    passes = [
        run.json(f"fit {data} {flags} --checkpoint kept")["n_passes"]
        for data in ("0.zarr", "0.zarr 1.zarr", "0.zarr 1.zarr 2.zarr", "0.zarr 1.zarr 2.zarr")
    ]
    assert_allclose(passes, [1, 41 / 81, 42 / 123, 0], atol=0.01)
    assert_allclose(weights("m"), expected, atol=1e-9)


def test_a_dataset_that_was_replaced_is_read_again(run, days):
    line = f"fit 0.zarr 1.zarr {RIDGE} --strategy gram -o m --force"
    run(line, "--checkpoint", "kept")
    days[1].assign(y=-days[1].y).to_csv("1.csv", index=False)
    run("convert 1.csv 1.zarr --target y --force")
    assert run.json(line, "--checkpoint", "kept")["n_passes"] == pytest.approx(41 / 81, abs=0.01)
    found = weights("m")
    run(line)
    assert_allclose(found, weights("m"), atol=1e-6)


def test_a_checkpoint_of_other_data_is_replaced_only_if_that_is_asked(run, days):
    line = f"fit 0.zarr {RIDGE} --checkpoint kept -o m --force"
    run(line)
    Path("kept/notes.txt").write_text("mine")
    run("convert 1.csv 0.zarr --target y --force")
    assert "--replace-checkpoint" in run.error(line)
    assert "starts afresh" in run(line, "--replace-checkpoint").stderr
    run(f"fit 1.zarr {RIDGE} -o expected")
    assert_allclose(weights("m"), weights("expected"), atol=1e-6)
    assert Path("kept/notes.txt").read_text() == "mine"
    assert "starts afresh" not in run(line, "--replace-checkpoint").stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--target y --drop v", "features: only .*0.zarr has 'v'"),
        ("--target u", "target's name: .*0.zarr has 'y', and .*odd.zarr has 'u'"),
        ("--target shop", "target: .*0.zarr has numbers, and .*odd.zarr has text"),
        ("--target y --covariate u", "covariates"),
    ],
)
def test_datasets_that_disagree_are_refused_with_the_names(run, days, flags, message):
    run(f"convert 1.csv odd.zarr {flags}")
    assert pd.Series([run.error("fit 0.zarr odd.zarr --alpha 1")]).str.contains(message).all()


def test_no_rows_are_counted_twice(run, days):
    shutil.copytree("0.zarr", "copy.zarr")
    assert "given twice" in run.error("fit 0.zarr 1.zarr ./0.zarr --alpha 1")
    assert "given twice" in run.error("fit 0.csv 0.csv --target y --alpha 1")
    assert "is a copy of" in run.error("fit 0.zarr copy.zarr --alpha 1")


def test_tables_that_disagree_are_refused_and_a_bad_cell_is_placed_in_its_file(run, days):
    days[1].rename(columns={"v": "w"}).to_csv("odd.csv", index=False)
    error = run.error("convert 0.csv odd.csv -o out.zarr --target y")
    assert "0.csv has 'v'" in error
    assert "odd.csv has 'w'" in error
    days[1].loc[5, "u"] = np.inf
    days[1].to_csv("odd.csv", index=False)
    error = run.error("convert 0.csv odd.csv -o out.zarr --target y")
    assert pd.Series([error]).str.contains("line 7 of .*odd.csv.*'u'").all()
    assert not Path("out.zarr").exists()
