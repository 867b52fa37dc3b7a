"""A cohort with some of its samples and variants, as PLINK's filters choose them, in place."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from dask_ol2 import progress
from dask_ol2.arrays import Array, Indices, Mask, Vector
from dask_ol2.genotypes.call_files import REMOTE_GAP_BYTES, WrappedCalls
from dask_ol2.genotypes.codings import Coding
from dask_ol2.genotypes.cohort import Cohort, Samples
from dask_ol2.genotypes.matrix import Genotypes
from dask_ol2.genotypes.plink_text import read_lines
from dask_ol2.genotypes.variants import Variants
from dask_ol2.storage.location import Location
from dask_ol2.storage.tally import Tally

#: PLINK's allowance for rounding, when a share is set beside its bar.
SLACK = 2.0**-44


@dataclass(frozen=True, repr=False)
class ChosenCalls(WrappedCalls):
    """Some samples and variants of a file. The choice is kept as bits: it goes in each task."""

    of_samples: Array | None
    of_variants: Array

    @property
    def coding(self) -> Coding:
        return self.file.coding

    @property
    def chunk_bytes(self) -> int:
        return self.file.chunk_bytes

    def pick(self, wanted: Indices, alleles: Indices, tally: Tally) -> Array:
        file, rows = self.file, np.unpackbits(self.of_variants).nonzero()[0][wanted]
        out = self.coding.blank(rows.size, self.samples)
        # A filter leaves many short gaps, which are best read through on a disk too.
        for run in file.runs(rows, REMOTE_GAP_BYTES // file.chunk_bytes):
            codes = file.pick(rows[run], alleles[run], tally)
            if self.of_samples is not None:
                kept = np.unpackbits(self.of_samples, count=file.samples).view(bool)
                calls = self.coding.kind(codes, file.samples, np.zeros(run.size))
                codes = calls.of_samples(kept).codes
            out[run] = codes
        return out

    def fingerprint(self) -> str:
        samples = b"" if self.of_samples is None else self.of_samples.tobytes()
        digest = hashlib.sha256(self.of_variants.tobytes() + samples).hexdigest()
        return f"{self.file.fingerprint()} {digest}"


def _some(values: Sequence[Any], kept: Mask) -> list[Any]:
    return list(compress(values, kept.tolist()))


def chosen(cohort: Cohort, samples: Mask, variants: Mask) -> Cohort:
    """Neither mask may be empty. The variants keep the names that they have in the whole."""
    if samples.all() and variants.all():
        return cohort
    bits, files = None if samples.all() else np.packbits(samples), []
    ends = np.cumsum([file.count for file in cohort.X.files])
    for file, own in zip(cohort.X.files, np.split(variants, ends[:-1]), strict=True):
        if own.any():
            sizes = int(samples.sum()), int(own.sum())
            files.append(ChosenCalls(*sizes, file, bits, np.packbits(own)))
    lists = {name: _some(values, variants) for name, values in cohort.variants.lists().items()}
    X = Genotypes(files, Variants(**lists, haploids=cohort.variants.haploids))
    people = Samples(*(_some(values, samples) for values in cohort.samples))
    names = _some(cohort.names or cohort.variants.names(), variants)
    return Cohort(cohort.name, X, people, names, cohort.group if bits is None else None)


def listed(place: Location, among: Samples | Variants) -> Mask:
    """Those that a file lists. If PLINK would find none, commas and semicolons part cells too."""
    find: Any = _samples if isinstance(among, Samples) else _variants
    lines = [[cell.strip('"') for cell in cells] for cells in read_lines(place)]
    if (found := find(lines, among)).any():
        return found
    parted = (re.findall(r'[^,;" ]+', " ".join(cells)) for cells in lines)
    return find(list(filter(None, parted)), among)


def _samples(lines: Sequence[Sequence[str]], samples: Samples) -> Mask:
    """By FID and IID. As in PLINK 2, a lone IID has the family 0."""
    first = [cell.upper() for cell in lines[0][:2]] if lines else []
    if [cell.lstrip("#") for cell in first] == ["IID", "FID"]:
        lines, first = [cells[1::-1] for cells in lines[1:]], []
    width = 1 if first[:1] in (["#IID"], ["IID"]) else 2
    wanted = {("0", *cells[:width])[-2:] for cells in lines if not cells[0].startswith("#")}
    pairs = zip(samples.families, samples.ids, strict=True)
    return np.array([(family or "0", own) in wanted for family, own in pairs])


def _variants(lines: Sequence[Sequence[str]], variants: Variants) -> Mask:
    wanted = {cell for cells in lines for cell in cells}
    return np.array([(own or ".") in wanted for own in variants.ids])


def frequencies(X: Genotypes) -> tuple[Vector, Vector]:
    """Each variant's minor allele frequency, and its share of missing calls. It takes a pass."""
    parts = []
    progress.stage("Counting alleles", X.shape[1], "variant")
    for part in X.counts():
        parts.append(part)
        progress.advance(part.shape[1])
    alleles, gaps = np.hstack(parts)
    called = 2 * (X.shape[0] - gaps)
    # PLINK gives a variant with no call a frequency of one half.
    rare = np.minimum(alleles, called - alleles)
    return np.divide(rare, called, out=np.full(gaps.size, 0.5), where=called > 0), gaps / X.shape[0]
