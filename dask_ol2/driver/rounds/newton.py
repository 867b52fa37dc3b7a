"""A path of any loss. A round is a Newton step on a working set."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dask_ol2.driver import working_set as rules
from dask_ol2.driver.loop import Answer, Check, Path, Rounds, fit_path
from dask_ol2.errors import DataError
from dask_ol2.native.tuning import NEARLY
from dask_ol2.objective.likelihood.certificate import Certified, Gradient
from dask_ol2.objective.likelihood.oracle import ModelRequest, Oracle
from dask_ol2.objective.likelihood.separation import Separation, check_separation
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.solvers import trace
from dask_ol2.solvers.base import Record
from dask_ol2.solvers.jobs import Job
from dask_ol2.solvers.newton.damping import SUSPECT, fit_free
from dask_ol2.solvers.newton.step import NEAR_SLACK, NewtonSteps, Selection, ThreadsFor
from dask_ol2.solvers.saved_fits import SavedFits

#: The most iterations for one step. They are doubled if they gain nothing at a gap this large.
STEP_ITERATIONS, FAR_GAP = 500, 1e-2
#: The gap to which a sample of the rows is fitted, and the most iterations for that.
SAMPLE_GAP, SAMPLE_ITERATIONS = 1e-2, 500
#: After so many steps in a row that gain nothing, only rounding is left.
MOST_STALLS = 3
#: After so many steps with no dual feasible point, it asks whether there is a minimum at all.
MOST_INFEASIBLE = 12


@dataclass
class _Fit:
    """The state of the fit that is under way."""

    point: Certified
    best: Certified
    #: Of the last steps in a row: those that gained nothing, and those with no dual feasible point.
    stalls: int = 0
    infeasible: int = 0
    #: How many times further than usual it looks for features.
    reach: int = 1
    step_iterations: int = STEP_ITERATIONS


class NewtonRounds(Rounds[tuple[Path, Certified, int]]):
    """`known` is a gradient that may save evaluating the path's start: the null model's, if the
    path has none. `last` is where the path's latest fit ended.
    """

    def __init__(
        self,
        oracle: Oracle,
        threads_for: ThreadsFor,
        known: Gradient | None = None,
    ) -> None:
        self._oracle, self._threads_for, self.last = oracle, threads_for, known
        self._steps = NewtonSteps(oracle, threads_for)
        self._fit: _Fit
        self._selection: Selection

    def begin(self, path: Path) -> Check:
        if saved := path.saved.load_point(path.job, path.number):
            path.start, path.start_c, path.spent = saved
        with trace.recording(path.solvers):
            point = self._steps.certify(self._at_start(path), path.penalty)
        self._fit = _Fit(point, point)
        return Check(path, point.gap)

    def _at_start(self, path: Path) -> Gradient:
        oracle, coordinates, known = self._oracle, self._oracle.coordinates, self.last
        x, c = np.zeros(coordinates.size), coordinates.origins[path.job.target]
        if path.start is None:
            return self._from_sample(path) or known or oracle.gradient(x, c, oracle.first_request())
        if path.start_c is None:
            return oracle.gradient(path.start, c)
        is_known = known and np.array_equal(known.x, path.start)
        if known and is_known and np.array_equal(coordinates.carried(known.far_c), path.start_c):
            return known
        return oracle.gradient(path.start, coordinates.for_z(path.start_c))

    def _from_sample(self, path: Path) -> Gradient | None:
        """At the fit of a sample of the rows, if the oracle has one and the path is one fit."""
        oracle = self._oracle
        if (self.last and path.job.alphas.size > 1) or (part := oracle.sampled()) is None:
            return None
        rough = replace(path.allowed(max(path.control.tol, SAMPLE_GAP)), max_iter=SAMPLE_ITERATIONS)
        rounds, zero = NewtonRounds(part, self._threads_for), np.zeros(oracle.coordinates.size)
        job = Job("", path.penalty, np.ones(1), target=path.job.target, start=zero, counted=False)
        try:
            (fit,) = fit_path(rounds, job, rough, SavedFits())
        except (DataError, Separation):  # the free columns may separate only the sample's rows
            return None
        end, request = rounds.last, None
        if fit.stop_reason != "gap" or end is None:
            return None
        if oracle.models_lag:
            wanted = self._selected(path.penalty, end, 1).wanted
            request = (
                ModelRequest(wanted, NEAR_SLACK) if 0 < wanted.size <= oracle.capacity else None
            )
        return oracle.gradient(end.x, end.c, request)

    def _selected(self, penalty: Regulariser, here: Gradient, reach: int) -> Selection:
        oracle = self._oracle
        if not penalty.is_sparse:
            return Selection(oracle.coordinates.usable, oracle.coordinates.usable)
        # A set that is chosen a step early has to look further.
        active, early = (here.x != 0).nonzero()[0], 1 + oracle.models_lag
        count = reach * rules.IN_MEMORY.count(early * active.size)
        violation = penalty.kkt_violation(here.correlation, active.size + count)
        count, bar = min(count, oracle.capacity - active.size), NEARLY / early / reach
        added = rules.newcomers(violation, active, count, bar)
        return Selection(np.union1d(active, added), np.union1d(active, added[violation[added] > 1]))

    def select(self, paths: list[Path]) -> list[Path]:
        (path,), fit, oracle = paths, self._fit, self._oracle
        here, best = fit.point.gradient, fit.best.gradient
        wanted, needed = self._selected(path.penalty, here, fit.reach)
        is_full = rules.is_full(int(np.count_nonzero(here.x)), oracle.capacity, here.x.size)
        if is_full or wanted.size > oracle.capacity:
            path.give_up(best.x, oracle.coordinates.carried(best.far_c))
            return []
        # With no entry wanted, only c is to move.
        self._selection = Selection(wanted if wanted.size else np.arange(1), needed)
        return paths

    def solve(self, paths: list[Path]) -> tuple[Path, Certified, int]:
        (path,), fit = paths, self._fit
        control = replace(path.control, max_iter=self._most_iterations(path))
        with trace.recording(path.solvers):
            step = self._steps.step(path.penalty, control, fit.point, self._selection, fit.stalls)
        return path, *step

    def _most_iterations(self, path: Path) -> int:
        return min(self._fit.step_iterations, path.allowed().max_iter)

    def check(self, solved: tuple[Path, Certified, int]) -> Iterator[Check]:
        """The step's search for a length has certified its end on all the columns already."""
        (path, point, iterations), fit = solved, self._fit
        before, fit.point, here = fit.point, point, point.gradient
        gained = before.objective - point.objective > before.noise + point.noise
        if gained or point.gap < 0.7 * fit.best.gap:
            fit.stalls = 0
        elif self._has_outsiders(path.penalty, here, fit.reach):
            fit.reach *= 4  # a large tie can enter where none of its members could
        elif iterations >= self._most_iterations(path) and point.gap > FAR_GAP:
            fit.step_iterations *= 2
        else:
            fit.stalls += 1
        # Once the objective stops falling beyond doubt, the better certificate is what counts.
        fit.best = point if gained or point.gap <= fit.best.gap else fit.best
        self._watch_feasibility(here)
        c = self._oracle.coordinates.carried(here.c)
        path.saved.save_point(path.job, path.number, path.spent + iterations, here.x, c)
        row = Record(iterations, point.objective, point.gap)
        yield Check(path, fit.best.gap, iterations, [row], fit.stalls >= MOST_STALLS)

    def _watch_feasibility(self, here: Gradient) -> None:
        """Raise if the cause of a long want of dual feasible points is that there is no minimum."""
        fit, oracle = self._fit, self._oracle
        fit.infeasible = 0 if here.step.is_feasible(oracle.loss) else fit.infeasible + 1
        if fit.infeasible in SUSPECT:
            check_separation(oracle, here)
        is_last = fit.stalls >= MOST_STALLS and 0 < fit.infeasible < MOST_INFEASIBLE
        if is_last or fit.infeasible == MOST_INFEASIBLE:
            fit_free(oracle)

    def _has_outsiders(self, penalty: Regulariser, here: Gradient, reach: int) -> bool:
        """Whether an entry that the model lacks might matter, and a further reach might find it."""
        size, entries = here.x.size, self._steps.entries
        if entries is None or not penalty.is_sparse or reach > size:
            return False
        return bool(
            rules.newcomers(penalty.kkt_violation(here.correlation, size), entries, 1, 1.0).size
        )

    def answer(self, path: Path) -> Answer:
        self.last, objective, _, gap = self._fit.best
        c = self._oracle.coordinates.carried(self.last.far_c)
        return Answer(self.last.x, c, objective, gap, self.last.totals.test_error)
