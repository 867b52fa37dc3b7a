"""The text of a PLINK set, as PLINK reads it: the variants of a .bim or a .pvar, and the
samples of a .fam or a .psam.
"""

import codecs
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

from dask_ol2.errors import DataError, DataWarning, warn
from dask_ol2.genotypes.cohort import PEDIGREE, SEX, Samples, is_category
from dask_ol2.genotypes.variants import Haploids, Variants
from dask_ol2.storage.location import Location

#: As PLINK 2 names a .bim's columns. ALT is the counted allele.
_BIM = "CHROM", "ID", "CM", "POS", "ALT", "REF"
#: PLINK parts cells only at these, so an id may hold a no-break space.
_CELL = re.compile(r"[^\x00-\x20]+")


class _Line(NamedTuple):
    number: int
    cells: list[str]


def _lines(place: Location) -> Iterator[_Line]:
    data = place.read_bytes()
    if data.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow as pa

        try:
            data = pa.input_stream(pa.py_buffer(data), compression="zstd").read()
        except OSError as error:
            raise DataError(f"{place}: it is truncated or damaged ({error}).") from None
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("latin-1")
    with suppress(UnicodeDecodeError):
        text = data.decode("utf-16" if is_wide else "utf-8-sig")
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        if line.strip() and (cells := _CELL.findall(line)):
            yield _Line(number, cells)


def read_lines(place: Location) -> list[list[str]]:
    """The cells of each line that has any."""
    return [line.cells for line in _lines(place)]


def _start(place: Location) -> tuple[list[str], _Line, Iterator[_Line]]:
    """The words of the last comment above the rows, the first row, and all the rows."""
    lines = _lines(place)
    comment: list[str] = []
    for line in lines:
        if not line.cells[0].startswith("#"):
            return comment, line, chain([line], lines)
        comment = [cell.upper().lstrip("#") for cell in line.cells]
    raise DataError(f"{place}: it is empty.")


def _rows(place: Location, lines: Iterator[_Line], width: int) -> Iterator[_Line]:
    """The lines that are not comments, checked to have `width` cells. Further cells are ignored."""
    first_of_length: dict[int, int] = {}
    for line in lines:
        if line.cells[0].startswith("#"):
            if line.cells[width - 1 :] and any(map(str.isdigit, line.cells[2:width])):
                raise DataError(
                    f"{place}: line {line.number} is a row that begins with #. Without it, the "
                    "rows below would get other rows' calls. Take the # away or, if the line is "
                    "only a comment, delete it."
                )
        elif len(line.cells) < width:
            raise DataError(
                f"{place}: line {line.number} has {len(line.cells):,} column(s), but needs "
                f"{width}, parted by tabs or spaces."
            )
        else:
            first_of_length.setdefault(len(line.cells), line.number)
            yield line
    if len(first_of_length) > 1:
        short, long = min(first_of_length), max(first_of_length)
        warn(
            f"{place}: line {first_of_length[long]} has {long:,} columns, but line "
            f"{first_of_length[short]} has {short:,}. As in PLINK, the first {width} are read, "
            "which is wrong if an id holds a space.",
            DataWarning,
        )


def read_variants(bim: Location) -> tuple[Variants, list[int]]:
    """The variants, and the rows (from 0) that PLINK leaves out for a negative position."""
    names, first, lines = _start(bim)
    needed = [name for name in _BIM if name != "CM"]
    if names[:1] != ["CHROM"] or not set(needed) <= set(names):
        names = needed if len(first.cells) == len(needed) else list(_BIM)
    places = [names.index(name) for name in needed]
    ids, chromosomes, positions, counted, other, skipped = [], [], [], [], [], []
    for row, (number, cells) in enumerate(_rows(bim, lines, max(places) + 1)):
        chromosome, name, cell, alternate, reference = (cells[k] for k in places)
        if names is needed and len(cells) > len(needed):
            raise DataError(
                f"{bim}: line {first.number} has 5 columns, but line {number} has more."
            )
        if names == list(_BIM) and len(cells) > len(_BIM) and is_category(cells[2]):
            raise DataError(
                f"{bim}: line {number} has {len(cells):,} columns, and {cells[2][:60]!r} for its "
                "centimorgans. An id can hold no space."
            )
        try:
            position = min(int(float(cell)), 2**62)  # R may write 1e+05
        except (ValueError, OverflowError):
            raise DataError(
                f"{bim}: line {number} has {cell[:60]!r} for a position, which is not a number. "
                "If that line is a header, delete it."
            ) from None
        if position < 0:
            skipped.append(row)
            continue
        ids.append("" if name == "." else name)
        chromosomes.append(sys.intern(chromosome))
        positions.append(position)
        counted.append("" if alternate in ("0", ".") else alternate)
        other.append("" if reference in ("0", ".") else reference)
    if not ids:
        raise DataError(f"{bim}: every variant has a negative position, and so is left out.")
    return Variants(ids, chromosomes, positions, counted, other, Haploids.AS_STORED), skipped


def _fam_places(names: Sequence[str]) -> list[int | None]:
    """The columns of family, id, sex and phenotype. PLINK 2 allows a header: #FID or #IID."""
    is_header = names[:1] == ["IID"] or names[:2] == ["FID", "IID"]
    if not is_header or (len(names) >= len(PEDIGREE) and names[4] == SEX and "SID" not in names):
        return [0, 1, 4, 5]
    traits = (k for k, name in enumerate(names) if name not in (*PEDIGREE[:5], "SID"))
    named = (names.index(name) if name in names else None for name in ("FID", "IID", SEX))
    return [*named, next(traits, None)]


def _is_header(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the first row is names, or the columns' numbers, in place of a sample."""
    _, own, sex, phenotype = rows[0]
    if own.upper().strip('"') == "IID" or list(rows[0]) == ["0", "1", "4", "5"]:
        return True
    if sex.upper() in ("M", "F", "U", "MALE", "FEMALE", "UNKNOWN"):
        return False
    return is_category(sex) and is_category(phenotype) and all(r[2] != sex for r in rows[1:])


def read_samples(fam: Location) -> Samples:
    names, first, lines = _start(fam)
    places = _fam_places(names)
    rows = [
        ["" if k is None else cells[k] for k in places]
        for _, cells in _rows(fam, lines, 1 + max(k for k in places if k is not None))
    ]
    if _is_header(rows):
        raise DataError(
            f"{fam}: line {first.number} is a header or a title, which would be taken for the "
            "first sample, and give everyone another's genotypes. Delete that line."
        )
    return Samples(*zip(*rows, strict=True))
