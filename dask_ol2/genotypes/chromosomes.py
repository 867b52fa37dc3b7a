"""The many ways to spell a chromosome, and which numbers stand for X, Y and MT."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Protocol

HUMAN_AUTOSOMES = 22
#: PLINK numbers these after a species' autosomes. XY is the part of X that pairs with Y.
LETTERED = "X", "Y", "XY", "MT"
#: A file with fewer numbered chromosomes than the pig has is taken to hold only some.
_FEWEST_AUTOSOMES = 18
#: No human mitochondrial genome is as long, and no autosome as short.
_LONGEST_MT = 20_000
#: In every human build, XY lies outside these positions, but for a few variants in between.
_NOT_XY = range(3_000_000, 154_000_000)

_PREFIX = re.compile(r"^(CHROMOSOME|CHROM|CHR)[_.-]?")
_SYNONYMS = {"M": "MT", "MITO": "MT", "PAR1": "XY", "PAR2": "XY", "UN": "", "NC_012920": "MT"}
#: RefSeq's and GenBank's accessions of the human chromosomes.
_ACCESSIONS = {
    accession: name
    for k, name in enumerate([*map(str, range(1, HUMAN_AUTOSOMES + 1)), "X", "Y"])
    for accession in (f"NC_{1 + k:06}", f"CM{663 + k:06}")
}


class Sites(Protocol):
    @property
    def chromosomes(self) -> Sequence[str]: ...

    @property
    def positions(self) -> Sequence[int]: ...


@lru_cache(4096)
def chromosome_key(name: str) -> str:
    """One spelling for each: 1 for chr01, MT for chrM, and nothing for 0. Numbers stay numbers."""
    name = _PREFIX.sub("", name.upper()).removesuffix(".0").lstrip("0")
    unversioned = name.partition(".")[0]
    return _ACCESSIONS.get(unversioned, _SYNONYMS.get(unversioned, name))


def number_of(key: str) -> int | None:
    return int(key) if key.isdecimal() and len(key) < 4 else None


def autosome_count(*files: Sites) -> int | None:
    """The species' number of autosomes. None if it is not human, and the files do not tell.

    No file says so outright, and 23 is X in people but an autosome in cattle.
    """
    highest, has_letters = 0, False
    for file in files:
        keys = set(map(chromosome_key, set(file.chromosomes)))
        numbers = set(filter(None, map(number_of, keys)))
        last = max(numbers, default=0)
        if "X" in keys and last >= _FEWEST_AUTOSOMES and len(numbers) == last:
            return last
        if "X" in keys and HUMAN_AUTOSOMES + 1 in numbers:
            return None
        highest, has_letters = max(highest, last), has_letters or bool(keys & {*LETTERED})
    if highest > HUMAN_AUTOSOMES + len(LETTERED):
        return None
    if highest > HUMAN_AUTOSOMES + 2 and not has_letters and not all(map(_may_be_human, files)):
        return None
    return HUMAN_AUTOSOMES


def _may_be_human(file: Sites) -> bool:
    """Whether most variants on 25 lie where XY does, and those on 26 within MT."""
    votes = 0
    for name, position in zip(file.chromosomes, file.positions, strict=True):
        key = chromosome_key(name)
        if key == "26" and position > _LONGEST_MT:
            return False
        if key == "25":
            votes += -1 if position in _NOT_XY else 1
    return votes >= 0


def lettered(name: str, autosomes: int | None) -> str:
    """A chromosome's key, with X, Y, XY or MT in place of the number that stands for one."""
    key = chromosome_key(name)
    number = number_of(key)
    if autosomes is not None and number is not None and 0 < number - autosomes <= len(LETTERED):
        return LETTERED[number - autosomes - 1]
    return key


def may_be_haploid(name: str) -> bool:
    """Whether its name leaves open that it is a sex chromosome or an organelle's."""
    number = number_of(chromosome_key(name))
    return number is None or number > HUMAN_AUTOSOMES


def may_be_one(first: str, second: str) -> bool:
    """Whether two keys that differ could still name one chromosome."""
    for one, other in (first, second), (second, first):
        number = number_of(one)
        if number is None and one not in LETTERED:
            return True
        if number is not None and number > _FEWEST_AUTOSOMES and other in LETTERED:
            return True
    return False
