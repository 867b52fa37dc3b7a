import json
import tempfile

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from dask_ol2.cli import main


class Shell:
    """Runs dask-ol2 in this process, in an empty folder."""

    def __call__(self, line, *more, code=0):
        result = CliRunner().invoke(main, [*line.split(), *map(str, more)], catch_exceptions=False)
        assert result.exit_code == code, result.output
        assert "Traceback" not in result.output
        return result

    def json(self, line, *more, code=0):
        return json.loads(self(line, *more, "--json", code=code).stdout)

    def error(self, line, *more, code=1):
        result = self(line, *more, code=code)
        assert not result.stdout
        return result.stderr


@pytest.fixture
def run(tmp_path, monkeypatch):
    """It also checks that no command leaves a temporary or partial file behind."""
    work, scratch = tmp_path / "work", tmp_path / "scratch"
    work.mkdir()
    scratch.mkdir()
    monkeypatch.chdir(work)
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    yield Shell()
    assert not [*scratch.glob("dask-ol2*"), *work.glob(".*")]


@pytest.fixture
def table(run):
    """Features a to d, saved with a numeric target as y.csv, and with a text one as kind.csv."""
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.standard_normal((60, 4)), columns=list("abcd"))
    y = 5 + frame @ np.array([3, -2, 0.5, 0]) + generator.normal(size=60)
    kind = np.where(y > 5, "up", "down")
    frame.assign(y=y).to_csv("y.csv", index=False)
    frame.assign(kind=kind).to_csv("kind.csv", index=False)
    return frame.assign(y=y, kind=kind)
