"""At prediction, a column with no coefficient may be absent, or hold anything."""

import anndata
import numpy as np
import pandas as pd
import pytest

from dask_ol2 import DataError, write_dataset
from dask_ol2.datasets.preparation import Preparation
from dask_ol2.formats.tables import preparing
from tests.formats.support import read

MODEL = {
    "features": ("gone", "a", "site", "odd", "b"),
    "prepared": Preparation(levels={"site": ["n", "s"]}),
    "unused": frozenset({"gone", "site", "odd"}),
}
NAMES = ["gone", "a", "site=n", "site=s", "odd", "b"]


@pytest.mark.parametrize("kind", ["csv", "turned", "parquet", "xlsx", "h5ad", "zarr", "dataset"])
@pytest.mark.filterwarnings("ignore:Writing zarr v2")
def test_in_every_named_format(tmp_path, kind):
    frame = pd.DataFrame({"b": [3.0, 4], "odd": [np.nan, np.inf], "a": [1.0, 2]}, index=["p", "q"])
    path, with_site = tmp_path / f"a.{kind}", frame.assign(site=["new", "n"])
    {
        "csv": lambda: with_site.assign(odd=["word", ""]).to_csv(path),
        "turned": lambda: with_site.T.to_csv(path),
        "parquet": lambda: with_site.to_parquet(path),
        "xlsx": lambda: with_site.to_excel(path),
        "h5ad": lambda: anndata.AnnData(frame).write_h5ad(path),
        "zarr": lambda: anndata.AnnData(frame).write_zarr(path),
        "dataset": lambda: write_dataset(
            path, frame[["b", "a"]].to_numpy(), [0, 1], feature_names=["b", "a"]
        ),
    }[kind]()
    found = read(path, transpose=kind == "turned", **MODEL)
    assert (found.names, found.X) == (NAMES, [[0, 1, 0, 0, 0, 3], [0, 2, 0, 0, 0, 4]])
    assert "not needed: 'gone'" in found.notes
    assert "never saw" not in found.notes


@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.parametrize("is_large", [False, True])
def test_a_model_may_need_no_column_at_all(tmp_path, monkeypatch, kind, is_large):
    if is_large:
        monkeypatch.setattr(preparing, "BLOCK_BYTES", 1)
    frame, path = pd.DataFrame({"other": [1, 2, 3]}), tmp_path / "a"
    getattr(frame, f"to_{kind}")(path, index=False)
    found = read(path, **MODEL | {"unused": frozenset(MODEL["features"])})
    assert found.X == [[0] * 6] * 3


def test_a_used_column_is_needed_and_no_other_stands_in(saved):
    with pytest.raises(DataError, match="lacks 1 of the model's 5 features: 'b'"):
        read(saved("a,odd\n1,2\n"), **MODEL)
    twins = {"features": ("Abc", "ABC"), "unused": frozenset({"ABC"})}
    assert read(saved("Abc,z\n1,2\n"), **twins).X == [[1, 0]]
    with pytest.raises(DataError, match="'ABC' fits several features"):
        read(saved("ABC,z\n1,2\n"), **twins)


def test_columns_with_no_names_must_all_be_there(saved):
    with pytest.raises(DataError, match="lacks 1.*no names"):
        read(saved("1.5,2\n3,4\n"), features=("x1", "x2", "x3"), unused=frozenset({"x3"}))


def test_an_unused_column_still_joins_a_second_file(saved):
    targets = str(saved("pid,y\n8,20\n7,10\n", "y.csv"))
    model = {"features": ("pid", "a"), "unused": frozenset({"pid"})}
    assert read(saved("pid,a\n7,1\n8,2\n"), target_file=targets, target="y", **model).y == [10, 20]
