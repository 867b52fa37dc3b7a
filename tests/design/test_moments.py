from fractions import Fraction
from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from dask_ol2.data.statistics import spread_of
from dask_ol2.design.moments import Accumulator, Moments


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 4), st.booleans(), st.booleans())
def test_moments_merged_from_any_blocks_are_numpys_covariance(
    seed, blocks, tasks, sparse, weighted
):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((60, 4)) * [1, 2e-4, 1e3, 1] + [0, 46.231, 5, 1e6]
    weights = 10 ** rng.uniform(-6, 3, 60) if weighted else np.ones(60)
    parts = []
    for task in np.array_split(np.arange(60), tasks):
        sums = Accumulator(3, 1)
        for rows in np.array_split(task, blocks):
            block = sp.csr_array(values[rows, :3]) if sparse else values[rows, :3]
            sums.add(block, values[rows, 3:], weights[rows] if weighted else None, rows[0])
        parts.append(sums.result())
    moments = reduce(Moments.merged, parts)
    expected = np.cov(values.T, aweights=weights, ddof=0)
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(
        moments.scatter / moments.weight / scale, expected / scale, atol=1e-8
    )
    np.testing.assert_allclose(moments.mean, np.average(values, 0, weights), rtol=1e-12, atol=1e-11)


@pytest.mark.parametrize("kind", [np.asarray, sp.csc_array])
def test_a_narrow_column_keeps_the_digits_of_its_exact_variance(kind):
    column = (46.231 + 2e-4 * np.random.default_rng(0).standard_normal(500)).astype(np.float32)
    exact = [Fraction(float(value)) for value in column]
    scatter = float(sum(value**2 for value in exact) - sum(exact) ** 2 / 500)
    block = kind(np.column_stack([column, np.full(500, 0.1, np.float32)]))
    spread, _ = spread_of(block, None, "the matrix", (0, 0), np.empty((0, 500)))
    sums = Accumulator(2, 1)
    sums.add(block, np.zeros((500, 1)), None, 0)
    for found in (spread.scatter[0], sums.result().scatter.diagonal()):
        assert found[0] == pytest.approx(scatter, rel=1e-12, abs=0)
        assert found[1] == 0
