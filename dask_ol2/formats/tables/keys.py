"""Which ids the data and a second file share, if any do."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_ol2.arrays import Indices
from dask_ol2.errors import DataError, listed, quoted
from dask_ol2.formats.tables.columns import folded
from dask_ol2.formats.tables.table import ROW_NAMES, Input

#: The value of --join that asks for no key.
POSITION = "position"
#: Whole numbers may meet by chance. Unless their names vouch for them, this share of them must.
ENOUGH, ENOUGH_OF_LABELS = 0.9, 0.5

#: What R, readr and pandas call an index that they have read back as a column.
_INDEX = re.compile(
    rf"{ROW_NAMES}|x|\.\.\.1|index|level_0|rownames|unnamed: 0.*|__index_level_\d+__"
)
_ID_NAME = re.compile(r"#?[fi]?id|.*[ _.]id|(sample|subject|patient|cell|barcode)s?(.?(id|name))?")
_WHOLE = re.compile(r"-?\d+(\.0+)?")


def loosely(label: str) -> str:
    """What is left of a label after R's make.names, a spreadsheet, and a change of letter case."""
    label = re.sub(r"^x(?=[\d._])", "", re.sub(r"\W", ".", label.strip().casefold()))
    whole = re.fullmatch(r"0*(\d+)(\.0+)?", label)
    return whole[1] if whole else label


@dataclass(frozen=True)
class Key:
    """A column that may name the rows: all of a second file's, or the data's first ones."""

    name: str
    values: Sequence[str]
    #: Whether these are the row labels, and whether a flag named the column.
    is_label: bool = False
    is_asked: bool = False

    @cached_property
    def is_whole(self) -> bool:
        return all(_WHOLE.fullmatch(value) for value in self.values[:1000] if value)

    @cached_property
    def is_measure(self) -> bool:
        some = (re.fullmatch(r"-?\d*[.,]\d+(e[-+]?\d+)?", value) for value in self.values[:20])
        return any(some) and not (self.is_label or self.is_asked or self.is_whole)

    @cached_property
    def is_index(self) -> bool:
        """Whether it holds row numbers, though the rows may have been sorted or sifted since."""
        return not self.is_asked and bool(_INDEX.fullmatch(folded(self.name))) and self.is_whole

    @cached_property
    def is_automatic(self) -> bool:
        if not self.is_index:
            return False
        start = int(self.values[0] != "0")
        return all(value == str(k) for k, value in enumerate(self.values, start))

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {value: row for row, value in enumerate(self.values) if value}

    @cached_property
    def _loose_rows(self) -> dict[str, int]:
        forms = {value: loosely(value) for value in self._rows}
        counts = Counter(forms.values())
        return {form: self._rows[value] for value, form in forms.items() if counts[form] == 1}

    @property
    def share_distinct(self) -> float:
        return len(self._rows) / len(self.values)

    @property
    def is_id(self) -> bool:
        """Whether it would be taken for labels, on its own."""
        if self.is_index or self.is_measure:
            return False
        telling = not self.is_whole or _ID_NAME.fullmatch(folded(self.name))
        return self.is_label or self.is_asked or bool(telling and self.share_distinct == 1)

    def repeat(self) -> tuple[int, int] | None:
        """Two rows with one label."""
        rows = self._rows
        pairs = ((row, rows[value]) for row, value in enumerate(self.values) if value)
        return next((pair for pair in pairs if pair[0] != pair[1]), None)

    def find(self, labels: Sequence[str]) -> Indices:
        """Each label's row, or −1. 3b finds the row of 3B, unless 3B is among the labels too."""
        rows = np.array([self._rows.get(label, -1) for label in labels], np.intp)
        taken = set(rows.tolist())
        for k in (rows < 0).nonzero()[0].tolist():
            if (row := self._loose_rows.get(loosely(labels[k]), -1)) not in taken:
                rows[k] = row
        return rows


