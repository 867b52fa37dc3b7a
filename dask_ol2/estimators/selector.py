"""The estimator that says which features matter."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from dask_ol2 import checks
from dask_ol2.arrays import Indices, Mask
from dask_ol2.cluster.capacity import parse_limit
from dask_ol2.data.aliases import MatrixLike, VectorLike
from dask_ol2.data.blocks import checked_weights
from dask_ol2.data.inputs import TARGET, is_out_of_core
from dask_ol2.data.sources.base import Source
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.design.study import Split
from dask_ol2.docstrings import filled
from dask_ol2.errors import DataError
from dask_ol2.estimators import labels, prediction
from dask_ol2.estimators.cox import survival_target
from dask_ol2.estimators.estimator import Estimator, Stratified, Target, Training
from dask_ol2.estimators.gathering import members
from dask_ol2.estimators.metrics import Truth, in_memory
from dask_ol2.estimators.splitting import check_room, groups_of
from dask_ol2.fitting.halves import halves
from dask_ol2.fitting.options import MAX_ITER, Options
from dask_ol2.fitting.sandwich import Sandwich
from dask_ol2.fitting.selection import select
from dask_ol2.genotypes.matching import variants_of
from dask_ol2.objective.losses.base import Loss
from dask_ol2.objective.losses.logistic import Logistic
from dask_ol2.objective.losses.multinomial import Multinomial
from dask_ol2.objective.losses.poisson import Poisson
from dask_ol2.objective.losses.squared import Squared
from dask_ol2.storage.location import PathLike

if TYPE_CHECKING:
    from dask_ol2.cluster.remote import Client

#: The fewest rows, beyond those that the free columns use up, with which a half can test a feature.
LEAST_ROWS = 10
#: With fewer groups than this, no sum over a half's groups could be significant.
LEAST_GROUPS = 10
#: The fewest rows of each class, or counts above zero, which leaves some for every half.
LEAST_CASES = 4
#: Tall least squares sums a square for each block of rows. With more columns, it takes few blocks.
LARGE_SQUARE = 500
#: Stored columns are picked by products with matrices of at most this many entries.
PICKING_ENTRIES = 2**23


@filled
@dataclass(eq=False, repr=False)
class OrderedSelector(SelectorMixin, Estimator):
    """Finds the features that matter, so that few of those found are false.

    It cuts the rows in two, many times over. On one half an ordered lasso proposes features, and
    the other half tests them. What passes often enough is a discovery: a group of correlated
    features that the data cannot tell apart, with a leader. A discovery is false if its leader is
    correlated below 0.7 with every feature that has an effect.

    The share of false discoveries has been measured to stay below `fdr`. It is not proven to.

    Parameters
    ----------
    fdr : float, default=0.1
        The share of the discoveries that may be false, on average. Between 0 and 1.
    loss : {"squared", "logistic", "poisson", "cox"}, default="squared"
        For numbers, for two classes or more, for counts, and for times to an event. For the last,
        `y` is that of `OrderedCoxRegression`.
    $unpenalized
        Every test allows for them, and they are never discoveries.
    $penalty_factor
        They change which features are proposed, and so are tested.
    n_splits : int, default=20
        How many halves propose features. It is even, since each cut is used both ways. More make
        the result depend less on `random_state`.
    random_state : int or None, default=0
        The seed of the cuts. None cuts anew each time, so a checkpoint cannot resume.
    $accuracy
    $where_to_run

    Attributes
    ----------
    discoveries_ : list of Discovery
        Strongest first, and empty if nothing was found. Each is a named tuple of:

        - `leader`, the position of the column that was found most often;
        - `members`, those of its whole group, the leader first;
        - `frequency`, the share of the splits that found any of them;
        - `effect`, the leader's coefficient in the data's units, when the leaders are fitted
          together with no penalty. Three classes or more have one each. A weak one tends to be
          too large, since luck helped it to be found.
    frequency_ : ndarray of shape (n_features,)
        For each column, the share of the splits that found it.
    estimators_ : list of OrderedSelector
        Present if `y` had several columns: each target's own. Then `discoveries_` has a list for
        each, `frequency_` has a row, and `get_support` marks the leaders of them all.
    classes_ : ndarray of shape (n_classes,)
        For the logistic loss, the labels, sorted. Of two, a positive effect favours the second.
    gap_ : float
        The largest duality gap of the fits that proposed features.
    n_iter_ : int
        The most iterations of any of them.
    n_passes_ : float
    $about_n_passes
    plan_ : Plan
        How the work was arranged, and why.
    $about_the_data

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedSelector
    >>> selector = OrderedSelector(fdr=0.05).fit(X, y)
    >>> [(found.leader, round(found.effect)) for found in selector.discoveries_]
    [(0, 3), (1, -2)]
    """

    fdr: float = 0.1
    _: KW_ONLY
    loss: str = "squared"
    unpenalized: Sequence[int | str] | None = None
    penalty_factor: ArrayLike | Mapping[str, float] | None = None
    n_splits: int = 20
    random_state: int | None = 0
    tol: float = 1e-6
    max_iter: int = MAX_ITER
    strategy: str = "auto"
    client: "Client | None" = None
    memory_limit: int | str | None = None
    checkpoint: PathLike | None = None
    storage_options: Mapping[str, Any] | None = None
    progress: bool | None = None

    def _target(self, y: Any, classes: Any) -> Target:
        if self.loss == "cox":
            return survival_target(y, self._access())
        if self.loss == "squared":
            return Target.of_numbers(y, self._access())
        if self.loss != "logistic":
            return Target(self._access().vector(y, TARGET))
        is_coded = isinstance(y, labels.Coded)
        classes, codes = y.distinct() if is_coded else labels.distinct(self._access().labels(y))
        labels.check_classes(classes)
        return Target(MemorySource(codes, TARGET), classes, codes)

    def _loss(self, classes: Any) -> Loss:
        if classes is None:
            return Poisson() if self.loss == "poisson" else Squared()
        return Logistic() if classes.size == 2 else Multinomial(classes.size)

    def _options(self) -> Options:
        names = "tol", "max_iter", "strategy", "client", "memory_limit", "checkpoint", "progress"
        given = {name: getattr(self, name) for name in (*names, "storage_options")}
        return Options(fit_intercept=True, standardize=True, **given)

    @filled
    def fit(
        self,
        X: MatrixLike,
        y: VectorLike,
        sample_weight: VectorLike | None = None,
        groups: VectorLike | None = None,
        offset: VectorLike | None = None,
        strata: VectorLike | None = None,
    ) -> Self:
        """Find the discoveries. All the splits share their reading of the data.

        Parameters
        ----------
        $X
        $y
        $row_weight
            Only their proportions matter: a weight of 2 is not the evidence of two rows.
        groups : vector of shape (n_samples,), default=None
            Each row's group, such as its patient or family. A group is never cut, and the tests
            allow for its rows being alike.
        $offset
            Only the Poisson loss takes one.
        $strata
            Only the Cox loss takes them.

        $returns_self

        Raises
        ------
        $failures

        Examples
        --------
        $example_labels
        >>> from dask_ol2 import OrderedSelector
        >>> OrderedSelector(loss="logistic").fit(X, y).get_support()
        array([ True, False, False, False, False])
        """
        fdr, options = checks.number("fdr", self.fdr, 0, 1), self._options()
        checks.choice("loss", self.loss, ("squared", "logistic", "poisson", "cox"))
        if checks.integer("n_splits", self.n_splits, 2) % 2:
            raise ValueError(
                f"n_splits must be even, since each cut is used both ways, got {self.n_splits}."
            )
        if self.random_state is not None:
            checks.integer("random_state", self.random_state, 0)
        if offset is not None and self.loss != "poisson":
            raise ValueError("An offset needs loss='poisson'.")
        if strata is not None and self.loss != "cox":
            raise ValueError("Strata need loss='cox'.")
        y = y if strata is None else Stratified(y, strata)
        training = self._training(X, y, sample_weight, groups=groups, offset=offset)
        return self._fit_targets(training, options, partial(OrderedSelector._select, fdr=fdr))

    def _select(self, training: Training, options: Options, fdr: float) -> None:
        inputs, splits, sandwich = self._halved(training)
        found = select(inputs, options, splits, fdr, sandwich)

        self.__dict__.pop("classes_", None)
        self._keep_data(training)
        self.discoveries_, self.frequency_, self.gap_, self.n_iter_ = found[:4]
        self.n_passes_, self.plan_ = found.n_passes, found.plan

    def _halved(self, training: Training) -> tuple[Any, Sequence[Split], Sandwich | None]:
        """Equal weights, but for zeros, count as none."""
        inputs, access = training.inputs, self._access()
        (n, p), truth = inputs.matrix.shape, Truth.of(training, access)
        weights = checked_weights(in_memory(inputs.weights, 1.0, n, access)[:, None])
        is_used, groups = weights > 0, groups_of(training, access)
        units = np.arange(n) if groups is None else labels.distinct(groups, "groups")[1]
        _check_enough(training, is_used, None if groups is None else units)
        training.form.loss.check(truth.y, 0)
        strata, names = _strata(training, truth.y, is_used)
        check_room(self.n_splits, n)
        rng = np.random.default_rng(self.random_state)
        sums_squares = training.form.loss.is_quadratic and LARGE_SQUARE < p <= n
        splits = halves(self.n_splits, units, strata, is_used, rng, few_blocks=sums_squares)
        for k, name in enumerate(names):
            _check_stratum(name, is_used & (strata == k), units, splits)
        is_even = np.ptp(weights[is_used]) == 0
        if is_even and is_used.all():
            inputs = replace(inputs, weights=None)
        if is_even and groups is None:
            return inputs, splits, None
        return inputs, splits, Sandwich(truth.y, truth.offset, weights, units)

    def _get_support_mask(self) -> Mask:
        check_is_fitted(self)
        leaders = [found.leader for own in members(self) for found in own.discoveries_]
        return np.isin(np.arange(self.n_features_in_), leaders)

    @filled
    def transform(self, X: MatrixLike) -> Any:
        """Keep the leaders' columns.

        Parameters
        ----------
        $X

        Returns
        -------
        leaders : matrix of shape (n_samples, n_discoveries)
            In the order of the columns of `X`. For a path, zarr or Dask input it is a dask array.

        Examples
        --------
        $example_data
        >>> from dask_ol2 import OrderedSelector
        >>> OrderedSelector(fdr=0.05).fit(X, y).transform(X).shape
        (200, 2)
        """
        leaders = self._get_support_mask().nonzero()[0]
        if not (is_out_of_core(X) or isinstance(X, Source)):
            return super().transform(X)
        self._check_names(X)
        matrix, limit = self._matrix(X), parse_limit(self.memory_limit)
        self._check_variants(matrix, leaders)
        (n, p), parts = matrix.shape, []
        for some in np.array_split(leaders, 1 + leaders.size * p // PICKING_ENTRIES):
            picking = np.zeros((some.size, p))
            picking[np.arange(some.size), some] = 1.0
            parts += [prediction.scores_of(matrix, picking, limit, False)] if some.size else []
        return np.concatenate(parts, axis=1) if parts else np.empty((n, 0))

    def _check_variants(self, matrix: Source, leaders: Indices) -> None:
        if (fitted := self._variants) is None or (given := variants_of(matrix)) is None:
            return
        for column in leaders[(fitted.left <= leaders) & (leaders < fitted.columns.stop)].tolist():
            k = column - fitted.left
            if given.columns != fitted.columns or given.variants.place(k) != fitted.variants.place(
                k
            ):
                raise DataError(
                    f"The variants must be those of the fit, in the same order, but column "
                    f"{column} of X is not {fitted.variants.described(k)}."
                )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "discoveries_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.target_tags.positive_only = self.loss == "poisson"
        tags.target_tags.multi_output = self.loss == "squared"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _check_enough(training: Training, is_used: Mask, groups: Indices | None) -> None:
    rows, free = np.count_nonzero(is_used), training.form.free.size
    if not rows:
        raise DataError("The rows to be fitted have no weight: sample_weight is zero for all.")
    if rows < (needed := LEAST_ROWS + 2 * free):
        raise DataError(
            f"Selecting features cuts the rows in two, and needs at least {needed} of them"
            f"{f' with {free} unpenalized column(s)' * bool(free)}, but n_samples = {rows}."
        )
    if groups is not None and (count := np.unique(groups[is_used]).size) < LEAST_GROUPS:
        raise DataError(
            f"Selecting features cuts the groups in two, and needs at least {LEAST_GROUPS} of "
            f"them, but there are only {count}. A few large groups, such as sites, are better "
            "given as unpenalized columns."
        )


def _strata(training: Training, y: Any, is_used: Mask) -> tuple[Indices, list[str]]:
    """Each row's stratum, the rarest first, and the names of those that every half needs."""
    if (classes := training.target.classes) is not None:
        order = np.bincount(y[is_used], minlength=classes.size).argsort(kind="stable")
        return order.argsort()[y], [f"the class {classes.tolist()[k]!r}" for k in order]
    if training.form.loss.is_quadratic:
        return np.zeros(y.size, np.intp), []
    return (y == 0).astype(np.intp), [
        "an event" if training.target.survival else "a count above zero"
    ]


def _check_stratum(name: str, is_in: Mask, units: Indices, splits: Sequence[Split]) -> None:
    if (count := np.count_nonzero(is_in)) < LEAST_CASES:
        raise DataError(
            f"Selecting features cuts the rows in two, and needs at least {LEAST_CASES} with "
            f"{name}, but there are only {count}."
        )
    if not all(split.train[is_in].any() for split in splits):
        raise DataError(
            f"Each half of the groups needs some rows with {name}, but those lie in only "
            f"{np.unique(units[is_in]).size} group(s)."
        )
