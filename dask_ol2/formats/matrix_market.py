"""Matrix Market files. The coordinate kind stays sparse, and its entries may come in any order."""

import io
from collections.abc import Iterator
from contextlib import closing
from itertools import chain
from typing import Any

import numpy as np
import scipy  # which loads scipy.io only once it is used
import scipy.sparse as sp

from dask_ol2.arrays import Block
from dask_ol2.data.sources.base import BLOCK_BYTES
from dask_ol2.datasets.spool import SparseSpool
from dask_ol2.errors import quoted
from dask_ol2.formats.tables.matrix import Matrix
from dask_ol2.formats.tables.table import MAX_FEATURES, Format, Input, Table
from dask_ol2.formats.text import lines
from dask_ol2.formats.text.cells import SPACES, split
from dask_ol2.formats.text.numbers import Notation

#: Empty rows cost a file nothing, but each takes space in the dataset.
MAX_SIDE = MAX_FEATURES


def _header(source: Input, blocks: Iterator[lines.Lines]) -> tuple[Any, lines.Lines]:
    """What SciPy makes of the banner and the sizes, and the rest of the block that ends them."""
    kept: list[bytes] = []
    for block in blocks:
        for count, line in enumerate(io.BytesIO(block.data), 1):
            line = line.strip()
            if line and not (kept and line.startswith(b"%")):
                kept.append(line + b"\n")
            if len(kept) == 2:
                try:
                    return scipy.io.mminfo(io.BytesIO(b"".join(kept))), block.after(count)
                except (ValueError, OverflowError) as error:
                    raise source.error(
                        f"its Matrix Market header is not valid ({error})."
                    ) from None
    raise source.error("it is empty or truncated: no line gives the matrix's size.")


def _entries(source: Input, info: Any, blocks: Iterator[lines.Lines]) -> Iterator[Block]:
    n, p, total, kind, field, symmetry = info
    width = 1 if kind == "array" else 2 if field == "pattern" else 3
    mirrored, skew = symmetry != "general", int(symmetry == "skew-symmetric")
    if kind == "array" and mirrored:  # the lower triangle, column by column
        total = (n - skew) * (n - skew + 1) // 2
    notation, done = Notation(source, decimal="."), 0
    for block in blocks:
        cells = split(source, block, SPACES, width)
        flat = cells.take(range(width))
        numbers, bad = notation.parse(flat)
        if bad.size:
            cell = quoted(flat[bad[0]].as_py())
            raise source.error(f"{cells.place(bad[0] // width)}: {cell} is not a number.")
        numbers = numbers.reshape(-1, width)
        if done + len(numbers) > total:
            raise source.error(
                f"{cells.place(total - done)} is past the {total:,} entries declared."
            )
        if kind == "coordinate":
            places = numbers[:, :2]
            valid = ((places >= 1) & (places <= (n, p)) & (places == np.rint(places))).all(axis=1)
            if not valid.all():
                raise source.error(
                    f"{cells.place(valid.argmin())} is outside the {n} × {p} matrix."
                )
            rows, columns = places.T.astype(np.int64) - 1
        else:
            positions = np.arange(done, done + len(numbers))
            columns, rows = _in_triangle(positions, n, skew) if mirrored else divmod(positions, n)
        values = np.ones(len(numbers)) if field == "pattern" else numbers[:, -1]
        yield sp.coo_array((values, (rows, columns)), shape=(n, p))
        if mirrored:
            off = rows != columns
            yield sp.coo_array(((1 - 2 * skew) * values[off], (columns[off], rows[off])), (n, p))
        done += len(numbers)
    if done < total:
        raise source.error(f"it is truncated: it has {done:,} of the {total:,} entries declared.")


def _in_triangle(positions: Any, n: int, skew: int) -> tuple[Any, Any]:
    reach = min(n, int(positions.max(initial=0)) + 1)
    starts = np.append(0, np.cumsum(n - skew - np.arange(reach)))
    columns = np.searchsorted(starts, positions, "right") - 1
    return columns, positions - starts[columns] + columns + skew


def described(source: Input, transpose: bool) -> Matrix:
    blocks = lines.blocks(source)
    info, rest = _header(source, blocks)
    n, p, _, kind, field, symmetry = info
    if field == "complex":
        raise source.error("it must hold real numbers, but holds complex ones.")
    if max(n, p) > MAX_SIDE:
        raise source.error(f"its size, {n:,} × {p:,}, is past the limit of {MAX_SIDE:,} a side.")
    if symmetry != "general" and n != p:
        raise source.error(f"it is declared {symmetry}, but is {n} × {p}.")
    shape = (p, n) if transpose else (n, p)

    def bands() -> Iterator[Block]:
        with closing(SparseSpool(source.scratch, np.float64)) as spool:
            for tile in _entries(source, info, (b for b in chain([rest], blocks) if b.data)):
                spool.add(tile.T if transpose else tile, 0, 0)
            step = max(1, BLOCK_BYTES // (8 * shape[1]))
            for band in spool.bands(shape):
                if kind == "coordinate":
                    yield band
                else:
                    yield from (band[k : k + step].toarray() for k in range(0, band.shape[0], step))

    return Matrix(shape, bands)


def read(source: Input) -> Table:
    return described(source, source.options.transpose).table(source)


FORMAT = Format(
    "a Matrix Market file",
    ("transpose", "encoding"),
    lambda source: lines.preview(source).lstrip().lower().startswith("%%matrixmarket"),
    read,
)
