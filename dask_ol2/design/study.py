"""The data of a fit, its folds, and where it runs."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from dask_ol2.arrays import Counts, Indices
from dask_ol2.cluster.tasks import Runner
from dask_ol2.data.inputs import Inputs
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.data.statistics import Transform
from dask_ol2.storage.checkpoint import Checkpoint
from dask_ol2.storage.tally import Tally


class Split(NamedTuple):
    """How many times each row is among a fold's training rows, and among its test rows."""

    train: Counts  # (n,)
    test: Counts


@dataclass(frozen=True, kw_only=True)
class Study:
    """All that a pass needs. Fold 0 is all the rows, and fold k is split k − 1."""

    inputs: Inputs
    transform: Transform
    runner: Runner
    splits: Sequence[Split] = ()
    #: Where the targets differ in their rows, each has folds of its own. This is each fold's.
    owners: Indices | None = None
    checkpoint: Checkpoint | None = None
    #: What all passes so far have read.
    tally: Tally = field(default_factory=Tally)
    #: Told the passes so far, before each one over data that is not in memory.
    on_pass: Callable[[float], None] | None = None

    @property
    def folds(self) -> int:
        return 1 + len(self.splits)

    @property
    def fold_targets(self) -> int:
        """How many targets are fitted on each fold."""
        return self.inputs.targets.shape[1] if self.owners is None else 1

    @property
    def is_held(self) -> bool:
        """Whether the matrix is one array in the process that fits it."""
        return self.runner.inline and isinstance(self.inputs.matrix, MemorySource)

    @cached_property
    def memory_plans(self) -> dict[Hashable, Any]:
        """Those made so far. The planner makes the one that its route then asks for."""
        return {}
