"""A search's scores on rows that it held out, beside those of a model with no features."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.design.study import Split
from dask_ol2.estimators.arguments import Access
from dask_ol2.estimators.estimator import Training
from dask_ol2.estimators.metrics import CONCORDANCE, Truth, in_memory, scorer_of
from dask_ol2.estimators.null_deviance import NullModel, total_deviance
from dask_ol2.estimators.saved import Score
from dask_ol2.fitting.search import Predicted, Search, Wanted
from dask_ol2.fitting.searcher import Scorer

#: One set of rows gets its standard error from leaving out each of so many parts of it in turn.
JACKKNIFE_PARTS = 50


class Report(NamedTuple):
    """Asks a search for scores that need its predictions, and so may take a pass."""

    #: The weights of rows that are only to be scored, and zero for the rest.
    tested: Vector | None = None


def _over_folds(values: Vector) -> tuple[float, float | None]:
    """The mean, and its standard error."""
    error = float(values.std(ddof=1)) / values.size**0.5 if values.size > 1 else None
    return float(values.mean()), error


@dataclass(frozen=True)
class HeldOut:
    training: Training
    splits: Sequence[Split]
    access: Access
    has_intercept: bool
    scoring: str | None
    report: Report | None

    @property
    def _classifies(self) -> bool:
        return self.training.target.classes is not None

    @property
    def _is_cox(self) -> bool:
        return self.training.target.survival is not None

    @property
    def _metrics(self) -> list[str]:
        """The usual one comes first."""
        usual = ["r2" if self.training.form.loss.is_quadratic else "d2"]
        if self._is_cox:
            usual = [CONCORDANCE]
        if self._classifies:
            usual = ["accuracy"] + ["roc_auc"] * (self.training.target.classes.size == 2)
        return [*usual, *([] if self.scoring in (None, *usual) else [str(self.scoring)])]

    @cached_property
    def _tested(self) -> Vector:
        """As `Report.tested`, of the rows that have the target."""
        tested, present = self.report.tested if self.report else None, self.training.present
        return np.empty(0) if tested is None else tested if present is None else tested * present

    def scorer(self) -> Scorer | None:
        """What chooses the model, if the deviance does not."""
        if self.scoring is None:
            return None
        weights, training = self._weights, self.training
        if training.class_weights is not None:  # which shape the fit, and not its score
            weights = weights / training.class_weights[training.target.codes]
        return scorer_of(self.scoring, self._truth, weights, self.splits)

    def wanted(self) -> Wanted:
        """A Cox model's baseline needs the scores of all the rows."""
        rows = np.arange(self.splits[0].test.size) if self._is_cox else None
        if self.report is None:
            return Wanted(False, rows)
        if rows is None and self._tested.any():
            rows = self._tested.nonzero()[0]
        is_explained = self._metrics in (["r2"], ["d2"])
        return Wanted(not is_explained or len(self.splits) == 1, rows)

    @cached_property
    def _truth(self) -> Truth:
        return Truth.of(self.training, self.access)

    @cached_property
    def _weights(self) -> Vector:
        inputs = self.training.inputs
        return in_memory(inputs.weights, 1.0, inputs.matrix.shape[0], self.access)

    def on_folds(self, search: Search) -> list[Score]:
        """None for a constant target, or for classes with no report."""
        found = [self._of_folds(metric, search) for metric in self._metrics * bool(search.on_folds)]
        if not (self._classifies or self._is_cox):
            explained = self._explained(search)
            if explained and found and found[0] and explained.standard_error is None:
                explained = explained._replace(standard_error=found[0].standard_error)
            found[:1] = [explained]
        return list(filter(None, found))

    def on_tested_rows(self, search: Search) -> list[Score]:
        if not self._tested.any() or search.on_rows is None:
            return []
        rows, predicted = self._tested.nonzero()[0], search.on_rows
        weights = self._tested[rows]
        if self._is_cox:
            predicted = Predicted(*(each[:, rows] for each in predicted))
        if (by_class := self.training.class_weights) is not None:
            weights = weights * by_class[self._truth.y[rows]]
        predicted = self._with_baseline(predicted, self._weights)
        return list(
            filter(None, (self._of_rows(m, rows, weights, predicted) for m in self._metrics))
        )

    def _explained(self, search: Search) -> Score | None:
        """R² or D², from the folds' errors, as a share of the deviance of all the rows."""
        form, spread = self.training.form, search.variance
        if spread and form.free.size and not form.loss.is_quadratic:
            # `search.variance` is the deviance left after fitting the covariates, against which
            # they would seem to explain nothing. D² is a share of the whole deviance, as R² is.
            spread = self._null_deviance()
        errors, trivial = search.table.errors[search.chosen], search.trivial_errors
        if not (spread and (is_scored := ~np.isnan(errors + trivial)).any()):
            return None
        baseline = 1 - float(trivial[is_scored].mean()) / spread
        return Score(self._metrics[0], *_over_folds(1 - errors[is_scored] / spread), baseline)

    def _null_deviance(self) -> float:
        """The mean deviance of one rate for all rows. With no intercept, that rate is 1."""
        counts, offsets, weights = self._truth.y, self._truth.offset, self._weights
        if self.has_intercept:
            return NullModel.of(counts, offsets, weights).deviance / float(weights.sum())
        return total_deviance(counts, offsets, weights) / float(weights.sum())

    def _with_baseline(self, predicted: Predicted, trained: Vector) -> Predicted:
        """With no covariates, a classifier is set beside always predicting the commonest class."""
        if not self._classifies or self.training.form.free.size:
            return predicted
        commonest, null = (
            np.bincount(self._truth.y, trained).argmax(),
            -np.ones_like(predicted.null),
        )
        null[commonest if len(null) > 1 else 0] = 1.0 if len(null) > 1 or commonest else -1.0
        return predicted._replace(null=null)

    def _of_folds(self, metric: str, search: Search) -> Score | None:
        parts = []
        for split, predicted in zip(self.splits, search.on_folds, strict=True):
            rows = split.test.nonzero()[0]
            weights = self._weights[rows] * split.test[rows]
            parts.append(
                (rows, weights, self._with_baseline(predicted, self._weights * split.train))
            )
        if len(parts) == 1:
            return self._of_rows(metric, *parts[0])
        score = self._truth.score
        table = np.array([[score(metric, *part[:2], each) for each in part[2]] for part in parts])
        if not (table := table[~np.isnan(table).any(axis=1)]).size:
            return None
        return Score(metric, *_over_folds(table[:, 0]), float(table[:, 1].mean()))

    def _of_rows(
        self, metric: str, rows: Indices, weights: Vector, predicted: Predicted
    ) -> Score | None:
        own, baseline = (self._truth.score(metric, rows, weights, each) for each in predicted)
        if np.isnan(own):
            return None
        return Score(metric, own, self._jackknife(metric, rows, weights, predicted.model), baseline)

    def _jackknife(
        self, metric: str, rows: Indices, weights: Vector, linear: Matrix
    ) -> float | None:
        count = min(JACKKNIFE_PARTS, rows.size)
        parts = np.random.default_rng(0).permutation(rows.size) % count
        rests = [
            self._truth.score(metric, rows, weights * (parts != k), linear) for k in range(count)
        ]
        error = float(np.std(rests)) * (count - 1) ** 0.5
        return None if np.isnan(error) else error
