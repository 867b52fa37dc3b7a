"""A second file's rows go to the right rows, or the user is told."""

import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_ol2 import DataError, convert, write_dataset
from dask_ol2.formats.conversion import opened
from dask_ol2.formats.options import ReadOptions
from dask_ol2.formats.tables import joining
from dask_ol2.formats.text import lines
from tests.formats.support import read


@pytest.fixture
def join(saved):
    """Rows are parted by spaces. In every case the right target is ten times the feature a."""

    def run(data, second, role="target_file", **options):
        paths = saved(data.replace(" ", "\n"), "x.csv"), saved(second.replace(" ", "\n"), "y.csv")
        options = {"target": "y", **options} if role == "target_file" else options
        return read(paths[0], **{role: str(paths[1])}, **options)

    return run


@pytest.mark.parametrize(
    ("data", "second", "options", "key"),
    [
        (",s,a 1,p,1 2,q,2 3,r,3", ",s,y 1,r,30 2,p,10 3,q,20", {"drop": ("s",)}, "s"),
        (",s,a 1,p,1 2,q,2 3,r,3", ",s,y 1,r,30 2,p,10 3,q,20", {}, "s"),
        (",s,a 3,p,1 1,q,2 2,r,3", ",s,y 2,p,10 3,r,30 1,q,20", {}, "s"),
        ("id,a p,1 q,2 r,3", "age,who,y 7,r,30 8,p,10 9,q,20", {"id": "id"}, "id = who"),
        ("id,a 12,1 11,2 13,3", "id,y 11,20 13,30 12,10", {}, "id"),
        ("Id,a 1,1 2,2 3,3", "id,y 3,30 1,10 2,20", {"id": "Id"}, "Id"),
        (
            "FID,IID,a 1,7,1 1,8,2 2,9,3",
            "FID,IID,y 2,9,30 1,8,20 1,7,10",
            {"drop": ("FID,IID",)},
            "IID",
        ),
        (",a X1a,1 T.2,2 X3,3", "s,y T-2,20 3,30 1a,10", {}, "row names = s"),
        ("id,a 007,1 08,2 9,3", "id,y 9.0,30 7,10 8,20", {"id": "id"}, "id"),
        ("id,a P,1 Q,2 R,3", "id,y r,30 q,20 p,10", {"id": "id"}, "id"),
        ("a 1 2 3", "y 10 20 30", {}, None),
        (",a 0,1 1,2 2,3", ",y 1,10 2,20 3,30", {}, None),
        ("id,a p,1 q,2 r,3", "id,y r,10 r,20 p,30", {"id": "id", "join": "position"}, None),
        (",a 1,1 2,2 3,3", "n,y 3,30 1,10 2,20", {"join": "n"}, "row names = n"),
        (
            "u,v,a p,s,1 q,t,2 r,w,3",
            "u,v,y q,s,10 p,t,20 r,w,30",
            {"join": "v", "drop": ("u",)},
            "v",
        ),
    ],
)
def test_rows_are_matched_by_the_ids_that_are_shared(join, data, second, options, key):
    found = join(data, second, **options)
    assert (found.names, found.X, found.y) == (["a"], [[1], [2], [3]], [10, 20, 30])
    assert (found.joins, found.alerts) == ([(key, 3, 3)], "")


@pytest.mark.parametrize(
    ("data", "second", "alert"),
    [
        ("id,a p,1 q,2 r,3", "id,y s,10 t,20 u,30", ["'s'", "'p'", "by position"]),
        ("id,a 2,1 0,2 1,3", ",y 0,10 1,20 2,30", ["row numbers are no ids"]),
        (",a 0,1 1,2 2,3", ",y 2,30 0,10 1,20", ["only row numbers"]),
    ],
)
def test_a_guess_is_never_quiet(join, data, second, alert):
    found = join(data, second, id="id" if data.startswith("id") else None)
    assert found.y == [10, 20, 30]
    assert all(part in found.alerts for part in alert)


