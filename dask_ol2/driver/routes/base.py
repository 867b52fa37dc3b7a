"""What a strategy offers, and what the two that stream every product share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from dask_ol2 import progress
from dask_ol2.arrays import Vector
from dask_ol2.design.passes.lockstep import SharedCall, run_together
from dask_ol2.design.passes.memory_plan import Demand, vectors_in_a_pass
from dask_ol2.design.standardized import Operator
from dask_ol2.design.summary import Summary
from dask_ol2.driver.rounds.least_squares import Step
from dask_ol2.driver.working_set import OUTGROWN
from dask_ol2.objective.least_squares.certificate import Point
from dask_ol2.objective.least_squares.quadratic import Quadratic
from dask_ol2.objective.least_squares.streamed import StreamedQuadratic
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.admm.loop import minimise
from dask_ol2.solvers.admm.monitor import Solution, State
from dask_ol2.solvers.descent import SLOW
from dask_ol2.solvers.jobs import Job, Outcome, fit_path, note_progress

#: Vectors of n + p entries that one fit keeps here, Anderson's memory among them.
LANE_VECTORS = 40


class Strategy(ABC):
    """Making one runs its first pass."""

    summary: Summary

    @abstractmethod
    def __init__(self, problem: Problem) -> None: ...

    @staticmethod
    @abstractmethod
    def demand(problem: Problem) -> Demand: ...

    @abstractmethod
    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        """Each job's outcomes. One that says "outgrown" ends its list, and asks for a handover."""

    def batch(self, job: Job) -> int:
        """How many such fits cost hardly more than one, so that it pays to ask for them at once."""
        return 1


def in_lanes(
    jobs: Sequence[Job],
    lanes: int,
    fit: Callable[[Job, SharedCall], list[Outcome]],
    warm: bool = False,
) -> list[list[Outcome]]:
    """Cut paths into stretches that run side by side. If `warm`, each has its path's start."""
    stretches: list[tuple[int, Job]] = []
    for number, job in enumerate(jobs):
        step = -(-job.alphas.size // max(1, lanes // len(jobs)))
        parts = (job.part(k, k + step) for k in range(0, job.alphas.size, step))
        stretches += [(number, replace(part, start=job.start) if warm else part) for part in parts]
    lanes = min(lanes, len(stretches))

    def work(lane: int, shared: SharedCall) -> list[list[Outcome]]:
        return [fit(job, shared) for _, job in stretches[lane::lanes]]

    results = run_together([partial(work, lane) for lane in range(lanes)])
    outcomes: list[list[Outcome]] = [[] for _ in jobs]
    for k, (number, _) in enumerate(stretches):
        if not (outcomes[number] and outcomes[number][-1].stop_reason == OUTGROWN):
            outcomes[number] += results[k % lanes][k // lanes]
    return outcomes


class StreamingStrategy(Strategy):
    problem: Problem
    operator: Operator

    @abstractmethod
    def quadratic(self, job: Job, shared: SharedCall) -> StreamedQuadratic: ...

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        problem = self.problem
        lanes = problem.runner.capacity.budget // (8 * LANE_VECTORS * sum(self.operator.shape))
        lanes = 1 if problem.runner.inline else max(1, min(lanes, vectors_in_a_pass(problem) // 2))
        with self.operator.stream.keeping_the_cores():
            return in_lanes(jobs, lanes, self._fit_path)

    def _fit_path(self, job: Job, shared: SharedCall) -> list[Outcome]:
        return fit_path(
            job,
            self.problem.control,
            self.problem.checkpoint,
            partial(self._fit, job, self.quadratic(job, shared)),
            partial(self._test_error, job, shared),
        )

    def _test_error(self, job: Job, shared: SharedCall, x: Vector) -> float:
        fitted = shared(self.operator.forward, [job.fold], x[None])[0]
        return self.operator.rows.test_error(job.fold, job.target, fitted)

    def descend(
        self, quadratic: Quadratic, step: Step, observe: Callable[[int, Point], None]
    ) -> Solution | None:
        """What steps with no x-update to solve can reach, if they are worth trying."""
        return None

    def _saved(self, name: str, step: Step) -> dict[str, Any] | None:
        saved = self.problem.checkpoint.load(name) if self.problem.checkpoint else None
        return saved if saved is not None and saved["step"] == step.number else None

    def _try_descent(self, job: Job, quadratic: Quadratic, step: Step) -> Solution | None:
        checkpoint, name, spent = self.problem.checkpoint, f"descent-{job.name}-{job.first}", 0
        if saved := self._saved(name, step):
            spent = int(saved["iteration"])
            left = replace(step.control, max_iter=max(1, step.control.max_iter - spent))
            step = step._replace(start=saved["x"], control=left)

        def observe(steps: int, lowest: Point) -> None:
            progress.note(iteration=spent + steps, gap=lowest.gap)
            if checkpoint is not None:
                state = {"x": lowest.x, "iteration": spent + steps, "step": step.number}
                checkpoint.save(name, state)

        found = self.descend(quadratic, step, observe)
        if found is None or not spent:
            return found
        history = [row._replace(iteration=row.iteration + spent) for row in found.history]
        return replace(found, n_iter=found.n_iter + spent, history=history)

    def _fit(self, job: Job, quadratic: Quadratic, step: Step) -> Solution:
        checkpoint, name = self.problem.checkpoint, f"state-{job.name}-{job.first}"
        start: Vector | State | None = step.start
        spent = 0
        if saved := self._saved(name, step):
            start = State(saved["z"], saved["u"], float(saved["rho"]), int(saved["iteration"]))
        elif found := self._try_descent(job, quadratic, step):
            if found.stop_reason != SLOW:
                return found
            start, spent = found.point.x, found.n_iter

        def observe(state: State, best: Point) -> None:
            note_progress(state, best)
            if checkpoint is not None:
                vectors = {"z": state.z, "u": state.u, "rho": state.rho}
                checkpoint.save(
                    name, {**vectors, "iteration": state.iteration, "step": step.number}
                )

        return minimise(quadratic, step.penalty, step.control, start, step.rho, observe, spent)
