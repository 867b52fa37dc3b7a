"""Class labels of any type, as positions and as targets of ±1."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np

from dask_ol2.arrays import Counts, Indices
from dask_ol2.cluster.capacity import format_bytes, machine_memory
from dask_ol2.errors import DataError, MemoryLimitError


@dataclass(frozen=True)
class Coded:
    """A target as a dataset stores it: each row's position in a list of labels."""

    codes: Any
    labels: Sequence[Any]

    def distinct(self) -> tuple[Any, Indices]:
        """The labels that occur, in the list's order, and each row's position among them."""
        present, codes = distinct(np.asarray(self.codes))
        return np.array(self.labels, dtype=object)[present.astype(np.intp)], codes


def _is_missing(label: Any) -> bool:
    same = label == label
    return label is None or not isinstance(same, bool | np.bool_) or not same


def distinct(labels: Any, name: str = "y") -> tuple[Any, Indices]:
    """The sorted labels that occur, and each row's position among them."""
    kind = labels.dtype.kind
    if kind == "c":
        raise DataError(f"Complex data not supported: {name} has dtype {labels.dtype}.")
    if kind in "fmMO":
        bad = np.fromiter(map(_is_missing, labels), bool) if kind == "O" else ~np.isfinite(labels)
        if bad.any():
            raise DataError(
                f"A label cannot be missing, NaN or infinity, but {name} has "
                f"{labels[bad.argmax()]} at row {bad.argmax()} (counting from 0)."
            )
    try:
        return np.unique(labels, return_inverse=True)
    except TypeError as error:
        raise DataError(f"The labels in {name} must be of one sortable type: {error}.") from None


def check_classes(classes: Any) -> None:
    if classes.size < 2:
        found = f"one class, {classes.tolist()[0]!r}" if classes.size else "none"
        raise DataError(f"A classifier needs at least two classes, but there is {found}.")
    if classes.dtype.kind == "f" and classes.size > 2 and (classes % 1).any():
        raise DataError(
            f"Unknown label type: continuous. y has {classes.size} values, such as "
            f"{classes[(classes % 1).argmax()]}. Use a regressor, or give the labels as text."
        )


def check_folds(classes: Any, codes: Indices, training: Sequence[Counts]) -> None:
    for fold, counts in enumerate(training):
        totals = np.bincount(codes, counts)
        if not totals.all():
            lacking = int(totals.argmin())
            raise DataError(
                f"The training rows of fold {fold} lack the class {classes.tolist()[lacking]!r}, "
                f"which has {np.count_nonzero(codes == lacking)} row(s) in all. Every class needs "
                "two rows or more, and folds that are stratified."
            )


def positions_among(classes: Any, labels: Any, name: str = "y") -> Indices:
    """Each label's position among the classes, which need not be sorted, or −1."""
    found, codes = distinct(labels, name)
    if found.size and _is_number(found[0]) != _is_number(classes[0]):
        known = "classes" if name == "y" else "labels of the fit"
        raise DataError(
            f"{name} has labels such as {found.tolist()[0]!r}, but the {known} are of another "
            f"type, such as {classes.tolist()[0]!r}."
        )
    places = {_as_text(label): k for k, label in enumerate(classes)}
    return np.array([places.get(_as_text(label), -1) for label in found], dtype=np.intp)[codes]


def _as_text(label: Any) -> Any:
    """A label, decoded if it is bytes, which is how h5py gives text."""
    return label.decode(errors="surrogateescape") if isinstance(label, bytes) else label


def _is_number(label: Any) -> bool:
    return isinstance(label, Number | np.bool_)


def signs(codes: Indices, count: int) -> Any:
    """±1, of shape (n, 1) for two classes, the second being +1, and otherwise (n, classes)."""
    positive = np.arange(1 if count == 2 else 0, count)
    needed = 8 * codes.size * positive.size
    if needed > machine_memory():
        raise MemoryLimitError(
            f"y has {count:,} classes in {codes.size:,} rows, whose targets take "
            f"{format_bytes(needed)}, but this machine has {format_bytes(machine_memory())}."
        )
    return np.where(codes[:, None] == positive, np.int8(1), np.int8(-1))
