"""What all the estimators share: their options, what a fit leaves on them, and X·coefᵀ."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from dask_ol2 import checks
from dask_ol2.arrays import Vector
from dask_ol2.cluster.capacity import parse_limit
from dask_ol2.data.inputs import MATRIX, OFFSET, TARGET, WEIGHTS, Inputs, is_out_of_core, paired
from dask_ol2.data.sources import kinds
from dask_ol2.data.sources.base import Source
from dask_ol2.data.sources.containers import name_of, refuse_near_miss
from dask_ol2.datasets.preparation import PLAIN
from dask_ol2.design.study import Split
from dask_ol2.errors import DataError
from dask_ol2.estimators import names, prediction
from dask_ol2.estimators.arguments import (
    Access,
    ColumnNames,
    Described,
    checked_as_stack,
    columns_of,
    header_of,
)
from dask_ol2.estimators.narrowing import narrowed, needed_but_absent
from dask_ol2.fitting.options import MAX_ITER, Options
from dask_ol2.fitting.workspace import Features
from dask_ol2.genotypes.matching import Counts, matched, variants_of, with_fills
from dask_ol2.genotypes.variants import Placed
from dask_ol2.objective.form import Form
from dask_ol2.objective.losses.base import Loss
from dask_ol2.objective.losses.squared import Squared
from dask_ol2.results import Result
from dask_ol2.settings import Settings
from dask_ol2.storage.location import PathLike

if TYPE_CHECKING:
    from dask_ol2.cluster.remote import Client


class Target(NamedTuple):
    source: Source  # (n, t)
    #: Of a classifier: its sorted labels, and each row's position among them.
    classes: Any = None
    codes: Any = None


class Training(NamedTuple):
    inputs: Inputs
    target: Target
    columns: ColumnNames
    target_name: str | None
    #: The target and the groups, as they are to be read if their rows are to match.
    y: Any
    groups: Any
    form: Form
    variants: Placed | None


# Dataclasses write the constructors that scikit-learn wants: every parameter named, and stored.
@dataclass(eq=False, repr=False, kw_only=True)
class Model(BaseEstimator):
    sequence: str | ArrayLike = "bh"
    fit_intercept: bool = True
    standardize: bool = False
    unpenalized: Sequence[int | str] | None = None
    positive: bool = False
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

    @property
    def penalty(self) -> str:
        """The kind of penalty, in scikit-learn's words: "l1", "l2" or "elasticnet".

        `SelectFromModel` keeps every feature that an "l1" model selects.
        """
        ratio = getattr(self, "l1_ratio_", self._ratio())
        if np.array_equiv(ratio, 1):
            return "l1"
        return "l2" if np.array_equiv(ratio, 0) else "elasticnet"

    def _target(self, y: Any, classes: Any) -> Target:
        raise NotImplementedError

    def _loss(self, classes: Any) -> Loss:
        return Squared()

    def _options(self) -> Options:
        return Options.among(vars(self))

    def _access(self) -> Access:
        return Access(self.storage_options, self.client)

    def _training(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        classes: Any = None,
        groups: Any = None,
        offset: Any = None,
    ) -> Training:
        described = X if isinstance(X, Described) else Described(X, None)
        X = described.matrix
        given = {MATRIX: X, TARGET: y, WEIGHTS: sample_weight, "groups": groups, OFFSET: offset}
        (rows, values, sample_weight, groups, offset), passes = paired(given, self.client)
        access = self._access()
        matrix, target = access.matrix(rows), self._target(values, classes)
        matrix.passes_spent += passes
        weights, columns = access.weights(sample_weight, matrix.shape[0]), columns_of(described)
        offset = None if offset is None else access.vector(offset, OFFSET)
        inputs = Inputs(matrix, target.source, weights, offset)
        variants = described.variants or variants_of(matrix)
        form = self._form(target, columns, variants, matrix.shape[1])
        return Training(inputs, target, columns, name_of(y), values, groups, form, variants)

    def _form(self, target: Target, columns: ColumnNames, variants: Placed | None, p: int) -> Form:
        known: list[Any] = []
        if self.unpenalized is not None:
            known = names.with_variants(columns.known, variants, p)
        free = checks.free_columns(self.unpenalized, p, known if any(known) else None)
        called = tuple(known[k] for k in free)
        loss, positive = self._loss(target.classes), checks.flag("positive", self.positive)
        return Form(loss, free, positive, names=() if None in called else called)

    def _for_folds(self, training: Training, splits: Sequence[Split]) -> Training:
        """What a search fits, once its folds are known to suit the loss."""
        return training

    def _keep_data(self, training: Training) -> None:
        """Record the data's shape and names. Call it last, so a failed fit changes nothing."""
        self.n_samples_seen_, self.n_features_in_ = training.inputs.matrix.shape
        self.target_name_ = training.target_name
        self.id_name_: str | None = None  # the command line's column of row labels
        self._preparation = PLAIN  # and how it read the file
        self._column_labels, self._variants = training.columns.labels, training.variants
        self._named_columns = training.columns.named
        self._has_offset = training.inputs.offset is not None
        self._in_memory = training.inputs.matrix.resident
        self.__dict__.pop("feature_names_in_", None)
        if training.columns.names is not None:
            self.feature_names_in_ = training.columns.names
        if training.target.classes is not None:
            self.classes_ = training.target.classes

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

    def _keep_fills(self, training: Training) -> None:
        """Record what a missing genotype call counted as, for each variant with a coefficient."""
        inputs = training.inputs
        if placed := with_fills(self.coef_, inputs.matrix, inputs.weights is not None):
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

    def _check_names(self, X: Any) -> None:
        if checked_as_stack(X, getattr(self, "feature_names_in_", self._column_labels)):
            return
        if (header := header_of(X)) is not None:
            validate_data(self, header, reset=False, skip_check_array=True)
            fitted = self._column_labels
            labels = columns_of(X).labels if fitted else None
            if fitted and labels and labels != fitted:
                k = next(k for k, label in enumerate(labels) if label != fitted[k])
                raise DataError(
                    f"The columns must be those of the fit, in the same order, but column {k} of "
                    f"X is {labels[k]}, where the fit had {fitted[k]}."
                )
        elif hasattr(self, "feature_names_in_") and not is_out_of_core(X):
            refuse_near_miss(X, MATRIX)
            validate_data(self, X, reset=False, skip_check_array=True)

    def _check_width(self, matrix: Source) -> None:
        if matrix.shape[1] != self.n_features_in_:
            raise DataError(
                f"X has {matrix.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )

    def _matrix(self, rows: Any) -> Source:
        matrix = self._access().matrix(rows)
        self._check_width(matrix)
        return matrix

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

    def _scores(self, matrix: Source, checks_unused: bool = True) -> Any:
        """Shape (n, t): a NumPy array for a matrix in memory or in HDF5, else a dask array."""
        coef = np.atleast_2d(np.asarray(self.coef_, dtype=np.float64))
        limit = parse_limit(self.memory_limit)
        scores = prediction.scores_of(matrix, coef, limit, checks_unused)
        return scores + np.array(self.intercept_)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """The state without the client, which is a live connection and cannot be pickled."""
        return {**super().__getstate__(), "client": None}

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(self.__getstate__(), memo), client=self.client)
        return twin

    def __sklearn_clone__(self) -> Self:
        bare = copy.copy(self)
        bare.client = None
        twin: Self = BaseEstimator.__sklearn_clone__(bare)
        twin.client = self.client
        return twin

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        shown = copy.copy(self)
        if isinstance(self.storage_options, Mapping):  # they may hold credentials
            shown.storage_options = dict.fromkeys(self.storage_options, "***")
        return str(BaseEstimator.__repr__(shown, N_CHAR_MAX))