class Pair(NamedTuple):
    """One of the data's keys, by its place among them too, and one of the second file's."""

    place: int
    own: Key
    other: Key
    rows: Indices

    @property
    def has_one_name(self) -> bool:
        return folded(self.own.name) == folded(self.other.name)

    @property
    def title(self) -> str:
        return self.own.name if self.has_one_name else f"{self.own.name} = {self.other.name}"

    @property
    def matches(self) -> int:
        return int((self.rows >= 0).sum())

    @property
    def is_credible(self) -> bool:
        own, other = self.own, self.other
        if not self.matches or own.is_measure:
            return False
        if self.has_one_name and (own.is_label or own.is_asked or other.is_asked):
            return True
        labels = own.is_label and other.is_label and not own.is_whole
        if other.share_distinct <= 0.5 and not labels:
            return False
        if not own.is_whole or (self.has_one_name and _ID_NAME.fullmatch(folded(own.name))):
            return True
        share = self.matches / min(len(own.values), len(other.values))
        return own.share_distinct == 1 and share >= (ENOUGH_OF_LABELS if own.is_label else ENOUGH)


def _asked(source: Input, second: Input, pairs: list[Pair], name: str) -> list[Pair]:
    named = [
        pair for pair in pairs if folded(name) in map(folded, (pair.own.name, pair.other.name))
    ]
    if not named:
        names = list(dict.fromkeys(key.name for pair in pairs for key in (pair.own, pair.other)))
        raise second.error(
            f"--join {quoted(name)} needs that column here or in {source.location}, and one to "
            "match it in the other. " + (f"They have {listed(names, 8)}." if names else "")
        )
    best = max(named, key=lambda pair: (pair.has_one_name, pair.matches))
    if not (best.matches or best.has_one_name):
        raise none_match(source, second, best)
    return [best]


def none_match(source: Input, second: Input, pair: Pair) -> DataError:
    return second.error(f"{examples(source, pair.own, pair.other)}, and none match.")


def examples(source: Input, own: Key, other: Key) -> str:
    return (
        f"its {other.name} holds labels such as {quoted(other.values[0])}, the {own.name} of "
        f"{source.location} such as {quoted(own.values[0])}"
    )


def choose(source: Input, second: Input, own: Sequence[Key], others: Sequence[Key]) -> list[Pair]:
    """The pair to match by, and then any others that must agree with it. None means by position."""
    if (asked := source.options.join) == POSITION:
        return []
    pairs = [
        Pair(place, mine, other, other.find(mine.values))
        for place, mine in enumerate(own)
        for other in others
        if not other.is_measure
    ]
    if asked is not None:
        return _asked(source, second, pairs, asked)
    credible = [pair for pair in pairs if pair.is_credible]
    real = [pair for pair in credible if not (pair.own.is_automatic or pair.other.is_automatic)]
    if real := [pair for pair in real if not (pair.own.is_index or pair.other.is_index)] or real:
        # Among equals, PLINK's id of a person comes before that of a family.
        real.sort(
            key=lambda p: (-p.matches, not p.has_one_name, not p.own.is_label, "FID" in p.title)
        )
        best = real[0]
        rivals = (pair for pair in real if pair.has_one_name or not best.has_one_name)
        return [
            pair for pair in rivals if pair.matches == best.matches and not pair.other.repeat()
        ] or [best]
    for pair in credible:
        if pair.matches == pair.rows.size and (pair.rows != np.arange(pair.rows.size)).any():
            return _by_row_numbers(source, second, pair)
    return _by_position(source, second, own, others)


def _by_row_numbers(source: Input, second: Input, pair: Pair) -> list[Pair]:
    """One side counts its rows, and the other has those numbers in another order."""
    cure = f"Pass --join {POSITION}, or --join {quoted(pair.other.name)}, to say which is right."
    if pair.own.is_index and pair.other.is_index:
        second.alert(
            f"it shares only row numbers with {source.location}, in another order. Rows are "
            f"matched by those, and not by position. {cure}"
        )
        return [pair]
    if pair.own.is_automatic:
        raise second.error(
            f"its column {quoted(pair.other.name)} holds the row numbers of {source.location} in "
            f"another order, so rows could be matched by those or by position. {cure}"
        )
    second.alert(
        f"its row numbers are no ids, so rows are matched by position, and not by "
        f"{quoted(pair.own.name)}. Pass --join {POSITION}, or --join {quoted(pair.own.name)}, to "
        "say which is right."
    )
    return []


def _by_position(
    source: Input, second: Input, own: Sequence[Key], others: Sequence[Key]
) -> list[Pair]:
    mine, theirs = ([key for key in keys if key.is_id] for keys in (own, others))
    if mine and theirs:
        second.alert(
            f"{examples(source, mine[0], theirs[0])}. None match, so rows are matched by position. "
            f"If that is right, pass --join {POSITION}."
        )
    elif theirs:
        second.note("the data has no row labels, so rows are matched by position.")
    return []
