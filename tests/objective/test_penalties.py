import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression

from dask_ol2 import OrderedPenalty, WeightedPenalty, sequences
from dask_ol2.objective.penalties import regulariser_of
from tests.minima.problems import conjugate_point, prox
from tests.reference import penalty_value
from tests.seeded import BOOLEANS, pick, seeded


def cases(rng):
    """A penalty and a vector, on a coarse grid so that ties and zeros are common."""
    p, ordered = pick(rng, range(1, 8)), pick(rng, BOOLEANS)
    l1, l2 = (np.array([pick(rng, range(5)) for _ in range(p)]) / 2 for _ in "ab")
    if ordered:
        l1, l2 = -np.sort(-l1) * pick(rng, BOOLEANS), -np.sort(-l2) * pick(rng, BOOLEANS)
        l2[0] += not (l1.any() or l2.any())
    else:
        l1 += (l1 == 0) & (l2 == 0)
    v = np.array([pick(rng, pick(rng, [range(-12, 13), range(-1, 2)])) for _ in range(p)]) / 3
    return (OrderedPenalty if ordered else WeightedPenalty)(l1, l2), (l1, l2, ordered), v


def test_the_prox_pools_magnitudes_that_would_cross():
    z = OrderedPenalty(l2=[4, 1, 0]).prox([3, -2.9, 1], 1.0)
    np.testing.assert_allclose(z, [0.8625, -0.8625, 0.8625])


def test_the_prox_of_the_sorted_l1_norm_subtracts_by_rank():
    np.testing.assert_allclose(OrderedPenalty(l1=[4, 3, 2, 1]).prox([8, 6, 4, 2], 1), [4, 3, 2, 1])


@seeded(80, case=cases, rho=[0.3, 1.0, 7.0])
def test_the_prox_and_value_match_cvxpy(case, rho):
    penalty, weights, v = case

    def objective(z):
        return penalty_value(z, *weights) + rho / 2 * np.sum((z - v) ** 2)

    theirs, ours = prox(v, rho, *weights), penalty.prox(v, rho)
    assert objective(ours) <= objective(theirs) + 1e-10
    np.testing.assert_allclose(ours, theirs, atol=1e-4)
    assert penalty.value(v) == pytest.approx(penalty_value(v, *weights))


@seeded(80, case=cases)
def test_each_dual_point_has_the_conjugate_that_cvxpy_finds(case):
    penalty, weights, y = case
    points = regulariser_of(penalty).dual_points(y)
    assert points
    for scale, conjugate in points:
        # A hair inside the boundary, where the supremum is attained.
        inside = y / (scale * (1 + 1e-7))
        z = conjugate_point(inside, *weights)
        assert conjugate == pytest.approx(
            inside @ z - penalty_value(z, *weights), rel=1e-5, abs=1e-5
        )


@pytest.mark.slow
@given(st.integers(0, 10**6), st.sampled_from([0.3, 1.0, 3.0]), st.sampled_from([0, 1, 50, 20_000]))
def test_ruling_out_small_entries_leaves_the_dual_points_of_a_full_sort(seed, spread, tied):
    rng, lam = np.random.default_rng(seed), sequences.bh(20_000)
    y = spread * rng.standard_normal(lam.size)
    y[:tied] = 1.1 * lam[: tied or 1].mean()
    ranked = -np.sort(-np.abs(y))
    z = np.maximum(isotonic_regression(ranked - lam, increasing=False).x, 0)
    ratio = (ranked.cumsum() / lam.cumsum()).max()
    penalty = regulariser_of(OrderedPenalty(lam, np.ones(lam.size)))
    np.testing.assert_allclose(penalty.dual_points(y), [(max(1, ratio), 0), (1, z @ z / 2)])
    assert penalty.alpha_max(y) == pytest.approx(ratio)


def test_a_penalty_keeps_its_own_copy_of_the_weights():
    weights = np.array([2.0, 1.0])
    penalty = OrderedPenalty(l1=weights)
    weights[:] = 0
    assert penalty.value([1, -3]) == 7


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: OrderedPenalty(), "give l1, l2 or both"),
        (lambda: OrderedPenalty(l1=[3, 1, 2]), "rises from 1.0 at position 1 to 2.0 at position 2"),
        (lambda: OrderedPenalty(l1=[0, 0], l2=[0, 0]), "all zero"),
        (lambda: OrderedPenalty(l2=[1, -1]), "l2 must be non-negative, but has -1.0 at position 1"),
        (lambda: OrderedPenalty(l2=[np.inf, 1]), "l2 must be finite"),
        (lambda: OrderedPenalty(l1=[1], l2=[1, 1]), "differ in length: 1 and 2"),
        (lambda: OrderedPenalty(l1=1.0), "one-dimensional"),
        (lambda: WeightedPenalty(l1=[1, 0]), "Feature 1 has zero weight"),
        (lambda: OrderedPenalty(l1=[1]).prox([1, 2], 1), "v has 2 entries"),
        (lambda: OrderedPenalty(l1=[1]).prox([1], 0), "rho must be"),
    ],
)
def test_bad_weights_are_refused_with_their_place(make, message):
    with pytest.raises(ValueError, match=message):
        make()
