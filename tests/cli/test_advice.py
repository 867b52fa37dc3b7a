"""Advice names flags, and works when it is followed."""

import re

import numpy as np
import pytest

#: What only a caller in Python could act on.
PYTHON = re.compile(r"\w\w=|sample_weight|max_iter|fit_intercept|unpenalized|n_splits|regressor")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "code", "advice", "mended"),
    [
        ("--cv 100", 1, "--alpha in place of --cv, or --cv 60 or less", "--cv 60 --alphas 4"),
        ("--penalty ridge --strategy working_set", 1, "Use --strategy auto", "--strategy auto"),
        ("--alpha 0.1 --sequence gaussian --q 1e-9", 0, "Use --sequence bh", "--sequence bh"),
        ("--alpha 1 --penalty ridge --max-iter 1", 3, "Raise --max-iter", "--max-iter 1000"),
        ("--eps 0.5 --alphas 5", 0, "Pass --eps 5e-04", "--eps 5e-04"),
    ],
)
def test_the_advised_flag_ends_the_complaint(run, table, flags, code, advice, mended):
    said = run(f"fit y.csv --target y {flags}", code=code).stderr
    assert advice in said
    assert not PYTHON.search(said)
    # The advised flag comes last and so counts, which is all that is left to be said.
    after = run(f"fit y.csv --target y {flags} {mended}").stderr
    assert all("is given 2 times" in line for line in after.splitlines())


def test_fractions_are_sent_to_the_squared_loss(run, table):
    table[list("abcd")].assign(y=np.arange(60) % 3 / 2).to_csv("t.csv", index=False)
    said = run.error("fit t.csv --target y --alpha 0.01 --loss logistic")
    assert "Use --loss squared" in said
    assert not PYTHON.search(said)
    run("fit t.csv --target y --alpha 0.01 --loss squared")


def test_a_class_too_rare_for_the_folds_is_named_once(run, table):
    table[list("abcd")].assign(y=["rare"] * 3 + ["usual"] * 57).to_csv("t.csv", index=False)
    said = run("fit t.csv --target y --loss logistic --alphas 2").stderr
    assert said.count("'rare' (3)") == 1
    assert not PYTHON.search(said)


def test_a_checkpoint_differs_in_flags(run, table):
    table[list("abcy")].assign(w=2.0).to_csv("t.csv", index=False)
    line = "fit t.csv --target y --alpha 0.1 --checkpoint saved"
    run(line)
    said = run.error(f"{line} --max-iter 9 --no-intercept --covariate a --weight w")
    assert "--max-iter (10000 then, 9 now)" in said
    assert not PYTHON.search(said)


def test_a_name_that_looks_like_an_argument_is_left_alone(run, table):
    table[list("ay")].assign(tol=np.arange(60) % 2, a=table.a * 1e4).to_csv("t.csv", index=False)
    assert "(tol=" in run("fit t.csv --target y --categorical tol --alpha 0.1").stderr
