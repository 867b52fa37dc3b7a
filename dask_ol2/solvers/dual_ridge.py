"""Wide ridges, by an iteration that keeps only vectors of length n, so that many share a pass.

With φ = ∇g*, the minimum of the loss plus α·g is x = φ(Aᵀu), where F(u) = b − αu − Aφ(Aᵀu) is zero.
At any u, the duality gap of that x and the dual point αu is ½‖F(u)‖². φ is nearly a multiple d of
the identity, so u += (αI + d·AAᵀ)⁻¹F(u) converges fast. For a plain ridge it is exactly that, and
the kernel alone gives F.
"""

import math
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_ol2 import progress
from dask_ol2.arrays import EPSILON, Vector, sum_error
from dask_ol2.design.kernel import Factors
from dask_ol2.objective.least_squares.residuals import LeastSquares
from dask_ol2.settings import Control
from dask_ol2.solvers.base import Record
from dask_ol2.solvers.jobs import NOTHING, Job, Outcome
from dask_ol2.solvers.saved_fits import SavedFits

#: Anderson's memory, and the finished fits of nearby alphas that it starts from.
MEMORY, NEIGHBOURS = 8, 4
#: ADMM takes over after so many steps, or after so many that have not halved the gap.
MOST_STEPS, PATIENCE = 40, 5
#: A path has about this many fits in each pass, so that most start beside finished ones.
IN_FLIGHT = 8
#: A kernel's rounding, over that of one sum. It is centred once summed, and again for a fold.
KERNEL_ROUNDING = 4.0


class Visit(NamedTuple):
    """It holds for every alpha of a path."""

    u: Vector
    #: Aφ(Aᵀu)
    image: Vector


@dataclass
class RidgePath:
    """The fits of a job that are certified, and those that were tried, by their place in it."""

    job: Job
    loss: LeastSquares
    outcomes: dict[int, Outcome] = field(default_factory=dict)
    answers: dict[int, Visit] = field(default_factory=dict)
    given_up: dict[int, int] = field(default_factory=dict)

    def spent(self, step: int) -> int:
        return self.given_up.get(step, 0)

    @cached_property
    def roots(self) -> Vector:
        return self.loss.rows.roots(self.job.fold)

    @cached_property
    def b(self) -> Vector:
        return self.roots * self.loss.targets.b(self.job.fold, self.job.target)

    @cached_property
    def least(self) -> float:
        return self.job.penalty.least_weights()[1]

    @cached_property
    def is_plain(self) -> bool:
        return self.least == self.job.penalty.l2.max()

    @cached_property
    def slope(self) -> float:
        """d, as it is along Aᵀb."""
        if self.is_plain:
            return 1 / self.least
        y = self.loss.summary.correlation(self.job.fold, self.job.target)
        squares = float(y @ y)
        return float(y @ self.job.penalty.primal_point(y)) / squares if squares else 1 / self.least


@dataclass
class _Fit:
    path: RidgePath
    step: int
    visits: list[Visit] = field(default_factory=list)
    history: list[Record] = field(default_factory=list)
    steps: int = 0

    @property
    def alpha(self) -> float:
        return float(self.path.job.alphas[self.step])

    @property
    def name(self) -> str:
        return f"dual-{self.path.job.name}-{self.path.job.first + self.step}"

    def guess(self) -> tuple[Vector, Vector]:
        """The mix of known points that seems to leave the least F, and that F."""
        answers, b = self.path.answers, self.path.b
        nearest = sorted(answers, key=lambda step: abs(step - self.step))[:NEIGHBOURS]
        if not (known := self.visits or [answers[step] for step in nearest]):
            return np.zeros(b.size), b
        us, images = map(np.array, zip(*known, strict=True))
        sides = self.alpha * us + images
        sizes = np.linalg.norm(sides, axis=1).clip(np.finfo(float).tiny)
        mix = np.linalg.lstsq(sides.T / sizes, b, rcond=1e-11)[0] / sizes
        return mix @ us, b - mix @ sides

    def has_stalled(self) -> bool:
        gaps = [row.gap for row in self.history]
        return len(gaps) > PATIENCE and min(gaps) > 0.5 * min(gaps[:-PATIENCE])


