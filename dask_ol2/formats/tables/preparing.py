"""From a table's columns to features: means in the gaps, and indicators for text."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from itertools import pairwise, starmap
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dask_ol2 import progress as reporting
from dask_ol2.arrays import Block, Indices, Mask, Vector
from dask_ol2.data.sources.base import BLOCK_BYTES
from dask_ol2.datasets.preparation import PLAIN
from dask_ol2.datasets.spool import Shelf
from dask_ol2.errors import quoted
from dask_ol2.formats.tables.levels import KnownLevels, Levels
from dask_ol2.formats.tables.missing import Means
from dask_ol2.formats.tables.table import Batch, Input, Table

#: A matrix is stored sparse once indicators or unread columns make it this many times as wide.
SPARSE_FROM = 4
#: How many columns a note lists.
LISTED = 6


class _Spreader:
    """Puts the numbers in their places, and a 1 at each row's level of each text column."""

    def __init__(self, places: Indices, ones: list[Indices], width: int, sparse: bool) -> None:
        # The code −1 then finds no place.
        self._ones = [np.append(each, -1) for each in ones]
        self._places, self._width, self._sparse = places, width, sparse
        breaks = [0, *(np.diff(places) != 1).nonzero()[0] + 1, places.size]
        self._runs = list(pairwise(breaks)) if places.size else []

    def __call__(self, X: Block, codes: Indices) -> Block:
        shape = X.shape[0], self._width
        found = np.array([ones[each] for ones, each in zip(self._ones, codes, strict=True)], int)
        found = found.reshape(codes.shape).T
        if self._sparse and not sp.issparse(X):
            return self._compressed(X, found)
        known = found >= 0
        rows, columns = known.nonzero()[0], found[known]
        if sp.issparse(X):
            X = sp.csr_array(X)
            numbers = sp.csr_array((X.data, self._places[X.indices], X.indptr), shape)
            band = numbers + sp.csr_array((np.ones(rows.size, X.dtype), (rows, columns)), shape)
            band.sort_indices()
            return band
        band = np.zeros(shape, X.dtype)
        for start, stop in self._runs:
            band[:, self._places[start] : self._places[stop - 1] + 1] = X[:, start:stop]
        band[rows, columns] = 1
        return band

    def _compressed(self, X: Block, found: Indices) -> Block:
        """Every row has an entry for each of the table's columns, and they come in one order."""
        slots = np.r_[self._places, [ones[0] for ones in self._ones]].argsort().argsort()
        numbers, texts = np.split(slots, [self._places.size])
        values = np.empty((len(X), slots.size), X.dtype)
        indices = np.empty(values.shape, np.int32)
        for start, stop in self._runs:
            run = slice(numbers[start], numbers[stop - 1] + 1)
            values[:, run], indices[:, run] = X[:, start:stop], self._places[start:stop]
        values[:, texts], indices[:, texts] = found >= 0, found.clip(0)
        starts = np.arange(len(X) + 1, dtype=np.int32) * np.int32(slots.size)
        band = sp.csr_array((values.ravel(), indices.ravel(), starts), (len(X), self._width))
        band.eliminate_zeros()
        return band


class Finisher(NamedTuple):
    """Makes a band of the matrix from a batch's numbers and the codes of its text."""

    means: Means | None
    spread: _Spreader | None

    def __call__(self, X: Block, codes: Indices) -> Block:
        X = self.means.fill(X) if self.means else X
        return self.spread(X, codes) if self.spread else X


class Recipe(NamedTuple):
    """For a band whose numbers are `Batch.parked`."""

    parked: Any
    #: None for all its rows.
    kept: Mask | None
    codes: Indices

    @property
    def rows(self) -> int:
        return int(self.codes.shape[1])


def _one_ahead(bands: Iterator[Block]) -> Iterator[Block]:
    """The same bands, with the next one made in a thread while this one is written."""
    with ThreadPoolExecutor(1, thread_name_prefix="dask-ol2-prepare") as pool:
        coming = pool.submit(next, bands, None)
        while (band := coming.result()) is not None:
            coming = pool.submit(next, bands, None)
            yield band


