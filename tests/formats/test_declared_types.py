"""What a file says of its own columns and index is taken at its word."""

import anndata
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

from dask_ol2 import DataError, convert
from dask_ol2.datasets.preparation import Preparation
from tests.formats.support import read

CODES = ["250", "250.0", "250.00", "250"]
APART = [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 0]]


def for_model(path, features, **levels):
    return read(path, features=features, prepared=Preparation(levels=levels))


@pytest.mark.parametrize("kind", ["parquet", "xlsx"])
def test_codes_that_are_text_keep_their_spelling(tmp_path, kind):
    frame, path = pd.DataFrame({"code": CODES}), tmp_path / f"a.{kind}"
    (frame.to_parquet if kind == "parquet" else frame.to_excel)(path, index=False)
    found = read(path, categorical=("code",))
    assert (found.names, found.X) == (["code=250", "code=250.0", "code=250.00"], APART)
    assert for_model(path, ("code",), code=CODES[:3]).X == APART
    assert for_model(path, ("code",), code=["250", "7"]).X == [[1, 0]] * 4  # as 0.2.0 made it


def test_only_spellings_that_are_kept_apart_need_format_3(tmp_path):
    pd.DataFrame({"u": CODES, "v": ["1.0", "2.0"] * 2}).to_parquet(path := tmp_path / "a")
    convert(path, tmp_path / "both")
    assert convert(path, tmp_path / "v", drop="u").feature_names == ["v=1", "v=2"]
    assert len(convert(tmp_path / "both", tmp_path / "u", drop="v").feature_names) == 3
    marks = [zarr.open(tmp_path / name).attrs["dask_ol2"] for name in ("both", "v", "u")]
    assert [mark["format"] for mark in marks] == [3, 2, 3]


def test_a_text_table_keeps_spellings_apart_only_among_words(saved):
    numbers = read(saved("\n".join(["code", *CODES])), categorical=("code",))
    assert numbers.names == ["code=250"]
    assert "'250', '250.0', '250.00' are one number" in numbers.notes
    assert len(read(saved("\n".join(["code", *CODES, "V57"])), categorical=("code",)).names) == 4


def test_words_for_a_gap_in_typed_text_are_noted(tmp_path):
    pd.DataFrame({"land": ["NA", None, "DE", "DE"]}).to_parquet(tmp_path / "a")
    assert "'NA', '' are all taken for gaps" in read(tmp_path / "a").notes


def test_numbers_that_a_sheet_stores_as_text_are_noted(tmp_path):
    pd.DataFrame({"zip": ["01", "02"], "a": [1, 2]}).to_excel(tmp_path / "a.xlsx", index=False)
    assert "of 'zip' are stored as text" in read(tmp_path / "a.xlsx").notes


@pytest.mark.parametrize("kind", ["parquet", "h5ad", "zarr"])
@pytest.mark.filterwarnings("ignore:Writing zarr v2")
def test_categories_of_integers_are_levels_unless_a_model_took_them_for_numbers(tmp_path, kind):
    frame = pd.DataFrame({"batch": pd.Categorical([10, 2, 10, 0])}, index=list("pqrs"))
    path, options = tmp_path / f"a.{kind}", {}
    if kind == "parquet":
        frame.assign(g=1.0)[["g", "batch"]].to_parquet(path)
    else:
        cells = anndata.AnnData(np.ones((4, 1)), frame, pd.DataFrame(index=["g"]))
        getattr(cells, f"write_{kind}")(path)
        options = {"covariate": ("batch",)}
    found = read(path, **options)
    assert found.names == ["g", "batch=0", "batch=2", "batch=10"]
    assert found.X == [[1, 0, 0, 1], [1, 0, 1, 0], [1, 0, 0, 1], [1, 1, 0, 0]]
    assert for_model(path, ("g", "batch")).X == [[1, 10], [1, 2], [1, 10], [1, 0]]
    assert "--loss logistic" in read(path, target="batch").notes


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
@pytest.mark.filterwarnings("ignore:Writing zarr v2")
def test_raw_has_genes_of_its_own(tmp_path, kind):
    X, path = np.arange(6.0).reshape(2, 3), tmp_path / f"a.{kind}"
    cells = anndata.AnnData(X, pd.DataFrame(index=["p", "q"]), pd.DataFrame(index=list("abc")))
    cells.raw = cells
    getattr(cells[:, 1:2].copy(), f"write_{kind}")(path)
    found = read(path, layer="raw")
    assert (found.X, found.names, found.labels) == (X.tolist(), list("abc"), ["p", "q"])
    assert read(path, layer="raw", transpose=True).labels == list("abc")
    assert read(path, features=("c",), prepared=Preparation(layer="raw")).X == [[2], [5]]
    with pytest.raises(DataError, match="no layer 'counts'.*'raw'"):
        read(path, layer="counts")


