from statistics import NormalDist

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sortedl1 import Slope

from dask_ol2 import sequences


def test_bh_is_the_normal_quantile():
    expected = [NormalDist().inv_cdf(1 - 0.2 * k / 10) for k in range(1, 6)]
    np.testing.assert_allclose(sequences.bh(5, 0.2), expected, rtol=1e-12)


def test_bh_keeps_its_digits_for_a_tiny_q():
    assert sequences.bh(10, 1e-20)[0] == pytest.approx(-NormalDist().inv_cdf(5e-22))


def test_adjusted_follows_the_papers_formula():
    a, b, c = sequences.bh(3, 0.4)
    expected = [a, b * (1 + a * a / 98) ** 0.5, c * (1 + (a * a + b * b) / 97) ** 0.5]
    np.testing.assert_allclose(sequences.adjusted(3, 100, 0.4), expected)


@pytest.mark.parametrize(("q", "lowest"), [(0.4, 1485), (0.055, 96)])
def test_adjusted_is_held_flat_from_its_first_rise(q, lowest):
    # The paper's Algorithm 2 divides by p − k − 1, which is n = p − 1 in its formula.
    steps = np.diff(sequences.adjusted(5000, 4999, q))
    assert (steps[: lowest - 1] < 0).all()
    assert (steps[lowest - 1 :] == 0).all()


def test_gaussian_is_slopes():
    rng = np.random.default_rng(0)
    peer = Slope(lambda_type="gaussian", q=0.2).fit(
        rng.normal(size=(150, 40)), rng.normal(size=150)
    )
    np.testing.assert_allclose(sequences.gaussian(40, 150, 0.2), np.ravel(peer.lambda_), rtol=1e-7)


def test_oscar_is_linear_and_constant_is_ones():
    assert sequences.oscar(3, 1.0, 0.5).tolist() == [2.0, 1.5, 1.0]
    assert sequences.constant(2).tolist() == [1.0, 1.0]


@pytest.mark.parametrize("make", [sequences.adjusted, sequences.gaussian])
def test_a_sequence_that_is_flat_from_the_start_warns(make):
    with pytest.warns(UserWarning, match="flat from the start"):
        assert np.ptp(make(7129, 38, 0.1)) == 0


@pytest.mark.filterwarnings("ignore:.*flat from the start")
@given(st.integers(1, 300), st.integers(1, 600), st.floats(1e-6, 1.0))
def test_every_sequence_is_finite_and_never_rises(p, n, q):
    for values in (sequences.bh(p, q), sequences.adjusted(p, n, q), sequences.gaussian(p, n, q)):
        assert values.shape == (p,)
        assert np.isfinite(values).all()
        assert (np.diff(values) <= 0).all()
        assert values[-1] >= 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sequences.bh(5, 0), r"q must be a number in \(0, 1\], got 0"),
        (lambda: sequences.bh(5, 1.5), "q must be"),
        (lambda: sequences.bh(5, np.nan), "q must be"),
        (lambda: sequences.bh(0), "p must be an integer of at least 1"),
        (lambda: sequences.adjusted(5, 2.5), "n must be an integer"),
        (lambda: sequences.oscar(5, -1, 1), "theta1 must be"),
        (lambda: sequences.oscar(5, 0, 0), "all zero"),
    ],
)
def test_a_bad_argument_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
