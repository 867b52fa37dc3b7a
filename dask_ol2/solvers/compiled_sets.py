"""Fits on a few columns of a matrix in memory, by `native/newton.c`. The caller certifies them."""

from typing import Any, NamedTuple

import numpy as np

from dask_ol2 import native
from dask_ol2.arrays import Block, Indices, Matrix, Vector
from dask_ol2.data.stored import stored
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.settings import Control
from dask_ol2.solvers import compiled
from dask_ol2.solvers.compiled import Effort

LOSSES = ("squared", "logistic", "poisson")
#: Where a set was slow, one that is this many times as large gets a new trial.
UNLIKE = 3


class Rows(NamedTuple):
    loss: str
    y: Vector
    weights: Vector | None
    offset: Vector | None
    #: Zᵀ, of full rank.
    free: Matrix

    def packed(self) -> tuple[Any, ...]:
        """As the routines take them."""
        arrays = (
            each if each is None else np.require(each, float, ("C", "A")) for each in self[1:]
        )
        return LOSSES.index(self.loss), *arrays


class SetFit(NamedTuple):
    #: (A − shift)·(x / scale)
    fitted: Vector
    effort: Effort


class CompiledSets:
    """Serves one path, but for sets like one that was slow. A set may have `most_entries`."""

    def __init__(
        self, block: Block, shift: Vector | None, most_entries: int, is_slow: bool
    ) -> None:
        self._matrix = stored(block) if shift is None or isinstance(block, np.ndarray) else None
        self._shift, self._slow_size = shift, block.shape[1] if is_slow else 0
        self._rows, self._most_entries = block.shape[0], most_entries
        #: The stored entries of a column.
        self.length = block.size / block.shape[1]
        self._hard_size = 0

    def is_slow(self, size: int) -> bool:
        return size <= UNLIKE * self._slow_size

    def suits(self, size: int, penalty: Regulariser, control: Control) -> bool:
        fits = size * self.length <= self._most_entries and not self.is_slow(size)
        return self._matrix is not None and fits and compiled.suits(penalty, control)

    def fit(
        self,
        columns: Indices,
        scale: Vector,
        rows: Rows,
        penalty: Regulariser,
        control: Control,
        x: Vector,
        c: Vector,
    ) -> SetFit | None:
        """It writes over x and c. None if it has declined."""
        fitted, shift = np.empty(self._rows), None if self._shift is None else self._shift[columns]
        problem = self._matrix, columns, shift, 1 / scale, rows.packed()
        aim = compiled.aim(penalty, control.tol)
        limits = control.max_iter, compiled.MOST_WORK, self._hard_size
        effort = Effort(*native.routines.fit_set(*problem, aim, x, c, fitted, limits))
        self._hard_size = effort.hard_size
        self._slow_size = columns.size if effort.is_slow else 0
        return None if effort.is_slow and not effort.steps else SetFit(fitted, effort)
