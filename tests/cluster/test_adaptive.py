"""Clusters whose workers come and go as Dask's adaptive scaling decides."""

import time
from contextlib import closing

import dask
import numpy as np
import pytest
from distributed.core import Status

from dask_ol2 import ClusterError
from dask_ol2.cluster import health
from dask_ol2.cluster.remote import HEALTH_INTERVAL, Remote
from dask_ol2.cluster.tasks import Call
from tests.cluster.rig import (
    PATIENCE,
    SMALL,
    Gate,
    Study,
    in_background,
    leftovers,
    own_cluster,
    until,
)

pytestmark = pytest.mark.slow

#: Workers in this process start at once. Their limit is of the whole process's memory.
LIGHT = {"processes": False, "protocol": "tcp://", "memory_limit": 0}
EAGER = {"interval": "50ms", "wait_count": 10}


@pytest.mark.parametrize(("expected", "threads"), [(1, 1), (3, 1), (3, 2)])
def test_a_cluster_at_zero_starts_the_expected_workers_and_then_ends_them(expected, threads):
    with (
        own_cluster(0, threads_per_worker=threads, **LIGHT) as client,
        dask.config.set({"ol2.expected-workers": expected}),
    ):
        client.cluster.adapt(minimum=0, maximum=8, **EAGER)
        with closing(Remote(client, None)) as runner:
            assert runner.capacity.workers == expected
            assert runner.run("solve", pow, 2, 3) == 8
        until(lambda: not client.nthreads(), "no workers")


def test_a_fit_that_gets_no_worker_takes_back_its_request():
    with own_cluster(0, **LIGHT) as client, dask.config.set({"ol2.worker-wait": "200ms"}):
        with pytest.raises(ClusterError, match="no workers") as kept:
            Remote(client, None)
        until(lambda: not leftovers(client), f"an empty cluster after {kept.typename}")


def test_a_slow_pass_makes_the_cluster_grow_and_changes_no_bit(tmp_path):
    study = Study(tmp_path, "gram")
    gate = Gate(study.path, tmp_path / "gate", free=0)
    with own_cluster(0, **LIGHT) as client:
        client.cluster.adapt(minimum=0, maximum=3, target_duration="200ms", **EAGER)
        fit = in_background(study.solve, gate.array(), client=client)
        gate.await_reader(fit)
        until(lambda: len(client.nthreads()) == 3, "three workers")
        gate.open()
        np.testing.assert_array_equal(fit.result(PATIENCE).coef, study.solve(client=client).coef)


def test_a_streaming_fit_outlives_a_worker_that_is_retired(tmp_path):
    study = Study(tmp_path, "matrix_free", SMALL)
    gate = Gate(study.path, tmp_path / "gate", free=2 * Study.CHUNKS)
    with own_cluster(2, **LIGHT) as client:
        expected = study.solve(client=client, memory_limit="1500kB")
        first = set(client.nthreads())
        fit = in_background(study.solve, gate.array(), client=client, memory_limit="1500kB")
        gate.await_reader(fit)
        client.cluster.adapt(minimum=0, maximum=1, **EAGER)
        until(lambda: len(client.cluster.scheduler.running) < 2, "a worker that retires")
        gate.open()
        np.testing.assert_array_equal(fit.result(PATIENCE).coef, expected.coef)
        until(lambda: first - set(client.nthreads()), "a worker that has left")


def test_tasks_are_unpinned_when_a_worker_resumes_and_not_while_nothing_changes(monkeypatch):
    """Before the pause and after it the same worker runs, so two looks would see no change."""
    runs, unpin = [], health.unpin
    monkeypatch.setattr(health, "unpin", lambda scheduler: runs.append(unpin(scheduler)))

    def set_status(address, status):
        client.run(lambda dask_worker: setattr(dask_worker, "status", status), workers=[address])
        until(lambda: scheduler.workers[address].status == status, status.name)

    with own_cluster(2, **LIGHT) as client, closing(Remote(client, None)) as runner:
        scheduler, (preferred, other) = client.cluster.scheduler, runner.roster()
        set_status(preferred, Status.paused)
        nap = Call(time.sleep, (1.2 * HEALTH_INTERVAL,))
        runner.fetch(runner.submit("cache", [nap], spread=True))
        assert not runs

        set_status(other, Status.paused)
        held = runner.submit("cache", [Call(abs, (-2,))], spread=True)
        until(lambda: scheduler.unrunnable, "a stranded task")
        set_status(other, Status.running)
        assert in_background(runner.fetch, held).result(PATIENCE) == [2]
        assert len(runs) == 1


def test_a_workers_control_group_counts_though_it_reports_more(monkeypatch):
    with own_cluster(1, **{**LIGHT, "memory_limit": "1TiB"}) as client:
        monkeypatch.setattr("dask_ol2.cluster.health.machine_memory", lambda: 2**29)
        with closing(Remote(client, None)) as runner:
            assert runner.capacity.limit == 2**29
