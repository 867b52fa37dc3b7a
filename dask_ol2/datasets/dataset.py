"""Opening a dataset: a zarr group with X, y and what describes them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import zarr

from dask_ol2.data.inputs import MATRIX, OFFSET, TARGET, WEIGHTS, Inputs, as_source, load
from dask_ol2.data.stacking import hstack
from dask_ol2.datasets.preparation import PLAIN, Preparation, restore_fields
from dask_ol2.docstrings import filled
from dask_ol2.errors import DataError
from dask_ol2.genotypes import plink
from dask_ol2.genotypes.cohort import FAMILY, PHENOTYPE, Cohort, as_cases
from dask_ol2.genotypes.opening import open_cohort
from dask_ol2.genotypes.zarr_cohorts import BESIDE, cohort_in
from dask_ol2.storage import stores
from dask_ol2.storage.location import Location, PathLike
from dask_ol2.storage.probing import is_zip, zipped_root
from dask_ol2.storage.tally import Tally

_MARKS = ("group", "split")
#: Members that are read only from our own datasets: elsewhere these names may mean anything.
_OUR_OWN = ("offset", "feature_means", *_MARKS)
MEMBERS = ("X", "y", "sample_weight", "feature_names", "row_labels", *_OUR_OWN)


@dataclass(frozen=True)
class Dataset:
    """An open dataset, as `open_dataset` and `write_dataset` return it.

    Its arrays stay in the store, and can be passed to `solve` or an estimator as they are.

    Attributes
    ----------
    X : zarr.Array or zarr.Group
        The matrix. A group holds a sparse one, by rows (CSR) or by columns (CSC). For
        genotypes it is an object with a `shape`, which `numpy.asarray` loads, and the vectors are
        in memory.
    y : zarr.Array of shape (n_samples,) or None
        The target. With `classes`, it holds positions in that list.
    sample_weight : zarr.Array of shape (n_samples,) or None
        How much each row counts.
    shape : tuple of int
        (n_samples, n_features).
    classes : list of str or None
        The sorted labels of a target that was text.
    target_name : str or None
        The name of the target's column, in the file that the dataset was converted from.
    row_labels : zarr.Array of shape (n_samples,) or None
        A name for each row.
    identifier : str or None
        Text that is new for each write. None for a group from other software.
    offset : zarr.Array of shape (n_samples,) or None
        The column that was converted as the offset, for a Poisson model's `fit`.
    feature_names : list of str or None
        A name for each column.

    Examples
    --------
    >>> from dask_ol2 import write_dataset
    >>> data = write_dataset("pets.zarr", [[4.0], [30.0], [5.0]], ["cat", "dog", "cat"])
    >>> data.shape, data.classes, data.y[:].tolist()
    ((3, 1), ['cat', 'dog'], [0, 1, 0])
    """

    X: "zarr.Array[Any] | zarr.Group"
    y: "zarr.Array[Any] | None"
    sample_weight: "zarr.Array[Any] | None"
    shape: tuple[int, int]
    classes: list[str] | None
    target_name: str | None
    row_labels: "zarr.Array[Any] | None"
    identifier: str | None
    _names: Any
    offset: "zarr.Array[Any] | None" = None
    _preparation: Preparation = PLAIN
    #: What was put in each feature's gaps.
    _means: Any = None
    #: The rows whose target is known, where the others' is only a stand-in.
    _scored: Any = None
    #: The columns of --group and --split, as zarr arrays of text, by those two words.
    _marks: Mapping[str, Any] = field(default_factory=dict)

    __setstate__ = restore_fields

    @cached_property
    def feature_names(self) -> list[str] | None:
        """The p column names, or None."""
        return None if self._names is None else read_text(self._names)


def read_text(array: "zarr.Array[Any]", rows: slice | None = None) -> list[str]:
    values = stores.CheckedArray(array, Tally())[rows or slice(0, array.shape[0]),].tolist()
    return [value.decode() if isinstance(value, bytes) else str(value) for value in values]


def text_array(values: Any) -> Any:
    if values is None:
        return None
    array = zarr.create_array(
        {}, shape=(len(values),), dtype=str, config={"write_empty_chunks": True}
    )
    array[:] = np.array(values, dtype=object)
    return array


def marks_in_memory(dataset: Dataset) -> dict[str, Any]:
    """Its marks, in a form that outlasts its store."""
    return {mark: text_array(read_text(labels)) for mark, labels in dataset._marks.items()}


@filled
def open_dataset(
    path: PathLike | Sequence[PathLike], *, storage_options: Mapping[str, Any] | None = None
) -> Dataset:
    """Open a stored dataset for reading, without loading its matrix.

    A dataset is a zarr group: a folder of arrays that are stored in chunks. This opens what
    `write_dataset` or ``dask-ol2 convert`` wrote, or any group that holds `X` and, optionally, `y`.
    It also opens genotypes: a PLINK 1 set, by its .bed file, or VCF Zarr. Their `y` is the .fam's
    phenotype if every sample has one; `convert` joins others.

    Parameters
    ----------
    path : str, path-like or list of them
        The dataset's folder or URL. Files of genotypes in a list stand side by side.
    $storage_options

    $returns_dataset

    Raises
    ------
    FileNotFoundError
        If nothing is at `path`.
    DataError
        If what is there is not a dataset, or is incomplete or damaged.

    Examples
    --------
    $example_data
    >>> from dask_ol2 import open_dataset, write_dataset
    >>> _ = write_dataset("study.zarr", X, y, feature_names=list("abcde"))
    >>> data = open_dataset("study.zarr")
    >>> data.shape, data.feature_names
    ((200, 5), ['a', 'b', 'c', 'd', 'e'])
    """
    paths: Any = path if isinstance(path, list | tuple) else [path]
    if not paths:
        raise ValueError("The list of paths is empty.")
    location, *more = (Location.of(each, storage_options) for each in paths)
    if more or plink.members(location):
        return of_cohort(open_cohort([location, *more]))
    group = stores.open_node((is_zip(location) and zipped_root(location)) or location)
    if cohort := cohort_in(group, location):
        return of_cohort(cohort)
    if not isinstance(group, zarr.Group):
        raise DataError(f"{location} is a single array, not a dataset: a group with X and y.")
    return _of_group(group, location, "X")


def of_cohort(cohort: Cohort, beside: Dataset | None = None, by_family: bool = False) -> Dataset:
    """A cohort as a dataset. `beside` has the numbers of the samples to keep, then covariates.

    `by_family` makes the families of those samples their groups.
    """
    names = list(cohort.names or cohort.variants.names())
    if beside is None and cohort.group is not None:
        beside = _of_group(cohort.group, Location(cohort.name), BESIDE)
    if beside is None:
        y: Any
        y, cases = as_cases(cohort.phenotypes())
        y, labels = None if np.isnan(y).any() else y, text_array(cohort.samples.labels())
        classes, categories = None, cohort.categories()
        if categories is not None and all(categories):
            found, y = np.unique(categories, return_inverse=True)
            classes, cases = found.tolist(), None
        name, facts = None if y is None else PHENOTYPE, Preparation(cohort_size=cohort.X.shape[0])
        if y is not None and cases:
            facts = replace(facts, cases=cases, n_cases=int(y.sum()))
        X: Any = cohort.X
        return Dataset(
            X, y, None, X.shape, classes, name, labels, None, text_array(names), None, facts
        )
    table, added = load(as_source(beside.X, MATRIX), Tally()), (beside.feature_names or [])[1:]
    rows = table[:, 0].astype(np.intp)
    X = cohort.X.of_samples(rows)
    if X.shape[0] != len(table):
        raise DataError(
            f"{cohort.name} is damaged: what was joined to it does not fit its samples."
        )
    if shared := set(added).intersection(names):
        raise DataError(f"{min(shared)!r} names both a covariate and a variant of {cohort.name}.")
    X = hstack([X, np.asfortranarray(table[:, 1:])]) if added else X
    y, means = (None if v is None else np.asarray(v[:]) for v in (beside.y, beside._means))
    marks, facts = marks_in_memory(beside), beside._preparation
    if by_family:
        marks["group"] = text_array(np.array(cohort.samples.families, object)[rows])
        facts = replace(facts, marks={**facts.marks, "group": FAMILY})
    return replace(
        beside,
        _marks=marks,
        _preparation=facts,
        row_labels=text_array(np.array(cohort.samples.labels(), object)[rows]),
        X=X,
        y=y,
        shape=X.shape,
        _names=text_array([*names, *added]),
        _means=None if means is None else np.r_[np.full(len(names), np.nan), means[1:]],
    )


def _of_group(group: zarr.Group, location: Location, matrix_name: str) -> Dataset:
    identifier = stores.own_identifier(group)
    mark: Any = group.attrs.get(stores.MARK, {})
    for key in ("members", "classes"):
        values = mark.get(key) or []
        if not (isinstance(values, list) and all(isinstance(value, str) for value in values)):
            raise DataError(f"{location} is damaged: its {key} are not a list of names.")
    listed = [
        name for name in MEMBERS if name not in _OUR_OWN or name in (mark.get("members") or ())
    ]
    try:
        with location.reporting("open"):
            members: dict[str, Any] = dict.fromkeys(MEMBERS) | {
                k: group.get(matrix_name if k == "X" else k) for k in listed
            }
    except (ValueError, TypeError) as error:
        raise DataError(f"{location} is not a readable zarr store: {error}") from None
    for name in ["X", *(mark.get("members") or ())]:
        if members.get(name, "known to a later version") is None:
            held = ", ".join(stores.members(group)[:20]) or "nothing that can be listed"
            raise DataError(f"{location} has no {name}. It holds {held}.")
    matrix = as_source(members["X"])
    for name, role in (("y", TARGET), ("sample_weight", WEIGHTS), ("offset", OFFSET)):
        if members[name] is not None:
            Inputs(matrix, as_source(members[name], role, 1), None)
    n, p = matrix.shape
    counts = dict.fromkeys(("row_labels", *_MARKS), n) | {"feature_names": p, "feature_means": p}
    for name, count in counts.items():
        if members[name] is not None and getattr(members[name], "shape", None) != (count,):
            raise DataError(f"{location}/{name} should have {count} entries, to match X.")
    packed, names = mark.get("preparation", {}), members["feature_names"]
    try:
        has_levels = isinstance(packed, dict) and "levels" in packed and names is not None
        preparation = Preparation.unpacked(packed, read_text(names) if has_levels else None)
    except DataError:
        raise
    except ValueError as error:
        raise DataError(f"{location} is damaged: {error}.") from None
    marks = {name: members[name] for name in _MARKS if members[name] is not None}
    if marks.keys() != preparation.marks.keys():
        raise DataError(f"{location} is damaged: its group or split is not as it was written.")
    return Dataset(
        X=members["X"],
        y=members["y"],
        sample_weight=members["sample_weight"],
        shape=matrix.shape,
        classes=mark.get("classes"),
        target_name=mark.get("target_name"),
        row_labels=members["row_labels"],
        identifier=identifier,
        _names=names,
        offset=members["offset"],
        _preparation=preparation,
        _means=members["feature_means"],
        _marks=marks,
    )
