"""Tables whose rows are the features."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from dask_ol2 import progress as reporting
from dask_ol2.arrays import Block
from dask_ol2.datasets.spool import DenseSpool
from dask_ol2.formats.tables.columns import Names
from dask_ol2.formats.tables.matrix import Matrix
from dask_ol2.formats.tables.table import Input, Table


def parted(source: Input, header: Sequence[str]) -> tuple[Input, Input]:
    """The options for the table as it is written, and for it once turned.

    `--id` and `--drop` name a column if the header has it, and otherwise a row.
    """
    options, columns = source.options, Names(source, header)
    by_column = options.id is not None and bool(columns.all(options.id))
    drop = columns.parted(options.drop)
    if not any(map(columns.all, drop)):
        drop = list(options.drop)  # a row's name may have a comma in it
    across = replace(
        options,
        target=None,
        known_targets=(),
        weight=None,
        offset=None,
        group=None,
        split=None,
        categorical=(),
        covariate=(),
        target_file=None,
        covariate_file=None,
        prepared=None,
        id=options.id if by_column else None,
        drop=tuple(name for name in drop if columns.all(name)),
        features=None,
        transpose=False,
    )
    down = replace(
        options,
        id=None if by_column else options.id,
        drop=tuple(name for name in drop if name not in across.drop),
    )
    return replace(source, options=across, is_across=True), replace(source, options=down)


def turn(source: Input, table: Table) -> Matrix:
    """Read a table to its end. Its row labels name the features, and its header labels the rows."""
    spool, n, p = DenseSpool(source.scratch, np.float64), 0, 0
    names: list[str] = []
    try:
        for batch in table.batches:
            spool.add(batch.X.T, 0, p)
            n, p = batch.X.shape[1], p + batch.X.shape[0]
            names += [] if batch.labels is None else batch.labels.tolist()
    except BaseException:
        spool.close()
        raise
    if not names:
        source.note("every column is read as a sample. If one names the features, pass it as --id.")

    def bands() -> Iterator[Block]:
        reporting.stage("Transposing", n, "row")
        with closing(spool):
            for band in spool.bands((n, p)):
                yield band
                reporting.advance(len(band))

    labels = None if table.names is None else np.array(table.names, dtype=object)
    return Matrix((n, p), bands, names or None, labels=labels, label_name="header")
