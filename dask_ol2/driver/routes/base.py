"""What every route offers, and how paths run side by side."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from dask_ol2.arrays import Vector
from dask_ol2.design.base import Design
from dask_ol2.design.moments import Moments
from dask_ol2.design.passes.lockstep import SharedCall, run_together
from dask_ol2.design.passes.memory_plan import MemoryPlan
from dask_ol2.objective.base import Objective
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.jobs import OUTGROWN, Job, Outcome
from dask_ol2.solvers.refits import Found, Refitter, Tied


class Declined(Exception):
    """From a route whose first pass has shown that the data does not suit it."""


class Needs(NamedTuple):
    """What a route will hold."""

    #: On each worker.
    workers: MemoryPlan
    #: The bytes of the vectors in this process that it cannot do without. Its sets, squares and
    #: further fits take only what the allowance has room for.
    vectors: int


class Route(ABC):
    """Making one runs its first pass."""

    objective: Objective
    #: Whether fits cost passes, so that they are best asked for together.
    shares_passes = False
    #: How many fits of a path it hands over at first, if one outgrows it. None for all the rest.
    first_handover: int | None = None
    #: For the plan of the route that then takes over.
    why_outgrown = "the working set outgrew memory"
    #: Whether its paths of a matrix in memory, if they are compiled, share the cores out.
    is_side_by_side = False
    #: What the plan calls it, if it is another route's `fallback`.
    strategy = "matrix_free"

    @abstractmethod
    def __init__(self, problem: Problem) -> None: ...

    @staticmethod
    @abstractmethod
    def needs(problem: Problem) -> Needs:
        """It reads no data."""

    @abstractmethod
    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        """Each job's outcomes. One that says "outgrown" ends its list, and asks for a handover."""

    @abstractmethod
    def refit(self, fits: Sequence[Tied], refitter: Refitter[Found]) -> list[Found]:
        """What the refitter finds for each fit."""

    @abstractmethod
    def design(self) -> Design:
        """The whole matrix, for products and columns."""

    def batch(self, job: Job) -> int:
        """How many such fits cost hardly more than one, so that it pays to ask for them at once."""
        return 1

    def moments(self) -> Moments | None:
        """Of all the rows, brought here, if they were summed."""
        return None

    def has_room_for(self, x: Vector | None) -> bool:
        """Whether a fit that starts there is worth trying."""
        return True

    def release(self) -> None:  # noqa: B027
        """Leave the workers' memory to another route, until the next fit."""

    def fallback(self) -> "Route | None":
        """For fits that outgrow it. None if the planner is to choose."""
        return None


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
        for part in (job.part(k, k + step) for k in range(0, job.alphas.size, step)):
            warmed = replace(part, start=job.start, start_c=job.start_c)
            stretches.append((number, warmed if warm else part))
    lanes = min(lanes, len(stretches))

    def work(lane: int, shared: SharedCall) -> list[list[Outcome]]:
        return [fit(job, shared) for _, job in stretches[lane::lanes]]

    results = run_together([partial(work, lane) for lane in range(lanes)])
    outcomes: list[list[Outcome]] = [[] for _ in jobs]
    for k, (number, _) in enumerate(stretches):
        if not (outcomes[number] and outcomes[number][-1].stop_reason == OUTGROWN):
            outcomes[number] += results[k % lanes][k // lanes]
    return outcomes
