"""A quick start for the command's own process. Most of a small fit's time goes on imports.

scikit-learn imports scipy.stats, pandas and more, which a fit seldom uses. Here each waits until it
is. A program that imports the library is left as it is.
"""

import atexit
import gc
import importlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

#: The modules that wait, each with what scikit-learn imports from it by name.
WAITING = {
    "pandas": (),
    "scipy.stats": ("rankdata",),
    "scipy.integrate": ("trapezoid",),
    "scipy.optimize": ("linear_sum_assignment",),
    "scipy.spatial": ("distance",),
    "sklearn.preprocessing": ("LabelBinarizer", "LabelEncoder", "label_binarize", "normalize"),
}
#: The parts of scikit-learn that import them.
LOADED = ("sklearn.base", "sklearn.metrics", "sklearn.model_selection")
#: Between them these import nearly all else that a fit needs.
OURS = ("dask_ol2.estimators.auto", "dask_ol2.cli.training", "dask_ol2.formats.conversion")
#: Whether this process is the command's own.
_is_own = False


class _Later:
    """Stands for something in a module that waits."""

    def __init__(self, find: Callable[[], Any]) -> None:
        self._find = find

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._find()(*args, **options)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._find(), name)


class _Waiting(ModuleType):
    """Stands for a module. Asked for anything but these names, it imports the real one."""

    def __init__(self, name: str, names: tuple[str, ...]) -> None:
        super().__init__(name)
        self.__spec__ = ModuleSpec(name, None)
        vars(self).update({each: _Later(partial(self.__getattr__, each)) for each in names})

    def withdraw(self) -> None:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]

    def __getattr__(self, name: str) -> Any:
        if name == "__path__":  # which every `from` asks for
            raise AttributeError(name)
        self.withdraw()
        return getattr(importlib.import_module(self.__name__), name)


@contextmanager
def _waiting() -> Iterator[None]:
    absent = [name for name in WAITING if name not in sys.modules]
    absent = [name for name in absent if find_spec(name.partition(".")[0])]
    waiting = {name: _Waiting(name, WAITING[name]) for name in absent}
    sys.modules.update(waiting)
    try:
        yield
    finally:
        for each in waiting.values():
            each.withdraw()


class _NoPandas(MetaPathFinder):
    def find_spec(self, name: str, *_: Any, **__: Any) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name=name)


def _keep_pandas_from_pyarrow() -> None:
    """Its first array makes it look for pandas, once. No file gives us anything of pandas's."""
    pyarrow = importlib.import_module("pyarrow")
    sys.meta_path.insert(0, finder := _NoPandas())
    try:
        pyarrow.array([0])
    finally:
        sys.meta_path.remove(finder)


def own_process() -> None:
    global _is_own
    _is_own = True
    atexit.register(gc.freeze)  # which spares the last collection


def load_estimators() -> None:
    """What imports leave is kept for good, so the garbage collector need never look at it."""
    if not _is_own:
        return
    gc.disable()
    try:
        with _waiting():
            for name in LOADED:
                importlib.import_module(name)
        _keep_pandas_from_pyarrow()
        for name in OURS:
            importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()
