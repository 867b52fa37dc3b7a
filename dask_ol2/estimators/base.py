"""What all the models share: their options, what a fit leaves on them, and X·coefᵀ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from dask_ol2 import checks
from dask_ol2.arrays import Matrix, Vector
from dask_ol2.cluster.capacity import parse_limit
from dask_ol2.data.inputs import MATRIX, TARGET, WEIGHTS, paired
from dask_ol2.data.sources import kinds
from dask_ol2.data.sources.base import Source
from dask_ol2.design.study import Split
from dask_ol2.estimators import prediction
from dask_ol2.estimators.arguments import (
    ColumnNames,
)
from dask_ol2.estimators.baseline import Baseline
from dask_ol2.estimators.estimator import Estimator, Target, Training
from dask_ol2.estimators.metrics import in_memory
from dask_ol2.estimators.narrowing import narrowed, needed_but_absent
from dask_ol2.fitting.options import MAX_ITER, Options
from dask_ol2.fitting.workspace import Features
from dask_ol2.genotypes.matching import Counts, matched, with_fills
from dask_ol2.genotypes.variants import Placed
from dask_ol2.objective.form import Form
from dask_ol2.objective.losses.cox import Cox
from dask_ol2.results import Result
from dask_ol2.settings import Settings
from dask_ol2.storage.location import PathLike

if TYPE_CHECKING:
    from dask_ol2.cluster.remote import Client


# Dataclasses write the constructors that scikit-learn wants: every parameter named, and stored.
@dataclass(eq=False, repr=False, kw_only=True)
class Model(Estimator):
    sequence: str | ArrayLike = "bh"
    fit_intercept: bool = True
    standardize: bool = False
    unpenalized: Sequence[int | str] | None = None
    positive: bool = False
    penalty_factor: ArrayLike | Mapping[str, float] | None = None
    tol: float = 1e-6
    max_iter: int = MAX_ITER
    strategy: str = "auto"
    settings: Settings | None = None
    client: "Client | None" = None
    memory_limit: int | str | None = None
    checkpoint: PathLike | None = None
    storage_options: Mapping[str, Any] | None = None
    progress: bool | None = None

    #: Whether alpha is multiplied by the sum of the sample weights.
    _per_weight: ClassVar[bool] = True

    def _ratio(self) -> Any:
        """The share of the sequence that goes to l1, unchecked."""
        raise NotImplementedError

    def _relax(self) -> Any:
        """The share of the refit, unchecked. A ridge has no such parameter."""
        return getattr(self, "relax", 0.0)

    @property
    def penalty(self) -> str:
        """The kind of penalty, in scikit-learn's words: "l1", "l2" or "elasticnet".

        `SelectFromModel` keeps every feature that an "l1" model selects.
        """
        ratio = getattr(self, "l1_ratio_", self._ratio())
        if np.array_equiv(ratio, 1):
            return "l1"
        return "l2" if np.array_equiv(ratio, 0) else "elasticnet"

    def _options(self) -> Options:
        return Options.among(self)

    def _form(self, target: Target, columns: ColumnNames, variants: Placed | None, p: int) -> Form:
        form = super()._form(target, columns, variants, p)
        return replace(form, positive=True) if checks.flag("positive", self.positive) else form

    def _for_folds(self, training: Training, splits: Sequence[Split]) -> Training:
        """What a search fits, once its folds are known to suit the loss."""
        return training

    def _keep_fits(self, results: Sequence[Result], sequence: Vector, features: Features) -> None:
        worst = max(results, key=lambda result: result.gap)
        self.coef_: Any = worst.coef
        self.intercept_: Any = worst.intercept
        if len(results) > 1:
            self.coef_ = np.array([result.coef for result in results])
        if hasattr(self, "classes_"):
            self.intercept_ = np.array([result.intercept for result in results])
        self.n_iter_ = max(int(result.n_iter) for result in results)
        self.objective_ = sum(float(result.objective) for result in results)
        self.gap_, self.converged_ = float(worst.gap), bool(worst.converged)
        self.n_passes_, self.strategy_, self.plan_ = worst.n_passes, worst.strategy, worst.plan
        self.history_, self.sequence_ = worst.history, sequence
        self._feature_means, self.feature_std_ = features

    def _keep_baseline(self, training: Training, scores: Matrix | None) -> None:
        """Of a Cox model, from its scores on all the rows."""
        self.__dict__.pop("_baseline", None)
        loss, target, inputs = training.form.loss, training.target.survival, training.inputs
        if isinstance(loss, Cox) and target is not None and scores is not None:
            weights = in_memory(inputs.weights, 1.0, inputs.matrix.shape[0], self._access())
            self._baseline = Baseline.of(loss, target, scores, weights)

    def _keep_fills(self, training: Training) -> None:
        if training.present is not None:
            return  # it is done once for all the targets
        inputs, several = training.inputs, training.target.several
        is_weighted = inputs.weights is not None or bool(several and np.isnan(several.values).any())
        if placed := with_fills(self.coef_, inputs.matrix, is_weighted):
            self._variants = placed

    def _for_rows(self, X: Any) -> Self:
        """The model that predicts for X, which may leave out named columns with no coefficient."""
        check_is_fitted(self)
        model: Self = self if type(X) is np.ndarray else narrowed(self, X)
        return model

    def _matched(self, X: Any) -> tuple[Any, Counts | None]:
        """X with its genotypes as the model's variants, if both have any, and what was found."""
        if (wanted := getattr(self, "_variants", None)) is None:
            return X, None
        return matched(X, wanted, self.coef_, self._feature_means)

    def _checked(self, X: Any) -> Any:
        """X, checked against the fit's columns, with genotypes matched to the model's variants."""
        try:
            rows, _ = self._matched(X)
            self._check_names(rows)
            if isinstance(rows, Source):
                self._check_width(rows)
        except ValueError as error:
            # The error is about all the columns that are absent, though few may be needed.
            if needed := needed_but_absent(self, X):
                error.add_note(
                    f"X lacks {len(needed):,} feature(s) with a coefficient, such as "
                    f"{', '.join(needed[:5])}. Those with none may be left out."
                )
            raise
        return rows

    def _to_score(self, X: Any, y: Any, sample_weight: Any) -> tuple[Source, Any, Source | None]:
        """The matrix, the target as it is to be read, and the weights."""
        X = self._checked(X)
        (X, y, weights), _ = paired({MATRIX: X, TARGET: y, WEIGHTS: sample_weight}, self.client)
        matrix = self._matrix(X)
        return matrix, y, self._access().weights(weights, matrix.shape[0])

    def _predicted(self, X: Any, checks_unused: bool = True) -> Any:
        """X·coefᵀ + intercept. A Dask data frame gives a chunk for each partition, even if empty.

        With `checks_unused`, NaN is refused in a column with no coefficient too.
        """
        model = self._for_rows(X)
        X = model._checked(X)
        if not kinds.is_dask(X):
            return model._scores(model._matrix(X), checks_unused)
        from dask_ol2.data.sources.lazy.pairing import for_prediction

        matrix: Any = model._matrix(for_prediction(X, MATRIX))
        scores = model._scores(matrix, checks_unused)
        return prediction.with_empty_chunks(scores, matrix.array.chunks[0])

    def _predicted_numbers(self, X: Any) -> Any:
        """The same, as a vector unless there are several targets."""
        scores = self._predicted(X)
        return scores if hasattr(self, "estimators_") else scores[:, 0]

    def _scores(self, matrix: Source, checks_unused: bool = True) -> Any:
        """Shape (n, t): a NumPy array for a matrix in memory or in HDF5, else a dask array."""
        coef = np.atleast_2d(np.asarray(self.coef_, dtype=np.float64))
        limit = parse_limit(self.memory_limit)
        scores = prediction.scores_of(matrix, coef, limit, checks_unused)
        return scores + np.array(self.intercept_)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")
