"""Poisson regression, for counts and rates."""

import traceback
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin

from dask_ol2.data.aliases import MatrixLike, Predictions, VectorLike
from dask_ol2.data.blocks import checked_vector
from dask_ol2.data.inputs import MATRIX, OFFSET, TARGET, WEIGHTS, Inputs, load, paired
from dask_ol2.data.sources.base import Source
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.docstrings import filled
from dask_ol2.errors import DataWarning, warn
from dask_ol2.estimators.arguments import scoring_weights
from dask_ol2.estimators.base import Model
from dask_ol2.estimators.estimator import Target
from dask_ol2.estimators.names import has_offset
from dask_ol2.estimators.null_deviance import NullModel, total_deviance
from dask_ol2.estimators.search import CrossValidated
from dask_ol2.estimators.single import SingleFit
from dask_ol2.objective.losses.base import Loss
from dask_ol2.objective.losses.poisson import Poisson
from dask_ol2.storage.tally import Tally

#: The modules of scikit-learn that call `predict` to compare the result with held-out counts.
_SCORERS = ("sklearn.metrics._scorer", "sklearn.model_selection._validation")
_OFFSET_FORGOTTEN = (
    "This model was fitted with an offset but is scored without one, so rates for an exposure of 1 "
    "are compared with counts. Pass offset to score. In cross_val_score or a search, call "
    "sklearn.set_config(enable_metadata_routing=True) and leave scoring unset. For another "
    "scoring, fit y / exposure with sample_weight=exposure, and no offset."
)


def _is_called_by_a_scorer() -> bool:
    """Whether a scikit-learn scorer is calling. It cannot pass an offset, though it needs one."""
    callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return any(module in _SCORERS for module in callers)


class PoissonModel(RegressorMixin, Model):
    # With metadata routing, an offset that is given reaches each of these with no request.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {OFFSET: True}
    __metadata_request__predict: ClassVar[dict[str, bool]] = {OFFSET: True}
    __metadata_request__score: ClassVar[dict[str, bool]] = {OFFSET: True}

    def _target(self, y: Any, classes: Any) -> Target:
        return Target(self._access().vector(y, TARGET))

    def _loss(self, classes: Any) -> Loss:
        return Poisson()

    def _opened(self, X: Any, given: dict[str, Any]) -> tuple[Source, list[Source | None]]:
        X = self._checked(X)
        (X, *rest), _ = paired({MATRIX: X, **given}, self.client)
        matrix, access = self._matrix(X), self._access()
        found = [
            access.weights(values, matrix.shape[0])
            if name == WEIGHTS or (values is None and name == OFFSET)
            else access.vector(values, name)
            for name, values in zip(given, rest, strict=True)
        ]
        for source in filter(None, found):
            Inputs(matrix, source, None)  # which compares the lengths
        return matrix, found

    def _loaded(self, source: Source) -> Any:
        compute = self._access().compute
        return checked_vector(load(source, Tally(), lambda v: compute(v)[0]), source.name)[:, 0]

    @filled
    def predict(self, X: MatrixLike, offset: VectorLike | None = None) -> Predictions:
        """Predict the mean count of each row, as ``exp(X @ coef_ + intercept_ + offset)``.

        Parameters
        ----------
        $X
        $offset
            Without it, a model that was fitted with one predicts the rate for an exposure of 1.

        Returns
        -------
        predicted : ndarray or dask array of shape (n_samples,)
            The predictions.
        $lazy

        Examples
        --------
        $example_counts
        >>> from dask_ol2 import OrderedPoissonRegressor
        >>> model = OrderedPoissonRegressor().fit(X, y)
        >>> (model.predict(X[:1], offset=np.log([10])) / model.predict(X[:1])).round()
        array([10.])
        """
        if offset is None:
            if has_offset(self) and _is_called_by_a_scorer():
                warn(_OFFSET_FORGOTTEN, DataWarning)
            return np.exp(self._predicted(X)[:, 0])
        model = self._for_rows(X)
        matrix, (added,) = model._opened(X, {OFFSET: offset})
        assert added is not None
        return np.exp(model._scores(matrix)[:, 0] + self._loaded(added))

    @filled
    def score(
        self,
        X: MatrixLike,
        y: VectorLike,
        sample_weight: VectorLike | None = None,
        offset: VectorLike | None = None,
    ) -> float:
        """D²: the share of the deviance that the predictions explain.

        Parameters
        ----------
        $X
        $y
        $row_weight
        $offset
            A model that was fitted with one warns if it is left out.

        Returns
        -------
        score : float
            1 for perfect predictions, 0 for ones as good as one rate for all rows, and less for
            worse.

        Examples
        --------
        $example_counts
        >>> from dask_ol2 import OrderedPoissonRegressor
        >>> OrderedPoissonRegressor().fit(X[:150], y[:150]).score(X[150:], y[150:]) > 0.5
        True
        """
        given = {TARGET: y, WEIGHTS: sample_weight, OFFSET: offset}
        model = self._for_rows(X)
        matrix, (target, weights, added) = model._opened(X, given)
        assert target is not None
        if offset is None and has_offset(self):
            warn(_OFFSET_FORGOTTEN, DataWarning)
        counts, scores = self._loaded(target), model._scores(matrix)[:, 0]
        Poisson().check(counts, 0)
        if not isinstance(scores, np.ndarray):
            (scores,) = self._access().compute(scores)
        w = scoring_weights(weights and MemorySource(self._loaded(weights), WEIGHTS))
        base = np.zeros(counts.size) if added is None else self._loaded(added)
        w = np.ones(counts.size) if w is None else w
        missed = total_deviance(counts, scores + base, w)
        spread = NullModel.of(counts, base, w).deviance
        return float(1 - missed / spread if spread else missed == 0)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


