"""A text column's levels, and the columns of text that are not categories at all."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from dask_ol2.arrays import Indices, Mask
from dask_ol2.datasets.preparation import GAP, WHOLE_WITH_POINT, in_order
from dask_ol2.errors import DataError, listed, quoted
from dask_ol2.formats.tables.columns import cures_for, folded
from dask_ol2.formats.tables.table import Input
from dask_ol2.formats.text.numbers import MISSING_CELLS, is_number

MAX_LEVELS, MAX_LEVEL_LENGTH = 100_000, 500
#: A column with more levels than this share of its rows names them.
MOST_DISTINCT = 0.8
#: So many levels that are a number and the same unit, such as 12 kg, are measurements.
MEASUREMENTS = 10

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?([-/.])\d\d?\2\d\d(\d\d)?|\d\d?[- ]{_MONTH}[- ,]+\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}}|\d\d?:\d\d(:\d\d(\.\d+)?)?)([T ].*)?",
    re.I,
)
_MEASURED = re.compile(r"-?([$€£¥]?) ?-?\d[\d.,' ]*?\s?([^\d\s.,][^\d]{0,5})?")


def _spelling(cell: str | None) -> str:
    return unicodedata.normalize("NFC", (cell or "").strip())


def level_of(cell: str | None) -> str:
    """A cell's level, the same in every format: a code of 20 may have been saved as 20.0."""
    cell = _spelling(cell)
    whole = WHOLE_WITH_POINT.fullmatch(cell)
    return GAP if cell in MISSING_CELLS else whole[1] if whole else cell


def _loosely(level: str) -> str:
    return (level.lstrip("0") or "0") if level.isdigit() else folded(level)


def _used(cells: Any, kept: Mask) -> tuple[list[str | None], Indices, Indices]:
    """The distinct cells of the kept rows, how many rows have each, and which each row has."""
    coded = cells if pa.types.is_dictionary(cells.type) else cells.dictionary_encode()
    size = len(coded.dictionary)
    which = coded.indices.cast(pa.int32()).fill_null(size).to_numpy()[kept]
    counts = np.bincount(which, minlength=size + 1)
    used = counts.nonzero()[0]
    values = coded.dictionary.take(pa.array(used, mask=used == size)).to_pylist()
    return values, counts[used], ((counts > 0).cumsum() - 1)[which]


