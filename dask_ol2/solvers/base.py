"""What a solver of a penalised least-squares problem is given, and what it gives back."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from dask_ol2.arrays import Vector
from dask_ol2.objective.least_squares.certificate import Point
from dask_ol2.objective.least_squares.quadratic import Quadratic
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.settings import Control

#: The stop reason of a solver that leaves the rest to the next one.
HANDED_OVER = "handed over"


class Record(NamedTuple):
    """One row of the history."""

    iteration: int
    objective: float
    gap: float
    primal_residual: float = math.nan
    dual_residual: float = math.nan
    primal_threshold: float = math.nan
    dual_threshold: float = math.nan
    rho: float = math.nan


class Progress(NamedTuple):
    """All that a solver needs to go on after a fault."""

    #: Its name in a checkpoint.
    kind: str
    iteration: int
    state: dict[str, Any]


Observer: TypeAlias = Callable[[Progress, Point], None]


class Task(NamedTuple):
    """Minimise the sum of the quadratic and the penalty."""

    quadratic: Quadratic
    penalty: Regulariser
    control: Control
    #: A guess at x, and the iterations that went into it.
    start: Vector | None = None
    spent: int = 0
    #: The last ρ of a like problem that needed ADMM. None if that did not, or there was none.
    rho: float | None = None
    #: Whether descent has just been slow on these very columns.
    descent_was_slow: bool = False
    resumed: Progress | None = None
    observe: Observer | None = None


@dataclass(frozen=True, slots=True)
class Solution:
    point: Point
    #: The point of least gap, where `point` is a lower one that has borrowed that gap.
    witness: Point
    #: With those that were spent before.
    n_iter: int
    #: "gap", "residuals", "max_iter", "precision" or `HANDED_OVER`.
    stop_reason: str
    history: list[Record]
    #: The last ρ, which suits the next fit of a path. None if ADMM did not iterate.
    rho: float | None = None


class Solver(ABC):
    @abstractmethod
    def accepts(self, task: Task) -> bool: ...

    @abstractmethod
    def run(self, task: Task) -> Solution:
        """Within `control.max_iter`. It calls `trace.count`, and ends no higher than its start."""


class Leaders:
    """Of the points seen, the one of least gap, and the one whose objective is surely least."""

    def __init__(self, first: Point) -> None:
        self.first = self.last = self.best = self.lowest = first

    def add(self, point: Point) -> None:
        self.last = point
        if point.gap <= self.best.gap:
            self.best = point
        if point.ceiling <= self.lowest.ceiling:
            self.lowest = point

    def answer(self, tol: float) -> Point:
        """The lowest, unless that would give up a certificate for what may be only rounding."""
        best, lowest = self.best, self.lowest
        if lowest.ceiling <= best.objective - best.noise:  # so the other's gap holds for it too
            return lowest._replace(gap=best.gap)
        return best if best.gap <= tol or best.ceiling <= lowest.ceiling else lowest

    def solution(
        self,
        tol: float,
        n_iter: int,
        reason: str,
        history: list[Record],
        point: Point | None = None,
    ) -> Solution:
        """The history's last row gets the answer's figures."""
        point, n_iter = point or self.answer(tol), max(n_iter, 1)
        row = history.pop() if history else Record(n_iter, 0.0, 0.0)
        history.append(row._replace(objective=point.objective, gap=point.gap))
        return Solution(
            point, self.best if self.best.gap <= tol else point, n_iter, reason, history
        )
