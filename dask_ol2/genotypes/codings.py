"""How a row holds a variant's calls: packed at two bits each, or as dosages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dask_ol2.arrays import Array, Block, Mask, Matrix, Vector
from dask_ol2.data import packed
from dask_ol2.data.packed import Calls, width_of


def _counted(codes: Matrix, samples: int) -> Matrix:
    return np.array([np.nansum(codes, axis=1), np.isnan(codes).sum(axis=1)])


@dataclass(frozen=True, repr=False)
class Dosages:
    """As `Calls`, but a call is any number from 0 to 2, and NaN if it is missing."""

    codes: Matrix  # (variants, samples)
    samples: int
    fills: Vector

    @classmethod
    def with_means(cls, codes: Matrix, samples: int) -> "Dosages":
        alleles, gaps = _counted(codes, samples)
        return cls(codes, samples, alleles / np.maximum(samples - gaps, 1))

    def of_samples(self, kept: Mask) -> "Dosages":
        return replace(self, codes=self.codes[:, kept], samples=int(kept.sum()))

    def __getitem__(self, rows: slice) -> Matrix:
        """Some samples × all the variants, with the gaps filled."""
        codes = self.codes[:, rows]
        return np.where(np.isnan(codes), self.fills[:, None], codes).T


def _joined(parts: Sequence[Matrix]) -> Matrix:
    return np.concatenate([part.T for part in parts]).T


class Coding(NamedTuple):
    #: A slice of its samples is a block of the matrix, and `joined` sets those side by side.
    kind: type[Calls] | type[Dosages]
    joined: Callable[[Any], Block]
    #: The entries in a row of so many samples, and an entry that has only missing calls.
    width: Callable[[int], int]
    gap: np.generic
    #: As in `data.packed`.
    swapped: Callable[[Array], Array]
    summed: Callable[[Array, Array], Array]
    counted: Callable[[Array, int], Array]

    def row_bytes(self, samples: int) -> int:
        return self.width(samples) * self.gap.itemsize

    def blank(self, variants: int, samples: int) -> Array:
        return np.full((variants, self.width(samples)), self.gap)


PACKED = Coding(
    Calls,
    Calls.joined,
    width_of,
    np.uint8(0b01010101),
    packed.swapped,
    packed.summed,
    packed.counted,
)
DOSAGES = Coding(
    Dosages,
    _joined,
    int,
    np.float64(np.nan),
    lambda codes: 2 - codes,
    lambda first, second: np.minimum(first + second, 2),
    _counted,
)
