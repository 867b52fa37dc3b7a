"""What `fit` and `predict` are given, as sources. Finiteness is checked when the data is read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, column_or_1d, validate_data

from dask_ol2.arrays import Block, Vector
from dask_ol2.cluster.runner import computed
from dask_ol2.data.blocks import checked_weights
from dask_ol2.data.inputs import (
    MATRIX,
    TARGET,
    WEIGHTS,
    TableRules,
    as_source,
    is_out_of_core,
    load,
)
from dask_ol2.data.labels import listed, load_labels
from dask_ol2.data.several import Several, several_in
from dask_ol2.data.sources import cells, kinds
from dask_ol2.data.sources.base import Source
from dask_ol2.data.sources.containers import column_labels, unwrapped
from dask_ol2.errors import DataError
from dask_ol2.estimators.names import UNLABELLED
from dask_ol2.genotypes.variants import Placed
from dask_ol2.storage.tally import Tally

NO_WEIGHT = "The rows to be scored have no weight: sample_weight is zero for all."
#: Arrays of these types are used as they are, which saves the time of scikit-learn's checks.
_PLAIN = (np.ndarray, sp.csr_array, sp.csc_array, sp.csr_matrix, sp.csc_matrix)


@dataclass(frozen=True)
class Described:
    """A matrix to fit, with what its dataset knows of its columns."""

    matrix: Any
    names: Sequence[str] | None
    #: The variants come separately, since genotypes that were read into memory are a plain array.
    variants: Placed | None = None


class ColumnNames(NamedTuple):
    """What a container, such as a data frame, calls its columns."""

    #: The column names, if all the labels are strings.
    names: Any = None
    #: Otherwise the labels, as text. scikit-learn ignores such labels, and so would not notice
    #: columns in another order.
    labels: list[str] | None = None
    #: Where only some parts of an `hstack` name theirs: the names, and None for the rest.
    some: list[str | None] | None = None

    @property
    def known(self) -> Any:
        """The names by which columns can be chosen."""
        return self.some if self.names is None else self.names

    @property
    def named(self) -> list[int]:
        """The places of the `labels` that are names."""
        return [k for k, name in enumerate(self.some or ()) if name is not None]


def header_of(X: Any) -> Any:
    """A data frame in memory with the same columns, or None if X does not label its columns."""
    if type(X) is np.ndarray or isinstance(X, Source) or (labels := column_labels(X)) is None:
        return None
    if kinds.is_xarray(X):
        import pandas as pd  # which xarray needs

        return pd.DataFrame(np.empty((0, len(labels))), columns=labels)
    return X._meta if is_out_of_core(X) else X


def _texts(labels: list[Any]) -> list[str]:
    return [UNLABELLED if label is None else str(label) for label in labels]


def checked_as_stack(X: Any, fitted: Any) -> bool:
    """Compare labels with the fit's, if either came from `hstack`, where some may be lacking."""
    stacked = isinstance(X, Source) or (isinstance(fitted, list) and UNLABELLED in fitted)
    if not stacked or (labels := column_labels(X)) is None:
        return False
    if fitted is not None and len(fitted) == len(labels):  # another width has its own error
        places = {label: k for k, label in enumerate(fitted)}
        for k, (label, text, wanted) in enumerate(zip(labels, _texts(labels), fitted, strict=True)):
            if text and text != wanted and (wanted or label in places):
                had = wanted or f"it as column {places[label]}"
                raise DataError(
                    f"The columns must be those of the fit, in the same order, but column {k} of "
                    f"X is {text}, where the fit had {had}."
                )
    return True


