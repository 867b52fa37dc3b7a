"""Turns what users pass into sources, and checks that those fit together."""

import os
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block
from dask_ol2.cluster.tasks import OptionalClient
from dask_ol2.data.packed import ENCODING
from dask_ol2.data.sources import kinds
from dask_ol2.data.sources.base import Source, capitalised, whole
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.data.sources.piled import PiledSource, PiledVector
from dask_ol2.data.sources.stacked import StackedSource
from dask_ol2.errors import DataError
from dask_ol2.storage.location import Location
from dask_ol2.storage.tally import Tally

MATRIX, TARGET, WEIGHTS, OFFSET = "the matrix", "the target", "sample_weight", "offset"


def is_out_of_core(value: object) -> bool:
    """Whether `value` is a path, is in a zarr store, or is lazy, as a Dask collection is."""
    if type(value) is np.ndarray:
        return False
    return (
        isinstance(value, str | os.PathLike | PiledVector)
        or kinds.is_a(kinds.stored_group(value), "zarr", "Array", "Group")
        or kinds.is_dask(value)
        or kinds.is_lazy_xarray(value)
        or (isinstance(value, Source) and not value.resident)
    )


class TableRules(NamedTuple):
    """How a data frame is read."""

    #: What an error about a bad cell calls the data frame, if not by the source's name.
    called: str | None = None
    #: Whether a column of text that reads as numbers counts as them with no warning.
    numerals: bool = True
    #: Converts the data frame to the array whose fingerprint a checkpoint stores.
    plainly: Callable[[Any], Block] = np.asarray


ANY_TABLE = TableRules()


def as_source(
    value: Any,
    name: str = MATRIX,
    ndim: int = 2,
    storage_options: Mapping[str, Any] | None = None,
    client: OptionalClient = None,
    rules: TableRules = ANY_TABLE,
) -> Source:
    """A source for a matrix (ndim 2) or a vector (ndim 1, or a single column)."""
    if isinstance(value, StackedSource) and ndim == 1:
        raise DataError(f"{capitalised(name)} must be one-dimensional, but hstack gives a matrix.")
    if isinstance(value, PiledSource) and ndim == 1:
        _check_shape(value.shape, name, ndim)
    if isinstance(value, PiledVector):
        _check_shape(value.shape, name, ndim)
        return PiledSource([as_source(v, name, 1, None, client) for v in value.parts], name)
    if isinstance(value, Source):
        return value
    if isinstance(value, str | os.PathLike):
        from dask_ol2.storage.stores import open_node

        value = open_node(Location.of(value, storage_options))
    if type(value) is np.ndarray or sp.issparse(value):
        source = _memory_source(value, name, ndim)
    else:
        source = _container_source(value, name, ndim, client, rules)
    if ndim == 1 and source.shape[1] != 1:
        raise DataError(f"{capitalised(name)} must be one-dimensional, not {source.shape}.")
    if 0 in source.shape:
        lacking = "columns" if source.shape[0] else "rows"
        raise DataError(f"{capitalised(name)} has no {lacking}: its shape is {source.shape}.")
    return source


def _container_source(
    value: Any, name: str, ndim: int, client: OptionalClient, rules: TableRules
) -> Source:
    from dask_ol2.data.sources import cells, containers, tables

    value = containers.unwrapped(value, name)
    if kinds.is_hdf5(value):
        return _hdf5_source(value, name, ndim)
    if kinds.is_dask(value):
        return _dask_source(value, name, ndim, client, rules)
    if is_out_of_core(value):
        return _zarr_source(value, name, ndim)
    if kinds.is_table(value):
        _check_shape(value.shape, name, ndim)
        array, called = tables.table_numbers(value, rules.numerals), rules.called or name
        if isinstance(array, cells.BadCell):
            array.object_to(called)
            array = cells.checked(tables.table_numbers(value), called)
        return tables.TableSource(array, name, partial(rules.plainly, value))
    if kinds.is_column(value):
        return _memory_source(cells.checked(tables.column_numbers(value), name), name, ndim)
    if value is None:
        raise DataError(f"{capitalised(name)} is None, but is needed.")
    try:
        array = containers.as_block(value)
    except (TypeError, ValueError) as error:
        raise DataError(f"{capitalised(name)} is not an array of numbers: {error}") from None
    return _memory_source(array, name, ndim)


def _check_shape(shape: tuple[float, ...], name: str, ndim: int) -> None:
    if len(shape) != ndim and not (ndim == 1 and len(shape) == 2 and shape[1] == 1):
        wanted = "two-dimensional (rows × features)" if ndim == 2 else "one-dimensional"
        raise DataError(f"{capitalised(name)} must be {wanted}, but has shape {shape}.")


def _memory_source(array: Block, name: str, ndim: int) -> Source:
    _check_shape(array.shape, name, ndim)
    if array.dtype.kind in "OUSTmM":
        from dask_ol2.data.sources import cells

        array = cells.checked(cells.numbers(array), name)
    return MemorySource(array, name)


