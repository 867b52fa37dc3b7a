"""The regressors: the ordered ridge, lasso and elastic net, each also cross-validated."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from dask_ol2.data.aliases import MatrixLike, Predictions, VectorLike
from dask_ol2.data.blocks import checked_vector, checked_weights
from dask_ol2.data.inputs import TARGET, Inputs, load
from dask_ol2.data.sources.base import Source
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.docstrings import filled
from dask_ol2.errors import DataError, listed
from dask_ol2.estimators.arguments import NO_WEIGHT, scoring_weights
from dask_ol2.estimators.base import Model
from dask_ol2.estimators.estimator import Target
from dask_ol2.estimators.gathering import members, target_names
from dask_ol2.estimators.metrics import in_memory
from dask_ol2.estimators.search import CrossValidated
from dask_ol2.estimators.single import SingleFit
from dask_ol2.storage.tally import Tally


def _mean_r_squared(model: Model, matrix: Source, y: Any, weights: Source | None) -> float:
    """Of several targets, each on the rows that have it."""
    access, wanted = model._access(), [own.target_name_ for own in members(model)]
    several = access.several(y)
    if several is None or len(several.names) != len(wanted):
        raise DataError(f"The model has {len(wanted)} targets, so y needs a column for each.")
    if None not in (*several.names, *wanted) and list(several.names) != wanted:
        raise DataError(
            f"The targets must be those of the fit, in order: {listed(target_names(model))}."
        )
    Inputs(matrix, MemorySource(several.values, TARGET), weights)
    scores = model._scores(matrix)
    scores = scores if isinstance(scores, np.ndarray) else access.compute(scores)[0]
    given = checked_weights(in_memory(weights, 1.0, matrix.shape[0], access)[:, None])
    found = []
    for values, predicted in zip(several.values.T, scores.T, strict=True):
        if not given[rows := ~np.isnan(values)].any():
            raise DataError(NO_WEIGHT)
        found.append(r2_score(values[rows], predicted[rows], sample_weight=given[rows]))
    return float(np.mean(found))


def r_squared_of(fitted: Model, X: Any, y: Any, sample_weight: Any) -> float:
    model = fitted._for_rows(X)
    (matrix, y, weights), access = model._to_score(X, y, sample_weight), fitted._access()
    if hasattr(model, "estimators_"):
        return _mean_r_squared(model, matrix, y, weights)
    inputs = Inputs(matrix, access.vector(y, TARGET), weights)
    if all(source.resident for source in inputs.sources):
        values = checked_vector(load(inputs.targets, Tally()), TARGET)
        given = scoring_weights(weights)
        return float(r2_score(values, model._scores(matrix), sample_weight=given))
    from dask_ol2.estimators.scoring import r_squared

    return r_squared(inputs, model._scores(matrix), access)


class Regressor(RegressorMixin, Model):
    def _target(self, y: Any, classes: Any) -> Target:
        return Target.of_numbers(y, self._access())

    @filled
    def predict(self, X: MatrixLike) -> Predictions:
        """Predict the target of each row, as ``X @ coef_ + intercept_``.

        Parameters
        ----------
        $X

        Returns
        -------
        predicted : ndarray or dask array of shape (n_samples,)
            The predictions. Several targets have a column each.
        $lazy

        Examples
        --------
        $example_data
        >>> from dask_ol2 import OrderedRidge
        >>> OrderedRidge().fit(X, y).predict([[1, 0, 0, 0, 0], [0, 1, 0, 0, 0]]).round()
        array([ 3., -2.])
        """
        return self._predicted_numbers(X)

    @filled
    def score(self, X: MatrixLike, y: VectorLike, sample_weight: VectorLike | None = None) -> float:
        """R²: the share of the target's variance that the predictions explain.

        For several targets it is the mean of theirs, each on the rows that have it.

        Parameters
        ----------
        $X
        $y
        $row_weight

        Returns
        -------
        score : float
            1 for perfect predictions, 0 for ones as good as the mean of `y`, and less for worse.

        Examples
        --------
        $example_data
        >>> from dask_ol2 import OrderedRidge
        >>> OrderedRidge().fit(X[:150], y[:150]).score(X[150:], y[150:]) > 0.99
        True
        """
        return r_squared_of(self, X, y, sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class PlainRegressor(Regressor, SingleFit):
    @filled
    def partial_fit(
        self, X: MatrixLike, y: VectorLike, sample_weight: VectorLike | None = None
    ) -> Self:
        """$more_rows

        Parameters
        ----------
        $X
        $y
        $row_weight

        $returns_self

        Examples
        --------
        $example_data
        >>> from dask_ol2 import OrderedLasso
        >>> model = OrderedLasso(0.1).partial_fit(X[:120], y[:120]).partial_fit(X[120:], y[120:])
        >>> np.allclose(model.coef_, OrderedLasso(0.1).fit(X, y).coef_, atol=1e-3)
        True
        """
        return self._fit_more(X, y, sample_weight)


@filled
@dataclass(eq=False, repr=False, kw_only=True)
class OrderedRidge(PlainRegressor):
    """Linear regression with an ordered ridge penalty, which shrinks large coefficients most.

    It minimises::

        ½ Σ w (y − Xβ − c)² + ½ alpha Σ_k λ_k |β|_(k)²

    $symbols

    It does not select features. With ``sequence="constant"`` it is scikit-learn's `Ridge`.

    Parameters
    ----------
    $single_parameters

    Attributes
    ----------
    $regressor_attributes
    $several

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedRidge
    >>> OrderedRidge(alpha=1.0).fit(X, y).coef_[:2].round(1)
    array([ 3., -2.])
    """

    _per_weight: ClassVar[bool] = False

    def _ratio(self) -> float:
        return 0.0


@filled
@dataclass(eq=False, repr=False, kw_only=True)
class OrderedLasso(PlainRegressor):
    """Linear regression with an ordered lasso penalty (SLOPE), which selects features.

    It minimises::

        Σ w (y − Xβ − c)² / 2Σw + alpha Σ_k λ_k |β|_(k)

    $symbols

    Weak features get a coefficient of exactly zero. With ``sequence="constant"`` it is
    scikit-learn's `Lasso`.

    Parameters
    ----------
    $single_parameters
    $relax

    Attributes
    ----------
    $regressor_attributes
    $several

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedLasso
    >>> np.flatnonzero(OrderedLasso(alpha=0.1).fit(X, y).coef_).tolist()
    [0, 1]
    """

    relax: float = 0.0

    def _ratio(self) -> float:
        return 1.0


@filled
@dataclass(eq=False, repr=False, kw_only=True)
class OrderedElasticNet(PlainRegressor):
    """Linear regression with a mix of the ordered lasso and the ordered ridge penalties.

    With r for `l1_ratio`, it minimises::

        Σ w (y − Xβ − c)² / 2Σw + alpha Σ_k λ_k (r |β|_(k) + ½ (1 − r) |β|_(k)²)

    $symbols

    With ``sequence="constant"`` it is scikit-learn's `ElasticNet`.

    Parameters
    ----------
    $single_parameters
    $l1_ratio
    $relax

    Attributes
    ----------
    $regressor_attributes
    $several

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedElasticNet
    >>> np.flatnonzero(OrderedElasticNet(alpha=0.1, l1_ratio=0.9).fit(X, y).coef_).tolist()
    [0, 1]
    """

    l1_ratio: float = 0.5
    relax: float = 0.0

    def _ratio(self) -> float:
        return self.l1_ratio


@filled
@dataclass(eq=False, repr=False, kw_only=True)
class OrderedRidgeCV(Regressor, CrossValidated):
    """`OrderedRidge`, with the penalty's strength, alpha, chosen by cross-validation.

    $ranks

    $search

    Parameters
    ----------
    $search_parameters

    Attributes
    ----------
    $search_attributes
    $regressor_attributes
    $several

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedRidgeCV
    >>> OrderedRidgeCV(alphas=[0.1, 10, 1000]).fit(X, y).alpha_
    0.1
    """

    _per_weight: ClassVar[bool] = False

    def _ratio(self) -> float:
        return 0.0


@filled
@dataclass(eq=False, repr=False, kw_only=True)
class OrderedLassoCV(Regressor, CrossValidated):
    """`OrderedLasso` (SLOPE), with the penalty's strength, alpha, chosen by cross-validation.

    $ranks

    $search

    Parameters
    ----------
    $search_parameters
    $relaxes

    Attributes
    ----------
    $search_attributes
    $regressor_attributes
    $several

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedLassoCV
    >>> model = OrderedLassoCV(alphas=[0.02, 0.2, 2.0]).fit(X, y)
    >>> model.alpha_, np.flatnonzero(model.coef_).tolist()
    (0.02, [0, 1])
    """

    relax: float | ArrayLike = 0.0

    def _ratio(self) -> float:
        return 1.0


@filled
@dataclass(eq=False, repr=False, kw_only=True)
class OrderedElasticNetCV(Regressor, CrossValidated):
    """`OrderedElasticNet`, with the penalty's strength, alpha, chosen by cross-validation.

    $ranks

    $search

    Parameters
    ----------
    $search_parameters
    $l1_ratios
    $relaxes

    Attributes
    ----------
    $search_attributes
    $regressor_attributes
    $several

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedElasticNetCV
    >>> model = OrderedElasticNetCV(alphas=10, l1_ratio=[0.1, 0.9]).fit(X, y)
    >>> model.l1_ratio_, model.mse_path_.shape
    (0.9, (2, 10, 5))
    """

    l1_ratio: float | ArrayLike = 0.5
    relax: float | ArrayLike = 0.0

    def _ratio(self) -> Any:
        return self.l1_ratio