@pytest.mark.parametrize(
    ("data", "second", "options", "message"),
    [
        (
            "id,a p,1 q,2 r,3",
            "id,y q,1 p,2 q,3 r,4",
            {},
            "y.csv: line 2 and line 4 have the same id",
        ),
        ("id,a p,1 q,2 p,3", "id,y q,1 p,2", {}, "x.csv: line 4 has the id 'p' of an earlier row"),
        ("id,a p,1 q,2 r,3", "id,y r,NA p,2 q,4", {}, "y.csv: line 2: the target is missing"),
        ("id,a p,1 q,2 r,3", "id,y r,1 p,inf q,4", {}, "y.csv: line 3: the target is infinite"),
        (
            "id,a p,1 q,2 r,3",
            "id,y r,1 p,2",
            {},
            "y.csv: it has no row labelled 'q'.*--missing drop",
        ),
        ("id,a p,1 q,2", "id,y s,1 t,2", {"join": "id", "missing": "drop"}, "'s'.*'p'.*none match"),
        ("id,a p,1 q,2", "id,y p,1 q,2", {"join": "who"}, "--join 'who' needs that column"),
        ("id,v,a p,s,1 q,t,2", "id,v,y p,t,1 q,s,2", {}, "both match.*line 2.*--join"),
        (",a 1,1 2,2 3,3", "n,y 3,30 1,10 2,20", {"id": None}, "row numbers.*--join position"),
        (
            "who,a p,1 p,2 q,3 q,4",
            "who,y q,3 q,4 p,1 p,2",
            {"id": None},
            "not in the order.*line 2 has 'q'",
        ),
    ],
)
def test_what_would_be_a_guess_is_refused_with_the_file_at_fault(
    join, data, second, options, message
):
    with pytest.raises(DataError, match=message):
        join(data, second, **{"id": "id", **options})


def test_ids_that_match_only_further_on_are_not_matched_by_position(join, monkeypatch):
    monkeypatch.setattr(joining, "FIRST_ROWS", 2)
    with pytest.raises(DataError, match="not in the order"):
        join("id,a p,1 q,2 r,3 s,4", "id,y s,40 r,30 t,1 u,2", id="id")


def test_rows_with_no_partner_can_be_left_out(join):
    found = join("id,a p,1 q,2 r,3", "id,y z,0 r,30 p,10", missing="drop")
    assert (found.y, found.labels, found.joins) == ([10, 30], ["p", "r"], [("id", 2, 3)])
    assert "dropped 1 of 3 rows" in found.notes


@pytest.mark.slow
@settings(max_examples=30)
@given(
    seed=st.integers(0, 10**6), style=st.sampled_from(["s{}", "{}", "{}-A"]), index=st.booleans()
)
def test_any_shuffle_and_subset_agrees_with_pandas(seed, style, index):
    rng = np.random.default_rng(seed)
    ids = [style.format(k) for k in 100 + rng.permutation(50)]
    data = pd.DataFrame({"sample": ids, "a": rng.normal(size=50)})
    facts = {"y": rng.normal(size=50), "age": rng.integers(20, 60, 50), "sex": ["F", "M"] * 25}
    second = pd.DataFrame({"sample": ids, **facts}).sample(45, random_state=seed)
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(lines, "TEXT_BYTES", 300):
        data.to_csv(x := Path(folder) / "x.csv", index=index)
        second.reset_index(drop=True).to_csv(y := f"{folder}/y.csv", index=index)
        found = read(x, target="y", target_file=y, covariate_file=y, missing="drop")
    expected = data.merge(second)
    assert (found.names, found.covariates) == (["a", "age", "sex=F", "sex=M"], ["age", "sex"])
    np.testing.assert_allclose(found.y, expected.y)
    np.testing.assert_allclose(found.X, pd.get_dummies(expected[["a", "age", "sex"]]).astype(float))


def test_a_covariate_file_gives_the_columns_that_are_asked_for(join):
    data, second = "id,a,b p,1,0 q,2,1 r,3,0", "FID,id,age,lab 1,r,7,2 1,p,5,1 2,q,6,1"
    found = join(data, second, "covariate_file", covariate=("b",), categorical=("lab",))
    assert (found.names, found.covariates) == (
        ["a", "b", "age", "lab=1", "lab=2"],
        ["b", "age", "lab"],
    )
    assert found.X == [[1, 0, 5, 1, 0], [2, 1, 6, 1, 0], [3, 0, 7, 0, 1]]
    for options in {"covariate": ("age",)}, {"drop": ("lab",)}:
        assert join(data, second, "covariate_file", **options).names == ["a", "b", "age"]
    with pytest.raises(DataError, match="y.csv: line 2, column 'age': a value is missing"):
        join(data, second.replace("7", ""), "covariate_file")
    with pytest.raises(DataError, match="y.csv: its column 'b' is in .*x.csv too"):
        join(data, second.replace("age", "b"), "covariate_file")


