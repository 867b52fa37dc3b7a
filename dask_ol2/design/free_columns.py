"""Z: the intercept's ones, and then the free columns, which the penalty leaves alone.

They are centred and scaled, and made orthonormal if they are nearly dependent. c holds their
coefficients, in a row for each of a loss's K scores. Between fits c is carried as it would be for
columns that are only centred and scaled, so that it does not depend on how Z was made.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import EPSILON, Block, Indices, Mask, Matrix, Vector, sum_error
from dask_ol2.data import blocks
from dask_ol2.data.statistics import Spread, Transform
from dask_ol2.design.basis import SPLIT_GAIN, Basis, accurate_product, are_indicators, orthonormal
from dask_ol2.design.triangles import CentredTriangle


class FreeColumns(NamedTuple):
    """How one fold's Z is made."""

    intercept: bool
    columns: Indices
    centre: Vector
    #: Infinite for a column that is to count as zero.
    scale: Vector
    #: Which hold only 0 and 1.
    indicators: Mask
    #: Empty if the columns have none.
    names: tuple[str, ...] = ()
    basis: Basis | None = None
    #: Where Z is sparse: the columns that are not centred, since that would fill them.
    uncentred: Mask | None = None

    @classmethod
    def of(
        cls,
        columns: Indices,
        names: tuple[str, ...],
        transform: Transform,
        spread: Spread,
        fold: int,
        rows: int,
    ) -> "FreeColumns":
        """`spread` is that of these columns alone."""
        scaling, mean, scatter = (
            transform.scaling(spread, fold, None),
            spread.mean[fold],
            spread.scatter[fold],
        )
        squares = scatter + scaling.weight * mean**2
        squares = transform.varying(spread, fold) if transform.centre else squares
        scale = np.where(squares > 0, np.sqrt(squares / scaling.weight), np.inf)
        indicators = are_indicators(scaling.weight, mean, scatter, sum_error(rows))
        return cls(transform.centre, columns, scaling.centre, scale, indicators, names)

    def with_basis(self, triangle: CentredTriangle, rows: int) -> "FreeColumns":
        root = triangle.upper[1:] if self.intercept else triangle.about(np.zeros(1 + self.size))
        root = root[:, 1:] / (self.scale * math.sqrt(triangle.weight))
        basis = orthonormal(root, self.centre / self.scale, self.indicators, sum_error(rows))
        return self if basis is None else self._replace(basis=basis, uncentred=None)

    @property
    def size(self) -> int:
        return self.intercept + self.columns.size

    @property
    def sizes(self) -> Vector:
        """`scale`, with zero for a column that counts as zero."""
        return np.where(self.scale < np.inf, self.scale, 0.0)

    @property
    def error(self) -> float:
        """The rounding that the basis adds to Z, over its norm."""
        return 0.0 if self.basis is None else EPSILON * SPLIT_GAIN * self.basis.gain

    def made_of(self, values: Block) -> Block:
        """Zᵀ, from the free columns as rows."""
        n, ones = values.shape[1], int(self.intercept)
        if self.uncentred is not None:
            shifted = blocks.shifted(values.T, np.where(self.uncentred, 0.0, self.centre)).T
            rows = sp.diags_array(1 / self.scale) @ shifted
            return sp.csr_array(sp.vstack([sp.csr_array(np.ones((ones, n))), rows]))
        result, values = np.ones((self.size, n)), blocks.dense(values)
        if self.basis is None:
            result[ones:] = (values - self.centre[:, None]) / self.scale[:, None]
        else:
            mix = self.basis.forward.T / self.scale
            result[ones:] = accurate_product(mix, values, self.centre, self.scale)
        return result

    def carried(self, c: Matrix) -> Matrix:
        """c as it is carried between fits."""
        return self._converted(c, self.basis and self.basis.forward, 1.0)

    def for_z(self, c: Matrix) -> Matrix:
        """The inverse of `carried`."""
        return self._converted(c, self.basis and self.basis.inverse, -1.0)

    def _converted(self, c: Matrix, mix: Matrix | None, sign: float) -> Matrix:
        ones = int(self.intercept)
        if mix is not None:
            return np.hstack([c[:, :ones], c[:, ones:] @ mix.T])
        if self.uncentred is not None and ones:
            means = c[:, 1:] @ (self.uncentred * self.centre / self.scale)
            return np.column_stack([c[:, 0] + sign * means, c[:, 1:]])
        return c

    def coefs(self, carried: Matrix) -> Matrix:
        """Of the free columns, in the data's units."""
        return carried[:, int(self.intercept) :] / self.scale

    def as_stored(self) -> Matrix:
        """A row for each free column: the c whose scores are that column's stored values."""
        return self.for_z(
            np.hstack([self.centre[:, None]] * self.intercept + [np.diag(self.sizes)])
        )

    def leading(self, c: Matrix) -> list[int]:
        """The places, among the free columns, of those that take a large part in c."""
        parts = np.abs(self.carried(c)[:, int(self.intercept) :]).max(axis=0)
        return [int(k) for k in (parts > 0.1 * parts.max(initial=0.0)).nonzero()[0]]

    def described(self, places: list[int]) -> str:
        """Those at these places, for a message."""
        if self.names:
            listed = ", ".join(repr(self.names[k]) for k in places)
        else:
            listed = f"{self.columns[places].tolist()} (counting from 0)"
        return f"the unpenalized column{'s' * (len(places) > 1)} {listed}"


def weighted_gram(free: Block, weights: Vector) -> Matrix:
    """ZᵀWZ, where `free` is Zᵀ."""
    if sp.issparse(free):
        return np.asarray((free @ sp.diags_array(weights) @ free.T).toarray())
    return np.asarray(free * weights @ free.T)
