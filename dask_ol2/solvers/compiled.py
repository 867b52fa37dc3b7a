"""Descent and the active-set method, in C, which finish most sparse models before ADMM would start.

`native/choice.c` chooses between them, and gives up once a factor is likely to be the cheaper way.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_ol2 import native
from dask_ol2.objective.least_squares.certificate import Certifier
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.settings import Control
from dask_ol2.solvers import trace
from dask_ol2.solvers.base import HANDED_OVER, Record, Solution, Solver, Task

#: A call cannot be interrupted, so it returns after about two seconds' work.
MOST_WORK = 1e11
#: Where the last fit needed ADMM, descent gets this share of its usual trial.
SHORT_TRIAL = 0.3


class Effort(NamedTuple):
    """What a call reports. Its gap allows for no rounding."""

    steps: int
    work: float
    gap: float
    is_slow: bool
    #: Among the steps.
    active_set_steps: int

    def add_to_trace(self) -> None:
        for each in by_solver(self.steps, self.active_set_steps, 0).items():
            trace.count(*each)


def by_solver(steps: int, active_set_steps: int, newton_steps: int) -> dict[str, int]:
    """Some may be zero."""
    descent = steps - active_set_steps
    return {"newton": newton_steps, "descent": descent, "active_set": active_set_steps}


def knows(penalty: Regulariser, control: Control) -> bool:
    """Whether the routines were built, and may be used for this penalty."""
    is_known = native.routines is not None and penalty.by_rank is not None
    return is_known and control.is_tuned and penalty.is_sparse


def aim(penalty: Regulariser, tol: float) -> tuple[Any, ...]:
    return penalty.l1, penalty.l2, penalty.by_rank, tol


class Compiled(Solver):
    """On a quadratic whose matrix is in this process. Each step counts as an iteration."""

    def accepts(self, task: Task) -> bool:
        is_held = task.quadratic.held is not None and task.resumed is None
        return is_held and not task.descent_was_slow and knows(task.penalty, task.control)

    def run(self, task: Task) -> Solution:
        quadratic, penalty, control = task[:3]
        assert quadratic.held is not None
        matrix, is_gram = np.ascontiguousarray(quadratic.held.matrix), quadratic.held.is_gram
        start = np.zeros(quadratic.size) if task.start is None else task.start
        first = residual = quadratic.evaluate(start)
        x, steps, trial = start.copy(), task.spent, SHORT_TRIAL if task.rho else 1
        problem = matrix, is_gram, aim(penalty, 0.9 * control.tol)
        while True:
            point = x, residual.correlation.copy(), residual.squares
            limits = control.max_iter - steps, MOST_WORK
            effort = Effort(*native.routines.minimise(*problem, *point, limits, trial))
            effort.add_to_trace()
            steps, residual = steps + effort.steps, quadratic.evaluate(x)
            if effort.is_slow or effort.work < MOST_WORK or steps >= control.max_iter:
                break
        certify = Certifier(penalty, quadratic.rounding, control.tol)
        end = certify(x, residual)
        if end.gap <= control.tol:
            steps = max(steps, 1)
            return Solution(end, end, steps, "gap", [Record(steps, end.objective, end.gap)])
        # Rounding in AᵀA can lead it astray.
        end = min(certify(start, first), end, key=lambda point: point.ceiling)
        return Solution(end, end, steps, HANDED_OVER, [])
