"""Cox regression, for times to an event."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metaestimators import available_if

from dask_ol2.arrays import Indices, Matrix
from dask_ol2.data.aliases import MatrixLike, Predictions, VectorLike
from dask_ol2.data.blocks import checked_weights
from dask_ol2.data.inputs import MATRIX, TARGET, WEIGHTS, Inputs, paired
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.docstrings import filled
from dask_ol2.errors import DataError
from dask_ol2.estimators import labels
from dask_ol2.estimators.arguments import Access
from dask_ol2.estimators.base import Model
from dask_ol2.estimators.baseline import Baseline
from dask_ol2.estimators.concordance import concordance
from dask_ol2.estimators.estimator import Stratified, Target
from dask_ol2.estimators.metrics import in_memory
from dask_ol2.estimators.search import CrossValidated
from dask_ol2.estimators.single import SingleFit
from dask_ol2.fitting.forms import survival_of
from dask_ol2.objective.losses.cox import Cox
from dask_ol2.objective.losses.risk_sets import RiskSets

STRATA = "strata"


def _strata(strata: Any, access: Access, rows: int) -> Any:
    found = access.labels(strata, STRATA)
    if found.size != rows:
        raise DataError(f"The lengths differ: there are {rows} rows, but strata has {found.size}.")
    return found


def survival_target(y: Any, access: Access) -> Target:
    y, strata = y if isinstance(y, Stratified) else (y, None)
    found = survival_of(y, access.storage_options, access.client)
    if strata is not None:
        names, codes = labels.distinct(_strata(strata, access, found.times.size), STRATA)
        found = found._replace(strata=codes, labels=names)
    loss = Cox(RiskSets.of(found.times, found.strata))
    return Target(
        MemorySource(found.events, TARGET), None, found.events.astype(np.intp), found, loss
    )


class SurvivalMethods(Model):
    """For a model whose loss is Cox's, or may be."""

    _baseline: Baseline

    @property
    def _is_cox(self) -> bool:
        return True

    def _risks(self, matrix: Any) -> Any:
        scores = self._scores(matrix)[:, 0]
        return scores if isinstance(scores, np.ndarray) else self._access().compute(scores)[0]

    def _places(self, strata: Any, rows: int) -> Indices:
        known = self._baseline.labels
        if (strata is None) != (known is None):
            raise ValueError(
                "The model was fitted with strata, and each has its own curve. Pass strata."
                if strata is None
                else "The model was fitted with no strata. Leave strata out."
            )
        if known is None:
            return np.zeros(rows, np.intp)
        given = _strata(strata, self._access(), rows)
        places = labels.positions_among(np.array(known, object), given, STRATA)
        if places[row := int(places.argmin())] < 0:
            raise DataError(
                f"The fit had no stratum {given.tolist()[row]!r}, as row {row} has (counting from "
                "0)."
            )
        return places

    @available_if(lambda self: self._is_cox)
    @filled
    def predict_survival(
        self, X: MatrixLike, times: ArrayLike, strata: VectorLike | None = None
    ) -> Matrix:
        """Predict each row's survival curve, from Breslow's estimate of the baseline hazard.

        Parameters
        ----------
        $X
        times : array-like of shape (n_times,)
            Where to read the curves. They are flat after the last event of the fit.
        strata : vector of shape (n_samples,), default=None
            Each row's stratum, if the model was fitted with strata.

        Returns
        -------
        survival : ndarray of shape (n_samples, n_times)
            The probability that a row's event comes later than each time.

        Examples
        --------
        $example_survival
        >>> from dask_ol2 import OrderedCoxRegression
        >>> OrderedCoxRegression().fit(X, y).predict_survival(np.zeros((1, 5)), [0, 0.7]).round(1)
        array([[1. , 0.5]])
        """
        at = np.atleast_1d(np.asarray(times, np.float64))
        if at.ndim != 1 or not (at >= 0).all():
            raise ValueError(
                f"times must be a list of numbers that are not negative, got {times!r}."
            )
        model = self._for_rows(X)
        (X, strata), _ = paired({MATRIX: model._checked(X), STRATA: strata}, self.client)
        places = self._places(strata, (matrix := model._matrix(X)).shape[0])
        return self._baseline.survival(model._risks(matrix), at, places)

    def _concordance(self, X: Any, y: Any, sample_weight: Any, strata: Any) -> float:
        model, access = self._for_rows(X), self._access()
        given = {MATRIX: model._checked(X), TARGET: y, WEIGHTS: sample_weight, STRATA: strata}
        (X, y, sample_weight, strata), _ = paired(given, self.client)
        matrix, target = model._matrix(X), survival_target(Stratified(y, strata), access)
        inputs = Inputs(matrix, target.source, access.weights(sample_weight, matrix.shape[0]))
        weights = checked_weights(in_memory(inputs.weights, 1.0, matrix.shape[0], access)[:, None])
        assert isinstance(target.loss, Cox)
        found = concordance(target.loss.sets, target.codes, model._risks(matrix), weights)
        if np.isnan(found):
            raise DataError("There is no score: no event has another row that outlasted it.")
        return found


