from functools import reduce

import numpy as np
import pytest
from sklearn.metrics import mean_poisson_deviance

from dask_ol2.estimators.null_deviance import NullModel


def in_batches(size, *vectors):
    starts = range(0, len(vectors[0]), size)
    parts = (NullModel.of(*(v[k : k + size] for v in vectors)) for k in starts)
    return reduce(NullModel.merged, parts, NullModel())


@pytest.mark.parametrize("size", [1, 7, 60])
def test_the_deviance_is_scikit_learns_however_the_rows_are_batched(size):
    rng = np.random.default_rng(0)
    counts, offsets, weights = rng.poisson(2, 60) * 1.0, rng.normal(size=60), rng.random(60)
    counts[:14], weights[21:28] = 0, 0
    means = np.exp(offsets) * (weights @ counts) / (weights @ np.exp(offsets))
    expected = mean_poisson_deviance(counts, means, sample_weight=weights) * weights.sum()
    for shift in 0, 1000:  # the exposures' unit does not matter, though exp(1000) overflows
        found = in_batches(size, counts, offsets + shift, weights)
        assert found.deviance == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("size", [1, 7, 60])
@pytest.mark.parametrize("rate", [0, 3, 1e9])
def test_rows_of_one_rate_have_no_deviance_at_all(size, rate):
    exposures = np.arange(1.0, 61)
    assert in_batches(size, rate * exposures, np.log(exposures), exposures / 7).deviance == 0


def test_large_counts_that_differ_little_keep_their_digits():
    counts = 1e9 + np.tile([-100.0, 100.0], 30)
    pearson = 60 * 100**2 / 1e9  # which the deviance tends to
    assert in_batches(7, counts, np.zeros(60), np.ones(60)).deviance == pytest.approx(pearson, 1e-6)
