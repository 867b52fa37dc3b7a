"""The shuffles in a Dask graph: finding them, and making them give the same order every time.

Dask's "tasks" and "p2p" shuffles keep rows in the order of the partitions that they came from. Its
"disk" shuffle, the default without a client, keeps them in the order in which they were written.
"""

import re
import socket
import sys
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import dask
import numpy as np
from dask._task_spec import convert_legacy_graph
from dask.base import tokenize
from dask.core import reverse_dict
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from dask_ol2.cluster.tasks import OptionalClient
from dask_ol2.errors import DataError

Graph: TypeAlias = Mapping[Key, Any]

#: The tasks that give a shuffle's partitions, as against its earlier steps.
_OUTPUT = re.compile(
    r"(?!(?:steady\w+_)?(?:group|split|stage|repartition-group)-).*?"
    r"(diskshuffle|p2pshuffle|hashjoinp2p|taskshuffle|simpleshuffle)"
)
#: How the disk shuffle names its store, and the tasks that write to it.
_STORE, _WRITE = "zpartd-", "shuffle-partition-"
#: The scheduler finds a p2p shuffle by this name.
_BARRIER = "shuffle-barrier-"
#: The column that holds, while a row is on disk, the partition that it came from.
_ORIGIN = "_dask_ol2_origin"


def name_of(key: Key) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def _tasks(graph: Graph) -> dict[Key, Task]:
    """The graph's tasks, without its data nodes, such as the partitions of a persisted shuffle."""
    return {k: t for k, t in convert_legacy_graph(graph).items() if isinstance(t, Task)}


class Shuffles(NamedTuple):
    #: The names of the shuffles' output tasks. Shuffles with the same name are the same shuffle.
    names: frozenset[str] = frozenset()
    #: The method and the number of partitions of each.
    layout: tuple[tuple[str, int], ...] = ()
    #: Whether a shuffle partitions the rows by quantiles, which Dask estimates from a sample.
    sampled: bool = False
    #: Whether their order can depend on timing, as on disk, or on the columns that are selected.
    #: Dask joins Parquet files into fewer partitions the fewer columns it reads, and after a merge
    #: it draws another sample for each selection.
    unsteady: bool = False


def outputs_in(graph: Graph) -> dict[Key, Task]:
    return {key: task for key, task in _tasks(graph).items() if _OUTPUT.match(name_of(key))}


def _functions(task: object) -> Iterator[str]:
    """The names of all that a task calls. A fused one has a graph among its arguments."""
    if isinstance(task, Task):
        yield getattr(task.func, "__name__", "")
        for argument in task.args:
            for inner in argument.values() if type(argument) is dict else (argument,):
                yield from _functions(inner)


def shuffles_in(graph: Graph) -> Shuffles:
    if "dask.dataframe" not in sys.modules:
        return Shuffles()
    names = set(map(name_of, graph))
    methods = {name: found[1] for name in names if (found := _OUTPUT.match(name))}
    tasks = _tasks(graph) if methods else {}
    counts = Counter(name for name in map(name_of, tasks) if name in methods)
    if not counts:
        return Shuffles()
    layout = sorted((methods[name], count) for name, count in counts.items())
    called = {function for task in tasks.values() for function in _functions(task)}
    sampled = "set_partitions_pre" in called
    resampled = sampled and (len(counts) > 1 or any("merge" in function for function in called))
    unsteady = resampled or any(_STORE in name or "parquet" in name for name in names)
    return Shuffles(frozenset(counts), tuple(layout), sampled, unsteady)


