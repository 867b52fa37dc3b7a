"""A PLINK set: its calls in a .bed or a .pgen file, with its variants and samples beside it."""

import os
import re
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from dask_ol2.data.packed import width_of
from dask_ol2.errors import DataError, DataWarning, warn
from dask_ol2.genotypes.call_files import BED_HEADER_BYTES, BedFile, PlinkFile
from dask_ol2.genotypes.cohort import Cohort
from dask_ol2.genotypes.endings import NAMING, SETS
from dask_ol2.genotypes.matrix import Genotypes
from dask_ol2.genotypes.pgen import PgenFile, read_header
from dask_ol2.genotypes.plink_text import read_samples, read_variants
from dask_ol2.genotypes.variants import Variants
from dask_ol2.storage.files import read_start
from dask_ol2.storage.location import Location, stamp
from dask_ol2.storage.tally import Tally

MAGIC = b"\x6c\x1b"
_ENDINGS = tuple(
    re.compile(rf"\.({'|'.join(map(re.escape, endings))})(?=$|\?)", re.I) for endings in NAMING
)
_Found = TypeVar("_Found")


def members(location: Location) -> list[Location]:
    """The three files of a set that is named by one of them or, here, by its prefix."""
    url = location.url
    if location.is_local and not os.path.lexists(url):
        url = next(filter(os.path.isfile, (f"{url}.bed", f"{url}.pgen")), url)
    for pattern, parts in zip(_ENDINGS, SETS, strict=True):
        if found := pattern.search(url):
            case = str.upper if found[1].isupper() else str.lower
            choices = ([pattern.sub(f".{case(each)}", url, 1) for each in own] for own in parts)
            urls = (next(filter(os.path.isfile, own), own[0]) for own in choices)
            return [Location(each, location.options) for each in urls]
    return []


def _beside(main: Location, place: Location, read: Callable[[Location], _Found]) -> _Found:
    try:
        return read(place)
    except FileNotFoundError:
        raise FileNotFoundError(f"{main} needs {place} beside it, which does not exist.") from None


def _check_start(bed: Location) -> None:
    header = read_start(bed, BED_HEADER_BYTES)
    if header == MAGIC + b"\0":
        raise DataError(
            f"{bed}: it is a .bed file of the old, sample-major kind. Rewrite it: plink --bfile "
            "PREFIX --make-bed --out NEW."
        )
    if header != MAGIC + b"\1":
        raise DataError(f"{bed}: it does not begin as PLINK's .bed files do, with 6c 1b 01.")


def _bed(bed: Location, samples: int, variants: Variants, skipped: tuple[int, ...]) -> BedFile:
    info = bed.info()
    file = BedFile(samples, len(variants), bed, stamp(info), skipped)
    if info.get("size") not in (None, file.size):
        raise DataError(
            f"{bed}: it has {info['size']:,} bytes, but the {file.count + len(skipped):,} variants "
            f"of its .bim and the {file.samples:,} samples of its .fam need {file.size:,}, at "
            f"{width_of(file.samples):,} a variant. One is truncated, or from another set."
        )
    return file


def _pgen(
    header: tuple[int, int, bool],
    pgen: Location,
    samples: int,
    variants: Variants,
    skipped: tuple[int, ...],
) -> PgenFile:
    *held, has_dosages = header
    if held != (listed := [len(variants) + len(skipped), samples]):
        raise DataError(
            f"{pgen}: it has {held[0]:,} variants and {held[1]:,} samples, but the files beside it "
            f"list {listed[0]:,} and {listed[1]:,}. One is truncated, or from another set."
        )
    rows = np.delete(np.arange(held[0]), skipped).tolist()
    more = zip(rows, (alleles.count(",") for alleles in variants.counted), strict=True)
    multiallelic = tuple((row, count) for row, count in more if count)
    version = stamp(pgen.info())
    file = PgenFile(samples, len(rows), pgen, version, skipped, has_dosages, multiallelic)
    file.read(file.count - 1, file.count, Tally())  # so that one cut short is refused at once
    return file


def open_set(location: Location) -> Cohort:
    main, bim, fam = members(location)
    if not main.exists():
        raise FileNotFoundError(f"{main} does not exist.")
    # A file of another kind is named as such, before anything is sought beside it.
    opened: Callable[..., PlinkFile] = _bed
    if _ENDINGS[0].search(main.url):
        _check_start(main)
    else:
        opened = partial(_pgen, read_header(main))
    variants, skipped = _beside(main, bim, read_variants)
    samples = _beside(main, fam, read_samples)
    file = opened(main, len(samples.ids), variants, tuple(skipped))
    if skipped:
        warn(
            f"{bim}: left out {len(skipped):,} variant(s) with a negative position, as PLINK does. "
            "To keep one, make its position 0.",
            DataWarning,
        )
    return Cohort(str(main), Genotypes([file], variants), samples)
