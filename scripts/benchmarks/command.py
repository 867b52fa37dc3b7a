"""`dask-ol2 fit` of a small CSV, as a whole process, beside an earlier release's."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import Run, heading, in_turn, row, verdict

ROOT = Path(__file__).parents[2]
#: Release 0.2.0, and the most of its time that we may take.
EARLIER, TARGET = "5cf636f", 0.6
ROWS, COLUMNS = 800, 20


def _earlier(run: Run) -> Path:
    """A built copy of it, from the clone's history."""
    if not (folder := run.folder / EARLIER).exists():
        files = subprocess.run(
            ["git", "archive", EARLIER], cwd=ROOT, check=True, stdout=subprocess.PIPE
        ).stdout
        folder.mkdir()
        subprocess.run(["tar", "-x"], cwd=folder, check=True, input=files)
        building = [sys.executable, "setup.py", "build_ext", "--inplace"]
        subprocess.run(building, cwd=folder, check=True, capture_output=True)
    return folder


def _fit(run: Run, package: Path) -> None:
    line = [sys.executable, "-m", "dask_ol2.cli", "fit", "small.csv", "--target", "y", "--force"]
    environment = os.environ | {"PYTHONPATH": str(package), "PYTHONDONTWRITEBYTECODE": ""}
    where = {"cwd": run.folder, "env": environment}
    subprocess.run([*line, "-o", "small.model"], check=True, capture_output=True, **where)


def main(run: Run) -> None:
    if not (ROOT / ".git").exists():
        print("\nThis is no clone, so the command is not compared with an earlier release's.")
        return
    rng = np.random.default_rng(run.seed)
    X, names = rng.standard_normal((ROWS, COLUMNS)), [f"x{k}" for k in range(COLUMNS)]
    table = np.c_[X, X[:, :3].sum(axis=1) + rng.standard_normal(ROWS)]
    np.savetxt(
        run.folder / "small.csv", table, "%g", ",", header=",".join([*names, "y"]), comments=""
    )
    works = [partial(_fit, run, package) for package in (ROOT, _earlier(run))]
    in_turn(1, *works)  # which compiles the modules
    (ours, _), (before, _) = in_turn(2 * run.repeats + 1, *works)
    heading(
        f"A search of {ROWS} × {COLUMNS} in a CSV", "seconds", f"at {EARLIER}", "ratio", "target"
    )
    met = verdict(ours <= TARGET * before)
    row(f"{ours:.2f}", f"{before:.2f}", f"{ours / before:.2f}", f"≤ {TARGET}: {met}")
