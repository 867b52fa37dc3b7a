"""Whether two files mean the same pair of alleles, in either order and on either strand."""

from functools import lru_cache
from typing import NamedTuple

_COMPLEMENTS = {"A": "T", "T": "A", "C": "G", "G": "C", "": ""}


class Alleles(NamedTuple):
    """In capitals. One that a file does not name is empty."""

    counted: str
    other: str

    @classmethod
    def of(cls, counted: str, other: str) -> "Alleles":
        """Without the bases at the end that a VCF adds to both, for a longer allele's sake."""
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
        """C>CAG is an insertion and CAG>C a deletion: two variants, with the same two alleles."""
        shorter, longer = sorted(self, key=len)
        return 0 < len(shorter) < len(longer) and longer.startswith(shorter)


class Reading(NamedTuple):
    """A way in which a file's column is the wanted variant."""

    #: Whether it counts the other allele.
    swapped: bool
    #: Whether both name an allele that agrees. Otherwise it is only not ruled out.
    is_named: bool


class Readings(NamedTuple):
    """If the two are on the same strand, and if they are on opposite ones. None for no match."""

    same: Reading | None
    opposite: Reading | None


@lru_cache(4096)
def readings(wanted: Alleles, found: Alleles) -> Readings:
    """Only single bases are tried on the opposite strand, where an indel has another anchor."""
    opposite = None
    if wanted.is_snp and found.is_snp:
        opposite = _reading(wanted, Alleles(*map(_COMPLEMENTS.__getitem__, found)))
    return Readings(_reading(wanted, found), opposite)


def _reading(wanted: Alleles, found: Alleles) -> Reading | None:
    """A file does not name an allele that none of its samples has."""
    for swapped, sides in (False, found), (True, found[::-1]):
        pairs = [(a, b) for a, b in zip(wanted, sides, strict=True) if a and b]
        if pairs and all(a == b for a, b in pairs):
            return Reading(swapped, True)
    # Two .raw files name only what each counts, which need not be the same allele.
    if wanted.counted and found.counted and not (wanted.other or found.other):
        return Reading(True, False)
    return None
