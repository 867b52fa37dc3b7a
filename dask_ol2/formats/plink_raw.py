"""PLINK's text export, .raw: six columns about each sample, and then one for each variant."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from dask_ol2.arrays import Array
from dask_ol2.data.packed import CODES
from dask_ol2.formats import delimited
from dask_ol2.formats.tables.columns import folded
from dask_ol2.formats.tables.table import Format, Input, Table
from dask_ol2.formats.text import lines
from dask_ol2.genotypes.call_files import HeldCalls
from dask_ol2.genotypes.cohort import GAP_CODE, PEDIGREE, PHENOTYPE, SEX, Cohort, Samples
from dask_ol2.genotypes.matrix import Genotypes
from dask_ol2.genotypes.variants import Haploids, Variants

_HEADER = re.compile(r"[\s\ufeff]*#?" + r"[ \t]+".join(PEDIGREE) + r"[ \t]+\S", re.I)
#: The id, the counted allele and, with include-alt, the other one.
_COLUMN = re.compile(r"(.*)_([^_(]+)(?:\(/([^)]*)\))?")
_CODES = bytes.maketrans(b"012N", CODES.tobytes())


def recognises(source: Input) -> bool:
    return bool(_HEADER.match(lines.preview(source)))


def without_gap_codes(table: Table, in_columns: bool) -> Table:
    """With NaN for PLINK's −9, in the target and perhaps in all the columns."""

    def mended(values: Any) -> Any:
        is_numeric = isinstance(values, np.ndarray) and values.dtype != object
        return np.where(values == GAP_CODE, np.nan, values) if is_numeric else values

    batches = (
        replace(batch, target=mended(batch.target), X=mended(batch.X) if in_columns else batch.X)
        for batch in table.batches
    )
    return replace(table, batches=batches)


def _listed(names: tuple[str, ...]) -> set[str]:
    return {folded(part) for name in names for part in name.split(",")}


def read(source: Input) -> Table:
    """As a table, for dosages or for flags that choose among its columns."""
    options = source.options
    if options.features is not None or source.of_covariates:
        return without_gap_codes(delimited.read(source), False)
    roles = options.target, options.id, options.weight, options.offset
    named = _listed((*filter(None, roles), *options.covariate, *options.categorical, *options.drop))
    if not (options.id or "iid" in named):
        options, named = replace(options, id="IID"), {*named, "iid"}
    header = lines.preview(source).lstrip().split(None, len(PEDIGREE))[: len(PEDIGREE)]
    spare = (name for name in (n.lstrip("#\ufeff") for n in header) if folded(name) not in named)
    options = replace(options, drop=(*options.drop, *spare))
    return without_gap_codes(delimited.read(replace(source, options=options)), False)


def _suits_a_cohort(source: Input) -> bool:
    options, pedigree = source.options, set(map(folded, PEDIGREE))
    own = {"target", "target_file", "covariate", "covariate_file", "join", "missing", "categorical"}
    has_target = folded(options.target or PHENOTYPE) == folded(PHENOTYPE)
    return (
        set(options.given()) <= {*own, "id", "drop", "format"}
        and (options.prepared is None or options.variants is not None)
        and (not options.id_required or folded(options.id or "IID") == "iid")
        and _listed(options.drop) <= pedigree
        and (bool(options.target_file) or has_target or not options.target_required)
        and (bool(options.covariate_file) or _listed(options.covariate) <= {folded(SEX)})
        and (
            bool(options.covariate_file)
            or _listed(options.categorical) <= _listed(options.covariate)
        )
    )


def cohort_of(source: Input) -> Cohort | None:
    """Its calls, packed in memory. None if they are not all whole, or if flags need a table."""
    if not _suits_a_cohort(source):
        return None
    rows = (
        line for block in lines.blocks(source) for line in block.data.split(b"\n") if line.strip()
    )
    names = [name.decode() for name in next(rows).split()[len(PEDIGREE) :]]
    columns = [found for name in names if (found := _COLUMN.fullmatch(name))]
    if not columns or len(set(names)) != len(columns) or any(n.endswith("_HET") for n in names):
        return None
    samples: list[list[str]] = []
    fours: list[Array] = []
    for row in rows:
        *about, calls = row.split(None, len(PEDIGREE))
        calls = calls.rstrip().replace(b"NA", b"N")
        cells, allowed = calls[::2], b"012" if source.options.missing == "drop" else b"012N"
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
    return Cohort(str(source.location), Genotypes([file], variants), described, names)


FORMAT = Format("PLINK's .raw text", delimited.FORMAT.options, recognises, read)
