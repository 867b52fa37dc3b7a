import bz2
import csv
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_ol2.datasets import spool, writer
from dask_ol2.errors import DataError
from dask_ol2.formats import delimited
from dask_ol2.formats.tables import assembly
from dask_ol2.formats.text import layout, lines
from tests.formats.support import read

CLEAN = "größe,b,y\n1.5,-2,10\n0.25,4,20\n3,5.75,30\n"
X, Y = [[1.5, -2], [0.25, 4], [3, 5.75]], [10, 20, 30]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SAME = {
    "clean": CLEAN,
    "no last line end": CLEAN.strip(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr crlf": CLEAN.replace("\n", "\r\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": 'größe,b,y\n"1,5",-2,10\n"0,25",4,20\n3,"5,75",30\n',
    "excel's hint": "sep=;\n" + EUROPEAN,
    "runs of spaces": "  größe    b  y\n 1.5  -2 10 \n0.25 \t 4   20\n3 5.75 30\n",
    "spaces after commas": CLEAN.replace(",", " , "),
    "quoted": '"größe", "b","y"\n"1.5", "-2","10"\n"0.25", "4","20"\n"3", "5.75","30"\n',
    "title": "Results of the study\n\n" + CLEAN,
    "title with a time": "Exported 12:30\n" + CLEAN,
    "a long preamble": "Some words\n" * 12 + CLEAN,
    "keys and values above": "Rows,3,3\nDate,2024,1\n" + CLEAN,
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "title with a comma": "Berlin, 2024\n" + CLEAN,
    "padded title": "Results;;\n;;\n" + EUROPEAN,
    "comments": '# one, "two\n#a,b,c\n' + CLEAN.replace("\n3", "\n# late\n3"),
    "commented header": "# " + CLEAN,
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "empty columns in the rows only": CLEAN.replace("0\n", "0,\n"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.split()),
    "signs and exponents": "größe,b,y\n+1.5,−2,1e1\n.25,4.,20\n3,575E-2,30\n",
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("kind", SAME)
def test_a_file_as_people_save_it_equals_the_clean_one(saved, kind):
    found = read(saved(SAME[kind]), target=" Y ")
    assert (found.X, found.y, found.names, found.target_name) == (X, Y, ["größe", "b"], "y")


def test_only_assumptions_are_noted(saved):
    assert read(saved(CLEAN), target="y").notes == ""
    assert "Windows-1252" in read(saved(SAME["windows-1252"])).notes
    assert "Results of the study" in read(saved(SAME["title"])).notes
    assert "'Total'" in read(saved("n,a\np,1\nq,2\nTotal,3\n"), id="n").notes


def test_columns_with_no_header_are_numbered(saved):
    found = read(saved(CLEAN.partition("\n")[2]), target="x3")
    assert (found.X, found.y, found.names) == (X, Y, ["x1", "x2"])
    assert "no header" in found.notes


def test_a_header_of_numbers_is_told_from_data(saved):
    assert read(saved(pd.DataFrame(X).to_csv(index=False))).X == X
    assert read(saved("400,402,y\n1,2,3\n4,5,6\n"), target="y").names == ["400", "402"]
    assert read(saved("400,402\n1,2\n"), header=True).X == [[1, 2]]
    assert read(saved("0,1\n1,2.5\n"), header=False).X == [[0, 1], [1, 2.5]]


@pytest.mark.parametrize(
    "content",
    [
        ",a,y\n7,1.5,2\n8,3,4\n",
        "Unnamed: 0,a,y\n7,1.5,2\n8,3,4\n",
        '"","a","y"\n"7",1.5,2\n"8",3,4\n',
        '"a" "y"\n"7" 1.5 2\n"8" 3 4\n',
        "a\ty\n7\t1.5\t2\n8\t3\t4\n",
    ],
)
def test_an_index_of_pandas_or_r_labels_the_rows(saved, content):
    found = read(saved(content), target="y")
    assert (found.X, found.y, found.labels) == ([[1.5], [3]], [2, 4], ["7", "8"])


def test_roles_and_a_text_target(saved):
    path = saved("id,=SUM(A1),w,note,class\n007,1,2,x,yes\n008,3,0.5,,None\n")
    found = read(path, target="class", id="id", weight="w", drop=("note",))
    assert (found.X, found.names, found.weights) == ([[1], [3]], ["=SUM(A1)"], [2, 0.5])
    assert (found.y, found.classes, found.labels) == (
        ["yes", "None"],
        ["None", "yes"],
        ["007", "008"],
    )


def test_true_and_false_are_one_and_zero(saved):
    found = read(saved("a,b,y\nTRUE,1,True\nFALSE,2,False\n"), target="y")
    assert (found.X, found.y) == ([[1, 1], [0, 2]], ["True", "False"])


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ('a,b\n"1,234",1\n', {"thousands": ","}, 1234),
        ('a,b\n"1,234",1\n', {"decimal": ","}, 1.234),
        ('a,b\n"1,234","1,234,567.5"\n', {}, 1234),
        ("a;b\n1,234;0,5\n", {}, 1.234),
        ("a;b\n1.234;2.000,5\n", {}, 1234),
        ("a;b\n1.234;0.5\n", {}, 1.234),
        ("a;b\n1\u00a0234,5;1\n", {}, 1234.5),
        ("a,b\n1.234,1\n", {}, 1.234),
    ],
)
def test_a_number_is_read_as_the_file_or_a_flag_shows(saved, content, options, expected):
    assert read(saved(content), **options).X[0][0] == expected


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(("delimiter", "last"), [(",", "2.5"), (";", "2,5"), ("\t", "2,5")])
def test_a_decimal_may_first_appear_late(saved, delimiter, last):
    content = "a,b\n" + "1,2\n" * 1000
    found = read(saved(content.replace(",", delimiter) + f"3{delimiter}{last}\n"))
    assert found.X == [[1, 2]] * 1000 + [[3, 2.5]]


