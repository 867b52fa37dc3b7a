"""The working set of a matrix in memory, where any column can be had at once."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse as sp

from dask_ol2 import progress
from dask_ol2.arrays import Block, Indices, Matrix, Vector
from dask_ol2.cluster import blas
from dask_ol2.cluster.capacity import machine_cores
from dask_ol2.data import blocks
from dask_ol2.data.packed import Calls
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.design.base import SHORT_COLUMN
from dask_ol2.design.linalg import ShiftedSolver, upper_factor
from dask_ol2.design.passes.memory_plan import Demand, plan_memory
from dask_ol2.design.passes.stream import Stream
from dask_ol2.design.passes.survey import survey
from dask_ol2.design.responses import Responses
from dask_ol2.design.standardized import Operator
from dask_ol2.driver.rounds.least_squares import Columns, Round, WorkingSetLoop
from dask_ol2.objective.least_squares.dense import WIDE, GramQuadratic, RootQuadratic, WideQuadratic
from dask_ol2.objective.least_squares.packed import PackedColumns
from dask_ol2.objective.least_squares.quadratic import CALL_COST, Quadratic, Residual
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.problem import Problem
from dask_ol2.settings import Control
from dask_ol2.solvers import compiled
from dask_ol2.solvers.compiled_sets import CompiledSets, Rows
from dask_ol2.solvers.jobs import Job, Outcome, fit_path

#: The most columns that are solved on with no square, where rounding calls for that.
MOST_SHARP = 1000
#: A path keeps a Gram matrix once its walks have cost as much as so many, and its own calls.
SQUARES_RENTED, ROUND_COST = 2, 400 * CALL_COST


class ResidentColumns(Columns):
    """One fold and target. It extends the set's Gram matrix, and never rebuilds it."""

    def __init__(self, owner: "ResidentSet", job: Job) -> None:
        self._owner, self._fold, self._target = owner, job.fold, job.target
        rows, (n, self.size) = owner.operator.rows, owner.operator.shape
        self._scaling = owner.summary.scalings[job.fold]
        self._roots = None if rows.weights is None else rows.roots(job.fold)
        self._centred = rows.centred(job.fold, job.target)
        self._b = self._centred if self._roots is None else self._roots * self._centred
        self._sparse, self.capacity = owner.stays_sparse, owner.capacity
        # The set's scaled, weighted columns as rows, less `_offsets` × √w, which centres them.
        self._columns: Indices = np.arange(0)
        self._values: Block = sp.csr_array((0, n)) if self._sparse else np.empty((0, n))
        self._offsets = np.empty(0)
        self._gram: Matrix | None = None
        self.rounding, self._sharp = owner.operator.rounding(job.fold), False
        shift, is_stiff = owner.operator.shift, rows.problem.is_stiff
        self._sets = CompiledSets(owner.matrix, shift, owner.capacity * n, is_stiff)
        #: What walks have cost, beyond what the calls around a kept Gram matrix would have.
        self._rent = 0.0

    def walk(
        self, columns: Indices, penalty: Regulariser, control: Control, x: Vector
    ) -> Round | None:
        size, length, operator = columns.size, self._sets.length, self._owner.operator
        square_pays = size < length and self._rent > SQUARES_RENTED * size**2 * length
        if square_pays or not self._sets.suits(size, penalty, control):
            return None
        weights = None if operator.rows.weights is None else operator.rows.weights[self._fold]
        free = np.ones((int(operator.summary.transform.centre), self._b.size))
        scale, part = self._scaling.scale[columns], x[columns]
        offsets = operator.offsets[self._fold][columns] / scale
        rows = Rows("squared", self._centred, weights, None, free)
        c = -(offsets @ part) * free[:, 0]
        if (end := self._sets.fit(columns, scale, rows, penalty, control, part, c)) is None:
            return None
        fitted, effort = end.fitted, end.effort
        operator.rows.problem.tally.elements += int(size * length)
        self._rent = max(0.0, self._rent + effort.work - ROUND_COST)
        x, r = np.zeros(self.size), self._centred - fitted + float(offsets @ part)
        x[columns], weighted = part, r if weights is None else r * weights
        residual = operator.pulled_back(self._fold, self._target, x, float(r @ weighted), weighted)
        return Round(x, residual, max(1, effort.steps), effort.gap)

    def sharpen(self) -> bool:
        affordable = not self._sparse and self._columns.size <= MOST_SHARP
        changed, self._sharp = affordable and not self._sharp, affordable
        return changed

    def _gather(self, columns: Indices) -> tuple[Block, Vector]:
        values = blocks.take_columns(self._owner.matrix, columns)
        self._owner.operator.rows.problem.tally.elements += values.size
        centre, scale = self._scaling.centre[columns], self._scaling.scale[columns]
        if self._sparse:
            shift = self._owner.operator.shift
            shift = np.zeros(columns.size) if shift is None else shift[columns]
            values = sp.diags_array(1 / scale) @ blocks.shifted(values.T, shift).T
            values = values if self._roots is None else values @ sp.diags_array(self._roots)
            return sp.csr_array(values), (centre - shift) / scale
        values = values.toarray() if sp.issparse(values) else values
        values = np.subtract(values, centre[:, None], dtype=np.float64, order="C")
        if self._scaling.rescaled:
            values /= scale[:, None]
        if self._roots is not None:
            values *= self._roots
        return values, np.zeros(columns.size)

    def _products(self, first: slice, second: slice) -> Matrix:
        products = self._values[first] @ self._values[second].T
        if not self._sparse:
            return products
        centring = np.outer(self._offsets[first], self._scaling.weight * self._offsets[second])
        return products.toarray() - centring

    def restricted(self, columns: Indices) -> tuple[Indices, Quadratic]:
        columns, quadratic = self._squared(columns)
        n = self._b.size
        if self._sets.is_slow(columns.size) and 2 * columns.size > n > compiled.MOST_CLUSTERS:
            quadratic.resident = None  # its steps would cost no less than those that were slow
        return columns, quadratic

    def _squared(self, columns: Indices) -> tuple[Indices, Quadratic]:
        wanted = np.zeros(self.size, dtype=bool)
        wanted[columns] = True
        kept = wanted[self._columns].nonzero()[0]
        wanted[self._columns] = False
        added = columns[wanted[columns]]
        values, offsets = self._gather(added)
        dropping = kept.size < self._columns.size
        self._columns = np.concatenate([self._columns[kept], added])
        self._values = blocks.stack_rows([self._values[kept] if dropping else self._values, values])
        self._offsets = np.concatenate([self._offsets[kept], offsets])
        magnitude, unit = self.rounding.magnitude[self._columns], self.rounding.unit
        if self._sharp and columns.size <= MOST_SHARP:
            self._gram, squares = None, float(self._b @ self._b)
            upper = upper_factor(np.vstack([self._values, self._b]).T).T
            return self._columns, RootQuadratic(upper[:-1], upper[-1], magnitude, unit, squares)
        if columns.size > WIDE * self._b.size and not self._sparse:
            self._gram = None
            return self._columns, WideQuadratic(self._values, self._b, magnitude, unit)
        old, new = slice(0, kept.size), slice(kept.size, None)
        if self._gram is None:
            gram = self._products(slice(None), slice(None))
        else:
            gram = np.empty((columns.size, columns.size))
            gram[old, old] = self._gram[kept].take(kept, axis=1) if dropping else self._gram
            gram[new, new], gram[new, old] = self._products(new, new), self._products(new, old)
            gram[old, new] = gram[new, old].T
        self._gram = gram
        return self._columns, GramQuadratic(ShiftedSolver(gram), magnitude, unit)

    def evaluate(self, x: Vector) -> Residual:
        operator, part = self._owner.operator, x[self._columns]
        if np.count_nonzero(part) < np.count_nonzero(x != 0):
            return operator.residuals([self._fold], [self._target], x[None])[0]
        if not part.any() and (known := operator.at_zero(self._fold, self._target)):
            return known
        roots = 1.0 if self._roots is None else self._roots
        r = self._b - part @ self._values + float(part @ self._offsets) * roots
        return operator.pulled_back(self._fold, self._target, x, float(r @ r), r * roots)


