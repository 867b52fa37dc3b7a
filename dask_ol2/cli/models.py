"""From the flags of `fit` to a fitted estimator."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from dask_ol2.cli import console, summaries
from dask_ol2.cli.placement import in_memory
from dask_ol2.errors import DataError

if TYPE_CHECKING:
    from dask_ol2.datasets.dataset import Dataset

FOLDS, PATIENCE = 5, 5
#: Files are often sorted, so the folds are shuffled; always the same way, for a checkpoint's sake.
FOLD_SEED = 0
#: By loss, the estimator that serves every --penalty. That of the squared loss is used only for
#: classes.
BY_LOSS = {
    "squared": "OrderedElasticNetClassifier",
    "logistic": "OrderedLogisticRegression",
    "poisson": "OrderedPoissonRegressor",
}


@dataclass(frozen=True)
class Request:
    """Each field is named as its flag. None leaves the estimator's default."""

    loss: str
    penalty: str
    alpha: float | None
    l1_ratio: float | None
    sequence: str | None
    q: float | None
    cv: int | None
    alphas: int | None
    eps: float | None
    patience: int | None
    selection: str | None
    positive: bool
    class_weight: str | None
    standardize: bool
    no_intercept: bool
    tol: float | None
    max_iter: int | None
    strategy: str | None

    def __post_init__(self) -> None:
        for flag, value, cause, idle in (
            (
                "--l1-ratio",
                self.l1_ratio,
                f"--penalty {self.penalty}",
                self.penalty != "elastic-net",
            ),
            ("--q", self.q, "--sequence constant", self.sequence == "constant"),
            ("--class-weight", self.class_weight, f"--loss {self.loss}", self.loss != "logistic"),
            ("--eps", self.eps, "--alphas 1", self.alphas == 1),
            *(
                (f"--{name}", getattr(self, name), "--alpha", self.alpha is not None)
                for name in ("cv", "alphas", "eps", "patience", "selection")
            ),
        ):
            if idle and value is not None:
                raise click.UsageError(f"{flag} has no effect with {cause}. Leave one of them out.")


def fit(request: Request, dataset: "Dataset", load: bool, **running: Any) -> tuple[Any, float]:
    """The model, and its alpha on the scale of the penalty's regressor. `load` reads X whole."""
    import numpy as np

    from dask_ol2.data.inputs import MATRIX, OFFSET, TARGET, WEIGHTS
    from dask_ol2.estimators.arguments import Described
    from dask_ol2.estimators.held_out import Report
    from dask_ol2.estimators.labels import Coded
    from dask_ol2.genotypes.matching import variants_of, with_fills

    y: Any = dataset.y
    weights: Any = dataset.sample_weight
    classifies = dataset.classes is not None or request.loss == "logistic"
    if dataset.classes is not None and request.loss == "poisson":
        raise DataError(
            f"--loss poisson needs counts, but the target is text "
            f"({summaries.listed(dataset.classes)}). For classes, use --loss logistic"
            f"{'' if dataset.offset is None else ', with no --offset'}."
        )
    if dataset.offset is not None and request.loss != "poisson":
        raise DataError("The dataset has an offset, which only --loss poisson can use.")
    if load or classifies:
        y, weights = in_memory(y, TARGET, 1), in_memory(weights, WEIGHTS, 1)
    # The classifier is an elastic net: unlike ridge's, its alpha is multiplied by the rows' weight.
    scale = 1.0
    if classifies and request.penalty == "ridge" and request.loss == "squared":
        scale = dataset.shape[0] if weights is None else float(weights.sum(dtype=np.float64))
        scale = scale if 0 < scale < np.inf else 1.0  # the fit will name the faulty weight
    if classifies and dataset.classes is None:
        y = _as_classes(y)
    elif request.loss == "squared" and (
        classifies or dataset._preparation.cases or (load and np.unique(y).size == 2)
    ):
        console.note(
            "The target has classes, which are fitted here by least squares. --loss logistic gives "
            "probabilities, and does better where a class is rare."
        )
    counts = _class_counts(y, dataset.classes) if classifies else None
    running["unpenalized"] = _covariates(dataset) or None
    if request.alpha is None:
        running["cv"] = _splitter(request.cv, dataset.shape[0], counts)
        running["patience"] = PATIENCE if request.patience is None else request.patience or None
    else:
        running["alpha"] = request.alpha / scale
    model = _estimator(request, classifies, running)
    more = {} if dataset.offset is None else {"offset": in_memory(dataset.offset, OFFSET, 1)}
    X = in_memory(dataset.X, MATRIX, 2) if load else dataset.X
    X = Described(X, dataset.feature_names, variants_of(dataset.X))
    y = y if dataset.classes is None else Coded(y, dataset.classes)
    with warnings.catch_warnings():
        # `_splitter` has said this of scikit-learn's folds, and has named the class.
        warnings.filterwarnings("ignore", "The least populated class")
        if classifies and request.alpha is None:
            model._fit(X, y, weights, groups=None, params={}, report=Report())
        else:
            model.fit(X, y, weights, **more)
    if load:  # the fit saw numbers, and not which of them were missing calls
        is_weighted = weights is not None or request.class_weight is not None
        model._variants = with_fills(model.coef_, dataset.X, is_weighted)
    _remember(model, dataset)
    return model, request.alpha or model.alpha_ * scale


