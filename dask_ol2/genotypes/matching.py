"""Presents a new cohort's genotypes as a model's variants, and reports what did not match."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dask_ol2.arrays import Array, Indices, Vector
from dask_ol2.data.sources.base import Source
from dask_ol2.data.sources.stacked import StackedSource
from dask_ol2.errors import DataError, DataWarning, warn
from dask_ol2.genotypes.chromosomes import autosome_count, lettered
from dask_ol2.genotypes.finding import Match, Term, find
from dask_ol2.genotypes.matrix import Genotypes, Picks
from dask_ol2.genotypes.variants import Haploids, Placed, Variants


class Counts(NamedTuple):
    """How many of the variants with a non-zero coefficient (`used`) a cohort has, and lacks."""

    used: int
    matched: int
    swapped: int
    absent: int
    #: Among the matched: those read from the opposite strand, and those that fit both strands.
    flipped: int
    ambiguous: int

    def described(self) -> str:
        line = "{used:,} in the model: {matched:,} matched ({swapped:,} swapped), {absent:,} absent"
        if self.flipped or self.ambiguous:
            line += "; by strand, {flipped:,} flipped and {ambiguous:,} ambiguous"
        return line.format_map(self._asdict())


def _genotypes(matrix: Any) -> list[Genotypes]:
    parts = matrix.parts if isinstance(matrix, Source) else ()
    return [part for part in parts if isinstance(part, Genotypes)]


def variants_of(matrix: Any) -> Placed | None:
    """The variants among a matrix's columns, and where they start. None if it has none."""
    if not (found := _genotypes(matrix)):
        return None
    if found[1:]:
        raise DataError("Give several files of genotypes to open_dataset as a list, not to hstack.")
    assert found[0].variants is not None
    before = matrix.parts[: [part is found[0] for part in matrix.parts].index(True)]
    return Placed(found[0].variants, sum(part.shape[1] for part in before))


def _used(coef: Array, placed: Placed) -> Indices:
    """The numbers of the variants that have a coefficient, for any class."""
    return np.flatnonzero(np.atleast_2d(coef)[:, placed.columns].any(axis=0))


def with_fills(coef: Array, matrix: Any, is_weighted: bool) -> Placed | None:
    """The variants of a matrix, with what a missing call counted as in the fit that gave `coef`.

    A fit fills a missing call with the mean of all the file's samples. That is the feature's mean
    in training too, unless some took no part or they had weights.
    """
    if (placed := variants_of(matrix)) is None:
        return None
    (cohort,), used = _genotypes(matrix), _used(coef, placed)
    if not used.size or (cohort.has_all_samples and not is_weighted):
        return placed
    return placed._replace(fills=dict(zip(used.tolist(), cohort.fills(used).tolist(), strict=True)))


def matched(X: Any, wanted: Placed, coef: Array, means: Vector) -> tuple[Any, Counts | None]:
    """X with a model's `wanted` variants in place of its own, and how many were found.

    `coef` and `means` are the model's, for all its features. An absent variant counts as its mean.
    X is returned as it is, with no counts, if it holds no genotypes or has been matched already.
    """
    if (own := variants_of(X)) is None:
        return X, None
    (cohort,) = _genotypes(X)
    if cohort.picks is not None and own.variants is wanted.variants:
        return X, None
    if own.left != wanted.left:
        raise DataError(
            f"The model has {wanted.left} column(s) before its genotypes, but X has {own.left}."
        )
    used = _used(coef, wanted).tolist()
    if own.variants == wanted.variants:  # even those that have neither id nor position
        found = [Match((Term(k),)) for k in used]
    else:
        found = find(wanted.variants, used, own.variants, cohort.separable())
    matches = dict(zip(used, found, strict=True))
    counts = _counted(found)
    _report_absent(counts, matches, wanted.variants, own.variants)
    _report_strand(counts, matches, wanted.variants, own.variants)
    _report_haploids(matches, wanted.variants, own.variants)
    terms = {k: match.terms for k, match in matches.items() if match.terms}
    fills = np.array(means[wanted.columns])
    for k in terms.keys() & (known := wanted.fills or {}):
        fills[k] = known[k]
    picked = cohort.picked(wanted.variants, Picks.of(terms, fills))
    if X is cohort:
        return picked, counts
    shift = len(wanted.variants) - len(own.variants)
    labels = {k + shift * (k > own.left): label for k, label in X.labels.items()}
    return StackedSource([picked if p is cohort else p for p in X.parts], labels, X.name), counts