class Levels:
    """Numbers a column's spellings as they come, and makes levels of them at the end.

    Unless it is `trusted`, the column must look like one of categories. It is `typed` if its file
    tells text from numbers.
    """

    def __init__(self, source: Input, name: str, trusted: bool, typed: bool = False) -> None:
        self._source, self._name, self._trusted, self._typed = source, name, trusted, typed
        self._codes: dict[str, int] = {}
        self._by_cell: dict[str | None, int] = {}
        self._counts = np.zeros(0, np.int64)
        #: The first level that is no number, and what gives its place.
        self._word: tuple[str, Callable[[int], str], int] | None = None

    def encode(self, cells: Any, kept: Mask, place: Callable[[int], str]) -> Any:
        values, counts, which = _used(cells, kept)
        if len(self._by_cell) > MAX_LEVELS:  # spellings may be many, where levels are few
            self._by_cell = {}
        for k, cell in enumerate(values):
            if cell in self._by_cell:
                continue
            level = _spelling(cell)
            self._by_cell[cell] = self._codes.setdefault(level, len(self._codes))
            is_word = not (self._word or level in MISSING_CELLS or is_number(level))
            if is_word or len(level) > MAX_LEVEL_LENGTH:
                self._word = level, place, int(kept.nonzero()[0][(which == k).argmax()])
            if len(level) > MAX_LEVEL_LENGTH:
                raise self._refusal(f"text past the limit of {MAX_LEVEL_LENGTH} characters", False)
        codes = np.array([self._by_cell[cell] for cell in values], np.int32)
        self._counts = np.pad(self._counts, (0, len(self._codes) - self._counts.size))
        np.add.at(self._counts, codes, counts)
        if len(self._codes) > MAX_LEVELS:
            self._check_kind()
            raise self._refusal(f"more than the limit of {MAX_LEVELS:,} levels", False)
        return codes[which]

    def finish(self) -> tuple[Sequence[str], Indices]:
        """The levels in order, and each code's position among them."""
        self._check_kind()
        by_code = self._merged()
        filled, rows = set(by_code) - {GAP}, int(self._counts.sum())
        if not self._trusted and len(filled) > max(1, MOST_DISTINCT * rows):
            raise self._refusal("text that differs in nearly every row")
        levels = in_order(filled)
        spellings = {folded(level): level for level in levels}
        if twins := [level for level in levels if spellings[folded(level)] != level]:
            self._source.note(
                f"in column {quoted(self._name)}, {listed([twins[0], spellings[folded(twins[0])]])}"
                " differ only in letter case or spaces, and are kept apart."
            )
        levels += [GAP] * (GAP in by_code)
        positions = {level: k for k, level in enumerate(levels)}
        return levels, np.array([positions[level] for level in by_code], np.intp)

    def _merged(self) -> list[str]:
        """Each code's level. 250 and 250.0 are one if they are numbers, and two if text."""
        spellings: dict[str, list[str]] = {}
        for spelling in self._codes:
            spellings.setdefault(level_of(spelling), []).append(spelling)
        where, gaps = f"in column {quoted(self._name)}", spellings.pop(GAP, [])
        if self._typed and gaps[1:]:
            self._source.note(f"{where}, {listed(gaps)} are all taken for gaps: the level {GAP}.")
        twins = next((each for each in spellings.values() if each[1:]), None)
        if twins and (self._typed or self._word):
            return [GAP if spelling in gaps else spelling for spelling in self._codes]
        if twins:
            self._source.note(
                f"{where}, {listed(twins)} are one number, and so one level. If they are "
                "different codes, give the table as Parquet, with that column as text."
            )
        return list(map(level_of, self._codes))

    def _check_kind(self) -> None:
        if self._trusted or self._word is None:
            return
        numbers = [code for level, code in self._codes.items() if is_number(level)]
        words = {level: k for level, k in self._codes.items() if level not in MISSING_CELLS}
        words = {level: k for level, k in words.items() if not is_number(level)}
        rows = [self._counts[codes].sum() for codes in (numbers, list(words.values()))]
        if len(numbers) > len(words) or rows[0] > rows[1]:
            word, place, row = self._word
            where = f"{place(row)}, column {quoted(self._name)}"
            raise stray_word(self._source, where, word, self._name)
        if 2 * sum(bool(_DATE.fullmatch(word)) for word in words) > len(words):
            raise self._refusal("dates or times", cure="Make numbers of them, such as days")
        units = Counter(found.groups("") for found in map(_MEASURED.fullmatch, words) if found)
        for (sign, unit), count in units.most_common(1):
            marked = sign or unit.strip() in (*"%$€£¥",)
            if count >= 0.9 * len(words) and (marked or count >= MEASUREMENTS):
                raise self._refusal("numbers with a unit", cure="Take the unit out of the cells")

    def _refusal(self, content: str, may_force: bool = True, cure: str = "") -> DataError:
        example = ""
        if self._word is not None:
            word, place, row = self._word
            example = f" ({quoted(word)} on {place(row)})"
        cures = cures_for(self._source, self._name, as_levels=may_force, as_target=may_force)
        return self._source.error(
            f"column {quoted(self._name)} holds {content}{example}. "
            f"{f'{cure}. Or pass' if cure else 'Pass'} {cures}."
        )


def stray_word(source: Input, where: str, cell: str, feature: str | None) -> DataError:
    """`feature` is the name of the one that has the cell, if flags may give it another part."""
    cures = ""
    if feature is not None and source.options.prepared is None:
        cures = f" Or pass {cures_for(source, feature, as_levels=True, as_target=False)}."
    title = " --skip-rows passes over a title." * source.takes("skip_rows")
    return source.error(
        f"{where}: {quoted(cell)} is not a number. Correct it, or empty it and pass --missing "
        f"mean or --missing drop.{cures}{title}"
    )


class KnownLevels:
    """A model's levels. Any other has the code −1, which stands for none of them."""

    def __init__(self, name: str, levels: Sequence[str]) -> None:
        self._name, self._levels = name, levels
        self._codes = {level: k for k, level in enumerate(levels)}
        spellings = Counter(map(_loosely, levels))
        self._loose = {_loosely(v): k for k, v in enumerate(levels) if spellings[_loosely(v)] == 1}
        self._keeps_spellings = any(map(WHOLE_WITH_POINT.fullmatch, levels))
        self._unseen: dict[str, None] = {}
        self._rows, self._first = 0, ""

    def encode(self, cells: Any, kept: Mask, place: Callable[[int], str]) -> Any:
        values, counts, which = _used(cells, kept)
        levels = list(map(level_of, values))
        if self._keeps_spellings:
            levels = [k if k == GAP else _spelling(v) for k, v in zip(levels, values, strict=True)]
        found = [self._codes.get(k, self._loose.get(_loosely(k), -1)) for k in levels]
        codes = np.array(found, np.int32)
        for k in (codes < 0).nonzero()[0][: max(0, 4 - len(self._unseen))]:
            self._unseen[levels[k]] = None
            self._first = self._first or place(int(kept.nonzero()[0][codes[which].argmin()]))
        self._rows += int(counts[codes < 0].sum())
        return codes[which]

    def finish(self) -> tuple[Sequence[str], Indices]:
        return self._levels, np.arange(len(self._levels))

    @property
    def unseen(self) -> str:
        """For a note. Empty if all were known."""
        rows = f"{self._rows:,} row(s) from {self._first}"
        return f"{listed([*self._unseen][:3])} of {quoted(self._name)} ({rows})" * (self._rows > 0)
