"""How a text table is laid out, told from its first lines: delimiter, title, header, columns."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

from dask_ol2.errors import listed, quoted
from dask_ol2.formats.tables.columns import PANDAS_INDEX, folded, numbered
from dask_ol2.formats.tables.table import Input
from dask_ol2.formats.text.cells import SPACES, OpenQuoteError, records
from dask_ol2.formats.text.lines import Lines
from dask_ol2.formats.text.numbers import MISSING_CELLS, is_number

DELIMITERS = ("\t", ";", ",", "|")
MAX_COLUMNS = 10**7
#: The sample has so many lines, or so many bytes if enough of its lines are long ones.
SAMPLE_LINES, SAMPLE_BYTES, LEAST_LINES = 200, 2**20, 4
#: Of a wide row, only so many cells at each end are examined.
EDGE_CELLS = 100
#: The most text that is searched for the start of a table.
MAX_PREAMBLE_BYTES = 64 * 2**20
#: What heads the column of the features' names.
_CORNER = re.compile(
    r"(gene|probe|feature|sample|id|name|symbol)s?([ _.]?(id|name|ref|symbol))?", re.I
)
#: How a header of PLINK's starts.
_PLINK_HEADER = re.compile(r"#?[FI]ID(\s|$)")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def extent(self) -> int:
        """The number of cells, but for empty ones at the end."""
        return next((k for k in range(len(self.cells), 0, -1) if self.cells[k - 1]), 0)


@dataclass(frozen=True)
class Layout:
    delimiter: str
    names: list[str]
    named: bool
    #: Columns of row labels, and those with neither a name nor a value.
    index: list[int]
    blank: set[int]
    #: The first cells of the first rows of data.
    sample: list[Row]
    #: The cells in a line, with any empty ones at its end.
    raw_width: int


def _sample(source: Input, blocks: Iterator[Lines]) -> tuple[list[Lines], list[str]]:
    """The blocks that were read, and their first lines."""
    read: list[Lines] = []
    lines: list[str] = []
    count = long = size = passed = 0
    for block in blocks:
        block = block.after(max(0, (source.options.skip_rows or 0) + 1 - block.first))
        read += [block] if block.data else []
        start = 0
        while start < len(block.data):
            stop = block.data.index(b"\n", start)
            line, start = block.data[start:stop].decode(), stop + 1
            lines.append(line)
            if line.strip(" \t,;") and not line.lstrip().startswith("#"):
                count, size = count + 1, size + len(line)
                long += len(line) > SAMPLE_BYTES // SAMPLE_LINES
            else:
                passed += len(line) + 64  # a line costs memory, however short
            if max(map(line.count, (*DELIMITERS, SPACES))) >= MAX_COLUMNS:
                raise source.error(f"it has more than the limit of {MAX_COLUMNS:,} columns.")
            if passed > MAX_PREAMBLE_BYTES:
                raise source.error("it starts with too many blank lines and comments.")
            if count >= SAMPLE_LINES or (size >= SAMPLE_BYTES and long >= LEAST_LINES):
                return read, lines
    return read, lines


def _rows(lines: Sequence[str], first: int, delimiter: str) -> list[Row]:
    rows = []
    with suppress(OpenQuoteError):  # the sample may end within a cell; the reader will tell
        for number, cells in records(lines, first, delimiter):
            rows.append(Row(number, [cell.strip() for cell in cells]))
    return [row for row in rows if any(row.cells)]


def _body(rows: list[Row]) -> list[Row]:
    """Rows that are surely data: the later half of those with numbers, if of the usual length."""
    with_numbers = [r for r in rows if any(is_number(r.cells[k]) for k in _edges(len(r.cells)))]
    later = with_numbers[len(with_numbers) // 2 :] or rows[len(rows) // 2 :]
    width = Counter(len(row.cells) for row in later).most_common(1)[0][0]
    return [row for row in later if len(row.cells) == width]


def _edges(width: int) -> list[int]:
    return sorted({*range(min(width, EDGE_CELLS)), *range(max(0, width - EDGE_CELLS), width)})


def _merit(rows: list[Row]) -> float:
    """The share of cells that are numbers, if the rows have several cells."""
    body = _body(rows) if rows else []
    if not body or len(body[0].cells) < 2:
        return 0.0
    cells = [row.cells[k] for row in body for k in _edges(len(row.cells)) if row.cells[k]]
    share = (1 + sum(map(is_number, cells))) / (1 + len(cells))
    alike = [len(row.cells) == len(body[0].cells) for row in rows[len(rows) // 2 :]]
    return share * sum(alike) / len(alike)


def _is_steadier(lines: list[str], mark: str) -> bool:
    """Whether it cuts every line alike from the first that has it, and commas do not."""
    first = next((k for k, line in enumerate(lines) if mark in line), len(lines))
    own, by_commas = ([len(r.cells) for r in _rows(lines[first:], 1, m)] for m in (mark, ","))
    return len(set(own)) == 1 < own[0] and len(set(by_commas)) > 1


def _is_cut_by_tabs(lines: list[str]) -> bool:
    """Whether every line has as many, so that spaces are within cells. PLINK's ids have none."""
    counts = {line.count("\t") for line in lines if line.strip()}
    return len(counts) == 1 and 0 not in counts and not re.match(r"#?(FID\s+)?[FI]ID ", lines[0])


