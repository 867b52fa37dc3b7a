"""Has cvxpy solve the tests' problems, and stores the solutions.

python -m tests.minima             solves them all again, and drops those that no test poses
python -m tests.minima FILE ...    adds the missing ones of these tests; arguments go to pytest
"""

import re
import sys
from pathlib import Path

import pytest

from tests.minima.store import STORE

TESTS = Path(__file__).parents[1]
POSES_A_PROBLEM = re.compile(r"Reference\(|tests\.minima\.problems")


def main(arguments):
    if not arguments:
        STORE.solutions.clear()
        files = sorted(TESTS.rglob("test_*.py"))
        arguments = [str(file) for file in files if POSES_A_PROBLEM.search(file.read_text("utf-8"))]
    STORE.is_recording = True
    status = pytest.main(["--quiet", *arguments])
    # A run that was interrupted, or could not import a file, has not met every problem.
    if status in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        STORE.save()
        print(f"{STORE.file} holds {len(STORE.solutions)} solutions.")
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