def _estimator(request: Request, classifies: bool, parameters: dict[str, Any]) -> Any:
    import dask_ol2

    names = (
        "l1_ratio",
        "sequence",
        "q",
        "standardize",
        "tol",
        "max_iter",
        "strategy",
        "positive",
        "class_weight",
    )
    parameters |= {name: getattr(request, name) for name in (*names, "alphas", "eps", "selection")}
    kind = "Ordered" + request.penalty.title().replace("-", "")
    if classifies or request.loss != "squared":
        kind = BY_LOSS[request.loss]
        parameters["l1_ratio"] = {"ridge": 0.0, "lasso": 1.0}.get(request.penalty, request.l1_ratio)
    return getattr(dask_ol2, kind + ("CV" if request.alpha is None else ""))(
        fit_intercept=not request.no_intercept,
        **{name: v for name, v in parameters.items() if v is not None or name == "patience"},
    )


def _covariates(dataset: "Dataset") -> list[int]:
    facts = dataset._preparation
    wanted, owners = set(facts.covariates), facts.owners(dataset.feature_names or ())
    places = [k for k, owner in enumerate(owners) if owner in wanted] if wanted else []
    if len(places) == dataset.shape[1]:
        raise DataError("Every feature is a --covariate, so none is left for the penalty.")
    return places


def _remember(model: Any, dataset: "Dataset") -> None:
    import numpy as np

    model.target_name_, model._preparation = dataset.target_name, dataset._preparation
    if dataset._means is not None:  # with weights, the fit's own means differ from these
        used = np.asarray(dataset._means[:])
        model._feature_means = np.where(np.isnan(used), model._feature_means, used)


def _as_classes(y: Any) -> Any:
    """Whole numbers as such, so that they are not printed as 1.0."""
    import numpy as np

    whole = np.isfinite(y).all() and not (y % 1).any() and np.abs(y).max() < 2**53
    return y.astype(np.int64) if whole else y


def _class_counts(codes: Any, classes: list[str] | None) -> dict[Any, int]:
    import numpy as np

    present, sizes = np.unique(codes, return_counts=True)
    names = present.tolist() if classes is None else [classes[int(k)] for k in present]
    counts = dict(zip(names, sizes.tolist(), strict=True))
    if len(counts) < 2:
        raise DataError(f"A classifier needs two classes, but every row is {next(iter(counts))!r}.")
    if len(counts) == codes.size > 2:
        raise DataError(
            f"The target is {'text' if classes else 'a number'} that differs in every row "
            f"({summaries.listed([*counts])}), so it names the rows and no classes. Choose another "
            f"--target{'' if classes else ', or --loss squared'}."
        )
    fractions = [] if classes else [name for name in names if name % 1]
    if len(counts) > 2 and fractions:
        raise DataError(
            f"The target has {len(counts):,} values, with fractions such as {fractions[0]}, so "
            "they are not taken for classes. Use --loss squared, or write the classes as words."
        )
    return counts


def _splitter(asked: int | None, n: int, counts: dict[str, int] | None) -> Any:
    from sklearn.model_selection import KFold, StratifiedKFold

    folds = asked or FOLDS
    most, unit = (n, "rows") if counts is None else (max(counts.values()), "rows of one class")
    if most < folds:
        advice = "Pass --alpha" + (" in place of --cv" if asked else "")
        advice += f", or --cv {most} or less." if most > 1 else "."
        raise DataError(
            f"{folds}-fold cross-validation needs {folds} {unit}, but the data has {most}. {advice}"
        )
    if rare := [f"{name!r} ({size})" for name, size in (counts or {}).items() if size < folds]:
        console.note(
            f"Some of the {folds} folds test no row of a class that has fewer rows than that: "
            f"{summaries.listed(rare)}."
        )
    kind = KFold if counts is None else StratifiedKFold
    return kind(folds, shuffle=True, random_state=FOLD_SEED)
