"""A PLINK 1 set: the calls in a .bed file, the variants in a .bim, and the samples in a .fam."""

import os
import re
from collections.abc import Callable
from typing import TypeVar

from dask_ol2.data.packed import width_of
from dask_ol2.errors import DataError, DataWarning, warn
from dask_ol2.genotypes.call_files import BED_HEADER_BYTES, BedFile
from dask_ol2.genotypes.cohort import Cohort
from dask_ol2.genotypes.matrix import Genotypes
from dask_ol2.genotypes.plink_text import read_samples, read_variants
from dask_ol2.storage.files import read_start
from dask_ol2.storage.location import Location, stamp

MAGIC = b"\x6c\x1b"
_ENDING = re.compile(r"\.(bed|bim|fam)(?=$|\?)", re.I)
_Found = TypeVar("_Found")


def members(location: Location) -> list[Location]:
    """The .bed, .bim and .fam of a set that is named by one of them or, here, by its prefix."""
    url = location.url
    if location.is_local and not os.path.lexists(url) and os.path.isfile(f"{url}.bed"):
        url += ".bed"
    if (found := _ENDING.search(url)) is None:
        return []
    endings = (name.upper() if found[1].isupper() else name for name in ("bed", "bim", "fam"))
    return [Location(_ENDING.sub(f".{name}", url, 1), location.options) for name in endings]


def _beside(bed: Location, place: Location, read: Callable[[Location], _Found]) -> _Found:
    try:
        return read(place)
    except FileNotFoundError:
        raise FileNotFoundError(f"{bed} needs {place} beside it, which does not exist.") from None


def open_set(location: Location) -> Cohort:
    bed, bim, fam = members(location)
    if not bed.exists():
        raise FileNotFoundError(f"{bed} does not exist.")
    header, info = read_start(bed, BED_HEADER_BYTES), bed.info()
    if header == MAGIC + b"\0":
        raise DataError(
            f"{bed}: it is a .bed file of the old, sample-major kind. Rewrite it: plink --bfile "
            "PREFIX --make-bed --out NEW."
        )
    if header != MAGIC + b"\1":
        raise DataError(f"{bed}: it does not begin as PLINK's .bed files do, with 6c 1b 01.")
    (variants, skipped), samples = _beside(bed, bim, read_variants), _beside(bed, fam, read_samples)
    file = BedFile(len(samples.ids), len(variants), bed, stamp(info), tuple(skipped))
    if info.get("size") not in (None, file.size):
        raise DataError(
            f"{bed}: it has {info['size']:,} bytes, but the {file.count + len(skipped):,} variants "
            f"of its .bim and the {file.samples:,} samples of its .fam need {file.size:,}, at "
            f"{width_of(file.samples):,} a variant. One is truncated, or from another set."
        )
    if skipped:
        warn(
            f"{bim}: left out {len(skipped):,} variant(s) with a negative position, as PLINK does. "
            "To keep one, make its position 0.",
            DataWarning,
        )
    return Cohort(str(bed), Genotypes([file], variants), samples)
