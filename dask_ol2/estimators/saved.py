"""What a model file holds, checked. It needs no estimator, and so none of scikit-learn."""

import copy
import re
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from dask_ol2 import checks
from dask_ol2.datasets.preparation import Preparation
from dask_ol2.estimators import archive
from dask_ol2.estimators.archive import Archive
from dask_ol2.estimators.baseline import Baseline
from dask_ol2.estimators.gathering import gathered, unfitted
from dask_ol2.estimators.names import covariates
from dask_ol2.genotypes.variants import Placed
from dask_ol2.settings import Settings
from dask_ol2.storage.location import Location

_KINDS = re.compile(
    "Ordered(Ridge|Lasso|ElasticNet|ElasticNetClassifier|LogisticRegression|PoissonRegressor)(CV)?"
    "|OrderedCoxRegression(CV)?|OrderedAuto(Regressor|Classifier)"
)
#: Parameters that describe where a fit ran. They may hold credentials.
NEVER_SAVED = ("client", "checkpoint", "storage_options")
#: Fitted attributes, less their underscore, and their types.
FIGURES = {
    "n_features_in": int,
    "n_samples_seen": int,
    "n_iter": int,
    "gap": float,
    "objective": float,
    "converged": bool,
    "n_passes": float,
    "strategy": str,
}
CHOICES = {"alpha": float, "q": float, "l1_ratio": float}
CANDIDATE_FIGURES = ("mean_test_score", "std_test_score", "mean_n_nonzero")
SCALARS = (str, bool, int, float)
LABEL_KINDS = "biufUSMm"


class Score(NamedTuple):
    """On rows that the model was not fitted to."""

    #: A name that `scoring` takes, or "d2".
    metric: str
    value: float
    standard_error: float | None
    #: The score of the covariates alone or, where there are none, of no features.
    baseline: float


class Saved(NamedTuple):
    #: The name of the estimator's class.
    kind: str
    parameters: dict[str, Any]
    #: The fitted attributes, except for the plan, the history and the path of coefficients.
    fitted: dict[str, Any]


def kind_of(model: Any) -> str:
    """The class name of an estimator, or of the one that an `outline` describes."""
    return str(getattr(model, "kind", type(model).__name__))


def is_automatic(kind: str) -> bool:
    return kind.startswith("OrderedAuto")


def loss_name(model: Any) -> str:
    """Of an estimator, or of an `outline`."""
    if is_automatic(kind := kind_of(model)) or kind == "OrderedSelector":
        return str(getattr(model, "loss", "logistic"))
    return next((n.lower() for n in ("Logistic", "Poisson", "Cox") if n in kind), "squared")


def cv_results(
    params: list[dict[str, Any]], means: Any, spreads: Any, sizes: Any
) -> dict[str, Any]:
    """An automatic search's `cv_results_`, from its candidates in order."""
    columns = zip(CANDIDATE_FIGURES, (means, spreads, sizes), strict=True)
    arrays = {name: np.array(values, dtype=np.float64) for name, values in columns}
    return {"params": params, **arrays, "rank_test_score": 1 + np.arange(len(params))}


def held_out_scores(model: Any) -> list[Score]:
    """Those of a search's folds. Releases up to 0.2.0 kept one, with no standard error."""
    if hasattr(model, "_held_out"):
        return list(model._held_out)
    if (old := getattr(model, "_cv_scores", None)) is None:
        return []
    metric = "accuracy" if hasattr(model, "classes_") else "r2"
    return [Score("d2" if loss_name(model) == "poisson" else metric, old[0], None, old[1])]


def errors_name(kind: str) -> str:
    """The name of the attribute that holds a search's test errors, less its underscore."""
    return "deviance_path" if re.search("Logistic|Poisson|Cox|Auto", kind) else "mse_path"


def printable(classes: Any) -> Any:
    """Class labels, with text for bytes, which is how h5py gives it."""
    return np.char.decode(classes, errors="replace") if classes.dtype.kind == "S" else classes


def solvers_of(document: Mapping[str, Any]) -> tuple[tuple[str, int], ...]:
    """The names and iterations in the plan. Releases up to 0.2.0 did not record them."""
    pairs = typed(document, "plan", dict).get("solvers", [])
    if not isinstance(pairs, list) or any(not isinstance(pair, list) for pair in pairs):
        raise ValueError("its plan's solvers are not a list of pairs")
    if any(list(map(type, pair)) != [str, int] for pair in pairs):
        raise ValueError("its plan's solvers are not names with iterations")
    return tuple(map(tuple, pairs))


def folder_of(target: int) -> str:
    """In the file of several targets, where one has the arrays that are not the first one's."""
    return f"targets/{target}/"


