"""Excel and OpenDocument workbooks. A sheet is written out as a text table, and read as one."""

import csv
import io
import re
import zipfile
import zlib
from dataclasses import replace
from typing import Any
from xml.parsers.expat import ExpatError

from dask_ol2.errors import listed, quoted
from dask_ol2.formats import delimited, merged_cells
from dask_ol2.formats.tables.columns import Names
from dask_ol2.formats.tables.table import Format, Input, Table
from dask_ol2.formats.text import lines
from dask_ol2.formats.text.cells import whole_rows
from dask_ol2.formats.text.layout import SAMPLE_LINES, Layout, detect
from dask_ol2.formats.text.numbers import is_number

#: A sheet is held whole, as the rectangle from A1 to its last filled cell.
MAX_CELLS = 20_000_000
#: The largest size of the file, and of what it unpacks to.
MAX_BYTES = 2**30

_ZIP, _OLE = b"PK\3\4", b"\xd0\xcf\x11\xe0"
_MEMBERS = (
    rb"\[Content_Types\]\.xml|xl/|_rels/\.rels|docProps/|vnd\.oasis\.opendocument\.spreadsheet"
)
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,7})(\d{1,10})"[^>/]*>')


def recognises(source: Input) -> bool:
    is_zip = source.head.startswith(_ZIP)
    return source.head.startswith(_OLE) or (is_zip and bool(re.search(_MEMBERS, source.head)))


def _too_large(source: Input, cause: str) -> Exception:
    return source.error(f"{cause}. Clear any stray cells far from the table, or save it as CSV.")


def _check_extent(source: Input, archive: zipfile.ZipFile, name: str) -> None:
    """One stray cell in a far corner would have the reader ask for more memory than there is."""
    height = width = 0
    with archive.open(name) as member:
        while text := member.read(2**22):
            cells = _FILLED_CELL.findall(text + member.readline(2**10))
            height = max(height, *(int(row) for _, row in cells), 0)
            for letters in {letters for letters, _ in cells}:
                width = max(width, sum((c - 64) * 26**k for k, c in enumerate(letters[::-1])))
    if height * width > MAX_CELLS:
        raise _too_large(
            source, f"a sheet spans {height:,} × {width:,} cells, past the limit of {MAX_CELLS:,}"
        )


def _content(source: Input) -> io.BytesIO:
    content = io.BytesIO()
    with source.reading() as read:
        while (part := read(2**24)) and content.tell() <= MAX_BYTES:
            content.write(part)
    size = content.tell()
    if source.head.startswith(_ZIP) and size <= MAX_BYTES:
        with zipfile.ZipFile(content) as archive:
            size = sum(member.file_size for member in archive.infolist())
            for name in archive.namelist() if size <= MAX_BYTES else ():
                if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name):
                    _check_extent(source, archive, name)
    if size > MAX_BYTES:
        raise _too_large(source, f"it unpacks to more than the limit of {MAX_BYTES >> 30} GiB")
    content.seek(0)
    return content


def _sheet(source: Input, book: Any) -> Any:
    names = [each.name for each in book.sheets_metadata if "WorkSheet" in str(each.typ)]
    if (wanted := source.options.sheet) is not None:
        return book.get_sheet_by_name(names[Names(source, names, "sheet").one(wanted, "--sheet")])
    filled = [name for name in names if book.get_sheet_by_name(name).height]
    if not filled:
        raise source.error("it is empty: no sheet has data.")
    if filled[1:]:
        raise source.error(f"several sheets have data. Choose with --sheet: {listed(filled, 20)}.")
    return book.get_sheet_by_name(filled[0])


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(value)
    return " ".join(str(value).replace("\0", "").splitlines())  # so that a line is a row


def _rows(source: Input, sheet: Any) -> list[list[Any]]:
    height, width = (1 + k for k in sheet.end or (-1, -1))
    if height * width > MAX_CELLS:
        raise _too_large(source, f"it spans {height:,} × {width:,} cells, past {MAX_CELLS:,}")
    return sheet.to_python(skip_empty_area=False)


def _as_text(rows: list[list[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode()


def _note_numerals(source: Input, rows: list[list[Any]], layout: Layout, table: Table) -> None:
    """Numbers stored as text are as often a slip as they are codes, so the user must say."""
    numeric, first = (
        set(table.numeric_names or ()),
        rows[layout.sample[0].line - 1 :][:SAMPLE_LINES],
    )
    found = []
    for name, cells in zip(layout.names, zip(*first, strict=True), strict=False):
        if name in numeric and all(isinstance(cell, str) for cell in cells):
            found += [name] * any(map(is_number, cells))
    if found:
        source.note(
            f"the numbers of {listed(found)} are stored as text, and are read as numbers. If they "
            "are codes, name them with --categorical."
        )


def _with_merged(
    source: Input, rows: list[list[Any]], merged: list[merged_cells.Range], layout: Layout
) -> Input:
    """Titles and headers stay as they are, so that they are still told from the data."""
    if not (merged and merged_cells.fill(source, rows, merged, layout.sample[0].line - 1)):
        return source
    if (prepared := source.options.prepared) and prepared.learnt_merged_as_gaps:
        source.alert(
            "the model is from a version that took all but the first of merged cells for gaps, and "
            "so they are taken now. Fit it again, to mend that."
        )
        return source
    return replace(source, text=_as_text(rows))


def read(source: Input) -> Table:
    calamine = source.library("python_calamine", "a workbook", "excel")
    faults = (calamine.CalamineError, zipfile.BadZipFile, zlib.error, ExpatError)
    try:
        content = _content(source)
        sheet = _sheet(source, calamine.load_workbook(content))
        rows, merged = _rows(source, sheet), merged_cells.ranges(sheet, content)
    except calamine.PasswordError:
        raise source.error("it has a password. Save a copy without one.") from None
    except BaseException as error:
        is_fault = isinstance(error, (*faults, EOFError, NotImplementedError))
        # A panic of the reader's Rust is no Exception, and has a class that cannot be imported.
        if not (is_fault or type(error).__name__ == "PanicException"):
            raise
        raise source.error(f"it is truncated, damaged or not a workbook ({error}).") from None
    options = replace(source.options, delimiter=",", decimal=".", encoding="utf-8")
    part = f", sheet {quoted(sheet.name)}"
    source = replace(source, options=options, part=part, text=_as_text(rows))
    layout, _ = detect(source, whole_rows(lines.blocks(source)))
    table = delimited.read(_with_merged(source, rows, merged, layout))
    if options.prepared is None and not options.transpose:
        _note_numerals(source, rows, layout, table)
    return table


FORMAT = Format("a workbook", ("sheet", "transpose", "header", "skip_rows"), recognises, read)
