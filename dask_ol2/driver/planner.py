"""Chooses a strategy from the matrix's shape and chunks, the penalty and the workers' memory."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from dask_ol2 import native
from dask_ol2.cluster.capacity import format_bytes
from dask_ol2.design.passes.memory_plan import (
    MOST_REREADS,
    Demand,
    MemoryPlan,
    check_chunks,
    plan_memory,
)
from dask_ol2.design.passes.survey import piece_bytes
from dask_ol2.design.passes.tiles import Layout, layout_of
from dask_ol2.docstrings import filled
from dask_ol2.driver import costs
from dask_ol2.driver.routes.base import Declined, Route
from dask_ol2.driver.routes.newton_on_tiles import can_tile
from dask_ol2.driver.table import STRATEGIES, TILES, routes_for
from dask_ol2.errors import MemoryLimitError, warn
from dask_ol2.objective.problem import Problem, Workload

#: Up to this many features, AᵀA is cheap whatever the shape.
FEW_FEATURES = 256
#: Sparse data this much smaller than its square is cheaper to stream than to factor.
SPARSE_ADVANTAGE = 200
#: Vectors of up to so many bytes are never refused: Python itself takes ten times as much.
SLIGHT_VECTORS = 16 * 2**20
NO_ROOM = "the workers have no room for the Gram matrix, even in tiles"
#: A warning gives the reason for a plan that is expected to take so many passes, for want of room.
MANY_PASSES = 100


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
    solvers : tuple of (str, int)
        Those that ran for this fit, in the order that they first did, each with its iterations:
        "descent", "active_set", "admm", "polish", "dual_ridge" or "newton". A Newton step hands a
        least-squares problem to the others. It is empty if the fit's start was certified already.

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
    solvers: tuple[tuple[str, int], ...] = field(default=(), compare=False)

    def __str__(self) -> str:
        solvers = ", ".join(f"{name} ({iterations:,})" for name, iterations in self.solvers)
        return (
            f"{self.strategy}: {self.reason}; about {format_bytes(self.memory)} on each worker, "
            f"of {format_bytes(self.memory_limit)}"
        ) + f"; solved by {solvers}" * bool(solvers)


def solved_by(plan: Plan, solvers: Mapping[str, int]) -> Plan:
    used = tuple(each for each in solvers.items() if each[1])
    return Plan(plan.strategy, plan.reason, plan.memory, plan.memory_limit, used)


class _Choice(NamedTuple):
    strategy: str
    #: What recommends it.
    reason: str
    is_tiled: bool = False
    warning: str = ""


def _preferences(problem: Problem, work: Workload) -> Iterator[_Choice]:
    """Best first."""
    source = problem.inputs.matrix
    n, p = source.shape
    slight = source.sparse and min(n, p) ** 2 > SPARSE_ADVANTAGE * source.size + 2**24
    subsets = "the l1 weights keep few features, so a subset of the columns will do"
    if costs.subsets_beat_a_square(problem, work):
        yield _Choice("working_set", subsets)
    if costs.products_beat_a_square(problem, work):
        reason = "a few products cost less than either square, for such a ridge"
        yield _Choice("matrix_free", reason)
    tall = p <= max(n, FEW_FEATURES) and not slight
    if tall and _rereads(problem, "gram", 0) <= MOST_REREADS:
        yield _Choice("gram", f"the {p:,} × {p:,} Gram matrix fits, and one pass sums it")
    streams = warning = ""
    if tall and _outgrows_a_worker(problem, work):
        if (layout := layout_of(problem)) is None:
            passes = costs.streamed_passes(problem, work)
            cause = f"{NO_ROOM}, so expect about {float(f'{passes:.1g}'):,.0f} passes"
            streams, cure = f"; {cause}", "More workers, or more memory, would save most."
            warning = f"The fits will stream: {cause}. {cure}" * (passes >= MANY_PASSES)
        elif costs.tiles_beat_streaming(problem, work, layout):
            yield _Choice("gram", _in_tiles(problem, layout), is_tiled=True)
    if work.sparse:
        yield _Choice("working_set", subsets + streams, warning=warning)
    if p > n and not slight and _rereads(problem, "kernel", 1) <= MOST_REREADS:
        yield _Choice("kernel", f"the data is wide, and its {n:,} × {n:,} kernel matrix fits")
    reason = "neither square is small enough, or can be summed in few passes"
    yield _Choice("matrix_free", reason + streams, warning=warning)


def _spare(problem: Problem) -> int:
    return problem.runner.capacity.budget - 2 * problem.inputs.matrix.chunk_bytes


def _outgrows_a_worker(problem: Problem, work: Workload) -> bool:
    """Whether tiles are the only way to a Gram matrix. Folds that fit one at a time go in turn."""
    # Newton steps hold only the active features' square, and turn to tiles if that outgrows it.
    is_spared = work.sparse and not problem.form.loss.is_quadratic
    if work.keeps_moments or is_spared or not can_tile(problem):
        return False
    one = replace(problem, splits=problem.splits[:1]) if len(problem.splits) > 1 else problem
    return STRATEGIES["gram"](one).least > _spare(problem)


def _in_tiles(problem: Problem, layout: Layout) -> str:
    p, place = problem.inputs.matrix.shape[1], "memory and disks" if layout.spills else "memory"
    return (
        f"the {p:,} × {p:,} Gram matrix takes {format_bytes(layout.size)} of the workers' {place}, "
        f"in {layout.groups * layout.runs} tiles, and {layout.passes} passes sum it"
    )


def _rereads(problem: Problem, name: str, axis: int) -> int:
    if problem.inputs.matrix.resident:
        return 1
    demand = STRATEGIES[name](problem)
    return plan_memory(problem, demand, axis, whole=True, reread=False).tiling.passes


def _choices(problem: Problem, requested: str, work: Workload) -> Iterable[_Choice]:
    by_gap = problem.control.settings.stopping == "gap"
    if requested == "working_set" and not (work.sparse and by_gap):
        lacking = "l1 weights, which make few features active" if by_gap else "stopping on the gap"
        raise ValueError(f"strategy='working_set' needs {lacking}. Use strategy='auto'.")
    if requested == "gram" and _outgrows_a_worker(problem, work) and (layout := layout_of(problem)):
        reason = f"it was asked for; {_in_tiles(problem, layout)}"
        return [_Choice("gram", ""), _Choice("gram", reason, is_tiled=True)]
    if requested != "auto":
        return [_Choice(requested, "it was asked for")]
    return _preferences(problem, work if by_gap else Workload(sparse=False))


def _first_pass_bytes(problem: Problem, plan: MemoryPlan) -> int:
    """Of the columns' spreads in many folds. If they have no room, fewer folds go at once."""
    if problem.runner.inline or len(problem.splits) < 2:
        return 0
    size = piece_bytes(problem, plan, problem.form.loss.outputs)
    return Demand(0, size, size).least


