"""Opening a dataset: a zarr group with X, y and what describes them, or a cohort."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import zarr

from dask_ol2.arrays import Indices
from dask_ol2.data.inputs import MATRIX, OFFSET, TARGET, WEIGHTS, Inputs, as_source, load
from dask_ol2.data.stacking import hstack
from dask_ol2.datasets.dataset import Dataset, marks_in_memory, read_text, text_array
from dask_ol2.datasets.piles import check_distinct, members_of, piled
from dask_ol2.datasets.preparation import MARKS, Preparation
from dask_ol2.docstrings import filled
from dask_ol2.errors import DataError
from dask_ol2.genotypes import plink
from dask_ol2.genotypes.cohort import FAMILY, PHENOTYPE, Cohort, as_cases
from dask_ol2.genotypes.opening import open_cohort
from dask_ol2.genotypes.zarr_cohorts import BESIDE, cohort_in
from dask_ol2.storage import stores
from dask_ol2.storage.location import Location, PathLike
from dask_ol2.storage.probing import is_zip, kind_of, zipped_root
from dask_ol2.storage.tally import Tally

#: Members that are read only from our own datasets: elsewhere these names may mean anything.
_OUR_OWN = ("offset", "feature_means", *MARKS)
MEMBERS = ("X", "y", "sample_weight", "feature_names", "row_labels", *_OUR_OWN)


@filled
def open_dataset(
    path: PathLike | Sequence[PathLike], *, storage_options: Mapping[str, Any] | None = None
) -> Dataset:
    """Open a stored dataset for reading, without loading its matrix.

    A dataset is a zarr group: a folder of arrays that are stored in chunks. This opens what
    `write_dataset` or ``dask-ol2 convert`` wrote, or any group that holds `X` and, optionally, `y`.
    It also opens genotypes: a PLINK set, by its .bed or .pgen file, or VCF Zarr. Their `y` is the
    set's own phenotype if every sample has one; `convert` joins others.

    Parameters
    ----------
    path : str, path-like or list of them
        The dataset's folder or URL. Datasets in a list, or in a folder of nothing else, stand one
        above the other: features are matched by name, and a level that one lacks is zero there.
        Files of genotypes in a list stand side by side.
    $storage_options

    $returns_dataset

    Raises
    ------
    FileNotFoundError
        If nothing is at `path`.
    DataError
        If what is there is not a dataset, or is incomplete or damaged, or if several differ in
        their features or their target.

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
    locations = [Location.of(each, storage_options) for each in paths]
    if plink.members(first := locations[0]):
        return of_cohort(open_cohort(locations))
    try:
        node = _node(first)
    except FileNotFoundError:
        if locations[1:] or kind_of(first) != "folder" or not (locations := members_of(first)):
            raise
        node = _node(first := locations[0])
    if cohort := cohort_in(node, first):
        return of_cohort(open_cohort(locations) if locations[1:] else cohort)
    check_distinct(locations)
    found = {str(first): _of_node(node, first)}
    found |= {str(each): _of_node(_node(each), each) for each in locations[1:]}
    return piled(found) if locations[1:] else found[str(first)]


def _node(location: Location) -> stores.Node:
    return stores.open_node((is_zip(location) and zipped_root(location)) or location)


def _of_node(group: stores.Node, location: Location) -> Dataset:
    if not isinstance(group, zarr.Group):
        raise DataError(f"{location} is a single array, not a dataset: a group with X and y.")
    return _of_group(group, location, "X")


def stored_beside(cohort: Cohort) -> Dataset | None:
    """What was joined to it as it was converted."""
    return None if cohort.group is None else _of_group(cohort.group, Location(cohort.name), BESIDE)


def samples_of(beside: Dataset) -> Indices:
    """The numbers of the samples that take part."""
    return np.asarray(load(as_source(beside.X, MATRIX), Tally())[:, 0], np.intp)


def of_cohort(cohort: Cohort, beside: Dataset | None = None, by_family: bool = False) -> Dataset:
    """A cohort as a dataset. `beside` has the numbers of the samples to keep, then covariates.

    `by_family` makes the families of those samples their groups.
    """
    names = list(cohort.names or cohort.variants.names())
    if (beside := beside or stored_beside(cohort)) is None:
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
    if lost := set(beside._preparation.covariates).difference(
        beside._preparation.owners(added), names
    ):
        raise DataError(f"The filters leave out the variant {min(lost)!r}, which is a covariate.")
    if shared := set(added).intersection(names):
        raise DataError(f"{min(shared)!r} names both a covariate and a variant of {cohort.name}.")
    X = hstack([X, np.asfortranarray(table[:, 1:])]) if added else X
    vectors = beside.y, beside.sample_weight, beside.offset, beside._means
    loaded: list[Any] = [None if v is None else np.asarray(v[:]) for v in vectors]
    y, weights, offset, means = loaded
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
        sample_weight=weights,
        offset=offset,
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
    n, p = matrix.shape
    counts = dict.fromkeys(("row_labels", *MARKS), n) | {"feature_names": p, "feature_means": p}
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
    for name, role in (("y", TARGET), ("sample_weight", WEIGHTS), ("offset", OFFSET)):
        if name == "y" and preparation.targets:
            if getattr(members[name], "shape", None) != (n, len(preparation.targets)):
                raise DataError(f"{location} is damaged: its y does not fit its targets' names.")
        elif members[name] is not None:
            Inputs(matrix, as_source(members[name], role, 1), None)
    marks = {name: members[name] for name in MARKS if members[name] is not None}
    if marks.keys() != preparation.marks.keys():
        raise DataError(
            f"{location} is damaged: its group, split, event or strata are not as it was written."
        )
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
