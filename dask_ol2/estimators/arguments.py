"""What `fit` and `predict` are given, as sources. Finiteness is checked when the data is read."""

import os
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, column_or_1d, validate_data

from dask_ol2.arrays import Vector
from dask_ol2.cluster.runner import choose_runner
from dask_ol2.data.blocks import checked_weights
from dask_ol2.data.inputs import MATRIX, TARGET, WEIGHTS, as_source, is_out_of_core, load
from dask_ol2.data.location import Location
from dask_ol2.data.source import Source, Tally
from dask_ol2.errors import DataError

NO_WEIGHT = "The rows to be scored have no weight: sample_weight is zero for all."
#: These are used as they are, and need not wait for scikit-learn's checks.
_PLAIN = (np.ndarray, sp.csr_array, sp.csc_array, sp.csr_matrix, sp.csc_matrix)


class Columns(NamedTuple):
    """What a data frame calls its columns."""

    #: Where all are strings.
    names: Any = None
    #: Otherwise, as text. scikit-learn ignores these, and so would not notice another order.
    labels: list[str] | None = None


def is_frame(X: Any) -> bool:
    return hasattr(type(X), "columns")


def header_of(X: Any) -> Any:
    """A data frame with the same columns, which is in memory."""
    return X._meta if is_out_of_core(X) else X


def columns_of(X: Any) -> Columns:
    if not is_frame(X):
        return Columns()
    header, probe = header_of(X), BaseEstimator()
    validate_data(probe, header, skip_check_array=True)
    if hasattr(probe, "feature_names_in_"):
        return Columns(names=probe.feature_names_in_)
    return Columns(labels=list(map(str, header.columns)))


def _check_column_types(frame: Any) -> None:
    """Dates would be taken for numbers, and text would fail with no word of its column."""
    if not hasattr(frame, "iloc"):
        return
    for name, dtype in frame.dtypes.items():
        held = dtype.categories.dtype if dtype.name == "category" else dtype
        if held.kind not in "biuf" and not (held.name == "object" and _converts(frame[name])):
            raise DataError(
                f"Column {name!r} of X must hold real numbers, but has dtype {dtype}. Encode it "
                "or drop it."
            )


def _converts(column: Any) -> bool:
    try:
        column.astype(np.float64)
    except (TypeError, ValueError):
        return False
    return True


def _flat(values: Any, name: str) -> Any:
    if values is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if np.ma.isMaskedArray(values) or sp.issparse(values):
        return values
    array = np.asarray(values)
    listed_text = array.dtype.kind == "U" and isinstance(values, list | tuple)
    if listed_text and not all(isinstance(value, str) for value in values):
        array = np.array(values, dtype=object)  # NumPy would have made a label of NaN
    if name == TARGET and array.ndim == 2 and array.shape[1] == 1:
        column_or_1d(np.zeros((1, 1)), warn=True)  # scikit-learn's customary warning
        return array[:, 0]
    return array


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
        if is_frame(X):
            _check_column_types(header_of(X))
        plain = type(X) in _PLAIN and X.ndim == 2 and all(X.shape) and X.dtype.kind in "biuf"
        if not (plain or X is None or is_out_of_core(X) or np.ma.isMaskedArray(X)):
            X = check_array(X, accept_sparse=True, ensure_all_finite=False, input_name="X")
        return as_source(X, MATRIX, 2, self.storage_options, self.client)

    def vector(self, values: Any, name: str) -> Source:
        values = values if is_out_of_core(values) else _flat(values, name)
        return as_source(values, name, 1, self.storage_options, self.client)

    def weights(self, sample_weight: Any, n: int) -> Source | None:
        if isinstance(sample_weight, Real):
            sample_weight = np.full(n, float(sample_weight))
        return None if sample_weight is None else self.vector(sample_weight, WEIGHTS)

    def labels(self, values: Any, name: str = TARGET) -> Any:
        """A vector of any type, brought into memory."""
        if isinstance(values, str | os.PathLike):
            from dask_ol2.data.stores import open_node

            values = open_node(Location.of(values, self.storage_options))
        if hasattr(type(values), "to_dask_array"):
            values = np.concatenate(self.compute(*values.to_delayed()))
        elif hasattr(type(values), "__dask_graph__"):
            values = self.compute(values)[0]
        elif is_out_of_core(values):
            values = self._stored(values, name)
        if np.ma.is_masked(values):
            row = np.ma.getmaskarray(values).argmax()
            raise DataError(f"Row {row} of {name} is masked (counting from 0).")
        array = np.asarray(_flat(values.toarray() if sp.issparse(values) else values, name))
        if array.ndim == 2 and array.shape[1] == 1:
            return array[:, 0]
        if array.ndim != 1:
            raise DataError(f"Expected one dimension in {name}, but it has shape {array.shape}.")
        return array

    def _stored(self, node: Any, name: str) -> Any:
        from dask_ol2.data import stores

        tally = Tally()
        if getattr(node, "ndim", None) == 1:
            stores.own_identifier(node)
            values = stores.CheckedArray(node, tally)[slice(0, node.shape[0]),]
        else:
            values = load(self.vector(node, name), tally)[:, 0]
        tally.warn_of_absent_chunks()
        return values.astype(object) if values.dtype.kind == "T" else values

    def compute(self, *collections: Any) -> Any:
        """The values of Dask collections, computed together, where a fit would run."""
        import dask

        with closing(choose_runner(self.client, False, None)) as runner:
            return runner.compute(dask.delayed(tuple)(list(collections)))
