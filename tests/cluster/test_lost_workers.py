import os
import signal
from contextlib import closing

import dask
import numpy as np
import pytest

from dask_ol2 import ClusterError
from dask_ol2.cluster.remote import Remote
from dask_ol2.cluster.tasks import Call
from tests.cluster.rig import (
    PATIENCE,
    STRATEGIES,
    DiesAt,
    Gate,
    Study,
    in_background,
    leftovers,
    own_cluster,
    until,
)

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    with own_cluster(2) as client:
        yield client


@pytest.fixture
def client(cluster):
    """With both workers up. A nanny starts another when one is killed."""
    cluster.cluster.scale(2)
    cluster.wait_for_workers(2, PATIENCE)
    return cluster


@pytest.fixture(scope="module")
def undisturbed(cluster, tmp_path_factory):
    """Each strategy's study, and its fit when nothing goes wrong."""
    folder, found = tmp_path_factory.mktemp("studies"), {}
    for strategy in STRATEGIES:
        study = Study(folder, strategy)
        fit = study.solve(client=cluster)
        study.check(fit)
        found[strategy] = study, fit
    return found


def assert_same_bits(fit, expected):
    """A block that was summed twice, or not at all, would change them."""
    np.testing.assert_array_equal(fit.coef, expected.coef)
    assert (fit.intercept, fit.objective, fit.gap) == (
        expected.intercept,
        expected.objective,
        expected.gap,
    )


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_worker_killed_in_the_first_pass_changes_no_bit(client, undisturbed, tmp_path, strategy):
    study, expected = undisturbed[strategy]
    gate = Gate(study.path, tmp_path, free=Study.CHUNKS // 2)
    fit = in_background(study.solve, gate.array(), client=client)
    os.kill(gate.await_reader(fit), signal.SIGKILL)
    gate.open()
    assert_same_bits(fit.result(PATIENCE), expected)
    if strategy == "gram":
        assert fit.result().n_passes == 1


@pytest.mark.parametrize(
    ("strategy", "kind", "turn"),
    [
        pytest.param("gram", "ol2_solve", 1, id="gram, holding the moments"),
        pytest.param("kernel", "ol2_solve", 3, id="kernel, holding the factor"),
        pytest.param("kernel", "ol2_backward", 10, id="kernel, in mid-stream"),
        pytest.param("working_set", "ol2_check", 2, id="working_set, in mid-stream"),
        pytest.param("matrix_free", "ol2_product", 6, id="matrix_free, in mid-stream"),
    ],
)
def test_a_worker_killed_later_changes_no_bit(client, undisturbed, tmp_path, strategy, kind, turn):
    study, expected = undisturbed[strategy]
    before = set(client.nthreads())
    client.register_plugin(DiesAt(kind, turn, tmp_path / "turns"))
    try:
        fit = study.solve(client=client)
    finally:
        client.wait_for_workers(2, PATIENCE)
        client.unregister_worker_plugin(DiesAt.name)
    assert len(before - set(client.nthreads())) == 1
    assert_same_bits(fit, expected)
    until(lambda: not leftovers(client), "an empty cluster")


@pytest.mark.parametrize("strategy", ["gram", "matrix_free"])
def test_a_worker_that_joins_in_mid_fit_is_given_blocks(client, undisturbed, tmp_path, strategy):
    study, _ = undisturbed[strategy]
    expected = study.solve(client=client, memory_limit=None)
    client.cluster.scale(1)
    until(lambda: len(client.nthreads()) == 1, "one worker")
    # The streaming fit has by then dealt the whole matrix to the one worker's cache.
    gate = Gate(study.path, tmp_path, free=4 if strategy == "gram" else Study.CHUNKS - 1)
    fit = in_background(study.solve, gate.array(), client=client, memory_limit=None)
    first = gate.await_reader(fit)
    client.cluster.scale(2)
    client.wait_for_workers(2, PATIENCE)
    gate.open()
    assert_same_bits(fit.result(PATIENCE), expected)
    # At least a whole task: Dask may steal others back while the newcomer is still importing.
    # Had the cache not been dealt again, one chunk at most would have been left for it.
    assert sum(pid != first for pid, _ in gate.reads()) >= 2


def test_the_plans_of_a_fit_do_not_follow_a_worker_that_leaves(client):
    """They decide how many columns a round fetches, and so the answer's last bits."""
    with closing(Remote(client, None)) as runner:
        client.cluster.scale(1)
        until(lambda: len(client.nthreads()) == 1, "one worker")
        assert len(runner.roster()) == runner.present == 1
        assert runner.capacity.workers == 2


def test_a_streaming_fit_outlives_all_its_workers_at_once(client, undisturbed, tmp_path):
    """The cached blocks prefer workers that will never be back."""
    study, expected = undisturbed["matrix_free"]
    pids = client.run(os.getpid).values()
    gate = Gate(study.path, tmp_path, free=2 * Study.CHUNKS)
    fit = in_background(study.solve, gate.array(), client=client)
    gate.await_reader(fit)
    for pid in pids:
        os.kill(pid, signal.SIGKILL)
    gate.open()
    assert_same_bits(fit.result(PATIENCE), expected)


def test_a_result_is_computed_again_from_blocks_that_the_client_has_let_go_of(client):
    """As a kernel's factor is, once the cache that it came from has been dealt again."""
    with closing(Remote(client, None)) as runner:
        blocks = runner.submit("cache", [Call(abs, (-2,)), Call(abs, (-3,))], spread=True)
        (product,) = runner.submit("factor", [Call(pow, tuple(blocks))])
        assert runner.fetch([product]) == [8]
        del blocks
        for pid in client.run(os.getpid).values():
            os.kill(pid, signal.SIGKILL)
        assert in_background(runner.run, "solve", divmod, product, 5).result(PATIENCE) == (1, 3)


def test_losing_every_worker_for_good_ends_the_fit_after_the_wait(client, undisturbed, tmp_path):
    study, _ = undisturbed["gram"]
    gate = Gate(study.path, tmp_path, free=4)
    with dask.config.set({"ol2.worker-wait": "1s"}):
        fit = in_background(study.solve, gate.array(), client=client)
        gate.await_reader(fit)
        client.cluster.scale(0)
        with pytest.raises(ClusterError, match="no workers for 1 s.*DASK_OL2__WORKER_WAIT"):
            fit.result(PATIENCE)
    until(lambda: not leftovers(client), "an empty cluster")
