"""Each flag that an error advises gets past that error."""

import re

import pytest

from dask_ol2 import DataError
from dask_ol2.datasets.preparation import PLAIN
from dask_ol2.formats.options import LISTS
from tests.formats.support import read

TURNED = {"transpose": True}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "covariates", "options"),
    [
        ("rs1,A,0,1,2 rs2,G,1,1,0 rs3,C,2,1,0", None, TURNED),
        ("1,rs1,0,1,2 1,rs2,1,1,0 2,rs3,2,1,0", None, TURNED),
        ("gene,about,p,q g1,one,1,2 g2,two,3,4", None, TURNED),
        ("a,u 1,p 2,q 3,r", None, {}),
        ("a,n,u 1,e,p 2,f,q 3,g,r", None, {"id": "n"}),
        ("a,u 1,5 2,oops 3,6 4,7", None, {}),
        ("a,u 1,5 2,inf", None, {}),
        ("a,u 1, 2,", None, {"missing": "mean"}),
        ("a,b 1,2 3,4 5,6", "c,u 1,p 1,q 2,r", {}),
    ],
)
def test_following_it(saved, data, covariates, options):
    path = saved(data.replace(" ", "\n"))
    if covariates:
        options = {"covariate_file": str(saved(covariates.replace(" ", "\n"), "c.csv"))}
    with pytest.raises(DataError) as first:
        read(path, **options)
    advice = re.findall(r"--(id|drop|categorical|target) (\w+)", str(first.value))
    assert advice
    for flag, name in advice:
        followed = options | {flag: (name,) if flag in LISTS else name}
        try:
            found = read(path, **followed)
        except DataError as error:  # another column of text, in its turn
            (other,) = {*re.findall(r"--drop (\w+)", str(error))} - {name}
            found = read(path, **followed | {"drop": (*followed.get("drop", ()), other)})
        assert found.X


def test_dropping_the_alleles_of_a_turned_table_with_no_header(saved):
    found = read(saved("rs1,A,G,0,1\nrs2,C,T,2,1\n"), drop=("x2", "x3"), **TURNED)
    assert (found.names, found.X) == (["rs1", "rs2"], [[0, 2], [1, 1]])
    unnamed = saved("1,2,3\n4,5,6\n")  # x2 is then a row
    assert read(unnamed, drop=("x2",), **TURNED).X == [[1], [2], [3]]


@pytest.mark.parametrize(
    ("data", "options", "useless"),
    [
        ("a,y 1, 2,", {"target": "y", "missing": "drop"}, "--missing"),
        ("a,w 1,1 2,x 3,1", {"weight": "w"}, "--drop|--categorical"),
        ("a,b 1,1 2,x 3,1", {"features": ("a", "b"), "prepared": PLAIN}, "--drop|--categorical"),
        ("a,b 1,1 2,inf", {"features": ("a", "b"), "prepared": PLAIN}, "--drop"),
    ],
)
def test_a_flag_that_cannot_help_is_not_advised(saved, data, options, useless):
    with pytest.raises(DataError) as caught:
        read(saved(data.replace(" ", "\n")), **options)
    assert not re.search(useless, str(caught.value))


def test_flags_of_the_data_are_not_advised_for_a_second_file(saved):
    second = str(saved("1,5\n2,5\n", "y.csv"))
    with pytest.raises(DataError, match="two ways. Add a header if"):
        read(saved("a,b\n1,2\n3,4\n"), target_file=second)
