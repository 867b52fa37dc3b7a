"""CSV, TSV and other text tables.

Threads give each block to pyarrow's parser. A block that it refuses, and any of a very wide table,
goes through `cells` and `numbers`, which read every notation and can name the place of a fault.
"""

import os
from collections import deque
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from dask_ol2.arrays import Block, Mask
from dask_ol2.datasets.preparation import PLAIN
from dask_ol2.errors import DataError, quoted
from dask_ol2.formats.tables import transposing
from dask_ol2.formats.tables.columns import (
    Names,
    Selection,
    folded,
    select,
    text_columns,
    text_target,
)
from dask_ol2.formats.tables.levels import stray_word
from dask_ol2.formats.tables.matrix import Matrix
from dask_ol2.formats.tables.table import ROLES, Batch, Format, Input, Table
from dask_ol2.formats.text import lines
from dask_ol2.formats.text.cells import SPACES, Cells, split, whole_rows
from dask_ol2.formats.text.kinds import text_columns_of
from dask_ol2.formats.text.layout import EDGE_CELLS, Layout, detect, is_word
from dask_ol2.formats.text.lines import Lines
from dask_ol2.formats.text.numbers import (
    MISSING_CELLS,
    Notation,
    TargetCells,
    as_mask,
    is_number,
    words_and_numbers,
)

#: Past so many columns, pyarrow's parser spends more on setting up each than on its cells.
NARROW_COLUMNS = 2500
#: The parsing threads, each of which holds a block. More would outrun the one thread that writes.
PARSERS = min(3, os.cpu_count() or 1)
#: The most rows of text in a table whose rows are the features. They are held in memory.
MAX_TEXT_ROWS = 1000


