import ast
from pathlib import Path

import dask_ol2

PACKAGE = Path(dask_ol2.__file__).parent
#: From the bottom up. A module may import its own part, and any part of a lower layer.
LAYERS = [
    {"_version", "arrays", "checks", "errors", "native"},
    {"progress", "waits", "penalties", "sequences"},
    {"admm", "data"},
    {"cluster"},
    {"strategies"},
    {"options", "results"},
    {"workspace"},
    {"solver", "fitting"},
    {"path"},
    {"cv"},
    {"estimators", "formats", "synthetic"},
    {"plots"},
    {"cli"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def imports():
    """Each part of the package, with each dotted name that it imports."""
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())) if part != "__init__" else ():
            if isinstance(node, ast.Import):
                yield from ((part, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((part, [*node.module.split("."), alias.name]) for alias in node.names)


def test_imports_run_one_way():
    upward = {
        (part, name[1])
        for part, name in imports()
        if name[0] == "dask_ol2" and name[1:] and name[1] != part
        if LEVEL.get(name[1], len(LAYERS) - 2) >= LEVEL[part]
    }
    assert upward == set()


def test_libraries_stay_in_their_layers():
    users = {}
    for part, name in imports():
        users.setdefault(name[0], set()).add(part)
    assert users["distributed"] == {"cluster"}
    assert users["sklearn"] <= {"estimators", "plots", "cli"}
    assert "admm" not in users["dask"] | users["zarr"]
    assert not {"cvxpy", "sortedl1"} & users.keys()


def test_every_public_name_loads():
    assert all(hasattr(dask_ol2, name) for name in dask_ol2.__all__)
