"""The same call goes on from its checkpoint, after the client or the scheduler was killed."""

import json
import os
import signal
import sys

import dask
import numpy as np
import pytest
from distributed import Client

from dask_ol2 import ClusterError
from dask_ol2.cluster.local import WORKER_ENVIRONMENT
from tests.cluster.fit_process import coefficients, study_for
from tests.cluster.rig import (
    PATIENCE,
    STRATEGIES,
    Gate,
    Study,
    environment,
    in_background,
    leftovers,
    running,
    until,
)

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def studies(tmp_path_factory):
    return tmp_path_factory.mktemp("studies")


def finished_work(folder):
    """The entries that are written once, each with the file that holds it."""
    kinds = ("moments", "survey", "kernel", "fit")
    paths = [path for kind in kinds for path in folder.glob(f"*{kind}-*.npz")]
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in paths}


def idle(client):
    return not [key for key in leftovers(client) if "ol2_" in str(key)]


@pytest.mark.parametrize(
    ("kind", "share", "entry"),
    [
        pytest.param("gram", 0.7, "moments", id="in the first pass"),
        pytest.param("path", 0.7, "fit", id="in a path"),
        pytest.param("cv", 0.7, "fit", id="in a cross-validation"),
    ],
)
def test_a_killed_client_resumes(client, studies, tmp_path, kind, share, entry):
    study, saved = study_for(kind, studies), tmp_path / "saved"
    whole, again = (Gate(study.path, tmp_path / name) for name in ("whole", "again"))
    expected = coefficients(kind, study, whole.array(), client, None)

    gate = Gate(study.path, tmp_path / "gate", int(share * len(whole.reads())))
    command = [sys.executable, "-m", "tests.cluster.fit_process", client.scheduler.address]
    with running([*command, kind, studies, gate.folder, gate.free, saved], tmp_path / "log"):
        gate.await_reader()
        until(lambda: any(entry in name for name in finished_work(saved)), "a saved entry")
    gate.open()
    until(lambda: idle(client), "an empty cluster")
    before = finished_work(saved)

    found = coefficients(kind, study, again.array(), client, saved)
    np.testing.assert_allclose(found, expected, atol=0 if kind == "gram" else 5e-3, rtol=0)
    assert len(again.reads()) < 0.8 * len(whole.reads())
    assert finished_work(saved).items() >= before.items()


@pytest.mark.parametrize("strategy", STRATEGIES[1:])
def test_a_cancelled_first_pass_resumes_in_threads(client, studies, tmp_path, strategy):
    study, saved = Study(studies, strategy), tmp_path / "saved"
    gate = Gate(study.path, tmp_path / "gate", free=26)
    with Client(client.scheduler.address, set_as_default=False) as doomed:
        fit = in_background(
            study.solve, gate.array(), client=doomed, checkpoint=saved, memory_limit="1GiB"
        )
        gate.await_reader(fit)
        before = until(lambda: finished_work(saved), "a saved piece")
    assert isinstance(fit.exception(PATIENCE), ClusterError)
    gate.open()
    until(lambda: idle(client), "an empty cluster")
    study.check(study.solve(checkpoint=saved, memory_limit="1GiB"))
    after = finished_work(saved)
    assert after.items() > before.items()
    assert sum(not name.startswith("fit") for name in after) == 7  # the pieces were not cut anew


def test_a_lost_scheduler_is_reported_and_the_fit_resumes_on_another(client, studies, tmp_path):
    study, saved, file = Study(studies, "gram"), tmp_path / "saved", tmp_path / "scheduler.json"
    gate, again = Gate(study.path, tmp_path / "gate", 20), Gate(study.path, tmp_path / "again")
    private = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    private += ["--scheduler-file", file]
    worker = ["dask", "worker", "--no-nanny", "--nthreads", "1", "--memory-limit", "1GiB"]
    # With no nanny its BLAS would take every core, and might round unlike the other workers.
    one_thread = environment(**WORKER_ENVIRONMENT)
    with (
        running(["dask", "scheduler", "--port", "0", *private], tmp_path / "s.log") as scheduler,
        running([*worker, *private], tmp_path / "w.log", one_thread),
    ):
        until(lambda: file.exists() and file.read_text().endswith("}"), "the scheduler")
        address = json.loads(file.read_text())["address"]
        with Client(address, set_as_default=False, timeout=5) as doomed:
            doomed.wait_for_workers(1, PATIENCE)
            with dask.config.set({"ol2.worker-wait": "1s"}):
                fit = in_background(study.solve, gate.array(), client=doomed, checkpoint=saved)
                gate.await_reader(fit)
                os.kill(scheduler.pid, signal.SIGKILL)
                with pytest.raises(ClusterError, match="scheduler was lost.*checkpoint resumes"):
                    fit.result(PATIENCE)
    resumed = study.solve(again.array(), client=client, checkpoint=saved)
    np.testing.assert_array_equal(resumed.coef, study.solve(client=client).coef)
    assert 0 < len(again.reads()) <= Study.CHUNKS - 15
