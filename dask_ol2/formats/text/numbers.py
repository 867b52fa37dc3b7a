"""Cells of text as numbers, in the notation that the file proves or the user gives."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_ol2.arrays import Mask
from dask_ol2.errors import quoted
from dask_ol2.formats.tables.table import Column, Input

MISSING_CELLS = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "?")

_PLAIN = r"(?i)^-?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity|nan)$"
#: Marks that can only group thousands.
_SPACERS = " '’\u00a0\u202f\u2009"
_OTHER = {".": ",", ",": "."}
_LEAD = r"^[-+−]?[1-9]\d{0,2}"
_NUMBER_LIKE = re.compile(
    rf"[-+−]?(\d+([.,{_SPACERS}]\d{{3}})*([.,]\d+|\.)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII
)


def is_number(cell: str) -> bool:
    """Whether a cell is a number in some notation."""
    return _NUMBER_LIKE.fullmatch(cell) is not None


def as_mask(values: pa.Array) -> Mask:
    return values.to_numpy(zero_copy_only=False)


def _matches(cells: pa.Array, pattern: str) -> int:
    return int(pc.sum(pc.match_substring_regex(cells, pattern)).as_py() or 0)


def is_missing(cells: pa.Array) -> pa.Array:
    return pc.is_in(cells, pa.array(MISSING_CELLS))


def words_and_numbers(cells: pa.Array) -> tuple[Mask, Mask]:
    """A missing cell is neither. Numbers may be in any notation, and count true and false in."""
    with suppress(pa.ArrowInvalid):
        numbers = ~np.isnan(_floats(cells))
        return np.zeros_like(numbers), numbers
    filled = ~as_mask(is_missing(cells))
    pattern = rf"(?i)^({_NUMBER_LIKE.pattern}|[-+]?(inf|infinity|nan)|true|false)$"
    numbers = as_mask(pc.match_substring_regex(cells, pattern)) & filled
    return filled & ~numbers, numbers


def _floats(cells: pa.Array) -> Any:
    return pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False)


class Notation:
    """A file's decimal and thousands marks. `decimal` is None until some number shows it."""

    def __init__(
        self, source: Input, decimal: str | None = None, doubts_points: bool = False
    ) -> None:
        self._source, self.thousands = source, source.options.thousands
        self.decimal = decimal or source.options.decimal or _OTHER.get(self.thousands or "")
        #: Where semicolons part the cells, 1.234 is often a thousand and more.
        self.doubts_points = doubts_points
        self._noted_booleans = False

    def learn(self, cells: pa.Array) -> None:
        if self.decimal is not None or not len(cells):
            return
        characters = bytes(cells.buffers()[2] or b"")
        if b"." not in characters and b"," not in characters:
            return
        cells = cells.filter(pc.or_(pc.match_substring(cells, "."), pc.match_substring(cells, ",")))
        grouped, proofs = {}, {}
        for mark, other in _OTHER.items():
            grouped[mark] = _matches(
                cells, rf"{_LEAD}([{other}]\d{{3}})+([{other}]\d{{3}}|[{mark}]\d+)$"
            )
            fractions = _matches(cells, rf"^[-+−]?[\d{_SPACERS}]*[{mark}]\d+([eE][-+]?\d+)?$")
            proofs[mark] = grouped[mark] + fractions - _matches(cells, rf"{_LEAD}[{mark}]\d{{3}}$")
        best = max(proofs, key=proofs.__getitem__)
        if proofs[best]:
            self.decimal = best
            if grouped[best] and self.thousands is None:
                self.thousands = _OTHER[best]
                self._source.note(f"{self.thousands!r} is read as the thousands separator.")
        elif not self.doubts_points and _matches(cells, rf"{_LEAD}\.\d{{3}}$"):
            self.decimal = "."

    def parse(self, cells: pa.Array, booleans: bool = False) -> tuple[Any, Any]:
        """The values, and the positions of cells that are neither numbers nor missing."""
        self.learn(cells)
        if self._source.of_cohort:  # PLINK reads NA in any letter case
            cells = pc.replace_substring_regex(cells, "(?i)^na$", "NA")
        none = np.empty(0, np.intp)
        plain = self.decimal == "." or (self.decimal is None and not self.doubts_points)
        if plain:
            with suppress(pa.ArrowInvalid):
                return _floats(cells), none
        missing = is_missing(cells)
        if plain:
            with suppress(pa.ArrowInvalid):
                return _floats(pc.if_else(missing, None, cells)), none
        cells = pc.replace_substring(pc.utf8_ltrim(cells, "+"), "−", "-")
        marks = re.escape(self.thousands or "") + _SPACERS
        grouped = pc.match_substring_regex(cells, rf"{_LEAD}([{marks}]\d{{3}})+([.,]\d+)?$")
        if pc.any(grouped).as_py():
            strict = rf"{_LEAD}([{marks}]\d{{3}})+([{self.decimal or '.'}]\d+)?$"
            bare = pc.replace_substring_regex(cells, f"[{marks}]", "")
            cells = pc.if_else(pc.match_substring_regex(cells, strict), bare, cells)
        if not plain:
            cells = pc.replace_substring(cells, ".", "!")  # no longer a number
            cells = pc.replace_substring(cells, ",", ".") if self.decimal else cells
        if booleans:
            cells = self._without_booleans(cells)
        valid = pc.match_substring_regex(cells, _PLAIN)
        bad = np.flatnonzero(~as_mask(pc.or_(valid, missing)))
        return _floats(pc.if_else(valid, cells, None)), bad

    def _without_booleans(self, cells: pa.Array) -> Any:
        for word, digit in (("true", "1"), ("false", "0")):
            found = pc.is_in(cells, pa.array([word, word.title(), word.upper()]))
            if pc.any(found).as_py():
                cells = pc.if_else(found, digit, cells)
                if not self._noted_booleans:
                    self._source.note("true and false are read as 1 and 0.")
                self._noted_booleans = True
        return cells

    def doubt(self, cell: str) -> str:
        """Why a cell that looks like a number was not read as one."""
        if not self._source.takes("decimal"):
            return f"{quoted(cell)} is text, which reads as no plain number. Make a number of it."
        if found := re.fullmatch(rf"{_LEAD}([.,])\d{{3}}", cell):
            return (
                f"{quoted(cell)} reads two ways. Pass --thousands {found[1]!r} if it is "
                f"{cell.replace(found[1], '')}, or --decimal {found[1]!r} if it has a fraction."
            )
        return (
            f"{quoted(cell)} does not fit the decimal mark {self.decimal or '.'!r}. Correct it, "
            "or pass --decimal and --thousands."
        )


class TargetCells:
    """Reads a target, which is all numbers or all text: a stray word must not make classes."""

    def __init__(self, source: Input, notation: Notation) -> None:
        self._source, self._notation = source, notation
        self._examples: dict[str, str] = {}

    def parse(self, cells: pa.Array, place: Callable[[int], str]) -> Column:
        values, bad = self._notation.parse(cells)
        for cell in cells.take(bad).unique().to_pylist():
            if is_number(cell):
                row = cells.index(cell).as_py()
                raise self._source.error(f"{place(row)}, the target: {self._notation.doubt(cell)}")
        for kind, rows in (("text", bad), ("number", np.flatnonzero(~np.isnan(values)))):
            if rows.size and kind not in self._examples:
                self._examples[kind] = f"{quoted(cells[rows[0]].as_py())} on {place(rows[0])}"
        if len(self._examples) == 2:
            raise self._source.error(
                f"the target mixes numbers ({self._examples['number']}) and text "
                f"({self._examples['text']}). Correct the stray cell, or leave it empty and pass "
                "--missing drop. Classes must all be words."
            )
        if "text" not in self._examples:
            return values
        return pc.if_else(is_missing(cells), None, cells).to_numpy(zero_copy_only=False)
