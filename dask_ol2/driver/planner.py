"""Chooses a strategy from the matrix's shape and chunks, the penalty and the workers' memory."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

from dask_ol2.cluster.capacity import format_bytes
from dask_ol2.design.passes.memory_plan import MOST_REREADS, check_chunks, plan_memory
from dask_ol2.docstrings import filled
from dask_ol2.driver import costs
from dask_ol2.driver.rounds.batched import WorkingSet
from dask_ol2.driver.routes.base import Strategy
from dask_ol2.driver.routes.gram import Gram
from dask_ol2.driver.routes.kernel import Kernel
from dask_ol2.driver.routes.matrix_free import MatrixFree
from dask_ol2.errors import MemoryLimitError
from dask_ol2.objective.problem import Problem, Workload

STRATEGIES: dict[str, type[Strategy]] = {
    "gram": Gram,
    "kernel": Kernel,
    "working_set": WorkingSet,
    "matrix_free": MatrixFree,
}

#: Up to this many features, AᵀA is cheap whatever the shape.
FEW_FEATURES = 256
#: Sparse data this much smaller than its square is cheaper to stream than to factor.
SPARSE_ADVANTAGE = 200


@filled
@dataclass(frozen=True)
class Plan:
    """How a fit's work was arranged, and why: `Result.plan`, or an estimator's `plan_`.

    Attributes
    ----------
    strategy : str
    $about_strategy
    reason : str
        Why, in words.
    memory : int
        The bytes of arrays that it expects on each worker, cached blocks included.
    memory_limit : int
        Each worker's limit, in bytes.

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedRidge
    >>> print(OrderedRidge().fit(X, y).plan_)
    gram: the 5 × 5 Gram matrix fits, and one pass sums it; about ... on each worker, of ...
    """

    strategy: str
    reason: str
    memory: int
    memory_limit: int

    def __str__(self) -> str:
        return (
            f"{self.strategy}: {self.reason}; about {format_bytes(self.memory)} on each worker, "
            f"of {format_bytes(self.memory_limit)}"
        )


def _preferences(problem: Problem, work: Workload) -> Iterator[tuple[str, str]]:
    """Strategies, best first, each with what recommends it."""
    source = problem.inputs.matrix
    n, p = source.shape
    slight = source.sparse and min(n, p) ** 2 > SPARSE_ADVANTAGE * source.size + 2**24
    subsets = "the l1 weights keep few features, so a subset of the columns will do"
    if costs.subsets_beat_a_square(problem, work):
        yield "working_set", subsets
    if costs.products_beat_a_square(problem, work):
        yield "matrix_free", "the ridge is strong, so a few products cost less than either square"
    tall = p <= max(n, FEW_FEATURES) and not slight
    if tall and _rereads(problem, "gram", 0) <= MOST_REREADS:
        yield "gram", f"the {p:,} × {p:,} Gram matrix fits, and one pass sums it"
    if work.sparse:
        yield "working_set", subsets
    if p > n and not slight and _rereads(problem, "kernel", 1) <= MOST_REREADS:
        yield "kernel", f"the data is wide, and its {n:,} × {n:,} kernel matrix fits"
    yield "matrix_free", "neither square is small enough, or can be summed in few passes"


def _rereads(problem: Problem, name: str, axis: int) -> int:
    if problem.inputs.matrix.resident:
        return 1
    demand = STRATEGIES[name].demand(problem)
    return plan_memory(problem, demand, axis, whole=True, reread=False).tiling.passes


def make_plan(
    problem: Problem, requested: str, work: Workload, excluded: Collection[str] = ()
) -> Plan:
    """Makes no pass over the data."""
    check_chunks(problem)
    by_gap = problem.control.settings.stopping == "gap"
    if requested == "working_set" and not (work.sparse and by_gap):
        lacking = "l1 weights, which make few features active" if by_gap else "stopping on the gap"
        raise ValueError(f"strategy='working_set' needs {lacking}. Use strategy='auto'.")
    choices: Iterable[tuple[str, str]] = [(requested, "it was asked for")]
    if requested == "auto":
        choices = _preferences(problem, work if by_gap else Workload(sparse=False))
    (n, p), limit = problem.inputs.matrix.shape, problem.runner.capacity.limit
    spare = problem.runner.capacity.budget - 2 * problem.inputs.matrix.chunk_bytes
    for name, reason in choices:
        demand, once = STRATEGIES[name].demand(problem), name == "gram"
        if name not in excluded and demand.least <= spare:
            axis = int(p > n and name in ("kernel", "working_set"))
            return Plan(
                name, reason, plan_memory(problem, demand, axis, once, not once).peak, limit
            )
    what = {
        "gram": f"the {p:,} × {p:,} Gram matrix and its factor",
        "kernel": f"the {n:,} × {n:,} kernel matrix and its factor",
    }.get(name, f"the vectors of a {n:,} × {p:,} problem")
    other = "" if requested == "auto" else ", or use strategy='auto'"
    raise MemoryLimitError(
        f"The {name} strategy needs {format_bytes(demand.least)} of "
        f"memory for {what}, but a worker can spare {format_bytes(spare)} of its "
        f"{format_bytes(limit)}. Give the workers more memory{other}."
    )
