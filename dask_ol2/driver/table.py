"""The one table of routes. Users name a strategy, and a route is how that serves a problem."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from dask_ol2 import native
from dask_ol2.design.passes.memory_plan import Demand, plan_memory, vector_allowance
from dask_ol2.driver.routes.base import Route
from dask_ol2.driver.routes.gram import Gram, gram_demand
from dask_ol2.driver.routes.held import HeldSets
from dask_ol2.driver.routes.held_ridges import HeldRidges
from dask_ol2.driver.routes.kernel import Kernel, kernel_demand
from dask_ol2.driver.routes.matrix_free import MatrixFree, products_demand
from dask_ol2.driver.routes.newton_here import NewtonByProducts, NewtonHere
from dask_ol2.driver.routes.newton_on_tiles import NewtonOnTiles
from dask_ol2.driver.routes.newton_on_workers import NewtonOnWorkers
from dask_ol2.driver.routes.pool import fetching_plan
from dask_ol2.driver.routes.pooled import PooledNewton, PooledSquares
from dask_ol2.driver.routes.shared_set import checking_demand
from dask_ol2.driver.routes.summed import Summed
from dask_ol2.driver.routes.tiled import Tiled
from dask_ol2.objective.problem import Problem, Workload

#: The least that each needs on a worker, which decides whether it is open to a problem at all.
STRATEGIES: dict[str, Callable[[Problem], Demand]] = {
    "gram": gram_demand,
    "kernel": kernel_demand,
    "working_set": checking_demand,
    "matrix_free": products_demand,
}
#: The planner's name for a Gram matrix that no one worker can hold. To users it is "gram".
TILES = "tiles"

Condition = Callable[[Problem, Workload], bool]


def _squared(problem: Problem, work: Workload) -> bool:
    return problem.form.loss.is_quadratic


def _held(problem: Problem, work: Workload) -> bool:
    return problem.is_held


def _searches_plain_ridges(problem: Problem, work: Workload) -> bool:
    return bool(problem.splits) and work.is_plain_ridge and native.routines is not None


def _pools(problem: Problem, work: Workload) -> bool:
    """Whether few columns will do, and a pass can bring whole ones back."""
    return work.sparse and not problem.is_held and fetching_plan(problem).tiling.has_whole(1)


def _sums_rows(problem: Problem, work: Workload) -> bool:
    return problem.form.loss.is_sum_over_rows


def _has_workers(problem: Problem, work: Workload) -> bool:
    """In memory, all that workers offer is threads, which only a dense `hstack` has a use for."""
    if not problem.runner.inline:
        return True
    has_threads = NewtonOnWorkers.needs(problem).workers.tasks > 1
    return has_threads and not (problem.is_held or problem.inputs.matrix.sparse)


def _only_rows(problem: Problem, work: Workload) -> bool:
    """Whether a store is cheap to read in bands of rows, and not in bands of columns."""
    n, p = problem.inputs.matrix.shape
    tiling = plan_memory(problem, Demand(0, vector_allowance(problem)), axis=int(p > n)).tiling
    return not problem.runner.inline and tiling.has_whole(0) and not tiling.has_whole(1)


class Entry(NamedTuple):
    route: type[Route]
    strategies: tuple[str, ...]
    conditions: tuple[Condition, ...] = ()


_WITH_SQUARES = "gram", "kernel", "working_set"

#: A fit takes the first that serves its strategy, meets its conditions, has the memory, and does
#: not decline once it has seen the data. Only columns that squares cannot resolve make one decline.
ROUTES = [
    Entry(Gram, ("gram",), (_squared,)),
    Entry(Tiled, (TILES,), (_squared,)),
    Entry(NewtonOnTiles, (TILES,), (lambda *both: not _squared(*both),)),
    Entry(Kernel, ("kernel",), (_squared,)),
    Entry(HeldRidges, ("matrix_free",), (_squared, _held, _searches_plain_ridges)),
    Entry(MatrixFree, ("matrix_free",), (_squared,)),
    Entry(HeldSets, ("working_set",), (_squared, _held)),
    Entry(PooledSquares, ("working_set",), (_squared, _pools)),
    Entry(Summed, ("working_set",), (_squared, lambda *both: not _held(*both))),
    Entry(NewtonOnWorkers, ("gram",), (_sums_rows, _has_workers)),
    Entry(NewtonOnWorkers, ("working_set",), (_sums_rows, _only_rows)),
    Entry(PooledNewton, _WITH_SQUARES, (_pools,)),
    Entry(NewtonHere, _WITH_SQUARES),
    Entry(NewtonByProducts, ("matrix_free",)),
    # Where there is no room for the rows' vectors, they are made a slab at a time.
    Entry(NewtonOnWorkers, ("gram", "working_set"), (_sums_rows,)),
]


def routes_for(strategy: str, problem: Problem, work: Workload) -> Iterator[type[Route]]:
    for route, strategies, conditions in ROUTES:
        if strategy in strategies and all(holds(problem, work) for holds in conditions):
            yield route
