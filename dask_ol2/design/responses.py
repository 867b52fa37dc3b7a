"""What a route keeps for each row: the targets, the weights and the offset."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dask_ol2.arrays import Counts, Indices, Matrix, Vector
from dask_ol2.data import blocks
from dask_ol2.data.inputs import OFFSET, TARGET, load
from dask_ol2.data.statistics import Spread, spread_of
from dask_ol2.design.passes.memory_plan import PassLimits
from dask_ol2.design.study import Study
from dask_ol2.storage.tally import Tally


@dataclass(frozen=True)
class Responses:
    """For f folds and t targets. It can be sent to a worker."""

    targets: Matrix  # (t, n)
    spread: Spread
    #: The training weights. None where there is one fold and all weights are one.
    weights: Matrix | None  # (f, n)
    offset: Vector
    #: How many times each row is among each split's test rows.
    tests: Sequence[Counts]
    has_intercept: bool
    limits: PassLimits
    #: As a `Study` has them.
    owners: Indices | None = None

    @classmethod
    def of(cls, study: Study, subtracts_offset: bool) -> Self:
        """Least squares takes the offset from the targets, and has no more need of it."""
        inputs, tally, runner = study.inputs, Tally(), study.runner
        targets = blocks.checked_vector(load(inputs.targets, tally, runner.compute), TARGET)
        weights, offset = None, np.zeros((len(targets), 1))
        if inputs.offset is not None:
            offset = blocks.checked_vector(load(inputs.offset, tally, runner.compute), OFFSET)
            if subtracts_offset:
                targets, offset = targets - offset, 0 * offset
        if inputs.weights is not None:
            weights = blocks.checked_weights(load(inputs.weights, tally, runner.compute))[None]
        if study.splits:
            counts = np.array([np.ones(len(targets)), *(split.train for split in study.splits)])
            weights = counts if weights is None else counts * weights
        study.tally.absent |= tally.absent
        spread = spread_of(targets, weights, TARGET, (0, 0), targets.T[:0])[0]
        vectors = np.ascontiguousarray(targets.T), spread, weights, offset[:, 0]
        tests = [split.test for split in study.splits]
        return cls(*vectors, tests, study.transform.centre, PassLimits.of(study), study.owners)

    def cases(self) -> list[list[tuple[int, int]]]:
        """For each fold, its pairs with the targets that are fitted on it."""
        if self.owners is not None:
            return [[case] for case in enumerate(self.owners.tolist())]
        folds, targets = self.spread.mean.shape
        return [[(fold, target) for target in range(targets)] for fold in range(folds)]

    @cached_property
    def all_weights(self) -> Matrix:
        """`weights`, even if all are one."""
        return np.ones((1, self.offset.size)) if self.weights is None else self.weights

    def centred(self, fold: int, target: int) -> Vector:
        """With no intercept, it is the target itself."""
        return self.targets[target] - self.spread.mean[fold, target] * self.has_intercept

    def weighted(self, fold: int, values: Matrix) -> Matrix:
        return values if self.weights is None else values * self.weights[fold]

    def roots(self, fold: int) -> Vector:
        """√w."""
        return self.all_weights[fold] ** 0.5

    def test_weights(self, fold: int) -> Vector | None:
        return self.all_weights[0] * self.tests[fold - 1] if fold else None

    def test_error(self, fold: int, residual: Vector) -> float:
        """The weighted mean square on a fold's test rows. NaN if it has none with any weight."""
        weights = self.test_weights(fold)
        if weights is None or not weights.any():
            return np.nan
        return float(weights @ residual**2 / weights.sum())
