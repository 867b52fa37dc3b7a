"""Every route still reaches what it did, at no greater cost. `pinned.py` says how to pin anew."""

import pytest

from tests.driver.pinned import CASES, measure, pinned

#: Another BLAS rounds otherwise, and a fit may then take another round.
LEEWAY, SPARE_PASSES, SPARE_ITERATIONS = 1.3, 2, 20


def marked(name):
    """The quick tier has the small matrices, and the cheapest single fits on the others."""
    holder, loss, covariates, penalty, _, work = CASES[name]
    is_cheap = work == "fit" and not covariates and (loss == "squared" or penalty == "lasso")
    is_quick = holder in ("tall", "wide") or is_cheap
    return pytest.param(name, marks=[] if is_quick else [pytest.mark.slow])


@pytest.mark.parametrize("name", [marked(name) for name in CASES])
def test_a_seeded_fit(name):
    (objective, passes, iterations), before = measure(name), pinned()[name]
    assert objective == pytest.approx(before[0], rel=2e-6)
    assert passes <= LEEWAY * before[1] + SPARE_PASSES * (before[1] > 1)
    assert iterations <= LEEWAY * before[2] + SPARE_ITERATIONS
