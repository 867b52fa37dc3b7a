"""Products with the centred, scaled matrix, which exists only as passes over the stored one.

Every product takes k vectors, as rows, each with its own fold. They share one pass.
"""

import threading
import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.cluster.tasks import Shared
from dask_ol2.data import blocks
from dask_ol2.data.sources.base import length
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.design.passes import products
from dask_ol2.design.passes.memory_plan import vector_allowance, vectors_in_a_pass
from dask_ol2.design.passes.stream import Stream, Tiles
from dask_ol2.design.responses import Responses
from dask_ol2.design.summary import Summary
from dask_ol2.objective.least_squares.dense import measured
from dask_ol2.objective.least_squares.quadratic import Residual
from dask_ol2.objective.rounding import ColumnRounding, Rounding, sum_error

#: In place of a target's number, for a plain product with AᵀA.
NO_TARGET = -1
#: The most vectors in a pass. Long before that, their arithmetic outweighs the read.
MOST_VECTORS = 256
#: A pass's vectors may take this part of the client's allowance: they are copied as they travel.
CLIENT_COPIES = 8


def _there_and_back(
    tiles: Tiles, shift: Vector | None, vectors: Matrix, targets: Matrix, weights: Matrix | None
) -> tuple[Matrix, Vector, Vector]:
    """With r = targets − A·v: Aᵀ(w·r), Σ w·r and Σ w·r², reading each slab of rows once."""
    pulled, totals, squares = np.zeros(vectors.shape), *np.zeros((2, len(vectors)))
    for tile in tiles:
        r = np.empty((len(vectors), length(tile.rows)))
        r[:] = targets if targets.shape[1] == 1 else targets[:, tile.rows]
        w = None if weights is None else weights[:, tile.rows]
        for rows, slab in blocks.slabs(tile.block, shift, len(vectors), reused=True):
            part = r[:, rows]
            part -= blocks.product(vectors, slab.T)
            pulled += blocks.product(part if w is None else part * w[:, rows], slab)
        weighted = r if w is None else r * w
        totals += weighted.sum(axis=1)
        squares += np.einsum("ij,ij->i", weighted, r)
    return pulled, totals, squares


def _add(first: Sequence[Any], second: Sequence[Any]) -> list[Any]:
    return [a + b for a, b in zip(first, second, strict=True)]


