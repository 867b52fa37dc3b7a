"""Passes over bands of rows that sum a loss and its derivatives. Nothing of length n comes back."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from dask_ol2.arrays import Block, Counts, Indices, Matrix, Vector
from dask_ol2.cluster.tasks import Shared
from dask_ol2.data import blocks
from dask_ol2.data.inputs import MATRIX, OFFSET, TARGET
from dask_ol2.data.sources.base import Reader, Source, length
from dask_ol2.data.sources.memory import cut
from dask_ol2.data.statistics import spread_of
from dask_ol2.design.free_columns import FreeColumns
from dask_ol2.design.passes.stream import Codec, Stream, Tile, Tiles
from dask_ol2.design.passes.survey import Survey
from dask_ol2.design.triangles import CentredTriangle
from dask_ol2.objective.likelihood.coordinates import Entries
from dask_ol2.objective.likelihood.curvature import add_joint, free_square
from dask_ol2.objective.likelihood.separation import RuledOut
from dask_ol2.objective.losses.base import Loss, Totals
from dask_ol2.objective.problem import Problem
from dask_ol2.storage.tally import Tally

#: Elements of a dense block that are used at a time, so that the second product finds them cached.
SLAB_ELEMENTS = 2**19
#: A slab has at least so many rows, and its vectors stand in memory about so many times.
LEAST_SLAB, SLAB_COPIES = 256, 5


class Beside(NamedTuple):
    """Where a task finds the vectors that go with its rows."""

    targets: Reader
    width: int
    weights: Reader | None
    offset: Reader | None
    #: How often each row is among the training rows, and the test rows, of each split.
    counts: Counts | None  # (2, f − 1, rows)
    #: Above 1, only the first of so many parts of the rows is read, and it stands for them all.
    thinning: int = 1


class Rows(NamedTuple):
    targets: Matrix  # (t, rows)
    offset: Vector
    #: Of the training rows and of the test rows, for each fold.
    weights: Matrix  # (f, rows)
    tests: Matrix

    def part(self, rows: slice) -> "Rows":
        return Rows(*(each[..., rows] for each in self))


def _with_rows(tiles: Tiles, beside: Beside) -> Iterator[tuple[Tile, Rows]]:
    side, tiles.spans = Tally(), tiles.spans[: max(1, round(len(tiles.spans) / beside.thinning))]
    factor = length(tiles.extent[0]) / sum(length(rows) for rows, _ in tiles.spans)

    def read(reader: Reader | None, width: int) -> Iterator[Block] | None:
        spans = [(rows, slice(0, width)) for rows, _ in tiles.spans]
        return None if reader is None else reader.blocks(spans, side)

    targets, weights = read(beside.targets, beside.width), read(beside.weights, 1)
    offsets = read(beside.offset, 1)
    assert targets is not None
    for tile in tiles:
        top, n = tile.origin[0], tile.block.shape[0]
        y = blocks.checked_vector(next(targets), TARGET, top).T
        w = np.ones(n) if weights is None else blocks.checked_weights(next(weights), top)
        w, offset = factor * w, np.zeros(n)
        if offsets is not None:
            offset = blocks.checked_vector(next(offsets), OFFSET, top)[:, 0]
        training, tests = w[None], np.zeros((1, n))
        if beside.counts is not None:
            training = np.vstack([training, beside.counts[0, :, tile.rows] * w])
            tests = np.vstack([tests, beside.counts[1, :, tile.rows] * w])
        yield tile, Rows(y, offset, training, tests)
    tiles.tally.absent |= side.absent


def target_sums(loss: Loss, targets: Matrix, offset: Vector, weights: Matrix, top: int) -> Matrix:
    """For each fold, the weighted sums of each encoded target and then of the offset."""
    for y in targets:
        loss.check(y, top)
    return weights @ np.vstack([*map(loss.encoded, targets), offset]).T


class Outline(NamedTuple):
    """What the first pass learns."""

    #: Its `cross` holds `target_sums`.
    survey: Survey
    #: Of the free columns, for each fold. Empty unless there are several of them.
    triangles: list[CentredTriangle]

    def merged(self, other: "Outline") -> "Outline":
        pairs = zip(self.triangles, other.triangles, strict=True)
        return Outline(self.survey.merged(other.survey), [a.merged(b) for a, b in pairs])

    def pack(self) -> dict[str, Any]:
        squares = [np.vstack([each.centre, each.upper]) for each in self.triangles]
        return self.survey.pack() | {"triangles": np.array(squares)}

    @classmethod
    def unpack(cls, saved: dict[str, Any]) -> "Outline":
        triangles = [CentredTriangle(each[0], each[1:]) for each in saved.get("triangles", ())]
        return cls(Survey.unpack(saved), triangles)


def _outline(tiles: Tiles, loss: Loss, free: Indices, *beside: Any) -> Outline:
    total = None
    for tile, rows in _with_rows(tiles, Beside(*beside)):
        sums = target_sums(loss, rows.targets, rows.offset, rows.weights, tile.origin[0])
        weights = None if (rows.weights == 1).all() and len(rows.weights) == 1 else rows.weights
        spread, _ = spread_of(tile.block, weights, MATRIX, tile.origin, rows.weights[:0])
        triangles = []
        if free.size > 1:
            values = blocks.take_columns(tile.block, free)
            triangles = [CentredTriangle.of(values, each) for each in rows.weights]
        part = Outline(Survey(0, spread, sums), triangles)
        total = part if total is None else total.merged(part)
    assert total is not None
    return total


@dataclass(frozen=True)
class Query:
    """For the sums at one point, and a square on some entries."""

    fold: int
    target: int
    free: FreeColumns
    coefs: Matrix  # (K, p)
    c: Matrix  # (K, k)
    entries: Entries | None = None
    #: Of the rows, for the square.
    share: float = 1.0
    #: A move of c, in whose limit the sums are taken.
    recession: Matrix | None = None

    def run(self) -> tuple[int, int, bytes]:
        """Equal for the queries that share their rows' vectors."""
        limit = b"" if self.recession is None else self.recession.tobytes()
        return self.fold, self.target, limit


