"""What the columns of --event and --strata mean."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_ol2.arrays import Indices
from dask_ol2.cli import summaries
from dask_ol2.datasets.dataset import Dataset, read_text
from dask_ol2.errors import DataError
from dask_ol2.formats.tables.marks import as_events, as_groups
from dask_ol2.formats.tables.missing import absent

#: The usual words for a censored row and for an event, in lower case. R and PLINK write 1 and 2.
CODINGS = (
    ("0", "1"),
    ("1", "2"),
    ("false", "true"),
    ("f", "t"),
    ("no", "yes"),
    ("n", "y"),
    ("censored", "event"),
    ("censored", "dead"),
    ("alive", "dead"),
    ("living", "deceased"),
)


def _cells(dataset: Dataset, mark: str) -> Any:
    meaning = as_events if mark == "event" else as_groups
    return meaning(np.array(read_text(dataset._marks[mark]), object))


def _scored(dataset: Dataset, cells: Any) -> Any:
    return cells if dataset._scored is None else cells[dataset._scored]


def is_whole(dataset: Dataset, mark: str) -> bool:
    return mark in dataset._marks and not absent(_scored(dataset, _cells(dataset, mark))).any()


def strata_of(dataset: Dataset) -> Any:
    return _cells(dataset, "strata") if "strata" in dataset._marks else None


def _coding(found: Sequence[str], case: str | None) -> Sequence[str]:
    """The values of an event column, with the event's last."""
    shown = summaries.listed(list(map(repr, found)))
    if len(found) > 2:
        raise DataError(f"--event needs two values, but has {len(found):,}: {shown}.")
    if case is not None:
        if (named := as_events(np.array([case], object))[0]) not in found:
            raise DataError(f"--case is {case!r}, but --event has {shown}.")
        return [*(value for value in found if value != named), named]
    if (usual := next((pair for pair in CODINGS if {*found} <= {*pair}), None)) is None:
        raise DataError(f"--event has {shown}. Name the one that is an event, with --case.")
    return usual


def events_of(dataset: Dataset, case: str | None) -> tuple[Indices, Sequence[str]]:
    """1 for an event and 0 for a censored row, and how the column writes those."""
    cells = _cells(dataset, "event")
    if (gaps := absent(cells)).any():
        raise DataError(f"--event has no value at row {gaps.argmax()} (counting from 0).")
    coding = _coding(sorted(set(cells)), case)
    return (cells == coding[-1]).astype(np.intp), list(coding)


def known_events(dataset: Dataset, coding: Sequence[str]) -> Indices:
    """As a model's data wrote them, unless these are plainly written another way."""
    cells = _cells(dataset, "event")
    found = sorted(set(_scored(dataset, cells)))
    if not (coding and {*found} <= {*coding}):
        if coding and tuple(coding) not in CODINGS:
            shown = (summaries.listed(list(map(repr, each))) for each in (found, coding))
            raise DataError("--event has {}, but in the fit it had {}.".format(*shown))
        coding = _coding(found, None)
    return np.asarray(cells == coding[-1], np.intp)
