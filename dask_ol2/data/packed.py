"""A block of genotypes at two bits a call, and its products.

The code is that of PLINK's .bed files. Each variant has a row of bytes, with its first sample in
the lowest two bits. The last byte's spare bits may hold anything.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from dask_ol2 import native
from dask_ol2.arrays import Array, Indices, Mask, Matrix, Vector

#: The encoding-type of such a matrix in a stored dataset.
ENCODING = "packed_calls"
#: The allele count of each two-bit code, and the code of a missing call. That counts 0 here, and
#: its variant's fill is added separately.
VALUES, MISSING = np.array([2.0, 0.0, 1.0, 0.0]), 1
#: The code of 0, 1 and 2 alleles, and of a missing call.
CODES = np.array([3, 2, 0, MISSING], np.uint8)
#: Up to this many vectors, a product on the packed bytes beats decoding them for BLAS: in double
#: precision, and in single.
MANY_VECTORS, FEW_VECTORS = 12, 4
#: The variants and the bytes of each that are decoded at a time, so as to stay in the cache.
SLAB_VARIANTS, SLAB_BYTES = 256, 128
#: A bound on the error that single precision adds to an entry aᵀu of Aᵀu, as a share of ‖a‖·‖u‖.
SINGLE_ERROR = (4 * SLAB_BYTES + 3) * 2.0**-24
#: A pool of columns up to this size is unpacked to float64, in which it is solved much faster.
UNPACKED_BYTES = 2**23

_IN_A_BYTE = (np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3).astype(np.uint8)


def width_of(samples: int) -> int:
    return -(-samples // 4)


def pack(codes: Array) -> Array:
    """Pack codes of shape (variants, samples), one in each byte, into four to a byte."""
    count, samples = codes.shape
    padded = np.zeros((count, 4 * width_of(samples)), np.uint8)
    padded[:, :samples] = codes
    words = padded.view("<u4")
    words |= words >> 6
    return (words | words >> 12).astype(np.uint8)


def swapped(codes: Array) -> Array:
    """Packed calls that count the other allele."""
    return np.asarray(pack(np.array([3, MISSING, 2, 0], np.uint8)[_IN_A_BYTE])[codes, 0])


def summed(first: Array, second: Array) -> Array:
    """Packed calls that count the alleles of both, up to 2. A call that either lacks is missing."""
    table = CODES[np.minimum(VALUES[:, None] + VALUES, 2).astype(np.intp)]
    table[MISSING], table[:, MISSING] = MISSING, MISSING
    out = np.zeros_like(first)
    for shift in range(0, 8, 2):
        out |= table[first >> shift & 3, second >> shift & 3] << shift
    return out


def as_dosages(codes: Array, samples: int) -> Matrix:
    """Each variant's counts in a row, with NaN for a missing call."""
    table = np.where(_IN_A_BYTE == MISSING, np.nan, VALUES[_IN_A_BYTE])
    return np.asarray(table[codes].reshape(len(codes), -1)[:, :samples])


def counted(codes: Array, samples: int) -> Array:
    """Each variant's counted alleles and missing calls, in two rows."""
    full, found = samples // 4, np.zeros((2, len(codes)), np.int64)
    for row, of_code in zip(found, (VALUES, np.arange(4) == MISSING), strict=True):
        table = of_code.astype(np.uint8)[_IN_A_BYTE]
        row += table.sum(axis=1, dtype=np.uint8)[codes[:, :full]].sum(axis=1, dtype=np.int64)
        if rest := samples % 4:
            row += table[codes[:, full], :rest].sum(axis=1, dtype=np.int64)
    return found


