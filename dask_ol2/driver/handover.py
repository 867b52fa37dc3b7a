"""Fits that outgrow the working set go to another strategy, for only as long as they must."""

from collections.abc import Sequence
from dataclasses import replace

from dask_ol2.driver.planner import STRATEGIES, Plan, make_plan
from dask_ol2.driver.rounds.batched import WorkingSet
from dask_ol2.driver.routes.base import Strategy
from dask_ol2.driver.working_set import OUTGROWN
from dask_ol2.objective.problem import Problem, Workload
from dask_ol2.solvers.admm.monitor import Record
from dask_ol2.solvers.jobs import Job, Outcome

#: Each hand-over takes this many times the fits of the last, which can then share their passes.
GROWTH = 4


class Handover:
    """Only one of the two strategies holds the workers' memory at a time.

    A path may come back, since an ordered model can begin as one huge tie and then shrink.
    """

    def __init__(self, problem: Problem, working_set: WorkingSet) -> None:
        self._problem, self._working_set = problem, working_set
        self._other: Strategy | None = None
        #: That of the other strategy, once it has been needed.
        self.plan: Plan | None = None

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        done: list[list[Outcome]] = [[] for _ in jobs]
        rest, stride = dict(enumerate(jobs)), 1
        #: The history of each job's first remaining fit, if the working set has given it up.
        begun: dict[int, list[Record]] = {}
        while rest:
            room = self._working_set.has_room_for
            large = [k for k, job in rest.items() if k in begun or not room(job.start)]
            handing = bool(large) and (self._other is not None or len(large) == len(rest))
            taken = large if handing else [k for k in rest if k not in large]
            if handing:
                found = self._elsewhere([rest[k].part(0, stride) for k in taken])
                stride *= GROWTH
            else:
                self._other = None
                found = self._working_set.solve([rest[k] for k in taken])
            for k, path in zip(taken, found, strict=True):
                if k in begun:
                    path[0] = replace(path[0], history=begun.pop(k) + path[0].history)
                job, spent = rest.pop(k), 0
                if not path:
                    continue
                if (last := path[-1]).stop_reason == OUTGROWN:
                    begun[k], spent = path.pop().history, last.n_iter
                done[k] += path
                paused = job.may_pause and not handing and k not in begun
                if len(path) < job.alphas.size and not paused:
                    rest[k] = replace(job.part(len(path)), start=last.x, spent=spent)
        return done

    def _elsewhere(self, jobs: list[Job]) -> list[list[Outcome]]:
        if self._other is None:
            plan = make_plan(self._problem, "auto", Workload(sparse=True), excluded=["working_set"])
            self.plan = replace(plan, reason=f"the working set outgrew memory, and {plan.reason}")
            self._working_set.release()
            self._other = STRATEGIES[plan.strategy](self._problem)
        found = self._other.solve([job.keeping_the_last() for job in jobs])
        return [[replace(fit, handed_over=True) for fit in path] for path in found]
