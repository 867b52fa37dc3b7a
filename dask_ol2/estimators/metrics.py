"""The scores that `scoring` can name, of linear scores on some of the training data's rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn import metrics

from dask_ol2 import checks
from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.data.inputs import load
from dask_ol2.data.sources.base import Source
from dask_ol2.design.study import Split
from dask_ol2.errors import DataError
from dask_ol2.estimators.arguments import Access
from dask_ol2.estimators.concordance import concordance
from dask_ol2.estimators.estimator import Target, Training
from dask_ol2.estimators.null_deviance import NullModel, total_deviance
from dask_ol2.estimators.prediction import positions
from dask_ol2.fitting.searcher import Scorer
from dask_ol2.objective.losses.base import Loss
from dask_ol2.objective.losses.cox import Cox
from dask_ol2.storage.tally import Tally

FOR_CLASSES = ("roc_auc", "accuracy", "balanced_accuracy")
FOR_NUMBERS = ("neg_mean_absolute_error", "r2")
CONCORDANCE = "concordance"


def checked_scoring(scoring: Any, given: Target) -> str | None:
    if scoring is None:
        return None
    checks.choice("scoring", scoring, (*FOR_CLASSES, *FOR_NUMBERS, CONCORDANCE))
    suited: Sequence[str] = FOR_NUMBERS
    target = "numbers"
    if given.classes is not None:
        suited, target = FOR_CLASSES[given.classes.size > 2 :], f"{given.classes.size} classes"
    elif given.survival is not None:
        suited, target = [CONCORDANCE], "times to an event"
    if scoring not in suited:
        raise ValueError(
            f"The score {scoring!r} does not suit a target of {target}. Use "
            f"{' or '.join(map(repr, suited))}, or leave it out for the deviance."
        )
    return str(scoring)


def in_memory(source: Source | None, default: float, n: int, access: Access) -> Vector:
    if source is None:
        return np.full(n, default)
    values = load(source, Tally(), lambda lazy: access.compute(lazy)[0])
    return np.asarray(values, dtype=np.float64)[:, 0]


@dataclass(frozen=True)
class Truth:
    """What is known of every row."""

    loss: Loss
    #: Numbers, or positions among the classes.
    y: Any
    offset: Vector

    @classmethod
    def of(cls, training: Training, access: Access) -> Self:
        inputs, y, n = training.inputs, training.target.codes, training.inputs.matrix.shape[0]
        y = in_memory(inputs.targets, 0.0, n, access) if y is None else y
        return cls(training.form.loss, y, in_memory(inputs.offset, 0.0, n, access))

    def _concordance(self, rows: Indices, weights: Vector, risks: Vector) -> float:
        assert isinstance(self.loss, Cox)
        return concordance(self.loss.sets.of_rows(rows), self.y[rows], risks, weights)

    def can_score(self, metric: str, rows: Indices) -> bool:
        """These rows all have weight."""
        if metric == CONCORDANCE and rows.size:
            return not np.isnan(self._concordance(rows, np.ones(rows.size), np.zeros(rows.size)))
        if metric in ("roc_auc", "r2", "d2"):
            return bool(rows.size and np.ptp(self.y[rows]) > 0)
        return bool(rows.size)

    def score(self, metric: str, rows: Indices, weights: Vector, linear: Matrix) -> float:
        """`weights` and `linear` are those of these rows alone. NaN if they cannot give one."""
        rows, weights, linear = rows[weights > 0], weights[weights > 0], linear[:, weights > 0]
        if metric == CONCORDANCE and rows.size:
            return self._concordance(rows, weights, linear[0])
        if not self.can_score(metric, rows):
            return np.nan
        y = self.y[rows]
        if metric == "roc_auc":
            return float(metrics.roc_auc_score(y, linear[0], sample_weight=weights))
        if metric in FOR_CLASSES:
            if metric == "balanced_accuracy":  # the mean recall of the classes that are present
                weights = weights / np.bincount(y, weights)[y]
            return float(np.average(positions(linear.T) == y, weights=weights))
        linear = linear + self.offset[rows]
        if metric == "d2":
            spread = NullModel.of(y, self.offset[rows], weights).deviance
            return 1 - total_deviance(y, linear[0], weights) / spread if spread else np.nan
        predicted = self.loss.mean(linear)[0]
        if metric == "r2":
            return float(metrics.r2_score(y, predicted, sample_weight=weights))
        return -float(np.average(np.abs(y - predicted), weights=weights))


def scorer_of(metric: str, truth: Truth, weights: Vector, splits: Sequence[Split]) -> Scorer:
    tested = [(weights * split.test).nonzero()[0] for split in splits]
    if not any(truth.can_score(metric, rows) for rows in tested):
        needs = {"roc_auc": "both classes", CONCORDANCE: "an event and a row that outlasts it"}
        needed = needs.get(metric, "two values of the target")
        raise DataError(
            f"The score {metric!r} needs {needed} among a fold's test rows, but no fold has them. "
            "Use fewer folds, or another score."
        )

    def scorer(split: int, linear: Matrix) -> float:
        rows = tested[split]
        return truth.score(metric, rows, weights[rows] * splits[split].test[rows], linear[:, rows])

    return scorer
