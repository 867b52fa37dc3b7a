"""A sheet's merged cells, whose value is stored only in the first of those that they cover."""

import io
import zipfile
from typing import Any, TypeAlias
from xml.parsers import expat

from dask_ol2.formats.tables.table import Input

#: The row and column of the first cell, and of the last, counting from 0.
Range: TypeAlias = tuple[tuple[int, int], tuple[int, int]]

_TABLE = "urn:oasis:names:tc:opendocument:xmlns:table:1.0 "


def ranges(sheet: Any, content: io.BytesIO) -> list[Range]:
    """The merged ranges of one of calamine's sheets, in the workbook `content`."""
    if (found := sheet.merged_cell_ranges) is not None:
        return list(found)
    if not zipfile.is_zipfile(content):
        return []
    with zipfile.ZipFile(content) as archive:
        if "content.xml" not in archive.namelist():
            return []
        text = archive.read("content.xml")
    return _OpenDocument(sheet.name).ranges(text) if b"-spanned" in text else []


class _OpenDocument:
    """calamine does not tell the merged cells of this format."""

    def __init__(self, sheet: str) -> None:
        self._sheet, self._is_within = sheet, False
        self._row = self._next_row = self._column = 0
        self._found: list[Range] = []

    def ranges(self, text: bytes) -> list[Range]:
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler = self._start
        parser.Parse(text, True)
        return self._found

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        def count(name: str) -> int:
            value = attributes.get(f"{_TABLE}number-{name}", "")
            return int(value) if value.isdecimal() and len(value) < 10 else 1

        if tag == f"{_TABLE}table":
            self._is_within = attributes.get(f"{_TABLE}name") == self._sheet
        elif self._is_within and tag == f"{_TABLE}table-row":
            self._row, self._column = self._next_row, 0
            self._next_row += count("rows-repeated")
        elif self._is_within and tag in (f"{_TABLE}table-cell", f"{_TABLE}covered-table-cell"):
            height, width = count("rows-spanned"), count("columns-spanned")
            if height * width > 1:
                last = self._row + height - 1, self._column + width - 1
                self._found.append(((self._row, self._column), last))
            self._column += count("columns-repeated")


def fill(source: Input, rows: list[list[Any]], merged: list[Range], first_row: int) -> int:
    """Give their value to the cells that are covered, from `first_row` on. Returns how many.

    A row or column with no value of its own is only there for looks, and stays empty. So does the
    rest of a row that has just one value, such as a footnote.
    """
    counts = [len(row) - row.count("") for row in rows]
    is_used = [any(cell != "" for cell in column) for column in zip(*rows[first_row:], strict=True)]
    filled, room = 0, len(rows) * len(is_used)
    for (top, left), (bottom, right) in merged:
        down, across = range(len(rows))[top : bottom + 1], range(len(is_used))[left : right + 1]
        if (room := room - len(down) * len(across)) < 0:
            raise source.error("it is damaged: its merged cells overlap.")
        if top < first_row or not (down and across) or (value := rows[top][left]) == "":
            continue
        if counts[top] == 1:
            across = across[:1]
        for row in (rows[k] for k in down if counts[k]):
            for column in (k for k in across if is_used[k] and row[k] == ""):
                row[column] = value
                filled += 1
    return filled
