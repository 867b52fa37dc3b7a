"""Each way in which a cluster can be unfit for work has an error of its own."""

import os
import resource
import shutil
import socket
import sys
from contextlib import contextmanager

import dask
import pytest
from distributed.core import Status

import dask_ol2
from dask_ol2 import ClusterError, DataError, write_dataset
from dask_ol2.cluster.local import WORKER_ENVIRONMENT, connect, local_client
from tests.cluster.rig import (
    PATIENCE,
    SMALL,
    DiesAt,
    Gate,
    Study,
    environment,
    free_port,
    in_background,
    listening_hosts,
    own_cluster,
    running,
    until,
)
from tests.reference import to_zarr

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client():
    with own_cluster(1) as client:
        yield client


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path, "gram", SMALL)


@pytest.fixture
def impatient():
    with dask.config.set({"ol2.scheduler-wait": "1s", "ol2.worker-wait": "1s"}):
        yield


@pytest.mark.usefixtures("impatient")
class TestConnecting:
    def test_an_address_where_nothing_listens_is_named(self):
        address = f"tcp://127.0.0.1:{free_port()}"
        with pytest.raises(ClusterError, match=f"(?s){address}.*refused.*SCHEDULER_WAIT"):
            connect(address)

    def test_a_port_that_never_answers_does_not_hang_the_client(self):
        with socket.create_server(("127.0.0.1", 0)) as silent:
            address = f"127.0.0.1:{silent.getsockname()[1]}"
            with pytest.raises(ClusterError, match="does not answer as a scheduler"):
                connect(address)

    @pytest.mark.parametrize("address", ["tcp://127.0.0.1:port", "pigeon://127.0.0.1:1", "tcp://"])
    def test_a_malformed_address_is_refused(self, address):
        with pytest.raises(ClusterError, match=f"Cannot reach a scheduler at {address}"):
            connect(address)


def test_a_workers_address_is_not_taken_for_the_schedulers(client):
    with pytest.raises(ClusterError, match="address of a worker"):
        connect(next(iter(client.nthreads())))


@pytest.mark.parametrize("wait", ["soon", "-1s", None, []])
def test_a_wait_that_is_no_time_is_refused(client, study, wait):
    with dask.config.set({"ol2.worker-wait": wait}), pytest.raises(ValueError, match="WORKER_WAIT"):
        study.solve(client=client)


def test_a_fit_on_no_workers_ends_after_the_wait(study, impatient):
    with own_cluster(0) as client, pytest.raises(ClusterError, match="no workers for 1 s"):
        study.solve(client=client)


def test_a_fit_waits_for_the_expected_workers_and_then_settles_for_fewer(client, study, capsys):
    with dask.config.set({"ol2.expected-workers": 3, "ol2.worker-wait": "1s"}):
        study.check(study.solve(client=client, progress=True))
    assert "Waiting for workers (1 of 3)" in capsys.readouterr().err


def test_workers_that_stay_paused_end_the_fit(client, study, impatient):
    def pause(paused, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = 1e-9 if paused else 0.8
        dask_worker.status = Status.paused if paused else Status.running

    client.run(pause, True)
    try:
        with pytest.raises(ClusterError, match="only paused workers.*disk"):
            study.solve(client=client)
    finally:
        client.run(pause, False)


def test_a_task_that_has_lost_too_many_workers_ends_the_fit(study, tmp_path):
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), own_cluster(1) as client:
        client.register_plugin(DiesAt("ol2_moments", 1, tmp_path / "turns"))
        with pytest.raises(ClusterError, match="Workers died .*ol2_moments.*allowed-failures"):
            study.solve(client=client)
        client.wait_for_workers(1, PATIENCE)


def test_a_closed_client_is_named_as_the_cause(study):
    with own_cluster(0) as client:
        pass
    with pytest.raises(ClusterError, match="the client is closed"):
        study.solve(client=client)


@contextmanager
def odd_worker(client, folder, version):
    """A worker whose copy of the package has another version, or cannot be imported."""
    package = folder / "packages" / "dask_ol2"
    if version:
        shutil.copytree(os.path.dirname(dask_ol2.__file__), package)
        (package / "_version.py").write_text(f"__version__ = {version!r}\n")
    else:
        package.mkdir(parents=True)
        (package / "__init__.py").write_text("raise ModuleNotFoundError('dask_ol2')\n")
    command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address]
    command += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    command += ["--no-nanny", "--nthreads", "1", "--memory-limit", "1GiB"]
    env = environment(PYTHONPATH=str(package.parent))
    with running(command, folder / "worker.log", env, cwd=folder) as process:
        yield process


