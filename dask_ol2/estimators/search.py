"""Fitting with alpha, q, l1_ratio and relax chosen by cross-validation."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import product
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.utils.metadata_routing import UNUSED, MetadataRouter, MethodMapping

from dask_ol2 import checks
from dask_ol2.arrays import Vector
from dask_ol2.data.aliases import MatrixLike, VectorLike
from dask_ol2.data.inputs import Inputs
from dask_ol2.design.study import Split
from dask_ol2.docstrings import filled
from dask_ol2.estimators import families
from dask_ol2.estimators.base import Model
from dask_ol2.estimators.estimator import Training
from dask_ol2.estimators.families import checked_q, checked_ratio, family_of, is_among, weights_of
from dask_ol2.estimators.held_out import HeldOut, Report
from dask_ol2.estimators.metrics import checked_scoring
from dask_ol2.estimators.splitting import FOLDS, Splitter, splits_of, splitter_of
from dask_ol2.fitting.family import Family
from dask_ol2.fitting.grid import Grid
from dask_ol2.fitting.options import Options
from dask_ol2.fitting.search import Search, Wanted, cross_validate
from dask_ol2.fitting.searcher import Rules


def _candidates(
    name: str, given: Any, check: Callable[[Any], float]
) -> tuple[list[float], tuple[int, ...]]:
    """The checked values, and the axis that they add to the results: none for a plain number."""
    if isinstance(given, str) or not np.iterable(given):
        return [check(given)], ()
    values = [check(value) for value in given]
    if not values:
        raise ValueError(f"{name} must be a number or a list of numbers, got an empty list.")
    return values, (len(values),)


class Planned(NamedTuple):
    """A search's arguments, checked."""

    training: Training
    options: Options
    splits: Sequence[Split]
    rules: Rules
    one_standard_error: bool
    held_out: HeldOut

    def arguments(
        self, penalties: Sequence[Family]
    ) -> tuple[Inputs, Options, Sequence[Family], Sequence[Split], Rules, bool, Wanted]:
        """Of `cross_validate`."""
        data = self.training.inputs, self.options, penalties, self.splits
        return *data, self.rules, self.one_standard_error, self.held_out.wanted()


