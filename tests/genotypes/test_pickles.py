"""What release 0.2.0 pickled still opens, though the modules that it names have moved."""

import pickle
import shutil
from pathlib import Path

import fsspec
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dask_ol2 import open_dataset
from tests.genotypes.released import CODES, FOLDER, TRAIT, write_set
from tests.genotypes.support import imputed

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("pickled_by_0.2.0.zip"), tmp_path)
    monkeypatch.chdir(tmp_path)
    memory = fsspec.filesystem("memory")
    memory.put("calls.zarr", f"{FOLDER}/calls.zarr", recursive=True)
    yield
    memory.rm(FOLDER, recursive=True)


def test_a_pickled_model_finds_its_variants_in_another_order_with_swapped_alleles():
    content = Path("model.pickle").read_bytes()
    assert b"dask_ol2.data.variants" in content
    swapped = np.array([3, 1, 2, 0])[CODES[::-1]]
    write_set("other", swapped, [f"1 rs{j} 0 {500 + j} G A" for j in (3, 2, 1, 0)])
    predicted = pickle.loads(content).predict(open_dataset("other.bed").X)
    assert_allclose(predicted, np.load("predicted.npy"), rtol=1e-10)


def test_a_pickled_cohort_gives_its_calls_and_can_be_predicted():
    content = Path("cohort.pickle").read_bytes()
    assert b"dask_ol2.data.sources.genotypes" in content
    assert b"dask_ol2.data.sources.call_files" in content
    data, model = pickle.loads(content), pickle.loads(Path("model.pickle").read_bytes())
    assert_allclose(np.asarray(data.X), imputed(np.array([2, np.nan, 1, 0])[CODES.T]))
    assert_allclose(data.y, TRAIT)
    assert data.feature_names == ["rs0", "rs1", "rs2", "rs3"]
    assert_allclose(model.predict(data.X), np.load("predicted.npy"), rtol=1e-10)
