"""Ordered ridge, ordered elastic net and SLOPE, certified, on data that does not fit in memory.

The names below are the whole public interface. They load on first use, so that a worker never
imports scikit-learn and the command line starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from dask_ol2._version import __version__

if TYPE_CHECKING:
    from dask_ol2 import plots, sequences
    from dask_ol2.admm.settings import Settings
    from dask_ol2.data.dataset import open_dataset
    from dask_ol2.data.writer import write_dataset
    from dask_ol2.errors import (
        ClusterError,
        ConvergenceWarning,
        DataError,
        DataWarning,
        MemoryLimitError,
    )
    from dask_ol2.estimators.classifiers import (
        OrderedElasticNetClassifier,
        OrderedElasticNetClassifierCV,
    )
    from dask_ol2.estimators.model_file import load_model, save_model
    from dask_ol2.estimators.regressors import (
        OrderedElasticNet,
        OrderedElasticNetCV,
        OrderedLasso,
        OrderedLassoCV,
        OrderedRidge,
        OrderedRidgeCV,
    )
    from dask_ol2.path import solve_path
    from dask_ol2.penalties import OrderedPenalty, WeightedPenalty
    from dask_ol2.solver import solve

_HOMES = {
    "admm.settings": ["Settings"],
    "data.dataset": ["open_dataset"],
    "data.writer": ["write_dataset"],
    "errors": [
        "ClusterError",
        "ConvergenceWarning",
        "DataError",
        "DataWarning",
        "MemoryLimitError",
    ],
    "estimators.classifiers": ["OrderedElasticNetClassifier", "OrderedElasticNetClassifierCV"],
    "estimators.model_file": ["load_model", "save_model"],
    "estimators.regressors": [
        "OrderedElasticNet",
        "OrderedElasticNetCV",
        "OrderedLasso",
        "OrderedLassoCV",
        "OrderedRidge",
        "OrderedRidgeCV",
    ],
    "penalties": ["OrderedPenalty", "WeightedPenalty"],
    "path": ["solve_path"],
    "solver": ["solve"],
}
_MODULES = ["plots", "sequences"]

__all__ = [
    "ClusterError",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "MemoryLimitError",
    "OrderedElasticNet",
    "OrderedElasticNetCV",
    "OrderedElasticNetClassifier",
    "OrderedElasticNetClassifierCV",
    "OrderedLasso",
    "OrderedLassoCV",
    "OrderedPenalty",
    "OrderedRidge",
    "OrderedRidgeCV",
    "Settings",
    "WeightedPenalty",
    "__version__",
    "load_model",
    "open_dataset",
    "plots",
    "save_model",
    "sequences",
    "solve",
    "solve_path",
    "write_dataset",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
