from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import linear_model
from sklearn.model_selection import KFold

from dask_ol2 import load_model, write_dataset
from dask_ol2.cli import placement

FEATURES = list("abcd")
PLAIN = "--sequence constant --tol 1e-12 -o m"
PEERS = {
    "--penalty ridge --alpha 7": linear_model.Ridge(7),
    "--penalty lasso --alpha 0.1": linear_model.Lasso(0.1, tol=1e-12),
    "--alpha 0.1 --l1-ratio 0.3": linear_model.ElasticNet(0.1, l1_ratio=0.3, tol=1e-12),
    "--alpha 0.1 --no-intercept": linear_model.ElasticNet(0.1, fit_intercept=False, tol=1e-12),
}


@pytest.mark.parametrize("flags", PEERS)
@pytest.mark.parametrize("target", ["y", "kind"])
def test_alpha_has_scikit_learns_scale_for_numbers_and_for_text(run, table, flags, target):
    weights = np.arange(60) % 3 + 1
    table[[*FEATURES, target]].assign(w=weights).to_csv("w.csv", index=False)
    facts = run.json(f"fit w.csv --target {target} --weight w {flags} {PLAIN}")
    y = table.y if target == "y" else np.where(table.kind == "up", 1, -1)
    peer = PEERS[flags].fit(table[FEATURES], y, weights)
    np.testing.assert_allclose(np.ravel(load_model("m").coef_), peer.coef_, atol=1e-6)
    assert facts["intercept"] == pytest.approx(peer.intercept_, abs=1e-6)
    assert (facts["alpha"], facts["n_nonzero"]) == (peer.alpha, np.count_nonzero(peer.coef_))


def test_json_is_one_object_with_the_promised_keys(run, table):
    facts = run.json("fit y.csv --target y --penalty ridge --alpha 7 --sequence constant")
    peer = linear_model.Ridge(7).fit(table[FEATURES], table.y)
    residual = table.y - peer.predict(table[FEATURES])
    minimum = (residual @ residual + 7 * peer.coef_ @ peer.coef_) / 2
    assert facts["objective"] == pytest.approx(minimum)
    assert 0 <= facts["gap"] <= 1e-6
    wanted = {
        "n_samples": 60,
        "n_features": 4,
        "converged": True,
        "strategy": "gram",
        "n_passes": 1,
    }
    assert wanted.items() <= facts.items()


def test_a_file_sorted_by_its_target_is_cross_validated_on_shuffled_folds(run, table):
    ordered = table.sort_values("y")
    ordered.drop(columns="kind").to_csv("sorted.csv", index=False)
    facts = run.json("fit sorted.csv --target y --cv 4 --sequence constant --tol 1e-10")
    folds = KFold(4, shuffle=True, random_state=0)
    peer = linear_model.ElasticNetCV(cv=folds, tol=1e-10).fit(ordered[FEATURES], ordered.y)
    assert facts["alpha"] == pytest.approx(peer.alpha_)
    assert facts["cv_mse"] == pytest.approx(peer.mse_path_.mean(axis=1).min(), rel=1e-4)


def test_a_ridge_classifiers_chosen_alpha_gives_the_same_model_again(run, table):
    chosen = run.json("fit kind.csv --target kind --penalty ridge --cv 2")
    again = run.json("fit kind.csv --target kind --penalty ridge --alpha", chosen["alpha"])
    assert again["objective"] == pytest.approx(chosen["objective"], rel=1e-5)
    assert again["classes"] == ["down", "up"]


@pytest.mark.parametrize(("factor", "hinted"), [(50, False), (200, True)])
def test_uneven_scales_get_a_hint(run, table, factor, hinted):
    table.drop(columns="kind").assign(b=table.b * factor, e=1).to_csv("s.csv", index=False)
    line = "fit s.csv --target y --alpha 0.1"
    assert ("--standardize" in run(line).stderr) == hinted
    assert not run(line, "--standardize").stderr
    assert not run(line, "--quiet").stderr


def test_an_empty_model_gets_a_hint(run, table):
    assert "Lower --alpha" in run("fit y.csv --target y --alpha 1000").stderr


