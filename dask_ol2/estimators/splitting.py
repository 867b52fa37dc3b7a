"""From an estimator's `cv` to its folds."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from sklearn import model_selection

from dask_ol2 import checks
from dask_ol2.cluster.capacity import format_bytes, machine_memory
from dask_ol2.data.inputs import is_out_of_core
from dask_ol2.design.study import Split
from dask_ol2.errors import DataError, MemoryLimitError
from dask_ol2.estimators import labels
from dask_ol2.estimators.arguments import Access
from dask_ol2.estimators.estimator import Training
from dask_ol2.fitting.folds import as_splits

#: Bytes for each row of each fold: its counts, and the streaming strategies' weight.
FOLD_BYTES = 10
#: The count of folds, which `cv=None` also means.
FOLDS = 5


class Splitter(Protocol):
    """A cross-validator in scikit-learn's manner, such as `KFold`."""

    def split(self, X: Any, y: Any, groups: Any, /) -> Iterable[tuple[ArrayLike, ArrayLike]]: ...


@dataclass(frozen=True)
class Shuffled:
    """Shuffled folds that keep each group whole and, if `stratified`, the classes' proportions."""

    folds: int
    seed: int | None
    stratified: bool

    def split(self, X: Any, y: Any, groups: Any) -> Iterable[tuple[ArrayLike, ArrayLike]]:
        count, unit = X.shape[0], "rows (n_samples)"
        if groups is not None:
            codes = labels.distinct(groups, "groups")[1]
            groups, count, unit = codes, int(codes.max()) + 1, "groups"
        if self.stratified and count >= self.folds > (most := int(np.bincount(y).max())):
            count, unit = most, "rows of some class"
        if count < self.folds:
            found = "is only one sample" if X.shape[0] == 1 else f"are only {count}"
            raise DataError(
                f"{self.folds}-fold cross-validation needs {self.folds} {unit}, but there {found}. "
                "Use fewer folds."
            )
        kind = type(splitter_of(self.folds, self.stratified, groups is not None))
        with warnings.catch_warnings():
            # A class that a fold's training rows lack is refused later, by name.
            warnings.filterwarnings("ignore", "The least populated class")
            return list(kind(self.folds, shuffle=True, random_state=self.seed).split(X, y, groups))


def splitter_of(cv: Any, stratified: bool, grouped: bool) -> Any:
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


def _is_known(splitter: Any) -> bool:
    """Whether it is sure to read nothing of X but its shape."""
    return isinstance(splitter, Shuffled) or type(splitter).__module__.startswith("sklearn.")


def _reads_target(splitter: Any) -> bool:
    return "Stratified" in type(splitter).__name__ or not _is_known(splitter)


def _reads_groups(splitter: Any) -> bool:
    kinds = type(splitter).__mro__
    return any("Group" in k.__name__ and k.__module__.startswith("sklearn.") for k in kinds)


def groups_of(training: Training, access: Access) -> Any:
    """In memory. None if there are none."""
    if training.groups is None:
        return None
    groups, n = access.labels(training.groups, "groups"), training.inputs.matrix.shape[0]
    if len(groups) != n:
        raise DataError(
            f"The lengths differ: the matrix has {n} rows, but groups has {len(groups)}."
        )
    return groups


def splits_of(
    splitter: Any, X: Any, training: Training, access: Access, routed: dict[str, Any]
) -> Sequence[Split]:
    """`routed` are the further arguments of the splitter's `split`."""
    (n, p), target, y = training.inputs.matrix.shape, training.target, training.y
    if not hasattr(splitter, "split"):
        return as_splits(splitter, n)
    groups = groups_of(training, access)
    if groups is not None and _reads_groups(splitter):
        labels.distinct(groups, "groups")  # it would not say what is wrong with them, or where
    if _is_known(splitter) or (is_out_of_core(X) and not hasattr(X, "chunks")):
        X = np.broadcast_to(np.nan, (n, p))  # the shape alone, in no memory
    if target.classes is not None:
        y = target.codes if _is_known(splitter) else target.classes[target.codes]
    elif target.survival is not None:
        y = target.codes  # the events
    elif target.several is not None:
        y = target.several.values
    else:
        y = access.labels(y) if _reads_target(splitter) else None
    if hasattr(splitter, "get_n_splits"):
        check_room(splitter.get_n_splits(X, y, groups), n)
    with warnings.catch_warnings():
        if target.survival is not None:  # a fold with no event is no fault
            warnings.filterwarnings("ignore", "The least populated class")
        return as_splits(splitter.split(X, y, groups, **routed), n)


def check_room(folds: int, n: int) -> None:
    if FOLD_BYTES * folds * n > machine_memory():
        raise MemoryLimitError(
            f"There are {folds:,} folds of {n:,} rows, which take "
            f"{format_bytes(FOLD_BYTES * folds * n)} to list, but this machine has "
            f"{format_bytes(machine_memory())}. Use fewer folds."
        )
