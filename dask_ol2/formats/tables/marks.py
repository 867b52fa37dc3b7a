"""What the cells of a mark mean: the column of --group, --split, --event or --strata.

Marks are read as text. The first two say where a row goes in a search.
"""

from collections.abc import Callable

import numpy as np

from dask_ol2.arrays import Mask
from dask_ol2.datasets.preparation import GAP
from dask_ol2.errors import quoted
from dask_ol2.formats.tables.levels import level_of
from dask_ol2.formats.tables.table import Column

#: The parts of a split, each with its spellings in lower case. The last is for rows that are in
#: none, as are those with a missing value.
_SPELLINGS = {
    "train": ("train", "training"),
    "val": ("val", "valid", "validation", "validate", "dev", "tune", "tuning"),
    "test": ("test", "testing"),
    "": (GAP.lower(), "none", "-", ".", "exclude", "excluded", "ignore", "unused"),
}
_PART_OF = {word: part for part, words in _SPELLINGS.items() for word in words}
#: The marks that every row of a fit needs, each with what a message calls its value.
NEEDED = {"group": "group", "event": "event", "strata": "stratum"}


def _each(cells: Column, meaning: Callable[[str], str | None]) -> Column:
    """The meaning of every cell, worked out once for each spelling."""
    values = cells.tolist()
    known = {cell: meaning(level_of(cell)) for cell in set(values)}
    return np.array([known[cell] for cell in values], object)


def as_groups(cells: Column) -> Column:
    """Each row's group, or None where it is missing. 20 and 20.0 are one, and so are all spaces."""
    return _each(cells, lambda level: None if level == GAP else " ".join(level.split()))


def as_events(cells: Column) -> Column:
    """The same, in lower case."""
    return _each(cells, lambda level: None if level == GAP else " ".join(level.casefold().split()))


def as_parts(cells: Column) -> Column:
    """Each row's part: "train", "val", "test", "" for none, or None for an unknown label."""
    return _each(cells, lambda level: _PART_OF.get(level.casefold()))


def unknown_part(cells: Column, judged: Mask, place: Callable[[int], str]) -> str | None:
    """The message for the first unknown label of a split among the `judged` rows, if any."""
    is_unknown = np.equal(as_parts(cells), np.array(None)) & judged
    if not is_unknown.any():
        return None
    row = int(is_unknown.argmax())
    return (
        f"{place(row)}: --split has the label {quoted(cells[row])}, which is not train, val or "
        "test. Correct it, or empty the cell for a row that takes no part."
    )