class Operator:
    def __init__(
        self, stream: Stream, rows: Responses, summary: Summary, outsize: Indices | None = None
    ) -> None:
        self._outsize = np.arange(0) if outsize is None else outsize
        self._room = vectors_in_a_pass(rows.problem)
        self._roundings: dict[int, Rounding] = {}
        #: Whole columns, centred and scaled as for all the rows. Fits in lockstep share them.
        self._fetched: dict[int, Vector] = {}
        self._fetching = threading.Lock()
        self.stream, self.rows, self.summary = stream, rows, summary
        self.shape = stream.source.shape
        self.shift = summary.spread.shift() if summary.transform.centre else None
        #: The part of the centring that the shift leaves, applied to the vectors.
        self.offsets = [
            scaling.centre if self.shift is None else scaling.centre - self.shift
            for scaling in summary.scalings
        ]

    def make_room(self, wanted: int, entry_bytes: int = 8) -> int:
        """How many of so many vectors can share a pass, if their p entries travel at this size.

        In bands of columns, a worker has only its own part of each, so the cache can lend it room.
        """
        (n, p), problem, tiling = self.shape, self.rows.problem, self.stream.tiling
        here = problem.runner.client_capacity.budget // (CLIENT_COPIES * (entry_bytes * p + 8 * n))
        wanted = min(wanted, max(self._room, min(here, MOST_VECTORS)))
        if wanted <= self._room or problem.runner.inline:
            return max(1, wanted)
        if tiling.axis == 0:
            return self._room
        capacity, width = problem.runner.capacity, -(-p // len(tiling.bands.starts))
        each = entry_bytes * p // capacity.workers + capacity.threads * 24 * (width + n)
        own = vector_allowance(problem)
        lent = self.stream.borrow(max(0, wanted * each - own))
        return max(self._room, min(wanted, (own + lent) // each))

    def _coefficients(self, folds: Sequence[int], xs: Matrix) -> tuple[Matrix, Matrix]:
        scalings = [self.summary.scalings[fold] for fold in folds]
        coefs = xs
        if any(scaling.rescaled for scaling in scalings):
            coefs = np.empty(xs.shape)
            for x, scaling, coef in zip(xs, scalings, coefs, strict=True):
                np.divide(x, scaling.scale, out=coef)
        offsets = [self.offsets[f] @ coef for f, coef in zip(folds, coefs, strict=True)]
        return coefs, np.array(offsets)[:, None]

    def _finish(self, folds: Sequence[int], pulled: Matrix, totals: Vector) -> Matrix:
        """It may write over `pulled`."""
        pulled = np.require(pulled, requirements="W")
        for fold, row, total in zip(folds, pulled, totals, strict=True):
            row -= total * self.offsets[fold]
            if (scaling := self.summary.scalings[fold]).rescaled:
                row /= scaling.scale
        return pulled

    def forward(self, folds: Sequence[int], xs: Matrix) -> Matrix:
        """(A − centre)·(x / scale), without the weights. Shape (k, n)."""
        if not xs.any():
            return np.zeros((len(xs), self.shape[0]))
        coefs, offsets = self._coefficients(folds, xs)
        return products.forward(self.stream, self.shift, coefs) - offsets

    def backward(self, folds: Sequence[int], us: Matrix) -> Matrix:
        """(A − centre)ᵀ·u / scale. Shape (k, p)."""
        return self._finish(folds, products.backward(self.stream, self.shift, us), us.sum(axis=1))

    def residuals(self, folds: Sequence[int], targets: Sequence[int], xs: Matrix) -> list[Residual]:
        """The residual at each x. One pass if the tiles hold whole rows, and two if not."""
        n = self.shape[0]
        plain = all(target == NO_TARGET for target in targets)
        b = np.zeros((len(xs), 1 if plain else n))
        for k, (fold, target) in enumerate(zip(folds, targets, strict=True)):
            if target != NO_TARGET:
                b[k] = self.rows.centred(fold, target)
        weights = None if self.rows.weights is None else self.rows.weights[list(folds)]
        if self.stream.tiling.has_whole(0):
            coefs, offsets = self._coefficients(folds, xs)
            shared, b = (Shared(self.shift), Shared(coefs)), b + offsets

            def arguments(_: int, rows: slice, __: slice) -> tuple[Any, ...]:
                w = None if weights is None else weights[:, rows]
                return *shared, b if plain else b[:, rows], w

            pulled, totals, squares = self.stream.sum("product", _there_and_back, arguments, _add)
            correlations = self._finish(folds, pulled, totals)
        else:
            r = b - self.forward(folds, xs)
            weighted = r if weights is None else r * weights
            squares, correlations = (
                np.einsum("ij,ij->i", weighted, r),
                self.backward(folds, weighted),
            )
        parts = zip(folds, targets, xs, squares.tolist(), correlations, strict=True)
        return [self.residual(*part) for part in parts]

    def rounding(self, fold: int) -> Rounding:
        if fold not in self._roundings:
            scaling, unit = self.summary.scalings[fold], sum_error(self.shape[0])
            offsets = self.offsets[fold] / scaling.scale
            magnitude = scaling.squares + scaling.weight * offsets * offsets
            # A strong reference back would keep the cached blocks until the next collection.
            fetch = partial(Operator.columns, weakref.proxy(self), fold)
            rounding = ColumnRounding(fetch, magnitude, unit)
            rounding.outsize, rounding.capacity = self._outsize, self._room
            self._roundings[fold] = rounding
        return self._roundings[fold]

    def columns(self, fold: int, columns: Indices) -> Matrix:
        """A few of the solver's columns, as rows."""
        whole, scaling = self.summary.scalings[0], self.summary.scalings[fold]
        if isinstance(self.stream.source, MemorySource) and self.rows.problem.runner.inline:
            taken = blocks.take_columns(self.stream.source.array, columns)
            values = (taken.toarray() if sp.issparse(taken) else taken).astype(np.float64)
            values -= scaling.centre[columns, None]
        else:
            values = self._fetch(columns.tolist()) * whole.scale[columns, None]
            values += (whole.centre - scaling.centre)[columns, None]
        return values / scaling.scale[columns, None] * self.rows.roots(fold)

    def _fetch(self, columns: list[int]) -> Matrix:
        with self._fetching:
            if missing := [column for column in columns if column not in self._fetched]:
                if len(self._fetched) + len(missing) > self._room:
                    self._fetched = {c: v for c, v in self._fetched.items() if c in columns}
                units = np.zeros((len(missing), self.shape[1]))
                units[range(len(missing)), missing] = 1.0
                found = self.forward([0] * len(missing), units)
                self._fetched.update(zip(missing, found, strict=True))
            return np.array([self._fetched[column] for column in columns])

    def at_zero(self, fold: int, target: int) -> Residual | None:
        """The residual at zero, from the first pass. None if unshifted columns have blurred it."""
        if self.shift is not None:
            return None
        b, correlation = self.rows.centred(fold, target), self.summary.correlation(fold, target)
        squares = float(self.rows.weighted(fold, b) @ b)
        return self.residual(fold, target, np.zeros(self.shape[1]), squares, correlation)

    def pulled_back(
        self, fold: int, target: int, x: Vector, squares: float, weighted: Vector
    ) -> Residual:
        """The residual at x, from w·r. It takes one product."""
        return self.residual(fold, target, x, squares, self.backward([fold], weighted[None])[0])

    def residual(
        self, fold: int, target: int, x: Vector, squares: float, correlation: Vector
    ) -> Residual:
        """Put together a residual that came from this operator's products."""
        if target == NO_TARGET:
            return Residual(squares, correlation)
        b = self.rows.centred(fold, target)
        target_squares = float(self.rows.weighted(fold, b) @ b)
        return measured(self.rounding(fold), x, squares, correlation, target_squares)
