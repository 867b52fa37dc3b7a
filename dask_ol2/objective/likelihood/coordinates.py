"""Between the data's columns and the two kinds of unknown: η = offset + Zc + Ax.

x has a run of the m penalised columns, scaled, for each of the K scores. c has shape (K, k), for
the k columns of Z: the intercept's ones, and then the free columns, centred and scaled, and made
orthonormal if they are nearly dependent. A job carries c as it would be without that last step.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dask_ol2.arrays import EPSILON, Indices, Matrix, Vector
from dask_ol2.design.basis import SPLIT_GAIN, Basis, accurate_product


class FreeColumns(NamedTuple):
    """How Z is made."""

    intercept: bool
    columns: Indices
    centre: Vector
    #: Infinite for a column that is to count as zero.
    scale: Vector
    #: Empty if the columns have none.
    names: tuple[str, ...] = ()
    basis: Basis | None = None

    @property
    def size(self) -> int:
        return self.intercept + self.columns.size

    @property
    def error(self) -> float:
        """The rounding that the basis adds to Z, over its norm."""
        return 0.0 if self.basis is None else EPSILON * SPLIT_GAIN * self.basis.gain

    def made_of(self, values: Matrix) -> Matrix:
        """Zᵀ, from the free columns as rows."""
        result = np.ones((self.size, values.shape[1]))
        if self.basis is None:
            rows = (values - self.centre[:, None]) / self.scale[:, None]
        else:
            mix = self.basis.forward.T / self.scale
            rows = accurate_product(mix, values, self.centre, self.scale)
        result[int(self.intercept) :] = rows
        return result

    def carried(self, c: Matrix) -> Matrix:
        """c for the columns that are only centred and scaled."""
        return c if self.basis is None else self._mixed(c, self.basis.forward)

    def in_basis(self, c: Matrix) -> Matrix:
        """The inverse of `carried`."""
        return c if self.basis is None else self._mixed(c, self.basis.inverse)

    def _mixed(self, c: Matrix, matrix: Matrix) -> Matrix:
        ones = int(self.intercept)
        return np.hstack([c[:, :ones], c[:, ones:] @ matrix.T])

    def as_stored(self) -> Matrix:
        """A row for each free column: the c whose scores are that column's stored values."""
        sizes = np.diag(np.where(self.scale < np.inf, self.scale, 0.0))
        return self.in_basis(np.hstack([self.centre[:, None]] * self.intercept + [sizes]))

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


class Sizes(NamedTuple):
    """All that a certificate needs of `Coordinates`."""

    norms: Vector
    weight: float


class Entries(NamedTuple):
    """Where some entries of x belong."""

    columns: Indices
    outputs: Indices
    scale: Vector


@dataclass(frozen=True)
class Coordinates:
    outputs: int
    #: The number of the data's columns.
    width: int
    free: FreeColumns
    penalised: Indices  # (m,)
    #: What is taken from the penalised columns before any product. The intercept makes up for it.
    shift: Vector | None  # (width,)
    scale: Vector  # (m,)
    #: Weighted sums of squares of the scaled columns: as they are summed, and about their means.
    magnitude: Vector  # (m,)
    squares: Vector  # (m,)
    #: The rows' total weight.
    weight: float
    #: For each target, the c of the model that has only an intercept. Fits begin there.
    origins: Matrix  # (t, K, k)

    @property
    def size(self) -> int:
        return self.outputs * self.penalised.size

    @cached_property
    def norms(self) -> Vector:
        """For each entry of x."""
        return np.tile(np.sqrt(self.magnitude), self.outputs)

    @cached_property
    def _places(self) -> Indices | slice:
        return self.penalised if self.free.columns.size else slice(None)

    def coefs(self, x: Vector) -> Matrix:
        """Of shape (K, width), with zeros for the free columns."""
        result = np.zeros((self.outputs, self.width))
        result[:, self._places] = x.reshape(self.outputs, -1) / self.scale
        return result

    def pull(self, products: Matrix) -> Vector:
        """The transpose of `coefs`."""
        return (products[:, self._places] / self.scale).ravel()

    def entries(self, which: Indices) -> Entries:
        outputs, places = np.divmod(which, self.penalised.size)
        return Entries(self.penalised[places], outputs, self.scale[places])

    def diagonal(self, which: Indices, curvature: float) -> Vector:
        """Of G, if the trace of H, which sums to `curvature`, were spread evenly over the rows."""
        return curvature / (self.weight * self.outputs) * self.squares[which % self.penalised.size]

    def of_columns(self, places: Indices) -> Indices:
        """The entries of x for these places among the penalised columns."""
        return (self.penalised.size * np.arange(self.outputs)[:, None] + places).ravel()

    def restricted(self, places: Indices) -> Self:
        """For a matrix of only these penalised columns, which are shifted already."""
        return replace(
            self,
            width=places.size,
            penalised=np.arange(places.size),
            shift=None,
            scale=self.scale[places],
            magnitude=self.magnitude[places],
            squares=self.squares[places],
        )

    def joined(self, x: Vector, c: Matrix) -> Vector:
        """Both, as a job carries them."""
        return np.concatenate([x, self.free.carried(c).ravel()])

    def parted(self, both: Vector) -> tuple[Vector, Matrix]:
        x, c = self._as_carried(both)
        return x, self.free.in_basis(c)

    def _as_carried(self, both: Vector) -> tuple[Vector, Matrix]:
        return both[: self.size], both[self.size :].reshape(self.outputs, self.free.size)

    def model(self, both: Vector) -> tuple[Matrix, Vector]:
        """The coefficients of all the columns and the intercepts, in the data's units."""
        x, c = self._as_carried(both)
        coefs, free, intercepts = self.coefs(x), self.free, np.zeros(self.outputs)
        if free.intercept:
            intercepts = c[:, 0] - (0.0 if self.shift is None else coefs @ self.shift)
        coefs[:, free.columns] = c[:, int(free.intercept) :] / free.scale
        intercepts = intercepts - coefs[:, free.columns] @ free.centre
        # With several scores, only their differences count.
        return coefs, intercepts - intercepts.mean() * (self.outputs > 1)