class _OrderedStore:
    """A disk shuffle's store, which gives rows back in the order of their partitions."""

    def __init__(self, store: Any, host: str | None = None, origin: int = 0) -> None:
        self._store, self._host, self._origin = store, host or socket.gethostname(), origin

    def for_partition(self, origin: int) -> "_OrderedStore":
        return _OrderedStore(self._store, self._host, origin)

    def append(self, pieces: Mapping[int, Any], **options: Any) -> None:
        marked = {k: piece.assign(**{_ORIGIN: self._origin}) for k, piece in pieces.items()}
        self._here().append(marked, **options)

    def get(self, partition: int) -> Any:
        rows = self._here().get(partition)
        if not len(rows):
            return rows
        return rows.take(np.argsort(rows.pop(_ORIGIN).to_numpy(), kind="stable"))

    def drop(self) -> None:
        self._store.drop()

    def _here(self) -> Any:
        if socket.gethostname() != self._host:
            raise DataError(
                "A Dask data frame is shuffled on one host's disk, so workers on others would lose "
                "rows. Make the client the current one, or merge with shuffle_method='p2p'."
            )
        return self._store


def steadied(graph: Graph, keys: list[Key]) -> tuple[Graph, list[Key]]:
    """The graph and its results, with disk shuffles that keep the order. They stay on disk."""
    stores = [key for key in graph if name_of(key).startswith(_STORE)]
    if not stores:
        return graph, keys
    tasks, changed = _tasks(graph), {}
    for key in stores:
        changed[key] = Task(key, _OrderedStore, tasks[key])
    for key, task in tasks.items():
        if isinstance(key, tuple) and name_of(key).startswith(_WRITE):
            (store,) = task.dependencies.intersection(stores)
            marking = Task(None, _OrderedStore.for_partition, TaskRef(store), key[1])
            changed[key] = task.substitute({store: marking})
    # Dask names the store afresh for each graph, but not the tasks that read from it.
    return _rewritten(graph, keys, changed, f"steady{tokenize(sorted(map(name_of, stores)))[:12]}")


def _permuted(rows: Any) -> Any:
    return rows.take(np.random.default_rng(0).permutation(len(rows)), axis=0)


def disturbed(graph: Graph, keys: list[Key]) -> tuple[Graph, list[Key]]:
    """The graph and its results, with the rows of each shuffled partition in another order."""
    changed = {key: Task(key, _permuted, task) for key, task in outputs_in(graph).items()}
    return _rewritten(graph, keys, changed, "disturbed")


def _rewritten(
    graph: Graph, keys: list[Key], changed: Mapping[Key, Task], mark: str
) -> tuple[Graph, list[Key]]:
    """Replace tasks, and rename all that depend on them, so no cached result is reused."""
    nodes = {**convert_legacy_graph(graph), **changed}
    followers = reverse_dict({key: node.dependencies for key, node in nodes.items()})
    names: dict[Key, Key] = {}
    waiting = list(changed)
    while waiting:
        if (key := waiting.pop()) not in names:
            name = name_of(key) if name_of(key).startswith(_BARRIER) else f"{mark}_{name_of(key)}"
            names[key] = (name, *key[1:]) if isinstance(key, tuple) else name
            waiting.extend(followers[key])
    result = {key: value for key, value in graph.items() if key not in names}
    result.update({new: nodes[key].substitute(names, key=new) for key, new in names.items()})
    return result, [names.get(key, key) for key in keys]


def _listed(*values: Any) -> list[Any]:
    return list(values)


def of_each(function: Callable[[Any], Any], graph: Graph, keys: Iterable[Key]) -> Delayed:
    """The list of `function` of each result."""
    name = f"{getattr(function, '__name__', 'survey')}-{uuid.uuid4().hex}"
    each: dict[Any, Task] = {
        (name, k): Task((name, k), function, TaskRef(key)) for k, key in enumerate(keys)
    }
    tasks: dict[Any, Any] = {**graph, **each, name: Task(name, _listed, *map(TaskRef, each))}
    return Delayed(name, HighLevelGraph.from_collections(name, tasks))


def compute(delayed: Delayed, client: OptionalClient) -> Any:
    return dask.compute(delayed, scheduler=client)[0]
