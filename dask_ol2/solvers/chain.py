"""The solvers of a least-squares problem, in the order in which they are tried."""

from dask_ol2.solvers.admm.loop import Admm
from dask_ol2.solvers.base import HANDED_OVER, Solution, Solver, Task
from dask_ol2.solvers.compiled import Compiled
from dask_ol2.solvers.descent import DescentByPasses, RoughDescent

#: Those that need no factor go first. ADMM accepts every task, and finishes it.
SOLVERS: list[Solver] = [RoughDescent(), DescentByPasses(), Compiled(), Admm()]


def minimise(task: Task) -> Solution:
    """Each solver that accepts the task goes on from where the last one handed over."""
    if task.quadratic.is_factored or not task.control.is_tuned:
        task = task._replace(quadratic=task.quadratic.factored())
    for solver in SOLVERS:
        if solver.accepts(task):
            found = solver.run(task)
            if found.stop_reason != HANDED_OVER:
                return found
            quadratic = task.quadratic.factored()
            task = task._replace(quadratic=quadratic, start=found.point.x, spent=found.n_iter)
    raise AssertionError("The last solver accepts every task.")