def _aligned(count: int, length: int) -> Matrix:
    """Zeros aligned to 32 bytes, so that no group of four crosses a cache line."""
    buffer = np.zeros(count * length + 4)
    return buffer[-buffer.ctypes.data % 32 // 8 :][: count * length].reshape(count, length)


def _parts(count: int, step: int) -> Iterator[slice]:
    return (slice(k, min(k + step, count)) for k in range(0, count, step))


def _unpacked(codes: Array, samples: Indices) -> Iterator[tuple[slice, Array]]:
    shifts = (2 * (samples & 3)).astype(np.uint8)
    for part in _parts(len(codes), max(1, 2**20 // max(1, samples.size))):
        yield part, codes[part, samples >> 2] >> shifts & 3


@dataclass(frozen=True, repr=False, eq=False)
class Calls:
    """A block of samples × variants, or its transpose if `turned`. NumPy sees it as float64."""

    codes: Array  # (variants, bytes)
    samples: int
    #: What each variant's missing calls count as.
    fills: Vector
    turned: bool = False

    dtype: ClassVar[np.dtype[Any]] = np.dtype(np.float64)
    ndim: ClassVar[int] = 2

    @classmethod
    def with_means(cls, codes: Array, samples: int) -> "Calls":
        """A missing call counts as its variant's mean, which is zero if all are missing."""
        codes, means = np.ascontiguousarray(codes), np.empty(len(codes))
        if native.routines:
            native.routines.calls_means(codes, samples, means)
            return cls(codes, samples, means)
        for part, own in _unpacked(codes, np.arange(samples)):
            twos, gaps, ones = (np.count_nonzero(own == code, axis=1) for code in range(3))
            means[part] = (2 * twos + ones) / np.maximum(samples - gaps, 1)
        return cls(codes, samples, means)

    @staticmethod
    def joined(parts: Sequence["Calls"]) -> "Calls":
        """One block with the variants of all the parts, which must have the same samples."""
        codes, fills = zip(*((part.codes, part.fills) for part in parts), strict=True)
        return replace(parts[0], codes=np.concatenate(codes), fills=np.concatenate(fills))

    @property
    def shape(self) -> tuple[int, int]:
        count = len(self.codes)
        return (count, self.samples) if self.turned else (self.samples, count)

    @property
    def size(self) -> int:
        return len(self.codes) * self.samples

    @property
    def nbytes(self) -> int:
        return self.codes.nbytes + self.fills.nbytes

    def __sizeof__(self) -> int:
        return self.nbytes

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def T(self) -> "Calls":
        return replace(self, turned=not self.turned)

    def __getitem__(self, key: Any) -> "Calls":
        """Each axis is chosen on its own, by a slice or by positions."""
        first, second = key if isinstance(key, tuple) else (key, slice(None))
        samples, variants = (second, first) if self.turned else (first, second)
        codes, fills = self.codes[variants], self.fills[variants]
        if isinstance(samples, slice):
            start, stop, step = samples.indices(self.samples)
            if step == 1 and start % 4 == 0:
                codes = np.ascontiguousarray(codes[:, start // 4 : width_of(stop)])
                return Calls(codes, stop - start, np.ascontiguousarray(fills), self.turned)
            samples = np.arange(start, stop, step)
        chosen = np.empty((len(codes), width_of(len(samples))), np.uint8)
        for part, own in _unpacked(codes, np.asarray(samples)):
            chosen[part] = pack(own)
        return Calls(chosen, len(samples), np.ascontiguousarray(fills), self.turned)

    def of_samples(self, kept: Mask) -> "Calls":
        count = int(np.count_nonzero(kept))
        if not native.routines:
            return self[kept.nonzero()[0]]
        chosen = np.empty((len(self.codes), width_of(count)), np.uint8)
        fours = np.pad(kept, (0, -kept.size % 4)).reshape(-1, 4)
        native.routines.calls_select(self.codes, np.packbits(fours, 1, "little").ravel(), chosen)
        return Calls(chosen, count, self.fills)

    def tables(self, shift: Vector | None = None) -> Matrix:
        """The value of each variant's four codes, less its shift. Shape (variants, 4)."""
        tables = np.tile(VALUES, (len(self.codes), 1))
        tables[:, MISSING] = self.fills
        return tables if shift is None else tables - shift[:, None]

    def _decoded(self, tables: Matrix, variants: slice, part: slice, buffer: Array) -> Array:
        """Decode the bytes `part` of some variants into `buffer`, with a row for each variant."""
        codes, tables = self.codes[variants], tables[variants]
        out = buffer[: len(codes) * 4 * (part.stop - part.start)]
        out = out.reshape(len(codes), 4 * (part.stop - part.start))
        if native.routines:
            native.routines.calls_decode(codes, tables, part.start, out)
        else:
            places = _IN_A_BYTE[codes[:, part]].reshape(out.shape)
            out[...] = tables.take(places + np.arange(0, tables.size, 4)[:, None])
        return out

    def decoded(self, tables: Matrix) -> Matrix:
        count, width = self.codes.shape
        rows = self._decoded(tables, slice(None), slice(0, width), np.empty(4 * count * width))
        rows = rows[:, : self.samples]
        return rows if self.turned else rows.T

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self.astype(dtype or np.float64)

    def astype(self, dtype: Any, copy: bool = True) -> Array:
        return self.decoded(self.tables()).astype(dtype, copy=False)

    def slabs(self, tables: Matrix, dtype: Any) -> Iterator[tuple[slice, slice, Array]]:
        """Decode piece by piece: (variants, samples, values). Each overwrites the one before."""
        count, width = self.codes.shape
        step = SLAB_VARIANTS * max(1, SLAB_BYTES // width)
        buffer = np.empty(4 * min(step, count) * min(width, SLAB_BYTES), dtype)
        for variants in _parts(count, step):
            for part in _parts(width, SLAB_BYTES):
                samples = slice(4 * part.start, min(4 * part.stop, self.samples))
                slab = self._decoded(tables, variants, part, buffer)
                yield variants, samples, slab[:, : samples.stop - samples.start]

    def forward(self, coefs: Matrix, shift: Vector | None = None) -> Matrix:
        """(A − shift)·v for each row v. Shape (k, samples)."""
        out, slow = _aligned(len(coefs), 4 * self.codes.shape[1]), np.asarray(coefs.any(axis=0))
        if native.routines and np.count_nonzero(coefs) <= FEW_VECTORS * np.count_nonzero(slow):
            slow &= False if shift is None else shift != 0
            quick = np.ascontiguousarray(np.where(slow, 0.0, coefs))
            native.routines.calls_product(self.codes, VALUES, self.fills, quick, out, False)
        if slow.any():
            rest = self[:, slice(None) if slow.all() else slow.nonzero()[0]]
            coefs, tables = coefs[:, slow], rest.tables(None if shift is None else shift[slow])
            for variants, samples, slab in rest.slabs(tables, np.float64):
                out[:, samples] += coefs[:, variants] @ slab
        return out[:, : self.samples]

    def backward(self, vectors: Matrix, shift: Vector | None = None, power: int = 1) -> Matrix:
        """(A − shift)ᵀ·u for each row u, with A − shift raised to `power`. Shape (k, variants)."""
        if not native.routines or len(vectors) > MANY_VECTORS:
            return self._by_slabs(vectors, self.tables(shift) ** power)
        padded = _aligned(len(vectors), 4 * self.codes.shape[1])
        padded[:, : self.samples], out = vectors, np.empty((len(vectors), len(self.codes)))
        native.routines.calls_product(
            self.codes, VALUES**power, self.fills**power, padded, out, True
        )
        if shift is not None and (moved := shift.nonzero()[0]).size:
            rest = self[:, moved]
            out[:, moved] = rest._by_slabs(vectors, rest.tables(shift[moved]) ** power)
        return out

    def rough_backward(self, shift: Vector | None, vectors: Matrix) -> Matrix:
        """`backward` to within `SINGLE_ERROR`, in single precision and half the time."""
        if len(vectors) <= FEW_VECTORS:
            return self.backward(vectors, shift)
        sizes = np.abs(vectors).max(axis=1, keepdims=True).clip(np.finfo(float).tiny)
        return self._by_slabs((vectors / sizes).astype(np.float32), self.tables(shift)) * sizes

    def _by_slabs(self, vectors: Array, tables: Matrix) -> Matrix:
        out, columns = np.zeros((len(self.codes), len(vectors))), np.ascontiguousarray(vectors.T)
        for variants, samples, slab in self.slabs(tables, vectors.dtype):
            out[variants] += slab @ columns[samples]
        return np.ascontiguousarray(out.T)
