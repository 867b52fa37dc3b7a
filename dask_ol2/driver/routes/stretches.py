"""Stretches of paths, solved on a pool of columns. It all runs wherever the pool is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dask_ol2.arrays import Block, Matrix
from dask_ol2.cluster import blas
from dask_ol2.data import blocks
from dask_ol2.data.packed import UNPACKED_BYTES, Calls
from dask_ol2.data.stored import stored
from dask_ol2.design.held import HeldDesign
from dask_ol2.design.summary import Summary
from dask_ol2.driver.ahead import Ahead
from dask_ol2.driver.loop import fit_path
from dask_ol2.driver.rounds.newton import NewtonRounds
from dask_ol2.driver.routes.cases import Cases, square_side
from dask_ol2.driver.routes.held import each_path, held_path
from dask_ol2.objective.least_squares.held import sparse_scores
from dask_ol2.objective.least_squares.residuals import LeastSquares, Targets
from dask_ol2.objective.likelihood.on_client import ClientOracle
from dask_ol2.settings import Control
from dask_ol2.solvers.held import held_likelihood
from dask_ol2.solvers.jobs import Job, Outcome, within_memory
from dask_ol2.solvers.saved_fits import SavedFits

#: A pool is converted to float64 if it then takes no more than one over this of the memory.
CONVERTED_PARTS = 4


class Limits(NamedTuple):
    control: Control
    #: The bytes that a call may use.
    budget: int
    #: As `drive` takes it, for a pool of packed calls.
    packed_work: float


class Tried(NamedTuple):
    """A fit on the pool, with what its check on all the columns needs."""

    fit: Outcome
    #: The weighted residuals, of shape (K, n).
    us: Matrix
    #: Its sums on the pool's own columns, in the form that its loss has them.
    inside: Any


#: A job's first fits. It ends before one that has no room, and so may be empty.
Stretch: TypeAlias = list[Tried]


class Rows(ABC):
    """All that fits need but the columns. It travels to the workers once."""

    @abstractmethod
    def fitter(
        self, design: HeldDesign, summary: Summary, limits: Limits, most_work: float
    ) -> Callable[[Job, int], Stretch]:
        """What solves a job, of which so many run side by side."""


@dataclass(frozen=True, repr=False)
class SquaresRows(Rows):
    targets: Targets

    def fitter(
        self, design: HeldDesign, summary: Summary, limits: Limits, most_work: float
    ) -> Callable[[Job, int], Stretch]:
        loss = LeastSquares(design, summary, self.targets)

        def solve(job: Job, threads: int) -> Stretch:
            where = limits.control, SavedFits(), limits.budget, most_work
            fits = within_memory(held_path(loss, *where, job, threads))
            return _with_residuals(loss, job, fits) if fits else []

        return solve


def _with_residuals(loss: LeastSquares, job: Job, fits: list[Outcome]) -> list[Tried]:
    """Inside, each has its sum of squares and its correlations."""
    scores = (loss.projected(job.fold, sparse_scores(loss, job.fold, fit.x)) for fit in fits)
    r = loss.targets.b(job.fold, job.target) - np.array(list(scores))
    weighted, folds = loss.rows.weighted(job.fold, r), [job.fold] * len(fits)
    squares = np.einsum("ij,ij->i", weighted, r).tolist()
    insides = zip(squares, loss.backward(folds, weighted), strict=True)
    return list(map(Tried, fits, loss.orthogonal(folds, weighted)[:, None], insides))


@dataclass(frozen=True, repr=False)
class NewtonRows(Rows):
    cases: Cases

    def fitter(
        self, design: HeldDesign, summary: Summary, limits: Limits, most_work: float
    ) -> Callable[[Job, int], Stretch]:
        part = self.cases.objective(design, summary)

        def solve(job: Job, threads: int) -> Stretch:
            case, side = self.cases.case(job.fold, job.target), square_side(limits.budget, threads)
            oracle = ClientOracle(case, design.alone(), part.coordinates[job.fold], side)
            null = part.nulls.gradients(range(job.fold, job.fold + 1))[job.fold, job.target]
            rounds = NewtonRounds(oracle, blas.threads_for, null)
            held = partial(held_likelihood, oracle, null.c, limits.budget // threads)
            ahead = Ahead.of(held, job, limits.control)
            fits = fit_path(rounds, job, limits.control, SavedFits(), most_work, ahead)
            return [_with_gradient(oracle, fit) for fit in within_memory(fits)]

        return solve


def _with_gradient(oracle: ClientOracle, fit: Outcome) -> Tried:
    gradient = oracle.gradient(fit.x, oracle.coordinates.for_z(fit.c))
    assert gradient.residual is not None
    return Tried(fit, gradient.residual, gradient._replace(curvature=None, residual=None))


def _for_products(values: Block, summary: Summary, budget: int) -> Block:
    """In float64 if there is room, where each product would otherwise convert them again."""
    if isinstance(values, np.ndarray) and summary.shift is None and stored(values):
        return values
    room = min(budget // CONVERTED_PARTS, UNPACKED_BYTES if isinstance(values, Calls) else np.inf)
    return blocks.shifted(values, None) if 8 * values.size <= room else values


def solve_stretches(
    rows: Rows, values: Block, summary: Summary, limits: Limits, jobs: Sequence[Job]
) -> list[Stretch]:
    """`values` has the pool's columns as rows. The summary and the jobs are of those alone."""
    design = HeldDesign(_for_products(values, summary, limits.budget).T, summary.shift)
    most_work = limits.packed_work if isinstance(values, Calls) else np.inf
    return each_path(design, limits.control, jobs, rows.fitter(design, summary, limits, most_work))
