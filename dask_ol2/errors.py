"""The errors and warnings that the package raises."""

import inspect
import os
import warnings

_PACKAGE = os.path.dirname(__file__)


class DataError(ValueError):
    """Data or a stored file is unusable. The message names the cause and its place."""


class MemoryLimitError(MemoryError, ValueError):
    """The work cannot fit the memory limit, and was refused before it was tried."""


class ClusterError(RuntimeError):
    """The Dask cluster cannot do the work."""


class ConvergenceWarning(UserWarning):
    """A fit ended with a duality gap above its tolerance."""


class DataWarning(UserWarning):
    """The data is usable, but perhaps not what was meant, or slow to read."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
