"""A merged cell's value is that of every cell of data that it covers."""

import openpyxl
import pandas as pd
import pytest

from dask_ol2 import convert
from dask_ol2.datasets.preparation import Preparation
from tests.formats.support import read


def sheet(path, rows, *merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


@pytest.mark.parametrize("kind", ["xlsx", "ods"])
def test_the_groups_that_pandas_merges(tmp_path, kind):
    frame = pd.DataFrame({"site": list("nnnss"), "dose": [1, 1, 2, 3, 3], "k": range(5), "a": 0.5})
    frame.set_index(["site", "dose", "k"]).to_excel(path := tmp_path / f"a.{kind}")
    expected = pd.get_dummies(frame, prefix_sep="=")
    found = read(path)
    assert expected[found.names].to_numpy(float).tolist() == found.X


def test_merges_that_are_only_for_looks_add_no_rows_or_columns(tmp_path):
    rows = [["Title"], ["a", None, "b"], [], [1, None, 2], [], [3, None, 4]]
    path = sheet(tmp_path / "a.xlsx", rows, "A1:C1", "A2:B3", "C2:C3", "A4:B5", "C4:C5", "A6:B6")
    found = read(path)
    assert (found.names, found.X) == (["a", "b"], [[1, 2], [3, 4]])


def test_classes_that_are_merged_across_the_samples(tmp_path):
    rows = [
        ["gene", *"pqrs"],
        ["kind", "ill", None, "well"],
        ["g1", 1, 2, 3, 4],
        ["g2", 5, 6, 7, 8],
    ]
    path = sheet(tmp_path / "a.xlsx", rows, "B2:C2", "D2:E2")
    assert read(path, transpose=True, target="kind").y == ["ill", "ill", "well", "well"]


def test_a_model_that_learnt_from_the_gaps_still_gets_them(tmp_path):
    rows = [["site", "a"], ["n", 1], [None, 2], [None, 3], [None, 4]]
    path = sheet(tmp_path / "a.xlsx", rows, "A2:A3")
    old = Preparation(levels={"site": ["n", "NA"]})
    found = read(path, features=("site",), prepared=old)
    assert found.X == [[1, 0], [0, 1], [0, 1], [0, 1]]
    assert "Fit it again" in found.alerts
    new = convert(path, tmp_path / "a.zarr")._preparation
    assert read(path, features=("site",), prepared=new).X == [[1, 0], [1, 0], [0, 1], [0, 1]]