class ResidentSet:
    def __init__(self, problem: Problem) -> None:
        self._problem, source = problem, problem.inputs.matrix
        assert isinstance(source, MemorySource)
        self.matrix = source.array
        rows = Responses.of(problem)
        stream = Stream(problem, plan_memory(problem, Demand(0, 0), axis=1))
        self.summary, _, _ = survey(stream, rows)
        self.operator = Operator(stream, rows, self.summary)
        n, budget = source.shape[0], problem.runner.capacity.budget
        self.stays_sparse, squares = source.sparse and n > SHORT_COLUMN, math.isqrt(budget // 64)
        #: The most columns that one fit's set has memory for.
        self.capacity: int = squares if self.stays_sparse else max(1, budget // (32 * n))
        if self.capacity < WIDE * n or 32 * n * n > budget:
            self.capacity = min(self.capacity, squares)
        if isinstance(self.matrix, Calls):
            self.capacity = source.shape[1]

    def fitted(self, fold: int, x: Vector) -> Vector:
        """(A − centre)·coef, from the few columns that x uses."""
        used, scaling = (x != 0).nonzero()[0], self.summary.scalings[fold]
        coef, values = x[used] / scaling.scale[used], blocks.take_columns(self.matrix, used)
        shift = np.zeros(used.size) if self.operator.shift is None else self.operator.shift[used]
        fitted = (
            values.T.forward(coef[None], shift)[0]
            if isinstance(values, Calls)
            else blocks.shifted(values.T, shift) @ coef
        )
        return np.asarray(fitted - (scaling.centre[used] - shift) @ coef)

    def solve(self, jobs: Sequence[Job], most_work: float = math.inf) -> list[list[Outcome]]:
        """Packed products leave BLAS idle, so those paths each get a thread. See `fit_path`."""
        threads = min(len(jobs), machine_cores()) if isinstance(self.matrix, Calls) else 1
        if threads == 1:
            return [self._fit_path(job, 1, most_work) for job in jobs]
        listener = progress.current()

        def fit(job: Job) -> list[Outcome]:
            with progress.listening(listener):
                return self._fit_path(job, threads, most_work)

        with blas.one_thread(), ThreadPoolExecutor(threads) as pool:
            return list(pool.map(fit, jobs))

    def _fit_path(self, job: Job, threads: int, most_work: float) -> list[Outcome]:
        problem = self._problem
        columns: Columns = (
            PackedColumns(
                self.matrix, self.operator, job, problem.runner.capacity.budget // threads
            )
            if isinstance(self.matrix, Calls)
            else ResidentColumns(self, job)
        )

        def test_error(x: Vector) -> float:
            return self.operator.rows.test_error(job.fold, job.target, self.fitted(job.fold, x))

        fit = WorkingSetLoop(columns, blas.threads_for).fit
        return fit_path(job, problem.control, problem.checkpoint, fit, test_error, most_work)