def _are_spaced_words(source: Input, lines: list[str]) -> bool:
    """Whether spaces part the cells of a table that need have no number, and no other mark does."""
    rows, options = _rows(lines, 1, SPACES), source.options
    widths = {len(row.cells) for row in rows[1:]}
    if len(widths) != 1 or (width := widths.pop()) < 2:
        return False
    if len(rows[0].cells) not in (width, width - 1):  # R gives no name to its row names
        return False
    if all('" "' in line for line in lines[1:] if line.strip()):  # as R quotes every word
        return True
    known = {
        folded(name)
        for name in (*options.target_words, options.id, *(options.features or ()))
        if name
    }
    if folded(" ".join(rows[0].cells)) in known:
        return False  # it is one column, with a space in its name
    is_headed = not known.union({"fid", "iid"}).isdisjoint(map(folded, rows[0].cells))
    # One column of classes, such as "B cell", has lines that come again.
    are_distinct = len({tuple(row.cells) for row in rows}) == len(rows)
    return is_headed or (are_distinct and (source.of_cohort or len(rows) > LEAST_LINES))


def _delimiter(source: Input, lines: list[str]) -> str:
    merits = {
        mark: _merit(_rows(lines, 1, mark)) if any(mark in line for line in lines) else 0.0
        for mark in DELIMITERS
    }
    best = max(merits, key=merits.__getitem__)
    # PLINK takes any mixture of spaces and tabs.
    is_plinks = source.of_cohort or any(map(_PLINK_HEADER.match, lines[:1]))
    has_other_marks = any(mark in line for line in lines for mark in DELIMITERS[1:])
    is_mixed = is_plinks and not has_other_marks and not _is_cut_by_tabs(lines)
    if (is_mixed or not merits[best]) and _are_spaced_words(source, lines):
        return SPACES
    if best == ",":  # among text columns, decimal commas may part more numbers than the true mark
        for mark in (mark for mark in DELIMITERS if merits[mark] and _is_steadier(lines, mark)):
            return mark
    filled = [line.strip() for line in lines if line.strip()]
    if best == "," and filled[1:] and all(re.fullmatch(r"-?\d+(,\d+)?", s) for s in filled[1:]):
        options = source.options
        if "," in (options.decimal, options.thousands):
            return ";"
        needs_two = options.target and options.target_required and options.features != ()
        has_two = "," in filled[0] and (options.header or not is_number(filled[0]))
        if not (needs_two or has_two):
            cure = "Pass --delimiter ','" if source.takes("delimiter") else "Add a header"
            raise source.error(
                f"{quoted(filled[-1])} reads two ways. {cure} if it is two cells, or pass "
                "--decimal ',' if it is one number."
            )
    commas_in_numbers = best == "," and bool(filled) and "," not in filled[0]
    if merits[best] >= 0.5 and not commas_in_numbers:
        return best
    rows = _rows(lines, 1, SPACES)
    # Spaces also come within cells, so they must part numbers, and do it better.
    margin = 1 if commas_in_numbers else 2
    if _merit(rows) > margin * merits[best] and any(map(is_number, _body(rows)[0].cells)):
        are_classes = source.options.features == () and len(set(filled)) < len(filled)
        return best if are_classes else SPACES
    return best


def is_word(cell: str) -> bool:
    return not (is_number(cell) or cell in MISSING_CELLS or cell.lower().lstrip("+-") == "inf")


