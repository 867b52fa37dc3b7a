"""What a fitted model knows of its columns. It may be an estimator, or the outline of a saved one.

scikit-learn's `feature_names_in_` exists only if every column had a name. Genotypes, and an
`hstack` of which only some parts are named, have names all the same.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from dask_ol2 import checks
from dask_ol2.genotypes.variants import Placed

#: The label of an unlabelled column, in an `hstack` whose other columns have labels.
UNLABELLED = ""


def _lists_names(unpenalized: Any) -> bool:
    return isinstance(unpenalized, Iterable) and any(isinstance(c, str) for c in unpenalized)


def with_variants(
    names: Sequence[str | None] | None, placed: Placed | None, p: int
) -> list[str | None]:
    """A name or None for each of p columns. A variant gets no name that another column has."""
    found: list[str | None] = [None] * p if names is None else list(names)
    if placed is not None and None in found[placed.columns]:
        taken = set(found)
        own = placed.variants.names()
        found[placed.columns] = [None if name in taken else name for name in own]
    return found


def column_names(model: Any) -> list[str | None]:
    """The name that the fit's container gave each column, or None."""
    if (names := getattr(model, "feature_names_in_", None)) is not None:
        return list(names)
    found: list[str | None] = [None] * model.n_features_in_
    labels = model._column_labels or ()
    places = getattr(model, "_named_columns", None)
    if places is None:
        # Release 0.2 did not record which labels were strings. These two signs mark an hstack.
        is_stack = UNLABELLED in labels or _lists_names(model.unpenalized)
        places = [k for k, label in enumerate(labels) if label] if is_stack else []
    for k in places:
        found[k] = labels[k]
    return found


def known_names(model: Any) -> list[str | None]:
    """The names of columns and of variants, and None for a feature that has neither."""
    placed = getattr(model, "_variants", None)
    return with_variants(column_names(model), placed, model.n_features_in_)


def numbered(names: Sequence[str | None]) -> list[str]:
    """Columns with no names are x1, x2 and so on, as in a table with no header."""
    taken, found = set(names), []
    for k, name in enumerate(names):
        if name is None:
            name = f"x{k + 1}"
            while name in taken:
                name += "_"
        found.append(name)
    return found


def feature_names(model: Any) -> list[str]:
    """What each feature is called in outputs."""
    return numbered(known_names(model))


def covariates(model: Any) -> list[int]:
    """The places of the unpenalised features."""
    if (factors := getattr(model, "_factors", None)) is not None:
        return list((factors == 0).nonzero()[0].tolist())
    names: Any = known_names(model) if _lists_names(model.unpenalized) else None
    return list(checks.free_columns(model.unpenalized, model.n_features_in_, names).tolist())


def has_offset(model: Any) -> bool:
    """Whether the model was fitted with an offset. Release 0.2 recorded only the command's."""
    named = getattr(getattr(model, "_preparation", None), "offset", None)
    return named is not None or getattr(model, "_has_offset", False)
