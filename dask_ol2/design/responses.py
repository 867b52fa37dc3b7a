"""The targets and weights, loaded: what the streaming strategies keep for each row."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.data import blocks
from dask_ol2.data.inputs import OFFSET, TARGET, load
from dask_ol2.data.statistics import Spread, spread_of
from dask_ol2.objective.problem import Problem
from dask_ol2.storage.tally import Tally


@dataclass(frozen=True)
class Responses:
    """For f folds and t targets."""

    targets: Matrix  # (t, n)
    spread: Spread
    #: Zero without an intercept.
    centre: Matrix  # (f, t)
    #: The training weights. None where there is one fold and all weights are one.
    weights: Matrix | None  # (f, n)
    problem: Problem
    #: Zero for the squared loss, whose targets have it taken from them already.
    offset: Vector

    @classmethod
    def of(cls, problem: Problem) -> Self:
        inputs, tally, runner = problem.inputs, Tally(), problem.runner
        targets = blocks.checked_vector(load(inputs.targets, tally, runner.compute), TARGET)
        weights, offset = None, np.zeros((len(targets), 1))
        if inputs.offset is not None:
            offset = blocks.checked_vector(load(inputs.offset, tally, runner.compute), OFFSET)
            if problem.form.loss.is_quadratic:
                targets, offset = targets - offset, 0 * offset
        if inputs.weights is not None:
            weights = blocks.checked_weights(load(inputs.weights, tally, runner.compute))[None]
        if problem.splits:
            counts = np.array([np.ones(len(targets)), *(split.train for split in problem.splits)])
            weights = counts if weights is None else counts * weights
        problem.tally.absent |= tally.absent
        spread = spread_of(targets, weights, TARGET, (0, 0), targets.T[:0])[0]
        centre = spread.mean if problem.transform.centre else np.zeros(spread.mean.shape)
        return cls(np.ascontiguousarray(targets.T), spread, centre, weights, problem, offset[:, 0])

    def centred(self, fold: int, target: int) -> Vector:
        return self.targets[target] - self.centre[fold, target]

    def weighted(self, fold: int, values: Vector) -> Vector:
        return values if self.weights is None else values * self.weights[fold]

    def roots(self, fold: int) -> Vector:
        """√w."""
        return np.ones(self.targets.shape[1]) if self.weights is None else self.weights[fold] ** 0.5

    def test_error(self, fold: int, target: int, fitted: Vector | float = 0.0) -> float:
        """The error on a fold's test rows. `fitted` is (A − centre)·coef, for all the rows."""
        weights = self.weighted(0, self.problem.splits[fold - 1].test.astype(np.float64))
        total = weights.sum()
        return float(
            weights @ (self.centred(fold, target) - fitted) ** 2 / total if total else np.nan
        )
