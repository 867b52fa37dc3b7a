"""The command's own process, in which some imports wait until they are used."""

import json
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

from dask_ol2.cli import startup

PROGRAM = """
import atexit, sys
from dask_ol2.cli import main
atexit.register(lambda: print(*sys.modules, file=sys.stderr))
main()
"""


def in_its_own_process(line):
    done = subprocess.run([sys.executable, "-c", PROGRAM, *line.split()], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout), set(done.stderr.decode().split())


@pytest.fixture
def table(run):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((90, 3)), columns=["a", "b", "y"])
    frame.assign(ill=np.where(frame.a > frame.y, "yes", "no")).to_csv("d.csv", index=False)


@pytest.mark.slow
def test_a_small_fit_imports_none_of_those_that_wait(table):
    _, modules = in_its_own_process("fit d.csv --target y --drop ill --json")
    assert "sklearn.metrics" in modules
    assert not modules & set(startup.WAITING)


@pytest.mark.slow
@pytest.mark.parametrize("scoring", ["roc_auc", "balanced_accuracy"])
def test_they_serve_once_they_are_used(run, table, scoring):
    line = f"fit d.csv --target ill --drop y --loss logistic --scoring {scoring} --json"
    assert in_its_own_process(line)[0]["held_out"] == json.loads(run(line).stdout)["held_out"]


def test_a_module_that_waits_is_the_real_one_in_the_end(monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    monkeypatch.setattr(startup, "WAITING", {"colorsys": ("rgb_to_hsv",), "not_installed": ()})
    with startup._waiting():
        from colorsys import rgb_to_hsv

        assert "not_installed" not in sys.modules
    assert "colorsys" not in sys.modules
    assert rgb_to_hsv(1, 0, 0) == (0, 1, 1)
    assert sys.modules["colorsys"].ONE_THIRD == 1 / 3


def test_a_library_s_deprecations_are_not_the_user_s_concern(run, table, monkeypatch):
    class Deprecated(UserWarning, DeprecationWarning):
        """As pyparsing has it, beside an older matplotlib."""

    def load_estimators():
        warnings.warn("'oneOf' deprecated", Deprecated, stacklevel=1)
        warnings.warn("Of the data", UserWarning, stacklevel=1)

    monkeypatch.setattr(startup, "load_estimators", load_estimators)
    told = run("fit d.csv --target y --drop ill --alpha 0.01").stderr
    assert ("Of the data" in told, "oneOf" in told) == (True, False)