class _Reader:
    def __init__(
        self, source: Input, layout: Layout, chosen: Selection, texts: Collection[int] = ()
    ) -> None:
        self._features = [k for k in chosen.features if k not in texts]
        self._texts = [k for k in chosen.features if k in texts]
        #: The columns that are parsed as strings.
        self._others = [*chosen.vectors, *chosen.marks.values(), *chosen.keys]
        self._source, self._layout, self._chosen = source, layout, chosen
        self.notation = Notation(source, doubts_points=layout.delimiter == ";")
        self._targets = TargetCells(source, self.notation)
        self._numeric = [k for k in (chosen.target, chosen.weight, chosen.offset) if k is not None]
        self._numeric += [*chosen.targets, *self._features]
        self._width, self._comments = len(layout.names), 0
        self._raw_width = layout.raw_width
        probed = self._numeric[: 10 * EDGE_CELLS]
        cells = [row.cells[k] for row in layout.sample for k in probed if k < len(row.cells)]
        self.notation.learn(pa.array(cells, pa.string()))
        self._conversions: dict[str, Any] = {}

    def _conversion(self, decimal: str) -> Any:
        if decimal not in self._conversions:
            types, blank = dict.fromkeys(self._features, pa.float64()), self._layout.blank
            types |= dict.fromkeys(self._texts, pa.dictionary(pa.int32(), pa.string()))
            types |= dict.fromkeys(self._others, pa.string())
            types |= dict.fromkeys([*blank, *range(self._width, self._raw_width)], pa.null())
            self._conversions[decimal] = csv.ConvertOptions(
                column_types={str(k): kind for k, kind in types.items()},
                include_columns=[str(k) for k in types],
                null_values=list(MISSING_CELLS),
                decimal_point=decimal,
                check_utf8=False,
            )
        return self._conversions[decimal]

    def _quickly(self, block: Lines, decimal: str) -> tuple[Any, dict[int, Any]] | None:
        """The features and the other columns' cells, if there is nothing unusual about them."""
        delimiter, has_quotes = self._layout.delimiter, b'"' in block.data
        spaced = has_quotes and f'{delimiter} "'.encode() in block.data  # pyarrow keeps such quotes
        if spaced or (has_quotes and lines.occurrences(block.data, b'"') % 2):
            return None
        try:
            table = csv.read_csv(
                pa.BufferReader(block.data),
                csv.ReadOptions(
                    use_threads=False,
                    block_size=len(block.data) + 1,
                    column_names=[str(k) for k in range(self._raw_width)],
                ),
                csv.ParseOptions(delimiter=delimiter, newlines_in_values=has_quotes),
                self._conversion(decimal),
            )
        except pa.ArrowInvalid:
            return None
        if not table.num_rows:
            return None
        (batch,) = table.combine_chunks().to_batches()
        X = batch.select(range(len(self._features))).to_tensor(null_to_nan=True).to_numpy()
        if np.isnan(X[np.isnan(X[:, 0])]).all(axis=1).any():  # perhaps a blank row
            return None
        others = {k: pc.utf8_trim_whitespace(batch.column(str(k))) for k in self._others}
        return X, others | {k: batch.column(str(k)) for k in self._texts}

    def batches(self, blocks: Iterator[Lines]) -> Iterator[Batch]:
        narrow = self._raw_width <= NARROW_COLUMNS and self._layout.delimiter != SPACES
        if not (narrow and self._features and set(self._others).isdisjoint(self._chosen.features)):
            yield from (self.carefully(self.split(block)) for block in blocks)
        else:
            with ThreadPoolExecutor(PARSERS, thread_name_prefix="dask-ol2-parse") as pool:
                pending: deque[tuple[Lines, str, Any]] = deque()
                for block in blocks:
                    decimal = self.notation.decimal or "."
                    pending.append((block, decimal, pool.submit(self._quickly, block, decimal)))
                    if len(pending) > PARSERS:
                        yield self._collect(*pending.popleft())
                while pending:
                    yield self._collect(*pending.popleft())
        self.note_comments()

    def note_comments(self) -> None:
        if self._comments:
            self._source.note(f"skipped {self._comments:,} comment line(s) among the rows.")

    def _collect(self, block: Lines, decimal: str, future: Any) -> Batch:
        parsed, notation = future.result(), self.notation
        if parsed is None or decimal != (notation.decimal or "."):
            return self.carefully(self.split(block))
        X, others = parsed
        unsettled = notation.decimal is None and b"." in block.data
        if unsettled and (notation.doubts_points or (np.floor(X) < X).any()):
            return self.carefully(self.split(block))

        def place(row: int) -> str:
            return split(self._source, block, self._layout.delimiter, self._width).place(row)

        return self._batch(X, others.__getitem__, place)

    def split(self, block: Lines) -> Cells:
        cells = split(self._source, block, self._layout.delimiter, self._width)
        self._comments += cells.comments.size
        return cells

    def carefully(self, cells: Cells) -> Batch:
        features, blank = self._features, sorted(self._layout.blank)
        filled = np.flatnonzero(as_mask(pc.not_equal(cells.take(blank), "")))
        if filled.size:
            row, column = divmod(filled[0], len(blank))
            raise self._source.error(
                f"{cells.place(row)} has a value in column {blank[column] + 1}, which has no name "
                "and is empty above. Name the column, or clear the cell."
            )
        if self.notation.decimal is None:
            self.notation.learn(cells.take(self._numeric))
        X = self._numbers(cells.take(features), features, cells.place)
        X = X.reshape(cells.starts.size, len(features))
        return self._batch(X, lambda k: cells.take([k]), cells.place)

    def _batch(self, X: Block, column: Callable[[int], Any], place: Callable[[int], str]) -> Batch:
        target, weight, labels, offset = (getattr(self._chosen, role) for role in ROLES)
        values = None if target is None else self._targets.parse(column(target), place)
        if several := self._chosen.targets:
            values = np.column_stack([self._numbers(column(k), [k], place) for k in several])
        return Batch(
            X,
            place,
            values,
            None if weight is None else self._numbers(column(weight), [weight], place),
            None if labels is None else column(labels).to_numpy(zero_copy_only=False),
            None if offset is None else self._numbers(column(offset), [offset], place),
            [column(k) for k in self._texts],
            [column(k).to_numpy(zero_copy_only=False) for k in self._chosen.keys],
            marks={
                mark: column(k).to_numpy(zero_copy_only=False)
                for mark, k in self._chosen.marks.items()
            },
        )

    def _numbers(self, cells: pa.Array, columns: list[int], place: Callable[[int], str]) -> Any:
        values, bad = self.notation.parse(cells, booleans=True)
        if not bad.size:
            return values
        source, names = self._source, self._layout.names
        row, column = divmod(int(bad[0]), len(columns))
        cell, name = cells[bad[0]].as_py(), names[columns[column]]
        where = f"{place(row)}, column {quoted(name)}"
        if is_number(cell):
            raise source.error(f"{where}: {self.notation.doubt(cell)}")
        no_numbers = np.isnan(values.reshape(-1, len(columns))).all(axis=0)
        if no_numbers[column] and columns[column] in self._chosen.targets:
            raise text_target(source, name)
        could_be_text = source.options.features or source.is_across
        if no_numbers[column] and columns is self._features and could_be_text:
            texts = [k for k in dict.fromkeys((bad % len(columns)).tolist()) if no_numbers[k]]
            example = f"text ({quoted(cell)} on {place(row)})"
            raise text_columns(source, [names[columns[k]] for k in texts], example)
        is_feature = columns is self._features and not source.is_across
        raise stray_word(source, where, cell, name if is_feature else None)


def _text_rows(cells: Cells, columns: list[int]) -> Mask:
    words, numbers = (m.reshape(-1, len(columns)) for m in words_and_numbers(cells.take(columns)))
    return np.asarray(words.sum(axis=1) > numbers.sum(axis=1))


def _nameable(source: Input, layout: Layout, first: int) -> list[str]:
    """The columns that --id and --drop may name. With no header, x2 could also be a row.

    It is a column if that holds text, or if the rows have names and none is x2.
    """
    if layout.named:
        return layout.names
    rows = [row.cells for row in layout.sample]
    columns = zip(layout.names, zip(*rows, strict=False), strict=False)
    texts = {name: cells for name, cells in columns if 2 * sum(map(is_word, cells)) > len(cells)}
    labels = texts.get(source.options.id or "") or texts.get(layout.names[first])
    if labels is None:
        return list(texts)
    return [name for name in layout.names if name not in labels]


