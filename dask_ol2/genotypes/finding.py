"""Where a cohort has a model's variants."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dask_ol2.genotypes.alleles import Alleles, Readings, readings
from dask_ol2.genotypes.chromosomes import autosome_count, lettered, may_be_one
from dask_ol2.genotypes.variants import Variants

#: A cohort is on the opposite strand throughout if this share of the variants that can tell say so.
#: Less than all allows for a few errors in a chip's manifest.
OPPOSITE_SHARE = 0.9


class Term(NamedTuple):
    """A count to be read from a cohort. A variant is the sum of its terms: nearly always one."""

    column: int
    #: Whether 2 less the count is wanted.
    swapped: bool = False
    #: The one alternate allele to count, from 1. With 0, they all count.
    allele: int = 0


class Match(NamedTuple):
    """What was found of one variant. With no terms, it is absent."""

    terms: tuple[Term, ...] = ()
    #: Whether it was read from the opposite strand.
    flipped: bool = False
    #: Whether its own alleles fit both strands, and count oppositely on the two.
    ambiguous: bool = False
    #: For an absent variant: whether its site is there with other alleles, and whether it is there
    #: as an indel with the alleles in the other order.
    clashes: bool = False
    mirrored: bool = False


class _Candidate(NamedTuple):
    column: int
    allele: int
    readings: Readings
    #: Whether both files name both alleles.
    is_whole: bool
    #: Whether it is an indel with its alleles in the other order, and no id to vouch for it.
    is_mirror: bool
    #: Whether it was tried on both strands.
    is_snp: bool


class _Habits(NamedTuple):
    """Whether the cohort as a whole is on the opposite strand, and counts the other allele.

    This decides for a variant whose own alleles fit either way.
    """

    is_opposite: bool
    swaps_all: bool


def find(
    wanted: Variants, which: Sequence[int], cohort: Variants, separable: Sequence[bool]
) -> list[Match]:
    """Find the variants `which` of `wanted` in a cohort.

    They match by position, or by id on the same chromosome, and their alleles must agree.
    `separable` tells the cohort's columns whose alternate alleles can be counted one by one.
    """
    finder = _Finder(wanted, which, cohort, separable)
    habits = _habits(map(finder.candidates_of_variant, which))
    return [finder.match(k, habits) for k in which]


class _Finder:
    def __init__(
        self, wanted: Variants, which: Sequence[int], cohort: Variants, separable: Sequence[bool]
    ) -> None:
        self.wanted, self._cohort, self._separable = wanted, cohort, separable
        autosomes = autosome_count(wanted, cohort)
        spellings = {*wanted.chromosomes, *cohort.chromosomes}
        keys = {name: lettered(name, autosomes) for name in spellings}
        self._keys = {name: "X" if key == "XY" else key for name, key in keys.items()}
        ids = {wanted.ids[k] for k in which} - {""}
        positions = {wanted.positions[k] for k in which} - {0}
        self._id_counts = Counter(name for name in wanted.ids if name in ids)
        self._near: dict[str | int, list[int]] = defaultdict(list)
        for j, (name, position) in enumerate(zip(cohort.ids, cohort.positions, strict=True)):
            if name in ids:
                self._near[name].append(j)
            if position in positions:
                self._near[position].append(j)
        self._taken: set[tuple[int, int]] = set()

    def _columns(self, k: int) -> list[int]:
        """The cohort's columns at variant k's site, or with its id."""
        wanted, cohort = self.wanted, self._cohort
        own, position = self._keys[wanted.chromosomes[k]], wanted.positions[k]

        def key(j: int) -> str:
            return self._keys[cohort.chromosomes[j]]

        def agrees(j: int) -> bool:
            if key(j) == own or "" in (key(j), own):
                return True
            return cohort.positions[j] == position and may_be_one(key(j), own)

        placed = [j for j in self._near.get(position, ()) if key(j) == own]
        named = [j for j in self._near.get(wanted.ids[k], ()) if agrees(j)]
        # An id that several sites share does not say which is meant.
        is_one_site = len({(key(j), cohort.positions[j]) for j in named}) == 1
        return list(dict.fromkeys(placed + named * is_one_site))

    def _vouches(self, k: int, j: int) -> bool:
        """Whether an id says that two are one variant, and not only that they are at one site."""
        name = self.wanted.ids[k]
        if not name or self._cohort.ids[j] != name:
            return False
        is_a_site = re.fullmatch(rf"\w+[:_]{self.wanted.positions[k]}", name)
        return not is_a_site and self._id_counts[name] == 1 == len(self._near[name])

    def _candidates(self, k: int, counted: str) -> Iterator[_Candidate]:
        """The cohort's columns that could give one of variant k's counted alleles."""
        own = Alleles.of(counted, self.wanted.other[k])
        for j in self._columns(k):
            alternates = self._cohort.counted[j].split(",")
            for number, alternate in enumerate(alternates, 1):
                theirs, allele = Alleles.of(alternate, self._cohort.other[j]), 0
                same, opposite = readings(own, theirs)
                if alternates[1:]:
                    # Among three bases, the opposite strand would too often fit by chance. The
                    # reference allele's count is 2 less that of all the others.
                    opposite, allele = None, 0 if same and same.swapped else number
                if (same or opposite) and (not allele or self._separable[j]):
                    is_whole = own.is_whole and theirs.is_whole
                    is_mirror = bool(same and same.swapped and is_whole and own.has_mirror)
                    is_mirror = is_mirror and not self._vouches(k, j)
                    is_snp = own.is_snp and theirs.is_snp and not alternates[1:]
                    found = Readings(same, opposite)
                    yield _Candidate(j, allele, found, is_whole, is_mirror, is_snp)

    def candidates_of_variant(self, k: int) -> list[_Candidate]:
        alleles = self.wanted.counted[k].split(",")
        return [each for allele in alleles for each in self._candidates(k, allele)]

    def match(self, k: int, habits: _Habits) -> Match:
        alleles = self.wanted.counted[k].split(",")
        if alleles[1:] and (j := self._same_record(k)) is not None:
            return Match((Term(j),))
        parts = [self._match_allele(k, allele, habits) for allele in alleles]
        if not (found := [part for part in parts if part.terms]):
            return parts[0]
        # A count of the reference allele answers for all the others at once.
        return found[0]._replace(terms=tuple(dict.fromkeys(part.terms[0] for part in found)))

    def _same_record(self, k: int) -> int | None:
        """A column that counts just the same several alleles."""

        def alleles(variants: Variants, j: int) -> tuple[set[str], str]:
            return set(variants.counted[j].upper().split(",")), variants.other[j].upper()

        own = alleles(self.wanted, k)
        return next((j for j in self._columns(k) if alleles(self._cohort, j) == own), None)

    def _match_allele(self, k: int, allele: str, habits: _Habits) -> Match:
        name, ids = self.wanted.ids[k], self._cohort.ids
        matches, mirrored = [], False
        for candidate in self._candidates(k, allele):
            other_name = ids[candidate.column]
            ids_differ = name and other_name and name != other_name
            if candidate.is_mirror and (ids_differ or not habits.swaps_all):
                mirrored = True
            elif match := _on_its_strand(candidate, habits):
                matches.append(match)
        if not matches:
            return Match(clashes=bool(self._columns(k)) and not mirrored, mirrored=mirrored)

        def doubts(match: Match) -> tuple[bool, ...]:
            column, swapped, number = match.terms[0]
            is_taken = (column, number) in self._taken
            is_odd = match.flipped != habits.is_opposite
            return ids[column] != name, is_odd, is_taken, swapped != habits.swaps_all

        best = min(matches, key=doubts)
        self._taken.add((best.terms[0].column, best.terms[0].allele))
        return best


def _on_its_strand(candidate: _Candidate, habits: _Habits) -> Match | None:
    same, opposite = candidate.readings
    flipped = opposite is not None and (same is None or habits.is_opposite)
    if flipped and not (candidate.is_whole or habits.is_opposite):
        return None  # one letter that does not fit may as well be a third allele
    reading = opposite if flipped else same
    assert reading is not None
    ambiguous = False
    if same and opposite and same.swapped != opposite.swapped:
        # Two .raw files that count one letter are not doubted, unless the others were flipped.
        ambiguous = opposite.is_named or flipped
    return Match((Term(candidate.column, reading.swapped, candidate.allele),), flipped, ambiguous)


def _habits(candidates: Iterator[list[_Candidate]]) -> _Habits:
    """The cohort's strand and allele order, by a vote of the variants with one candidate."""
    strands: Counter[bool] = Counter()
    hints: Counter[bool] = Counter()
    orders = set()
    for candidate in (found[0] for found in candidates if len(found) == 1):
        same, opposite = candidate.readings
        if same and opposite:
            if same.is_named != opposite.is_named:
                hints[opposite.is_named] += 1
        elif (reading := same or opposite) and not candidate.is_mirror:
            orders.add(reading.swapped)
            if candidate.is_snp:
                strands[same is None] += 1
    if strands:
        is_opposite = strands[True] >= OPPOSITE_SHARE * strands.total()
    else:  # two .raw files, in which A/T and C/G variants hint at the wrong strand, but are few
        is_opposite = hints[True] > hints[False]
    return _Habits(is_opposite, orders == {True})
