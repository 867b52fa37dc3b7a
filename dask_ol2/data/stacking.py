"""`hstack` and `vstack`: they open and check the matrices that are to be one."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np

from dask_ol2.arrays import Indices
from dask_ol2.data.aliases import MatrixLike
from dask_ol2.data.inputs import MATRIX, TableRules, as_source, is_out_of_core
from dask_ol2.data.labels import load_labels
from dask_ol2.data.sources import kinds
from dask_ol2.data.sources.base import Source, capitalised
from dask_ol2.data.sources.containers import column_labels, name_of, unwrapped
from dask_ol2.data.sources.piled import PiledSource, PiledVector, column_places
from dask_ol2.data.sources.stacked import StackedSource
from dask_ol2.docstrings import filled
from dask_ol2.errors import DataError, listed
from dask_ol2.storage.location import Location


@filled
def hstack(
    parts: Sequence[MatrixLike], *, storage_options: Mapping[str, Any] | None = None
) -> StackedSource:
    """Matrices side by side, as one input.

    Nothing is copied, read or cast, so a few float covariates can stand beside int8 or sparse data
    on disk. The exceptions are as for any input: a data frame of mixed types becomes one array, an
    HDF5 vector is loaded, and Dask is asked for a number of rows that it does not know.

    Parameters
    ----------
    parts : list of matrices or vectors
        From left to right, each in any container that a fit takes. A vector is one column. Rows
        are matched by position, never by an index. Columns keep the names that they have.
    $storage_options

    Returns
    -------
    matrix : object with a `shape`
        To be passed wherever a matrix is, or as a part of another `hstack`.

    Raises
    ------
    DataError
        If there is no part, the numbers of rows differ, two columns have one name, or a part comes
        from a merged or shuffled Dask data frame that was not persisted.

    Examples
    --------
    >>> import numpy as np
    >>> from dask_ol2 import OrderedLasso, hstack, write_dataset
    >>> rng = np.random.default_rng(0)
    >>> age, genotypes = rng.normal(50, 10, 200), rng.integers(0, 3, (200, 30), dtype=np.int8)
    >>> _ = write_dataset("genotypes.zarr", genotypes, None)
    >>> X = hstack([age, "genotypes.zarr/X"])
    >>> X
    <hstack of 200 × 31: 1 float64 + 30 int8 columns>
    >>> OrderedLasso(0.001).fit(X, 0.5 * age + 2 * genotypes[:, 0]).coef_[:2].round(1)
    array([0.5, 2. ])
    """
    _check_given("hstack", parts, storage_options)
    sources: list[Source] = []
    labels: dict[int, Any] = {}
    for k, part in enumerate(parts):
        name, left = f"part {k} of hstack", sum(source.shape[1] for source in sources)
        source = _source(_opened(part, name, storage_options), name)
        if sources and source.shape[0] != sources[0].shape[0]:
            raise DataError(
                f"The lengths differ: {name} has {source.shape[0]} rows, but part 0 has "
                f"{sources[0].shape[0]} (counting the parts from 0)."
            )
        sources += source.parts
        own = column_labels(part) or [name_of(part) if source.shape[1] == 1 else None]
        labels.update((at, label) for at, label in enumerate(own, left) if label is not None)
    names = Counter(label for label in labels.values() if isinstance(label, str))
    for name, count in names.most_common(1):
        if count > 1:
            first, second, *_ = (at for at, label in labels.items() if label == name)
            raise DataError(
                f"Columns {first} and {second} of hstack are both named {name!r} (counting from "
                "0). Rename or drop one."
            )
    return StackedSource(sources, labels, MATRIX)


@filled
def vstack(parts: Sequence[MatrixLike], *, storage_options: Mapping[str, Any] | None = None) -> Any:
    """Matrices or vectors one above the other, as one input.

    No matrix is copied or read, so new rows can join a stored dataset with no rewrite. For whole
    datasets, `open_dataset` of a list does the same, and also joins their levels and classes.

    Parameters
    ----------
    parts : list of matrices, or of vectors
        From top to bottom, each in any container that a fit takes. If all name their columns, those
        are matched by name, in the first one's order. Otherwise they go by position.
    $storage_options

    Returns
    -------
    stack : object with a `shape`
        To be passed wherever a matrix or a vector is. Vectors that are all in memory give a NumPy
        array.

    Raises
    ------
    DataError
        If there is no part, the parts differ in their columns, some are vectors and some are not,
        or one comes from a merged or shuffled Dask data frame that was not persisted.

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedLasso, vstack, write_dataset
    >>> old = write_dataset("old.zarr", X[:150], y[:150])
    >>> both = vstack([old.X, X[150:]])
    >>> both
    <vstack of 200 × 5, in 2 parts>
    >>> OrderedLasso(0.1).fit(both, vstack([old.y, y[150:]])).n_passes_
    1.0
    """
    _check_given("vstack", parts, storage_options)
    names = [f"part {k} of vstack" for k in range(len(parts))]
    opened = [_opened(*each, storage_options) for each in zip(parts, names, strict=True)]
    if len(forms := set(map(_is_vector, opened))) > 1:
        odd = [_is_vector(part) for part in opened].index(not _is_vector(opened[0]))
        raise DataError(f"Of parts 0 and {odd} of vstack, one is a vector and one is a matrix.")
    if forms == {True}:
        return _end_to_end(opened, names)
    sources, labels = list(map(_source, opened, names)), list(map(column_labels, parts))
    is_named = all(own and all(isinstance(label, str) for label in own) for own in labels)
    columns = list(map(partial(_matched, labels[0]), labels, names)) if is_named else None
    for source, name in zip(sources, names, strict=True):
        if source.shape[1] != sources[0].shape[1]:
            raise DataError(
                f"The widths differ: {name} has {source.shape[1]} columns, but part 0 has "
                f"{sources[0].shape[1]} (counting the parts from 0)."
            )
    return PiledSource(sources, MATRIX, columns, dict(enumerate(labels[0] or ())))


def _matched(first: Any, own: Any, name: str) -> Indices | None:
    """The place of each of the first part's columns among another's."""
    if own == first:
        return None
    if odd := sorted({*first} ^ {*own}):
        raise DataError(f"Only one of part 0 and {name} has the column(s) {listed(odd)}.")
    if len({*own}) < max(len(own), len(first)):
        raise DataError(f"Part 0 or {name} repeats a column's name, so they cannot be matched.")
    return column_places(own, first)


def _end_to_end(parts: list[Any], names: list[str]) -> Any:
    """Text is loaded, and so are vectors that are all in memory."""
    pairs = zip(parts, names, strict=True)
    if any(map(is_out_of_core, parts)) and not any(map(_is_text, parts)):
        return PiledVector(parts, [_source(*each).shape[0] for each in pairs])
    loaded = [load_labels(*each, None, methodcaller("compute")) for each in pairs]
    is_mixed = len({own.dtype.kind in "biuf" for own in loaded}) > 1
    return np.concatenate(loaded, dtype=object if is_mixed else None)  # so 1 does not become "1"


def _is_text(part: Any) -> bool:
    dtype = part.dtype if hasattr(part, "dtype") else np.asarray(part).dtype
    return getattr(dtype, "kind", "O") not in "biuf"


def _check_given(function: str, parts: Any, storage_options: Any) -> None:
    if not isinstance(parts, list | tuple):
        raise TypeError(
            f"{function} takes a list of matrices, as in {function}([a, b]), got "
            f"{type(parts).__name__}."
        )
    if not isinstance(storage_options, Mapping | None):
        kind = type(storage_options).__name__
        raise TypeError(f"storage_options must be a dict or None, got {kind}.")
    if not parts:
        raise DataError(f"{function} needs at least one matrix, but the list is empty.")


def _opened(part: Any, name: str, storage_options: Mapping[str, Any] | None) -> Any:
    if isinstance(part, str | os.PathLike):
        from dask_ol2.storage.stores import open_node

        part = open_node(Location.of(part, storage_options))
    part = unwrapped(part, name)
    if kinds.is_dask(part):
        _refuse_shuffled(part, name)
    return part


def _source(part: Any, name: str) -> Source:
    return as_source(part, name, 1 if _is_vector(part) else 2, rules=TableRules(numerals=False))


def _is_vector(part: Any) -> bool:
    if isinstance(part, list | tuple):
        return not (part and np.iterable(part[0]) and not isinstance(part[0], str))
    return kinds.is_column(part) or getattr(part, "ndim", None) == 1


def _refuse_shuffled(part: Any, name: str) -> None:
    """Refuse a shuffled Dask part: it is optimised alone, so its rows may not match the others."""
    from dask_ol2.data.sources.lazy import dask_frame, shuffles

    planned = dask_frame.planned(part) if kinds.is_dask_frame(part) else part
    if shuffles.shuffles_in(planned.__dask_graph__()).names:
        raise DataError(
            f"{capitalised(name)} comes from a merged or shuffled Dask data frame, whose rows have "
            "no fixed order, so they cannot be paired with the others. Call frame = "
            "frame.persist() first, and take from that every column that you pass."
        )
