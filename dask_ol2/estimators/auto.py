"""The estimators that choose their own penalty."""

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from dask_ol2 import checks
from dask_ol2.data.aliases import MatrixLike, Predictions, VectorLike
from dask_ol2.docstrings import filled
from dask_ol2.estimators import families, splitting
from dask_ol2.estimators.cox import SurvivalMethods, survival_target
from dask_ol2.estimators.estimator import Stratified, Target, Training
from dask_ol2.estimators.logistic import LogisticModel
from dask_ol2.estimators.metrics import in_memory
from dask_ol2.estimators.poisson import PoissonModel
from dask_ol2.estimators.regressors import r_squared_of
from dask_ol2.estimators.saved import cv_results
from dask_ol2.estimators.search import CrossValidated, Planned
from dask_ol2.fitting.auto import search_automatically
from dask_ol2.fitting.curves import scored
from dask_ol2.objective.losses.base import Loss
from dask_ol2.objective.losses.poisson import Poisson
from dask_ol2.objective.losses.squared import Squared
from dask_ol2.settings import Settings

#: Each penalty that is tried, as its `sequence` and `l1_ratio`. The ordered lasso wins where
#: groups of features matter, the plain one where very few do, and the ridge where most do.
PENALTIES = (("bh", 1.0), ("constant", 1.0), ("constant", 0.0))
#: The shares of the refit that are tried.
SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
#: The deviance of separable classes falls for ever. A fall by less than this share of the empty
#: model's deviance does not keep the search going.
NEGLIGIBLE = 1e-4
#: A refit of nearly separable classes is far too sure, and the folds can seldom show that. So none
#: is chosen where all the held-out deviance is less than the empty model's for so many rows.
LEAST_ROWS = 15


class Fixed(NamedTuple):
    """What the command line's flags have taken out of the search's hands."""

    sequence: str | None = None
    l1_ratio: float | None = None
    relax: tuple[float, ...] | None = None


@dataclass(eq=False, repr=False, kw_only=True)
class Automatic(CrossValidated):
    random_state: int | None = 0

    # These are not parameters here. The command line sets some of them for its flags.
    alphas: int | ArrayLike = field(default=100, init=False)
    sequence: str | ArrayLike = field(default="bh", init=False)
    fit_intercept: bool = field(default=True, init=False)
    standardize: bool = field(default=True, init=False)
    settings: Settings | None = field(default=None, init=False)
    q: float | ArrayLike = field(default=0.1, init=False)
    eps: float | None = field(default=None, init=False)
    patience: int | None = field(default=5, init=False)
    _fixed: Fixed = field(default=Fixed(), init=False)

    _errors_name: ClassVar[str] = "deviance_path"

    def _ratio(self) -> float:
        return 1.0

    def _splitter(self, training: Training) -> Any:
        if self.random_state is not None:
            checks.integer("random_state", self.random_state, 0)
        if self.cv is None or isinstance(self.cv, Integral):
            folds = splitting.FOLDS if self.cv is None else checks.integer("cv", self.cv, 2)
            return splitting.Shuffled(folds, self.random_state, training.target.codes is not None)
        return super()._splitter(training)

    def _penalties(self, training: Training) -> list[tuple[str, float]]:
        """A mixed one is that of a target with a deviation of 1, in the target's own units."""
        sequence, ratio, relax = self._fixed
        if ratio is not None and 0 < ratio < 1 and training.form.loss.is_quadratic:
            inputs, access = training.inputs, self._access()
            y, weights = (
                in_memory(source, 1.0, inputs.matrix.shape[0], access)
                for source in (inputs.targets, inputs.weights)
            )
            if (
                weights.min() >= 0
                and weights.any()
                and 0 < (spread := np.cov(y, aweights=weights, ddof=0)) < np.inf
            ):
                ratio /= ratio + (1 - ratio) / float(spread) ** 0.5
        pairs = [(sequence or own, r if ratio is None else ratio) for own, r in PENALTIES]
        return [pair for pair in dict.fromkeys(pairs) if pair[1] or not relax or 0 in relax]

    def _shares(self) -> tuple[float, ...]:
        return self._fixed.relax or SHARES

    def _search(self, plan: Planned) -> None:
        q, penalties = families.checked_q(self.q), self._penalties(plan.training)
        found = [self._family(plan, sequence, q, ratio) for sequence, ratio in penalties]
        if plan.training.target.classes is not None:
            least = 0 if self._fixed.relax else LEAST_ROWS
            plan = plan._replace(rules=replace(plan.rules, negligible=NEGLIGIBLE, least_rows=least))
        search, ranking = search_automatically(*plan.arguments([family for family, _ in found]))

        winner, (family, share, _) = ranking[0], search.chosen
        self._keep_search(plan, search, found[winner.family][1])
        self.q_, self.l1_ratio_, self.relax_ = q, penalties[winner.family][1], winner.relax
        self.alphas_, self._chosen_curve = search.table.alphas[family], 0
        self.deviance_path_ = search.table.errors[family, share]
        described = [
            {
                "alpha": each.alpha,
                "l1_ratio": ratio,
                "sequence": sequence,
                "q": q,
                "relax": each.relax,
            }
            for each in ranking
            for sequence, ratio in [penalties[each.family]]
        ]
        scores = -scored(np.array([each.losses for each in ranking]))
        sizes = [each.size for each in ranking]
        self.cv_results_ = cv_results(described, scores.mean(axis=1), scores.std(axis=1), sizes)
        self.best_params_ = dict(described[0])


