"""An open dataset."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import zarr

from dask_ol2.arrays import Matrix
from dask_ol2.data.inputs import TARGET, as_source, load
from dask_ol2.data.sources.piled import PiledVector
from dask_ol2.datasets.preparation import PLAIN, Preparation, restore_fields
from dask_ol2.storage import stores
from dask_ol2.storage.tally import Tally


@dataclass(frozen=True)
class Dataset:
    """An open dataset, as `open_dataset` and `write_dataset` return it.

    Its arrays stay in the store, and can be passed to `solve` or an estimator as they are.

    Attributes
    ----------
    X : zarr.Array or zarr.Group
        The matrix. A group holds a sparse one, by rows (CSR) or by columns (CSC). For
        genotypes it is an object with a `shape`, which `numpy.asarray` loads, and the vectors are
        in memory. For several datasets, it and the vectors are as `vstack` gives them.
    y : zarr.Array of shape (n_samples,) or None
        The target. With `classes`, it holds positions in that list. With `target_names`, it has a
        column for each, and NaN where a row lacks one.
    sample_weight : zarr.Array of shape (n_samples,) or None
        How much each row counts.
    shape : tuple of int
        (n_samples, n_features).
    classes : list of str or None
        The sorted labels of a target that was text.
    target_name : str or None
        The name of the target's column, in the file that the dataset was converted from.
    row_labels : zarr.Array of shape (n_samples,) or None
        A name for each row.
    identifier : str or None
        Text that is new for each write. None for a group from other software, or for several.
    offset : zarr.Array of shape (n_samples,) or None
        The column that was converted as the offset, for a Poisson model's `fit`.
    feature_names : list of str or None
        A name for each column.
    target_names : list of str or None
        Those of several targets.

    Examples
    --------
    >>> from dask_ol2 import write_dataset
    >>> data = write_dataset("pets.zarr", [[4.0], [30.0], [5.0]], ["cat", "dog", "cat"])
    >>> data.shape, data.classes, data.y[:].tolist()
    ((3, 1), ['cat', 'dog'], [0, 1, 0])
    """

    X: "zarr.Array[Any] | zarr.Group"
    y: "zarr.Array[Any] | None"
    sample_weight: "zarr.Array[Any] | None"
    shape: tuple[int, int]
    classes: list[str] | None
    target_name: str | None
    row_labels: "zarr.Array[Any] | None"
    identifier: str | None
    _names: Any
    offset: "zarr.Array[Any] | None" = None
    _preparation: Preparation = PLAIN
    #: What was put in each feature's gaps.
    _means: Any = None
    #: The rows whose target is known, where the others' is only a stand-in.
    _scored: Any = None
    #: The columns of --group and --split, as zarr arrays of text, by those two words.
    _marks: Mapping[str, Any] = field(default_factory=dict)

    __setstate__ = restore_fields

    @cached_property
    def feature_names(self) -> list[str] | None:
        """The p column names, or None."""
        return None if self._names is None else read_text(self._names)

    @property
    def target_names(self) -> list[str] | None:
        """The names of the columns of `y`, if it has several targets."""
        return list(self._preparation.targets) or None


def targets_of(dataset: Dataset) -> Matrix:
    """Its several targets, in memory."""
    values = load(as_source(dataset.y, TARGET, 2), tally := Tally())
    tally.warn_of_absent_chunks()
    return np.asarray(values, np.float64)


def read_text(array: "zarr.Array[Any] | PiledVector", rows: slice | None = None) -> list[str]:
    rows = rows or slice(0, array.shape[0])
    if isinstance(array, PiledVector):
        return [text for part in array.within(rows) for text in read_text(*part)]
    values = stores.CheckedArray(array, Tally())[rows,].tolist()
    return [value.decode() if isinstance(value, bytes) else str(value) for value in values]


def text_array(values: Any) -> Any:
    if values is None:
        return None
    array = zarr.create_array(
        {}, shape=(len(values),), dtype=str, config={"write_empty_chunks": True}
    )
    array[:] = np.array(values, dtype=object)
    return array


def marks_in_memory(dataset: Dataset) -> dict[str, Any]:
    """Its marks, in a form that outlasts its store."""
    return {mark: text_array(read_text(labels)) for mark, labels in dataset._marks.items()}