def whole(
    document: dict[str, Any], arrays: Archive, one: Callable[[dict[str, Any], Archive], Any]
) -> Any:
    """A file's model, of any number of targets. `one` reads that of a single target."""
    if "several" not in document:
        return one(document, arrays)
    several = typed(document, "several", dict)
    each = [
        one(document | own, arrays.within(folder_of(k)))
        for k, own in enumerate(typed(several, "targets", list))
    ]
    if len(each) < 2 or len({(kind_of(own), own.coef_.shape) for own in each}) > 1:
        raise ValueError("its targets' models are not alike")
    if loss_name(each[0]) != "squared" or hasattr(each[0], "classes_"):
        raise ValueError("it has several targets, but is no regressor of least squares")
    model = copy.copy(each[0])
    names = list(getattr(model, "feature_names_in_", ()))
    model.__dict__.clear()
    vars(model).update(unfitted(each[0]), **gathered(each, typed(several, "n_samples_seen", int)))
    model._preparation = Preparation.unpacked(several["preparation"], names)
    return model


def outline(location: Location) -> Any:
    """An estimator's attributes without its methods, which is enough to describe it."""
    with archive.reading(location) as (document, arrays):
        return whole(document, arrays, _outline)


def _outline(document: dict[str, Any], arrays: Archive) -> Any:
    kind, parameters, fitted = unpack(document, arrays)
    fitted["plan_"] = SimpleNamespace(solvers=solvers_of(document))
    wanted = {"sequence", "standardize"} | CHOICES.keys() - {name[:-1] for name in fitted}
    if "Ridge" in kind or "Lasso" in kind:
        wanted.discard("l1_ratio")
    if is_automatic(kind):
        parameters |= {"sequence": fitted["best_params_"]["sequence"], "standardize": True}
    if lacking := wanted - parameters.keys():
        raise KeyError(min(lacking))
    if "classes_" in fitted:
        fitted["classes_"] = printable(fitted["classes_"])
    format_1 = {"unpenalized": None, "positive": False}
    return SimpleNamespace(**format_1 | parameters | fitted | {"kind": kind})


def typed(section: Mapping[str, Any], name: str, kind: Any) -> Any:
    value = section[name]
    if not isinstance(value, int | float if kind is float else kind):
        raise TypeError(f"{name} is a {type(value).__name__}")
    return float(value) if kind is float else value


def _texts(document: Mapping[str, Any], name: str, count: int) -> list[str] | None:
    values: list[str] | None = typed(document, name, list | None)
    if values is not None and (len(values) != count or set(map(type, values)) != {str}):
        raise ValueError(f"{name} is not a list of {count} strings")
    return values


def finite(arrays: Archive, name: str, shape: tuple[int | None, ...] | None) -> Any:
    values = arrays.array(name, shape)
    if not np.isfinite(values).all():
        raise ValueError(f"{name} is not finite")
    return values


def unpack(document: dict[str, Any], arrays: Archive) -> Saved:
    kind = document["estimator"]
    if not _KINDS.fullmatch(str(kind)):
        raise ValueError(f"it names an unknown estimator, {kind!r}")
    parameters, searched, model = (
        _parameters(document, arrays),
        kind.endswith("CV") or is_automatic(kind),
        SimpleNamespace(),
    )
    for name, form in (FIGURES | CHOICES if searched else FIGURES).items():
        setattr(model, f"{name}_", typed(document["fitted"], name, form))
    p = checks.integer("n_features_in", model.n_features_in_)
    checks.integer("n_samples_seen", model.n_samples_seen_)
    targets: tuple[int, ...] = ()
    if "Classifier" in kind or "Logistic" in kind:
        model.classes_ = _classes(document, arrays)
        targets = (1 if model.classes_.size == 2 else model.classes_.size,)
    flat = targets == (1,) and "NetClassifier" in kind
    model.coef_ = finite(arrays, "coef", (p,) if flat else (*targets, p))
    intercept = finite(arrays, "intercept", targets)
    model.intercept_ = intercept if targets else float(intercept)
    model.feature_std_ = finite(arrays, "feature_std", (p,))
    model.sequence_ = finite(arrays, "sequence", (p if document["version"] == 1 else None,))
    model.target_name_ = typed(document, "target_name", str | None)
    model.id_name_ = typed(document, "id_name", str | None)
    model._in_memory = "in_memory" in document and typed(document, "in_memory", bool)
    model._column_labels = _texts(document, "column_labels", p)
    if (names := _texts(document, "feature_names", p)) is not None:
        model.feature_names_in_ = np.array(names, dtype=object)
    model._preparation = Preparation.unpacked(document.get("preparation", {}), names)
    if "feature_means.npy" in arrays:
        model._feature_means = finite(arrays, "feature_means", (p,))
    if "variants" in document:
        model._variants = placed = Placed.unpacked(typed(document, "variants", dict))
        if not (0 <= placed.left < placed.columns.stop <= p and "feature_means.npy" in arrays):
            raise ValueError("its variants do not fit its features")
    model._has_offset = "has_offset" in document and typed(document, "has_offset", bool)
    if "Cox" in kind or parameters.get("loss") == "cox":
        model._baseline = _baseline(document, arrays)
    if (factors := parameters.get("penalty_factor")) is not None:
        if np.shape(factors) != (p,) or not (factors >= 0).all():
            raise ValueError("its penalty factors do not fit its features")
        model._factors = factors
    _unpack_columns(model, parameters, document)
    if searched:
        _unpack_search(model, errors_name(kind), document, arrays)
        if is_automatic(kind):
            _unpack_candidates(model, typed(document, "candidates", list))
        else:
            shape = getattr(model, f"{errors_name(kind)}_").shape
            model.score_path_ = (
                arrays.array("score_path", shape) if "score_path.npy" in arrays else None
            )
    else:
        for name in CHOICES.keys() & parameters.keys():
            typed(parameters, name, float)
    return Saved(kind, parameters, vars(model))


