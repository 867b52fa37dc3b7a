"""Saving and loading fitted estimators. docs/formats.md describes the format."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from dask_ol2 import checks
from dask_ol2._version import __version__
from dask_ol2.cluster.capacity import machine_memory
from dask_ol2.datasets.preparation import PLAIN
from dask_ol2.docstrings import filled
from dask_ol2.driver.planner import Plan
from dask_ol2.errors import OutputExistsError
from dask_ol2.estimators import (
    archive,
    auto,
    classifiers,
    cox,
    logistic,
    poisson,
    regressors,
    saved,
)
from dask_ol2.estimators.archive import Archive
from dask_ol2.estimators.base import Model
from dask_ol2.estimators.classifiers import Classifier
from dask_ol2.estimators.names import column_names, covariates
from dask_ol2.estimators.saved import (
    CHOICES,
    FIGURES,
    LABEL_KINDS,
    NEVER_SAVED,
    SCALARS,
    finite,
    typed,
)
from dask_ol2.estimators.search import CrossValidated
from dask_ol2.results import History
from dask_ol2.settings import Settings
from dask_ol2.storage.location import Location, PathLike

ESTIMATORS = {
    kind.__name__: kind
    for kind in (
        regressors.OrderedRidge,
        regressors.OrderedRidgeCV,
        regressors.OrderedLasso,
        regressors.OrderedLassoCV,
        regressors.OrderedElasticNet,
        regressors.OrderedElasticNetCV,
        classifiers.OrderedElasticNetClassifier,
        classifiers.OrderedElasticNetClassifierCV,
        logistic.OrderedLogisticRegression,
        logistic.OrderedLogisticRegressionCV,
        poisson.OrderedPoissonRegressor,
        poisson.OrderedPoissonRegressorCV,
        cox.OrderedCoxRegression,
        cox.OrderedCoxRegressionCV,
        auto.OrderedAutoRegressor,
        auto.OrderedAutoClassifier,
    )
}
#: Parameters that release 0.1.0 lacks. They are kept where its reader does not look.
LATER = ("eps", "patience")
#: A model that sets one of these, has another loss, or has levels or variants, needs format 2.
FORMS = ("unpenalized", "positive")
#: A model that sets one of these, is automatic or is Cox's, needs format 3. With their defaults:
NEWEST = {"relax": 0.0, "scoring": None, "penalty_factor": None}
ARRAYS = ("coef", "intercept", "sequence", "feature_std")


@filled
def save_model(
    model: Model,
    path: PathLike,
    *,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write a fitted estimator to one file, whole or not at all, with no pickle in it.

    The file keeps the parameters and the fitted attributes. It leaves out `client`, `checkpoint`,
    `storage_options`, and the sums that `partial_fit` needs to go on. Of a `cv` that is a splitter
    or a list it keeps only a description, so set `cv` before a loaded model is fitted again.

    Parameters
    ----------
    model : fitted estimator
        One of this package's estimators. A subclass or a pipeline is refused.
    path : str or path-like
        The file or URL to write.
    overwrite : bool, default=False
        Whether to replace a file that exists.
    $storage_options

    Raises
    ------
    FileExistsError
        If the file exists, and `overwrite` is False.
    ValueError
        If the model was so changed after its fit that the file would not load.

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedLasso, load_model, save_model
    >>> save_model(OrderedLasso(0.1).fit(X, y), "study.model")
    >>> load_model("study.model")
    OrderedLasso(alpha=0.1)
    """
    if ESTIMATORS.get(type(model).__name__) is not type(model):
        raise TypeError(
            f"model must be one of {', '.join(ESTIMATORS)}, got {type(model).__name__}."
        )
    check_is_fitted(model)
    location = Location.of(path, storage_options)
    if not checks.flag("overwrite", overwrite) and location.exists():
        raise OutputExistsError(str(location))
    content = archive.packed(*(_pack_several if hasattr(model, "estimators_") else _pack)(model))
    try:
        _unpack(*archive.unpacked(content))
    except archive.FAULTS as error:
        raise ValueError(
            f"This model is not saved, since it would not load again: {archive.cause(error)}. If "
            "its parameters or attributes were changed after the fit, fit it again."
        ) from None
    with location.writing() as file:
        file.write(content)