def columns_of(X: Any) -> ColumnNames:
    if isinstance(X, Described):
        if X.names is None:
            return columns_of(X.matrix)
        return ColumnNames(np.array(X.names, dtype=object))
    if isinstance(X, Source) and (labels := column_labels(X)):
        names = [label if isinstance(label, str) else None for label in labels]
        if None not in names:
            return ColumnNames(names=np.array(names, dtype=object))
        return ColumnNames(labels=_texts(labels), some=names if any(names) else None)
    if (header := header_of(X)) is None:
        return ColumnNames()
    probe = BaseEstimator()
    validate_data(probe, header, skip_check_array=True)
    if hasattr(probe, "feature_names_in_"):
        return ColumnNames(names=probe.feature_names_in_)
    return ColumnNames(labels=list(map(str, column_labels(header) or ())))


def _checked_array(X: Any) -> Block:
    return check_array(X, accept_sparse=True, ensure_all_finite=False, input_name="X")


#: In X, a text column that reads as numbers gets a warning: it may be codes, such as postcodes.
_FEATURES = TableRules("X", numerals=False, plainly=_checked_array)


def _is_array_like(values: Any) -> bool:
    """Whether it is none of the containers that have a reader of their own."""
    return not (
        is_out_of_core(values)
        or isinstance(values, Source)
        or np.ma.isMaskedArray(values)
        or kinds.is_hdf5(values)
        or kinds.is_table(values)
    )


def _without_objects(X: Any) -> Any:
    """Convert objects to numbers here, since scikit-learn's error would not locate a bad cell."""
    if isinstance(X, list | tuple):
        X = np.asarray(X)
    if isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "OUST":
        return cells.checked(cells.numbers(X), "X")
    return X


def _check_given(values: Any) -> None:
    if values is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")


def _warn_of_a_column(values: Any, name: str) -> None:
    if name == TARGET and values.shape[1:] == (1,):
        column_or_1d(np.zeros((1, 1)), warn=True)  # scikit-learn's customary warning


def scoring_weights(weights: Source | None) -> Vector | None:
    """Weights that are in memory, checked as a fit checks them."""
    if weights is None:
        return None
    values = checked_weights(load(weights, Tally()))
    if not values.any():
        raise DataError(NO_WEIGHT)
    return values


@dataclass(frozen=True)
class Access:
    """How data that is not in memory is reached."""

    storage_options: Mapping[str, Any] | None
    client: Any

    def matrix(self, X: Any) -> Source:
        X = unwrapped(X, MATRIX)
        plain = type(X) in _PLAIN and X.ndim == 2 and all(X.shape) and X.dtype.kind in "biuf"
        if not plain and X is not None and _is_array_like(X):
            X = _checked_array(_without_objects(X))
        return as_source(X, MATRIX, 2, self.storage_options, self.client, _FEATURES)

    def vector(self, values: Any, name: str) -> Source:
        _check_given(values)
        values = unwrapped(values, name)
        if isinstance(values, list | tuple):
            values = listed(values)
        if isinstance(values, np.ndarray) or kinds.is_table(values):
            _warn_of_a_column(values, name)
        return as_source(values, name, 1, self.storage_options, self.client)

    def several(self, y: Any) -> Several | None:
        return several_in(y, self.storage_options, self.client, lambda lazy: self.compute(lazy)[0])

    def weights(self, sample_weight: Any, n: int) -> Source | None:
        if isinstance(sample_weight, Real):
            sample_weight = np.full(n, float(sample_weight))
        return None if sample_weight is None else self.vector(sample_weight, WEIGHTS)

    def labels(self, values: Any, name: str = TARGET) -> Any:
        """A vector of any type, brought into memory."""
        _check_given(values)
        array = load_labels(values, name, self.storage_options, lambda v: self.compute(v)[0])
        _warn_of_a_column(array, name)
        if array.ndim == 2 and array.shape[1] == 1:
            return array[:, 0]
        if array.ndim != 1:
            raise DataError(f"Expected one dimension in {name}, but it has shape {array.shape}.")
        return array

    def compute(self, *collections: Any) -> Any:
        """The values of Dask collections, computed together, where a fit would run."""
        import dask

        return computed(self.client, dask.delayed(tuple)(list(collections)))
