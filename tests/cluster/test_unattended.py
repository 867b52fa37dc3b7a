"""What a run that nobody watches says of itself."""

import json
import logging
import os
import re
import signal
import socket
import threading
import time
from contextlib import ExitStack

import cloudpickle
import dask
import pytest
from click.testing import CliRunner

from dask_ol2 import ClusterError, progress
from dask_ol2.cli import main
from dask_ol2.cluster.local import connect
from dask_ol2.cluster.remote import explaining
from tests.cluster.rig import (
    PATIENCE,
    SMALL,
    DiesAt,
    Study,
    environment,
    free_port,
    own_cluster,
    running,
    until,
)


def test_the_guard_of_every_test_sees_a_function_that_is_sent_by_value(no_byte_code):
    cloudpickle.dumps(progress.stage)
    assert not no_byte_code
    cloudpickle.dumps(explaining.__wrapped__)
    assert no_byte_code
    no_byte_code.clear()


def test_the_library_logs_only_if_it_is_listened_to(tmp_path, caplog):
    study = Study(tmp_path, "gram", SMALL)
    study.solve()
    assert not caplog.messages
    with caplog.at_level(logging.INFO, "dask_ol2"):
        study.solve(progress=False)
        assert not caplog.messages
        study.solve()
    assert caplog.messages[0].startswith("Reading the data")


def test_a_log_tells_of_a_kind_of_stage_once_and_then_keeps_time(caplog):
    with caplog.at_level(logging.INFO, "dask_ol2"), progress.tracking(progress.Log(0.5)):
        for k in range(1, 100):
            progress.stage(f"Pass {k} (gradient)", 8, "block")
        progress.advance(3)
        until(lambda: len(caplog.messages) > 1)
    assert caplog.messages[0] == "Pass 1 (gradient): 0 of 8 blocks"
    assert caplog.messages[-1] == "Pass 99 (gradient): 3 of 8 blocks"
    assert len(caplog.messages) < 10


@pytest.mark.slow
def test_a_lost_worker_is_logged(tmp_path, caplog):
    study = Study(tmp_path, "gram", SMALL)
    with own_cluster(1) as client, caplog.at_level(logging.INFO, "dask_ol2"):
        (address,) = client.nthreads()
        client.register_plugin(DiesAt("ol2_moments", 1, tmp_path / "turns"))
        study.check(study.solve(client=client))
    assert any(line.startswith(f"The worker {address} was lost") for line in caplog.messages)


@pytest.mark.slow
def test_the_wait_outlasts_a_proxy_that_accepts_and_closes():
    times = []

    def refuse(server):
        for _ in range(5):
            server.accept()[0].close()
            times.append(time.monotonic())

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=refuse, args=[server], daemon=True).start()
        with (
            dask.config.set({"ol2.scheduler-wait": "4s"}),
            pytest.raises(ClusterError, match="accepts connections"),
        ):
            connect(f"tcp://127.0.0.1:{server.getsockname()[1]}")
    assert len(times) == 5


@pytest.mark.slow
@pytest.mark.parametrize("command", ["fit", "predict", "convert"])
def test_a_command_logs_its_waits_and_a_lost_scheduler_is_one_message(tmp_path, command):
    data, model = Study(tmp_path, "gram", SMALL).path, tmp_path / "model"
    CliRunner().invoke(main, ["fit", data, "--alpha=1", "-o", str(model)])
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text("x,y\n1,2\n")
    words = {
        "fit": [data, "--alpha=1"],
        "predict": [model, data, "-o", "out.csv"],
        "convert": ["a.csv", "b.csv", "-o", "out.zarr"],
    }[command]
    port, log = free_port(), tmp_path / "log"
    line = ["dask-ol2", command, *words, f"--scheduler=tcp://127.0.0.1:{port}"]
    scheduler = ["dask", "scheduler", "--host=127.0.0.1", f"--port={port}", "--no-dashboard"]
    scheduler.append("--dashboard-address=127.0.0.1:0")
    env = environment(DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT="2s")
    with ExitStack() as stack:
        job = stack.enter_context(running(line, log, env, cwd=tmp_path))
        until(lambda: "Waiting for the scheduler" in log.read_text() or job.poll())
        server = stack.enter_context(running(scheduler, tmp_path / "scheduler.log"))
        until(lambda: "Waiting for workers" in log.read_text() or job.poll())
        os.kill(server.pid, signal.SIGKILL)
        assert job.wait(PATIENCE) == 1
    *lines, last = log.read_text().splitlines()
    assert last.startswith("Error: The connection to the scheduler was lost"), log.read_text()
    assert all(re.match(r"\d{4}-\d\d-\d\dT[\d:]{8}Z \w", line) for line in lines), lines
    assert not [*tmp_path.glob("*out*")]


@pytest.mark.slow
def test_log_every_goes_to_standard_error_and_leaves_the_result_alone(tmp_path):
    line = ["fit", Study(tmp_path, "gram", SMALL).path, "--alpha=1", "--json"]
    assert not CliRunner().invoke(main, line).stderr
    assert not CliRunner().invoke(main, [*line, "--log-every=9", "--quiet"]).stderr
    result = CliRunner().invoke(main, [*line, "--log-every=9"])
    assert "Z Solving" in result.stderr
    assert json.loads(result.stdout)["converged"]