def _baseline(document: Mapping[str, Any], arrays: Archive) -> Baseline:
    found = {name: finite(arrays, f"baseline/{name}", (None,)) for name in ("times", "log_hazards")}
    found["ends"] = arrays.array("baseline/ends", (None,), "i")
    labels = typed(document, "strata", list | None)
    if not all(isinstance(label, SCALARS) for label in labels or ()):
        raise ValueError("a stratum is neither a number nor text")
    return Baseline.unpacked(found, labels)


def _unpack_columns(model: Any, parameters: dict[str, Any], document: Mapping[str, Any]) -> None:
    """Which labels are names, and the covariates as they were given."""
    if "named_columns" in document:
        model._named_columns = typed(document, "named_columns", list)
        for place in model._named_columns:
            if type(place) is not int or not 0 <= place < len(model._column_labels or ()):
                raise ValueError("named_columns points outside its column labels")
    places = covariates(SimpleNamespace(**vars(model), unpenalized=parameters.get("unpenalized")))
    if "unpenalized_as_given" in document:
        parameters["unpenalized"] = given = typed(document, "unpenalized_as_given", list)
        if covariates(SimpleNamespace(**vars(model), unpenalized=given)) != places:
            raise ValueError("its two lists of unpenalized columns differ")


def _parameters(document: Mapping[str, Any], arrays: Archive) -> dict[str, Any]:
    parameters: dict[str, Any] = dict(typed(document, "parameters", dict))
    for name, value in parameters.items():
        if name in NEVER_SAVED:
            raise ValueError(f"it sets {name}")
        if isinstance(value, dict) and name == "settings":
            parameters[name] = Settings(**value)
        elif isinstance(value, list) and name == "class_weight":
            parameters[name] = dict(value)
        elif isinstance(value, dict):
            parameters[name] = arrays.array(f"parameters/{name}", (None,))
    return parameters


def _classes(document: Mapping[str, Any], arrays: Archive) -> Any:
    listed = typed(document, "classes", list | None)
    if listed is None:
        classes = arrays.array("classes", (None,), LABEL_KINDS)
    elif all(isinstance(label, SCALARS) for label in listed):
        classes = np.array(listed, dtype=object)
    else:
        raise ValueError("a class is neither a number nor text")
    if classes.size < 2:
        raise ValueError("it has fewer than two classes")
    return classes


def _unpack_search(model: Any, name: str, document: Mapping[str, Any], arrays: Archive) -> None:
    search = typed(document, "search", dict) if "search" in document else {}
    model.relax_ = typed(search, "relax", float) if "relax" in search else 0.0
    if search:
        model.eps = typed(search, "eps", float | None)
        model.patience = typed(search, "patience", int | None)
        if "held_out" in search:
            model._held_out, model._tested = (
                _scores(search, key) for key in ("held_out", "tested")
            )
        elif (scores := typed(search, "scores", list | None)) is not None:
            found, trivial = map(float, scores)
            model._cv_scores = found, trivial
    model.alphas_ = finite(arrays, "alphas", None)
    errors = arrays.array(name, (*model.alphas_.shape, None))
    if model.alpha_ not in model.alphas_ or not errors.size:
        raise ValueError("its alpha is not among those that it searched")
    setattr(model, f"{name}_", errors)
    if "curve" in search:
        model._chosen_curve = typed(search, "curve", int)
        if not 0 <= model._chosen_curve < model.alphas_.size // model.alphas_.shape[-1]:
            raise ValueError("its chosen curve is not among those that it searched")


def _scores(search: Mapping[str, Any], name: str) -> list[Score]:
    kinds = str, float, float | None, float
    return [
        Score._make(typed(each, *field) for field in zip(Score._fields, kinds, strict=True))
        for each in typed(search, name, list)
    ]


def _unpack_candidates(model: Any, candidates: list[Any]) -> None:
    kinds = {"alpha": float, "l1_ratio": float, "sequence": str, "q": float, "relax": float}
    params = [
        {name: typed(each, name, kind) for name, kind in kinds.items()} for each in candidates
    ]
    if not params:
        raise ValueError("it has no candidates")
    columns = ([typed(each, name, float) for each in candidates] for name in CANDIDATE_FIGURES)
    model.cv_results_, model.best_params_ = cv_results(params, *columns), dict(params[0])