REFUSED = [
    ("p,a,y\nP1,1,2\nP2,3,4\n", {"target": "y"}, "'p' holds text.*line 2.*--id p.*--drop p"),
    ("a,y\n1,2\n\n,4\n", {}, "line 4, column 'a'.*--missing drop.*--missing mean"),
    ("a,y\n1,2\n3,NA\n", {"target": "y"}, "line 3: the target is missing.*--missing drop"),
    ("a,y\n1,2\n-inf,4\n", {"missing": "drop"}, "line 3, column 'a'.*infinite"),
    ("a,y\n1,2\n3 kg,4\n5,6\n", {}, "line 3, column 'a': '3 kg' is not a number"),
    ('a,y\n"1,234",2\n5,6\n', {}, "line 2, column 'a'.*two ways.*--thousands ','.*--decimal ','"),
    ('a,y\n0.5,2\n1,"1,234"\n', {"target": "y"}, "line 3, the target.*two ways"),
    ("a;y\n1.234;2\n5;6\n", {}, "two ways.*--thousands '.'"),
    ("a;y\n1,5;2\n2,5;3\n0.5;6\n", {}, "line 4.*decimal mark"),
    ("y\n1,5\n2,5\n", {}, "two ways.*--delimiter"),
    ("a,b,y\n1,2,3\n4,5\n6,7,8\n", {}, "line 3 has 2 cell.*3 columns.*ragged"),
    ("a,b,y\n1,2,3\n4,5,6,7\n6,7,8\n", {}, "line 3 has 4 cell"),
    ("a,b,y\n1,2,3\n4,5,6,7\n", {}, "line 3 has 4 cell"),
    ("a,b,y\n1,2,3\n4,", {}, "line 3.*truncated"),
    ("a,y\n0.5,2,3\n1.5,5,6\n", {}, "line 2 has 3 cell"),
    ("a,y\n1,2,3,4\n5,6,7,8\n", {}, "line 1 has 2 cells.*--no-header"),
    ('a,y\n1,p\n2,"q\n', {"target": "y"}, "quote on line 3 is never closed"),
    ("a,b,a\n1,2,3\n", {}, "'a' is a duplicate: columns 1, 3.*--drop a"),
    ("a,y,Y\n1,2,3\n", {"target": "y "}, "more than one column"),
    ("a,price\n1,2\n", {"target": "prize"}, "no column 'prize'.*nearest: 'price'"),
    ("1,2,3\n4,5,6\n", {"target": "3"}, "no column '3'.*'x3'"),
    ("g,s,t\nA,1,\n", {"transpose": True}, "sample 2, column 'A'.*missing"),
    ("a,y\n1,2\n", {"drop": ("b",)}, "no column 'b' for --drop"),
    ("a,y\n1,2\n", {"target": "y", "drop": ("y",)}, "--drop and to --target"),
    ("a,y\n1,2\n", {"target": "y", "drop": ("a",)}, "no feature is left"),
    ("a,y\n1,2\n3,n.d.\n4,5\n", {"target": "y"}, "mixes numbers.*'n.d.' on line 3"),
    ("a,w\n1,2\n3,-1\n", {"weight": "w"}, "line 3: the weight is negative"),
    ("a,b\n1,\n2,\n", {"missing": "mean"}, "'b' has no value at all"),
    ("a,b\n1,\n2,\n", {"missing": "drop"}, "all 2 rows"),
    ("a,b\n1,2\n", {"features": ("a", "c")}, "lacks 1 of the model's 2 features: 'c'"),
    ("a,b\n1,2\n", {"layer": "x"}, "--layer does not apply"),
    ("a,b\n1,2\n", {"delimiter": "::"}, "--delimiter must be"),
    ("a,b\n1,2\n", {"encoding": "klingon"}, "--encoding must be"),
    ("", {}, "empty"),
    ("\n# nothing\n", {}, "empty"),
    ("a,b\n", {}, "no rows"),
    (gzip.compress(CLEAN.encode(), mtime=0)[:-12], {}, "truncated"),
    (bz2.compress(CLEAN.encode())[:-12], {}, "truncated"),
    (CLEAN.encode("utf-16")[:-1], {}, "truncated"),
    (CLEAN.encode() + b"\0" * 9, {}, "NUL"),
    (CLEAN.encode() + b"\xe9,1,2\n", {}, "line 5.*--encoding"),
    (b"PK\x03\x04....", {}, "workbook"),
]


