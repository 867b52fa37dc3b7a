import numpy as np
import pytest

from tests.minima.store import Store, digest

A = np.random.default_rng(0).standard_normal((20, 5))


def test_a_difference_in_the_last_bits_is_the_same_problem():
    values = np.append(A, [0.0, 1.0, -4.0])
    for towards in -np.inf, np.inf:
        other = np.where(values == 0, -0.0, np.nextafter(values, towards))
        assert digest("f", [other]) == digest("f", [values])


def test_problems_that_differ_in_any_other_way_have_their_own_digests():
    nudged = A.copy()
    nudged[3, 2] *= 1 + 1e-10
    problems = [
        ("f", [A]),
        ("g", [A]),
        ("f", [nudged]),
        ("f", [2 * A]),
        ("f", [A[::-1]]),
        ("f", [A.reshape(5, 20)]),
        ("f", [A[:10], A[10:]]),
        ("f", [A, True]),
        ("f", [A, False]),
        ("f", [A, "logistic"]),
        ("f", [A, "poisson"]),
        ("f", [1e-30 * A]),
        ("f", [0 * A]),
    ]
    assert len({digest(*problem) for problem in problems}) == len(problems)


@pytest.mark.parametrize("saved", [False, True])
def test_a_problem_is_solved_once_and_again_only_if_it_was_not_saved(tmp_path, saved):
    def thirds(values):
        return values / 3

    first = Store(tmp_path / "solutions.json")
    for _ in range(2):
        found = first.remembering(thirds)(A)
        np.testing.assert_array_equal(found, A / 3)
        found[:] = 0  # which must not reach the store
    assert (first.take_misses(), first.take_misses()) == (1, 0)
    if saved:
        first.save()
    second = Store(first.file)
    np.testing.assert_array_equal(second.remembering(thirds)(A), A / 3)
    assert second.take_misses() == (0 if saved else 1)
