"""What each release stored still opens. 0.1.0.zip is from commit 17d1071."""

import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import fsspec
import numpy as np
import pytest
import zarr
from sklearn.base import clone

from dask_ol2 import load_model, open_dataset, save_model, solve
from tests.released import write
from tests.released.write import LABELS, NAMES, SEQUENCE, WEIGHTS, X, Y

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

ESTIMATORS = dict(write.estimators())


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.zip")), ids=lambda path: path.stem)
def archive(request):
    return request.param


def unpickled(name):
    return pickle.loads(Path(f"{name}.pickle").read_bytes())


def test_datasets_open_whole(expected):
    dense, sparse, wide = (open_dataset(f"{name}.zarr") for name in ("dense", "sparse", "wide"))
    np.testing.assert_array_equal(dense.X[:], X)
    np.testing.assert_array_equal(dense.y[:], Y)
    np.testing.assert_array_equal(np.array(sparse.classes)[sparse.y[:]], LABELS)
    for data in dense, sparse:
        assert (data.feature_names, data.row_labels[:].tolist()) == (NAMES, LABELS.tolist())
        np.testing.assert_array_equal(data.sample_weight[:], WEIGHTS)
        fit = solve(data.X, Y, write.penalty())
        np.testing.assert_allclose(fit.coef, expected["result"], atol=1e-6)
    model = clone(ESTIMATORS["Ridge"]).set_params(sequence="bh").fit(X.T, SEQUENCE)
    np.testing.assert_allclose(model.predict(wide.X), model.predict(X.T))


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("kept", ["model", "pickle"])
def test_estimators_predict_as_they_did_and_can_be_saved_and_fitted_again(expected, name, kept):
    model = load_model(f"{name}.model") if kept == "model" else unpickled(name)
    assert repr(model) == repr(ESTIMATORS[name])
    assert (model.converged_, model.plan_.strategy) == (True, "gram")
    assert model.history_.gap[-1] == model.gap_
    save_model(model, "again.model")
    y = LABELS if "Classifier" in name else Y
    for each in model, load_model("again.model"), clone(model).fit(X, y):
        if "Classifier" in name:
            np.testing.assert_array_equal(each.predict(X), expected[name])
        else:
            np.testing.assert_allclose(each.predict(X), expected[name], atol=1e-3)


def test_a_pickled_estimator_takes_more_rows(expected):
    more = unpickled("Lasso").partial_fit(X[:9], -Y[:9])
    whole = clone(more).fit(np.r_[X, X[:9]], np.r_[Y, -Y[:9]])
    np.testing.assert_allclose(more.coef_, whole.coef_, atol=1e-4)


def test_pickled_results_and_penalties_work(expected):
    np.testing.assert_array_equal(unpickled("result").coef, expected["result"])
    np.testing.assert_array_equal(unpickled("path").coefs, expected["path"])
    assert unpickled("weighted").value(np.eye(6)[0]) == SEQUENCE[-1]
    fit = solve(X, Y, unpickled("ordered"))
    np.testing.assert_allclose(fit.coef, expected["result"], atol=1e-6)


@pytest.mark.skipif(
    not zarr.__version__.startswith("3.1."), reason="later zarrs cannot unpickle 3.1's arrays"
)
def test_a_pickled_dataset_works(expected):
    memory = fsspec.filesystem("memory")
    memory.put("dense.zarr", write.IN_MEMORY, recursive=True)
    try:
        data = unpickled("dataset")
        assert replace(data).feature_names == NAMES  # it has every field of today's
        fit = solve(data.X, data.y, unpickled("ordered"))
    finally:
        memory.rm(write.IN_MEMORY, recursive=True)
    np.testing.assert_allclose(fit.coef, expected["result"], atol=1e-6)


@pytest.mark.parametrize("name", write.CHECKPOINTS)
@pytest.mark.parametrize("finished", [True, False])
def test_checkpoints_resume(expected, name, finished):
    data, folder = open_dataset("dense.zarr"), Path(f"checkpoint {name}")
    if not finished:
        sorted(folder.glob("fit-*"))[-1].unlink()
    if finished or name not in write.STRATEGIES[1:]:
        shutil.rmtree("dense.zarr/X/c")  # so that the answer can only come from the checkpoint
    coef = write.resumable(name, data.X, data.y, folder)
    np.testing.assert_allclose(coef, expected[folder.name], atol=1e-12 if finished else 2e-3)


def test_a_checkpoint_of_arrays_is_still_theirs(expected):
    coef = write.resumable("gram", X, Y, "checkpoint arrays")
    np.testing.assert_array_equal(coef, expected["checkpoint arrays"])
