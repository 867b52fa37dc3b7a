"""A folder from 10x Genomics' Cell Ranger: a matrix of genes by cells, with the names of both."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from dask_ol2.errors import listed, quoted
from dask_ol2.formats import matrix_market
from dask_ol2.formats.tables.table import Format, Input, Table
from dask_ol2.formats.text import lines

#: GEO puts a sample's name in front.
_MATRIX = re.compile(r"(.*)matrix\.mtx(\.gz)?", re.I)


def _prefixes(held: list[str]) -> dict[str, str]:
    return {found[1]: name for name in held if (found := _MATRIX.fullmatch(name))}


def recognises(source: Input) -> bool:
    return not source.is_file and bool(_prefixes(source.location.names()))


def _rows(source: Input, held: list[str], prefix: str, kinds: str, count: int) -> list[list[str]]:
    pattern = rf"{re.escape(prefix)}({kinds})\.tsv(\.gz)?"
    name = next((name for name in held if re.fullmatch(pattern, name, re.I)), None)
    if name is None:
        wanted = " or ".join(f"{prefix}{kind}.tsv" for kind in kinds.split("|"))
        raise source.error(
            f"it has a matrix, but no {wanted}. Add that, or name the matrix itself."
        )
    member = source.member(name)
    text = (line for block in lines.blocks(member) for line in block.data.decode().split("\n"))
    rows = [[cell.strip().strip('"') for cell in line.split("\t")] for line in text if line.strip()]
    if len(rows) != count:
        raise member.error(
            f"it has {len(rows):,} lines, where the matrix needs {count:,}. It is truncated, has a "
            "header, or belongs to another sample."
        )
    return rows


def _distinct(source: Input, names: list[str]) -> list[str]:
    """As AnnData's var_names_make_unique does, so that a model serves both."""
    taken, seen, found = set(names), Counter[str](), []
    for name in names:
        new = name
        while name in seen and new in taken:
            new = f"{name}-{seen[name]}"
            seen[name] += 1
        seen.setdefault(name, 1)
        taken.add(new)
        found.append(new)
    if added := [new for new, name in zip(found, names, strict=True) if new != name]:
        source.note(f"gene names that come again are numbered: {listed(added)}.")
    return found


def read(source: Input) -> Table:
    held = source.location.names()
    matrices = _prefixes(held)
    if len(matrices) != 1:
        raise source.error(
            f"it needs one matrix.mtx, but has {listed([*matrices.values()]) or 'none'}. Give each "
            "sample a folder of its own."
        )
    ((prefix, name),) = matrices.items()
    matrix = matrix_market.described(source.member(name), transpose=True)
    cells = _rows(source, held, prefix, "barcodes", matrix.shape[0])
    genes = _rows(source, held, prefix, "features|genes", matrix.shape[1])
    if len(kinds := Counter(row[2] for row in genes if row[2:])) > 1:
        counts = ", ".join(f"{count:,} of {quoted(kind)}" for kind, count in kinds.most_common(5))
        source.note(f"its features are of several kinds, and all are kept: {counts}.")
    names = _distinct(source, [row[1] if row[1:] and row[1] else row[0] for row in genes])
    labels = np.array([row[0] for row in cells], object)
    return replace(matrix, names=names, labels=labels, label_name="barcode").table(source)


FORMAT = Format("a 10x folder", (), recognises, read)