class Preparer:
    """Its attributes are final once it has given a band."""

    def __init__(self, source: Input, table: Table) -> None:
        self._source, self._table, options = source, table, source.options
        self.names, self.rows, self.preparation = table.names, table.rows, table.preparation
        #: What was put in each feature's gaps, and NaN for an indicator.
        self.means: Vector | None = None
        self._texts = [(table.names or ())[k] for k in table.texts]
        self._levels = [
            KnownLevels(name, options.prepared.levels[name])
            if options.prepared and name in options.prepared.levels
            else Levels(source, name, name in table.trusted, name in table.typed)
            for name in self._texts
        ]
        #: The columns in the order of the features. A second file may have upset a model's.
        self._order: Sequence[str] = [*(table.names or ()), *table.omitted]
        is_upset = table.preparation.joins or table.omitted
        if is_upset and set(self._order) == set(options.features or ()):
            self._order = options.features or ()
        self._means = Means(self._known_means()) if options.missing == "mean" else None
        self._spreads = bool(self._levels) or list(self._order) != list(table.names or ())
        #: Whether a band needs all the rows to have been seen, and how many have been.
        self._waits, self._count = (
            self._spreads or bool(self._means and not self._means.are_known),
            0,
        )

    def _known_means(self) -> Vector | None:
        options, names = self._source.options, self._table.numeric_names
        if options.means is None or names is None or options.features in (None, tuple(names)):
            return options.means
        by_name = dict(zip(options.features or (), options.means.tolist(), strict=True))
        return np.array([by_name.get(name, np.nan) for name in names])

    def _noted(self, batch: Batch, kept: Mask) -> tuple[Block, Any]:
        """Take note of the kept rows. Returns their numbers, and the codes of their text."""
        X, self._count = batch.X if kept.all() else batch.X[kept], self._count + int(kept.sum())
        if self._means:
            self._means.add(X, batch.parked and batch.parked.sums)
        texts = zip(self._levels, batch.texts, strict=True)
        codes = [levels.encode(cells, kept, batch.place) for levels, cells in texts]
        return X, np.array(codes, np.int32).reshape(len(codes), X.shape[0])

    def _settled(self) -> Finisher:
        """Once it has taken note of all the rows, if there were any."""
        if self._means:
            self.means = self._means.report(self._source, self._table.numeric_names)
            self.preparation = replace(self.preparation, fills_means=True)
        self.rows = self._count if self._waits else self.rows
        return Finisher(self._means, self._spreader(self._count) if self._spreads else None)

    def bands(self, parts: Iterable[tuple[Batch, Mask]]) -> Generator[Block, None, None]:
        """Bands of the rows that the masks keep. Levels and means may need all the rows first."""
        turned = []
        with closing(Shelf(self._source.scratch)) as shelf:
            for X, codes in starmap(self._noted, parts):
                if not self._waits:
                    yield Finisher(self._means, None)(X, codes)
                    continue
                turned.append(not sp.issparse(X) and X.flags.f_contiguous)
                shelf.add(X.T if turned[-1] else X)
                shelf.add(codes)
            if not self._count:
                return
            finish, stored = self._settled(), iter(shelf)
            if turned:
                reporting.stage("Writing", self._count, "row")
            waiting = zip(turned, stored, stored, strict=True)
            for band in _one_ahead(finish(X.T if flag else X, codes) for flag, X, codes in waiting):
                yield band
                reporting.advance(band.shape[0])

    def recipes(self, parts: Iterable[tuple[Batch, Mask]]) -> tuple[Finisher | None, list[Recipe]]:
        """In place of `bands`, for batches that workers have parked. None if no row is kept."""
        found = [
            Recipe(batch.parked, None if kept.all() else kept, self._noted(batch, kept)[1])
            for batch, kept in parts
        ]
        return self._settled() if found else None, found

    def _spreader(self, rows: int) -> _Spreader:
        found = {name: each.finish() for name, each in zip(self._texts, self._levels, strict=True)}
        levels = {name: each for name, (each, _) in found.items()}
        known = (self._source.options.prepared or PLAIN).levels
        levels |= {name: known[name] for name in self._table.omitted if name in known}
        if unseen := [k.unseen for k in self._levels if isinstance(k, KnownLevels) and k.unseen]:
            more = f"; and in {len(unseen) - LISTED:,} more columns" * (len(unseen) > LISTED)
            self._source.note(
                "a level that the model never saw counts as none of its levels: "
                f"{'; '.join(unseen[:LISTED])}{more}."
            )
        self.preparation = replace(self.preparation, levels=levels)
        self.names = names = self.preparation.expanded(self._order)
        places = {name: k for k, name in enumerate(names)}
        if len(places) < len(names):
            twin = next(name for k, name in enumerate(names) if places[name] != k)
            raise self._source.error(
                f"{quoted(twin)} would name both a column and a level of another. Rename one."
            )
        numeric = np.array([places[name] for name in self._table.numeric_names or ()], np.intp)
        if self.means is not None:
            means, self.means = self.means, np.full(len(names), np.nan)
            self.means[numeric] = means
        ones = [places[f"{name}={each[0]}"] + order for name, (each, order) in found.items()]
        is_large = 8 * rows * len(names) > BLOCK_BYTES
        sparse = is_large and len(names) > SPARSE_FROM * len(self._table.names or ())
        return _Spreader(numeric, ones, len(names), sparse)