@dataclass
class Sums:
    totals: Vector
    #: Aᵀr, and then AᵀHZ for each entry of c.
    products: Matrix  # (1 + K·k, K, p)
    free_correlation: Matrix  # (K, k)
    free_hessian: Matrix
    free_gram: Matrix
    square: Matrix
    #: The greatest magnitude in each column of Z, and `RuledOut.depth`.
    largest: Vector
    depth: float

    def merged(self, other: "Sums") -> "Sums":
        added = {name: value + getattr(other, name) for name, value in vars(self).items()}
        added["largest"] = np.maximum(self.largest, other.largest)
        added["depth"] = max(self.depth, other.depth)
        return Sums(**added)


class _Run:
    """Sums the queries of one fold and target together, since they share their rows' vectors."""

    def __init__(self, loss: Loss, queries: Sequence[Query]) -> None:
        self.loss, self.queries, first = loss, queries, queries[0]
        count, k, sides = len(queries), first.free.size, 1 + first.c.size
        self.c = np.array([query.c for query in queries])
        self.totals = np.zeros((count, len(Totals._fields)))
        self.free_products = np.zeros((count, sides, loss.outputs, k))
        self.free_gram, self.largest = np.zeros((k, k)), np.zeros(k)
        self.depths = np.full(count, -np.inf)
        sizes = (0 if r.entries is None else r.c.size + r.entries.columns.size for r in queries)
        self.squares = [np.zeros((size, size)) for size in sizes]

    def add(
        self, sides: Matrix, scores: Matrix, values: Matrix, block: Block, rows: Rows, top: int
    ) -> None:
        """Fill `sides` with each one's r and HZ. `values` are the free columns, as rows."""
        first, (count, outputs, n) = self.queries[0], scores.shape
        free, y = first.free.made_of(values), rows.targets[first.target]
        moves = None if first.recession is None else first.recession @ free
        limit = RuledOut.by(self.loss, y, moves, rows.weights[first.fold], rows.tests[first.fold])
        weights = limit.weights
        scores += (self.c.reshape(count * outputs, -1) @ free).reshape(scores.shape) + rows.offset
        flat = scores.swapaxes(0, 1).reshape(outputs, -1)
        local = self.loss.at(np.tile(y, count), limit.applied(flat))
        self.totals += Totals.table(local, flat, weights, limit.tests)
        self.depths = np.maximum(self.depths, [limit.depth(self.loss, y, own) for own in scores])

        def apart(joined: Matrix) -> Matrix:
            return joined.reshape(outputs, count, n).swapaxes(0, 1)

        curvature = local.curvature.mapped(apart).weighted(weights)
        np.multiply(apart(local.residual), weights, out=sides[:, 0])
        moves = (np.eye(outputs)[:, None, :, None] * free[:, None]).reshape(-1, 1, outputs, n)
        sides[:, 1:] = curvature.times(moves).swapaxes(0, 1)
        self.free_products += (sides.reshape(-1, n) @ free.T).reshape(self.free_products.shape)
        self.free_gram += free * rows.weights[first.fold] @ free.T
        largest = np.abs(free).max(axis=1, where=weights > 0, initial=0.0)
        np.maximum(self.largest, largest, out=self.largest)
        for k, (query, square) in enumerate(zip(self.queries, self.squares, strict=True)):
            if query.entries is not None:
                own = curvature.mapped(itemgetter(k))
                add_joint(square, block, None, free, own, query.entries, query.share, top)

    def sums(self, products: Matrix) -> Iterator[Sums]:
        side = self.c[0].size
        for k, free in enumerate(self.free_products):
            free_sums = free[0], free[1:].reshape(side, side), self.free_gram
            extremes = self.largest, float(self.depths[k])
            yield Sums(self.totals[k], products[k], *free_sums, self.squares[k], *extremes)


