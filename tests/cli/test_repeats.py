"""A flag that is given twice, and a column that is given two roles."""

import json

import pytest

FIT = "fit y.csv --target y --alpha 0.1"


def warnings_of(result):
    return [line for line in result.stderr.splitlines() if line.startswith("Warning")]


def test_the_last_target_counts_and_even_a_quiet_run_names_the_first(run, table):
    done = run("fit y.csv --target a --target=y --alpha 0.1 --quiet --json")
    assert json.loads(done.stdout) == run.json(FIT)
    (warning,) = warnings_of(done)
    assert "--target is given 2 times" in warning
    assert "passes over 'a'" in warning
    assert "feature" in warning


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("convert y.csv y.zarr --id a --id b", "--id is given 2 times"),
        ("info y.csv --no-header --header", "only the last counts: --header"),
        ("predict m y.csv -o first.csv --output last.csv", "passes over 'first.csv'"),
        ("coef m --top 1 --top 2 --top 3", "--top is given 3 times"),
        ("plot m -o m.svg --kind cv --kind sequence", "passes over 'cv'"),
    ],
)
def test_every_command_warns(run, table, line, said):
    run(f"{FIT} -o m")
    (warning,) = warnings_of(run(line))
    assert said in warning


def test_lists_switches_and_values_that_look_like_flags_are_no_repeats(run, table):
    table.drop(columns="kind").rename(columns={"a": "--target"}).to_csv("y.csv", index=False)
    assert not run(f"{FIT} --drop --target --drop b --standardize --standardize").stderr


def test_a_secret_is_not_repeated(run, table):
    done = run.error("coef m -o s3://me:hunter2@bucket/a.csv -o b.csv")
    assert "--output is given 2 times" in done
    assert "hunter2" not in done


@pytest.fixture
def files(table):
    frame = table.assign(id=[f"s{k}" for k in range(len(table))])
    frame[["id", "a", "b"]].to_csv("x.csv", index=False)
    frame[["id", "y"]].to_csv("target.csv", index=False)
    frame[["id", "c", "y"]].to_csv("covariates.csv", index=False)
    return "x.csv --id id --target-file target.csv --covariate-file covariates.csv"


@pytest.mark.parametrize("command", ["info", "convert -o x.zarr"])
def test_a_target_among_the_covariates_is_named(run, files, command):
    (warning,) = warnings_of(run(f"{command} {files}"))
    assert "'y' is the target, and also" in warning


def test_two_roles_in_a_second_file_are_named(run, files):
    done = run(f"fit {files} --target y --covariate c --drop C --alpha 0.1")
    assert warnings_of(done) == ["Warning: 'C' is given to --drop and to --covariate."]
    assert not run(f"fit {files} --target y --covariate c --join id --alpha 0.1").stderr
