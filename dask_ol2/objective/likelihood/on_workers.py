"""For bands of rows: one pass gives a point's certificate, and the model for the next step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_ol2.arrays import Indices, Matrix, Vector, sum_error
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.design.passes.lockstep import SharedCall
from dask_ol2.design.passes.memory_plan import (
    Demand,
    MemoryPlan,
    plan_memory,
    with_cohort_shared_out,
)
from dask_ol2.design.passes.stream import Stream
from dask_ol2.design.summary import Summary
from dask_ol2.errors import DataError
from dask_ol2.objective.likelihood.certificate import FreeStep, Gradient
from dask_ol2.objective.likelihood.coordinates import Coordinates
from dask_ol2.objective.likelihood.curvature import sample_share
from dask_ol2.objective.likelihood.models import FLOOR, Model, from_gram, projected
from dask_ol2.objective.likelihood.oracle import LEAST_THINNING, ModelRequest, Oracle, thinning_of
from dask_ol2.objective.likelihood.row_sums import (
    LEAST_SLAB,
    SLAB_COPIES,
    SLAB_ELEMENTS,
    Query,
    RowPasses,
    Sums,
)
from dask_ol2.objective.losses.base import Totals
from dask_ol2.objective.problem import Problem

#: The squares of one pass may take this part of a thread's share of a worker's allowance.
SQUARE_PART = 10
#: The most fits that share a pass.
MOST_FITS = 128
#: Fits share a square if their scores differ by less than this share of their size times the slack.
NEAR = 0.25


@dataclass(frozen=True)
class _Question:
    query: Query
    coordinates: Coordinates
    request: ModelRequest | None
    #: Whether the fit cannot go on without a square.
    insists: bool
    limited: FreeSpace | None


class _Square(NamedTuple):
    entries: Indices
    #: G, for columns that are not scaled, over the sum of the trace of H.
    gram: Matrix
    #: Whether it is one fit's own, on all the rows.
    exact: bool


class _Known(NamedTuple):
    """What a gradient keeps, to give a model."""

    #: The fit's latest, and whether it was summed in this gradient's pass.
    square: _Square | None
    fresh: bool
    #: RRᵀ inverts ZᵀHZ, and `cross` is ZᵀHA.
    root: Matrix
    cross: Matrix


@dataclass
class _Group:
    """Fits that are near the first, whose square on all their entries then serves them."""

    members: list[int]
    request: ModelRequest
    place: Vector

    def takes(self, request: ModelRequest, place: Vector) -> bool:
        bar = NEAR * min(request.slack, self.request.slack) * (1 + float(np.linalg.norm(place)))
        return bool(np.linalg.norm(place - self.place) < bar)


class Shares(NamedTuple):
    """How memory is shared out."""

    #: The entries of c.
    free: int
    #: The bytes for the squares of one pass, and the most entries of x that one of them can have.
    room: int
    capacity: int
    #: How many fits can share a pass.
    lanes: int
    plan: MemoryPlan
    #: The bytes of one fit's vectors on the client.
    vectors: int

    @classmethod
    def of(cls, problem: Problem) -> "Shares":
        capacity, (n, p) = problem.runner.capacity, problem.inputs.matrix.shape
        outputs = problem.form.loss.outputs
        free = outputs * (problem.transform.centre + problem.form.free.size)
        most = 8 * (outputs * p + free) ** 2
        room = min(most * problem.folds, capacity.budget // (SQUARE_PART * capacity.threads))
        # Each fit keeps a model on the client, with its factor and the next one.
        models = problem.runner.client_capacity.budget // (3 * min(most, room))
        each = 8 * (2 + free) * outputs * p
        lanes = min(capacity.budget // (24 * capacity.threads * each), models, MOST_FITS)
        lanes = 1 if problem.runner.inline else max(1, lanes)
        result = room + lanes * each
        # With many classes or free columns, even the shortest slab's vectors count.
        slab = max(0, SLAB_COPIES * 8 * (min(n, LEAST_SLAB) * (1 + free) * outputs - SLAB_ELEMENTS))
        plan = plan_memory(problem, Demand(0, 2 * result + slab, result), axis=0, whole=True)
        plan = with_cohort_shared_out(problem, plan)
        vectors = 3 * each + 8 * (40 * outputs * p + 8 * free**2)
        return cls(free, room, math.isqrt(min(most, room) // 8) - free, lanes, plan, vectors)


class WorkerPasses:
    """Serves the oracles of all the fits that share its passes."""

    def __init__(self, problem: Problem) -> None:
        self._free, self._room, self.capacity, self.lanes, plan, _ = Shares.of(problem)
        self.rows = RowPasses(problem, Stream(problem, plan))
        self._shift: Vector | None = None
        self._deviations: Vector = np.ones(problem.inputs.matrix.shape[1])

    def describe(self, summary: Summary) -> None:
        """Take note of what the first pass found."""
        self._shift, spread = summary.shift, summary.spread
        self._deviations = np.sqrt(spread.scatter[0] / spread.weight[0])

    def _bytes(self, entries: Indices) -> int:
        return 8 * (self._free + entries.size) ** 2

    def thinning(self, size: int) -> int:
        """One in so many rows can be read on its own, and is enough for a first fit."""
        tiles = min(len(piece.spans()) for piece in self.rows.stream.pieces)
        return min(tiles, thinning_of(self.rows.stream.source.shape[0], size))

    def _groups(self, questions: Sequence[_Question]) -> list[_Group]:
        groups: list[_Group] = []
        room = self._room
        for k in sorted(range(len(questions)), key=lambda k: not questions[k].insists):
            query, request = questions[k].query, questions[k].request
            if request is None:
                continue
            # Its length is that of the scores, if the columns are not correlated.
            free = query.c[:, int(query.free.intercept) :]
            place = np.hstack([query.coefs * self._deviations, free]).ravel()
            for group in (group for group in groups if group.takes(request, place)):
                entries = np.union1d(group.request.entries, request.entries)
                if (more := self._bytes(entries) - self._bytes(group.request.entries)) <= room:
                    group.request, room = (
                        ModelRequest(entries, min(request.slack, group.request.slack)),
                        room - more,
                    )
                    group.members.append(k)
                    break
            else:
                if self._bytes(request.entries) <= room:
                    groups.append(_Group([k], request, place))
                    room -= self._bytes(request.entries)
        return groups

    def answer(
        self, questions: Sequence[_Question], thinning: int = 1
    ) -> list[tuple[Sums, _Square | None] | None]:
        """Each one's sums, and a square if there was room. None for one that has to wait."""
        source, groups = self.rows.stream.source, self._groups(questions)
        served = {k for group in groups for k in group.members}
        asked = {k: q.query for k, q in enumerate(questions) if k in served or not q.insists}
        for (first, *_), (entries, slack, _) in (
            (group.members, group.request) for group in groups
        ):
            shape = source.shape[0] // thinning, source.shape[1]
            share = sample_share(shape, entries.size, slack * (not source.sparse), len(groups))
            places = questions[first].coordinates.entries(entries)
            asked[first] = replace(asked[first], entries=places, share=share)
        found = dict(
            zip(asked, self.rows.sums(list(asked.values()), self._shift, thinning), strict=True)
        )
        squares: dict[int, _Square] = {}
        for group in groups:
            sums, query = found[first := group.members[0]], asked[first]
            curvature = Totals(*sums.totals.tolist()).curvature
            if curvature > 0 and np.isfinite(sums.square).all():  # or its step was far too long
                space = questions[first].limited or FreeSpace.of(sums.free_gram, len(query.c))
                with np.errstate(over="ignore", invalid="ignore"):
                    gram = projected(sums.square, self._free, space) / curvature
                squares |= dict.fromkeys(group.members, _Square(group.request.entries, gram, False))
                squares[first] = squares[first]._replace(exact=query.share == 1)
        return [(found[k], squares.get(k)) if k in asked else None for k in range(len(questions))]