def test_a_fit_that_does_not_converge_is_kept_and_exits_with_3(run):
    generator = np.random.default_rng(0)
    write_dataset("d.zarr", generator.normal(size=(40, 200)), generator.normal(size=40))
    result = run("fit d.zarr --alpha 1e-4 --max-iter 1 --strategy matrix_free -o m --quiet", code=3)
    assert "NOT converged" in result.stdout
    assert "Raise --max-iter" in result.stderr
    assert not load_model("m").converged_


def test_a_sparse_dataset_gives_the_dense_model(run, table):
    write_dataset("sparse.zarr", sp.csr_array(table[FEATURES].to_numpy()), table.y)
    dense, sparse = (run.json(f"fit {x} --alpha 0.1") for x in ("y.csv --target y", "sparse.zarr"))
    assert sparse["objective"] == pytest.approx(dense["objective"])


def test_a_checkpoint_serves_the_same_command_and_refuses_another(run, table):
    line = "fit y.csv --target y --checkpoint saved --cv"
    first = run.json(line, 2)
    assert run.json(line, 2)["objective"] == first["objective"]
    assert "differs in: folds" in run.error(line, 3)


def test_a_checkpoint_is_refused_for_a_large_temporary_copy(run, table, monkeypatch):
    monkeypatch.setattr(placement, "SMALL_BYTES", 100)
    assert "dask-ol2 convert" in run.error("fit y.csv --target y --checkpoint saved")


def test_a_job_on_a_scheduler_can_be_run_again(run, table, client):
    run("convert y.csv y.zarr --target y")
    here = run.json("fit y.zarr --alpha 0.1")
    job = (
        f"fit y.zarr --alpha 0.1 --checkpoint c -o m --force --scheduler {client.scheduler.address}"
    )
    first, second = run.json(job), run.json(job)
    assert first["objective"] == second["objective"] == pytest.approx(here["objective"])
    assert second["n_passes"] < first["n_passes"] == 1
    scored = run.json("predict m y.csv --scheduler", client.scheduler.address)
    assert scored["score"] == pytest.approx(run.json("predict m y.zarr")["score"])


@pytest.mark.slow
def test_small_data_stays_here_and_large_data_gets_a_cluster(run, table, monkeypatch):
    line = "fit y.csv --target y --alpha 0.1"
    assert "in this process" in run(line).stdout
    monkeypatch.setattr(placement, "SMALL_BYTES", 100)
    assert " local worker" in run(line).stdout


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--penalty ridge --l1-ratio 0.5", "--l1-ratio has no effect"),
        ("--sequence constant --q 0.2", "--q has no effect"),
        ("--alpha 1 --cv 3", "--cv has no effect"),
        ("--alpha nan", "--alpha"),
        ("--alpha 0", "--alpha"),
        ("--q 2", "--q"),
        ("--memory-limit lots", "--memory-limit"),
        ("--memory-limit 512", "--memory-limit must be at least"),
        ("--workers 10000000", "--workers"),
        ("--workers 2 --scheduler tcp://127.0.0.1:1", "--workers"),
    ],
)
def test_a_wrong_or_idle_flag_is_refused_before_the_data_is_opened(run, flags, named):
    assert named in run.error(f"fit absent.csv {flags}", code=2)


def test_data_that_cannot_be_fitted_gets_the_cause_and_the_flag(run, table):
    assert "--target" in run.error("fit y.csv")
    assert "absent.csv" in run.error("fit absent.csv")
    assert "--cv 60 or less" in run.error("fit y.csv --target y --cv 61")
    pd.DataFrame({"a": [1, 2, 3], "t": "same"}).to_csv("one.csv", index=False)
    assert "every row is 'same'" in run.error("fit one.csv --target t")
    pd.DataFrame({"a": [1, 2, 3], "t": list("pqr")}).to_csv("ids.csv", index=False)
    assert "differs in every row" in run.error("fit ids.csv --target t --alpha 1")


def test_the_output_is_checked_before_the_data_is_read(run, table):
    Path("m").write_text("precious")
    assert "--force" in run.error("fit absent.csv -o m")
    assert "no folder" in run.error("fit absent.csv -o nowhere/m")
    assert "not a plain file" in run.error("fit ../absent.csv -o . --force")
    assert "absent.csv" in run.error("fit absent.csv -o m --force")
    assert Path("m").read_text() == "precious"
    Path("link.csv").symlink_to("y.csv")
    assert "would change the input" in run.error("fit y.csv --target y -o link.csv --force")
