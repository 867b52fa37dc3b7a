"""A sparse least-squares path in this process, on a small working set of its own."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_ol2.arrays import Indices, Vector
from dask_ol2.cluster import blas
from dask_ol2.driver import working_set as rules
from dask_ol2.driver.loop import Answer, Check, Path, Rounds
from dask_ol2.native.tuning import (
    FEW_CLUSTERS,
    MOST_CLUSTERS,
    NEARLY,
    ROUGH_SHARE,
    ROUND_GAP,
    SET_SHARE,
)
from dask_ol2.objective.least_squares.certificate import Certifier, Point
from dask_ol2.objective.least_squares.quadratic import Quadratic, Residual
from dask_ol2.objective.least_squares.subsets import Subsets
from dask_ol2.solvers import trace
from dask_ol2.solvers.base import Leaders, Solution, Task
from dask_ol2.solvers.chain import minimise

#: Features this near to entering are kept.
STILL_NEAR = 0.7
#: Dropping features could go round in circles, so after this many rounds a set only grows.
DROPPING_ROUNDS = 20
#: A path starts a model of so many features ahead of the last one. Smaller ones are solved exactly,
#: as are those with few tie clusters, which a guess would split.
MANY_ACTIVE = 300


class _Round(NamedTuple):
    path: Path
    #: With zeros outside the set, and its residual on all the features.
    x: Vector
    residual: Residual
    solution: Solution


@dataclass
class _Fit:
    """The state of the fit that is under way."""

    certify: Certifier
    point: Point
    leaders: Leaders
    #: A better start than the point, for the first round.
    guess: Vector | None
    #: Whether the set is likely to be complete, and whether changing it would cost a factor.
    is_settled: bool
    is_factored: bool = False
    #: Whether the last round stopped short of the set's minimum, on purpose.
    is_rough: bool = False
    #: How many violators the last selection added.
    added: int = 0
    #: The last rounds in a row that only rounding held back.
    stalls: int = 0


def _ahead(trail: list[tuple[float, Vector]], place: float) -> Vector | None:
    """Where the last two fits point, but with no sign changed. It keeps the ties that both have."""
    if len(trail) < 2 or np.count_nonzero(trail[1][1]) < MANY_ACTIVE:
        return None
    (first, before), (second, x) = trail
    if not first > second > place or np.unique(np.abs(x)).size <= FEW_CLUSTERS:
        return None
    guess = x + min(1.0, (second - place) / (first - second)) * (x - before)
    return np.where(guess * x > 0, guess, 0.0)


def _place(path: Path) -> float:
    return math.log(path.penalty.l1.max() or 1.0)


class LeastSquaresRounds(Rounds[_Round]):
    """Keeps its set, and the set's factor, from one fit of a path to the next."""

    def __init__(self, whole: Subsets) -> None:
        self._whole = whole
        self._columns: Indices = np.arange(0)
        self._quadratic: Quadratic | None = None
        self._fit: _Fit
        self._last: Point | None = None
        #: The last two fits' x, each with the log of its penalty's size.
        self._trail: list[tuple[float, Vector]] = []

    def begin(self, path: Path) -> Check:
        x, last = np.zeros(self._whole.size) if path.start is None else path.start, self._last
        continues = last is not None and last.x is x
        certify = Certifier(path.penalty, self._whole.rounding, path.control.tol)
        point = certify(x, last.residual if last and continues else self._whole.evaluate(x))
        self._trail = self._trail if continues else []
        guess = _ahead(self._trail, _place(path))
        self._fit = _Fit(certify, point, Leaders(point), guess, is_settled=continues)
        return Check(path, point.gap, is_stuck=point.at_floor)

    def select(self, paths: list[Path]) -> list[Path]:
        (path,), fit = paths, self._fit
        added = 0 if fit.is_settled and fit.is_factored else self._update_set(path)
        if added is None:
            path.give_up(fit.leaders.answer(path.control.tol).x, None)
            return []
        fit.added = added
        return paths

    def _update_set(self, path: Path) -> int | None:
        """Returns how many newcomers violate, or None if there is no room.

        A settled set stays unless a feature outside it is a violator.
        """
        (x, residual, *_), is_settled = self._fit.point, self._fit.is_settled
        inside, active = self._columns, (x != 0).nonzero()[0]
        count, capacity = rules.IN_MEMORY.count(active.size), self._whole.capacity
        violation = path.penalty.kkt_violation(residual.correlation, active.size + count)
        known = np.concatenate([inside, active])
        if is_settled and inside.size and not rules.newcomers(violation, known, 1, 1.0).size:
            return 0
        drops = len(path.history) < DROPPING_ROUNDS
        kept = (
            rules.nearest(violation, inside, active.size + count, STILL_NEAR) if drops else inside
        )
        kept = np.union1d(active, kept)
        if kept.size + count > capacity < x.size:
            kept = active if drops else kept
            count = min(count, capacity - kept.size)
            if rules.is_full(active.size, capacity, x.size) or count <= 0:
                # A rough solution has many features that an exact one on the same set would drop.
                return 0 if self._fit.is_rough else None
        added = rules.newcomers(violation, known, count, NEARLY)
        if (
            not added.size and not is_settled
        ):  # a large tie can enter where none of its members could
            added = rules.newcomers(violation, known, count, -np.inf)
        self._columns, self._quadratic = np.sort(np.concatenate([kept, added])), None
        return int(np.count_nonzero(violation[added] > 1))

    def solve(self, paths: list[Path]) -> _Round:
        (path,), fit = paths, self._fit
        # With few newcomers, this round is likely to be the last.
        fit.is_rough = fit.added > ROUGH_SHARE * self._columns.size and not fit.is_settled
        tol = max(SET_SHARE * path.control.tol, ROUND_GAP * fit.point.gap * fit.is_rough)
        start, fit.guess = fit.point.x if fit.guess is None else fit.guess, None
        whole, point, control = self._whole, fit.point, path.allowed(tol)
        if self._quadratic is None:
            self._columns, self._quadratic = whole.restricted(self._columns)
        columns, quadratic = self._columns, self._quadratic
        residual = point.residual._replace(correlation=point.residual.correlation[columns])
        quadratic.anchor(point.x[columns], residual)
        task = Task(
            quadratic, path.penalty.restricted(columns), control, start[columns], rho=path.rho
        )
        with trace.recording(path.solvers), blas.threads_for(columns.size**2):
            found = minimise(task._replace(descent_was_slow=self._would_be_slow(path)))
        x = np.zeros(whole.size)
        x[columns] = found.witness.x
        return _Round(path, x, whole.evaluate(x), found)

    def _would_be_slow(self, path: Path) -> bool:
        """Whether descent has failed on a set that is too large for the active-set method."""
        return path.was_slow and self._columns.size > 2 * MOST_CLUSTERS

    def check(self, solved: _Round) -> Iterator[Check]:
        (path, x, residual, solution), fit = solved, self._fit
        before, fit.point = fit.point, (point := fit.certify(x, residual))
        fit.leaders.add(point)
        fit.is_settled = self._columns.size == x.size or rules.is_complete(
            point.apparent, solution.point.gap
        )
        path.rho, fit.is_factored = solution.rho or path.rho, solution.rho is not None
        self._note_rounding(solution, fit.is_settled or not point.ceiling < before.ceiling)
        n_iter, row = solution.n_iter, solution.history[-1]
        row = row._replace(iteration=n_iter, objective=point.objective, gap=point.gap)
        yield Check(path, fit.point.gap, n_iter, [row], fit.point.at_floor or fit.stalls > 1)

    def _note_rounding(self, solution: Solution, is_futile: bool) -> None:
        fit, is_imprecise = self._fit, solution.stop_reason == "precision"
        # A set that is solved already, though the whole is not, leaves only rounding.
        is_idle = solution.n_iter == 1 and fit.is_settled and not fit.added
        fit.stalls = fit.stalls + 1 if (is_idle or is_imprecise) and is_futile else 0
        if is_imprecise and self._whole.sharpen():
            self._columns, self._quadratic = self._whole.restricted(self._columns)
            fit.point, fit.stalls = fit.leaders.lowest._replace(at_floor=False), 0

    def answer(self, path: Path) -> Answer:
        self._last = point = self._fit.leaders.answer(path.control.tol)
        self._trail = [*self._trail[-1:], (_place(path), point.x)]
        c, error = self._whole.completed(point.x)
        return Answer(point.x, c, point.objective, point.gap, error)
