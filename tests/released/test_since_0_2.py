"""What releases from 0.2.0 on stored, and 0.1.0 could not, still opens."""

import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from dask_ol2 import load_model, open_dataset, save_model
from tests.cli.conftest import Shell
from tests.released import since_0_2 as write
from tests.released.since_0_2 import AGES, CODES, ROWS, SITES, VISITS
from tests.released.write import LABELS, X

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

ARCHIVES = sorted(path for path in Path(__file__).parent.glob("*.zip") if path.stem != "0.1.0")
ESTIMATORS = {name: (model, y) for name, model, y in write.estimators(LABELS)}


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.stem)
def archive(request):
    return request.param


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("kept", ["model", "pickle"])
def test_estimators_score_as_they_did_and_can_be_saved_and_fitted_again(expected, name, kept):
    path, (fresh, y) = Path(f"{name}.{kept}"), ESTIMATORS[name]
    model = load_model(path) if kept == "model" else pickle.loads(path.read_bytes())
    assert repr(model) == repr(fresh)
    save_model(model, "again.model")
    for each in model, load_model("again.model"):
        np.testing.assert_allclose(write.scores(each, X), expected[name], rtol=1e-10)
    np.testing.assert_allclose(write.scores(clone(model).fit(X, y), X), expected[name], atol=0.02)


@pytest.mark.parametrize("name", write.CHECKPOINTS)
def test_checkpoints_resume(expected, name):
    folder = Path(f"checkpoint {name}")
    for path in folder.iterdir():
        os.utime(path, (1, 1))
    coef = write.resumable(name, open_dataset("dense.zarr").X)
    np.testing.assert_allclose(coef, expected[folder.name])
    assert {path.stat().st_mtime for path in folder.iterdir()} == {1}  # no fit was done again


def test_a_dataset_of_text_columns_opens_whole(expected):
    data, doses = open_dataset("table.zarr"), ROWS % 5
    columns = {"age": AGES, "dose": np.where(doses, doses, doses[doses > 0].mean())}
    columns |= {f"site={site}": site == SITES for site in SITES}
    assert sorted(data.feature_names) == sorted(columns)
    np.testing.assert_allclose(data.X[:].T, [columns[name] for name in data.feature_names])
    np.testing.assert_array_equal([data.y[:], data.offset[:]], [VISITS, ROWS % 4 / 8])


def test_a_dataset_of_genotypes_opens_whole(expected):
    data = open_dataset("calls.zarr")
    counts, called = np.array([2, 0, 1, 0])[CODES.T], CODES.T != 1
    np.testing.assert_array_equal(np.asarray(data.X)[called], counts[called])
    assert data.feature_names == ["rs0", "rs1", "rs2", "rs3"]
    np.testing.assert_array_equal(data.y, np.loadtxt("few.fam", usecols=5))


@pytest.mark.parametrize("name", write.COMMANDS)
@pytest.mark.parametrize("converted", [False, True])
def test_the_command_s_models_predict_as_they_did(expected, name, converted):
    source = f"{name}.zarr" if converted else write.COMMANDS[name][0]
    run = Shell()
    run("predict", f"{name}.model", source, "-o", "again.csv")
    then, now = pd.read_csv(f"{name} predicted.csv"), pd.read_csv("again.csv")
    pd.testing.assert_frame_equal(now, then, rtol=1e-10)