def turned(
    source: Input, layout: Layout, blocks: Iterator[Lines], beside: Collection[str] = ()
) -> tuple[Matrix, Input]:
    """A table whose rows are the features, and the options left. Flags may name `beside`."""
    first = min(set(range(len(layout.names))) - layout.blank)
    is_text = any(not is_number(row.cells[first]) for row in layout.sample if row.cells[first:])
    across, source = transposing.parted(source, _nameable(source, layout, first))
    index = layout.index or ([first] if is_text and across.options.id is None else [])
    chosen = select(across, layout.names, index=index, blank=layout.blank)
    reader, options = _Reader(across, layout, chosen), source.options
    listed = [*options.drop, *options.categorical, *options.marks.values()]
    listed += [part for name in listed for part in name.split(",")]
    named = [name for name in (options.target, options.id, *listed) if name and name not in beside]
    used = [name for name in options.features or () if name not in options.unused]
    named += [name for name in used if name in (options.prepared or PLAIN).levels]
    roles, offset = set(map(folded, named)), options.prepared and options.prepared.offset
    numeric = *used, *source.join_columns, options.weight, options.offset, offset
    numeric += (*options.target_words,)
    wanted = {folded(name or "") for name in numeric}
    aside: list[tuple[str, Any, str, bool]] = []

    def numbers(cells: Cells, special: Mask) -> Block:
        X = np.full((special.size, len(chosen.features)), np.nan)
        X[~special] = reader.carefully(cells.rows(~special)).X
        return X

    def batches() -> Iterator[Batch]:
        """Rows that may hold text are put aside, and stand in the matrix as missing values."""
        for block in blocks:
            cells = reader.split(block)
            if chosen.labels is None:
                yield reader.carefully(cells)
                continue
            labels = cells.take([chosen.labels]).to_numpy(zero_copy_only=False)
            keys = [folded(label) for label in labels]
            kept = flagged = np.array([key in roles for key in keys], bool)
            unused = np.array([bool(options.features) and key not in wanted for key in keys], bool)
            try:
                X = numbers(cells, kept | unused)
            except DataError:
                kept = flagged | (_text_rows(cells, chosen.features) & ~unused)
                X = numbers(cells, kept | unused)
            for row in np.flatnonzero(kept).tolist():
                own = cells.rows([row]).take(chosen.features)
                aside.append((labels[row], own, cells.place(row), flagged[row]))
            if len(aside) > MAX_TEXT_ROWS + len(named):
                raise source.error(f"it has more than the limit of {MAX_TEXT_ROWS:,} rows of text.")
            yield Batch(X, cells.place, labels=labels)
        reader.note_comments()

    matrix = transposing.turn(source, Table(batches(), chosen.names if layout.named else None))
    texts, lookup = {}, Names(source, matrix.names or [], "row")
    for name, cells, line, is_flagged in aside:
        rows = set(lookup.all(name))
        if is_flagged and not any(rows & set(lookup.all(role)) for role in named):
            raise source.error(
                f"{line}: {quoted(name)} differs only in letter case or spaces from a row that a "
                "flag names. Rename one of them."
            )
        texts[name] = cells.to_numpy(zero_copy_only=False)
        if options.target and rows & set(lookup.all(options.target)):
            places = [f"{line}, column {quoted(sample)}" for sample in chosen.names]
            texts[name] = TargetCells(source, reader.notation).parse(cells, places.__getitem__)
    return replace(matrix, overrides=texts), source


def read(source: Input) -> Table:
    def start() -> tuple[Layout, Iterator[Lines]]:
        return detect(source, whole_rows(lines.blocks(source)))

    layout, blocks = start()
    if source.options.transpose:
        matrix, rest = turned(source, layout, blocks)
        return matrix.table(rest)
    chosen = select(
        source, layout.names, index=layout.index, blank=layout.blank, named=layout.named
    )
    texts = set(chosen.coded)
    if source.texts is not None:
        known = set(source.texts)
        texts = {k for k, name in zip(chosen.features, chosen.names, strict=True) if name in known}
    elif source.options.features is None:
        columns = [k for k in chosen.features if k not in texts]
        found, again = text_columns_of(source, layout, columns, blocks)
        texts, blocks = texts | found, again or start()[1]
    # A workbook's numbers are all written one way, so any other spelling was text.
    typed = texts if source.text is not None else ()
    return chosen.table(_Reader(source, layout, chosen, texts).batches(blocks), texts, None, typed)


FORMAT = Format(
    "a text table",
    ("transpose", "delimiter", "decimal", "thousands", "encoding", "header", "skip_rows"),
    attrgetter("is_file"),
    read,
    has_untyped_columns=True,
)
