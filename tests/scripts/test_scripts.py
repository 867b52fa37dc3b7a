import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[2] / "scripts"
PEERS = {"celer", "dask_glm", "skglm", "sksurv"}


@pytest.mark.parametrize("name", sorted(path.stem for path in SCRIPTS.glob("benchmarks/*.py")))
def test_a_benchmark_finds_what_it_imports(monkeypatch, name):
    monkeypatch.syspath_prepend(SCRIPTS)
    try:
        module = importlib.import_module(f"benchmarks.{name}")
    except ModuleNotFoundError as error:
        if error.name not in PEERS:
            raise
        pytest.skip(f"{error.name} is only in the bench extra")
    assert name not in importlib.import_module("benchmarks.__main__").NAMES or callable(module.main)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="its caps are Linux's")
def test_a_little_fuzzing_gives_only_results_and_clear_errors(tmp_path):
    line = [sys.executable, SCRIPTS / "fuzz.py", "table", "model", "--cases=60", "--jobs=1"]
    run = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    counts = re.findall(r"(\d+) read, (\d+) refused clearly, 0 failed", run.stdout)
    assert (run.returncode, len(counts)) == (0, 2), run.stdout + run.stderr
    assert all(int(count) > 0 for pair in counts for count in pair)
