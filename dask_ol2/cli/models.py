"""From the flags of `fit` to a fitted estimator."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from dask_ol2.cli import summaries
from dask_ol2.cli.opening import Opened
from dask_ol2.errors import DataError
from dask_ol2.formats.options import flag

if TYPE_CHECKING:
    from dask_ol2.cli.training import Arguments
    from dask_ol2.datasets.dataset import Dataset

PATIENCE, L1_RATIO = 5, 0.5
#: Files are often sorted, so the folds are shuffled; always the same way, for a checkpoint's sake.
SEED = 0
#: By loss, the estimator that serves every --penalty. That of the squared loss is used only for
#: classes.
BY_LOSS = {
    "squared": "OrderedElasticNetClassifier",
    "logistic": "OrderedLogisticRegression",
    "poisson": "OrderedPoissonRegressor",
    "cox": "OrderedCoxRegression",
}
#: Flags that only a search has a use for.
_OF_SEARCHES = ("cv", "alphas", "eps", "patience", "selection", "scoring", "seed")
#: Flags that are the parameters of the same names, in every estimator that they suit.
_SHARED = ("tol", "max_iter", "strategy", "positive", "class_weight", "selection", "scoring")
#: And those that are no parameters of the automatic estimators.
_CHOSEN = ("q", "alphas", "eps")


@dataclass(frozen=True)
class Request:
    """Each field is named as its flag. None leaves the estimator's default."""

    auto: bool
    loss: str | None
    penalty: str | None
    alpha: float | None
    l1_ratio: float | None
    sequence: str | None
    q: float | None
    relax: tuple[float, ...] | None
    cv: int | None
    seed: int | None
    alphas: int | None
    eps: float | None
    patience: int | None
    selection: str | None
    scoring: str | None
    positive: bool
    class_weight: str | None
    case: str | None
    standardize: bool
    no_intercept: bool
    tol: float | None
    max_iter: int | None
    strategy: str | None

    def __post_init__(self) -> None:
        has_alpha, is_pure = self.alpha is not None, self.penalty in ("ridge", "lasso")
        ridge = "--penalty ridge" if self.penalty == "ridge" else "--l1-ratio 0"
        for name, cause, idle in (
            ("l1_ratio", f"--penalty {self.penalty}", is_pure),
            ("q", "--sequence constant", self.sequence == "constant"),
            ("relax", ridge, self.ratio == 0),
            ("class_weight", f"--loss {self.loss}", self.loss not in (None, "logistic")),
            ("eps", "--alphas 1", self.alphas == 1),
            *((name, "--alpha", has_alpha) for name in _OF_SEARCHES),
        ):
            if idle and getattr(self, name) is not None:
                raise no_effect(flag(name), cause)
        if self.no_intercept and self.loss == "cox":
            raise no_effect("--no-intercept", "--loss cox")
        if has_alpha and self.auto:
            raise click.UsageError(
                "--auto compares penalties whose alphas are on different scales, so not with "
                "--alpha. Leave one of them out."
            )
        if has_alpha and len(self.relax or ()) > 1:
            raise click.UsageError("With --alpha nothing is searched, so give one --relax.")

    @property
    def ratio(self) -> float | None:
        """The share of l1, if the flags fix it."""
        mixed = L1_RATIO if self.l1_ratio is None and self.penalty else self.l1_ratio
        return {"ridge": 0.0, "lasso": 1.0}.get(self.penalty or "", mixed)


def no_effect(name: str, cause: str) -> click.UsageError:
    return click.UsageError(f"{name} has no effect with {cause}. Leave one of them out.")


