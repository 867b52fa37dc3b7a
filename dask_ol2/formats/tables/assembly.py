"""Writes a table, whose length may be known only at its end, as a dataset."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_ol2 import progress as reporting
from dask_ol2.arrays import Block, Mask
from dask_ol2.cluster.tasks import Runner
from dask_ol2.data.sources.base import BLOCK_BYTES
from dask_ol2.datasets.spool import Shelf, new_spool
from dask_ol2.datasets.staging import Draft
from dask_ol2.datasets.writer import (
    VECTOR_CHUNK,
    Appender,
    SparseAppender,
    dense_chunks,
    write_text,
)
from dask_ol2.errors import listed, quoted
from dask_ol2.formats.tables import parking, unparking
from dask_ol2.formats.tables.missing import Screen
from dask_ol2.formats.tables.preparing import Preparer
from dask_ol2.formats.tables.table import Batch, Column, Input, Table

#: More distinct labels than this are identifiers or free text, not classes.
MAX_CLASSES = 10_000
#: Labels of a last row that a spreadsheet has added.
SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")


class Classes:
    """Numbers the labels of a text target as they come, and sorts them at the end."""

    def __init__(self, source: Input) -> None:
        self._source = source
        self._codes: dict[str, int] = {}

    def encode(self, labels: Column) -> Any:
        codes = self._codes
        found = [codes.setdefault(label, len(codes)) for label in labels.tolist()]
        if len(codes) > MAX_CLASSES:
            raise self._source.error(
                f"the target has more than the limit of {MAX_CLASSES:,} classes: "
                f"{listed(list(codes)[:3])} ... Is it the right --target?"
            )
        return np.array(found, np.int32)

    def in_order(self) -> tuple[list[str], Any]:
        """The sorted labels, and each code's position among them."""
        labels = sorted(self._codes)
        spellings = {label.casefold(): label for label in labels}
        if twins := [label for label in labels if spellings[label.casefold()] != label]:
            pair = listed([twins[0], spellings[twins[0].casefold()]])
            self._source.note(f"the classes {pair} differ only in letter case, and are kept apart.")
        return labels, np.argsort([self._codes[label] for label in labels]).astype(np.int32)


