"""Zarr stores, zipped or not: a dataset, a bare array or sparse group, or AnnData."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import zarr

from dask_ol2.arrays import Block
from dask_ol2.data.inputs import as_source
from dask_ol2.data.sources.zarr_dense import Window
from dask_ol2.data.sources.zarr_sparse import is_sparse_group
from dask_ol2.datasets.bands import bands
from dask_ol2.datasets.dataset import Dataset, targets_of, text_array
from dask_ol2.datasets.opening import open_dataset
from dask_ol2.datasets.preparation import MARKS
from dask_ol2.datasets.writer import VECTOR_CHUNK
from dask_ol2.formats import anndata
from dask_ol2.formats.tables.assembly import Classes
from dask_ol2.formats.tables.matrix import Matrix, as_labels
from dask_ol2.formats.tables.missing import Screen, absent
from dask_ol2.formats.tables.table import (
    ROLES,
    ROW_NUMBER,
    Batch,
    Column,
    Counted,
    Format,
    Input,
    Table,
)
from dask_ol2.genotypes.cohort import Cohort
from dask_ol2.genotypes.zarr_cohorts import cohort_in
from dask_ol2.storage import stores
from dask_ol2.storage.probing import is_zarr, is_zip, zipped_root
from dask_ol2.storage.tally import Tally

_LEAVE_AS_IT_IS = {"format", "layer", "target", "weight", "id", "offset", "missing", "covariate"}
_LEAVE_AS_IT_IS |= {"target_file", "covariate_file", "join", *MARKS}
#: Gaps in another program's store are filled by copying it. A larger one is not copied unasked.
COPIED_BYTES = 128 * 2**20


def recognises(source: Input) -> bool:
    if source.is_file:
        return is_zip(source.location) and zipped_root(source.location) is not None
    inside_zip = ".zip/" in source.location.url.lower()
    return inside_zip or is_zarr(source.location)


def cohort_of(source: Input) -> Cohort | None:
    location = source.location
    root = (is_zip(location) and zipped_root(location)) or location
    return cohort_in(stores.open_node(root), location)


class _Stored:
    """A vector in a store, read as it is sliced."""

    def __init__(
        self, array: Any, classes: list[str] | None = None, is_labels: bool = False
    ) -> None:
        self._tally, self._length = Tally(), array.shape[0]
        self._window, self._classes, self._is_labels = (
            Window(array, self._tally),
            classes,
            is_labels,
        )

    def __getitem__(self, rows: slice) -> Column:
        values = anndata.as_column(self._window.read(rows.start, rows.stop).reshape(-1))
        if rows.stop == self._length:
            self._tally.warn_of_absent_chunks()
        if self._classes:
            return np.array(self._classes, dtype=object)[values]
        return as_labels(values) if self._is_labels else values


def _open(source: Input) -> tuple[Any, Matrix, Dataset | None]:
    """The node that holds the matrix, its description, and the dataset if the store is one."""
    location, options = source.location, source.options
    location = (is_zip(location) and zipped_root(location)) or location
    node, dataset = stores.open_node(location), None
    if anndata.is_anndata(node):
        return *anndata.described(source, node), None
    if options.layer is not None:
        raise source.error("--layer does not apply to a store that is not AnnData.")
    if isinstance(node, zarr.Group) and not is_sparse_group(node):
        dataset = open_dataset(location.url, storage_options=location.options)
        node = dataset.X
    stored, axis = as_source(node), int(options.transpose)

    def rows() -> Iterator[Block]:
        return (band.T if axis else band for band in bands(stored, axis, source.scratch))

    parts = {} if dataset is None else _dataset_parts(source, dataset)
    matrix = Matrix((stored.shape[axis], stored.shape[1 - axis]), rows, **parts)
    return node, _with_codes(matrix) if matrix.preparation.levels else matrix, dataset


def _with_codes(matrix: Matrix) -> Matrix:
    """A dataset as the columns that it was made from, with a code for each run of indicators."""
    names, facts = matrix.names or [], matrix.preparation
    columns = facts.columns(names)
    sizes = [len(facts.levels.get(name, "1")) for name in columns]
    factors = [np.arange(len(facts.levels[k])) if k in facts.levels else [1] for k in columns]
    places = np.arange(len(names)), np.arange(len(columns)).repeat(sizes)
    gather = sp.csr_array((np.concatenate(factors).astype(np.float32), places))

    def rows() -> Iterator[Block]:
        return (band @ gather for band in matrix.bands())

    return replace(matrix, shape=(matrix.shape[0], len(columns)), bands=rows, names=columns)


def _dataset_parts(source: Input, dataset: Dataset) -> dict[str, Any]:
    labels = None if dataset.row_labels is None else _Stored(dataset.row_labels, is_labels=True)
    y, weights, names = dataset.y, dataset.sample_weight, dataset.feature_names
    facts, means = dataset._preparation, source.options.means
    if facts.fills_means and means is not None and dataset._means is not None:
        own = np.asarray(dataset._means[:])
        if not np.isin(own[~np.isnan(own)], means).all():
            source.note(
                "its gaps were filled with its own means, and not the model's. To use those, "
                "predict from the file that it was converted from."
            )
    if source.options.transpose:
        if y is not None or weights is not None:
            source.note(
                "its target and weights do not fit the transposed matrix, and are left out."
            )
        return {
            "names": labels and labels[0 : dataset.shape[0]].tolist(),
            "labels": names and np.array(names, dtype=object),
            "label_name": names and "feature names",
        }
    target: Any = None if y is None or facts.targets else _Stored(y, dataset.classes)
    if facts.targets:
        target = targets_of(dataset)
    return {
        "names": names,
        "labels": labels,
        "target": target,
        # So --target can choose among several.
        "annotations": {k: partial(np.take, target, at, 1) for at, k in enumerate(facts.targets)},
        "weight": None if weights is None else _Stored(weights),
        "offset": None if dataset.offset is None else _Stored(dataset.offset),
        "marks": {mark: _Stored(each, is_labels=True) for mark, each in dataset._marks.items()},
        "target_name": dataset.target_name,
        "label_name": None if facts.has_index or labels is None else facts.id or "row labels",
        "preparation": facts,
    }


def read(source: Input) -> Table:
    if source.options.features == ():
        node = stores.open_node(source.location)
        if isinstance(node, zarr.Array) and node.ndim == 1:
            stores.own_identifier(node)
            values = _Stored(node)[0 : node.shape[0]]
            return Table(iter([Batch(np.empty((len(values), 0)), Counted(0), values)]), None)
    return _open(source)[1].table(source)


class InPlace(NamedTuple):
    dataset: Dataset
    #: Its rows, for a second file to be joined to. Their one column, `ROW_NUMBER`, counts them.
    rows: Table


def in_place(source: Input) -> InPlace | None:
    """The store as a dataset whose matrix is not copied, if the options leave that as it is."""
    options = source.options
    if not set(options.given()) <= _LEAVE_AS_IT_IS:
        return None
    node, described, dataset = _open(source)
    if options.unused:
        unused = options.unused.intersection(options.features or ())
        if described.names and unused.difference(described.names):
            return None
        # It is cheaper to pass over these columns where they lie than to copy the others.
        source = replace(source, options=replace(options, unused=frozenset()))
    is_large = options.assumes_means and as_source(node).nbytes > COPIED_BYTES
    if is_large and stores.own_identifier(node) is None:
        options = replace(source.options, missing="error", assumes_means=False)
        source = replace(source, options=options)
    matrix, chosen = described.resolved(source)
    levels, identifier = matrix.preparation.levels, stores.own_identifier(node)
    has_other_levels = (
        options.features
        and options.prepared
        and any(
            list(own) != list(options.prepared.levels.get(name, ())) for name, own in levels.items()
        )
    )
    may_have_gaps = options.missing != "error" and identifier is None
    if has_other_levels or may_have_gaps or not matrix.is_whole(chosen):
        return None
    table, n = matrix.chosen_table(source, chosen), matrix.shape[0]
    facts, vectors = (
        replace(table.preparation, levels=levels),
        {r: matrix.vector(chosen, r) for r in ROLES},
    )
    names = table.names and facts.expanded(table.names)
    marks = {mark: values[0:n] for mark, values in matrix.mark_vectors(chosen).items()}
    if dataset is None:
        whole = Batch(np.empty((n, 0)), Counted(0), **vectors, marks=marks)
        dataset = _from_vectors(source, whole, node, identifier, matrix.shape)
        dataset = replace(dataset, target_name=None if dataset.y is None else table.target_name)
    elif chosen and dataset._preparation.targets and (chosen.targets or chosen.target is not None):
        if chosen.target is not None and absent(vectors["target"]).any():
            return None  # --missing decides about those rows
        dataset = replace(dataset, y=vectors["target"], target_name=table.target_name)
    dataset = replace(dataset, _marks={mark: text_array(each) for mark, each in marks.items()})
    if names != dataset.feature_names:
        dataset = replace(dataset, _names=text_array(names))

    def rows() -> Iterator[Batch]:
        for top in range(0, n, VECTOR_CHUNK):
            part = slice(top, min(n, top + VECTOR_CHUNK))
            own = {role: values[part] for role, values in vectors.items() if values is not None}
            own["marks"] = {mark: values[part] for mark, values in marks.items()}
            yield Batch(np.arange(part.start, part.stop, 1.0)[:, None], Counted(top), **own)

    counting = replace(table, batches=rows(), names=[ROW_NUMBER], texts=(), keys=())
    return InPlace(replace(dataset, _preparation=facts), counting)


def _from_vectors(
    source: Input, vectors: Batch, node: Any, identifier: str | None, shape: tuple[int, int]
) -> Dataset:
    y, classes, screen = vectors.target, None, Screen(source, None)
    screen.kept(vectors)
    screen.report(shape[0])
    if y is not None and y.ndim == 1 and absent(y).any():
        y = None
    elif y is not None and y.dtype == object:
        coder = Classes(source)
        codes = coder.encode(y)
        classes, order = coder.in_order()
        y = order[codes]
    labels = text_array(vectors.labels)
    return Dataset(
        node, y, vectors.weight, shape, classes, None, labels, identifier, None, vectors.offset
    )


FORMAT = Format("a zarr store", ("transpose", "layer"), recognises, read)
