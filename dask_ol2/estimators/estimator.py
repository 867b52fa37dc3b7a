"""What models and the selector share: reading the data, its columns' names, and being copied."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from dask_ol2 import checks
from dask_ol2.arrays import Counts, Mask, Vector
from dask_ol2.data.inputs import MATRIX, OFFSET, TARGET, WEIGHTS, Inputs, is_out_of_core, paired
from dask_ol2.data.several import Several
from dask_ol2.data.sources.base import Source
from dask_ol2.data.sources.containers import name_of, refuse_near_miss
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.data.survival import Survival
from dask_ol2.datasets.preparation import PLAIN
from dask_ol2.errors import DataError
from dask_ol2.estimators import gathering, names
from dask_ol2.estimators.arguments import (
    Access,
    ColumnNames,
    Described,
    checked_as_stack,
    columns_of,
    header_of,
)
from dask_ol2.estimators.factors import factors_of
from dask_ol2.fitting.company import each_target
from dask_ol2.fitting.options import Options
from dask_ol2.genotypes.matching import variants_of
from dask_ol2.genotypes.variants import Placed
from dask_ol2.objective.form import Form
from dask_ol2.objective.losses.base import Loss
from dask_ol2.objective.losses.squared import Squared

if TYPE_CHECKING:
    from dask_ol2.cluster.remote import Client


class Target(NamedTuple):
    source: Source  # (n, t)
    #: Of a classifier: its sorted labels, and each row's position among them.
    classes: Any = None
    codes: Any = None
    #: Of a Cox model, whose `codes` are the events. Its loss holds the order of the times.
    survival: Survival | None = None
    loss: Loss | None = None
    #: Of least squares, if `y` has several columns.
    several: Several | None = None

    @classmethod
    def of_numbers(cls, y: Any, access: Access) -> "Target":
        """For least squares."""
        if (several := access.several(y)) is None:
            return cls(access.vector(y, TARGET))
        return cls(MemorySource(several.values, TARGET), several=several)


class Stratified(NamedTuple):
    """A Cox model's `y`, with its strata or None."""

    y: Any
    strata: Any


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
    #: What each class's sample weights have been multiplied by.
    class_weights: Vector | None = None
    #: Of one target among several: the rows that have it. The rest have no weight.
    present: Mask | None = None

    def rows(self, among: Counts | None = None) -> int:
        """How many rows have the target: of all, or of those that a fold counts."""
        if among is None:
            return self.inputs.matrix.shape[0] if self.present is None else int(self.present.sum())
        return int((among if self.present is None else among[self.present]).sum())


class Estimator(BaseEstimator):
    n_passes_: float
    unpenalized: Sequence[int | str] | None
    penalty_factor: Any
    client: "Client | None"
    storage_options: Mapping[str, Any] | None

    def _target(self, y: Any, classes: Any) -> Target:
        raise NotImplementedError

    def _loss(self, classes: Any) -> Loss:
        return Squared()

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
        given[TARGET], given["strata"] = y if isinstance(y, Stratified) else (y, None)
        (rows, values, sample_weight, groups, offset, strata), passes = paired(given, self.client)
        access, whole = self._access(), values if strata is None else Stratified(values, strata)
        matrix, target = access.matrix(rows), self._target(whole, classes)
        matrix.passes_spent += passes
        weights, columns = access.weights(sample_weight, matrix.shape[0]), columns_of(described)
        offset = None if offset is None else access.vector(offset, OFFSET)
        inputs = Inputs(matrix, target.source, weights, offset)
        variants = described.variants or variants_of(matrix)
        form = self._form(target, columns, variants, matrix.shape[1])
        return Training(
            inputs, target, columns, name_of(given[TARGET]), values, groups, form, variants
        )

    def _form(self, target: Target, columns: ColumnNames, variants: Placed | None, p: int) -> Form:
        known: list[Any] = []
        if self.unpenalized is not None or self.penalty_factor is not None:
            known = names.with_variants(columns.known, variants, p)
        free = checks.free_columns(self.unpenalized, p, known if any(known) else None)
        factors = None
        if self.penalty_factor is not None:
            factors = factors_of(self.penalty_factor, known)
            if (both := free[factors[free] == np.inf]).size:
                column = repr(str(known[both[0]])) if known[both[0]] else f"column {both[0]}"
                raise DataError(
                    f"{column} is unpenalized, and also left out by its penalty factor."
                )
            free = np.union1d(free, (factors == 0).nonzero()[0])
            factors[free] = 1.0
            if np.isfinite(factors).sum() == free.size:
                raise DataError("The penalty factors leave no column for the penalty.")
        called = tuple(known[k] for k in free)
        loss = target.loss or self._loss(target.classes)
        return Form(loss, free, names=() if None in called else called, factors=factors)

    def _fit_targets(
        self, training: Training, options: Options, fit: Callable[[Self, Training, Options], None]
    ) -> Self:
        """`fit` this estimator or, if there are several targets, a copy for each."""
        options = options.of_form(training.form)
        if (several := training.target.several) is None:
            fit(self, training, options)
            self.__dict__.pop("estimators_", None)
            return self
        bare = gathering.unfitted(self)

        def fit_one(target: int, inputs: Inputs, options: Options) -> Any:
            own, present = copy.copy(self), ~np.isnan(several.values[:, target])
            own.__dict__ = dict(bare)
            named = training._replace(target_name=several.names[target], present=present)
            fit(own, named._replace(inputs=inputs, target=Target(inputs.targets)), options)
            return own

        each = each_target(training.inputs, options, several.titles, fit_one)
        self.__dict__ = bare | gathering.gathered(each, training.rows())
        self._preparation = PLAIN
        self._keep_fills(training)
        for own in each:
            own.n_passes_, own._variants = self.n_passes_, self._variants
        return self

    def _keep_fills(self, training: Training) -> None:
        """Record what a missing genotype call counted as, where a prediction will need that."""

    def _keep_data(self, training: Training) -> None:
        """Record the data's shape and names. Call it last, so a failed fit changes nothing."""
        self.n_samples_seen_, self.n_features_in_ = training.rows(), training.inputs.matrix.shape[1]
        self.target_name_ = training.target_name
        self.id_name_: str | None = None  # the command line's column of row labels
        self._preparation = PLAIN  # and how it read the file
        self._column_labels, self._variants = training.columns.labels, training.variants
        self._named_columns = training.columns.named
        self._factors = copy.copy(training.form.factors)
        if self._factors is not None:
            self._factors[training.form.free] = 0.0
        self._has_offset = training.inputs.offset is not None
        self._in_memory = training.inputs.matrix.resident
        self.__dict__.pop("feature_names_in_", None)
        if training.columns.names is not None:
            self.feature_names_in_ = training.columns.names
        if training.target.classes is not None:
            self.classes_ = training.target.classes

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
