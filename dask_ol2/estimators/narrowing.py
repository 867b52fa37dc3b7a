"""A model for rows that lack some of its columns, since a zero coefficient needs no column."""

import copy
from typing import Any

import numpy as np

from dask_ol2.arrays import Indices, Mask
from dask_ol2.data.sources.containers import column_labels
from dask_ol2.estimators.names import column_names, covariates
from dask_ol2.genotypes.matching import variants_of
from dask_ol2.genotypes.variants import Placed


def used_features(model: Any) -> Mask:
    """Which features have a non-zero coefficient, for any class."""
    return np.asarray(np.atleast_2d(model.coef_).any(axis=0))


def with_columns(model: Any, columns: Indices) -> Any:
    """A copy that predicts from these of its columns, in this order. Variants stay together."""
    twin, places = copy.copy(model), {old: new for new, old in enumerate(columns.tolist())}
    twin.coef_, twin.n_features_in_ = np.asarray(model.coef_)[..., columns], columns.size
    twin.unpenalized = [places[k] for k in covariates(model) if k in places]
    for name in ("feature_names_in_", "_feature_means", "_factors"):
        if getattr(model, name, None) is not None:
            setattr(twin, name, np.asarray(getattr(model, name))[columns])
    if model._column_labels:
        names = column_names(model)
        twin._column_labels = [model._column_labels[k] for k in places]
        twin._named_columns = [new for old, new in places.items() if names[old] is not None]
    if placed := getattr(model, "_variants", None):
        twin._variants = placed._replace(left=places[placed.left])
    return twin


def beside_variants(placed: Placed | None, p: int) -> list[int]:
    """The columns that are not variants."""
    return [*range(p)] if placed is None else [*range(placed.left), *range(placed.columns.stop, p)]


def narrowed(model: Any, X: Any) -> Any:
    """The model without the unused columns that X leaves out, if X differs in nothing else.

    Otherwise it is the model itself, whose checks then say what is wrong with X.
    """
    wanted, p = getattr(model, "_variants", None), model.n_features_in_
    labels, own = column_labels(X), wanted and variants_of(X)
    if own:
        labels = labels and [labels[k] for k in beside_variants(own, len(labels))]
        labels = labels or [None] * (X.shape[1] - len(own.variants))
    candidates = p - len(wanted.variants) if wanted and own else p
    if labels is None or len(labels) >= candidates:
        return model
    used = used_features(model)
    # An empty model has no feature by which to know its data, and so asks for all of them.
    if not used.any() or not all(isinstance(label, str | None) for label in labels):
        return model
    names, given = column_names(model), {*labels, None}
    absent = {k for k in beside_variants(wanted, p) if names[k] not in given and not used[k]}
    rest = [names[k] for k in beside_variants(wanted if own else None, p) if k not in absent]
    return with_columns(model, np.delete(np.arange(p), [*absent])) if rest == labels else model


def needed_but_absent(model: Any, X: Any) -> list[str]:
    """The names of the features with a coefficient that X lacks, if it names any column."""
    if not (labels := column_labels(X)):
        return []
    names, used, given = column_names(model), used_features(model), {*labels, None}
    others = beside_variants(getattr(model, "_variants", None), used.size)
    return [str(names[k]) for k in others if used[k] and names[k] not in given]
