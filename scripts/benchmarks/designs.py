"""The in-memory problems on which peers are met: public data, and correlated synthetic designs."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.datasets import load_svmlight_file

from benchmarks.common import Run
from dask_ol2.datasets.synthetic import Design


def standardised(X: Any) -> Any:
    return (X - X.mean(axis=0)) / X.std(axis=0)


def leukemia(folder: Path) -> tuple[Any, Any]:
    X, y = load_svmlight_file(str(folder / "leukemia" / "leu.bz2"), n_features=7129)
    return standardised(X.toarray()), -y


def eye(folder: Path) -> tuple[Any, Any]:
    table = np.genfromtxt(folder / "eyedata" / "eyedata.csv", delimiter=",", names=True)
    probes = [table[name] for name in table.dtype.names if name != "trim32"]
    return standardised(np.column_stack(probes)), np.array(table["trim32"])


def adult(folder: Path) -> tuple[Any, Any]:
    X, y = load_svmlight_file(str(folder / "adult" / "a1a.t.gz"), n_features=123)
    return sp.csr_array((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape), y


def correlated(run: Run, n: int, p: int, true_features: int) -> tuple[Any, Any]:
    n, p = run.scaled(n), run.scaled(p)
    X, y = Design(n, p, min(true_features, p), seed=run.seed).arrays()
    return X.compute(scheduler="sync"), y.compute(scheduler="sync")


def sparse(run: Run, n: int, p: int) -> tuple[Any, Any]:
    """2% of the entries are N(0, 1) plus a factor that their row shares."""
    n, p, generator = run.scaled(n), run.scaled(p), np.random.default_rng(run.seed)
    X = sp.random_array((n, p), density=0.02, format="csc", rng=generator)
    X.data = generator.standard_normal(X.nnz) + 0.7 * generator.standard_normal(n)[X.indices]
    coef = np.zeros(p)
    coef[generator.choice(p, 20, replace=False)] = generator.choice([-1.0, 1.0], 20)
    return X, X @ coef + generator.standard_normal(n)


def designs(run: Run) -> dict[str, Callable[[], tuple[Any, Any]]]:
    found: dict[str, Callable[[], tuple[Any, Any]]] = {}
    if folder := os.environ.get("DASK_OL2_DATA"):
        found |= {load.__name__: partial(load, Path(folder)) for load in (leukemia, eye, adult)}
    else:
        print("\nDASK_OL2_DATA is not set, so the rows on public data are left out.")
    return found | {
        "wide": partial(correlated, run, 200, 20_000, 20),
        "tall": partial(correlated, run, 200_000, 200, 20),
        "near-n": partial(correlated, run, 1500, 5000, 1000),
        "sparse": partial(sparse, run, 200, 200_000),
    }


def layouts(X: Any) -> list[Any]:
    """The same matrix by columns and by rows."""
    if sp.issparse(X):
        return [sp.csc_array(X), sp.csr_array(X)]
    return [np.asfortranarray(X), np.ascontiguousarray(X)]
