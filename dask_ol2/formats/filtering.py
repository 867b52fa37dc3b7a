"""What --keep, --remove, --extract, --exclude, --maf and --geno leave of a cohort."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dask_ol2.arrays import Indices, Mask
from dask_ol2.formats.tables.table import Input
from dask_ol2.genotypes import filters
from dask_ol2.genotypes.cohort import Cohort
from dask_ol2.storage.location import Location


def _left(source: Input, kept: Mask, passes: Mask, flag: str, unit: str) -> Mask:
    if not (left := kept & passes).any():
        raise source.error(f"{flag} leaves none of its {kept.sum():,} {unit}.")
    source.note(f"{flag} leaves {left.sum():,} of its {kept.sum():,} {unit}.")
    return left


def by_lists(source: Input, cohort: Cohort, storage: Mapping[str, Any] | None) -> Cohort:
    masks = {
        "samples": np.ones(cohort.X.shape[0], bool),
        "variants": np.ones(cohort.X.shape[1], bool),
    }
    for name, unit, is_wanted in (
        ("keep", "samples", True),
        ("remove", "samples", False),
        ("extract", "variants", True),
        ("exclude", "variants", False),
    ):
        if (path := getattr(source.options, name)) is None:
            continue
        place, people = Location.of(path, storage), cohort.samples
        if unit == "samples":
            found = filters.listed(place, people)
            example = f"{people.families[0]} {people.ids[0]}".strip()
        else:
            found, example = filters.listed(place, cohort.variants), cohort.variants.ids[0]
        if not found.any():
            cause = f"{place} names none of them. Each needs a line such as {example!r}."
            if is_wanted:
                raise source.error(f"--{name} leaves none of its {unit}: {cause}")
            source.alert(f"--{name} leaves all of its {unit}: {cause}")
            continue
        masks[unit] = _left(source, masks[unit], found == is_wanted, f"--{name}", unit)
    return filters.chosen(cohort, masks["samples"], masks["variants"])


def by_frequencies(source: Input, cohort: Cohort, rows: Indices | None) -> Cohort:
    """They are those of these samples, or of all."""
    least, most = source.options.maf, source.options.geno
    if least is None and most is None:
        return cohort
    rare, gaps = filters.frequencies(cohort.X if rows is None else cohort.X.of_samples(rows))
    kept = np.ones(rare.size, bool)
    if most is not None:
        kept = _left(source, kept, gaps <= most * (1 + filters.SLACK), "--geno", "variants")
    if least is not None:
        kept = _left(source, kept, rare >= least * (1 - filters.SLACK), "--maf", "variants")
    return filters.chosen(cohort, np.ones(cohort.X.shape[0], bool), kept)