@filled
@dataclass(eq=False, repr=False, kw_only=True)
class OrderedAutoRegressor(Automatic, PoissonModel, SurvivalMethods):
    """Linear, Poisson or Cox regression that chooses its penalty, and its strength, by itself.

    $automatic

    Parameters
    ----------
    $automatic_parameters
    loss : {"squared", "poisson", "cox"}, default="squared"
        "poisson" is for counts and rates. "cox" is for times to an event: `y`, `predict` and
        `score` are then those of `OrderedCoxRegression`, and there is `predict_survival`.

    Attributes
    ----------
    $automatic_attributes
    $regressor_attributes
    $several

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedAutoRegressor
    >>> OrderedAutoRegressor().fit(X, y).coef_.round(1)
    array([ 3., -2.,  0.,  0.,  0.])
    """

    loss: str = "squared"

    @property
    def _counts(self) -> bool:
        return checks.choice("loss", self.loss, ("squared", "poisson", "cox")) == "poisson"

    @property
    def _is_cox(self) -> bool:
        return self.loss == "cox"

    def _target(self, y: Any, classes: Any) -> Target:
        if self._is_cox:
            return survival_target(y, self._access())
        return super()._target(y, classes) if self._counts else Target.of_numbers(y, self._access())

    def _loss(self, classes: Any) -> Loss:
        return Poisson() if self._counts else Squared()

    def _check_offset(self, offset: Any, strata: Any = None) -> None:
        if strata is not None and not self._is_cox:
            raise ValueError("Strata need loss='cox'.")
        if not self._counts and offset is not None:
            raise ValueError(
                "An offset needs loss='poisson'. For least squares, subtract it from y."
            )

    @filled
    def fit(
        self,
        X: MatrixLike,
        y: VectorLike,
        sample_weight: VectorLike | None = None,
        groups: VectorLike | None = None,
        offset: VectorLike | None = None,
        strata: VectorLike | None = None,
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
            Only the Poisson loss takes one.
        $strata
            Only the Cox loss takes them.
        $routed

        $returns_self

        Raises
        ------
        $failures

        Examples
        --------
        $example_counts
        >>> from dask_ol2 import OrderedAutoRegressor
        >>> OrderedAutoRegressor(loss="poisson").fit(X, y).coef_[:2].round(1)
        array([ 0.5, -0.5])
        """
        self._check_offset(offset, strata)
        return self._fit(
            X, y if strata is None else Stratified(y, strata), sample_weight, groups, params, offset
        )

    @filled
    def predict(self, X: MatrixLike, offset: VectorLike | None = None) -> Predictions:
        """Predict the target of each row: its mean count for Poisson, and its log risk for Cox.

        Parameters
        ----------
        $X
        $offset
            Only the Poisson loss takes one.

        Returns
        -------
        predicted : ndarray or dask array of shape (n_samples,)
            The predictions. Several targets have a column each.
        $lazy

        Examples
        --------
        $example_data
        >>> from dask_ol2 import OrderedAutoRegressor
        >>> OrderedAutoRegressor().fit(X, y).predict([[1, 1, 0, 0, 0]]).round()
        array([1.])
        """
        self._check_offset(offset)
        return super().predict(X, offset) if self._counts else self._predicted_numbers(X)

    @filled
    def score(
        self,
        X: MatrixLike,
        y: VectorLike,
        sample_weight: VectorLike | None = None,
        offset: VectorLike | None = None,
        strata: VectorLike | None = None,
    ) -> float:
        """R² or, for the Poisson loss, D²: the share of the deviance that the predictions explain.

        For the Cox loss it is Harrell's C.

        Parameters
        ----------
        $X
        $y
        $row_weight
        $offset
            Only the Poisson loss takes one.
        strata : vector of shape (n_samples,), default=None
            For the Cox loss. If given, only rows of one stratum are compared.

        Returns
        -------
        score : float
            1 for perfect predictions, 0 for ones as good as the mean of `y`, and less for worse.

        Examples
        --------
        $example_data
        >>> from dask_ol2 import OrderedAutoRegressor
        >>> OrderedAutoRegressor().fit(X[:150], y[:150]).score(X[150:], y[150:]) > 0.99
        True
        """
        self._check_offset(offset, strata)
        if self._is_cox:
            return self._concordance(X, y, sample_weight, strata)
        if self._counts:
            return super().score(X, y, sample_weight, offset)
        return r_squared_of(self, X, y, sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        tags.target_tags.multi_output = self.loss == "squared"
        return tags


@filled
@dataclass(eq=False, repr=False, kw_only=True)
class OrderedAutoClassifier(Automatic, LogisticModel):
    """Logistic regression that chooses its penalty, and its strength, by itself.

    $automatic

    $classes

    Parameters
    ----------
    $automatic_class_parameters

    Attributes
    ----------
    $automatic_attributes
    $logistic_attributes

    Examples
    --------
    $example_labels
    >>> from dask_ol2 import OrderedAutoClassifier
    >>> OrderedAutoClassifier().fit(X, y).predict([[2, 0, 0, 0, 0], [-2, 0, 0, 0, 0]]).tolist()
    ['up', 'down']
    """
