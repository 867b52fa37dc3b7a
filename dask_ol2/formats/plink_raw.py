"""PLINK's .raw text as an input format: read as a cohort where it can be, and else as a table."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from dask_ol2.datasets.preparation import MARKS
from dask_ol2.formats import delimited
from dask_ol2.formats.tables.columns import folded
from dask_ol2.formats.tables.table import Format, Input, Table
from dask_ol2.formats.text import lines
from dask_ol2.genotypes.cohort import FAMILY, GAP_CODE, PEDIGREE, PHENOTYPE, SEX, Cohort
from dask_ol2.genotypes.plink_raw import read_cohort

_HEADER = re.compile(r"[\s\ufeff]*#?" + r"[ \t]+".join(PEDIGREE) + r"[ \t]+\S", re.I)


def recognises(source: Input) -> bool:
    return bool(_HEADER.match(lines.preview(source)))


def without_gap_codes(table: Table, in_columns: bool) -> Table:
    """The table with NaN for PLINK's −9: in the target and, with `in_columns`, in all columns."""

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
    """The file as a table, for dosages or for flags that choose among its columns."""
    options = source.options
    if options.features is not None or source.of_covariates:
        return without_gap_codes(delimited.read(source), False)
    roles = options.target, options.id, options.weight, options.offset, *options.marks.values()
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
    marked = {folded(name) for name in options.marks.values()}
    return (
        set(options.given()) <= {*own, *MARKS, "id", "drop", "format"}
        and (bool(options.files) or marked <= {folded(FAMILY)})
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
    """The file as a cohort in memory. None if it holds dosages, or if the flags need a table."""
    if not _suits_a_cohort(source):
        return None
    rows = (
        line for block in lines.blocks(source) for line in block.data.split(b"\n") if line.strip()
    )
    return read_cohort(str(source.location), rows, source.options.missing != "drop")


FORMAT = Format("PLINK's .raw text", delimited.FORMAT.options, recognises, read)
