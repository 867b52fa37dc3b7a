"""The calls in PLINK's text export, .raw, packed in memory.

Each line has six cells about a sample, and then a count of one allele for each variant.
"""

import re
from collections.abc import Iterator

import numpy as np

from dask_ol2.arrays import Array
from dask_ol2.data.packed import CODES
from dask_ol2.genotypes.call_files import HeldCalls
from dask_ol2.genotypes.cohort import PEDIGREE, Cohort, Samples
from dask_ol2.genotypes.matrix import Genotypes
from dask_ol2.genotypes.variants import Haploids, Variants

#: A variant's heading: its id, the counted allele and, with include-alt, the other one.
_COLUMN = re.compile(r"(.*)_([^_(]+)(?:\(/([^)]*)\))?")
_CODES = bytes.maketrans(b"012N", CODES.tobytes())


def read_cohort(file_name: str, rows: Iterator[bytes], allows_missing: bool) -> Cohort | None:
    """From the file's lines that are not blank, the header first.

    None if a heading is no variant's, or a cell is not 0, 1, 2 or an allowed NA, as with dosages.
    """
    names = [name.decode() for name in next(rows).split()[len(PEDIGREE) :]]
    columns = [found for name in names if (found := _COLUMN.fullmatch(name))]
    if not columns or len(set(names)) != len(columns) or any(n.endswith("_HET") for n in names):
        return None
    samples: list[list[str]] = []
    fours: list[Array] = []  # for every four samples, a byte for each variant
    for row in rows:
        *about, calls = row.split(None, len(PEDIGREE))
        calls = calls.rstrip().replace(b"NA", b"N")
        cells, allowed = calls[::2], b"012N" if allows_missing else b"012"
        if len(about) < len(PEDIGREE) or len(calls) != 2 * len(names) - 1:
            return None
        if cells.translate(None, allowed) or calls[1::2].translate(None, b" \t"):
            return None
        if len(samples) % 4 == 0:
            fours.append(np.zeros(len(names), np.uint8))
        fours[-1] |= np.frombuffer(cells.translate(_CODES), np.uint8) << 2 * (len(samples) % 4)
        samples.append([about[k].decode() for k in (0, 1, 4, 5)])
    if not samples:
        return None
    ids, counted, other = (
        [
            "" if text in (None, ".") or (k > 1 and text == "0") else text
            for text in (c[k] for c in columns)
        ]
        for k in (1, 2, 3)
    )
    variants = Variants(ids, [""] * len(ids), [0] * len(ids), counted, other, Haploids.AS_STORED)
    file = HeldCalls(len(samples), len(names), np.stack(fours, axis=1))
    described = Samples(*zip(*samples, strict=True))
    return Cohort(file_name, Genotypes([file], variants), described, names)