def _hdf5_source(node: Any, name: str, ndim: int) -> Source:
    """An HDF5 source. A vector is loaded, so that a matrix in memory is still fitted inline."""
    from dask_ol2.data.sources import hdf5

    hdf5.check_open(node, name)
    if hasattr(node, "shape"):
        _check_shape(node.shape or (), name, ndim)
        if ndim == 1:
            return _memory_source(hdf5.load_whole(node), name, ndim)
    return hdf5.hdf5_source(node, name)


def _dask_source(
    value: Any, name: str, ndim: int, client: OptionalClient, rules: TableRules
) -> Source:
    from dask_ol2.data.sources.lazy import dask_array, dask_frame

    if kinds.is_dask_frame(value) or isinstance(value, dask_frame.Partitions):
        value = dask_frame.planned(value)
        _check_shape((np.nan, *value.row), name, ndim)
        return dask_frame.frame_source(value, name, client, rules.called or name, rules.numerals)
    if isinstance(shape := getattr(value, "shape", None), tuple):
        _check_shape(shape, name, ndim)
    return dask_array.DaskSource(value, name, client)


def _zarr_source(node: Any, name: str, ndim: int) -> Source:
    from dask_ol2.data.sources import zarr_dense, zarr_sparse
    from dask_ol2.storage import stores

    if hasattr(node, "shape"):
        _check_shape(node.shape, name, ndim)
        return zarr_dense.DenseZarrSource(node, name)
    if zarr_sparse.is_sparse_group(node):
        return zarr_sparse.SparseZarrSource(node, name)
    stores.own_identifier(node)
    if node.attrs.get("encoding-type") == ENCODING or "vcf_zarr_version" in node.attrs:
        raise DataError(f"{stores.describe(node)} holds genotypes. Pass the X of open_dataset.")
    raise DataError(
        f"{stores.describe(node)} is a zarr group, but {name} must be an array. Add the name of "
        f"one of its members to the path: {', '.join(stores.members(node)[:20]) or 'it has none'}."
    )


def paired(given: Mapping[str, Any], client: OptionalClient) -> tuple[list[Any], int]:
    """The `given` inputs, with their rows sure to stay paired if Dask has shuffled them.

    Some may be None. Also returns how many passes over the first input the check took.
    """
    if "dask.dataframe" not in sys.modules or not any(
        hasattr(type(value), "__dask_graph__") for value in given.values()
    ):
        return list(given.values()), 0
    from dask_ol2.data.sources.lazy.pairing import keep_paired

    rows = {
        name: value.data if kinds.is_xarray(value) and value.chunks else value
        for name, value in given.items()
        if value is not None and not isinstance(value, Real)
    }
    values, passes = keep_paired(rows, client)
    found = [values.get(name, value) for name, value in given.items()]
    return found, passes.get(next(iter(given)), 0)


def check_outside(place: Location, sources: Iterable[Source]) -> None:
    for source in sources:
        if source.holds(place):
            raise DataError(f"Writing {place} would change {source.name}. Choose another place.")


def load(source: Source, tally: Tally, compute: Callable[[Any], Any] | None = None) -> Block:
    """The whole source as a dense array in this process. For vectors, not for the matrix."""
    if isinstance(source, MemorySource):
        block = source.array
    else:
        (reader,) = source.readers([whole(source)])
        if source.computed:
            reader = compute(reader) if compute else reader.compute()
        (block,) = reader.blocks([whole(source)], tally)
    return block.toarray() if sp.issparse(block) else block


@dataclass(frozen=True)
class Inputs:
    """The matrix (n, p), the targets (n, t) and the weights and the offset (n, 1)."""

    matrix: Source
    targets: Source
    weights: Source | None
    offset: Source | None = None

    def __post_init__(self) -> None:
        for source in self.sources[1:]:
            if source.shape[0] != self.matrix.shape[0]:
                raise DataError(
                    f"The lengths differ: the matrix has {self.matrix.shape[0]} rows, but "
                    f"{source.name} has {source.shape[0]}."
                )

    @property
    def sources(self) -> list[Source]:
        return [s for s in (self.matrix, self.targets, self.weights, self.offset) if s is not None]


def as_inputs(
    A: Any,
    b: Any,
    sample_weight: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    client: OptionalClient = None,
    offset: Any = None,
) -> Inputs:
    given = {MATRIX: A, TARGET: b, WEIGHTS: sample_weight, OFFSET: offset}
    (A, b, sample_weight, offset), passes = paired(given, client)
    matrix = as_source(A, MATRIX, 2, storage_options, client)
    matrix.passes_spent += passes
    optional = (
        None if values is None else as_source(values, name, 1, storage_options, client)
        for values, name in ((sample_weight, WEIGHTS), (offset, OFFSET))
    )
    return Inputs(matrix, as_source(b, TARGET, 1, storage_options, client), *optional)
