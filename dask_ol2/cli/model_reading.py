"""How `predict` reads its data, so that the columns are those of the model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress, count
from typing import Any

import numpy as np

from dask_ol2.cli import summaries
from dask_ol2.datasets.dataset import Dataset
from dask_ol2.datasets.preparation import PLAIN
from dask_ol2.errors import DataError
from dask_ol2.estimators import names as naming
from dask_ol2.estimators.gathering import target_names
from dask_ol2.estimators.narrowing import beside_variants, used_features, with_columns
from dask_ol2.estimators.saved import loss_name
from dask_ol2.formats.conversion import holds_genotypes
from dask_ol2.formats.options import ReadOptions


def planned(
    model: Any, data: Sequence[str], given: ReadOptions, storage: Mapping[str, Any] | None
) -> tuple[Any, ReadOptions]:
    """The model with its columns in the order that they will be read, and the options to read by.

    A reader puts covariates after the data's own columns. An `hstack` may have had them anywhere.
    """
    if given.offset is not None and loss_name(model) != "poisson":
        raise DataError("--offset has no effect on a model that is not Poisson.")
    if given.marks and loss_name(model) != "cox":
        raise DataError(f"--{next(iter(given.marks))} has no effect on a model that is not Cox's.")
    reading, placed = _with_roles(given, model), getattr(model, "_variants", None)
    if hasattr(model, "feature_names_in_"):
        return model, _by_name(reading, model, naming.covariates(model))
    has_others = placed is not None and len(placed.variants) < model.n_features_in_
    if has_others and holds_genotypes(data, ReadOptions(format=given.format), storage):
        return _genotypes_with_covariates(reading, model)
    if given.covariate_file is not None:
        return _by_position_with_covariates(reading, model)
    return model, _by_position(reading, model)


def _with_roles(reading: ReadOptions, model: Any) -> ReadOptions:
    """The target, the row labels and the gaps, as in the fit unless a flag says otherwise."""
    facts, placed = getattr(model, "_preparation", PLAIN), getattr(model, "_variants", None)
    named = reading.target is not None or reading.target_file is not None
    dropped = {part.strip() for name in reading.drop for part in (name, *name.split(","))}
    several = tuple(name for name in target_names(model) if name not in dropped)
    known = ",".join(several) or model.target_name_
    return replace(
        reading,
        target=reading.target if named or known in dropped else known,
        target_required=named,
        known_target=known,
        known_targets=several,
        id=reading.id or (None if model.id_name_ in dropped else model.id_name_),
        id_required=reading.id is not None,
        missing="mean" if facts.fills_means and not reading.has_policy else reading.missing,
        event=reading.event or facts.marks.get("event"),
        strata=reading.strata or facts.marks.get("strata"),
        prepared=facts,
        variants=len(placed.variants) if placed else None,
    )


def _by_name(reading: ReadOptions, model: Any, covariates: Sequence[int]) -> ReadOptions:
    names, facts = model.feature_names_in_, reading.prepared or PLAIN
    owners, columns = facts.owners(names), tuple(facts.columns(names))
    if reading.covariate_file is not None and not covariates:
        raise _no_covariates()
    means = getattr(model, "_feature_means", None)
    if facts.levels and means is not None:
        means = means[[*dict(zip(owners, count())).values()]]
    return replace(
        reading,
        features=columns,
        unused=frozenset(columns).difference(compress(owners, used_features(model))),
        expected_features=len(columns),
        prepared=replace(facts, covariates=[*dict.fromkeys(owners[k] for k in covariates)]),
        means=means,
    )


def _by_position(reading: ReadOptions, model: Any) -> ReadOptions:
    means = getattr(model, "_feature_means", None)
    return replace(reading, expected_features=model.n_features_in_, means=means)


def _to_read(reading: ReadOptions, model: Any, covariates: list[int]) -> list[int]:
    """The covariates to read: those with a coefficient, or all if none has and a file is given."""
    used = used_features(model)
    needed = [k for k in covariates if used[k]]
    return needed if needed or reading.covariate_file is None else covariates


def _genotypes_with_covariates(reading: ReadOptions, model: Any) -> tuple[Any, ReadOptions]:
    """Every column that is no variant is found by its name, whether or not it was penalised."""
    placed, p = model._variants, model.n_features_in_
    needed = _to_read(reading, model, beside_variants(placed, p))
    order = np.array([*range(p)[placed.columns], *needed])
    names = np.array(naming.feature_names(model), dtype=object)
    model = with_columns(model, order)
    model.feature_names_in_ = names[order]
    return model, _by_name(reading, model, range(len(placed.variants), order.size))


def _by_position_with_covariates(reading: ReadOptions, model: Any) -> tuple[Any, ReadOptions]:
    """The data has the columns with no name, in order, and the covariate file the named ones."""
    names = naming.column_names(model)
    own = [k for k, name in enumerate(names) if name is None]
    if len(own) == len(names):
        raise _no_covariates()
    needed = _to_read(reading, model, [k for k, name in enumerate(names) if name is not None])
    model = with_columns(model, np.array([*own, *needed]))
    return model, replace(
        _by_position(reading, model),
        expected_features=len(own),
        prepared=replace(PLAIN, covariates=[str(names[k]) for k in needed]),
    )


def _no_covariates() -> DataError:
    return DataError("The model has no named covariates, so --covariate-file has no effect.")


def check_places(model: Any, dataset: Dataset) -> None:
    """For a model that is read by position, check that its few named columns are in place."""
    if hasattr(model, "feature_names_in_"):
        return
    named = {name: k for k, name in enumerate(naming.column_names(model)) if name is not None}
    if named and dataset.shape[1] == model.n_features_in_ - len(named):
        raise DataError(
            f"The data has {dataset.shape[1]:,} of the model's {model.n_features_in_:,} features. "
            f"Give its named ones with --covariate-file: {summaries.listed(list(named))}."
        )
    if named and dataset.shape[1] == model.n_features_in_:
        for place, name in enumerate(dataset.feature_names or ()):
            if named.get(name, place) != place:
                raise DataError(
                    "The model has names for only some columns, so they must be in its order, but "
                    f"{name!r} is feature {place + 1} of the data, and {named[name] + 1} of the "
                    "model."
                )
