"""`convert`: the command of that name, in Python."""

import difflib
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

from dask_ol2 import checks
from dask_ol2.datasets.dataset import Dataset
from dask_ol2.docstrings import filled
from dask_ol2.errors import OutputExistsError
from dask_ol2.formats import conversion
from dask_ol2.formats.options import BARS, ID_FILES, LISTS, NO_FLAGS, ReadOptions
from dask_ol2.storage.location import PathLike

if TYPE_CHECKING:
    from dask_ol2.cluster.remote import Client

_NAMES = [field.name for field in fields(ReadOptions) if field.name not in NO_FLAGS]
_FLAGS, _COUNTS = ("transpose", "header"), ("skip_rows", "index_base", "n_features")


def _checked(name: str, value: Any) -> Any:
    if name not in _NAMES:
        near = difflib.get_close_matches(name, _NAMES, 1)
        hint = f"Did you mean {near[0]!r}?" if near else f"They are {', '.join(_NAMES)}."
        raise TypeError(f"convert has no option {name!r}. {hint}")
    if value is None:
        return getattr(ReadOptions, name)
    if name in _FLAGS:
        return checks.flag(name, value)
    if name in _COUNTS:
        if isinstance(value, bool) or not isinstance(value, Integral):
            raise TypeError(f"{name} must be an integer, got {value!r}.")
        return int(value)
    if name in BARS:
        return checks.number(name, value, 0, 1, "[]")
    is_path = name.endswith("_file") or name in ID_FILES
    value = os.fspath(value) if is_path and isinstance(value, os.PathLike) else value
    is_list = name in LISTS and hasattr(value, "__iter__") and not isinstance(value, str)
    values = tuple(value) if is_list else (value,)
    if not all(isinstance(each, str) for each in values):
        wanted = "a string" + " or a list of them" * (name in LISTS)
        raise TypeError(f"{name} must be {wanted}, got {value!r}.")
    return values if name in LISTS else value


@filled
def convert(
    source: PathLike | Sequence[PathLike],
    destination: PathLike,
    *,
    force: bool = False,
    client: "Client | None" = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Dataset:
    """Read a file as ``dask-ol2 convert`` does, store it as a dataset, and return that opened.

    Text columns become indicators. The matrix is streamed, and a half-written dataset is never
    taken for whole. What is dropped, filled in or assumed is told by a `DataWarning`.

    Parameters
    ----------
    source : str, path-like or list of them
        A text table, a workbook, Parquet, LIBSVM, .npy, Matrix Market, AnnData, a 10x folder, a
        GEO series matrix, a zarr store, a PLINK set or VCF Zarr. It may be a URL. Text tables,
        Parquet or zarr stores in a list stand one above the other, and genotypes side by side.
    destination : str or path-like
        The folder or URL to write.
    force : bool, default=False
        Whether to replace a local dataset. One in an object store, such as S3, is never replaced.
    client : dask.distributed.Client, default=None
        Whose workers convert Parquet, or several text tables. They must see `source` and
        `destination`. None converts in this process, as it does any other input.
    $storage_options
    $progress
    **options : dict
        The command's flags, with underscores: ``target="y"`` for ``--target y``,
        ``target_file="y.csv"``, ``drop=["a", "b"]``, ``transpose=True``, and ``header=False`` for
        ``--no-header``. Messages name the flags.

    $returns_dataset

    Raises
    ------
    FileExistsError
        If `destination` is taken, and may not be replaced.
    DataError
        If the file cannot be read, or reads two ways. The message gives the place and the cure.

    Examples
    --------
    >>> from pathlib import Path
    >>> from dask_ol2 import convert
    >>> rows = ["age,sex,y", "30,F,1.2", "41,M,3.1", "52,F,2.4"]
    >>> _ = Path("people.csv").write_text("\\n".join(rows))
    >>> data = convert("people.csv", "people.zarr", target="y")
    >>> data.feature_names, data.X[0].tolist()
    (['age', 'sex=F', 'sex=M'], [30.0, 1.0, 0.0])
    """
    reading = ReadOptions(**{name: _checked(name, value) for name, value in options.items()})
    reading = replace(reading, has_policy=options.get("missing") is not None)
    if isinstance(source, list | tuple) and not source:
        raise ValueError("The list of files is empty.")
    access: dict[str, Any] = {"storage_options": storage_options, "progress": progress}
    access["workers"] = None if client is None else lambda: client
    try:
        overwrite = checks.flag("force", force)
        return conversion.convert(source, destination, reading, overwrite=overwrite, **access)
    except OutputExistsError as error:
        raise OutputExistsError(error.place, "force=True") from None
