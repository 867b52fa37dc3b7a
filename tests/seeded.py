"""Drawn cases that are the same in every run, so that their minima can be stored.

Hypothesis's are not: they change with its version, and with the constants in the code under test.
"""

import zlib
from itertools import product

import numpy as np
import pytest

BOOLEANS = (False, True)
#: The share of a test's cases that is in the quick tier.
QUICK_SHARE = 0.2
#: How often a range gives one of its ends, where mistakes are likeliest.
END_SHARE = 0.2


def booleans(count):
    """Every tuple of so many."""
    return list(product(BOOLEANS, repeat=count))


def pick(rng, choices):
    """One of a sequence, or what a function makes of the generator."""
    if callable(choices):
        return choices(rng)
    if isinstance(choices, range) and rng.random() < END_SHARE:
        choices = choices[0], choices[-1]
    return choices[rng.integers(len(choices))]


def seeded(count, **choices):
    """Runs a test on so many cases, in each of which every named argument is picked anew."""

    def parametrize(test):
        cases = []
        for number in range(count):
            rng = np.random.default_rng([zlib.crc32(" ".join(choices).encode()), number])
            values = [pick(rng, among) for among in choices.values()]
            marks = [pytest.mark.slow] if number >= QUICK_SHARE * count else []
            cases.append(pytest.param(*values, id=str(number), marks=marks))
        return pytest.mark.parametrize(list(choices), cases)(test)

    return parametrize