class WorkerOracle(Oracle):
    models_lag = True

    def __init__(
        self,
        passes: WorkerPasses,
        coordinates: Coordinates,
        case: tuple[int, int],
        name: str,
        shared: SharedCall,
        limited: FreeSpace | None = None,
        thinning: int = 1,
    ) -> None:
        self._answer = partial(passes.answer, thinning=thinning) if thinning > 1 else passes.answer
        self.loss, self.coordinates, self.name = passes.rows.problem.form.loss, coordinates, name
        self._passes, self._case, self._shared = passes, case, shared
        self.capacity, self._limited, self._thinning = passes.capacity, limited, thinning
        self._unit = sum_error(passes.rows.stream.source.shape[0]) + coordinates.free.error
        self._whole_space: FreeSpace | None = None
        self._square: _Square | None = None

    @property
    def whole_space(self) -> FreeSpace:
        assert self._whole_space is not None
        return self._whole_space

    @property
    def space(self) -> FreeSpace:
        return self._limited or self.whole_space

    def gram_without(self, recession: Matrix) -> Matrix:
        query = Query(*self._case, self.coordinates.free, np.empty((0, 0)), recession)
        rows, thinning = self._passes.rows, self._thinning
        ask = partial(rows.even_squares, thinning=thinning) if thinning > 1 else rows.even_squares
        return np.asarray(self._shared(ask, np.array([query]))[0])

    def gradient(
        self, x: Vector, c: Matrix, request: ModelRequest | None = None, insists: bool = False
    ) -> Gradient:
        coordinates, answer = self.coordinates, None
        query = Query(*self._case, coordinates.free, coordinates.coefs(x), c)
        query = replace(query, recession=self._limited.recession) if self._limited else query
        question = np.array([_Question(query, coordinates, request, insists, self._limited)])
        while answer is None:
            (answer,) = self._shared(self._answer, question)
        sums, square = answer
        self._whole_space = self._whole_space or FreeSpace.of(sums.free_gram, coordinates.outputs)
        space, beyond = self.space, self.space.along_recession(sums.depth)
        step = FreeStep.of(space, sums.free_correlation, sums.free_hessian, sums.largest)
        root, totals = space.root(sums.free_hessian)[0], Totals(*sums.totals.tolist())
        known = _Known(square or self._square, square is not None, root, sums.products[1:])
        with np.errstate(over="ignore", invalid="ignore"):  # a step that is too long is refused
            correlation = sums.products[0] - np.tensordot(step.delta.ravel(), known.cross, 1)
            return Gradient(
                x, c, totals, step, coordinates.correlation(correlation), self._unit, known, beyond
            )

    def sampled(self) -> "WorkerOracle | None":
        """For the first rows of every piece, which are those that the workers have cached."""
        thinning = self._passes.thinning(self.coordinates.usable.size)
        if thinning < LEAST_THINNING or self.loss.is_quadratic or self._passes.rows.problem.splits:
            return None
        if self._limited:
            return None
        return WorkerOracle(
            self._passes, self.coordinates, self._case, self.name, self._shared, None, thinning
        )

    def has_square(self, gradient: Gradient) -> bool:
        return bool(gradient.curvature.fresh)

    def model(self, gradient: Gradient, request: ModelRequest) -> Model:
        """Of the requested entries that the gradient's square has. If too few, it takes a pass."""
        known: _Known = gradient.curvature
        if known.square is None or not np.isin(gradient.x.nonzero()[0], known.square.entries).all():
            known = self.gradient(gradient.x, gradient.c, request, insists=True).curvature
            if not known.fresh:  # the fit that it shared a square with had none to give
                known = self.gradient(
                    gradient.x, gradient.c, ModelRequest(request.entries, 0.0), True
                ).curvature
            if known.square is None or not known.fresh:
                raise DataError(f"The loss overflows on {self.name}. Rescale the target or offset.")
        square = self._square = known.square
        places = np.isin(square.entries, request.entries).nonzero()[0]
        places = places if places.size else np.arange(1)
        entries, curvature = square.entries[places], gradient.totals.curvature
        columns, outputs, scale = self.coordinates.entries(entries)
        gram = square.gram.take(places, axis=0).take(places, axis=1)
        gram *= curvature / scale / scale[:, None]
        floor = None if square.exact else FLOOR * self.coordinates.diagonal(entries, curvature)
        return from_gram(entries, gram, known.root, known.cross[:, outputs, columns] / scale, floor)
