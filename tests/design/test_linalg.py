import numpy as np

from dask_ol2.design import linalg


def test_a_row_that_is_all_rounding_still_has_a_factor():
    matrix = np.array([[1e-30, 1e-3], [1e-3, 1.0]])
    assert linalg.Cholesky(matrix, 0.0).solve(np.ones(2)) @ np.ones(2) > 0