@filled
@dataclass(eq=False, repr=False)
class OrderedPoissonRegressor(PoissonModel, SingleFit):
    """Poisson regression with a mix of the ordered lasso and the ordered ridge penalties.

    With μ = exp(Xβ + c + offset), and r for `l1_ratio`, it minimises::

        Σ w (μ − y + y log(y / μ)) / Σw + alpha Σ_k λ_k (r |β|_(k) + ½ (1 − r) |β|_(k)²)

    $symbols

    With ``sequence="constant"`` and ``l1_ratio=0`` it is scikit-learn's `PoissonRegressor`.

    Parameters
    ----------
    $small_parameters
    $l1_ratio
    $relax

    Attributes
    ----------
    $regressor_attributes

    Examples
    --------
    $example_counts
    >>> from dask_ol2 import OrderedPoissonRegressor
    >>> OrderedPoissonRegressor().fit(X, y).coef_[:2].round(1)
    array([ 0.5, -0.5])
    """

    alpha: float = 0.01
    _: KW_ONLY
    l1_ratio: float = 0.5
    relax: float = 0.0

    def _ratio(self) -> float:
        return self.l1_ratio

    @filled
    def fit(
        self,
        X: MatrixLike,
        y: VectorLike,
        sample_weight: VectorLike | None = None,
        offset: VectorLike | None = None,
    ) -> Self:
        """Fit the model to counts or rates, forgetting any earlier fit.

        Parameters
        ----------
        $X
        $y
        $row_weight
        $offset

        $returns_self

        Raises
        ------
        $failures

        Examples
        --------
        $example_counts
        >>> from dask_ol2 import OrderedPoissonRegressor
        >>> years = np.full(200, 2.0)
        >>> OrderedPoissonRegressor().fit(X, y, offset=np.log(years)).converged_
        True
        """
        return self._fit(X, y, sample_weight, offset)


@filled
@dataclass(eq=False, repr=False, kw_only=True)
class OrderedPoissonRegressorCV(PoissonModel, CrossValidated):
    """`OrderedPoissonRegressor`, with the penalty's strength chosen by cross-validation.

    $ranks

    $deviance_search

    Parameters
    ----------
    $patient_parameters
    $l1_ratios
    $relaxes

    Attributes
    ----------
    $deviance_attributes
    $regressor_attributes

    Examples
    --------
    $example_counts
    >>> from dask_ol2 import OrderedPoissonRegressorCV
    >>> OrderedPoissonRegressorCV().fit(X, y).coef_[:2].round(1)
    array([ 0.5, -0.5])
    """

    patience: int | None = 5
    l1_ratio: float | ArrayLike = 0.5
    relax: float | ArrayLike = 0.0

    _errors_name: ClassVar[str] = "deviance_path"

    def _ratio(self) -> Any:
        return self.l1_ratio

    @filled
    def fit(
        self,
        X: MatrixLike,
        y: VectorLike,
        sample_weight: VectorLike | None = None,
        groups: VectorLike | None = None,
        offset: VectorLike | None = None,
        **params: Any,
    ) -> Self:
        """Choose the penalty by cross-validation, and then fit all the rows with it.

        Parameters
        ----------
        $X
        $y
        $row_weight
        $groups
        $offset
        $routed

        $returns_self

        Raises
        ------
        $failures

        Examples
        --------
        $example_counts
        >>> from dask_ol2 import OrderedPoissonRegressorCV
        >>> OrderedPoissonRegressorCV(alphas=5).fit(X, y, offset=np.zeros(200)).deviance_path_.shape
        (5, 5)
        """
        return self._fit(X, y, sample_weight, groups, params, offset)
