"""Logistic regression: probabilities of two classes or, by the multinomial loss, of more."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from dask_ol2.arrays import Indices, Mask, Vector
from dask_ol2.data.aliases import MatrixLike, Predictions
from dask_ol2.data.blocks import checked_weights
from dask_ol2.data.inputs import TARGET, WEIGHTS, load
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.design.study import Split
from dask_ol2.docstrings import filled
from dask_ol2.errors import DataWarning, warn
from dask_ol2.estimators import labels, prediction
from dask_ol2.estimators.classifiers import Classifier
from dask_ol2.estimators.estimator import Target, Training
from dask_ol2.estimators.search import CrossValidated
from dask_ol2.estimators.single import SingleFit
from dask_ol2.fitting.workspace import Features
from dask_ol2.objective.losses.base import Loss
from dask_ol2.objective.losses.logistic import Logistic
from dask_ol2.objective.losses.multinomial import Multinomial
from dask_ol2.results import Result
from dask_ol2.storage.tally import Tally

#: A class with no weight, as after a bootstrap, has no best intercept: the lower, the better. It is
#: given this share of the total weight, and so about this probability. A smaller share would be
#: lost in rounding, and a larger one would move the objective by more than a tight `tol`.
TRACE = 1e-12
#: A class counts as having no weight below this share. One that was given `TRACE` stays above it in
#: any fold.
WEIGHTLESS = TRACE / 50


def _weightless(codes: Indices, weights: Vector) -> Mask:
    """Whether each class has next to no weight."""
    return np.asarray(np.bincount(codes, weights) < WEIGHTLESS * weights.sum())


def _with_traces(codes: Indices, weights: Vector, weightless: Mask) -> Vector:
    """The weights, with the share `TRACE` spread over the rows of each weightless class."""
    traces = weightless * TRACE * weights.sum() / np.bincount(codes)
    return np.asarray(weights + traces[codes])


def _with_weights(training: Training, weights: Vector) -> Training:
    inputs = replace(training.inputs, weights=MemorySource(weights, WEIGHTS))
    return training._replace(inputs=inputs)


def _by_class(class_weight: Any, classes: Any, totals: Vector) -> Vector:
    if isinstance(class_weight, str) and class_weight == "balanced":
        return totals.sum() / (np.count_nonzero(totals) * np.where(totals > 0, totals, np.inf))
    if not isinstance(class_weight, Mapping):
        raise ValueError(
            f"class_weight must be 'balanced', a dict from class to weight, or None, got "
            f"{class_weight!r}."
        )
    known = classes.tolist()
    # As in scikit-learn, a class that is absent is no fault if those present are all listed.
    unknown = [label for label in class_weight if label not in known]
    if unknown and not all(label in class_weight for label in known):
        raise ValueError(
            f"class_weight has {unknown[0]!r}, which is not among the classes {known}."
        )
    for label, weight in class_weight.items():
        if not (isinstance(weight, Real) and 0 < float(weight) < np.inf):
            raise ValueError(f"class_weight must be positive, but has {weight!r} for {label!r}.")
    return np.array([class_weight.get(label, 1.0) for label in known], dtype=np.float64)


@dataclass(eq=False, repr=False, kw_only=True)
class LogisticModel(Classifier):
    class_weight: Mapping[Any, float] | str | None = None

    def _target(self, y: Any, classes: Any) -> Target:
        classes, codes = self._distinct(y)
        labels.check_classes(classes)
        small = codes.astype(np.min_scalar_type(classes.size))
        return Target(MemorySource(small, TARGET), classes, codes)

    def _loss(self, classes: Any) -> Loss:
        return Logistic() if classes.size == 2 else Multinomial(classes.size)

    def _training(self, *arguments: Any, **options: Any) -> Training:
        training = super()._training(*arguments, **options)
        (_, classes, codes, *_), weights = training.target, self._row_weights(training)
        if not weights.any():  # which the fit refuses
            return training
        if self.class_weight is not None:
            totals = np.bincount(codes, weights).astype(np.float64)
            by_class = _by_class(self.class_weight, classes, totals)
            weights = weights * by_class[codes]
            training = _with_weights(training, weights)._replace(
                class_weights=by_class + (by_class == 0)
            )
        if (weightless := _weightless(codes, weights)).any():
            training = _with_weights(training, _with_traces(codes, weights, weightless))
        return training

    def _for_folds(self, training: Training, splits: Sequence[Split]) -> Training:
        _, classes, codes, *_ = training.target
        labels.check_folds(classes, codes, [split.train for split in splits])
        if training.inputs.weights is None:
            return training
        weights = self._row_weights(training)
        weightless = np.any([_weightless(codes, weights * s.train) for s in splits], axis=0)
        if not weightless.any():
            return training
        warn(
            f"The class {classes.tolist()[weightless.argmax()]!r} has no weight in the training "
            "rows of a fold, so that fold's test deviance is large at every alpha.",
            DataWarning,
        )
        return _with_weights(training, _with_traces(codes, weights, weightless))

    def _row_weights(self, training: Training) -> Vector:
        source, compute = training.inputs.weights, self._access().compute
        if source is None:
            return np.ones(training.inputs.matrix.shape[0])
        return checked_weights(load(source, Tally(), lambda v: compute(v)[0]))

    def _keep_fits(self, results: Sequence[Result], sequence: Vector, features: Features) -> None:
        super()._keep_fits(results, sequence, features)
        self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.ravel(self.intercept_)

    def _by_rows(self, X: MatrixLike, function: Any) -> Predictions:
        scores = self._predicted(X)
        if isinstance(scores, np.ndarray):
            return function(scores)
        return scores.map_blocks(
            function, chunks=(scores.chunks[0], len(self.classes_)), meta=scores._meta
        )

    @filled
    def predict_proba(self, X: MatrixLike) -> Predictions:
        """The probability of each class, for each row.

        Parameters
        ----------
        $X

        Returns
        -------
        probabilities : ndarray or dask array of shape (n_samples, n_classes)
            In the order of `classes_`.
        $lazy

        Examples
        --------
        $example_labels
        >>> from dask_ol2 import OrderedLogisticRegression
        >>> OrderedLogisticRegression().fit(X, y).predict_proba([[3, 0, 0, 0, 0]]).round(2)
        array([[0., 1.]])
        """
        return self._by_rows(X, prediction.probabilities)

    @filled
    def predict_log_proba(self, X: MatrixLike) -> Predictions:
        """The logarithm of `predict_proba`, which keeps its digits where that would be 0.

        Parameters
        ----------
        $X

        Returns
        -------
        logarithms : ndarray or dask array of shape (n_samples, n_classes)
            In the order of `classes_`.
        $lazy

        Examples
        --------
        $example_labels
        >>> from dask_ol2 import OrderedLogisticRegression
        >>> model = OrderedLogisticRegression().fit(X, y)
        >>> np.allclose(np.exp(model.predict_log_proba(X)), model.predict_proba(X))
        True
        """
        return self._by_rows(X, prediction.log_probabilities)


@filled
@dataclass(eq=False, repr=False)
class OrderedLogisticRegression(LogisticModel, SingleFit):
    """Logistic regression with a mix of the ordered lasso and the ordered ridge penalties.

    With r for `l1_ratio`, it minimises::

        Σ w (−log probability of y) / Σw + alpha Σ_k λ_k (r |β|_(k) + ½ (1 − r) |β|_(k)²)

    $symbols

    $classes
    With ``sequence="constant"`` it is scikit-learn's `LogisticRegression`, at C = 1 / (alpha Σw).

    Parameters
    ----------
    $small_parameters
    $class_weight
    $l1_ratio
    $relax

    Attributes
    ----------
    $logistic_attributes

    Examples
    --------
    $example_labels
    >>> from dask_ol2 import OrderedLogisticRegression
    >>> model = OrderedLogisticRegression(alpha=0.05).fit(X, y)
    >>> model.classes_.tolist(), np.flatnonzero(model.coef_).tolist()
    (['down', 'up'], [0])
    """

    alpha: float = 0.01
    _: KW_ONLY
    l1_ratio: float = 0.5
    relax: float = 0.0

    def _ratio(self) -> float:
        return self.l1_ratio


@filled
@dataclass(eq=False, repr=False, kw_only=True)
class OrderedLogisticRegressionCV(LogisticModel, CrossValidated):
    """`OrderedLogisticRegression`, with the penalty's strength chosen by cross-validation.

    $classes

    $ranks

    $deviance_search

    Parameters
    ----------
    $patient_parameters
    $class_weight
    $l1_ratios
    $relaxes

    Attributes
    ----------
    $deviance_attributes
    $logistic_attributes

    Examples
    --------
    $example_labels
    >>> from dask_ol2 import OrderedLogisticRegressionCV
    >>> model = OrderedLogisticRegressionCV(alphas=10).fit(X, y)
    >>> model.predict([[2, 0, 0, 0, 0], [-2, 0, 0, 0, 0]]).tolist()
    ['up', 'down']
    """

    patience: int | None = 5
    l1_ratio: float | ArrayLike = 0.5
    relax: float | ArrayLike = 0.0

    _errors_name: ClassVar[str] = "deviance_path"

    def _ratio(self) -> Any:
        return self.l1_ratio
