"""A penalty as the estimators scale it."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from dask_ol2.arrays import Vector
from dask_ol2.design.summary import Summary
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.problem import Workload


@dataclass(frozen=True)
class Family:
    """The penalty at alpha = 1."""

    penalty: Regulariser
    #: Whether it is multiplied by the training rows' weight, as the lasso's is and ridge's is not.
    per_weight: bool
    #: The penalty on each split, where it depends on the number of training rows.
    of_splits: tuple[Regulariser, ...] = ()

    def part(self, splits: slice) -> "Family":
        return replace(self, of_splits=self.of_splits[splits])

    def on(self, summary: Summary) -> Regulariser:
        """For all the rows."""
        return self.at(self.penalty, float(summary.spread.weight[0]))

    def on_folds(self, summary: Summary) -> list[Regulariser]:
        """For each split. Those of equal weight share one, since a wide penalty is large."""
        weights = summary.spread.weight[1:].tolist()
        if self.of_splits:
            return list(map(self.at, self.of_splits, weights))
        return list(map(cache(partial(self.at, self.penalty)), weights))

    def at(self, penalty: Regulariser, weight: float) -> Regulariser:
        return penalty.scaled(weight) if self.per_weight else penalty

    def workload(self, alpha: float, rows: int) -> Workload:
        """For the planner, before the first pass has found the rows' weight."""
        if self.penalty.is_sparse:
            return Workload(sparse=True)
        return Workload(sparse=False, ridge=alpha * float(self.at(self.penalty, rows).l2[-1]))

    def identity(self) -> Vector:
        flags = [self.per_weight, bool(self.of_splits)]
        return np.concatenate([self.penalty.l1, self.penalty.l2, flags])