@pytest.mark.parametrize(("content", "options", "message"), REFUSED)
def test_what_is_ambiguous_or_broken_is_refused_with_its_cause(saved, content, options, message):
    with pytest.raises(DataError, match=message):
        read(saved(content), **options)


def test_input_past_a_limit_is_refused(saved, monkeypatch):
    labels = "".join(f"1,c{k}\n" for k in range(10_001))
    with pytest.raises(DataError, match="10,000 classes"):
        read(saved("a,y\n" + labels), target="y")
    with pytest.raises(DataError, match="10,000,000 columns"):
        read(saved("1," * layout.MAX_COLUMNS + "1\n"))
    monkeypatch.setattr(lines, "MAX_LINE_BYTES", 2**20)
    with pytest.raises(DataError, match="limit of 1 MiB"):
        read(saved("a" * 2**21))


@pytest.mark.usefixtures("small_blocks")
def test_a_late_fault_has_its_own_line_number(saved):
    with pytest.raises(DataError, match="line 1004, column 'b'"):
        read(saved("Title\r\na,b\r\n" + "1,2\r\n\r\n" * 500 + "1,2\r\n3,\r\n"))
    with pytest.raises(DataError, match="line 1002 has a value in column 2"):
        read(saved("a,,b\n" + "1,,2\n" * 1000 + "1,5,2\n"))


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("policy", ["drop", "mean"])
def test_missing_values_are_treated_as_pandas_does(saved, policy):
    rng = np.random.default_rng(0)
    values = np.where(rng.random((300, 4)) < 0.05, np.nan, rng.normal(size=(300, 4)))
    frame = pd.DataFrame(values, columns=list("abcy"))
    found = read(saved(frame.to_csv(index=False)), target="y", missing=policy)
    frame = frame.dropna(subset=None if policy == "drop" else "y")
    np.testing.assert_allclose(found.X, frame.fillna(frame.mean())[list("abc")], rtol=1e-12)
    assert found.y == frame.y.tolist()
    assert found.labels == [str(row + 1) for row in frame.index]
    assert f"dropped {300 - len(frame)} of 300 rows" in found.notes


def test_a_models_features_are_picked_by_name(saved):
    asked = {"features": ("a", "b"), "target": "y", "target_required": False}
    found = read(saved("note,B,a\nhello,2,1\n"), **asked)
    assert (found.X, found.y, found.names) == ([[1, 2]], None, ["a", "b"])
    assert "'note'" in found.notes
    assert read(saved("y,b,a\n5,2,1\n"), **asked).y == [5]
    many = read(saved("J,i,h,g,f,e,d,c,b,a\n9,8,7,6,5,4,3,2,1,0\n"), features=tuple("abcdefghij"))
    assert [list(range(10))] == many.X
    assert "model's order" in read(saved("5,6\n"), **asked).notes
    found = read(saved("a,b,y\n1,2,u\n3,4,\n"), **asked)
    assert (found.X, found.y) == ([[1, 2], [3, 4]], None)


