"""A tile of some symmetric squares: a run of their rows, from the diagonal to the right.

The squares are the products of [A − shift, targets, 1] over some sets of rows. So one product with
a square gives a fit's residual, whatever its centre, scale and covariates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block, Indices, Matrix
from dask_ol2.design.squares import add_product

#: The rows of a strip. More make faster products, and store more of the lower triangle.
STRIP = 128


def tile_edges(side: int, count: int) -> Indices:
    """Where to cut the rows of a triangle, for tiles of about equal area. Some may be empty."""
    return np.round(side * (1 - np.sqrt(1 - np.arange(count + 1) / count))).astype(np.intp)


def triangle_bytes(side: int) -> int:
    """Of all the tiles of one square."""
    return 4 * side * (side + min(side, STRIP))


@dataclass(frozen=True, repr=False)
class GramTile:
    """Each strip has the shape (squares, rows, columns), and ends at the last column."""

    strips: list[Matrix]

    @classmethod
    def zeros(cls, squares: int, top: int, bottom: int, side: int) -> Self:
        cuts = [*range(top, bottom, STRIP), bottom]
        return cls([np.zeros((squares, b - a, side - a)) for a, b in pairwise(cuts)])

    def _placed(self, side: int) -> Iterator[tuple[int, int, Matrix]]:
        """Each strip, after its first row and the one behind its last."""
        for strip in self.strips:
            yield side - strip.shape[2], side - strip.shape[2] + strip.shape[1], strip

    def add(self, square: int, rows: Block) -> None:
        """Add the products of some rows, in float64. They may lack columns left of the tile."""
        columns = sp.csr_array(rows.T) if sp.issparse(rows) else rows.T
        for a, b, strip in self._placed(rows.shape[1]):
            add_product(strip[square], columns[a:b], rows, a)

    def mix(self, weights: Matrix) -> None:
        """Replace the squares by these sums of them."""
        for strip in self.strips:
            for line in strip.swapaxes(0, 1):
                line[...] = weights @ line

    @classmethod
    def summed(cls, parts: Sequence[Self]) -> Self:
        strips = zip(*(part.strips for part in parts), strict=True)
        return cls([np.add.reduce(each) for each in strips])

    def times(self, weights: Matrix, vectors: Matrix) -> Matrix:
        """Its part of each vector's product with that vector's own sum of the squares."""
        total = np.zeros(vectors.shape)
        for square, own in enumerate(weights.T):
            if (used := own.nonzero()[0]).size:
                v = vectors[used] * own[used, None]
                image = np.zeros(v.shape)
                for a, b, strip in self._placed(v.shape[1]):
                    image[:, a:b] += (strip[square] @ v[:, a:].T).T
                    image[:, b:] += v[:, a:b] @ strip[square, :, b - a :]
                total[used] += image
        return total

    def among(self, square: int, columns: Indices, side: int) -> list[Matrix]:
        """For each strip, its entries in these rows and columns, which are in order."""
        found = []
        for a, b, strip in self._placed(side):
            start, stop = columns.searchsorted([a, b])
            found.append(strip[square][np.ix_(columns[start:stop] - a, columns[start:] - a)])
        return found


def assembled(strips: Sequence[Matrix], side: int) -> Matrix:
    """The symmetric square of what `GramTile.among` gave."""
    square = np.empty((side, side))
    for strip in strips:
        top = side - strip.shape[1]
        square[top:, top : top + len(strip)] = strip.T
        square[top : top + len(strip), top:] = strip
    return square
