"""What releases from 0.3.0 on stored, and 0.2.0 could not, still opens."""

import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from sklearn.base import clone

from dask_ol2 import __version__, load_model, open_dataset, save_model
from tests.cli.conftest import Shell
from tests.released import since_0_3 as write
from tests.released.since_0_2 import ROWS, SITES, VISITS
from tests.released.since_0_3 import SPLITS, SURVIVAL
from tests.released.write import LABELS, X, Y

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

EARLIER = "0.1.0", "0.2.0"
ARCHIVES = [path for path in Path(__file__).parent.glob("*.zip") if path.stem not in EARLIER]
ESTIMATORS = {name: rest for name, *rest in write.estimators(Y, LABELS)}


@pytest.fixture(params=sorted(ARCHIVES), ids=lambda path: path.stem)
def archive(request):
    return request.param


def test_there_is_an_archive_of_this_version():
    assert __version__ in [path.stem for path in ARCHIVES]


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("kept", ["model", "pickle"])
def test_estimators_score_as_they_did_and_can_be_saved_and_fitted_again(expected, name, kept):
    path, (fresh, y, arguments) = Path(f"{name}.{kept}"), ESTIMATORS[name]
    model = load_model(path) if kept == "model" else pickle.loads(path.read_bytes())
    assert repr(model) == repr(fresh)
    save_model(model, "again.model")
    for each in model, load_model("again.model"):
        np.testing.assert_allclose(write.scores(each, X, arguments), expected[name], rtol=1e-10)
    again = clone(model).fit(X, y, **arguments)
    np.testing.assert_allclose(write.scores(again, X, arguments), expected[name], atol=0.02)


def test_a_pickled_selector_keeps_its_discoveries(expected):
    selector = pickle.loads(Path("Selector.pickle").read_bytes())
    assert selector.discoveries_[0].leader == 0
    np.testing.assert_array_equal(selector.transform(X), expected["Selector"])


@pytest.mark.parametrize("name", write.CHECKPOINTS)
def test_checkpoints_resume(expected, name):
    folder = Path(f"checkpoint {name}")
    for path in folder.rglob("*fit-*"):
        os.utime(path, (1, 1))
    found = write.resumable(name, open_dataset("dense.zarr").X, Y)
    np.testing.assert_allclose(found, expected[folder.name], atol=1e-9)
    assert {path.stat().st_mtime for path in folder.rglob("*fit-*")} == {1}  # none was done again


def test_datasets_keep_their_marks_and_targets(expected):
    np.testing.assert_array_equal(open_dataset("traits.zarr").y[:].T, [SURVIVAL[:, 0], VISITS])
    np.testing.assert_array_equal(zarr.open_array("traits.zarr/split", mode="r")[:], SPLITS)
    marks = zarr.open_group("relapse.zarr", mode="r")
    for name, values in ("strata", SITES), ("group", ROWS // 2), ("event", SURVIVAL[:, 1]):
        assert marks[name][:].tolist() == list(map(str, values))


@pytest.mark.parametrize("name", write.READING)
def test_the_command_fits_those_datasets_as_it_did_their_table(expected, name):
    Shell()("fit", f"{name}.zarr", *write.FITTING[name], "-o", "again.model")
    then, now = load_model(f"{name}.model"), load_model("again.model")
    np.testing.assert_allclose(now.coef_, then.coef_, atol=0.02)


@pytest.mark.parametrize("name", write.READING)
@pytest.mark.parametrize("converted", [False, True])
def test_the_command_s_models_predict_as_they_did(expected, name, converted):
    source = f"{name}.zarr" if converted else "study.csv"
    Shell()("predict", f"{name}.model", source, "-o", "again.csv")
    then, now = pd.read_csv(f"{name} predicted.csv"), pd.read_csv("again.csv")
    pd.testing.assert_frame_equal(now, then, rtol=1e-10)
