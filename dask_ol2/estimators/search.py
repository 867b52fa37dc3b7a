"""Fitting with alpha, q and l1_ratio chosen by cross-validation."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import product
from numbers import Integral
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config, model_selection
from sklearn.utils.metadata_routing import UNUSED, MetadataRouter, MethodMapping

from dask_ol2 import checks
from dask_ol2.cluster.capacity import format_bytes, machine_memory, parse_limit
from dask_ol2.data.aliases import MatrixLike, VectorLike
from dask_ol2.data.inputs import is_out_of_core
from dask_ol2.design.study import Split
from dask_ol2.docstrings import filled
from dask_ol2.errors import DataError, MemoryLimitError
from dask_ol2.estimators import families, labels
from dask_ol2.estimators.base import Model, Training
from dask_ol2.estimators.families import checked_q, checked_ratio, family_of, is_among, weights_of
from dask_ol2.estimators.held_out import HeldOut
from dask_ol2.fitting.folds import as_splits
from dask_ol2.fitting.grid import Grid
from dask_ol2.fitting.search import Rules, cross_validate

#: Bytes for each row of each fold: its counts, and the streaming strategies' weight.
FOLD_BYTES = 10
#: The count of folds, which `cv=None` also means.
FOLDS = 5


class Splitter(Protocol):
    """A cross-validator in scikit-learn's manner, such as `KFold`."""

    def split(self, X: Any, y: Any, groups: Any, /) -> Iterable[tuple[ArrayLike, ArrayLike]]: ...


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


def _splitter(cv: Any, stratified: bool, grouped: bool) -> Any:
    cv = FOLDS if cv is None else cv
    if isinstance(cv, Integral):
        plain = model_selection.GroupKFold if grouped else model_selection.KFold
        even = model_selection.StratifiedGroupKFold if grouped else model_selection.StratifiedKFold
        return (even if stratified else plain)(checks.integer("cv", cv, 2))
    if isinstance(cv, str | bytes) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise ValueError(
            "cv must be a count of at least 2, a scikit-learn splitter, or a list of "
            f"(training rows, test rows), got {cv!r}."
        )
    if grouped and not hasattr(cv, "split"):
        raise ValueError("groups cannot act on a cv that lists its folds. Leave groups out.")
    return cv


def _reads_target(splitter: Any) -> bool:
    kind = type(splitter)
    return "Stratified" in kind.__name__ or not kind.__module__.startswith("sklearn.")


def _reads_groups(splitter: Any) -> bool:
    kinds = type(splitter).__mro__
    return any("Group" in k.__name__ and k.__module__.startswith("sklearn.") for k in kinds)


@dataclass(eq=False, repr=False)
class CrossValidated(Model):
    alphas: int | ArrayLike = 100
    _: KW_ONLY
    q: float | ArrayLike = 0.1
    cv: int | Splitter | Iterable[tuple[ArrayLike, ArrayLike]] | None = FOLDS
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
        scores_classes: bool = False,
    ) -> Self:
        """With `scores_classes`, a classifier finds its held-out accuracy. It may take a pass."""
        options, grid = self._options(), Grid.checked(self.alphas, self.eps)
        cautious = checks.choice("selection", self.selection, ("min", "1se")) == "1se"
        patience = None if self.patience is None else checks.integer("patience", self.patience)
        qs, q_axis = _candidates("q", self.q, checked_q)
        ratios, ratio_axis = _candidates("l1_ratio", self._ratio(), checked_ratio)
        routed = self._routed(sample_weight, params)
        training = self._training(
            X, y, sample_weight, groups=routed.pop("groups", groups), offset=offset
        )
        n, form = training.inputs.matrix.shape[0], training.form
        p, options = form.size(training.inputs.matrix.shape[1]), options.of_form(form)
        weights = {q: weights_of(self.sequence, q, n, p) for q in qs}
        if len(qs) > 1 and not is_among(self.sequence, families.BY_Q):
            raise ValueError(
                f"q is a list to search, but it shapes only the sequences "
                f"{', '.join(map(repr, families.BY_Q))}. Give one q, or one of those."
            )
        splits = self._splits(X, training, routed)
        training = self._for_folds(training, splits)
        sizes = [int(s.train.sum()) for s in splits if is_among(self.sequence, families.BY_ROWS)]
        of_folds = {q: [weights_of(self.sequence, q, size, p) for size in sizes] for q in qs}
        pairs = list(product(qs, ratios))
        penalties = [
            family_of(weights[q], r, self._per_weight, form.positive, of_folds[q]) for q, r in pairs
        ]
        rules = Rules(grid, patience, cautious, scores_classes)
        search = cross_validate(training.inputs, options, penalties, splits, rules)
        limit = parse_limit(self.memory_limit)
        scores = HeldOut(training, splits, self._access(), limit, self.fit_intercept).scores(search)

        self.q_, self.l1_ratio_ = pairs[search.family]
        self.alpha_ = float(search.alphas[search.family, search.alpha])
        self.alphas_ = search.alphas.reshape(*q_axis, *ratio_axis, -1)
        setattr(self, f"{self._errors_name}_", search.errors.reshape(*self.alphas_.shape, -1))
        self._keep_data(training)
        self._keep_fits(search.results, weights[self.q_], search.features)
        self._keep_fills(training)
        self.coef_path_ = search.coef_path.reshape(*self.coef_.shape, -1)
        self.n_passes_ += search.fold_models is not None and not self._in_memory
        self._cv_scores = scores and (scores.model, scores.trivial)
        self._covariates_score = scores and scores.covariates
        return self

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

    def _splits(self, X: Any, training: Training, routed: dict[str, Any]) -> Sequence[Split]:
        y, groups = training.y, training.groups
        (n, p), target, access = training.inputs.matrix.shape, training.target, self._access()
        splitter = _splitter(self.cv, target.classes is not None, groups is not None)
        if not hasattr(splitter, "split"):
            return as_splits(splitter, n)
        if groups is not None:
            groups = access.labels(groups, "groups")
            if len(groups) != n:
                raise DataError(
                    f"The lengths differ: the matrix has {n} rows, but groups has {len(groups)}."
                )
            if _reads_groups(splitter):  # which would not say what is wrong with them, or where
                labels.distinct(groups, "groups")
        own = type(splitter).__module__.startswith("sklearn.")
        if own or (is_out_of_core(X) and not hasattr(X, "chunks")):
            X = np.broadcast_to(np.nan, (n, p))  # the shape alone, in no memory
        if target.classes is not None:
            y = target.codes if own else target.classes[target.codes]
        else:
            y = access.labels(y) if _reads_target(splitter) else None
        if hasattr(splitter, "get_n_splits"):
            _check_room(splitter.get_n_splits(X, y, groups), n)
        return as_splits(splitter.split(X, y, groups, **routed), n)


def _check_room(folds: int, n: int) -> None:
    if FOLD_BYTES * folds * n > machine_memory():
        raise MemoryLimitError(
            f"cv has {folds:,} folds of {n:,} rows, which take "
            f"{format_bytes(FOLD_BYTES * folds * n)} to list, but this machine has "
            f"{format_bytes(machine_memory())}. Use fewer folds."
        )
