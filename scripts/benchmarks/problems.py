"""The synthetic stores that the out-of-core benchmarks share."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.common import Run
from dask_ol2 import OrderedPenalty, open_dataset, sequences, solve_path, write_dataset
from dask_ol2.datasets.dataset import Dataset
from dask_ol2.datasets.synthetic import Design


def _stored(run: Run, name: str, make: Callable[[], tuple[Any, Any]]) -> Dataset:
    path = run.folder / f"{name}-seed{run.seed}.zarr"
    return open_dataset(path) if path.exists() else write_dataset(path, *make())


def dense_store(run: Run, n: int, p: int, true_features: int, dtype: str) -> Dataset:
    design = Design(n, p, min(true_features, p), dtype, run.seed)
    return _stored(run, f"{n}x{p}-{true_features}-{dtype}", design.arrays)


def tall_store(run: Run) -> Dataset:
    """500,000 × 1,000 in float64: 4 GB."""
    return dense_store(run, run.scaled(500_000), 1000, 20, "float64")


def sparse_store(
    run: Run, size: int, per_row: int, true_features: int, columns: int | None = None
) -> Dataset:
    """A float32 matrix with `per_row` entries of 0.5 + N(0, 1) in each row. By default, square."""
    p = columns or size

    def make() -> tuple[Any, Any]:
        generator, stride = np.random.default_rng(run.seed), p // per_row
        indices = generator.integers(stride, size=(size, per_row), dtype=np.int32)
        indices += (np.arange(per_row) * p // per_row).astype(np.int32)
        values = 0.5 + generator.standard_normal(size * per_row, dtype=np.float32)
        indptr = per_row * np.arange(size + 1, dtype=np.int32)
        X = sp.csr_array((values, indices.ravel(), indptr), shape=(size, p))
        coef = np.zeros(p)
        chosen = generator.choice(p, true_features, replace=False)
        coef[chosen] = generator.choice([-1.0, 1.0], true_features)
        return X, X @ coef + generator.standard_normal(size)

    return _stored(run, f"sparse{size}x{p}-{per_row}-{true_features}", make)


def alpha_max(X: Any, y: Any) -> float:
    """The smallest multiple of BH(0.1), as l1, that empties the model."""
    p = X.shape[1] if hasattr(X, "shape") else X.attrs["shape"][1]
    penalty = OrderedPenalty(l1=sequences.bh(p, 0.1))
    return float(solve_path(X, y, penalty, alphas=1, fit_intercept=True).alphas[0])
