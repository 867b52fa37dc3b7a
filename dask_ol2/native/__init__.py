"""The routines that are written in C. Without a compiler, the package installs without them.

Each caller then takes a slower way in NumPy, and gives the same answer. `tuning.py` holds the
constants that the two ways share, and `native.h` describes the routines.
"""

from importlib import import_module
from typing import Any

try:
    routines: Any = import_module("dask_ol2.native._routines")
except ModuleNotFoundError:
    routines = None