class CoxModel(SurvivalMethods):
    def _target(self, y: Any, classes: Any) -> Target:
        return survival_target(y, self._access())

    @filled
    def predict(self, X: MatrixLike) -> Predictions:
        """Predict the log risk of each row, ``X @ coef_``. A greater one means an earlier event.

        Parameters
        ----------
        $X

        Returns
        -------
        predicted : ndarray or dask array of shape (n_samples,)
            Only their differences mean anything: each is the log of a hazard ratio.
        $lazy

        Examples
        --------
        $example_survival
        >>> from dask_ol2 import OrderedCoxRegression
        >>> OrderedCoxRegression().fit(X, y).predict([[1, 0, 0, 0, 0]]).round()
        array([1.])
        """
        return self._predicted(X)[:, 0]

    @filled
    def score(
        self,
        X: MatrixLike,
        y: MatrixLike,
        sample_weight: VectorLike | None = None,
        strata: VectorLike | None = None,
    ) -> float:
        """Harrell's C: of the pairs of rows whose order is known, the share that it gets right.

        Parameters
        ----------
        $X
        $survival
        $row_weight
        strata : vector of shape (n_samples,), default=None
            If given, only rows of one stratum are compared.

        Returns
        -------
        score : float
            1 for a perfect order, and 0.5 for a random one.

        Examples
        --------
        $example_survival
        >>> from dask_ol2 import OrderedCoxRegression
        >>> OrderedCoxRegression().fit(X[:150], y[:150]).score(X[150:], y[150:]) > 0.7
        True
        """
        return self._concordance(X, y, sample_weight, strata)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


@filled
@dataclass(eq=False, repr=False)
class OrderedCoxRegression(CoxModel, SingleFit):
    """Cox regression with a mix of the ordered lasso and the ordered ridge penalties.

    With r for `l1_ratio`, it minimises::

        −Σ_i w_i log π_i / Σw + alpha Σ_k λ_k (r |β|_(k) + ½ (1 − r) |β|_(k)²)

    The first sum is over the events. π_i is row i's share of w exp(Xβ), among the rows of its
    stratum whose time is no earlier. That is Breslow's way with ties. β is `coef_`, w is
    `sample_weight` and λ is `sequence`, and |β|_(k) is the k-th largest magnitude in β.

    $ranks

    With ``sequence="constant"`` it is the model of glmnet, and of scikit-survival's Coxnet.

    Parameters
    ----------
    $cox_parameters
    $l1_ratio
    $relax

    Attributes
    ----------
    $cox_attributes

    Examples
    --------
    $example_survival
    >>> from dask_ol2 import OrderedCoxRegression
    >>> OrderedCoxRegression().fit(X, y).coef_[:2].round()
    array([ 1., -1.])
    """

    alpha: float = 0.01
    _: KW_ONLY
    l1_ratio: float = 0.5
    relax: float = 0.0
    fit_intercept: bool = field(default=False, init=False)

    def _ratio(self) -> float:
        return self.l1_ratio

    @filled
    def fit(
        self,
        X: MatrixLike,
        y: MatrixLike,
        sample_weight: VectorLike | None = None,
        strata: VectorLike | None = None,
    ) -> Self:
        """Fit the model to the times and events, forgetting any earlier fit.

        Parameters
        ----------
        $X
        $survival
        $row_weight
        $strata

        $returns_self

        Raises
        ------
        $failures

        Examples
        --------
        $example_survival
        >>> from dask_ol2 import OrderedCoxRegression
        >>> OrderedCoxRegression().fit(X, y, strata=np.arange(200) % 3).converged_
        True
        """
        return self._fit(X, Stratified(y, strata), sample_weight)


@filled
@dataclass(eq=False, repr=False, kw_only=True)
class OrderedCoxRegressionCV(CoxModel, CrossValidated):
    """`OrderedCoxRegression`, with the penalty's strength chosen by cross-validation.

    $ranks

    Cross-validation splits the rows into parts, called folds, with like shares of the events. At
    each alpha it fits without a fold. That fold's deviance is the deviance of all the rows less
    that of the others. The alpha that does best on average is then fitted on all the rows.

    Parameters
    ----------
    $cox_search_parameters
    $l1_ratios
    $relaxes

    Attributes
    ----------
    $deviance_attributes
    $cox_attributes

    Examples
    --------
    $example_survival
    >>> from dask_ol2 import OrderedCoxRegressionCV
    >>> OrderedCoxRegressionCV().fit(X, y).coef_[:2].round()
    array([ 1., -1.])
    """

    patience: int | None = 5
    l1_ratio: float | ArrayLike = 0.5
    relax: float | ArrayLike = 0.0
    fit_intercept: bool = field(default=False, init=False)

    _errors_name: ClassVar[str] = "deviance_path"

    def _ratio(self) -> Any:
        return self.l1_ratio

    @filled
    def fit(
        self,
        X: MatrixLike,
        y: MatrixLike,
        sample_weight: VectorLike | None = None,
        groups: VectorLike | None = None,
        strata: VectorLike | None = None,
        **params: Any,
    ) -> Self:
        """Choose the penalty by cross-validation, and then fit all the rows with it.

        Parameters
        ----------
        $X
        $survival
        $row_weight
        $groups
        $strata
        $routed

        $returns_self

        Raises
        ------
        $failures

        Examples
        --------
        $example_survival
        >>> from dask_ol2 import OrderedCoxRegressionCV
        >>> OrderedCoxRegressionCV(alphas=5, scoring="concordance").fit(X, y).score_path_.shape
        (5, 5)
        """
        return self._fit(X, Stratified(y, strata), sample_weight, groups, params)