def _header(source: Input, rows: list[Row]) -> tuple[Row | None, int]:
    """The header, and the position of the first row of data."""
    options, body = source.options, _body(rows)
    width = max(row.extent for row in body)
    numeric = [
        k for k in _edges(width) if 2 * sum(is_number(row.cells[k]) for row in body) >= len(body)
    ]
    if options.skip_rows is not None and options.header is not None:
        return (rows[0], 1) if options.header else (None, 0)

    def words(row: Row) -> int:
        return sum(k >= len(row.cells) or is_word(row.cells[k]) for k in numeric)

    def is_title(row: Row) -> bool:
        lone = sum(map(bool, row.cells)) == 1 and bool(row.cells[0]) and width > 1
        return (lone or row.extent < width - 1) and is_word(next(filter(None, row.cells)))

    def is_data(row: Row) -> bool:
        return not is_title(row) and 2 * words(row) <= len(numeric) and len(row.cells) >= width

    start = next((k for k, row in enumerate(rows) if is_data(row)), 0)
    above = [k for k in range(start) if not is_title(rows[k]) or len(rows[k].cells) == width - 1]
    wanted = {
        folded(name) for name in (*options.target_words, options.id) if name and is_word(name)
    }
    wanted = set() if options.transpose else wanted

    def names_wanted(row: Row) -> bool:
        return bool(wanted) and not wanted.isdisjoint(map(folded, row.cells))

    if options.header is False:
        return None, next(k for k in range(start + 1) if k == start or not is_title(rows[k]))
    # Lines such as "Rows,120" look like data, but a header that names the target may follow them.
    for k, row in enumerate(rows[:-1]):
        if names_wanted(row) and row.extent == width and is_data(rows[k + 1]) and not is_data(row):
            return row, k + 1
        if names_wanted(row) or not any(map(is_word, row.cells[:1])):
            break
    row = rows[start]
    if above:
        best = max(above, key=lambda k: (names_wanted(rows[k]), rows[k].extent == width, -k))
        if options.transpose:  # a row of classes under the header is as full as any
            best = above[0] if rows[above[0]].extent in (width - 1, width) else best
        if rows[best].extent == width or not words(row):
            return rows[best], best + 1
    cells = [cell for cell in row.cells if cell]
    if options.header or names_wanted(row) or _PLINK_HEADER.match(row.cells[0]):
        return row, start + 1
    if not numeric:
        recurs = any(row.cells[k] == b.cells[k] for b in rows[start + 1 :] for k in _shared(row, b))
        return (None, start) if recurs else (row, start + 1)
    counts_up = len(cells) > 1 and cells == [str(k) for k in range(len(cells))]
    has_corner = not row.cells[0] and len(cells) == width - 1 and all(b.cells[0] for b in body)
    if options.transpose and _numbers_samples(source, row, body):
        _note_header(source, row)
        return row, start + 1
    if words(row) or counts_up or has_corner:
        if 2 * words(row) < len(numeric):
            _note_header(source, row)
        return row, start + 1
    return None, start


def _note_header(source: Input, row: Row) -> None:
    cure = "pass --no-header" if source.takes("header") else "add a header above it"
    source.note(f"line {row.line} is taken for the header. If it is data, {cure}.")


def _is_a_sample(source: Input, row: Row, plinks_header: list[str]) -> bool:
    """Whether a first row of words, in a file that goes with genotypes, is data nonetheless."""
    if not (source.of_cohort and is_word(row.cells[-1])) or _PLINK_HEADER.match(row.cells[0]):
        return False
    return bool(plinks_header or (source.has_ids and source.has_ids(row.cells[:2])))


def _numbers_samples(source: Input, row: Row, body: list[Row]) -> bool:
    """Whether a first row of whole numbers is the samples' ids, and not a feature."""
    ids = row.cells[1 : row.extent]
    if not (ids[1:] and is_word(row.cells[0]) and all(map(str.isdigit, ids))):
        return False
    if len(set(ids)) < len(ids):
        return False
    rest = (b.cells[k] for b in body if b is not row for k in _edges(len(b.cells)))
    has_fractions = any(is_number(cell) and not cell.lstrip("-").isdigit() for cell in rest)
    is_known = source.has_ids is not None and source.has_ids(ids[:1000])
    return bool(_CORNER.fullmatch(row.cells[0]) or is_known or (has_fractions and len(ids) > 5))


def _shared(one: Row, other: Row) -> list[int]:
    return [k for k in _edges(min(len(one.cells), len(other.cells))) if one.cells[k]]