@pytest.mark.parametrize(
    ("version", "message"), [(None, "does not have dask-ol2"), ("0.0.1", "has dask-ol2 0.0.1")]
)
def test_a_worker_with_another_version_or_none_is_named(study, tmp_path, version, message):
    with own_cluster(0) as client, odd_worker(client, tmp_path, version):
        client.wait_for_workers(1, PATIENCE)
        with pytest.raises(ClusterError, match=f"worker tcp://127.0.0.1:[0-9]+ {message}"):
            study.solve(client=client)


@pytest.mark.parametrize("version", [None, "0.0.1"])
def test_such_a_worker_that_joins_in_mid_fit_adds_nothing_to_the_answer(client, tmp_path, version):
    study = Study(tmp_path, "gram")
    gate = Gate(study.path, tmp_path / "gate", free=1)
    fit = in_background(study.solve, gate.array(), client=client)
    gate.await_reader(fit)
    with odd_worker(client, tmp_path, version) as process:
        if version:
            with pytest.raises(ClusterError, match="has dask-ol2 0.0.1"):
                fit.result(PATIENCE)
            gate.open()
        else:
            process.wait(PATIENCE)
            gate.open()
            study.check(fit.result(PATIENCE))
    until(lambda: len(client.nthreads()) == 1, "the first worker alone")


@pytest.fixture
def elsewhere(client, tmp_path, monkeypatch):
    """A path that leads to one folder in this process, and to another in the worker."""
    if not os.path.exists("/proc/self/cwd"):
        pytest.skip("needs /proc")
    for name in ("here", "there"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "here")
    (before,) = client.run(os.getcwd).values()
    client.run(os.chdir, tmp_path / "there")
    yield "/proc/self/cwd"
    client.run(os.chdir, before)


def test_data_that_a_worker_cannot_see_is_not_read_as_zeros(client, study, elsewhere):
    write_dataset("ours.zarr", study.A, study.b)
    to_zarr("foreign.zarr", study.A, (64, 48))
    for name in ("ours.zarr/X", "foreign.zarr"):
        with pytest.raises(FileNotFoundError, match=f"{name} cannot be seen from .*shared"):
            study.solve(f"{elsewhere}/{name}", client=client)


def test_a_workers_other_dataset_at_the_same_path_is_refused(client, study, elsewhere, tmp_path):
    write_dataset(tmp_path / "here" / "data.zarr", study.A, study.b)
    write_dataset(tmp_path / "there" / "data.zarr", 2 * study.A, study.b)
    with pytest.raises(DataError, match="has another dataset at that path"):
        study.solve(f"{elsewhere}/data.zarr/X", client=client)


def test_a_checkpoint_that_workers_cannot_see_is_refused_before_any_read(client, study, elsewhere):
    gate = Gate(study.path, os.path.abspath("gate"))
    with pytest.raises(FileNotFoundError, match="checkpoint .* cannot be seen from"):
        study.solve(gate.array(), client=client, checkpoint=f"{elsewhere}/saved")
    assert not gate.reads()


def test_a_disk_that_takes_no_more_is_named_and_the_fit_resumes_later(client, study, tmp_path):
    saved, limits = tmp_path / "saved", resource.getrlimit(resource.RLIMIT_FSIZE)
    client.run(resource.setrlimit, resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        fit = in_background(study.solve, client=client, checkpoint=saved)
        with pytest.raises(OSError, match=f"^Cannot write {saved}/moments.*: File too large$"):
            fit.result(PATIENCE)
    finally:
        client.run(resource.setrlimit, resource.RLIMIT_FSIZE, limits)
    assert not [name for name in os.listdir(saved) if "moments" in name]
    study.check(study.solve(client=client, checkpoint=saved))


def test_local_workers_are_tuned_and_private_and_leave_the_environment_alone(monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")  # as any earlier nanny leaves it
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    before = dict(os.environ)
    with local_client(1) as client:
        (found,) = client.run(lambda: dict(os.environ)).values()
        assert found.items() >= WORKER_ENVIRONMENT.items()
        assert listening_hosts([os.getpid()]) == {"127.0.0.1"}
    assert dict(os.environ) == before
