import shutil
import subprocess

import pytest

from dask_ol2 import native
from tests.cli.conftest import run  # noqa: F401


@pytest.fixture(params=["compiled", "numpy"])
def either_way(request, monkeypatch):
    if request.param == "numpy":
        monkeypatch.setattr(native, "routines", None)


@pytest.fixture
def plink2(run):  # noqa: F811
    """Runs plink2 in the test's folder."""
    if shutil.which("plink2") is None:
        pytest.skip("plink2 is not installed")

    def called(line, *more):
        words = ["plink2", "--threads", "1", "--memory", "640", *line.split(), *map(str, more)]
        done = subprocess.run(words, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stdout + done.stderr

    return called


@pytest.fixture
def packed(monkeypatch):
    """Even a small pool stays packed."""
    for module in "driver.routes.stretches", "design.held":
        monkeypatch.setattr(f"dask_ol2.{module}.UNPACKED_BYTES", 0)