def _counted(matches: list[Match]) -> Counts:
    found = [match for match in matches if match.terms]
    return Counts(
        used=len(matches),
        matched=len(found),
        swapped=sum(match.terms[0].swapped for match in found),
        absent=len(matches) - len(found),
        flipped=sum(match.flipped for match in found),
        ambiguous=sum(match.ambiguous for match in found),
    )


def _report_absent(
    counts: Counts, matches: Mapping[int, Match], wanted: Variants, own: Variants
) -> None:
    if not counts.absent:
        return
    first = next(k for k, match in matches.items() if not match.terms)
    lacks = (
        f"The genotypes lack {counts.absent:,} of the {counts.used:,} variants that the model "
        f"uses, such as {wanted.described(first)}."
    )
    if clashes := sum(match.clashes for match in matches.values()):
        lacks += f" {clashes:,} of those are there with other alleles."
    if mirrors := sum(match.mirrored for match in matches.values()):
        lacks += (
            f" For {mirrors:,} of those, an indel is there with its alleles in the other order, as "
            "a deletion has for an insertion. If it is the same variant, give it the model's id."
        )
    if 2 * counts.absent > counts.used:
        raise DataError(
            f"{lacks} Their own first is {own.described(0)}. Give all the chromosomes, with the "
            "model's ids or its genome build."
        )
    warn(f"{lacks} Each counts as its mean in training.", DataWarning)


def _report_strand(
    counts: Counts, matches: Mapping[int, Match], wanted: Variants, own: Variants
) -> None:
    """A/T and C/G variants are in doubt once another is flipped, or if an allele is not named."""

    def is_in_doubt(k: int, match: Match) -> bool:
        is_named = wanted.other[k] or own.other[match.terms[0].column]
        return bool(counts.flipped or not is_named)

    doubted = [k for k, match in matches.items() if match.ambiguous and is_in_doubt(k, match)]
    if not doubted:
        return
    verdict = "taken to be on the model's strand"
    if matches[doubted[0]].flipped:
        verdict = "flipped, as the others are from the opposite strand"
    elif counts.flipped:
        verdict += f", though {counts.flipped:,} others had to be flipped"
    warn(
        f"The alleles of {len(doubted):,} variant(s) fit either strand, as A/T and C/G do: such as "
        f"{wanted.described(doubted[0])}. They are {verdict}. Where that is wrong, the wrong "
        "allele is counted: to be sure, put both cohorts on one strand, and name both alleles.",
        DataWarning,
    )


def _report_haploids(matches: Mapping[int, Match], wanted: Variants, own: Variants) -> None:
    """Warn if release 0.2.0 counted haploid calls: it went by a format that it did not record."""
    if Haploids.BY_FORMAT not in (wanted.haploids, own.haploids):
        return
    autosomes = autosome_count(wanted, own)
    keys = {name: lettered(name, autosomes) for name in set(wanted.chromosomes)}
    haploid = {name for name, key in keys.items() if key in ("X", "Y", "MT", "Z", "W")}
    count = sum(wanted.chromosomes[k] in haploid for k, match in matches.items() if match.terms)
    if not count:
        return
    if wanted.haploids is Haploids.BY_FORMAT:
        cause = (
            "The model keeps the coding of release 0.2.0, so it is right only for the kind of file "
            "that it was fitted to. Fit it again, from the original files, to serve both."
        )
    else:
        cause = "That release converted this dataset. If it came from VCF Zarr, convert it again."
    warn(
        f"{count:,} of the model's variants may have haploid calls, which release 0.2.0 counted 0 "
        f"or 2 in PLINK's files, but 0 or 1 in VCF Zarr. {cause}",
        DataWarning,
    )
