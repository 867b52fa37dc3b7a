"""Arithmetic on packed calls is NumPy's on the imputed matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dask_ol2 import native
from dask_ol2.data import packed as module
from dask_ol2.data.packed import SINGLE_ERROR, Calls
from dask_ol2.design.packed_gram import PackedGram
from tests.genotypes.support import bed, drawn, imputed

SHAPES = [(1, 1), (3, 5), (31, 9), (32, 4), (129, 300), (1030, 7)]


@pytest.fixture(params=SHAPES, ids=str)
def both(request, tmp_path, either_way):
    n, p = request.param
    counts = drawn(n, p, n, gaps=0.2)
    codes = np.fromfile(bed(tmp_path / "c.bed", counts), np.uint8, offset=3).reshape(p, -1)
    if n % 4:  # the spare bits may hold anything
        codes[:, -1] |= np.random.default_rng(0).integers(256, size=p, dtype=np.uint8) << 2 * (
            n % 4
        )
    return Calls.with_means(codes, n), imputed(counts)


@pytest.mark.parametrize("vectors", [1, 5, 20])
def test_products_are_those_of_the_matrix(both, vectors):
    (calls, A), rng = both, np.random.default_rng(1)
    us, vs = (rng.normal(size=(vectors, size)) for size in A.shape)
    vs[:, ::3] = 0
    for shift in None, np.where(rng.random(A.shape[1]) < 0.3, A[0], 0):
        B = A if shift is None else A - shift
        assert_allclose(calls.forward(vs, shift), vs @ B.T, atol=1e-11)
        assert_allclose(calls.backward(us, shift), us @ B, atol=1e-11)
        assert_allclose(calls.backward(us, shift, power=2), us @ B**2, atol=1e-11)
        allowed = SINGLE_ERROR * np.outer(*(np.linalg.norm(M, axis=1) for M in (us, B.T)))
        assert (
            abs(calls.rough_backward(shift, 1e-60 * us) * 1e60 - us @ B) <= allowed + 1e-13
        ).all()


def test_any_part_of_them_is_that_part_of_the_matrix(both):
    (calls, A), rng = both, np.random.default_rng(2)
    (n, p), kept = A.shape, np.r_[True, rng.random(len(A) - 1) < 0.6]
    assert_array_equal(calls, A)
    assert_array_equal(calls.T[[p - 1, 0]], A.T[[p - 1, 0]])
    assert_array_equal(calls.of_samples(kept), A[kept])
    for rows in slice(n // 8 * 4, n), slice(n // 3, n), rng.integers(n, size=5):
        assert_array_equal(calls[rows, p // 2 :], A[rows, p // 2 :])
    turned = Calls(module.swapped(calls.codes), n, 2 - calls.fills)
    assert_allclose(turned, 2 - A)


def test_the_normal_product_is_the_squares(both, monkeypatch):
    monkeypatch.setattr("dask_ol2.design.packed_gram.THREAD_BYTES", 1)
    (calls, A), rng = both, np.random.default_rng(3)
    scale, v, weights = (
        rng.uniform(0.5, 2, A.shape[1]),
        rng.normal(size=A.shape[1]),
        rng.random(len(A)),
    )
    v[1::4], B = 0, (A - A.mean(axis=0)) / scale
    normal, square = PackedGram(calls, A.mean(axis=0), scale, weights), B.T * weights @ B
    assert_allclose(normal.square(), square, atol=1e-10)
    assert_allclose(normal.exactly(v), square @ v, atol=1e-10)
    assert_allclose(normal.roughly(v), square @ v, atol=1e-5 * abs(square @ v).max() + 1e-12)


@pytest.mark.skipif(native.routines is None, reason="the C routines were not built")
def test_the_routines_refuse_arrays_that_do_not_fit():
    routines, codes, fills = native.routines, np.zeros((2, 3), np.uint8), np.zeros(2)
    for call, arguments in (
        (routines.calls_means, (codes, 13, fills)),
        (routines.calls_product, (codes, np.zeros(4), fills, np.zeros((1, 11)), fills[None], True)),
        (routines.calls_decode, (codes, np.zeros((2, 4)), 1, np.zeros((2, 12)))),
        (routines.calls_select, (codes, np.zeros(2, np.uint8), codes.copy())),
    ):
        with pytest.raises(ValueError, match="do not match"):
            call(*arguments)
