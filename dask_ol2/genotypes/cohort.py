"""A cohort: its genotypes, and its samples' ids and phenotypes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dask_ol2.arrays import Array, Vector
from dask_ol2.errors import DataError
from dask_ol2.genotypes.matrix import Genotypes
from dask_ol2.genotypes.variants import Variants

#: What PLINK writes for a missing number.
GAP_CODE = -9
#: What its files call the .fam's columns.
FAMILY, SEX, PHENOTYPE = "FID", "SEX", "PHENOTYPE"
PEDIGREE = FAMILY, "IID", "PAT", "MAT", SEX, PHENOTYPE
#: In any letter case, these are a missing value in a .fam.
_GAPS = "", "NA", "NAN", ".", "NONE"


def is_category(cell: str) -> bool:
    """Whether a cell of a .fam is neither a number nor a gap."""
    try:
        float(cell)
    except ValueError:
        return cell.upper() not in _GAPS
    return "_" in cell  # which only Python allows in a number


class Samples(NamedTuple):
    """The columns of a .fam file, as text. What a cohort lacks is empty."""

    families: Sequence[str]
    ids: Sequence[str]
    sexes: Sequence[str]
    phenotypes: Sequence[str]

    def labels(self) -> Sequence[str]:
        """The ids or, if some are shared, "FID IID" for all. No id of PLINK's holds a space."""
        if len(set(self.ids)) == len(self.ids):
            return self.ids
        pairs = zip(self.families, self.ids, strict=True)
        return [f"{family} {own}".strip() for family, own in pairs]


@dataclass(frozen=True, repr=False)
class Cohort:
    #: How messages refer to it.
    name: str
    X: Genotypes
    samples: Samples
    #: Its features' names, where the file has its own.
    names: Sequence[str] | None = None
    #: Our own store, if a target or covariates were joined to it as it was converted.
    group: Any = None

    @property
    def variants(self) -> Variants:
        assert self.X.variants is not None
        return self.X.variants

    def categories(self) -> Array | None:
        """The phenotypes, if they are words, as PLINK 2 allows. None where one is missing."""
        words = [None if cell.upper() in _GAPS else cell for cell in self.samples.phenotypes]
        found = set(filter(None, words))
        return np.array(words, object) if found and all(map(is_category, found)) else None

    def phenotypes(self) -> Vector:
        """The phenotypes as numbers: NaN for a missing one, and all NaN for categories."""
        values = np.full(len(self.samples.ids), np.nan)
        if self.categories() is not None:
            return values
        for k, cell in enumerate(self.samples.phenotypes):
            if is_category(cell):
                raise DataError(
                    f"{self.name}: the phenotype of sample {k + 1}, {self.samples.ids[k]!r}, is "
                    f"{cell!r}, which is not a number. Correct it, or give --target-file."
                )
            values[k] = np.nan if cell.upper() in _GAPS else float(cell)
        return np.where(values == GAP_CODE, np.nan, values)


def as_cases(values: Vector, known: str | None = None) -> tuple[Vector, str | None]:
    """Cases as 1 and controls as 0, if that is what they are, and how they were written.

    As in PLINK, 0 is missing among 1 and 2. `known` decides where all the values are alike.
    """
    found = set(np.unique(values[~np.isnan(values)]).tolist())
    if not (found and found <= {0, 1, 2}):
        return values, None
    coding = "1/2" if 2 in found else "0/1" if len(found) == 2 else known
    if coding is None and found == {0}:
        return np.full(values.size, np.nan), None
    return (np.where(values == 0, np.nan, values - 1) if coding == "1/2" else values), coding


def side_by_side(cohorts: Sequence[Cohort]) -> Cohort:
    first, *rest = cohorts
    if not rest:
        return first
    for other in rest:
        _check_same_samples(first, other)
    samples = next((c.samples for c in cohorts if any(c.samples.families)), first.samples)
    files = [file for cohort in cohorts for file in cohort.X.files]
    X = Genotypes(files, Variants.joined([cohort.variants for cohort in cohorts]))
    return Cohort(f"{first.name} and {len(rest)} more", X, samples)


def _check_same_samples(first: Cohort, other: Cohort) -> None:
    own, theirs = first.samples, other.samples
    cause = ""
    if len(own.ids) != len(theirs.ids):
        cause = f"it has {len(theirs.ids):,}, where that has {len(own.ids):,}"
    for mine, others in (own.families, theirs.families), (own.ids, theirs.ids):
        pairs = enumerate(zip(mine, others, strict=False))
        if not cause and (differing := [k for k, (a, b) in pairs if a and b and a != b]):
            k = differing[0]
            names = (f"{each.families[k]} {each.ids[k]}".strip() for each in (theirs, own))
            cause = "number {} is {!r} here, and {!r} there".format(k + 1, *names)
    if cause:
        raise DataError(
            f"{other.name}: its samples differ from those of {first.name}: {cause}. Files side by "
            "side need the same samples in the same order, as plink2 --keep and --indiv-sort give."
        )
