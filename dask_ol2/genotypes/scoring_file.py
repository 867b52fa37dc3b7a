"""Variants and their weights as the rows of a scoring file, for plink2 and the PGS Catalog."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from dask_ol2.arrays import Vector
from dask_ol2.genotypes.chromosomes import HUMAN_AUTOSOMES, autosome_count, chromosome_key, lettered
from dask_ol2.genotypes.variants import Haploids, Variants
from dask_ol2.storage.spreadsheets import as_text

COLUMNS = "rsID", "chr_name", "chr_position", "effect_allele", "other_allele", "effect_weight"
#: On these chromosomes, plink2 --score counts a call from 0 to 1, where we count from 0 to 2.
_HALVED = "Y", "MT"


def _cell(text: str) -> str:
    """Text made safe for a cell. PLINK has no quoting, so no space or leading quote may stay."""
    if text == "-":  # that allele is no formula
        return text
    text = re.sub(r"[\x00-\x20]", "_", text or ".")
    return f"'{text}" if text.startswith('"') else as_text(text)


class ScoringFile:
    """A row for each variant with a weight, and caveats where plink2 would score it otherwise."""

    def __init__(self, variants: Variants, weights: Vector) -> None:
        self._variants, self._weights = variants, weights
        self._used: list[int] = weights.nonzero()[0].tolist()
        self._autosomes = autosome_count(variants)
        self._keys = {name: lettered(name, self._autosomes) for name in set(variants.chromosomes)}
        self._are_doubled = variants.haploids is not Haploids.BY_FORMAT

    def rows(self, for_catalog: bool) -> Iterator[Sequence[str]]:
        """A variant that counts several alleles has a row for each."""
        variants = self._variants
        for k in self._used:
            name, chromosome = variants.ids[k] or variants.place(k), variants.chromosomes[k]
            key, weight = self._keys[chromosome], float(self._weights[k])
            weight *= 2 if self._are_doubled and key in _HALVED else 1
            for allele in variants.counted[k].split(","):
                site = [name, key if for_catalog else chromosome, str(variants.positions[k] or "")]
                cells = [*site, allele, variants.other[k]]
                # The Catalog leaves an unknown cell empty, which plink2 would not count as one.
                yield [*(_cell(c) if c or not for_catalog else "" for c in cells), str(weight)]

    def _on(self, *keys: str) -> list[int]:
        return [k for k in self._used if self._keys[self._variants.chromosomes[k]] in keys]

    def _named(self, which: Sequence[int]) -> str:
        return f"{len(which):,} variant(s), such as {self._variants.described(which[0])},"

    def chromosome_caveats(self) -> Iterator[str]:
        if not self._are_doubled:
            if found := self._on("X", *_HALVED):
                yield (
                    f"{self._named(found)} are on X, Y or MT, where release 0.2.0, which fitted "
                    "this model or converted its data, did not record how haploid calls count. "
                    "plink2 may score them otherwise. Fit it again, from the original files."
                )
        elif found := self._on("Y"):
            yield (
                f"{self._named(found)} are on Y, which plink2 scores only for samples that it "
                "knows to be male. For others it counts 0, where we count a missing call's mean."
            )
        if self._used and not any(self._variants.chromosomes):
            yield (
                "The model's file named no chromosomes. If any variant is on Y or MT, plink2 "
                "counts half of what we do: double its weight."
            )
        if self._autosomes is None:
            yield (
                "The chromosomes are not numbered as human ones are, so give plink2 the number of "
                "autosomes, with --chr-set. If a number above that stands for Y or MT, double the "
                "weights there, since plink2 counts half of what we do."
            )
        elif self._autosomes > HUMAN_AUTOSOMES:
            yield f"The species is not human, so give plink2 --chr-set {self._autosomes}."

    def id_caveats(self) -> Iterator[str]:
        """Caveats about ids, by which alone plink2 finds a variant."""
        variants, ids = self._variants, self._variants.ids
        counts = Counter(ids)
        if not self._used:
            yield "The model uses no variant, and plink2 refuses a scoring file that is empty."
        if found := [k for k in self._used if not ids[k]]:
            yield (
                f"{self._named(found)} are named by their places. plink2 passes over them, unless "
                f"it is given: --set-missing-var-ids '@:#:$r:$a' --output-chr {self._spelling()}"
            )
        if found := [k for k in self._used if ids[k] and counts[ids[k]] > 1]:
            yield (
                f"{self._named(found)} share an id with another, which plink2 refuses. Give the "
                "cohort ids of their own, with plink2 --set-all-var-ids, and fit it again."
            )
        texts = ((k, (ids[k] or ".", variants.counted[k])) for k in self._used)
        if found := [k for k, own in texts if tuple(map(_cell, own)) != own]:
            yield (
                f"{self._named(found)} will be passed over by plink2: the id or the allele is "
                "absent, or was changed, since it holds a space or would be a formula in a "
                "spreadsheet. Rename them in the cohort, and fit it again."
            )

    def _spelling(self) -> str:
        """How the chromosomes are spelt, as --output-chr names it: by their word for MT."""
        names, spelling = self._keys.keys(), "MT"
        if any(chromosome_key(name) != key for name, key in self._keys.items()):
            spelling = "26"
        elif names & {"M", "chrM"}:
            spelling = "M"
        return "chr" * any(name.startswith("chr") for name in names) + spelling