def fit(request: Request, opened: Opened) -> tuple[Any, float]:
    """The model, and what brings its alpha to the scale of the penalty's regressor."""
    from dask_ol2.cli.training import arguments_of, matrix_of, remember
    from dask_ol2.data.sources.piled import PiledSource
    from dask_ol2.estimators.estimator import Stratified
    from dask_ol2.estimators.held_out import Report

    dataset, load, has_checkpoint = opened.dataset, opened.load, bool(opened.running["checkpoint"])
    given = arguments_of(dataset, request.loss, request.case, load)
    _check(request, given)
    parameters = opened.running | {
        "unpenalized": given.unpenalized,
        "penalty_factor": opened.factors,
    }
    parameters |= {k: value for k in _SHARED if (value := getattr(request, k)) is not None}
    # One alpha with a split is a search of that alpha alone, which scores it.
    searches, scale = request.alpha is None or given.marks.parts is not None, _scale(request, given)
    if searches:
        seed = SEED if request.seed is None else request.seed
        seams = dataset.X.seams(0) if has_checkpoint and isinstance(dataset.X, PiledSource) else ()
        parameters["cv"] = given.marks.splitter(request.cv, seed, given.codes, given.labels, seams)
        given.marks.warn_of_shared_groups()
    if request.alpha is not None:
        alpha = request.alpha / scale
        parameters |= {"alphas": [alpha]} if searches else {"alpha": alpha}
    model = (_automatic if request.auto else _estimator)(request, given, parameters)
    X = matrix_of(dataset, load, has_checkpoint)
    with warnings.catch_warnings():
        # The splitter has said this of scikit-learn's folds, and has named the class.
        warnings.filterwarnings("ignore", "The least populated class")
        if searches:
            model.patience = PATIENCE if request.patience is None else request.patience or None
            y = given.y if given.strata is None else Stratified(given.y, given.strata)
            model._fit(X, y, given.weights, None, {}, given.offset, Report(given.tested))
        else:
            model.fit(X, given.y, given.weights, **given.beside)
    _keep_fills(model, dataset, given.weights is not None or request.class_weight is not None, load)
    remember(
        model, dataset, mark_counts=given.marks.counts() if searches else {}, events=given.events
    )
    return model, scale


def _check(request: Request, given: "Arguments") -> None:
    """The flags that the data leaves with no effect."""
    if request.class_weight is not None and given.loss != "logistic":
        raise DataError("--class-weight needs classes, but the target is a number of many values.")
    if request.auto and given.labels and given.loss == "squared":
        raise DataError(
            f"--auto fits classes ({summaries.listed(given.labels)}) by the logistic loss. Leave "
            "--loss out."
        )
    for name in ("cv", "seed") * given.marks.has_val:
        if getattr(request, name) is not None:
            raise no_effect(flag(name), "a --split that has val rows")


def _scale(request: Request, given: "Arguments") -> float:
    """A ridge classifier is an elastic net, whose alpha is multiplied by the rows' weight."""
    if not (given.labels and request.penalty == "ridge" and given.loss == "squared"):
        return 1.0
    total = given.codes.size if given.weights is None else float(given.weights.sum(dtype=float))
    return total if 0 < total < float("inf") else 1.0  # the fit will name the faulty weight


def _estimator(request: Request, given: "Arguments", parameters: dict[str, Any]) -> Any:
    import dask_ol2

    names = (*_CHOSEN, "l1_ratio", "sequence", "standardize")
    parameters |= {k: value for k in names if (value := getattr(request, k)) is not None}
    kind = "Ordered" + str(request.penalty).title().replace("-", "")
    if given.labels or given.loss != "squared":
        kind, parameters["l1_ratio"] = BY_LOSS[given.loss], request.ratio
    if shares := request.relax:
        parameters["relax"] = list(shares) if len(shares) > 1 else shares[0]
    kind += "CV" if "cv" in parameters else ""
    parameters |= {"fit_intercept": False} if request.no_intercept else {}
    return getattr(dask_ol2, kind)(**parameters)


def _automatic(request: Request, given: "Arguments", parameters: dict[str, Any]) -> Any:
    from dask_ol2.estimators.auto import Fixed, OrderedAutoClassifier, OrderedAutoRegressor

    parameters["random_state"] = SEED if request.seed is None else request.seed
    model: Any = (
        OrderedAutoClassifier(**parameters)
        if given.labels
        else OrderedAutoRegressor(loss=given.loss, **parameters)
    )
    vars(model).update({k: value for k in _CHOSEN if (value := getattr(request, k)) is not None})
    model.fit_intercept = not request.no_intercept
    model._fixed = Fixed(request.sequence, request.ratio, request.relax)
    return model


def _keep_fills(model: Any, dataset: "Dataset", is_weighted: bool, load: bool) -> None:
    """What stood in the data's gaps. A fit in memory saw numbers, and not which those were."""
    import numpy as np

    from dask_ol2.estimators.gathering import members
    from dask_ol2.genotypes.matching import with_fills

    is_weighted |= any(own.n_samples_seen_ < dataset.shape[0] for own in members(model))
    variants = with_fills(model.coef_, dataset.X, is_weighted) if load else model._variants
    for own in {model, *members(model)}:
        own._variants = variants
        if dataset._means is not None:  # with weights, the fit's own means differ from these
            used = np.asarray(dataset._means[:])
            own._feature_means = np.where(np.isnan(used), own._feature_means, used)
