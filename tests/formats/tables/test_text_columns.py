"""Text becomes indicators, as pandas makes them, in every format."""

import io
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_ol2 import DataError, convert, open_dataset
from dask_ol2.formats.tables import levels
from dask_ol2.formats.text import kinds, lines
from tests.formats.support import dense, read

PEOPLE = "age,sex,site,y\n30,F,north,1.2\n41,M,south,3.1\n52,,south,2.4\n38,M,north,2.6\n"
NAMES = ["age", "sex=F", "sex=M", "sex=NA", "site=north", "site=south"]
ROWS = [[30, 1, 0, 0, 1, 0], [41, 0, 1, 0, 0, 1], [52, 0, 0, 1, 0, 1], [38, 0, 1, 0, 1, 0]]
WORDS = ["a", "é", "b c", "x,y", 'say "no"', "=cmd", "p;q", "#1", "two\nlines", "Z=1"]


def by_pandas(frame):
    """Means in the gaps of numbers, and indicators in each text column's place."""
    parts = [
        pd.get_dummies(column.fillna("NA"), prefix=name, prefix_sep="=")
        if not pd.api.types.is_numeric_dtype(column)
        else column.fillna(column.mean())
        for name, column in frame.items()
    ]
    return pd.concat(parts, axis=1).astype(float)


def assert_agrees(found, frame):
    expected = by_pandas(frame)
    assert sorted(found.names) == sorted(expected.columns)
    np.testing.assert_allclose(found.X, expected[found.names], rtol=1e-12)


@pytest.mark.parametrize("kind", ["csv", "parquet", "dictionary", "xlsx", "ods", "turned"])
def test_every_table_format_gives_the_same_indicators(tmp_path, kind):
    frame, path = pd.read_csv(io.StringIO(PEOPLE)), tmp_path / f"people.{kind}"
    {
        "csv": lambda: frame.to_csv(path, index=False),
        "parquet": lambda: frame.to_parquet(path),
        "dictionary": lambda: frame.astype({"sex": "category"}).to_parquet(path),
        "xlsx": lambda: frame.to_excel(path, index=False),
        "ods": lambda: frame.to_excel(path, index=False),
        "turned": lambda: frame.set_axis(list("pqrs")).T.to_csv(path),
    }[kind]()
    found = read(path, target="y", transpose=kind == "turned")
    assert (found.names, found.X, found.y) == (NAMES, ROWS, [1.2, 3.1, 2.4, 2.6])


@pytest.mark.slow
@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    words=st.lists(st.sampled_from(WORDS), min_size=1, max_size=6, unique=True),
    gaps=st.sampled_from([0, 0.2, 0.9]),
    block=st.sampled_from([90, 701, 2**20]),
    saving=st.sampled_from([("utf-8", ","), ("utf-16", "\t"), ("cp1252", ";"), None]),
)
def test_a_round_trip_agrees_with_pandas(seed, words, gaps, block, saving):
    rng, n = np.random.default_rng(seed), 60
    frame = pd.DataFrame({"u": rng.choice(words, n), "a": rng.normal(size=n).round(4)})
    frame = frame.assign(late=None, b=rng.integers(9, size=n), v=rng.choice(words, n))
    frame = frame.mask((rng.random(frame.shape) < gaps) & [True, True, False, False, True])
    frame.loc[n - 1, ["u", "a", "late", "v"]] = ["last", 0.5, "only here", "last"]
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(lines, "TEXT_BYTES", block),
        mock.patch.object(kinds, "FIRST_BYTES", 40),
    ):
        path = Path(folder) / "table"
        if saving:
            frame.to_csv(path, index=False, encoding=saving[0], sep=saving[1])
        else:
            frame.to_parquet(path, row_group_size=7)
        assert_agrees(read(path, missing="mean"), frame)


@pytest.mark.parametrize("name", ["ames_train", "ames_test", "penguins"])
def test_public_tables_agree_with_pandas(data_folder, name):
    path = data_folder / "tables" / f"{name}.csv"
    frame = pd.read_csv(path, keep_default_na=False, na_values=["", "NA"])
    assert_agrees(read(path, missing="mean"), frame)


@pytest.mark.slow
def test_many_levels_stay_sparse(saved):
    codes = np.arange(6000) % 1500
    found = read(saved("a,town\n" + "".join(f"{k % 7},t{k:04}\n" for k in codes)))
    assert found.layout == "csr_matrix"
    np.testing.assert_array_equal(found.X, np.c_[codes % 7, np.eye(1500)[codes]])


def test_a_table_may_be_all_text_and_dropped_rows_leave_no_level(saved):
    found = read(saved("u,y\nred,1\nblue,2\nred,3\ngreen,\nblue,0\n"), target="y", missing="drop")
    assert (found.names, found.X) == (["u=blue", "u=red"], [[0, 1], [1, 0], [0, 1], [1, 0]])


