"""Score tests again, for rows that come in groups or have weights.

The usual tests take the rows to be independent, with a variance that the weights give. These take
only the groups to be independent, and estimate the variance from the groups' own sums.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from dask_ol2.arrays import Counts, Indices, Matrix, Vector
from dask_ol2.fitting.predictions import FoldModel
from dask_ol2.fitting.workspace import Workspace
from dask_ol2.solvers.refits import Tied
from dask_ol2.solvers.score_tests import Tests


@dataclass(frozen=True)
class Sandwich:
    """Each has an entry for every row."""

    y: Vector
    offset: Vector
    weights: Vector
    #: Its group's number.
    units: Indices

    def count(self, rows: Counts) -> int:
        """How many groups have a row that is not zero here."""
        return np.unique(self.units[rows > 0]).size

    def checked(
        self, workspace: Workspace, fits: Sequence[Tied], tests: Sequence[Tests]
    ) -> list[Tests]:
        """With the larger of the two p-values, wherever the usual one is small."""
        models = [
            FoldModel(tied.fold, [model._replace(entries=tied.fit.entries)])
            for tied, own in zip(fits, tests, strict=True)
            if own.step and own.moves
            for model in (
                tied.fit._replace(values=0 * tied.fit.values),
                own.step,
                *own.moves.values(),
            )
        ]
        scores = workspace.linear_scores(models)
        return [
            self._of_fold(workspace, tied, own, scores) if own.moves else own
            for tied, own in zip(fits, tests, strict=True)
        ]

    def _of_fold(
        self, workspace: Workspace, tied: Tied, tests: Tests, scores: Iterator[Matrix]
    ) -> Tests:
        """`scores` gives those of the null model, of the step and of each move."""
        assert tests.step is not None
        rows = (train := workspace.problem.splits[tied.fold - 1].train).nonzero()[0]
        null, p_values = next(scores)[:, rows], tests.p_values.copy()
        loss, step = workspace.problem.form.loss.of_rows(rows), next(scores)[:, rows] - null
        at_null = self.y[rows], null + self.offset[rows], self.weights[rows]
        # What is fitted beside an entry takes up some of the groups' spread.
        left = 1 - tests.tested.size / (len(null) * self.count(train))
        for k, move in tests.moves.items():
            entry, change = tests.tested[k], next(scores)[:, rows] - null
            # The residual of the step that leaves this entry out, as a score test has it.
            length = tests.step.values[entry] / move.values[entry]
            terms = loss.contributions(*at_null, change, step - length * change)
            sums = np.bincount(self.units[rows], terms)
            z = np.sign(tied.fit.values[entry]) * sums.sum() / np.linalg.norm(sums)
            p_values[k] = max(p_values[k], ndtr(-z * left**0.5))
        return tests._replace(p_values=p_values, step=None, moves={})
