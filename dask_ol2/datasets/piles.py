"""Several datasets as one, with the rows of each in turn. No matrix is copied."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_ol2.data.inputs import MATRIX, TARGET, as_source, load
from dask_ol2.data.sources.piled import PiledSource, PiledVector, column_places
from dask_ol2.datasets.dataset import Dataset, targets_of, text_array
from dask_ol2.datasets.preparation import GAP, Preparation, in_order
from dask_ol2.errors import DataError, listed
from dask_ol2.storage.location import Location
from dask_ol2.storage.tally import Tally


def _target(dataset: Dataset) -> str:
    return "none" if dataset.y is None else "numbers" if dataset.classes is None else "text"


#: What datasets must agree in, each with what tells it. None says that a dataset does not know.
_SHARED: dict[str, Callable[[Dataset], str | None]] = {
    "their target": _target,
    "their target's name": lambda own: own.target_name and repr(own.target_name),
    "their targets": lambda own: listed(own._preparation.targets, sys.maxsize) or "one",
    "their weights": lambda own: "none" if own.sample_weight is None else "some",
    "their offset": lambda own: "none" if own.offset is None else repr(own._preparation.offset),
    "their covariates": lambda own: listed(sorted(own._preparation.covariates)) or "none",
    "their marks": lambda own: (
        listed([f"--{k} {v}" for k, v in sorted(own._preparation.marks.items())]) or "none"
    ),
    "their features' names": lambda own: "none" if own._names is None else "some",
    "their number of features": lambda own: f"{own.shape[1]:,}" if own._names is None else None,
}


def check_distinct(locations: Sequence[Location]) -> None:
    seen: set[str] = set()
    for location in locations:
        if location.real in seen:
            raise DataError(f"{location} is given twice.")
        seen.add(location.real)


def members_of(folder: Location) -> list[Location]:
    """The datasets in a folder that has nothing else, in the order of their names."""
    try:
        names = [name for name in folder.names() if not name.startswith((".", "_"))]
    except PermissionError:  # a store may be read where it may not be listed
        return []
    return [folder / name for name in names] * all(n.lower().endswith(".zarr") for n in names)


def _check_alike(datasets: Mapping[str, Dataset]) -> None:
    for what, told in _SHARED.items():
        known = {name: found for name, own in datasets.items() if (found := told(own))}
        first = next(iter(known), "")
        for name in (name for name, found in known.items() if found != known[first]):
            raise DataError(
                f"The datasets differ in {what}: {first} has {known[first]}, and {name} has "
                f"{known[name]}."
            )
    copies: dict[str | None, str] = {}
    for name, own in datasets.items():
        if own.identifier and copies.setdefault(own.identifier, name) != name:
            raise DataError(f"{name} is a copy of {copies[own.identifier]}.")


def _described(dataset: Dataset) -> dict[str, str]:
    """The columns that it was made from, each with how a message names it."""
    facts = dataset._preparation
    columns = facts.columns(dataset.feature_names or ())
    return {f"{column} (text)" if column in facts.levels else column: column for column in columns}


def _features(datasets: Mapping[str, Dataset]) -> tuple[Preparation, list[str]]:
    """With every level that any has, in the first one's order of columns."""
    (title, first), *others = datasets.items()
    columns = _described(first)
    for name, own in others:
        found = _described(own)
        sides = (title, columns, found), (name, found, columns)
        lone = [(who, [k for k in has if k not in lacks]) for who, has, lacks in sides]
        if causes := [f"only {who} has {listed(names)}" for who, names in lone if names]:
            raise DataError(f"The datasets differ in their features: {', and '.join(causes)}.")
    facts, everyone = first._preparation, [own._preparation for own in datasets.values()]
    levels = {}
    for column in facts.levels:
        found_levels = {level for own in everyone for level in own.levels[column]}
        levels[column] = in_order(found_levels - {GAP}) + [GAP] * (GAP in found_levels)
    facts = replace(facts, levels=levels, joins=())
    facts = replace(facts, fills_means=any(own.fills_means for own in everyone))
    return facts, facts.expanded(columns.values())


def _recoded(dataset: Dataset, classes: Sequence[str]) -> Any:
    if dataset.classes in (None, classes):
        return dataset.y
    codes = np.array([classes.index(label) for label in dataset.classes or ()], np.int32)
    return codes[load(as_source(dataset.y, TARGET, 1), Tally())[:, 0]]


def piled(datasets: Mapping[str, Dataset]) -> Dataset:
    """They are given by the names that messages call them."""
    _check_alike(datasets)
    each, (facts, names) = list(datasets.values()), _features(datasets)
    heights = [own.shape[0] for own in each]
    columns = [column_places(own.feature_names, names) for own in each]
    X: Any = PiledSource([as_source(own.X) for own in each], MATRIX, columns)
    classes = sorted({label for own in each for label in own.classes or ()})

    def joined(parts: Sequence[Any]) -> Any:
        return None if any(part is None for part in parts) else PiledVector(parts, heights)

    y: Any = np.vstack(list(map(targets_of, each))) if facts.targets else None
    y = joined([_recoded(own, classes) for own in each]) if y is None else y
    return Dataset(
        X=X,
        y=y,
        sample_weight=joined([own.sample_weight for own in each]),
        shape=X.shape,
        classes=classes or None,
        target_name=next(filter(None, (own.target_name for own in each)), None),
        row_labels=joined([own.row_labels for own in each]),
        identifier=None,
        _names=text_array(names or None),
        offset=joined([own.offset for own in each]),
        _preparation=facts,
        _marks={mark: joined([own._marks[mark] for own in each]) for mark in facts.marks},
    )
