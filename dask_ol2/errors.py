"""The errors and warnings that the package raises."""

import inspect
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE = os.path.dirname(__file__)
_heading = ContextVar("heading", default="")


class DataError(ValueError):
    """Data or a stored file is unusable. The message names the cause and its place.

    It is raised for NaN, infinity or text among the numbers, lengths that differ, negative
    weights, a damaged dataset or model file, and a checkpoint of another fit. It is a `ValueError`.

    Examples
    --------
    >>> from dask_ol2 import DataError, OrderedRidge
    >>> try:
    ...     OrderedRidge().fit([[1.0], [float("nan")]], [1.0, 2.0])
    ... except DataError as error:
    ...     print("row 1" in str(error))
    True
    """


class MissingValueError(DataError):
    """The matrix has NaN. The command line adds the flags that get past it."""


class OutputExistsError(FileExistsError):
    """An output exists, and could be replaced. `switch` is how the caller would ask for that."""

    def __init__(self, place: str, switch: str = "overwrite=True") -> None:
        super().__init__(f"{place} exists. Pass {switch} to replace it.")
        self.place, self.switch = place, switch

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (self.place, self.switch)


class MemoryLimitError(MemoryError, ValueError):
    """The work cannot fit the memory limit, and was refused before it was tried.

    It is raised when a chunk of the data, or what a strategy must hold, is too large for a worker,
    or when the folds or classes are too many for this machine. The message gives the sizes. It is
    both a `MemoryError` and a `ValueError`.

    Examples
    --------
    The "gram" strategy would need a 20,000 × 20,000 matrix here:

    >>> import numpy as np
    >>> from dask_ol2 import MemoryLimitError, OrderedRidge
    >>> try:
    ...     OrderedRidge(strategy="gram", memory_limit="512MiB").fit(np.eye(2, 20_000), [1, 2])
    ... except MemoryLimitError as error:
    ...     print(error)
    The gram strategy needs ... Give the workers more memory, or use strategy='auto'.
    """


class ClusterError(RuntimeError):
    """The Dask cluster cannot do the work.

    It is raised when the cluster stays without workers, the scheduler is lost, workers keep dying
    on one task, or they have another version of this package. A fit with a `checkpoint` resumes
    when it is called again. It is a `RuntimeError`.

    Examples
    --------
    >>> from distributed import Client
    >>> from dask_ol2 import ClusterError, OrderedRidge
    >>> client = Client(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    >>> client.close()
    >>> try:
    ...     OrderedRidge(client=client).fit([[1.0], [2.0]], [1.0, 2.0])
    ... except ClusterError:
    ...     print("The cluster is gone.")
    The cluster is gone.
    """


class ConvergenceWarning(UserWarning):
    """A fit ended before it could prove that it was within `tol` of the minimum.

    Either it ran out of iterations, or float64 has too few digits to prove more. The message says
    which, and what to try. The fit is still returned, and its duality gap still bounds how far it
    is from the minimum. It is a `UserWarning`, and is not scikit-learn's class of this name.

    Examples
    --------
    >>> import warnings
    >>> from dask_ol2 import ConvergenceWarning, OrderedLasso, Settings
    >>> model = OrderedLasso(0.1, max_iter=1, settings=Settings(polish=False))
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", ConvergenceWarning)
    ...     model = model.fit([[1.0, 0.0], [2.0, 1.0], [4.0, 3.0]], [1.0, 3.0, 4.0])
    >>> caught[0].category.__name__, model.converged_
    ('ConvergenceWarning', False)
    """


class DataWarning(UserWarning):
    """The data is usable, but perhaps not what was meant, or slow to read.

    It is given when chunks are absent from a zarr store that other software wrote, and so read as
    its fill value; when a store's chunks force extra reading; and when an estimator's feature is
    typed as text but reads as numbers. It is a `UserWarning`.

    Examples
    --------
    >>> import warnings, zarr
    >>> from dask_ol2 import DataWarning, OrderedRidge
    >>> X = zarr.create_array("half.zarr", shape=(4, 1), chunks=(2, 1), dtype="float64")
    >>> X[:2] = 1.0  # the second chunk is never written
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", DataWarning)
    ...     model = OrderedRidge().fit(X, [1.0, 2.0, 3.0, 4.0])
    >>> any(warning.category is DataWarning for warning in caught)
    True
    """


class GuessWarning(DataWarning):
    """A guess that would spoil the result if it were wrong. `--quiet` does not hide it."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(_heading.get() + message, category, stacklevel=level)


@contextmanager
def about(subject: str) -> Iterator[None]:
    """The block's warnings, and its errors about the data, begin by naming the subject."""
    token = _heading.set(f"{subject}: ")
    try:
        yield
    except DataError as error:
        error.args = (f"{subject}: {error}",)
        raise
    finally:
        _heading.reset(token)


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Sequence[str], limit: int = 5) -> str:
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(map(quoted, names[:limit])) + rest