def _enough_rows(band: Block) -> int:
    """With so many, a matrix of such bands is known to be tall, and fills a chunk."""
    return int(max(band.shape[1], BLOCK_BYTES // (band.shape[1] * band.dtype.itemsize)))


class _MatrixWriter:
    """Takes bands of rows. They wait in a spool for as long as the matrix may turn out wide."""

    def __init__(self, draft: Draft, first: Block, rows: int | None) -> None:
        self._draft, self._width, self._sparse = draft, first.shape[1], sp.issparse(first)
        self._dtype, self._rows = first.dtype, 0
        self._spool: Any = new_spool(draft.scratch, first.dtype, self._sparse)
        self._stored = 0
        self._appender: Any = None
        self._enough = _enough_rows(first)
        if rows is not None and rows >= self._width:
            self._start(rows, 0, max(1, first.size * rows // first.shape[0]))

    def _start(self, rows: int, axis: int, stored: int) -> None:
        shape, dtype = (rows, self._width), self._dtype
        if self._sparse:
            self._appender = SparseAppender(self._draft, axis, shape[1 - axis], dtype, stored, True)
        else:
            empty = (rows, 0) if axis else (0, self._width)
            array = self._draft.array("X", empty, dense_chunks(shape, dtype.itemsize), dtype)
            self._appender = Appender(array, axis)

    def _release(self, rows: int) -> None:
        self._start(rows, 0, self._stored)
        for tile in self._spool.tiles():
            self._appender.append(tile.T)
        self._spool.close()

    def append(self, band: Block) -> None:
        if self._appender is not None:
            self._appender.append(band)
            return
        self._spool.add(band.T, 0, self._rows)
        self._rows, self._stored = self._rows + band.shape[0], self._stored + band.size
        if not self._sparse and self._rows >= self._enough:
            self._release(self._enough)

    def finish(self) -> None:
        if self._appender is None and self._rows >= self._width and not self._sparse:
            self._release(self._rows)
        elif self._appender is None:
            self._turn()
        self._appender.close()

    def _turn(self) -> None:
        self._start(self._rows, 1, self._stored)
        reporting.stage("Writing", self._width, "column")
        for band in self._spool.bands((self._width, self._rows)):
            self._appender.append(band.T)
            reporting.advance(band.shape[0])

    def close(self) -> None:
        self._spool.close()


class _VectorWriter:
    """Makes its array once it has a chunk's worth or has it all, so a short one is not padded."""

    def __init__(self, draft: Draft, name: str) -> None:
        self._draft, self._name = draft, name
        self._waiting: list[Any] = []
        self._appender: Any = None

    def append(self, values: Column) -> None:
        self._waiting.append(values)
        if self._appender or sum(map(len, self._waiting)) >= VECTOR_CHUNK:
            self._flush()

    def _flush(self) -> None:
        values, self._waiting = np.concatenate(self._waiting), []
        if self._appender is None:
            dtype = str if values.dtype == object else values.dtype
            rest = values.shape[1:]
            chunks = (min(len(values), VECTOR_CHUNK), *rest)
            self._appender = Appender(self._draft.array(self._name, (0, *rest), chunks, dtype))
        self._appender.append(values)

    def finish(self, parts: Iterable[Column] = ()) -> None:
        for values in parts:
            self.append(values)
        if self._waiting:
            self._flush()
        if self._appender:
            self._appender.close()


def _summary_note(batch: Batch, row: int) -> str | None:
    """A spreadsheet may end with its columns' sums, which would outweigh every true row."""
    if batch.labels is None or (label := batch.labels[row]).strip(" :").casefold() not in SUMMARIES:
        return None
    return (
        f"{batch.place(row)} is labelled {quoted(label)}, and is read as a sample. If "
        "it sums up the others, delete it."
    )


def _write_bands(draft: Draft, preparer: Preparer, bands: Iterator[Block]) -> None:
    if (first := next(bands, None)) is not None:
        with closing(_MatrixWriter(draft, first, preparer.rows)) as matrix:
            matrix.append(first)
            del first
            for band in bands:
                matrix.append(band)
            matrix.finish()


def _write_parked(
    runner: Runner, draft: Draft, preparer: Preparer, parts: Iterable[tuple[Batch, Mask]]
) -> None:
    """Only a wide matrix is written here, since each of its chunks has a part of every row."""
    finish, recipes = preparer.recipes(parts)
    if finish is not None:
        n, first = sum(own.rows for own in recipes), next(unparking.bands(finish, recipes[:1]))
        width, known = first.shape[1], preparer.rows or min(n, _enough_rows(first))
        if known < width:
            _write_bands(draft, preparer, unparking.bands(finish, recipes))
        elif sp.issparse(first):
            unparking.write_sparse(runner, draft, width, first.dtype, finish, recipes)
        else:
            chunks = dense_chunks((known, width), first.dtype.itemsize)
            array = draft.array("X", (n, width), chunks, first.dtype)
            unparking.write_dense(runner, array, finish, recipes)
    (draft.location / parking.FOLDER).remove()


def write_table(draft: Draft, source: Input, table: Table, runner: Runner | None = None) -> None:
    """With a runner, its workers read the table's `parts`, and write the matrix."""
    if runner is not None:
        batches = parking.parked(runner, source, table, draft.location / parking.FOLDER)
        table = replace(table, batches=batches)
    screen, classes = Screen(source, table.numeric_names), Classes(source)
    members = {"labels": "row_labels", "weight": "sample_weight", "offset": "offset"}
    vectors = {role: _VectorWriter(draft, name) for role, name in members.items()}
    marks = {mark: _VectorWriter(draft, mark) for mark in table.preparation.marks}
    preparer, rows, labelled = Preparer(source, table), 0, False
    with ExitStack() as stack:
        targets, masks = (stack.enter_context(closing(Shelf(source.scratch))) for _ in range(2))

        def screened() -> Iterator[tuple[Batch, Mask]]:
            nonlocal rows, labelled
            summary = None
            for batch in table.batches:
                kept = screen.kept(batch)
                masks.add(kept)
                if not kept.any():
                    continue
                summary = _summary_note(batch, int(kept.nonzero()[0][-1]))
                rows, labelled = rows + int(kept.sum()), batch.labels is not None
                if batch.target is not None and not screen.unscored:
                    values = batch.target[kept]
                    targets.add(classes.encode(values) if values.dtype == object else values)
                for role, writer in vectors.items():
                    if (values := getattr(batch, role)) is not None:
                        writer.append(values[kept])
                for mark, writer in marks.items():
                    writer.append(batch.marks[mark][kept])
                yield batch, kept
            if summary:
                source.note(summary)
            screen.report(rows)

        if runner is None:
            _write_bands(draft, preparer, stack.enter_context(closing(preparer.bands(screened()))))
        else:
            _write_parked(runner, draft, preparer, screened())
        if not rows:
            raise source.error("it is empty: there are no rows of data.")
        numbered = bool(screen.dropped) and not labelled
        for role, writer in vectors.items():
            writer.finish(_row_numbers(masks) if numbered and role == "labels" else ())
        for writer in marks.values():
            writer.finish()
        if not screen.unscored:
            names, order = classes.in_order()
            _VectorWriter(draft, "y").finish(order[part] if names else part for part in targets)
            draft.details.update(classes=names or None, target_name=table.target_name)
    if preparer.names is not None:
        write_text(draft, "feature_names", preparer.names)
    if preparer.means is not None:
        _VectorWriter(draft, "feature_means").finish([preparer.means])
    facts = replace(preparer.preparation, has_index=numbered or table.preparation.has_index)
    if facts.levels or facts.fills_means:
        facts = replace(facts, fills_merged=not table.has_merged_gaps)
    draft.details.update(format=facts.dataset_version, preparation=facts.packed())


def _row_numbers(masks: Iterable[Any]) -> Iterator[Column]:
    """Labels that tell which of the input's rows were kept, counting from 1."""
    top = 1
    for kept in masks:
        yield (top + np.flatnonzero(kept)).astype(str).astype(object)
        top += kept.size
