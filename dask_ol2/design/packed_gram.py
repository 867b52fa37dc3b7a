"""AᵀWA for some packed genotypes: as a product that forms no square, or as the square itself."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from dask_ol2 import native
from dask_ol2.arrays import Array, Indices, Matrix, Vector
from dask_ol2.cluster import blas
from dask_ol2.cluster.capacity import machine_cores
from dask_ol2.data.packed import Calls

#: The compiled product takes the samples in strips of this many bytes.
STRIP_BYTES = 32
#: The bytes that are worth a thread.
THREAD_BYTES = 2**19
#: The samples that are decoded at a time for the square.
SQUARE_ROWS = 1024


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """A product takes less time than starting a thread. A forked process needs its own."""
    return ThreadPoolExecutor(machine_cores(), thread_name_prefix="dask-ol2-product")


class PackedGram:
    """A is (calls − centre) / scale."""

    def __init__(self, calls: Calls, centre: Vector, scale: Vector, weights: Vector) -> None:
        self._calls, self._centre, self._scale, self._weights = calls, centre, scale, weights
        self._tables = calls.tables(centre) / scale[:, None]
        #: In the units of `admm/quadratic.py`.
        self.cost, self.square_cost = 2.0 * calls.size, float(calls.size) * len(scale)

    def among(self, columns: Indices) -> Callable[[Vector], Vector]:
        """`roughly`, on some of the columns."""
        centre, scale = self._centre[columns], self._scale[columns]
        return PackedGram(self._calls[:, columns], centre, scale, self._weights).roughly

    def exactly(self, vector: Vector) -> Vector:
        coefs = vector / self._scale
        scores = (self._calls.forward(coefs[None]) - self._centre @ coefs) * self._weights
        return (
            np.asarray(self._calls.backward(scores)[0] - scores.sum() * self._centre) / self._scale
        )

    @functools.cached_property
    def _strips(self) -> list[tuple[Array, Array, Array]]:
        """A share for each thread, free or not, so that the bits are always the same."""
        codes = self._calls.codes
        whole, rest = divmod(codes.shape[1], STRIP_BYTES)
        strips = np.zeros((whole + bool(rest), len(codes), STRIP_BYTES), np.uint8)
        front = codes[:, : whole * STRIP_BYTES].view(f"V{STRIP_BYTES}") if whole else None
        if front is not None:
            strips[:whole].view(front.dtype)[..., 0] = front.T
        strips[whole:, :, :rest] = codes[:, whole * STRIP_BYTES :]
        weights: Array = np.zeros(4 * STRIP_BYTES * len(strips), np.float32)
        weights[: self._weights.size] = self._weights / (self._weights.max() or 1.0)
        weights = weights.reshape(-1, 8, 16).transpose(0, 2, 1).reshape(len(strips), -1)
        count = max(1, min(machine_cores(), len(strips), codes.size // THREAD_BYTES))
        shares = zip(np.array_split(strips, count), np.array_split(weights, count), strict=True)
        tables = self._tables.astype(np.float32)
        return [(own, tables, own_weights) for own, own_weights in shares]

    def roughly(self, vector: Vector) -> Vector:
        """To about six digits, where the processor can do that faster."""
        if not (native.routines and native.routines.has_avx2()):
            return self.exactly(vector)
        size, shares = float(np.abs(vector).max()) or 1.0, self._strips
        unit, out = vector / size, np.empty((len(shares), vector.size))
        own = len(shares) if blas.is_capped_to_one() else 1
        product = native.routines.normal_product
        others = [
            _helpers(os.getpid()).submit(product, *shares[k], unit, out[k])
            for k in range(own, len(shares))
        ]
        for k in range(own):
            product(*shares[k], unit, out[k])
        for other in others:
            other.result()
        return np.asarray(out.sum(axis=0) * (size * self._weights.max()))

    def square(self) -> Matrix:
        total = np.zeros((self._scale.size,) * 2)
        for top in range(0, self._calls.samples, SQUARE_ROWS):
            rows = slice(top, top + SQUARE_ROWS)
            slab = self._calls[rows].T.decoded(self._tables) * np.sqrt(self._weights[rows])
            total += slab @ slab.T
        return total
