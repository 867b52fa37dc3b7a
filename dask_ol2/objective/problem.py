"""The data of a fit, its folds, and where it runs."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dask_ol2.arrays import Counts
from dask_ol2.cluster.tasks import Runner
from dask_ol2.data.inputs import Inputs
from dask_ol2.data.statistics import Transform
from dask_ol2.objective.form import PLAIN, Form
from dask_ol2.settings import Control
from dask_ol2.storage.checkpoint import Checkpoint
from dask_ol2.storage.tally import Tally


class Split(NamedTuple):
    """How many times each row is among a fold's training rows, and among its test rows."""

    train: Counts  # (n,)
    test: Counts


@dataclass(frozen=True)
class Problem:
    """The data, and all that its fits share. Fold 0 is all the rows, and fold k is split k − 1."""

    inputs: Inputs
    transform: Transform
    control: Control
    runner: Runner
    splits: Sequence[Split] = ()
    checkpoint: Checkpoint | None = None
    #: What all passes so far have read.
    tally: Tally = field(default_factory=Tally)
    #: Told the passes so far, before each one over data that is not in memory.
    on_pass: Callable[[float], None] | None = None
    form: Form = PLAIN
    #: Whether descent on its columns has proved slow already.
    is_stiff: bool = False

    @property
    def folds(self) -> int:
        return 1 + len(self.splits)

    @cached_property
    def memory_plans(self) -> dict[Hashable, Any]:
        """Those made so far. The planner makes the one that its strategy then asks for."""
        return {}

    @cached_property
    def is_partition(self) -> bool:
        """Whether each row is tested in one fold, and trained on in all the others."""
        if not self.splits:
            return False
        tested = sum((split.test.astype(np.intp) for split in self.splits), np.intp(0))
        return bool(np.all(tested == 1)) and all((s.train == 1 - s.test).all() for s in self.splits)


class Workload(NamedTuple):
    """What is known of the fits to come, before the first pass."""

    #: Whether every penalty has l1 weights.
    sparse: bool
    #: For each target, where there are no folds.
    fits: int = 1
    #: Of a ridge, the least l2 weight of any of them. Zero if that is not known yet.
    ridge: float = 0.0