@dataclass(eq=False, repr=False)
class CrossValidated(Model):
    alphas: int | ArrayLike = 100
    _: KW_ONLY
    q: float | ArrayLike = 0.1
    cv: int | Splitter | Iterable[tuple[ArrayLike, ArrayLike]] | None = FOLDS
    scoring: str | None = None
    selection: str = "min"
    eps: float | None = None
    patience: int | None = None

    #: The attribute that holds the test errors, less its underscore.
    _errors_name: ClassVar[str] = "mse_path"

    @filled
    def fit(
        self,
        X: MatrixLike,
        y: VectorLike,
        sample_weight: VectorLike | None = None,
        groups: VectorLike | None = None,
        **params: Any,
    ) -> Self:
        """Choose the penalty by cross-validation, and then fit all the rows with it.

        The folds, the alphas and that last fit share their reading of the data.

        Parameters
        ----------
        $X
        $y
        $row_weight
        $groups
        $routed

        $returns_self

        Raises
        ------
        $failures

        Examples
        --------
        $example_data
        >>> from dask_ol2 import OrderedLassoCV
        >>> patients = np.arange(200) // 10
        >>> OrderedLassoCV(alphas=10, cv=4).fit(X, y, groups=patients).mse_path_.shape
        (10, 4)
        """
        return self._fit(X, y, sample_weight, groups, params)

    def _fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        groups: Any,
        params: dict[str, Any],
        offset: Any = None,
        report: Report | None = None,
    ) -> Self:
        options, grid, access = self._options(), Grid.checked(self.alphas, self.eps), self._access()
        cautious = checks.choice("selection", self.selection, ("min", "1se")) == "1se"
        patience = None if self.patience is None else checks.integer("patience", self.patience)
        rules, routed = Rules(grid, patience, self._shares()), self._routed(sample_weight, params)
        training = self._training(
            X, y, sample_weight, groups=routed.pop("groups", groups), offset=offset
        )
        scoring = checked_scoring(self.scoring, training.target)
        splits = splits_of(self._splitter(training), X, training, access, routed)

        def search(model: Self, training: Training, options: Options) -> None:
            training = model._for_folds(training, splits)
            held_out = HeldOut(training, splits, access, self.fit_intercept, scoring, report)
            own = replace(rules, scorer=held_out.scorer())
            model._search(Planned(training, options, splits, own, cautious, held_out))

        return self._fit_targets(training, options, search)

    def _shares(self) -> tuple[float, ...]:
        """Those of the refit that are tried. It checks all the lists, before any data is read."""
        _candidates("q", self.q, checked_q)
        ratios = _candidates("l1_ratio", self._ratio(), checked_ratio)[0]
        shares = _candidates("relax", self._relax(), families.checked_relax)[0]
        families.check_relaxable(shares, ratios)
        return tuple(shares)

    def _search(self, plan: Planned) -> None:
        qs, q_axis = _candidates("q", self.q, checked_q)
        ratios, ratio_axis = _candidates("l1_ratio", self._ratio(), checked_ratio)
        shares, relax_axis = _candidates("relax", self._relax(), families.checked_relax)
        pairs = list(product(qs, ratios))
        found = [self._family(plan, self.sequence, *pair) for pair in pairs]
        if len(qs) > 1 and not is_among(self.sequence, families.BY_Q):
            raise ValueError(
                f"q is a list to search, but it shapes only the sequences "
                f"{', '.join(map(repr, families.BY_Q))}. Give one q, or one of those."
            )
        search = cross_validate(*plan.arguments([family for family, _ in found]))

        table, (family, share, _) = search.table, search.chosen
        self._keep_search(plan, search, found[family][1])
        self.q_, self.l1_ratio_ = pairs[family]
        self.relax_ = shares[share] if self.l1_ratio_ else 0.0
        shape = *q_axis, *ratio_axis, *relax_axis, table.alphas.shape[1]
        self.alphas_ = table.alphas.repeat(len(shares), axis=0).reshape(shape)
        self._chosen_curve = family * len(shares) + share
        setattr(self, f"{self._errors_name}_", table.errors.reshape(*shape, -1))
        self.score_path_ = None if table.scores is None else table.scores.reshape(*shape, -1)

    def _splitter(self, training: Training) -> Any:
        return splitter_of(self.cv, training.target.codes is not None, training.groups is not None)

    def _family(
        self, plan: Planned, sequence: Any, q: float, ratio: float
    ) -> tuple[Family, Vector]:
        """With its λ on all the rows."""
        training, form = plan.training, plan.training.form
        p = form.ranks(training.inputs.matrix.shape[1])
        weights = weights_of(sequence, q, training.rows(), p)
        sizes = [
            training.rows(s.train) for s in plan.splits if is_among(sequence, families.BY_ROWS)
        ]
        of_folds = [weights_of(sequence, q, size, p) for size in sizes]
        return family_of(weights, ratio, self._per_weight, form, of_folds), weights

    def _keep_search(self, plan: Planned, search: Search, sequence: Vector) -> None:
        scores = plan.held_out.on_folds(search), plan.held_out.on_tested_rows(search)
        self._keep_data(plan.training)
        self._keep_fits(search.results, sequence, search.features)
        self._keep_fills(plan.training)
        self._keep_baseline(plan.training, search.on_rows and search.on_rows.model)
        self.alpha_ = float(search.table.alphas[search.chosen.family, search.chosen.alpha])
        self.coef_path_ = search.coef_path.reshape(*self.coef_.shape, -1)
        self._held_out, self._tested = scores

    @property
    def _test_errors(self) -> Any:
        return getattr(self, f"{self._errors_name}_")

    def get_metadata_routing(self) -> MetadataRouter:
        """Tell scikit-learn which extra arguments of `fit` the estimator and its splitter ask for.

        Pipelines and searches call this when metadata routing is enabled, as for `LassoCV`.

        Returns
        -------
        routing : sklearn.utils.metadata_routing.MetadataRouter
            The requests of both.

        Examples
        --------
        >>> from sklearn.model_selection import GroupKFold
        >>> from dask_ol2 import OrderedLassoCV
        >>> OrderedLassoCV(cv=GroupKFold()).get_metadata_routing().consumes("fit", ["groups"])
        {'groups'}
        """
        own = copy.deepcopy(self._get_metadata_request())
        if own.fit.requests.get("groups", False) is None:  # unset, so the splitter decides
            own.fit.add_request(param="groups", alias=UNUSED)
        return self._splitter_router().add_self_request(own)

    def _splitter_router(self) -> MetadataRouter:
        router = MetadataRouter(owner=type(self).__name__)
        mapping = MethodMapping().add(caller="fit", callee="split")
        splits = hasattr(self.cv, "split") and not isinstance(self.cv, str | bytes)
        return router.add(splitter=self.cv if splits else None, method_mapping=mapping)

    def _routed(self, sample_weight: Any, params: dict[str, Any]) -> dict[str, Any]:
        """The arguments of the splitter's `split` that metadata routing gives it."""
        if not get_config()["enable_metadata_routing"]:
            if params:
                raise TypeError(
                    f"fit got an unexpected keyword argument {min(params)!r}. Others than "
                    "sample_weight and groups need scikit-learn's enable_metadata_routing=True."
                )
            return {}
        router = self._splitter_router()
        if sample_weight is not None and router.consumes("fit", ["sample_weight"]):
            params = {**params, "sample_weight": sample_weight}
        router.validate_metadata(method="fit", params=params)
        return dict(router.route_params(caller="fit", params=params)["splitter"]["split"])
