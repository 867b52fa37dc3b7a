"""Whether two files mean the same pair of alleles, in either order and on either strand."""

from functools import lru_cache
from typing import NamedTuple

_COMPLEMENTS = {"A": "T", "T": "A", "C": "G", "G": "C", "": ""}


class Alleles(NamedTuple):
    """A variant's two alleles, in capitals. One that a file does not name is empty."""

    counted: str
    other: str

    @classmethod
    def of(cls, counted: str, other: str) -> "Alleles":
        """The pair without the shared trailing bases that a VCF adds for a longer third allele."""
        counted, other = counted.upper(), other.upper()
        spare, shortest = 0, min(len(counted), len(other))
        while spare < shortest - 1 and counted[-1 - spare] == other[-1 - spare]:
            spare += 1
        return cls(counted[: len(counted) - spare], other[: len(other) - spare])

    @property
    def is_whole(self) -> bool:
        return bool(self.counted and self.other)

    @property
    def is_snp(self) -> bool:
        return {*self} <= _COMPLEMENTS.keys()

    @property
    def has_mirror(self) -> bool:
        """Whether swapping the alleles gives another variant: C>CAG inserts, and CAG>C deletes."""
        shorter, longer = sorted(self, key=len)
        return 0 < len(shorter) < len(longer) and longer.startswith(shorter)


class Reading(NamedTuple):
    """A way in which a file's column is the wanted variant."""

    #: Whether it counts the other allele.
    swapped: bool
    #: Whether both files name an allele that agrees. If not, the match is merely possible.
    is_named: bool


class Readings(NamedTuple):
    """The match if both files use the same strand, and if they use opposite ones. None if none."""

    same: Reading | None
    opposite: Reading | None


@lru_cache(4096)
def readings(wanted: Alleles, found: Alleles) -> Readings:
    """How `found` can match `wanted`. Indels are not flipped: their anchor base would differ."""
    opposite = None
    if wanted.is_snp and found.is_snp:
        opposite = _reading(wanted, Alleles(*map(_COMPLEMENTS.__getitem__, found)))
    return Readings(_reading(wanted, found), opposite)


def _reading(wanted: Alleles, found: Alleles) -> Reading | None:
    """How the alleles agree, if they do. A file may leave one unnamed, if no sample has it."""
    for swapped, sides in (False, found), (True, found[::-1]):
        pairs = [(a, b) for a, b in zip(wanted, sides, strict=True) if a and b]
        if pairs and all(a == b for a, b in pairs):
            return Reading(swapped, True)
    # Two .raw files name only what each counts, which need not be the same allele.
    if wanted.counted and found.counted and not (wanted.other or found.other):
        return Reading(True, False)
    return None
