"""Calls and their tree reduction, as a Dask graph."""

import functools
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from dask.delayed import Delayed
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from dask_ol2.cluster.tasks import Call, Merge, Shared


def _merge_all(merge: Merge, *parts: Any) -> Any:
    return functools.reduce(merge, parts)


class Graph:
    """Builds a task graph. Keys are unique, so Dask never reuses a result from older data.

    `wrapper(function, *args)` runs each call. `pack` is applied to every value that it is given.
    """

    def __init__(
        self, label: str, wrapper: Callable[..., Any], pack: Callable[[Any], Any] = lambda v: v
    ) -> None:
        self.tasks: dict[Key, Any] = {}
        self._label, self._token, self._wrapper = label, uuid.uuid4().hex, wrapper
        self._included: dict[int, Any] = {}
        self._pack = pack
        #: Each value and its packed form, so that one which many calls share is pickled once.
        self._packed: dict[int, tuple[Any, Any]] = {}

    def _key(self, kind: str) -> tuple[str, int]:
        # Dask groups tasks by their names, and drops hyphenated words that look like a hash.
        return f"ol2_{self._label}{kind}-{self._token}", len(self.tasks)

    def _argument(self, value: Any) -> Any:
        if isinstance(value, Shared):
            if id(value) not in self._included:
                key = self._included[id(value)] = self._key("_input")
                self.tasks[key] = DataNode(key, self._pack(value.value))
            return TaskRef(self._included[id(value)])
        if isinstance(value, Delayed):
            if id(value.dask) not in self._included:
                self._included[id(value.dask)] = None
                self.tasks.update(value.dask)
            return TaskRef(value.key)
        if isinstance(value, TaskRef):  # a held result
            return value
        return self._packed.setdefault(id(value), (value, self._pack(value)))[1]

    def add(self, calls: Sequence[Call]) -> list[Key]:
        keys: list[Key] = []
        for function, args in calls:
            arguments = [self._argument(arg) for arg in args]
            key = self._key("")
            self.tasks[key] = Task(key, self._wrapper, self._argument(function), *arguments)
            keys.append(key)
        return keys

    def reduce(self, keys: list[Key], merge: Merge, fan_in: int) -> Key:
        """Merge in a fixed tree, whichever task finishes first, so a rerun gives the same bits."""
        while len(keys) > 1:
            groups, keys = [keys[k : k + fan_in] for k in range(0, len(keys), fan_in)], []
            for group in groups:
                key = self._key("_merge") if group[1:] else group[0]
                if group[1:]:
                    parts = map(TaskRef, group)
                    self.tasks[key] = Task(key, self._wrapper, _merge_all, merge, *parts)
                keys.append(key)
        return keys[0]