def test_numbers_over_the_samples_are_their_ids(saved):
    second = str(saved("sample,y\n104,8\n103,6\n102,4\n", "p.csv"))
    for corner in "gene", "anything":
        path = saved(f"{corner},102,103,104\ng1,2,3,4\ng2,10,30,20\n")
        found = read(path, transpose=True, target_file=second, target="y")
        assert (found.names, found.y) == (["g1", "g2"], [4, 6, 8])
    assert read(saved("g1,2,3,4\ng2,10,30,20\n"), transpose=True).names == ["g1", "g2"]


def test_a_store_is_not_copied_for_its_target_and_covariates(saved, tmp_path):
    calls = np.array([[0, 1], [2, 0], [1, 1]], np.int8)
    write_dataset(tmp_path / "store", calls, None, row_labels=["1", "2", "3"])
    second = str(saved("id,y,sex\n3,30,F\n1,10,M\n2,20,F\n"))
    options = {"target_file": second, "target": "y", "covariate_file": second}
    found = read(tmp_path / "store", **options)
    assert (found.layout, found.y, found.covariates) == ("stacked", [10, 20, 30], ["sex"])
    copied = convert(tmp_path / "store", tmp_path / "copy", **options)
    assert found.names == copied.feature_names == ["x1", "x2", "sex=F", "sex=M"]
    assert found.X == copied.X[:].tolist() == [[0, 1, 0, 1], [2, 0, 1, 0], [1, 1, 1, 0]]
    saved("id,y,sex\n3,30,F\n1,10,F\n")
    assert read(tmp_path / "store", missing="drop", **options).X == [[0, 1, 1], [1, 1, 1]]


@pytest.mark.parametrize("rows", ["3b,9 3B,1 k,2", "3B,1 k,2 3b,9"])
def test_an_id_does_not_take_the_row_of_its_namesake_in_another_case(join, rows):
    found = join(f"id,a {rows}", "id,y k,20 3B,10", id="id", missing="drop")
    assert (found.labels, found.y) == (["3B", "k"], [10, 20])


def test_namesakes_that_are_far_apart(join, small_blocks):
    between = " ".join(f"s{k},0" for k in range(200))
    targets, options = f"id,y {between} 3B,10", {"id": "id", "missing": "drop"}
    assert join(f"id,a 3B,1 {between} 3b,9", targets, **options).labels[-1] == "s199"
    with pytest.raises(DataError, match="Add a row for '3b'"):
        join(f"id,a 3b,9 {between} 3B,1", targets, **options)
    assert join(f"id,a 3b,9 {between} 3B,1", f"{targets} 3b,", **options).labels[0] == "s0"
    assert "such as '3B' to '3b'" in join(f"id,a 3b,9 {between}", targets, **options).notes


@pytest.mark.parametrize(
    "text",
    [
        "FID IID y\nf q Control\nf p Case\n",
        "#FID IID y\nf\tq\tControl\nf\tp\tCase\n",
        "FID\tIID\ty\nf q Control\nf  p\tCase\n",
        '"y"\n"q" "Control"\n"p" "Case"\n',
    ],
)
def test_words_that_spaces_part(saved, text):
    found = read(
        saved("IID,a\np,1\nq,2\n"), id="IID", target="y", target_file=str(saved(text, "y"))
    )
    assert found.y == ["Case", "Control"]


def test_one_column_of_classes_may_have_spaces(saved):
    classes = ["B cell", "T cell"] * 3
    second = str(saved("\n".join(["cell type", *classes]), "y"))
    assert read(saved("a\n1\n2\n3\n4\n5\n6\n"), target_file=second).y == classes


@pytest.mark.parametrize(
    ("text", "y"),
    [
        ("f p x\nf q z\nf r w\n", ["x", "z", "w"]),
        ("FID IID y\nf p x\nf q y\nf r x\n", ["x", "y", "x"]),
        ("FID IID y\nf p 1.5 spare\nf q Na\nf r 3\n", [1.5, 3]),
    ],
)
@pytest.mark.filterwarnings("ignore::dask_ol2.DataWarning")
def test_a_cohorts_second_file_is_read_as_plink_reads_it(saved, text, y):
    saved("1 rs1 0 10 A G\n", "a.bim")
    saved("".join(f"f {name} 0 0 1 -9\n" for name in "pqr"), "a.fam")
    options = ReadOptions(target_file=str(saved(text, "y.txt")))
    with opened(saved(b"\x6c\x1b\x01\x38", "a.bed"), options) as data:
        assert [data.classes[k] if data.classes else k for k in data.y.tolist()] == y
