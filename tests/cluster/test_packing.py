import pickle
import sys
from contextlib import closing

import numpy as np
import pytest

from dask_ol2.cluster.packing import Packed
from dask_ol2.cluster.remote import Remote
from dask_ol2.cluster.tasks import Call, Shared


def test_arrays_are_aligned_wherever_they_travel(client):
    def make(k):
        return [np.arange(k + 1, dtype=np.uint8), np.full(1000, float(k))]

    def aligned(*values):
        return [array.flags.aligned for value in values for array in value]

    with closing(Remote(client, None)) as runner:
        # One is made on each worker, so one of them has to move.
        held = runner.submit("make", [Call(make, (k,)) for k in range(2)], spread=True)
        calls = [Call(aligned, (make(k), Shared(make(k)), *held)) for k in range(8)]
        assert np.all(runner.fetch(runner.submit("look", calls)))
        assert all(aligned(*runner.fetch(held)))


@pytest.mark.parametrize(
    "array",
    [np.empty((0, 3)), np.arange(6.0).reshape(2, 3).T, np.arange(9.0)[::2], np.array(["a", "bc"])],
    ids=["empty", "by columns", "strided", "text"],
)
def test_a_value_survives_being_passed_on_unopened(array):
    packed = Packed({"array": array})
    for protocol in (5, 4):  # Dask uses both
        packed = pickle.loads(pickle.dumps(packed, protocol))
        assert sys.getsizeof(packed) >= array.nbytes
    np.testing.assert_array_equal(packed.open()["array"], array, strict=True)
    assert packed.open()["array"].flags.writeable
