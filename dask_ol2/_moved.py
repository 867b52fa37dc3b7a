"""Keeps modules importable under the names that earlier releases gave them.

A pickle names the module of every class and function in it, and users keep pickles.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

#: Each module's name in an earlier release, and now. A folder that is gone needs an entry too.
MOVED = {
    "path": "fitting.path",
    "solver": "fitting.solve",
    "admm": "solvers.admm",
    "admm.settings": "settings",
    "penalties": "objective.penalties",
    "penalties.base": "objective.penalties.base",
    "penalties.positive": "objective.penalties.positive",
    "penalties.ranked": "objective.penalties.ranked",
    "penalties.separable": "objective.penalties.separable",
    "strategies": "driver",
    "strategies.planner": "driver.planner",
    "strategies.stream": "design.passes.stream",
    "data.calls": "data.packed",
    "data.moments": "design.moments",
    "data.dataset": "datasets.dataset",
    "data.staging": "datasets.staging",
    "data.writer": "datasets.writer",
    "data.location": "storage.location",
    "data.retries": "storage.retries",
    "data.url_store": "storage.stores.url_store",
    "data.source": "data.sources.base",
    "data.memory": "data.sources.memory",
    "data.zarr_dense": "data.sources.zarr_dense",
    "data.zarr_sparse": "data.sources.zarr_sparse",
    "data.dask_array": "data.sources.lazy.dask_array",
    "data.variants": "genotypes.variants",
    "data.sources.call_files": "genotypes.call_files",
    "data.sources.genotypes": "genotypes.matrix",
    "datasets.cohorts": "genotypes",
    "datasets.cohorts.cohort": "genotypes.cohort",
    "datasets.cohorts.opening": "genotypes.opening",
    "datasets.cohorts.plink": "genotypes.plink",
    "datasets.cohorts.zarr_cohorts": "genotypes.zarr_cohorts",
    "estimators.matching": "genotypes.matching",
    "cluster.calls": "cluster.tasks",
}


class Redirect:
    """A finder and its loader. Files of the same names would crowd the package."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != __package__ or old not in MOVED:
            return None
        return ModuleSpec(name, self, loader_state=f"{package}.{MOVED[old]}")  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)
