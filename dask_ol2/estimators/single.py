"""Fitting at one alpha: all at once, or as rows arrive."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from dask_ol2 import checks
from dask_ol2.data.aliases import MatrixLike, VectorLike
from dask_ol2.design.moments import Moments
from dask_ol2.docstrings import filled
from dask_ol2.estimators.base import Model
from dask_ol2.estimators.estimator import Training
from dask_ol2.estimators.families import (
    check_relaxable,
    checked_q,
    checked_ratio,
    checked_relax,
    family_of,
    weights_of,
)
from dask_ol2.fitting.options import Options
from dask_ol2.fitting.targets import KEPT_FEATURES, KeptRows, fit_more_rows, fit_targets

_ONE_TARGET = "partial_fit takes one target. Give each of several an estimator of its own."


@dataclass(eq=False, repr=False)
class SingleFit(Model):
    alpha: float = 1.0
    _: KW_ONLY
    q: float = 0.1

    def _penalty(self) -> tuple[float, float, float, float]:
        alpha, ratio = checks.number("alpha", self.alpha), checked_ratio(self._ratio())
        check_relaxable([relax := checked_relax(self._relax())], [ratio])
        return alpha, checked_q(self.q), ratio, relax

    @filled
    def fit(self, X: MatrixLike, y: VectorLike, sample_weight: VectorLike | None = None) -> Self:
        """Fit the model to the data, forgetting any earlier fit.

        Parameters
        ----------
        $X
        $y
        $row_weight

        $returns_self

        Raises
        ------
        $failures

        Examples
        --------
        $example_data
        >>> from dask_ol2 import OrderedLasso
        >>> OrderedLasso(0.1).fit(X, y).converged_
        True
        """
        return self._fit(X, y, sample_weight)

    def _fit(self, X: Any, y: Any, sample_weight: Any, offset: Any = None) -> Self:
        options, fit = self._options(), partial(SingleFit._fit_one, penalty=self._penalty())
        return self._fit_targets(self._training(X, y, sample_weight, offset=offset), options, fit)

    def _fit_one(self, training: Training, options: Options, penalty: tuple[float, ...]) -> None:
        (alpha, q, ratio, relax), form = penalty, training.form
        ranks = form.ranks(training.inputs.matrix.shape[1])
        weights = weights_of(self.sequence, q, training.rows(), ranks)
        family = family_of(weights, ratio, self._per_weight, form)
        fitted = fit_targets(training.inputs, options, family, alpha, relax)
        self._keep_data(training)
        self._keep_fits(fitted.results, weights, fitted.features)
        self._keep_fills(training)
        self._keep_baseline(training, fitted.scores)
        self._moments = fitted.moments

    def _fit_more(self, X: Any, y: Any, sample_weight: Any, classes: Any = None) -> Self:
        options, (alpha, q, ratio, relax) = self._options(), self._penalty()
        before, guesses, seen = None, None, 0
        if hasattr(self, "estimators_"):
            raise ValueError(_ONE_TARGET)
        if self.__sklearn_is_fitted__():
            before, guesses = self._earlier_moments(), list(np.atleast_2d(self.coef_))
            seen = self.n_samples_seen_
            self._check_names(X)
        training = self._training(X, y, sample_weight, classes)
        (n, p), form = training.inputs.matrix.shape, training.form
        if training.target.several is not None:
            raise ValueError(_ONE_TARGET)
        if before is not None:
            self._check_width(training.inputs.matrix)
        weights = weights_of(self.sequence, q, seen + n, form.ranks(p))
        family = family_of(weights, ratio, self._per_weight, form)
        fitted = fit_more_rows(
            training.inputs, options.of_form(form), family, alpha, relax, before, guesses
        )
        if before is None:
            self._keep_data(training)
        self._keep_fits(fitted.results, weights, fitted.features)
        self._moments, self.n_samples_seen_ = fitted.moments, seen + n
        return self

    def _earlier_moments(self) -> Moments:
        moments: Moments | KeptRows | None = getattr(self, "_moments", None)
        if moments is not None:
            return moments.moments() if isinstance(moments, KeptRows) else moments
        cause = "a model file holds none"
        if hasattr(self, "_moments"):
            cause = (
                f"fit keeps them only from the gram strategy, for up to {KEPT_FEATURES:,} features "
                f"(this fit used {self.strategy_}, for {self.n_features_in_:,})"
            )
        raise ValueError(
            f"partial_fit needs the moments of the earlier rows, but {cause}. Start a new "
            "estimator, and give all the rows to its partial_fit."
        )
