"""The compiled routines take the constants that they share with Python from `tuning.py`."""

from importlib.util import module_from_spec

import numpy as np
import pytest

from dask_ol2 import native, sequences
from dask_ol2.native import tuning
from dask_ol2.solvers.compiled import Effort
from tests.reference import regression

pytestmark = pytest.mark.skipif(native.routines is None, reason="the C routines were not built")


def load_routines():
    spec = native.routines.__spec__
    spec.loader.exec_module(module_from_spec(spec))


@pytest.fixture
def patch():
    """All loads share one struct, so the true constants are loaded again afterwards."""
    with pytest.MonkeyPatch.context() as patch:
        yield patch
    load_routines()


def steps_from_two_large_ties():
    A, b = regression(200, 20)
    lam, x = 5 * sequences.bh(20), np.repeat([1.0, 2.0], 10)
    r, problem = b - A @ x, (A.T @ A, True, (lam, 0 * lam, True, 1e-3))
    effort = Effort(*native.routines.minimise(*problem, x, A.T @ r, r @ r, (400, 1e12), 1.0))
    return effort.steps - effort.active_set_steps, effort.active_set_steps


def test_a_changed_constant_reaches_c_with_no_new_build(patch):
    assert steps_from_two_large_ties()[0] == 0
    patch.setattr(tuning, "FEW_CLUSTERS", 1)
    load_routines()
    assert steps_from_two_large_ties()[0] > 0


@pytest.mark.parametrize(
    ("name", "value", "error", "message"),
    [
        ("MOST_CLUSTERS", 1024, ValueError, "MOST_CLUSTERS must be below 1024, not 1024"),
        ("MOST_TRIES", 0, ValueError, "MOST_TRIES must be at least 1, not 0"),
        ("FEW_CLUSTERS", 1.5, TypeError, "integer"),
        ("EASING", None, TypeError, "real number"),
    ],
)
def test_a_constant_that_c_cannot_use_stops_the_import(patch, name, value, error, message):
    before = steps_from_two_large_ties()
    patch.setattr(tuning, name, value)
    with pytest.raises(error, match=message):
        load_routines()
    assert steps_from_two_large_ties() == before


def test_a_missing_constant_is_named(patch):
    patch.delattr(tuning, "ROUND_GAP")
    with pytest.raises(AttributeError, match="ROUND_GAP"):
        load_routines()
