import os
import socket
import subprocess
import sys
from contextlib import contextmanager

import dask
import psutil
import pytest

from dask_ol2 import ClusterError
from dask_ol2.cluster.local import WORKER_ENVIRONMENT, connect
from tests.cluster.certificates import write_certificates
from tests.cluster.rig import PATIENCE, ROOT, SMALL, Study, environment, listening_hosts, until

FREE_PORTS = ["--port", "0", "--dashboard-port", "0"]


def run(*command):
    return subprocess.run(
        list(map(str, command)), env=environment(), capture_output=True, text=True, timeout=PATIENCE
    )


def script(action, state, *options):
    return run(ROOT / "scripts" / "cluster.sh", action, "--state", state, *options)


@contextmanager
def started(state, *options):
    try:
        start = script("start", state, *options)
        assert start.returncode == 0, start.stderr
        yield start.stdout.strip()
    finally:
        assert script("stop", state).returncode == 0


def leaders(state):
    return [int(file.read_text().split()[0]) for file in state.glob("*.process")]


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
def test_a_cluster_is_private_and_tuned_and_others_can_join_and_leave_it(tmp_path):
    state, other = tmp_path / "a folder", tmp_path / "other"
    with started(state, *FREE_PORTS, "--workers", 1) as address, connect(address) as client:
        assert script("status", state).stdout.strip() == address
        assert "already running" in script("start", state, *FREE_PORTS).stderr
        (own,) = client.nthreads()
        with started(other, "--join", address, "--workers=1", "--memory-limit", "1GiB"):
            limits = client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit)
            assert [limit for worker, limit in limits.items() if worker != own] == [2**30]
            assert listening_hosts(leaders(state) + leaders(other)) == {"127.0.0.1"}
            for found in client.run(lambda: dict(os.environ)).values():
                assert found.items() >= WORKER_ENVIRONMENT.items()
            example = run(sys.executable, ROOT / "scripts/cluster_example.py", address, tmp_path)
            assert example.stdout.startswith("features [3, 7], gap"), example.stderr
        until(lambda: client.nthreads() == {own: 1}, "the first worker alone")
        processes = [psutil.Process(pid) for pid in leaders(state)]
        processes += [child for process in processes for child in process.children(recursive=True)]
    until(lambda: all(map(ended, processes)), "the end of every process")
    assert script("status", state).returncode == 3


@pytest.mark.slow
def test_a_fit_runs_over_tls_and_only_for_a_client_with_a_certificate(tmp_path):
    ours, theirs = (write_certificates(tmp_path / name) for name in ("ours", "theirs"))
    flags = ["--tls-ca-file", ours / "ca.crt", "--tls-cert", ours / "tls.crt"]
    flags += ["--tls-key", ours / "tls.key"]

    def presenting(folder):
        settings = {"distributed.comm.tls.ca-file": str(ours / "ca.crt")}
        if folder is not None:
            settings["distributed.comm.tls.client.cert"] = str(folder / "tls.crt")
            settings["distributed.comm.tls.client.key"] = str(folder / "tls.key")
        return dask.config.set({**settings, "ol2.scheduler-wait": "3s"})

    study = Study(tmp_path, "gram", SMALL)
    with started(tmp_path / "state", *FREE_PORTS, "--workers", 1, *flags) as address:
        for folder, target in [(None, address), (theirs, address), (None, f"tcp{address[3:]}")]:
            with presenting(folder), pytest.raises(ClusterError, match="certificates"):
                connect(target)
        with presenting(ours), connect(address) as client:
            assert all(
                peer.startswith("tls://127.0.0.1:") for peer in [address, *client.nthreads()]
            )
            study.check(study.solve(client=client))


def test_stop_spares_a_process_that_has_inherited_a_recorded_number(tmp_path):
    with subprocess.Popen(["sleep", "600"], start_new_session=True) as bystander:
        try:
            (tmp_path / "scheduler.process").write_text(f"{bystander.pid} long ago\n")
            (tmp_path / "address").write_text("tcp://127.0.0.1:1\n")
            status = script("status", tmp_path)
            assert (status.returncode, "scheduler: ended" in status.stderr) == (3, True)
            assert script("stop", tmp_path).returncode == 0
            assert bystander.poll() is None
        finally:
            bystander.kill()


@pytest.mark.slow
def test_a_port_in_use_is_reported_and_nothing_is_left(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        start = script("start", tmp_path, "--port", taken.getsockname()[1], "--dashboard-port", 0)
    assert start.returncode == 1
    assert "the scheduler did not start" in start.stderr
    assert "in use" in start.stderr
    assert not leaders(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--workers", "many"], "whole number"),
        (["--port", "70000"], "not a port"),
        (["--wrokers", "2"], "no option --wrokers"),
        (["--workers"], "needs a value"),
        (["--tls-cert", __file__], "all of --tls-ca-file"),
        (["--join", "tls://127.0.0.1:1"], "go together"),
        (["--join", "127.0.0.1:1", "--workers", "0"], "at least one worker"),
    ],
)
def test_bad_options_start_nothing(tmp_path, options, message):
    start = script("start", tmp_path / "state", *options)
    assert (start.returncode, message in start.stderr) == (2, True)
    assert not (tmp_path / "state").exists()