@pytest.mark.slow
@pytest.mark.parametrize(
    "values",
    [[False, True], ["1", "2"], ["01", "1"], pd.Categorical([3, 10]), [3, 10], [0.5, 1.5]],
    ids=str,
)
def test_a_partitioned_folder_reads_as_one_file_does(tmp_path, values):
    frame = pd.DataFrame({"a": [1.0, 2, 3, 4], "key": pd.Series(values).repeat(2).array})
    frame.to_parquet(tmp_path / "file")
    frame.to_parquet(tmp_path / "folder", partition_cols=["key"])
    for options in {}, {"target": "key"}, {"id": "key"}:
        one, parts = (read(tmp_path / name, **options) for name in ("file", "folder"))
        rows = np.argsort([row[0] for row in parts.X])
        assert (parts.names, [parts.X[k] for k in rows]) == (one.names, one.X)
        assert (parts.classes, sorted(parts.labels or ())) == (
            one.classes,
            sorted(one.labels or ()),
        )


def test_partition_names_with_no_declared_type(tmp_path):
    table = pa.table({"a": [1, 2] * 2, "zip": ["01", "10"] * 2, "ill": [False, True] * 2})
    pq.write_to_dataset(table, tmp_path, partition_cols=["zip", "ill"])
    found = read(tmp_path)
    assert (found.names, found.X[0]) == (["a", "zip=01", "zip=10", "ill"], [1, 1, 0, 0])
    # Version 0.2 had a slope for the one, and levels for the other.
    old = for_model(tmp_path, ("zip", "ill"), ill=["false", "true"])
    assert old.X == [[1, 1, 0], [1, 1, 0], [10, 0, 1], [10, 0, 1]]


def test_a_range_index_labels_the_rows_of_each_file(tmp_path, saved):
    frame = pd.DataFrame({"a": [1.0, 2, 3, 4]}, pd.RangeIndex(10, 18, 2, name="pid"))
    (folder := tmp_path / "parts").mkdir()
    frame[:2].to_parquet(folder / "0.parquet")
    frame[2:].to_parquet(folder / "1.parquet", index=True)  # stored, and not described
    targets = str(saved("pid,y\n16,4\n14,3\n12,2\n10,1\n"))
    found = read(folder, target_file=targets, target="y")
    assert (found.labels, found.y) == (["10", "12", "14", "16"], [1, 2, 3, 4])
    frame.to_parquet(path := tmp_path / "whole")
    assert for_model(path, ("a",)).labels is None  # the model has no id to write
    frame.assign(y=frame["a"])[["y"]][::-1].to_parquet(second := tmp_path / "y")
    assert read(path, target_file=str(second)).y == [1, 2, 3, 4]


@pytest.mark.parametrize("kind", [pa.list_, pa.large_list, lambda item: pa.list_(item, 2)])
def test_a_column_of_lists_gives_a_feature_for_each_element(tmp_path, kind):
    lists = pa.array([[1, 2], [3, None], [5, 6]], kind(pa.float32()))
    table = pa.table({"v": lists, "tags": [[1], [], [2, 3]], "a": np.float32([7, 8, 9])})
    pq.write_table(table, path := tmp_path / "a", row_group_size=2)
    found = read(path, drop=("tags",), covariate=("v",), missing="mean")
    assert (found.names, found.covariates) == (["v[0]", "v[1]", "a"], ["v[0]", "v[1]"])
    assert (found.X, found.dtype) == ([[1, 2, 7], [3, 4, 8], [5, 6, 9]], np.float32)
    assert for_model(path, ("a", "v[0]")).X == [[7, 1], [8, 3], [9, 5]]
    with pytest.raises(DataError, match="row 2, column 'tags': its list has 0.*--drop tags"):
        read(path, missing="mean")


def test_a_missing_list_is_all_gaps_and_a_record_is_refused(tmp_path):
    pq.write_table(pa.table({"v": [None, [1, 2], None, [3, 6]]}), path := tmp_path / "a")
    assert read(path, missing="mean").X == [[2, 4], [1, 2], [2, 4], [3, 6]]
    pq.write_table(pa.table({"v": [{"type": 1, "values": [1.0]}]}), path)
    with pytest.raises(DataError, match="holds records.*vector_to_array"):
        read(path)