def test_a_remembered_id_or_target_may_be_absent(saved):
    asked = {"id": "x1", "id_required": False, "target": "x2", "target_required": False}
    found = read(saved("p,5,1.5,2\n"), features=("x3", "x4"), **asked)
    assert (found.X, found.y, found.labels) == ([[1.5, 2]], [5], ["p"])
    for content, features in (("1.5,2\n", ("x3", "x4")), ("a,b\n1.5,2\n", ("a", "b"))):
        found = read(saved(content), features=features, **asked)
        assert (found.X, found.y, found.labels) == ([[1.5, 2]], None, None)
    found = read(saved("5 1:1.5 2:2\n"), expected_features=2, **asked)
    assert (found.X, found.y, found.labels, found.notes) == ([[1.5, 2]], [5], None, "")


@pytest.mark.parametrize("corner", ["gene,", ",", ""])
def test_genes_may_be_the_rows(saved, corner):
    path = saved(corner + "s1,s2,s3\nclass,u,v,u\ng1,1,2,3\nnote,a,b,c\ng2,4,5.5,6\ng3,7,8,9\n")
    found = read(path, transpose=True, target="Class", drop=("note", "s2"))
    assert (found.X, found.y) == ([[1, 4, 7], [3, 6, 9]], ["u", "u"])
    assert (found.names, found.labels) == (["g1", "g2", "g3"], ["s1", "s3"])
    assert read(path, transpose=True, features=("g2", "g1")).X == [[4, 1], [5.5, 2], [6, 3]]
    with pytest.raises(DataError, match="'note' holds text that differs.*--drop note"):
        read(path, transpose=True)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("shape", [(230, 5), (23, 21), (7, 150)])
def test_values_survive_the_seams_of_blocks_and_chunks(saved, monkeypatch, shape, transpose):
    for module in (assembly, writer, spool):
        monkeypatch.setattr(module, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(spool, "BAND_BYTES", 1500)
    monkeypatch.setattr(assembly, "VECTOR_CHUNK", 16)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=shape)).add_prefix("g")
    frame = frame.add_prefix("s", axis=0)
    content = (frame.T if transpose else frame).to_csv() + "\n" * 1000
    found = read(saved(content), target="g0", transpose=transpose)
    assert (found.y, found.labels) == (frame.pop("g0").tolist(), frame.index.tolist())
    assert (found.X, found.names) == (frame.to_numpy().tolist(), frame.columns.tolist())
    across = int(frame.shape[0] >= frame.shape[1])
    assert found.layout[across] == frame.shape[across]
    assert found.layout[1 - across] < frame.shape[1 - across]


def test_a_wide_table_is_stored_in_bands_of_columns(saved):
    values = np.random.default_rng(0).normal(size=(3, 2 * delimited.NARROW_COLUMNS))
    found = read(saved(pd.DataFrame(values).add_prefix("g").to_csv()), target="g0")
    assert (found.X, found.y) == (values[:, 1:].tolist(), values[:, 0].tolist())
    assert found.layout[0] == 3


@pytest.mark.slow
@pytest.mark.usefixtures("small_blocks")
@settings(max_examples=25)
@given(
    rows=st.lists(
        st.tuples(
            st.text('ab ,;"\né', max_size=30).map(lambda label: f"r{label}r"),
            st.floats(allow_nan=False, allow_infinity=False),
        ),
        min_size=1,
        max_size=8,
    ),
    delimiter=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_the_csv_module_writes_is_read_back_exactly(saved, rows, delimiter, quoting):
    rows, content = [(*row, 0.5) for row in rows] * 40, io.StringIO()
    csv.writer(content, delimiter=delimiter, quoting=quoting).writerows([("id", "a", "b"), *rows])
    found = read(saved(content.getvalue()), id="id")
    assert [(label, *values) for label, values in zip(found.labels, found.X, strict=True)] == rows


def test_a_last_row_of_totals_is_noted(saved):
    rows = "id,a,y\nsum,1,2\nq,3,4\n"
    assert not read(saved(rows), id="id", target="y").notes
    found = read(saved(rows + "Total,4,6\n"), id="id", target="y")
    assert found.notes.count("line 4 is labelled 'Total'") == 1
    assert found.y == [2, 4, 6]
    dropped = read(saved(rows + "Total:,4,\n"), id="id", target="y", missing="drop")
    assert dropped.y == [2, 4]
    assert "is labelled" not in dropped.notes
    footed = read(saved(rows + "Total,4,6\nSource,,\n"), id="id", target="y", missing="drop")
    assert footed.notes.count("line 4 is labelled 'Total'") == 1
