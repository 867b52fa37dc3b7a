import os
import signal

import numpy as np
import pytest
import zarr

from dask_ol2 import DataError
from tests.cluster.rig import (
    PATIENCE,
    SMALL,
    STRATEGIES,
    Gate,
    Study,
    in_background,
    leftovers,
    until,
)


@pytest.fixture
def ctrl_c():
    """A shell's background jobs ignore the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: os.kill(os.getpid(), signal.SIGINT)
    signal.signal(signal.SIGINT, before)


def ours(client):
    return [key for key in leftovers(client) if "ol2_" in str(key)]


def executing(dask_worker):
    return sum(task.state == "executing" for task in list(dask_worker.state.tasks.values()))


def test_ctrl_c_stops_even_the_running_tasks(client, tmp_path, ctrl_c):
    study = Study(tmp_path, "gram", SMALL)
    gate = Gate(study.path, tmp_path / "gate", free=2)
    in_background(lambda: (gate.await_reader(), ctrl_c()))
    # With so little memory, a task has several blocks, and must stop between them.
    with pytest.raises(KeyboardInterrupt) as interruption:
        study.solve(gate.array(), client=client, memory_limit="430kB")
    try:
        until(lambda: not any(client.run(executing).values()), "the cancellation")
    finally:
        gate.open()
    until(lambda: not ours(client), "an empty cluster")
    assert len(gate.reads()) <= 8
    assert interruption.tb is not None  # kept to the end, as a notebook keeps it


def test_ctrl_c_while_tasks_are_being_sent_leaves_none(client, tmp_path, monkeypatch):
    study, get = Study(tmp_path, "gram", SMALL), client.get

    def interrupted(*args, **options):
        futures = get(*args, **options)
        until(lambda: ours(client), "the tasks' arrival")
        raise KeyboardInterrupt(len(futures))

    monkeypatch.setattr(client, "get", interrupted)
    with pytest.raises(KeyboardInterrupt) as interruption:
        study.solve(client=client)
    until(lambda: not ours(client), "an empty cluster")
    assert interruption.tb is not None


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_fit_leaves_nothing_behind_whether_it_ends_well_or_not(client, tmp_path, strategy):
    study = Study(tmp_path, strategy, SMALL)
    study.check(study.solve(client=client))
    until(lambda: not ours(client), "an empty cluster")
    zarr.open_array(f"{study.path}/X", mode="r+")[-1, -1] = np.nan
    with pytest.raises(DataError, match="NaN") as failure:
        study.solve(client=client, memory_limit="1500kB")
    until(lambda: not ours(client), "an empty cluster")
    assert failure.tb is not None


@pytest.mark.slow
def test_two_fits_share_a_cluster_and_one_may_fail(client, tmp_path):
    studies = [Study(tmp_path, strategy, SMALL) for strategy in ("kernel", "matrix_free", "gram")]
    alone = [study.solve(client=client) for study in studies[:2]]
    zarr.open_array(f"{studies[2].path}/X", mode="r+")[-1, -1] = np.inf
    gates = [Gate(study.path, tmp_path / str(k), free=1) for k, study in enumerate(studies[:2])]
    fits = []
    for study, gate in zip(studies, gates, strict=False):
        fits.append(in_background(study.solve, gate.array(), client=client))
    until(lambda: any((gate.folder / "waiting").exists() for gate in gates))
    failing = in_background(studies[2].solve, client=client)
    for gate in gates:
        gate.open()
    assert isinstance(failing.exception(PATIENCE), DataError)
    for fit, expected in zip(fits, alone, strict=True):
        np.testing.assert_array_equal(fit.result(PATIENCE).coef, expected.coef)