def _names(source: Input, header: Row, data: list[Row]) -> list[str]:
    names = header.cells[: header.extent]
    extent = sorted(row.extent for row in data)[(len(data) - 1) // 2]
    if extent == len(names) + 1 and len(header.cells) < len(_body(data)[0].cells):
        labels = [row.cells[0] for row in data]
        fractions = any(is_number(label) and not label.isdigit() for label in labels)
        if len(set(labels)) == len(labels) and not fractions:
            source.note("the header is one cell short, so the first column labels the rows.")
            return ["", *names]
    # Unnamed columns at the end count if they hold something.
    filled = max((row.extent for row in data if row.extent <= len(header.cells)), default=0)
    return header.cells[: max(len(names), filled)]


def _taken(blocks: list[Lines]) -> Iterator[Lines]:
    """Yield each block and drop it from the list, so that its memory can be freed."""
    while blocks:
        yield blocks.pop(0)


def detect(source: Input, blocks: Iterator[Lines]) -> tuple[Layout, Iterator[Lines]]:
    """The layout, and the text from the first row of data on."""
    options = source.options
    read, lines = _sample(source, blocks)
    first, delimiter = read[0].first if read else 1, options.delimiter
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0])):  # Excel's hint
        delimiter, lines[0] = delimiter or declared[1], ""
    top = next((k for k, s in enumerate(lines) if s.strip(" \t,;")[:1] not in ("", "#")), None)
    if top is None:
        raise source.error("it is empty: there are no rows of data.")
    comments, lines[:top] = (
        [(first + k, s) for k, s in enumerate(lines[:top]) if "#" in s],
        [""] * top,
    )
    plinks_header = [line[1:] for _, line in comments[-1:] if _PLINK_HEADER.match(line)]
    table = [*plinks_header, *(line for line in lines[top:] if not line.startswith("#"))]
    delimiter = delimiter or _delimiter(source, table)
    rows = _rows(lines, first, delimiter)
    if not rows:
        raise source.error(f"a quote on line {first + top} is never closed, or no cell is filled.")
    header, start = _header(source, rows)
    if options.header is None and header is rows[0] and _is_a_sample(source, header, plinks_header):
        header, start = None, 0
    data, skipped = rows[start:], rows[: start - (header is not None)]
    if not data:
        raise source.error("it has a header, but no rows of data.")
    width = max(row.extent for row in _body(data))
    if header is None and comments and not skipped and options.header is not False:
        number, line = comments[-1]
        for row in _rows([line.lstrip().lstrip("#")], number, delimiter):
            if row.extent == width and all(is_word(cell) for cell in row.cells[1:width]):
                source.note(f"the comment on line {number} is taken for the header.")
                header = row
    undecided = header is None and options.header is None and delimiter != SPACES
    if undecided and skipped and skipped[-1].extent > 1:
        cure = (
            "pass --no-header if that line" if source.takes("header") else "delete that line if it"
        )
        raise source.error(
            f"line {skipped[-1].line} has {skipped[-1].extent:,} cells, but the rows below it have "
            f"{width:,}. Correct the header, or {cure} is a title."
        )
    if skipped:
        titles = [" ".join(filter(None, row.cells)) for row in skipped]
        source.note(f"skipped {len(titles)} line(s) above the table: {listed(titles, 2)}.")
    names = _names(source, header, data) if header else [""] * width
    unnamed = [k for k, name in enumerate(names) if not name]
    blank = {k for k in unnamed if not any(row.cells[k] for row in data if k < len(row.cells))}
    index = [k for k, name in enumerate(names) if PANDAS_INDEX.fullmatch(name)]
    unnamed = [k for k in unnamed if k not in blank]
    if header and unnamed and blank.issuperset(range(unnamed[0])):
        index.insert(0, unnamed.pop(0))
    if header and unnamed:
        source.note(f"columns with no name are called {listed([f'x{k + 1}' for k in unnamed])}.")
    elif not header and options.header is None and options.features != ():
        cure = "pass --header" if source.takes("header") else "make its names words"
        source.note(f"there is no header, so columns are called x1, x2 ... If there is, {cure}.")
    names = [name or other for name, other in zip(names, numbered(len(names)), strict=True)]
    line_one = data[0].line
    rest = (block.after(max(0, line_one - block.first)) for block in _taken(read))
    sample = [Row(row.line, row.cells[: len(blank) + 10 * EDGE_CELLS]) for row in data]
    raw_width = max(len(names), len(data[-1].cells))
    layout = Layout(delimiter, names, header is not None, index, blank, sample, raw_width)
    return layout, (block for block in chain(rest, blocks) if block.data)