class DualRidge:
    def __init__(
        self, loss: LeastSquares, factors: Factors, control: Control, saved: SavedFits
    ) -> None:
        self._loss, self._factors, self._control, self._saved = loss, factors, control, saved
        self._unit = max(sum_error(max(loss.shape)), loss.rounding(0).unit)
        self._most_steps = min(MOST_STEPS, self._control.max_iter // 2)

    def accepts(self, job: Job) -> bool:
        usual = self._control.is_tuned and not self._factors.outsize.size
        ridge = not job.penalty.is_sparse and job.penalty.least_weights()[1] > 0
        return usual and ridge and job.penalty.is_signed and self._most_steps > 0

    def solve(self, jobs: Sequence[Job]) -> list[RidgePath]:
        """As many of the fits as suit it, and as it can certify."""
        paths = [RidgePath(job, self._loss) for job in jobs]
        waiting = [self._unfinished(path) for path in paths if self.accepts(path.job)]
        plain = [fits for fits in waiting if fits and fits[0].path.is_plain]
        if self._factors.predicts and plain:
            self._from_kernels([fit for fits in plain for fit in fits])
        self._iterate([[f for f in fits if f.step not in f.path.outcomes] for fits in waiting])
        return paths

    def _unfinished(self, path: RidgePath) -> list[_Fit]:
        job, checkpoint, fits = path.job, self._saved.checkpoint, []
        job.penalty.scaled(float(job.alphas[0]))  # which refuses an alpha that overflows
        for step in range(job.alphas.size):
            fit = _Fit(path, step)
            if checkpoint is not None:
                if done := self._saved.restore(job.part(step, step + 1))[0]:
                    path.outcomes[step] = done[0]
                    continue
                if (saved := checkpoint.load(fit.name)) is not None:
                    fit.visits = [Visit(*pair) for pair in saved["visits"]]
                    fit.steps = int(saved["iteration"])
            fits.append(fit)
        return fits

    def _systems(self, fits: Sequence[_Fit]) -> tuple[list[int], list[float]]:
        return [fit.path.job.fold for fit in fits], [fit.alpha / fit.path.slope for fit in fits]

    def _from_kernels(self, fits: list[_Fit]) -> None:
        """Plain ridges. Only those whose coefficients are wanted need a pass."""
        rounding, wanted = self._loss.rounding, []
        step = max(1, self._loss.rows.limits.budget // (256 * self._loss.shape[0]))
        for some in (fits[k : k + step] for k in range(0, len(fits), step)):
            folds, rhos = self._systems(some)
            solved = self._factors.solve_and_predict(
                folds, np.array([f.path.b for f in some]), rhos
            )
            for fit, fold, rho, v, scores in zip(some, folds, rhos, *solved, strict=True):
                if self._loss.summary.transform.centre:  # the kernel has the centre of all the rows
                    scores = scores - np.average(scores, weights=fit.path.roots**2)
                # Here v is d·u, and x is Aᵀv.
                squares = rounding(0).total ** 2 + rounding(fold).total ** 2
                drift = KERNEL_ROUNDING * self._unit * squares * _norm(v)
                visit = Visit(
                    v / fit.path.slope, fit.path.roots * self._loss.projected(fold, scores)
                )
                value, value_error = (
                    0.5 * rho * float(v @ visit.image),
                    0.5 * rho * drift * _norm(v),
                )
                row = self._record(fit, visit, value, drift, value_error)._replace(iteration=1)
                if row.gap <= self._control.tol:
                    fit.history, fit.steps = [row], 1
                    if fit.path.job.keeps_x:
                        wanted.append((fit, fit.path.roots * v, scores))
                    else:
                        self._finish(fit, NOTHING, scores)
        step = self._loss.design.make_room(len(wanted))
        for start in range(0, len(wanted), step):
            some_fits, duals, predicted = zip(*wanted[start : start + step], strict=True)
            xs = self._loss.backward(self._systems(some_fits)[0], np.array(duals))
            for each in zip(some_fits, xs, predicted, strict=True):
                self._finish(*each)

    def _iterate(self, paths: list[list[_Fit]]) -> None:
        batch = self._loss.design.make_room(sum(map(len, paths)))
        # Coarse before fine: the greater the power of two in a fit's place, the sooner it starts.
        order = {
            (k // -(-batch // IN_FLIGHT), -(fit.step & -fit.step or math.inf), k, fit.step): fit
            for k, fits in enumerate(paths)
            for fit in fits
        }
        waiting = deque(order[key] for key in sorted(order))
        running: list[_Fit] = []
        while True:
            while waiting and len(running) < batch:
                if not (fit := waiting.popleft()).path.given_up:
                    running.append(fit)
            if not running:
                return
            running = self._step(running)

    def _step(self, fits: list[_Fit]) -> list[_Fit]:
        """Two passes. Returns the fits that go on."""
        (folds, rhos), loss, going = self._systems(fits), self._loss, []
        us, rests = map(np.array, zip(*(fit.guess() for fit in fits), strict=True))
        us += self._factors.solve(folds, rests, rhos) / [[fit.path.slope] for fit in fits]
        xs, values = loss.backward(folds, us * [fit.path.roots for fit in fits]), []
        for fit, y in zip(fits, xs, strict=True):
            x = fit.path.job.penalty.primal_point(y)
            values.append(0.5 * fit.alpha * float(x @ y))
            y[:] = x
        for fit, u, x, value, scores in zip(
            fits, us, xs, values, loss.scores(folds, xs), strict=True
        ):
            path, rounding = fit.path, loss.rounding(fit.path.job.fold)
            image = path.roots * loss.projected(path.job.fold, scores)
            visit, fit.steps = Visit(u.copy(), image), fit.steps + 1
            drift = self._unit * math.hypot(rounding.reach(x), _norm(path.b))
            row = self._record(fit, visit, value, drift)
            fit.history.append(row)
            fit.visits = [*fit.visits[1 - MEMORY :], visit]
            progress.note(iteration=fit.steps, gap=row.gap)
            if row.gap <= self._control.tol:
                path.answers[fit.step] = visit
                self._finish(fit, x.copy() if path.job.keeps_x else NOTHING, scores)
            elif fit.steps >= self._most_steps or fit.has_stalled() or math.isnan(row.objective):
                path.given_up[fit.step] = fit.steps
            else:
                going.append(fit)
                if (checkpoint := self._saved.checkpoint) is not None:
                    checkpoint.save(fit.name, {"visits": fit.visits, "iteration": fit.steps})
        return going

    def _record(
        self, fit: _Fit, visit: Visit, value: float, drift: float, value_error: float = 0.0
    ) -> Record:
        """Rounding may move the penalty's `value` by `value_error`, and the image by `drift`."""
        path, rounding = fit.path, self._loss.rounding(fit.path.job.fold)
        residual, dual = path.b - visit.image, fit.alpha * visit.u
        length = _norm(residual)
        objective = 0.5 * length * length + value
        noise = (8 * EPSILON + self._unit) * objective + value_error + drift * (length + drift)
        # An error in Aᵀu adds at most its square, since g* has a curvature of at most 1 / l2.
        dual_error = (
            rounding.unit * rounding.total * _norm(dual) / math.sqrt(fit.alpha * path.least)
        )
        bound = 0.5 * (_norm(residual - dual) + drift) ** 2 + 0.5 * dual_error * dual_error + noise
        if not noise < objective < math.inf:
            return Record(fit.steps, objective, float(objective != 0 or noise != 0))
        return Record(fit.steps, objective, min(1.0, bound / (objective - noise)))

    def _finish(self, fit: _Fit, x: Vector, scores: Vector) -> None:
        path, job, row = fit.path, fit.path.job, fit.history[-1]
        c, error = self._loss.targets.completed(job.fold, job.target, scores)
        solvers = Counter(dual_ridge=fit.steps)
        outcome = Outcome(
            x, c, row.objective, row.gap, fit.steps, "gap", fit.history, error, solvers
        )
        self._saved.save(job, fit.step, outcome)
        path.outcomes[fit.step], fit.visits = outcome.for_job(job, fit.step), []
        if len(path.outcomes) == job.alphas.size:
            path.answers.clear()
        progress.finished()


def _norm(vector: Vector) -> float:
    return math.sqrt(np.dot(vector, vector))
