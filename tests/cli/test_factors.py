from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dask_ol2 import OrderedElasticNet, load_model


@pytest.mark.parametrize(
    "text",
    [
        "name,factor\na,0\nc,inf\nd,2.5\n",
        "a,0\r\nc,Inf\r\nd,2.5\r\n",
        "factor,name,why\n0,a,known\ninf,c,bad probe\n2.5,d,\n",
        "a 0\nc inf\nd 2.5\n",
        ",factor\na,0\nc,inf\nd,2.5\n",
        "name;factor\na;0\nc;inf\nd;2,5\n",
    ],
)
def test_a_file_gives_some_features_their_factors(run, table, text):
    Path("f.txt").write_text(text)
    facts = run.json("fit y.csv --target y --alpha 0.3 --penalty-factors f.txt -o m")
    expected = OrderedElasticNet(0.3, penalty_factor=[0, 1, np.inf, 2.5])
    assert_allclose(
        load_model("m").coef_, expected.fit(table[list("abcd")], table.y).coef_, atol=1e-5
    )
    assert facts["covariates"] == run.json("info m")["covariates"] == ["a"]
    assert run.json("predict m y.csv")["score"] > 0.5


def test_a_text_columns_name_stands_for_its_indicators(run, table):
    table.to_csv("all.csv", index=False)
    Path("f.txt").write_text("kind,inf\n")
    run("fit all.csv --target y --auto --penalty-factors f.txt -o m")
    assert not load_model("m").coef_[-2:].any()
    found = run.json("select all.csv --target y --penalty-factors f.txt")["discoveries"]
    assert {"a", "b"} <= {each["leader"] for each in found} <= {*"abcd"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,f\na,1\nb,-2\n", "line 3: the factor of 'b' is negative"),
        ("name,f\na,1\nb,\n", "line 3: the factor of 'b' is missing"),
        ("name,f\na,1\nz,2\n", "line 3: 'z' is no feature"),
        ("name,f\na,1\na,2\n", "line 2 and line 3 both name 'a'"),
        ("name,f\na,1\n,2\n", "line 3 has no name"),
        ("name,f,g\na,1,2\n", "it needs two columns"),
        ("name,f\na,low\n", "its second column, 'f', must hold numbers"),
    ],
)
def test_a_bad_file_is_named_with_its_place(run, table, text, message):
    Path("f.csv").write_text(text)
    assert f"f.csv: {message}" in run.error(
        "fit y.csv --target y --alpha 1 --penalty-factors f.csv"
    )


def test_a_range_of_columns_is_a_list_unless_a_column_has_that_name(run, table):
    frame = table.drop(columns="kind").assign(**{"c-d": np.arange(60)})
    frame[["y", *"abcd", "c-d"]].to_csv("t.csv", index=False)
    assert run.json("fit t.csv --target y --alpha 1 --covariate A-c")["covariates"] == [*"abc"]
    assert run.json("fit t.csv --target y --alpha 1 --covariate a,c-d")["covariates"] == [
        "a",
        "c-d",
    ]
    assert run.json("fit t.csv --target y --alpha 1 --drop b-c-d")["n_features"] == 1
    assert "no column 'c-a'" in run.error("fit t.csv --target y --drop c-a")
    pd.DataFrame(np.eye(60)[:, :3], columns=["PC1", "PC2", "PC3"]).to_csv("c.csv", index=False)
    line = (
        "fit y.csv --target y --alpha 1 --covariate-file c.csv --join position --covariate PC1-PC2"
    )
    assert run.json(line)["covariates"] == ["PC1", "PC2"]
