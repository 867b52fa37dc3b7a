"""`hstack`: opens and checks the matrices that are to stand side by side."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dask_ol2.data.aliases import MatrixLike
from dask_ol2.data.inputs import MATRIX, TableRules, as_source
from dask_ol2.data.sources import kinds
from dask_ol2.data.sources.base import Source, capitalised
from dask_ol2.data.sources.containers import column_labels, name_of, unwrapped
from dask_ol2.data.sources.stacked import StackedSource
from dask_ol2.docstrings import filled
from dask_ol2.errors import DataError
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
    if not isinstance(parts, list | tuple):
        raise TypeError(
            f"hstack takes a list of matrices, as in hstack([a, b]), got {type(parts).__name__}."
        )
    if not isinstance(storage_options, Mapping | None):
        kind = type(storage_options).__name__
        raise TypeError(f"storage_options must be a dict or None, got {kind}.")
    if not parts:
        raise DataError("hstack needs at least one matrix, but the list is empty.")
    sources: list[Source] = []
    labels: dict[int, Any] = {}
    for k, part in enumerate(parts):
        name, left = f"part {k} of hstack", sum(source.shape[1] for source in sources)
        source = _opened(part, name, storage_options)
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


def _opened(part: Any, name: str, storage_options: Mapping[str, Any] | None) -> Source:
    if isinstance(part, str | os.PathLike):
        from dask_ol2.storage.stores import open_node

        part = open_node(Location.of(part, storage_options))
    part = unwrapped(part, name)
    if kinds.is_dask(part):
        _refuse_shuffled(part, name)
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
