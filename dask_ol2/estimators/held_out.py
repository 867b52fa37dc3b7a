"""A search's score on the rows that it held out, beside that of a model with no features."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_ol2.arrays import Array, Matrix, Vector
from dask_ol2.data.inputs import load
from dask_ol2.data.sources.base import Source
from dask_ol2.design.study import Split
from dask_ol2.estimators.arguments import Access
from dask_ol2.estimators.base import Training
from dask_ol2.estimators.null_deviance import NullModel, total_deviance
from dask_ol2.estimators.prediction import positions, scores_of
from dask_ol2.fitting.curves import mean_errors
from dask_ol2.fitting.search import FoldModels, Search
from dask_ol2.storage.tally import Tally


class Scores(NamedTuple):
    """R², D² or accuracy."""

    model: float
    #: The baseline. For a regressor it is the score of the covariates alone, or of no features. For
    #: a classifier it is the accuracy of always predicting the commonest class.
    trivial: float
    #: For a classifier with covariates, the accuracy of the covariates alone.
    covariates: float | None = None


@dataclass(frozen=True)
class HeldOut:
    training: Training
    splits: Sequence[Split]
    access: Access
    memory_limit: int | None
    has_intercept: bool

    def scores(self, search: Search) -> Scores | None:
        """The scores. None for a constant target, or a classifier that kept no fold models."""
        if search.fold_models is not None:
            return self._accuracy(search.fold_models, search.covariate_models)
        if self.training.target.classes is not None or not search.variance:
            return None
        form, spread = self.training.form, search.variance
        if form.free.size and not form.loss.is_quadratic:
            # `search.variance` is the deviance left after fitting the covariates, against which
            # they would seem to explain nothing. D² is a share of the whole deviance, as R² is.
            spread = self._null_deviance()
        if not spread:
            return None
        error = float(mean_errors(search.errors)[search.family, search.alpha])
        return Scores(1 - error / spread, 1 - search.trivial_error / spread)

    def _vector(self, source: Source | None, default: float) -> Vector:
        if source is None:
            return np.full(self.training.inputs.matrix.shape[0], default)
        values = load(source, Tally(), lambda lazy: self.access.compute(lazy)[0])
        return np.asarray(values, dtype=np.float64)[:, 0]

    def _null_deviance(self) -> float:
        """The mean deviance of one rate for all rows. With no intercept, that rate is 1."""
        inputs = self.training.inputs
        counts, weights = self._vector(inputs.targets, 0.0), self._vector(inputs.weights, 1.0)
        offsets = self._vector(inputs.offset, 0.0)
        if self.has_intercept:
            return NullModel.of(counts, offsets, weights).deviance / float(weights.sum())
        return total_deviance(counts, offsets, weights) / float(weights.sum())

    def _accuracy(self, models: FoldModels, covariate_models: FoldModels | None) -> Scores:
        """The held-out accuracies, each a mean over the folds. Together they take one pass."""
        codes, weights = self.training.target.codes, self._vector(self.training.inputs.weights, 1.0)
        kinds = [models] if covariate_models is None else [models, covariate_models]
        guesses = self._guesses(FoldModels(*map(np.concatenate, zip(*kinds, strict=True))))
        guesses = guesses.reshape(codes.size, len(kinds), len(self.splits))
        by_fold = []
        for fold, split in enumerate(self.splits):
            commonest = np.bincount(codes, weights * split.train).argmax()
            own, *alone = guesses[:, :, fold].T
            tested = weights * split.test
            if tested.any():
                rivals = own, commonest, *alone
                by_fold.append([np.average(codes == each, weights=tested) for each in rivals])
        return Scores(*np.mean(by_fold, axis=0).tolist())

    def _guesses(self, models: FoldModels) -> Array:
        """The class that each model predicts for each row. Shape (rows, models)."""
        coefs, intercepts = models
        stacked = coefs.reshape(-1, coefs.shape[2])
        scores = scores_of(self.training.inputs.matrix, stacked, self.memory_limit)
        if isinstance(scores, np.ndarray):
            return _classes(scores, intercepts)
        chunks, meta = (scores.chunks[0], len(coefs)), np.empty((0, 0), np.int32)
        lazy = scores.map_blocks(_classes, intercepts, chunks=chunks, meta=meta)
        return np.asarray(self.access.compute(lazy)[0])


def _classes(scores: Matrix, intercepts: Matrix) -> Array:
    """Each model's class for each row, from all their scores side by side."""
    parts = zip(np.hsplit(scores, len(intercepts)), intercepts, strict=True)
    return np.column_stack([positions(part + each) for part, each in parts]).astype(np.int32)