def _candidates(
    problem: Problem, requested: str, work: Workload, excluded: Collection[str]
) -> Iterator[tuple[type[Route], Plan, str]]:
    """The routes that have the memory, best first, with any warning. After the last, it raises."""
    check_chunks(problem)
    runner, spare = problem.runner, _spare(problem)
    # Sets, squares and the cache may fill the allowance. The vectors have the rest of the limit.
    room = max(SLIGHT_VECTORS, runner.client_capacity.limit - runner.client_capacity.budget)
    refusal, least_vectors = "", 0
    for name, reason, is_tiled, warning in _choices(problem, requested, work):
        if name in excluded:
            continue
        if not is_tiled and (least := STRATEGIES[name](problem).least) > spare:
            refusal = _workers_refusal(problem, name, least, spare, requested)
            continue
        for route in routes_for(TILES if is_tiled else name, problem, work):
            workers, vectors = route.needs(problem)
            if vectors > room:
                least_vectors = min(vectors, least_vectors or vectors)
            elif workers.peak > runner.capacity.budget:
                refusal = _workers_refusal(problem, name, workers.peak, spare, requested)
            elif (first := _first_pass_bytes(problem, workers)) > runner.capacity.limit:
                refusal = _workers_refusal(problem, name, first, spare, requested)
            else:
                # With no cluster, this process is the one worker.
                memory = workers.peak + vectors * (runner.client_capacity is runner.capacity)
                yield route, Plan(name, reason, memory, runner.capacity.limit), warning
    if least_vectors:
        refusal = _vectors_refusal(problem, least_vectors, room)
    raise MemoryLimitError(refusal)


def _workers_refusal(problem: Problem, name: str, needed: int, spare: int, requested: str) -> str:
    n, p = problem.inputs.matrix.shape
    what = {
        "gram": f"the {p:,} × {p:,} Gram matrix and its factor",
        "kernel": f"the {n:,} × {n:,} kernel matrix and its factor",
    }.get(name, f"the vectors of a {n:,} × {p:,} problem")
    other = "" if requested == "auto" else ", or use strategy='auto'"
    return (
        f"The {name} strategy needs {format_bytes(needed)} of memory for {what}, but a worker can "
        f"spare {format_bytes(spare)} of its {format_bytes(problem.runner.capacity.limit)}. Give "
        f"the workers more memory{other}."
    )


def _vectors_refusal(problem: Problem, needed: int, room: int) -> str:
    (n, p), form = problem.inputs.matrix.shape, problem.form
    counts = [f"{n:,} rows", f"{p:,} columns"]
    counts += [f"{form.loss.outputs:,} classes"] * (form.loss.outputs > 1)
    counts += [f"{form.free.size:,} unpenalized columns"] * (form.free.size > 1)
    counts += [f"{len(problem.splits):,} folds"] * bool(problem.splits)
    return (
        f"The fit needs {format_bytes(needed)} of memory for the vectors of {', '.join(counts)}, "
        f"but this process can spare {format_bytes(room)} of its "
        f"{format_bytes(problem.runner.client_capacity.limit)}. Give it more memory."
    )


def make_plan(problem: Problem, requested: str, work: Workload) -> Plan:
    """It reads no data."""
    return next(_candidates(problem, requested, work, ()))[1]


def are_side_by_side(problem: Problem, requested: str, work: Workload) -> bool:
    """Whether its paths will be compiled, and share the cores among themselves."""
    is_compiled = (work.sparse or work.is_plain_ridge) and native.routines is not None
    if not (problem.is_held and is_compiled):
        return False
    return next(_candidates(problem, requested, work, ()))[0].is_side_by_side


def open_route(
    problem: Problem, requested: str, work: Workload, excluded: Collection[str] = ()
) -> tuple[Route, Plan]:
    """The best route, once it has run its first pass."""
    for route, plan, warning in _candidates(problem, requested, work, excluded):
        if warning:
            warn(warning)
        with suppress(Declined):
            return route(problem), plan
    raise AssertionError("The candidates end with an error.")
