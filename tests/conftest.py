import os
import types
from pathlib import Path

import cloudpickle
import pytest
from hypothesis import HealthCheck, settings

import dask_ol2
from tests.cluster.rig import own_cluster
from tests.minima.store import STORE

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """A test's report carries the count of misses, since the test may run in another process."""
    report = yield
    report.missed_minima = STORE.take_misses()
    return report


def pytest_terminal_summary(terminalreporter):
    reports = [report for kind in terminalreporter.stats.values() for report in kind]
    files = {report.fspath for report in reports if getattr(report, "missed_minima", 0)}
    if files and not STORE.is_recording:
        command = f"python -m tests.minima {' '.join(sorted(files))}"
        terminalreporter.write_line(f"cvxpy had problems to solve. To store them: {command}")


@pytest.fixture(autouse=True)
def no_byte_code(monkeypatch):
    """No function of the package may be pickled by value: that crashes another Python."""
    table, sent = cloudpickle.Pickler.dispatch_table, set()
    reduce = table[types.CodeType]

    def noting(code):
        if code.co_filename.startswith(dask_ol2.__path__[0]):
            sent.add(f"{code.co_filename}:{code.co_firstlineno}")
        return reduce(code)

    monkeypatch.setitem(table, types.CodeType, noting)
    yield sent
    assert not sent


@pytest.fixture(scope="session")
def client():
    """Two worker processes. It is not the current client, so tests that pass none use threads."""
    with own_cluster(2, memory_limit="2GiB") as client:
        yield client


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("DASK_OL2_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("DASK_OL2_DATA does not name the folder of public data")
    return Path(folder)
