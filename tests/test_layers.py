import ast
import importlib
from graphlib import TopologicalSorter
from pathlib import Path

import dask_ol2
from dask_ol2._moved import MOVED

PACKAGE = Path(dask_ol2.__file__).parent
#: From the bottom up. A module may import its own part, and any part of a lower layer.
LAYERS = [
    {"_moved", "_version", "arrays", "checks", "docstrings", "errors", "native"},
    {"progress", "waits", "settings", "sequences"},
    {"storage"},
    {"cluster"},
    {"data"},
    {"genotypes"},
    {"datasets"},
    {"formats"},
    {"design"},
    {"objective"},
    {"solvers"},
    {"driver"},
    {"results"},
    {"fitting"},
    {"estimators"},
    {"plots"},
    {"cli"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported_by(path):
    """Each dotted name, whether it is imported at the top, in a function or only for its type."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imports():
    """Each part of the package, with each dotted name that it imports."""
    for module, path in MODULES.items():
        if module != "dask_ol2":
            yield from ((module.split(".")[1], name.split(".")) for name in imported_by(path))


def home(name):
    """The module that a dotted name is, or is in."""
    public = name.removeprefix("dask_ol2.")
    if name not in MODULES and public in dask_ol2.__all__:
        return getattr(getattr(dask_ol2, public), "__module__", "dask_ol2._version")
    return name if name in MODULES else name.rpartition(".")[0]


def test_imports_run_one_way():
    upward = {
        (part, name[1])
        for part, name in imports()
        if name[0] == "dask_ol2" and name[1:] and name[1] != part
        if LEVEL.get(name[1], len(LAYERS) - 2) >= LEVEL[part]
    }
    assert upward == set()


def test_no_files_import_each_other_in_a_circle():
    graph = {
        module: {home(name) for name in imported_by(path) if name.startswith("dask_ol2")}
        for module, path in MODULES.items()
    }
    order = list(TopologicalSorter(graph).static_order())  # its error lists a circle
    assert order.index("dask_ol2.cluster.tasks") < order.index("dask_ol2.cluster.runner")


def test_libraries_stay_in_their_layers():
    users = {}
    for part, name in imports():
        users.setdefault(name[0], set()).add(part)
    assert users["distributed"] == {"cluster"}
    assert users["sklearn"] <= {"estimators", "plots", "cli"}
    assert not {"objective", "solvers", "driver"} & (users["dask"] | users["zarr"])
    assert not {"cvxpy", "sortedl1"} & users.keys()


def test_every_public_name_loads():
    assert all(hasattr(dask_ol2, name) for name in dask_ol2.__all__)


def test_a_moved_module_answers_to_its_old_name_and_nothing_uses_that():
    for old, new in MOVED.items():
        assert importlib.import_module(f"dask_ol2.{old}").__file__ == str(
            MODULES[f"dask_ol2.{new}"]
        )
    assert not {".".join(name[1:k]) for _, name in imports() for k in (2, 3)} & MOVED.keys()