@filled
def load_model(path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> Any:
    """Read an estimator that `save_model` or ``dask-ol2 fit`` wrote. Nothing in the file is run.

    Parameters
    ----------
    path : str or path-like
        The file or URL to read.
    $storage_options

    Returns
    -------
    model : estimator
        A fitted estimator of the class that was saved.

    Raises
    ------
    DataError
        If the file is not a model, is damaged, or has a newer format.

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedLasso, load_model, save_model
    >>> model = OrderedLasso(0.1).fit(X, y)
    >>> save_model(model, "study.model")
    >>> np.array_equal(load_model("study.model").coef_, model.coef_)
    True
    """
    with archive.reading(Location.of(path, storage_options)) as (document, arrays):
        return _unpack(document, arrays)


def _plain(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(name, item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if value is not None and not isinstance(value, SCALARS):
        raise TypeError(
            f"A model file holds only numbers and text, but {name} has a {type(value).__name__}."
        )
    return value


def _parameter(name: str, value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, Settings):
        return {key: _plain(key, item) for key, item in asdict(value).items()}
    if name == "cv" and not isinstance(value, str | int | np.integer | None):
        # A splitter is code. Its description stays, and a refit refuses it.
        return "listed folds" if isinstance(value, Iterable) else type(value).__name__
    if name == "unpenalized" and np.iterable(value):
        return _plain(name, list(value))
    if name == "class_weight" and isinstance(value, Mapping):
        return _plain(name, list(value.items()))
    if np.iterable(value) and not isinstance(value, str | list | tuple):
        arrays[f"parameters/{name}"] = np.asarray(value, dtype=np.float64)
        return {"array": True}
    return _plain(name, value)


def _as_fitted(model: Any) -> dict[str, Any]:
    """Factors that were given by name are saved as one for each column."""
    return {"penalty_factor": getattr(model, "_factors", None)}


def _pack(model: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    arrays = {name: getattr(model, f"{name}_") for name in ARRAYS}
    arrays |= {f"history/{name}": values for name, values in vars(model.history_).items()}
    figures = FIGURES | CHOICES if isinstance(model, CrossValidated) else FIGURES
    names = getattr(model, "feature_names_in_", None)
    other_loss = isinstance(model, logistic.LogisticModel | poisson.PoissonModel)
    version = 2 if other_loss or model.unpenalized is not None or model.positive else 1
    preparation, means = (
        getattr(model, "_preparation", PLAIN),
        getattr(model, "_feature_means", None),
    )
    placed = getattr(model, "_variants", None)
    version = max(version, preparation.version, placed.version if placed else 1)
    parameters = {
        name: _parameter(name, value, arrays)
        for name, value in (model.get_params(deep=False) | _as_fitted(model)).items()
        if name not in NEVER_SAVED + LATER
    }
    parameters = {k: v for k, v in parameters.items() if k not in NEWEST or v != NEWEST[k]}
    if isinstance(model, auto.Automatic | cox.CoxModel) or parameters.keys() & NEWEST.keys():
        version = 3
    arrays |= {} if means is None else {"feature_means": means}
    document = {
        "version": version,
        "written_by": __version__,
        "estimator": type(model).__name__,
        "parameters": {k: v for k, v in parameters.items() if version > 1 or k not in FORMS},
        "fitted": {name: kind(getattr(model, f"{name}_")) for name, kind in figures.items()},
        "plan": {name: _plain(name, value) for name, value in asdict(model.plan_).items()},
        "target_name": None if model.target_name_ is None else str(model.target_name_),
        "id_name": None if model.id_name_ is None else str(model.id_name_),
        "feature_names": None if names is None else list(map(str, names)),
        "column_labels": model._column_labels,
        "classes": None,
        "preparation": preparation.packed(),
        "in_memory": getattr(model, "_in_memory", False),
    }
    if (baseline := getattr(model, "_baseline", None)) is not None:
        arrays |= baseline.arrays()
        document["strata"] = _plain("strata", baseline.labels)
    if getattr(model, "_has_offset", False):
        document["has_offset"] = True
    if model._column_labels:
        document["named_columns"] = [k for k, name in enumerate(column_names(model)) if name]
    listed = document["parameters"].get("unpenalized") or ()
    if names is None and any(isinstance(column, str) for column in listed):
        # Release 0.2 looks for a name only in feature_names, so it is given the places.
        document["unpenalized_as_given"] = listed
        document["parameters"]["unpenalized"] = covariates(model)
    if placed:
        document["variants"] = placed.packed()
    if names is not None and len(names) != model.n_features_in_:
        raise ValueError(f"The model has {model.n_features_in_} features, but {len(names)} names.")
    if isinstance(model, Classifier):
        classes = np.asarray(model.classes_)
        if classes.dtype.kind in LABEL_KINDS:
            arrays["classes"] = classes
        else:
            document["classes"] = _plain("classes_", classes.tolist())
    if isinstance(model, CrossValidated):
        document["search"] = _search(model)
        if getattr(model, "score_path_", None) is not None:
            arrays["score_path"] = model.score_path_
        path = model.coef_path_.reshape(-1, model.coef_path_.shape[-1])
        rows = np.flatnonzero(path.any(axis=1))  # most of a wide, sparse path is zero
        arrays |= {"alphas": model.alphas_, model._errors_name: model._test_errors}
        arrays |= {"coef_path/rows": rows, "coef_path/values": path[rows]}
    if isinstance(model, auto.Automatic):
        results = model.cv_results_
        document["candidates"] = [
            params | {name: float(results[name][k]) for name in saved.CANDIDATE_FIGURES}
            for k, params in enumerate(results["params"])
        ]
    return document, arrays


def _pack_several(model: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The first target's model, and for each target what differs from that."""
    (first, arrays), targets = _pack(model.estimators_[0]), list[dict[str, Any]]([{}])
    for k, (document, own) in enumerate(map(_pack, model.estimators_[1:]), 1):
        targets.append({key: value for key, value in document.items() if value != first[key]})
        arrays |= {
            saved.folder_of(k) + name: values
            for name, values in own.items()
            if not np.array_equal(values, arrays[name])
        }
    whole = {"n_samples_seen": model.n_samples_seen_, "preparation": model._preparation.packed()}
    return first | {"version": 3, "several": whole | {"targets": targets}}, arrays


def _search(model: Any) -> dict[str, Any]:
    search = {name: _plain(name, getattr(model, name)) for name in LATER}
    search["relax"], scores = float(getattr(model, "relax_", 0.0)), saved.held_out_scores(model)
    # Release 0.2.0 reads only these, and takes a classifier's baseline for the commonest class.
    is_misread = hasattr(model, "_held_out") and hasattr(model, "classes_") and covariates(model)
    search["scores"] = [scores[0].value, scores[0].baseline] if scores and not is_misread else None
    if hasattr(model, "_held_out"):
        search["held_out"] = [each._asdict() for each in scores]
        search["tested"] = [each._asdict() for each in model._tested]
    if hasattr(model, "_chosen_curve"):
        search["curve"] = model._chosen_curve
    return search


def _unpack(document: dict[str, Any], arrays: Archive) -> Any:
    return saved.whole(document, arrays, _unpack_one)


def _unpack_one(document: dict[str, Any], arrays: Archive) -> Any:
    found = saved.unpack(document, arrays)
    model: Any = ESTIMATORS[found.kind](**found.parameters)
    vars(model).update(found.fitted)
    facts = {f.name: typed(document["plan"], f.name, f.type) for f in fields(Plan) if f.compare}
    model.plan_ = Plan(**facts, solvers=saved.solvers_of(document))
    steps = arrays.array("history/iteration", (None,), "i")
    columns = (arrays.array(f"history/{f.name}", steps.shape) for f in fields(History)[1:])
    model.history_ = History(steps, *columns)
    if isinstance(model, CrossValidated):
        model.coef_path_ = _coef_path(arrays, model.coef_.shape, model.alphas_.shape[-1])
    return model


def _coef_path(arrays: Archive, leading: tuple[int, ...], count: int) -> Any:
    size = math.prod(leading)
    if 8 * size * count > machine_memory():
        raise ValueError(f"its coefficient path, of shape {(*leading, count)}, exceeds the memory")
    rows = arrays.array("coef_path/rows", (None,), "i")
    if rows.size and not 0 <= rows.min() <= rows.max() < size:
        raise ValueError("coef_path/rows points outside the coefficients")
    path = np.zeros((size, count))
    path[rows] = finite(arrays, "coef_path/values", (rows.size, count))
    return path.reshape(*leading, count)
