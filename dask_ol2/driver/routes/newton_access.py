"""Each kind runs the first pass, and then makes an oracle for any fold and target."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.cluster import blas
from dask_ol2.data import blocks
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.data.statistics import Spread
from dask_ol2.design.base import ColumnPasses, Columns, HeldDesign, StreamedColumns
from dask_ol2.design.basis import FAINT, gram_suffices
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.design.moments import Moments
from dask_ol2.design.passes import products
from dask_ol2.design.passes.lockstep import SharedCall, call_alone
from dask_ol2.design.passes.memory_plan import (
    Demand,
    plan_memory,
    vector_allowance,
    vectors_in_a_pass,
)
from dask_ol2.design.passes.moments import Grouping, GroupMoments
from dask_ol2.design.passes.stream import Stream
from dask_ol2.design.passes.survey import survey
from dask_ol2.design.responses import Responses
from dask_ol2.design.summary import Summary
from dask_ol2.design.triangles import CentredTriangle
from dask_ol2.driver.routes.base import LANE_VECTORS
from dask_ol2.driver.routes.gram import Gram
from dask_ol2.driver.routes.newton_pooled import PooledLoop
from dask_ol2.driver.working_set import FETCHED
from dask_ol2.objective.likelihood.case import Case
from dask_ol2.objective.likelihood.certificate import Certified, Gradient
from dask_ol2.objective.likelihood.coordinates import Coordinates
from dask_ol2.objective.likelihood.from_moments import MomentOracle
from dask_ol2.objective.likelihood.on_client import ClientOracle
from dask_ol2.objective.likelihood.on_workers import WorkerOracle, WorkerPasses
from dask_ol2.objective.likelihood.oracle import Oracle
from dask_ol2.objective.likelihood.row_sums import target_sums
from dask_ol2.objective.likelihood.summary import (
    coordinates_of,
    free_of,
    indicators_among,
    with_basis,
)
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.problem import Problem
from dask_ol2.objective.rounding import sum_error
from dask_ol2.settings import Control
from dask_ol2.solvers.newton.step import Ending, NewtonLoop

#: Moments hold the squares of lengths, so they can hardly tell a shorter direction from none.
FAINT_IN_MOMENTS = 1e-5

Fit: TypeAlias = Callable[
    [Regulariser, Control, Gradient, Callable[[int, Certified], None]], Ending
]


def rows_name(fold: int) -> str:
    return f"the training rows of fold {fold - 1}" if fold else "the data"


class Access(ABC):
    spread: Spread
    #: For each fold, the weighted means of each encoded target, and then of the offset.
    means: Matrix
    #: Of the targets, where the loss is squared.
    targets: Spread | None = None
    #: How many fits can share a pass.
    lanes = 1
    stream: Stream | None = None
    #: Gives those of all the rows, if they were summed.
    moments: Callable[[], Moments] | None = None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def shift(self, fold: int) -> Vector | None:
        return self.spread.shift() if self.problem.transform.centre else None

    def triangle(self, fold: int) -> CentredTriangle | None:
        """Of the free columns. None if it is known that they need no basis."""
        return None

    @cached_property
    def coordinates(self) -> list[Coordinates]:
        return [self._coordinates(fold) for fold in range(self.problem.folds)]

    def _coordinates(self, fold: int) -> Coordinates:
        form, transform, spread = self.problem.form, self.problem.transform, self.spread
        free, rows = free_of(form, transform, spread, fold), self.problem.inputs.matrix.shape[0]
        if form.free.size > 1 and (triangle := self.triangle(fold)):
            free = with_basis(free, triangle, indicators_among(free, spread, fold, rows), rows)
        scaling = transform.scaling(spread, fold)
        return coordinates_of(form.loss, scaling, free, self.shift(fold), self.means[fold])

    @abstractmethod
    def oracle(
        self, fold: int, target: int, shared: SharedCall, limited: FreeSpace | None = None
    ) -> Oracle:
        """`limited` is the space of a `Separation`."""

    def solver(
        self, fold: int, target: int, shared: SharedCall, sparse: bool, limited: FreeSpace | None
    ) -> tuple[Oracle, Fit]:
        oracle = self.oracle(fold, target, shared, limited)
        # Lanes keep the cores busy by themselves.
        threads = blas.threads_for if shared is call_alone else lambda _: blas.one_thread()
        return oracle, NewtonLoop(oracle, threads).fit


class FromMoments(Access):
    def __init__(self, problem: Problem, moments: GroupMoments, summary: Summary) -> None:
        super().__init__(problem)
        self._moments, self._grouping = moments, Grouping.of(problem)
        self.spread, self.targets = summary.spread, summary.targets
        self.moments = partial(self._grouping.training, moments, 0)
        self.means = np.pad(summary.targets.mean, [(0, 0), (0, 1)])

    def shift(self, fold: int) -> Vector | None:
        return self.spread.mean[fold] if self.problem.transform.centre else None

    def oracle(
        self, fold: int, target: int, shared: SharedCall, limited: FreeSpace | None = None
    ) -> Oracle:
        test = self._grouping.test(self._moments, fold) if fold else None
        training = self._grouping.training(self._moments, fold)
        return MomentOracle(self.coordinates[fold], training, test, target)

    def resolves_free_columns(self, faint: float = FAINT_IN_MOMENTS) -> bool:
        """Whether no fold has a direction among the free columns that may be shorter than this."""
        for fold, coordinates in enumerate(self.coordinates):
            training, free = self._grouping.training(self._moments, fold), coordinates.free
            mean = (training.mean[free.columns] - free.centre) * (not free.intercept)
            gram = training.scatter[np.ix_(free.columns, free.columns)] / training.weight
            gram = (gram + np.outer(mean, mean)) / free.scale / free.scale[:, None]
            indicators = indicators_among(free, self.spread, fold, training.rows)
            if not gram_suffices(gram, indicators, faint):
                return False
        return True


class OnWorkers(Access):
    def __init__(self, problem: Problem, passes: WorkerPasses) -> None:
        super().__init__(problem)
        self._passes, self.lanes, self.stream = passes, passes.lanes, passes.rows.stream
        found, self._triangles = passes.rows.outline()
        self.spread, sums = found.spread, found.cross
        self.means = sums / self.spread.weight.clip(np.finfo(float).tiny)[:, None]
        passes.shift = self.shift(0)
        passes.deviations = np.sqrt(self.spread.scatter[0] / (self.spread.weight[0] or 1.0))

    def triangle(self, fold: int) -> CentredTriangle:
        return self._triangles[fold]

    def oracle(
        self, fold: int, target: int, shared: SharedCall, limited: FreeSpace | None = None
    ) -> Oracle:
        coordinates, name = self.coordinates[fold], rows_name(fold)
        return WorkerOracle(self._passes, coordinates, (fold, target), name, shared, limited)


class OnClient(Access):
    """Without `factors`, it holds only vectors."""

    def __init__(self, problem: Problem, factors: bool, spread: Spread | None = None) -> None:
        super().__init__(problem)
        source, runner, loss = problem.inputs.matrix, problem.runner, problem.form.loss
        (n, p), budget = source.shape, runner.client_capacity.budget
        vectors, spare = (
            max(1, loss.outputs // 2) * vector_allowance(problem),
            runner.capacity.budget // 6,
        )
        demand = Demand(vectors + spare * factors, 2 * vectors, vectors // 2)
        self.stream = stream = Stream(
            problem, plan_memory(problem, demand, axis=int(p > n or runner.inline))
        )
        self._rows = rows = Responses.of(problem)
        weights = np.ones((1, n)) if rows.weights is None else rows.weights
        sums = target_sums(loss, rows.targets, rows.offset, weights, 0)
        self._weights, self.means = (
            weights,
            sums / weights.sum(axis=1).clip(np.finfo(float).tiny)[:, None],
        )
        self.spread, self.targets = spread or survey(stream, rows)[0].spread, rows.spread
        self._held = source.array if isinstance(source, MemorySource) and runner.inline else None
        self._fetches = factors and self._held is None and stream.tiling.has_whole(1)
        column_bytes = source.column_bytes(problem.form.free) + 8
        self._passes = ColumnPasses(stream, self.shift(0), max(1, spare // column_bytes))
        pooled = column_bytes * 8 // source.element_bytes + column_bytes  # packed ones stay so
        if self._held is None:
            each = (
                8 * LANE_VECTORS * loss.outputs * (n + p)
                + self._fetches * 8 * FETCHED.least * pooled
            )
            self.lanes = max(1, min(budget // each, vectors_in_a_pass(problem) // loss.outputs))
        self._capacity = max(8, budget // (4 * self.lanes * pooled))
        self._side = math.isqrt(budget // (64 * self.lanes)) * factors
        self._free_values = self._fetch_free()

    def _fetch_free(self) -> Matrix:
        columns, (n, p) = self.problem.form.free, self.problem.inputs.matrix.shape
        if not columns.size:
            return np.empty((0, n))
        if self._held is not None:
            return blocks.dense(blocks.take_columns(self._held, columns))
        if self._passes.stream.tiling.has_whole(1):
            return blocks.dense(self._passes.take(columns))
        found, step = [], vectors_in_a_pass(self.problem)
        for some in (columns[k : k + step] for k in range(0, columns.size, step)):
            units = (some[:, None] == np.arange(p)).astype(np.float64)
            found.append(products.forward(self._passes.stream, None, units))
        return np.vstack(found)

    def triangle(self, fold: int) -> CentredTriangle:
        return CentredTriangle.of(self._free_values, self._weights[fold])

    def _oracle(
        self, fold: int, target: int, columns: Columns, side: int, limited: FreeSpace | None
    ) -> ClientOracle:
        rows, splits = self._rows, self.problem.splits
        case = Case(
            self.problem.form.loss,
            rows_name(fold),
            rows.targets[target],
            rows.offset,
            self._weights[fold],
            self._weights[0] * splits[fold - 1].test if fold else None,
            self.coordinates[fold].free.made_of(self._free_values),
            limited,
        )
        return ClientOracle(case, columns, self.coordinates[fold], side, self.problem.is_stiff)

    def oracle(
        self, fold: int, target: int, shared: SharedCall, limited: FreeSpace | None = None
    ) -> Oracle:
        if self._held is not None:
            held = HeldDesign(self._held, self.shift(0))
            return self._oracle(fold, target, held, self._side, limited)
        # A worker sums the square of the rows, with two more waiting to be merged.
        capacity = self.problem.runner.capacity
        side = min(self._side, math.isqrt(capacity.budget // (64 * capacity.threads)))
        columns = StreamedColumns(self._passes, shared)
        return self._oracle(fold, target, columns, side * self._fetches, limited)

    def solver(
        self, fold: int, target: int, shared: SharedCall, sparse: bool, limited: FreeSpace | None
    ) -> tuple[Oracle, Fit]:
        if not (sparse and self._fetches):
            return super().solver(fold, target, shared, sparse, limited)
        columns = StreamedColumns(self._passes, shared)
        oracle = self._oracle(fold, target, columns, 0, limited)
        return oracle, PooledLoop(oracle, columns, self._capacity, self._side).fit


def open_access(problem: Problem, strategy: str) -> Access:
    """The kind that does the work of a least-squares strategy of this name."""
    if strategy == "gram" and problem.form.loss.is_quadratic:
        gram = Gram(problem)
        moments = FromMoments(problem, gram.group_moments(), gram.summary)
        # A direction's rounding, over its squared length, must leave room in the tolerance.
        faint = math.sqrt(10 * sum_error(problem.inputs.matrix.shape[0]) / problem.control.tol)
        if moments.resolves_free_columns(min(FAINT, max(FAINT_IN_MOMENTS, faint))):
            return moments
        access = _by_rows_or_columns(problem, strategy)
        access.moments, access.targets = moments.moments, moments.targets
        return access
    return _by_rows_or_columns(problem, strategy)


def _by_rows_or_columns(problem: Problem, strategy: str) -> Access:
    source, inline = problem.inputs.matrix, problem.runner.inline
    n, p = source.shape
    if inline and isinstance(source, MemorySource):
        return OnClient(problem, factors=strategy != "matrix_free")
    by_rows = strategy == "gram" or (strategy == "working_set" and not inline)
    if by_rows and strategy != "gram":
        natural = plan_memory(problem, Demand(0, vector_allowance(problem)), axis=int(p > n)).tiling
        by_rows = natural.has_whole(0) and not natural.has_whole(1)
    if by_rows:
        passes = WorkerPasses(problem)
        # In memory, all that the workers' way offers is threads.
        if not inline or (len(passes.rows.stream.pieces) > 1 and not source.sparse):
            return OnWorkers(problem, passes)
    return OnClient(problem, factors=strategy != "matrix_free")
