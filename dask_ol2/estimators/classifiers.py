"""The classifiers: least squares on ±1, then the sign, or one-versus-rest for more classes."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin

from dask_ol2.arrays import Indices
from dask_ol2.data.aliases import MatrixLike, Predictions, VectorLike
from dask_ol2.data.inputs import TARGET, Inputs
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.docstrings import filled
from dask_ol2.errors import DataError
from dask_ol2.estimators import labels, prediction
from dask_ol2.estimators.arguments import scoring_weights
from dask_ol2.estimators.base import Model
from dask_ol2.estimators.estimator import Target
from dask_ol2.estimators.search import CrossValidated
from dask_ol2.estimators.single import SingleFit


class Classifier(ClassifierMixin, Model):
    def _distinct(self, y: Any) -> tuple[Any, Indices]:
        """The classes, and each row's position among them."""
        if isinstance(y, labels.Coded):
            return y.distinct()
        return labels.distinct(self._access().labels(y))

    def _target(self, y: Any, classes: Any) -> Target:
        if classes is None:
            classes, codes = self._distinct(y)
        else:
            values = self._access().labels(y)
            codes = labels.positions_among(classes, values)
            if (codes < 0).any():
                row = int(codes.argmin())
                raise DataError(
                    f"y has the label {values[row]} at row {row} (counting from 0), which is not "
                    f"among the classes {classes}."
                )
        labels.check_classes(classes)
        source = MemorySource(labels.signs(codes, classes.size), TARGET)
        return Target(source, classes, codes)

    @filled
    def decision_function(self, X: MatrixLike) -> Predictions:
        """The scores from which `predict` picks a class. Those of logistic regression are log odds.

        Parameters
        ----------
        $X

        Returns
        -------
        scores : ndarray or dask array of shape (n_samples,) or (n_samples, n_classes)
            For two classes, a positive score means ``classes_[1]``. For more, the largest wins.
        $lazy

        Examples
        --------
        $example_labels
        >>> from dask_ol2 import OrderedElasticNetClassifier
        >>> model = OrderedElasticNetClassifier(0.1).fit(X, y)
        >>> np.sign(model.decision_function([[2, 0, 0, 0, 0], [-2, 0, 0, 0, 0]]))
        array([ 1., -1.])
        """
        scores = self._predicted(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    @filled
    def predict(self, X: MatrixLike) -> Predictions:
        """Predict the class of each row.

        Parameters
        ----------
        $X

        Returns
        -------
        predicted : ndarray or dask array of shape (n_samples,)
            Labels from `classes_`.
        $lazy

        Examples
        --------
        $example_labels
        >>> from dask_ol2 import OrderedElasticNetClassifier
        >>> model = OrderedElasticNetClassifier(0.1).fit(X, y)
        >>> model.predict([[2, 0, 0, 0, 0], [-2, 0, 0, 0, 0]]).tolist()
        ['up', 'down']
        """
        scores, classes = self._predicted(X), np.array(self.classes_)
        if isinstance(scores, np.ndarray):
            return prediction.labels(scores, classes)
        return scores.map_blocks(prediction.labels, classes=classes, drop_axis=1, meta=classes[:0])

    @filled
    def score(self, X: MatrixLike, y: VectorLike, sample_weight: VectorLike | None = None) -> float:
        """The accuracy: the weighted share of the rows whose class is predicted right.

        Parameters
        ----------
        $X
        $y
        $row_weight

        Returns
        -------
        score : float
            From 0 to 1.

        Examples
        --------
        $example_labels
        >>> from dask_ol2 import OrderedElasticNetClassifier
        >>> OrderedElasticNetClassifier(0.1).fit(X[:150], y[:150]).score(X[150:], y[150:]) > 0.8
        True
        """
        model = self._for_rows(X)
        (matrix, y, weights), access = model._to_score(X, y, sample_weight), self._access()
        codes = labels.positions_among(np.asarray(self.classes_), access.labels(y))
        inputs = Inputs(matrix, MemorySource(codes, TARGET), weights)
        if all(source.resident for source in inputs.sources):
            found = prediction.positions(model._scores(matrix))
            return float(np.average(found == codes, weights=scoring_weights(weights)))
        from dask_ol2.estimators.scoring import accuracy

        return accuracy(inputs, model._scores(matrix), access)


@filled
@dataclass(eq=False, repr=False, kw_only=True)
class OrderedElasticNetClassifier(Classifier, SingleFit):
    """A linear classifier with a mix of the ordered lasso and the ordered ridge penalties.

    $signs
    Each fit is that of `OrderedElasticNet`, and the classes share their reading of the data.

    $ranks

    On columns of unit variance, the default alpha makes all or nearly all the coefficients zero.
    Lower it, or let `OrderedElasticNetClassifierCV` choose.

    Parameters
    ----------
    $single_parameters
    $l1_ratio
    $relax

    Attributes
    ----------
    $classifier_attributes

    Examples
    --------
    $example_labels
    >>> from dask_ol2 import OrderedElasticNetClassifier
    >>> model = OrderedElasticNetClassifier(alpha=0.2).fit(X, y)
    >>> model.classes_.tolist(), np.flatnonzero(model.coef_).tolist()
    (['down', 'up'], [0])
    """

    l1_ratio: float = 0.5
    relax: float = 0.0

    def _ratio(self) -> float:
        return self.l1_ratio

    @filled
    def partial_fit(
        self,
        X: MatrixLike,
        y: VectorLike,
        classes: VectorLike | None = None,
        sample_weight: VectorLike | None = None,
    ) -> Self:
        """$more_rows

        Parameters
        ----------
        $X
        $y
        classes : array-like of shape (n_classes,), default=None
            Every label that will ever come. It is needed if the estimator is not yet fitted.
        $row_weight

        $returns_self

        Examples
        --------
        $example_labels
        >>> from dask_ol2 import OrderedElasticNetClassifier
        >>> model = OrderedElasticNetClassifier(0.1)
        >>> model = model.partial_fit(X[:120], y[:120], classes=["down", "up"])
        >>> model.partial_fit(X[120:], y[120:]).n_samples_seen_
        200
        """
        if classes is not None:
            classes = labels.distinct(self._access().labels(classes, "classes"), "classes")[0]
        if self.__sklearn_is_fitted__():
            known = np.asarray(self.classes_)
            if classes is not None and set(classes) != set(known):
                raise ValueError(f"classes is {classes}, but the earlier rows had {known}.")
            classes = known
        elif classes is None:
            raise ValueError("The first call of partial_fit needs classes: all the labels to come.")
        return self._fit_more(X, y, sample_weight, classes)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # at the default alpha
        return tags


@filled
@dataclass(eq=False, repr=False, kw_only=True)
class OrderedElasticNetClassifierCV(Classifier, CrossValidated):
    """`OrderedElasticNetClassifier`, with the penalty's strength chosen by cross-validation.

    $signs

    $ranks

    $search
    The error is that on the codes of ±1, averaged over the classes, which all get the same alpha.

    Parameters
    ----------
    $search_parameters
    $l1_ratios
    $relaxes

    Attributes
    ----------
    $search_attributes
    $classifier_attributes

    Examples
    --------
    $example_labels
    >>> from dask_ol2 import OrderedElasticNetClassifierCV
    >>> model = OrderedElasticNetClassifierCV(alphas=10).fit(X, y)
    >>> model.predict([[2, 0, 0, 0, 0], [-2, 0, 0, 0, 0]]).tolist()
    ['up', 'down']
    """

    l1_ratio: float | ArrayLike = 0.5
    relax: float | ArrayLike = 0.0

    def _ratio(self) -> Any:
        return self.l1_ratio
