"""Ordered ridge, ordered elastic net and SLOPE, certified, on data that does not fit in memory.

`__init__.pyi` lists the whole public interface. Each name loads on first use, so that a worker
never imports scikit-learn and the command line starts at once.
"""

import sys

import lazy_loader

from dask_ol2._moved import Redirect

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
# It goes first, or a module of a moved folder would be loaded again under its old name.
sys.meta_path.insert(0, Redirect())
