"""Paths of Newton fits, as many side by side as can share a pass."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dask_ol2 import progress
from dask_ol2.arrays import Vector
from dask_ol2.cluster import blas
from dask_ol2.data.statistics import Spread
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.design.moments import Moments
from dask_ol2.design.passes.lockstep import SharedCall, run_together
from dask_ol2.driver.rounds.least_squares import Step
from dask_ol2.driver.routes.base import in_lanes
from dask_ol2.driver.routes.newton_access import Access, OnClient, rows_name
from dask_ol2.driver.working_set import OUTGROWN
from dask_ol2.errors import DataError
from dask_ol2.objective.likelihood.certificate import Certified, Gradient
from dask_ol2.objective.likelihood.notes import warn_of_faint_columns, warn_of_separations
from dask_ol2.objective.likelihood.oracle import ModelRequest, Oracle
from dask_ol2.objective.likelihood.separation import Separation
from dask_ol2.objective.likelihood.summary import NewtonSummary
from dask_ol2.solvers.jobs import Finish, Job, Outcome, Reached, fit_path
from dask_ol2.solvers.newton.damping import fit_free, no_minimum
from dask_ol2.solvers.newton.step import NewtonLoop

#: The first model of a fit may be this rough.
FIRST_SLACK = 0.7
#: Release 0.2.0 took free columns for dependent beyond this gain, so its saved fits are wrong.
DROPPED_GAIN = 5e5


class Newton:
    """Offers what a `Strategy` does."""

    def __init__(self, access: Access) -> None:
        self._problem = problem = access.problem
        self._access, self._targets = access, range(problem.inputs.targets.shape[1])
        #: By fold and target: the fit with x = 0, where it has been needed.
        self._empty: dict[tuple[int, int], Gradient] = {}
        #: Likewise, the fit that the next stretch of a path will start from.
        self._ends: dict[tuple[int, int], Gradient] = {}
        #: By fold, where the free columns separate some rows.
        self._separations: dict[int, Separation] = {}
        coordinates = access.coordinates  # which refuses rows of no weight
        warn_of_faint_columns(coordinates[0].free)
        self._void = {fold for fold in range(problem.folds) if self._lacks(fold)}
        trivial = np.full((len(problem.splits), len(self._targets)), np.nan)
        if problem.splits:
            for (fold, target), gradient in self._fit_empty(range(problem.folds)).items():
                trivial[fold - 1 : fold, target] = gradient.totals.test_error
        means = access.means[:, :-1]
        self.summary = NewtonSummary(
            problem.transform,
            access.spread,
            access.targets or Spread(access.spread.weight, means, 0 * means),
            np.empty((problem.folds, len(self._targets), 0)),
            trivial,
            problem.form,
            coordinates,
            lambda: list(self._fit_empty(range(1)).values()),
        )

    @property
    def shares_passes(self) -> bool:
        return self._access.stream is not None and not self._problem.runner.inline

    def moments(self) -> Moments | None:
        """Of all the rows, if they were summed."""
        return self._access.moments() if self._access.moments else None

    def batch(self, job: Job) -> int:
        return self._access.lanes

    def _mean(self, fold: int, target: int) -> Vector:
        return np.asarray(self._access.means[fold, :-1].reshape(len(self._targets), -1)[target])

    def _lacks(self, fold: int) -> bool:
        loss = self._problem.form.loss
        cause = loss.lacks(self._mean(fold, 0))
        if cause and not (fold and loss.skips_folds):
            cure = " Use stratified folds, or fewer." if fold else ""
            raise DataError(
                f"There is {cause} in {rows_name(fold)}, so the {loss.name} loss has no fit.{cure}"
            )
        return bool(cause)

    def _first_model(self, oracle: Oracle) -> ModelRequest | None:
        size = oracle.coordinates.size
        return ModelRequest(np.arange(size), FIRST_SLACK) if size <= oracle.capacity else None

    def _fit_empty(self, folds: range) -> dict[tuple[int, int], Gradient]:
        cases = [(f, t) for f in folds if f not in self._void for t in self._targets]

        def fit(cases: list[tuple[int, int]], shared: SharedCall) -> None:
            for case in cases:
                self._empty[case] = self._fit_free(*case, shared)

        if wanted := [case for case in cases if case not in self._empty]:
            lanes = min(len(wanted), self._access.lanes)
            run_together([partial(fit, wanted[lane::lanes]) for lane in range(lanes)])
            self._settle_separations(folds)
        return {case: self._empty[case] for case in cases}

    def _limited(self, fold: int) -> FreeSpace | None:
        return self._separations[fold].space if fold in self._separations else None

    def _fit_free(self, fold: int, target: int, shared: SharedCall) -> Gradient:
        while True:  # each separation leaves fewer directions
            oracle = self._access.oracle(fold, target, shared, self._limited(fold))
            with suppress(Separation), self._noting_separation(fold):
                return fit_free(oracle, target, self._first_model(oracle))

    @contextmanager
    def _noting_separation(self, fold: int) -> Iterator[None]:
        try:
            yield
        except Separation as found:
            self._separations[fold] = Separation(found.space, found.levels, found.others)
            raise

    def _settle_separations(self, folds: range) -> None:
        """Warn of the separated rows. A fold with no others has no say in a search."""
        found = {fold: self._separations[fold] for fold in folds if fold in self._separations}
        free, loss = self._access.coordinates[0].free, self._problem.form.loss
        for fold, each in found.items():
            if not self._empty[fold, 0].totals.loss:
                if not fold:
                    raise no_minimum(rows_name(0), free.described(each.levels + each.others))
                self._void.add(fold)
        warn_of_separations(free, loss, found)

    def without_features(self, fold: int, target: int) -> Vector:
        """The fit of the free columns alone, as a job's x. Zero for a fold that has no fit."""
        coordinates = self._access.coordinates[fold]
        self._fit_empty(range(fold, fold + 1))
        if (gradient := self._empty.get((fold, target))) is None:
            return np.zeros(coordinates.size + coordinates.origins[target].size)
        return coordinates.joined(gradient.x, gradient.far_c)

    @cached_property
    def _fallback(self) -> Access:
        if self._access.stream is not None:
            self._access.stream.drop_cache()
        return OnClient(self._problem, factors=False, spread=self._access.spread)

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        try:
            return self._solve_all(jobs)
        except Separation:
            self._empty.clear()
            self._ends.clear()
        self._fit_empty(range(self._problem.folds))
        return self.solve([replace(job, start=None) for job in jobs])

    def _solve_all(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        """A path that outgrows its sets goes on with products alone."""
        found = self._solve(self._access, jobs)
        outgrown = [k for k, path in enumerate(found) if path[-1].stop_reason == OUTGROWN]
        rest = []
        for k in outgrown:
            last = found[k].pop()
            rest.append(replace(jobs[k].part(len(found[k])), start=last.x, spent=last.n_iter))
        for k, path in zip(
            outgrown, self._solve(self._fallback, rest) if rest else [], strict=True
        ):
            found[k] += [replace(fit, handed_over=True) for fit in path]
        return found

    def _solve(self, access: Access, jobs: Sequence[Job]) -> list[list[Outcome]]:
        with access.stream.keeping_the_cores() if access.stream else nullcontext():
            return in_lanes(jobs, access.lanes, partial(self._fit_path, access), warm=True)

    def _fit_path(self, access: Access, job: Job, shared: SharedCall) -> list[Outcome]:
        problem, case = self._problem, (job.fold, job.target)
        if job.fold in self._void:
            progress.finished(job.alphas.size * job.counted)
            x = self.without_features(*case) if job.keeps_x else np.empty(0)
            return [Outcome(x, 0.0, 0.0, 1, "gap", [])] * job.alphas.size
        oracle, fit = access.solver(*case, shared, job.penalty.is_sparse, self._limited(job.fold))
        coordinates, checkpoint = oracle.coordinates, problem.checkpoint
        if checkpoint and (basis := coordinates.free.basis) and basis.gain > DROPPED_GAIN:
            checkpoint = checkpoint.within("orthonormal")
        name, last = f"newton-{job.name}-{job.first}", None

        def begin(step: Step) -> tuple[Gradient, int]:
            start, spent = step.start, 0
            if checkpoint and (saved := checkpoint.load(name)) and saved["step"] == step.number:
                start, spent = saved["point"], int(saved["iteration"])
            elif last is not None:
                return last, 0
            if start is not None:
                end = self._ends.get(case) if access is self._access else None
                if end and np.array_equal(coordinates.joined(end.x, end.far_c), start):
                    return end, spent
                return oracle.gradient(*coordinates.parted(start)), spent
            if case in self._empty and access is self._access:
                return self._empty[case], 0
            x, c = np.zeros(coordinates.size), coordinates.origins[job.target]
            guess = NewtonLoop(oracle, blas.threads_for).start(step.penalty, step.control, c)
            return guess or oracle.gradient(x, c, self._first_model(oracle)), 0

        def one(step: Step) -> Finish:
            nonlocal last
            gradient, spent = begin(step)

            def observe(iteration: int, point: Certified) -> None:
                progress.note(iteration=spent + iteration, gap=point.gap)
                if checkpoint is not None:
                    both = coordinates.joined(point.gradient.x, point.gradient.c)
                    state = {"point": both, "iteration": spent + iteration, "step": step.number}
                    checkpoint.save(name, state)

            control = replace(step.control, max_iter=max(1, step.control.max_iter - spent))
            with self._noting_separation(job.fold):
                point, n_iter, reason, history = fit(step.penalty, control, gradient, observe)
            last = point.gradient
            if step.number == job.last and access is self._access:
                self._ends[case] = last
            end = Reached(coordinates.joined(last.x, last.far_c), point.objective, point.gap)
            history = [row._replace(iteration=row.iteration + spent) for row in history]
            return Finish(end, spent + n_iter, reason, history)

        def held_out(_: Vector) -> float:
            assert last is not None
            return last.totals.test_error

        return fit_path(job, problem.control, checkpoint, one, held_out)
