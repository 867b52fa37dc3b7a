import numpy as np
import pytest

from dask_ol2.cluster import blas
from dask_ol2.design import syrk
from dask_ol2.design.moments import Accumulator

A = np.random.default_rng(0).standard_normal((90, 230))


@pytest.mark.parametrize("rows", [A, A[::2], A[:, 5:215], A[:1]])
def test_it_adds_numpys_square_to_the_upper_triangle_alone(rows):
    p, total = rows.shape[1], np.ones((233, 233))
    with blas.one_thread():
        assert syrk.add_to_upper(total, rows)
    np.testing.assert_allclose(total, 1 + np.pad(np.triu(rows.T @ rows), (0, 233 - p)), atol=1e-12)


def test_moments_are_whole_whichever_way_each_block_was_summed():
    moments, y = Accumulator(230, 1), A[:, :1] ** 2
    with blas.one_thread():
        for top, block in (0, A[:30]), (30, np.asfortranarray(A[30:60])), (60, A[:59:-1]):
            moments.add(block, block[:, :1] ** 2, None, top)
    expected = 90 * np.cov(np.hstack([A, y]).T, ddof=0)
    np.testing.assert_allclose(moments.result().scatter, expected, atol=1e-10)
