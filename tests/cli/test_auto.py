"""`fit --auto` and `--relax`."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold

from dask_ol2 import OrderedAutoRegressor, load_model


@pytest.mark.slow
def test_auto_is_the_automatic_estimator_and_every_command_takes_its_model(run, table):
    shown = run("fit y.csv --target y --auto -o y.model").stdout
    model, X = load_model("y.model"), table[list("abcd")]
    expected = OrderedAutoRegressor(cv=KFold(5, shuffle=True, random_state=0)).fit(X, table.y)
    assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    lines = dict(line.split(None, 1) for line in shown.splitlines() if line[:1].strip())
    assert "lasso" in lines["Won"]
    assert "mean squared error" in lines["Second"]
    assert "--auto" not in lines["See"]
    facts = run.json("info y.model")
    assert {name: facts["candidates"][0][name] for name in model.best_params_} == model.best_params_
    assert run.json("predict y.model y.csv")["score"] == pytest.approx(expected.score(X, table.y))
    assert run("coef y.model").stdout.splitlines()[1].startswith("a,")
    for kind in "cv", "path", "coefficients", "sequence", "convergence":
        run(f"plot y.model --kind {kind} -o {kind}.svg")
        assert Path(f"{kind}.svg").stat().st_size


def test_a_default_search_mentions_auto_and_select(run, table):
    assert "`fit --auto`" in (shown := run("fit y.csv --target y --alphas 5").stdout)
    assert "`select`" in shown


@pytest.mark.parametrize("values", [("no", "yes"), (0, 1), (1.5, 7)])
def test_auto_takes_two_values_for_classes_and_fills_gaps(run, table, values):
    table = table.assign(y=np.where(table.y > 5, *values), d=table.d.mask(table.index < 3))
    table.to_csv("two.csv", index=False)
    facts = run.json("fit two.csv --target y --drop kind --auto --alphas 10 --cv 2")
    assert (facts["loss"], facts["n_samples"], facts["standardize"]) == ("logistic", 60, True)
    assert "missing" in run.error("fit two.csv --target y --drop kind --auto --missing error")


@pytest.mark.parametrize(
    ("flags", "name", "values"),
    [
        ("--penalty ridge", "l1_ratio", {0}),
        ("--penalty lasso", "l1_ratio", {1}),
        ("--sequence constant", "sequence", {"constant"}),
        ("--relax 0.3,1", "relax", {0.3, 1}),
        ("--q 0.3", "q", {0.3}),
    ],
)
def test_a_flag_overrides_the_choice(run, table, flags, name, values):
    facts = run.json(f"fit y.csv --target y --auto --alphas 10 {flags}")
    assert {each[name] for each in facts["candidates"]} == values


def test_auto_fits_counts_where_it_is_told_to(run, table):
    table.assign(y=np.exp(table.a).round(), exposure=0.1 * table.b).to_csv("n.csv", index=False)
    line = "fit n.csv --target y --drop kind --offset exposure --auto --loss poisson --alphas 10"
    assert run.json(f"{line} -o n.model")["largest"][0]["feature"] == "a"
    assert run.json("predict n.model n.csv")["metric"] == "d2"
    run("predict n.model n.csv --offset exposure")


def test_a_whole_refit_of_a_plain_lasso_is_least_squares_on_its_features(run, table):
    line = "fit y.csv --target y --penalty lasso --sequence constant --alpha 0.9 --relax 1"
    assert run.json(f"{line} -o y.model")["relax"] == 1
    expected = LinearRegression().fit(table[["a", "b"]], table.y).coef_
    assert_allclose(load_model("y.model").coef_, [*expected, 0, 0], rtol=1e-4)


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        ("--auto --alpha 1", 2, "not with --alpha"),
        ("--relax 0.5 --penalty ridge", 2, "--relax has no effect with --penalty ridge"),
        ("--relax 0,1 --alpha 1", 2, "give one --relax"),
        ("--relax 0,25", 2, "with a point"),
        ("--relax 2", 2, "--relax"),
        ("--auto --class-weight balanced", 1, "needs classes"),
    ],
)
def test_flags_that_cannot_work_are_refused(run, table, flags, code, message):
    assert message in run.error(f"fit y.csv --target y {flags}", code=code)
