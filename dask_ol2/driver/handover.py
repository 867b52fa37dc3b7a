"""Fits that outgrow their route go to another, for only as long as they must."""

from collections.abc import Sequence
from dataclasses import replace

from dask_ol2.driver.planner import Plan, open_route
from dask_ol2.driver.routes.base import Route
from dask_ol2.objective.problem import Problem, Workload
from dask_ol2.solvers.jobs import OUTGROWN, Job, Outcome

#: Each hand-over takes this many times the fits of the last, which can then share their passes.
GROWTH = 4


def _going_on(job: Job, last: Outcome, spent: int) -> Job:
    if not last.x.size:
        return replace(job, spent=spent, solvers={})
    return replace(job.starting_at(last, spent), start_c=last.c if last.c.size else None)


class Handover:
    """Only one of the two routes holds the workers' memory at a time."""

    def __init__(self, problem: Problem, route: Route, plan: Plan) -> None:
        self._problem, self._route = problem, route
        self._other: Route | None = None
        #: That of the other route, once it has been needed.
        self.plan = plan

    @property
    def active(self) -> Route:
        """The one that holds the workers' memory now."""
        return self._other or self._route

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        done: list[list[Outcome]] = [[] for _ in jobs]
        rest, stride = dict(enumerate(jobs)), self._route.first_handover
        #: How far each job's first remaining fit had come, if the route has given it up.
        begun: dict[int, Outcome] = {}
        while rest:
            room = self._route.has_room_for
            large = [k for k, job in rest.items() if k in begun or not room(job.start)]
            handing = bool(large) and (self._other is not None or len(large) == len(rest))
            taken = large if handing else sorted(rest.keys() - set(large))
            if handing:
                found = self._elsewhere([rest[k].part(0, stride) for k in taken])
                stride = stride and stride * GROWTH
            else:
                self._other = None
                found = self._route.solve([rest[k] for k in taken])
            for k, path in zip(taken, found, strict=True):
                if k in begun:
                    path[0] = path[0].after(begun.pop(k))
                job, spent = rest.pop(k), 0
                if not path:
                    continue
                if (last := path[-1]).stop_reason == OUTGROWN:
                    begun[k], spent = path.pop(), last.n_iter
                done[k] += path
                paused = job.may_pause and not handing and k not in begun
                if len(path) < job.alphas.size and not paused:
                    rest[k] = _going_on(job.part(len(path)), last, spent)
        return done

    def _elsewhere(self, jobs: list[Job]) -> list[list[Outcome]]:
        if self._other is None:
            self._route.release()
            self._other = self._route.fallback()
            if self._other is not None:
                reason = "the model outgrew memory"
                plan = replace(self.plan, strategy=self._other.strategy, reason=reason)
            else:
                work = Workload(sparse=True)
                self._other, plan = open_route(self._problem, "auto", work, ["working_set"])
                plan = replace(plan, reason=f"{self._route.why_outgrown}, and {plan.reason}")
            self.plan = plan
        found = self._other.solve([job.keeping_the_last() for job in jobs])
        return [[fit._replace(handed_over=True) for fit in path] for path in found]
