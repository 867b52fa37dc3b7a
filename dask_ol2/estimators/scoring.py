"""R² and accuracy, where the matrix, the target or the weights may not be in memory."""

from typing import Any

import dask.array as da
import numpy as np

from dask_ol2.data.inputs import Inputs, load
from dask_ol2.data.sources.base import Source
from dask_ol2.errors import DataError
from dask_ol2.estimators.arguments import NO_WEIGHT, Access
from dask_ol2.estimators.prediction import lazy_product, positions, product
from dask_ol2.storage.tally import Tally


def r_squared(inputs: Inputs, scores: Any, access: Access) -> float:
    """As `sklearn.metrics.r2_score`. The target is read twice, and the matrix once."""
    predicted = _lazy(scores)[:, 0]
    y = _column(inputs.targets, predicted.chunks)
    weights, total = _weights(inputs, predicted.chunks, access)
    weighted, low, high = access.compute((weights * y).sum(), y.min(), y.max())
    mean = low if low == high else weighted / total
    missed, spread = access.compute(*((weights * (y - v) ** 2).sum() for v in (predicted, mean)))
    if y.size < 2:
        return np.nan
    return float(1 - missed / spread if spread else missed == 0)


def accuracy(inputs: Inputs, scores: Any, access: Access) -> float:
    """The targets are positions among the classes."""
    predicted = _lazy(scores).map_blocks(positions, drop_axis=1, meta=np.empty(0, np.intp))
    weights, total = _weights(inputs, predicted.chunks, access)
    right = predicted == _column(inputs.targets, predicted.chunks)
    return float(access.compute((weights * right).sum())[0] / total)


def _lazy(values: Any) -> Any:
    return values if isinstance(values, da.Array) else da.from_array(values, ("auto", -1), False)


def _column(source: Source, chunks: Any) -> Any:
    """A checked vector in float64."""
    one = np.ones((1, 1))
    if source.resident:
        return da.from_array(product(load(source, Tally()), one, source.name)[:, 0], chunks, False)
    return lazy_product(source, one)[:, 0].rechunk(chunks, method="tasks")


def _weights(inputs: Inputs, chunks: Any, access: Access) -> tuple[Any, float]:
    if inputs.weights is None:
        return 1.0, inputs.matrix.shape[0]
    weights = _column(inputs.weights, chunks)
    total, least, row = access.compute(weights.sum(), weights.min(), weights.argmin())
    if least < 0:
        raise DataError(
            f"sample_weight must not be negative, but is {least:g} at row {row} (counting from 0)."
        )
    if not total:
        raise DataError(NO_WEIGHT)
    return weights, total
