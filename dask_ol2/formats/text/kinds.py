"""Which columns of a text table hold text, told from the first cells that are filled."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from dask_ol2.formats.tables.table import Input
from dask_ol2.formats.text.cells import split, whole_rows
from dask_ol2.formats.text.layout import Layout
from dask_ol2.formats.text.lines import Lines
from dask_ol2.formats.text.numbers import words_and_numbers

#: The text that is looked at first.
FIRST_BYTES = 2**18
#: If a column is empty for more than so many blocks, they are not held, but read again.
HELD_BLOCKS = 3


def text_columns_of(
    source: Input, layout: Layout, columns: list[int], blocks: Iterator[Lines]
) -> tuple[set[int], Iterator[Lines] | None]:
    """The columns with more words than numbers, and the same blocks again if they were held."""
    texts: set[int] = set()
    undecided, held, count = np.array(columns, np.intp), [], 0

    def parts() -> Iterator[Lines]:
        nonlocal count
        for count, block in enumerate(blocks, 1):
            if count <= HELD_BLOCKS:
                held.append(block)
            cut = block.data.find(b"\n", FIRST_BYTES) + 1 if count == 1 else 0
            first = Lines(block.data[: cut or None], block.first)
            rest = Lines(block.data[len(first.data) :], first.first + first.data.count(b"\n"))
            yield from whole_rows(iter([first, rest]))

    for part in parts() if columns else ():
        cells = split(source, part, layout.delimiter, len(layout.names)).take(undecided.tolist())
        words, numbers = (m.reshape(-1, undecided.size).sum(0) for m in words_and_numbers(cells))
        texts.update(undecided[words > numbers].tolist())
        if not (undecided := undecided[words + numbers == 0]).size:
            break
    again = chain((held.pop(0) for _ in range(len(held))), blocks)
    return texts, again if count <= HELD_BLOCKS else None