def test_codes_become_levels_in_the_order_of_their_numbers(saved, tmp_path):
    values = np.array([[10, 0.5], [9, 1], [10, 2], [np.nan, 3]])
    np.save(tmp_path / "X.npy", values)
    pd.DataFrame(values, columns=["x1", "x2"]).to_parquet(tmp_path / "X.parquet")
    text = saved("x1,x2\n10,0.5\n9,1\n10.0,2\n,3\n")
    for path in text, tmp_path / "X.npy", tmp_path / "X.parquet":
        found = read(path, categorical=("x1",))
        assert found.names == ["x1=9", "x1=10", "x1=NA", "x2"]
        assert found.X == [[0, 1, 0, 0.5], [1, 0, 0, 1], [0, 1, 0, 2], [0, 0, 1, 3]]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("1 2 oops 4 5 6", "line 4, column 'u': 'oops' is not a number.*--categorical"),
        ("n.d. n.d. n.d. n.d. 1.5 2.5", "line 2, column 'u': 'n.d.' is not a number"),
        ("s1 s2 s3 s4 s5 s6", "differs in nearly every row.*'s1' on line 2.*--id u.*--drop u"),
        ("2020-01-02 2020-01-02 2020-03-04 " * 2, "dates or times.*--drop u"),
        ("1/2/20 1/2/20 12/3/21 " * 2, "dates or times"),
        ("5% 5% 10% " * 2, "numbers with a unit.*'5%'"),
        ("$5 $5 $7.50 " * 2, "numbers with a unit"),
        (" ".join(f"{k // 2}kg" for k in range(24)), "numbers with a unit"),
    ],
)
def test_text_that_is_no_category_is_refused_unless_asked_for(saved, cells, message):
    path = saved("a,u\n" + "".join(f"{k},{cell}\n" for k, cell in enumerate(cells.split())))
    with pytest.raises(DataError, match=message):
        read(path)
    assert len(read(path, categorical=("u",)).names) == 1 + len(set(cells.split()))


def test_the_limits_on_levels(saved, monkeypatch):
    with pytest.raises(DataError, match="limit of 500 characters.*line 3"):
        read(saved(f"a,u\n1,x\n2,{'long ' * 200}\n3,x\n"))
    monkeypatch.setattr(levels, "MAX_LEVELS", 3)
    with pytest.raises(DataError, match="'u' holds more than the limit of 3 levels"):
        read(saved("a,u\n" + "1,p\n1,q\n1,r\n1,s\n" * 3), categorical=("u",))


def test_spellings_are_noted_and_a_clash_of_names_is_refused(saved):
    assert "letter case" in read(saved("a,u\n1,Yes\n2,yes\n3,Yes\n4,Yes\n")).notes
    with pytest.raises(DataError, match="'u=x' would name both"):
        read(saved("u=x,u\n1,x\n2,x\n"))


def test_a_list_may_have_commas_and_so_may_a_name(saved):
    path = saved('a,b,"a,b",c\n1,2,3,4\n5,6,7,8\n')
    assert read(path, drop=("a,b",)).names == ["a", "b", "c"]
    assert read(path, drop=("a, c",)).names == ["b", "a,b"]
    with pytest.raises(DataError, match="no column 'z' for --drop"):
        read(path, drop=("a,z",))


def test_a_dataset_keeps_its_levels_and_has_format_2_only_for_those(saved, tmp_path):
    convert(saved(PEOPLE), tmp_path / "text", target="y")
    convert(saved(PEOPLE), tmp_path / "plain", target="y", drop=["sex", "site"])
    marks = [zarr.open(tmp_path / name).attrs["dask_ol2"] for name in ("text", "plain")]
    assert [mark["format"] for mark in marks] == [2, 1]
    again = convert(tmp_path / "text", tmp_path / "again", drop="site")
    assert (again.feature_names, dense(again.X).tolist()) == (NAMES[:4], [r[:4] for r in ROWS])
    assert read(tmp_path / "text", target="site").y == ["north", "south", "south", "north"]
    marks[0]["preparation"]["levels"]["sex"].pop(0)
    marks[0]["preparation"]["levels"]["site"].reverse()
    zarr.open(tmp_path / "text").attrs["dask_ol2"] = marks[0]
    with pytest.raises(DataError, match="damaged: its levels do not fit"):
        open_dataset(tmp_path / "text")


def test_convert_checks_its_keywords(saved, tmp_path):
    path, store = saved(PEOPLE), tmp_path / "store"
    with pytest.raises(TypeError, match="no option 'taget'. Did you mean 'target'"):
        convert(path, store, taget="y")
    with pytest.raises(TypeError, match="drop must be a string or a list"):
        convert(path, store, drop=[1])
    assert convert(path, store, target_file=saved("4\n3\n2\n1\n", "y"), missing=None).y[0] == 4
    with pytest.raises(FileExistsError, match="force=True"):
        convert(path, store)
    assert convert(path, store, force=True).y is None


def test_semicolons_are_found_where_decimal_commas_part_more_numbers(tmp_path):
    (path := tmp_path / "t.csv").write_text(
        "id;age;site;y\na1;30,5;Oslo;1,5\na2;52;Oslo;2,25\na3;47;Lima;4,5\na4;33;Lima;0,5\n"
    )
    found = read(path, id="id", target="y")
    assert (found.X[0], found.y) == ([30.5, 0, 1], [1.5, 2.25, 4.5, 0.5])