def _slabs(tiles: Tiles, beside: Beside, tallest: int) -> Iterator[tuple[Block, Rows, int]]:
    for tile, rows in _with_rows(tiles, beside):
        (n, p), block = tile.block.shape, tile.block
        step = min(tallest, max(2048, SLAB_ELEMENTS * n // max(1, block.size)))
        step = -(-n // max(1, n // step))
        block = block.tocsr() if step < n and hasattr(block, "tocsr") else block
        for part in (slice(k, min(k + step, n)) for k in range(0, n, step)):
            slab = block if step == n else cut(block, part, slice(0, p))
            yield slab, rows.part(part), tile.origin[0] + part.start


def _sum_gradients(
    tiles: Tiles, loss: Loss, shift: Vector | None, queries: Sequence[Query], *beside: Any
) -> list[Sums]:
    runs = [_Run(loss, list(run)) for _, run in groupby(queries, Query.run)]
    ends = np.cumsum([len(run.queries) for run in runs])[:-1]
    coefs, columns = np.vstack([each.coefs for each in queries]), queries[0].free.columns
    shape = len(queries), 1 + queries[0].c.size, loss.outputs
    products, used = np.zeros((*shape, coefs.shape[1])), coefs.any()
    with np.errstate(over="ignore", invalid="ignore"):
        tallest = max(LEAST_SLAB, SLAB_ELEMENTS // math.prod(shape))
        for block, rows, top in _slabs(tiles, Beside(*beside), tallest):
            n, shifted = block.shape[0], blocks.shifted(block, shift)
            scores = blocks.product(coefs, shifted.T) if used else np.zeros((len(coefs), n))
            values = np.empty((0, n))
            if columns.size:
                values = blocks.dense(blocks.take_columns(block, columns))
            sides = np.empty((*shape, n))
            parts = np.split(sides, ends), np.split(scores.reshape(len(queries), -1, n), ends)
            for run, *own in zip(runs, *parts, strict=True):
                run.add(own[0], own[1], values, shifted, rows, top)
            products += blocks.product(sides.reshape(-1, n), shifted).reshape(products.shape)
    found = zip(runs, np.split(products, ends), strict=True)
    return [sums for run, part in found for sums in run.sums(part)]


def _even_squares(tiles: Tiles, loss: Loss, queries: Sequence[Query], *beside: Any) -> Matrix:
    side, columns = queries[0].c.size, queries[0].free.columns
    squares = np.zeros((len(queries), side, side))
    for block, rows, _ in _slabs(tiles, Beside(*beside), max(LEAST_SLAB, SLAB_ELEMENTS // side)):
        values = blocks.dense(blocks.take_columns(block, columns))
        for square, query in zip(squares, queries, strict=True):
            free, y = query.free.made_of(values), rows.targets[query.target]
            limit = RuledOut.by(loss, y, query.c @ free, rows.weights[query.fold], None)
            square += free_square(free, limit.even(loss, y))
    return squares


def _merge(first: list[Sums], second: list[Sums]) -> list[Sums]:
    return [a.merged(b) for a, b in zip(first, second, strict=True)]


class RowPasses:
    """Workers read the targets, weights and offsets themselves."""

    def __init__(self, problem: Problem, stream: Stream) -> None:
        self.problem, self.stream, inputs = problem, stream, problem.inputs
        extents = [piece.extent[0] for piece in stream.pieces]

        def readers(source: Source | None) -> list[Any]:
            if source is None:
                return [None] * len(extents)
            return source.readers([(rows, slice(0, source.shape[1])) for rows in extents])

        self._readers = list(map(readers, (inputs.targets, inputs.weights, inputs.offset)))

    def _beside(self, k: int, rows: slice, thinning: int = 1) -> Beside:
        (targets, weights, offset), splits = (
            (each[k] for each in self._readers),
            self.problem.splits,
        )
        counts = np.array([[s[side][rows] for s in splits] for side in (0, 1)]) if splits else None
        return Beside(
            targets, self.problem.inputs.targets.shape[1], weights, offset, counts, thinning
        )

    def outline(self) -> Outline:
        form = self.problem.form
        found: Outline = self.stream.hold(
            # What release 0.2.0 saved under the first name has no triangles.
            "outline" if form.free.size < 2 else "outlines",
            _outline,
            lambda k, rows, _: (form.loss, form.free, *self._beside(k, rows)),
            Outline.merged,
            Outline._make,
            Codec(Outline.pack, Outline.unpack),
        )[1]
        return found

    def even_squares(self, queries: Sequence[Query], thinning: int = 1) -> Matrix:
        """`Oracle.gram_without`, with each query's c as the recession."""
        shared = self.problem.form.loss, Shared(list(queries))
        found: Matrix = self.stream.sum(
            "separation",
            _even_squares,
            lambda k, rows, _: (*shared, *self._beside(k, rows, thinning)),
            np.add,
        )
        return found

    def sums(self, queries: Sequence[Query], shift: Vector | None, thinning: int) -> list[Sums]:
        shared = self.problem.form.loss, Shared(shift), Shared(list(queries))
        found: list[Sums] = self.stream.sum(
            "slopes",
            _sum_gradients,
            lambda k, rows, _: (*shared, *self._beside(k, rows, thinning)),
            _merge,
        )
        return found
