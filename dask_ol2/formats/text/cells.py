"""Lines cut into cells. All the cells of a block are one array, so a column costs nothing."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_ol2.arrays import Indices
from dask_ol2.formats.tables.table import Input
from dask_ol2.formats.text.lines import Lines, occurrences

#: The delimiter that stands for any run of spaces and tabs.
SPACES = " "
#: The most lines in a quoted cell that straddles two blocks.
QUOTED_LINES = 1000


class OpenQuoteError(Exception):
    """Its argument is the number of the line whose quote is never closed."""


def records(lines: Sequence[str], first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and cells."""
    if delimiter == SPACES:
        lines = [line.replace("\t", " ").strip() for line in lines]
    # The added empty line is a row of its own unless a quote is open.
    fed = (line + "\n" for line in (*lines, ""))
    reader, done = csv.reader(fed, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for row in reader:
            if reader.line_num > len(lines):
                break
            yield first + done, row
            done = reader.line_num
    except csv.Error:
        raise OpenQuoteError(first + done) from None
    if done < len(lines):
        raise OpenQuoteError(first + done)


def whole_rows(blocks: Iterator[Lines]) -> Iterator[Lines]:
    """The same text, cut where no quoted cell is open."""
    carried = None
    for block in blocks:
        if carried:
            block, carried = Lines(carried.data + block.data, carried.first), None
        data = block.data
        if b'"' in data and occurrences(data, b'"') % 2:
            cut = len(data)
            for _ in range(QUOTED_LINES):
                end, cut = cut, data.rfind(b"\n", 0, max(0, cut - 1)) + 1
                if data.count(b'"', cut, end) % 2:
                    block = Lines(data[:cut], block.first)
                    carried = Lines(data[cut:], block.first + occurrences(block.data, b"\n"))
                    break
        if block.data:
            yield block
    if carried:
        yield carried


@dataclass(frozen=True)
class Cells:
    #: Every cell, without the spaces around it.
    flat: pa.Array
    #: For each row, its first cell's position in `flat`, and its line number.
    starts: Indices
    lines: Indices
    #: The line numbers of comments, which are not rows.
    comments: Indices

    def take(self, columns: Sequence[int]) -> pa.Array:
        """The cells of some columns, row by row."""
        return self.flat.take((self.starts[:, None] + np.asarray(columns, np.intp)).ravel())

    def rows(self, kept: Any) -> "Cells":
        return Cells(self.flat, self.starts[kept], self.lines[kept], self.comments)

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}"


def _rows(source: Input, block: Lines, delimiter: str) -> tuple[Any, Indices]:
    if b'"' not in block.data:
        lines = block.array()
        if delimiter == SPACES:
            rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
        else:
            rows = pc.split_pattern(lines, delimiter)
        return rows, block.first + np.arange(len(lines))
    numbers: list[int] = []

    def quoted_rows() -> Iterator[list[str]]:
        for number, row in records(block.data.decode().split("\n")[:-1], block.first, delimiter):
            numbers.append(number)
            yield row or [""]

    try:
        return pa.array(quoted_rows(), pa.list_(pa.string())), np.array(numbers)
    except OpenQuoteError as error:
        raise source.error(
            f"a quote on line {error.args[0]} is never closed. The file is truncated, or the "
            "quote is a stray one."
        ) from None


def split(source: Input, block: Lines, delimiter: str, width: int) -> Cells:
    """The rows of `width` cells. Blank rows, comments and empty cells past the last are left."""
    rows, lines = _rows(source, block, delimiter)
    flat, offsets = pc.utf8_trim_whitespace(rows.flatten()), rows.offsets.to_numpy()
    starts, stops = offsets[:-1], offsets[1:]
    filled = np.zeros(len(flat) + 1, np.int32)
    np.cumsum(pc.binary_length(flat).to_numpy() > 0, out=filled[1:])
    used = filled[stops] > filled[starts]
    overflows = filled[stops] > filled[np.minimum(starts + width, stops)]
    if source.of_cohort and delimiter in (SPACES, "\t"):
        is_hashed = pc.starts_with(flat.take(starts[overflows]), "#").to_numpy(zero_copy_only=False)
        if (long := overflows.nonzero()[0][~is_hashed]).size:
            source.note(
                f"cells past column {width:,} are passed over, as PLINK does: see line "
                f"{lines[long[0]]}."
            )
            overflows[long] = False
    odd = np.flatnonzero(used & (overflows | (stops - starts < width)))
    is_comment = pc.starts_with(flat.take(starts[odd]), "#").to_numpy(zero_copy_only=False)
    if not is_comment.all():
        row = odd[is_comment.argmin()]
        cure = "; or else pass the right --delimiter or --skip-rows" * source.takes("delimiter")
        raise source.error(
            f"line {lines[row]} has {stops[row] - starts[row]:,} cell(s), but the table has "
            f"{width:,} columns. The row is ragged or the file is truncated{cure}."
        )
    used[odd] = False
    return Cells(flat, starts[used], lines[used], lines[odd])
