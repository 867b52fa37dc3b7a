"""A series matrix of NCBI's Gene Expression Omnibus: facts about each sample, then the probes."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa

from dask_ol2.formats import delimited
from dask_ol2.formats.tables.table import Column, Format, Input, Table
from dask_ol2.formats.text import lines
from dask_ol2.formats.text.cells import whole_rows
from dask_ol2.formats.text.layout import MAX_PREAMBLE_BYTES, detect
from dask_ol2.formats.text.lines import Lines
from dask_ol2.formats.text.numbers import MISSING_CELLS, Notation

_BEGIN, _END = (
    re.compile(rb'^"?!series_matrix_table_%b.*\n' % w, re.M) for w in (b"begin", b"end")
)


def recognises(source: Input) -> bool:
    return bool(re.match(r'[\s\ufeff]*"?!(Series|Sample)_\w+"?\t', lines.preview(source)))


def _preamble(source: Input, blocks: Iterator[Lines]) -> tuple[list[tuple[int, str]], Lines]:
    """The lines about the samples, with their numbers, and the rest of the block that ends them."""
    found, size = [], 0
    for block in blocks:
        begin = _BEGIN.search(block.data)
        above = block.data[: begin.start() if begin else None].decode().split("\n")
        found += [
            (k, s) for k, s in enumerate(above, block.first) if s.lstrip('"')[:8] == "!Sample_"
        ]
        if begin:
            return found, block.after(len(above))
        if (size := size + len(block.data)) > MAX_PREAMBLE_BYTES:
            break
    raise source.error(
        "it has no line !series_matrix_table_begin, so it is truncated or no matrix."
    )


def _table(source: Input, blocks: Iterator[Lines]) -> Iterator[Lines]:
    count = 0
    for block in blocks:
        end = _END.search(block.data)
        if data := block.data[: end.start() if end else None]:
            count += data.count(b"\n")
            yield Lines(data, block.first)
        if end and count < 2:
            raise source.error(
                "its table is empty, as it is for sequencing data. Use the series' supplementary "
                "file of counts, with --transpose."
            )
        if end:
            return
    raise source.error("it is truncated: there is no line !series_matrix_table_end.")


def _facts(source: Input, about: list[tuple[int, str]], count: int) -> dict[str, list[str | None]]:
    """Each sample's facts, by name. Characteristics are "name: value", in any order."""
    facts: dict[str, list[str | None]] = {}
    for number, line in about:
        try:
            tag, *cells = (cell.strip() for cell in next(csv.reader([line], delimiter="\t")))
        except csv.Error:
            raise source.error(f"line {number} has a stray quote, or too long a cell.") from None
        if len(cells) < count or any(cells[count:]):
            raise source.error(
                f"line {number} is of {len(cells):,} samples, but there are {count:,}."
            )
        tag = tag.removeprefix("!Sample_")
        for k, cell in enumerate(cells[:count]):
            name, colon, value = cell.partition(":")
            if not (colon and tag.startswith("characteristics")):
                name, value = tag, cell
            elif not tag.endswith("_ch1"):
                name += tag[-4:]
            if cell:
                values = facts.setdefault(name.strip(), [None] * count)
                values[k] = value.strip() if values[k] is None else f"{values[k]}; {value.strip()}"
    return facts


def _column(source: Input, cells: list[str | None]) -> Column:
    cells = [None if cell in MISSING_CELLS else cell for cell in cells]
    values, bad = Notation(source, ".").parse(pa.array([cell or "" for cell in cells], pa.string()))
    return np.array(cells, object) if bad.size else values


def read(source: Input) -> Table:
    blocks = lines.blocks(source)
    about, rest = _preamble(source, blocks)
    # Its rows are always the features, and its first column always names them.
    fixed = replace(
        source.options, delimiter="\t", decimal=".", header=True, skip_rows=0, transpose=True
    )
    table = replace(source, options=fixed)
    layout, rows = detect(table, whole_rows(_table(source, chain([rest], blocks))))
    layout = replace(layout, index=[0])
    facts = _facts(source, about, len(layout.names) - 1)
    if facts.get("geo_accession", layout.names[1:]) != layout.names[1:]:
        raise source.error("the table's samples are not those of !Sample_geo_accession, in order.")
    matrix, table = delimited.turned(table, layout, rows, facts)
    if matrix.shape[0] != len(layout.names) - 1:
        raise source.error("--drop and --id cannot name one of its samples.")
    beside = {name: partial(_column, source, cells) for name, cells in facts.items()}
    return replace(matrix, annotations=beside, label_name="geo_accession").table(table)


FORMAT = Format("a GEO series matrix", ("transpose", "encoding"), recognises, read)
