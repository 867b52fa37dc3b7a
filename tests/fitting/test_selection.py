"""The parts of a selection: its halves, its tests, and its groups."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

from dask_ol2 import OrderedSelector
from dask_ol2.fitting import selection
from dask_ol2.fitting.discoveries import Votes, grouped
from dask_ol2.fitting.halves import halves
from tests.losses import study


@settings(max_examples=60)
@given(st.integers(1, 12), st.integers(8, 90), st.integers(1, 4), st.booleans(), st.integers(0, 99))
def test_halves_part_the_used_rows_and_keep_groups_whole(cuts, n, size, few_blocks, seed):
    rng, units = np.random.default_rng(seed), np.arange(n) // size
    strata, is_used = rng.integers(3, size=n), (rng.random(n) < 0.9) | (np.arange(n) == 0)
    splits = halves(2 * cuts, units, strata, is_used, rng, few_blocks)
    assert len(splits) == 2 * cuts
    for k, (first, second) in enumerate(splits):
        assert_array_equal(first + second, is_used)
        assert_array_equal(splits[k ^ 1].train, second)
        assert not set(units[first > 0]) & set(units[second > 0])
        if size == 1:
            counts = (np.bincount(strata, half, 3) for half in (first, second))
            assert np.abs(np.subtract(*counts)).max() <= 2


@pytest.mark.parametrize(("few_blocks", "blocks"), [(False, 32), (True, 12)])
def test_halves_differ_but_are_made_of_few_blocks(few_blocks, blocks):
    rows = np.arange(960)
    splits = halves(20, rows, 0 * rows, rows >= 0, np.random.default_rng(0), few_blocks)
    firsts = np.array([split.train for split in splits][::2])
    assert np.unique(firsts, axis=1).shape[1] == blocks
    agreement = (firsts[:, None] == firsts).mean(axis=2)[np.triu_indices(10, 1)]
    assert np.abs(agreement - 0.5).max() <= (0.34 if few_blocks else 0)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30), st.floats(0.01, 0.9))
def test_the_step_up_is_scipys(p_values, fdr):
    adjusted = stats.false_discovery_control(p_values)
    is_clear = np.abs(adjusted - fdr) > 1e-9
    assert_array_equal(
        selection.step_up(np.array(p_values), fdr)[is_clear], adjusted[is_clear] < fdr
    )


@pytest.fixture
def tested(monkeypatch):
    """For each split of a selection: its rows, and the columns, signs and p-values of its tests."""
    found, votes, each = [], selection._Selector._votes, selection._Selector.votes

    def record_splits(self, proposals):
        found.extend([split.train > 0] for split in self.groups.problem.splits)
        return each(self, proposals)

    def record_tests(self, fit, tests):
        own = next(split for split in found if len(split) == 1)
        own += [fit.entries[tests.tested], np.sign(fit.values[tests.tested]), tests.p_values]
        return votes(self, fit, tests)

    monkeypatch.setattr(selection._Selector, "votes", record_splits)
    monkeypatch.setattr(selection._Selector, "_votes", record_tests)
    return found


@pytest.mark.parametrize(
    ("shape", "strategy"),
    [((200, 30), "gram"), ((100, 400), "working_set"), ((100, 150), "kernel")],
)
def test_least_squares_gets_the_usual_t_tests_on_the_other_half(tested, shape, strategy):
    X, y = study("squared", *shape)
    OrderedSelector(n_splits=4, unpenalized=[7], strategy=strategy).fit(X, y)
    assert len(tested) == 4
    for rows, columns, signs, p_values in tested:
        A = np.c_[X[:, columns], X[:, 7], np.ones(len(X))][rows]
        coef, (squares,), *_ = np.linalg.lstsq(A, y[rows])
        freedom = len(A) - A.shape[1]
        t = coef / np.sqrt(np.linalg.inv(A.T @ A).diagonal() * squares / freedom)
        assert_allclose(p_values, stats.t.sf(signs * t[:-2], freedom), rtol=1e-5)


def test_two_classes_get_the_t_tests_of_one_newton_step(tested):
    X, y = study("logistic", 400, 12)
    OrderedSelector(loss="logistic", n_splits=2, unpenalized=[7], tol=1e-10).fit(X, y)
    for rows, columns, signs, p_values in tested:
        free, c = np.c_[X[:, 7], np.ones(len(X))][rows], np.zeros(2)
        for _ in range(20):
            root = np.sqrt((mean := expit(free @ c)) * (1 - mean))
            c += np.linalg.lstsq(free * root[:, None], (y[rows] - mean) / root)[0]
        A, pearson = np.c_[X[rows][:, columns], free] * root[:, None], (y[rows] - mean) / root
        coef, (squares,), *_ = np.linalg.lstsq(A, pearson)
        squares *= max(1, len(A) / (pearson @ pearson))
        freedom = len(A) - A.shape[1]
        t = coef / np.sqrt(np.linalg.inv(A.T @ A).diagonal() * squares / freedom)
        assert_allclose(stats.t.isf(p_values, freedom), signs * t[:-2], atol=1e-3)


def test_with_groups_a_test_is_no_bolder_than_the_sums_of_its_groups(tested):
    X, y = study("squared", 300, 10)
    groups = np.arange(300) // 5
    OrderedSelector(n_splits=2).fit(X, y, groups=groups)
    for rows, columns, signs, p_values in tested:
        k = p_values.argmin()
        others = np.c_[np.delete(X[:, columns], k, axis=1), np.ones(300)][rows]
        x, r = (v - others @ np.linalg.lstsq(others, v)[0] for v in (X[rows, columns[k]], y[rows]))
        sums = np.bincount(groups[rows], x * r)
        z = signs[k] * sums.sum() / np.linalg.norm(sums) * (1 - columns.size / 30) ** 0.5
        assert p_values[k] == pytest.approx(stats.norm.sf(z), rel=1e-5)


def test_correlated_columns_pool_their_votes():
    correlations = np.eye(6)
    correlations[[0, 1], [1, 0]] = -0.65
    by_split = [[1, 2], [1, 2], [1, 2], [0, 3], [0], [], [], [], [], []]
    votes = [Votes(np.array(own, int), np.array(own, int)) for own in by_split]
    found = grouped(votes, 10, lambda columns: correlations[np.ix_(columns, columns)])
    assert found == [((1, 0), 0.5), ((2,), 0.3)]
    # With no group that half of the splits found, the weaker ones are not reported.
    assert not grouped(votes[:4], 10, lambda columns: correlations[np.ix_(columns, columns)])
