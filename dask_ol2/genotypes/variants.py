"""What the columns of a matrix of genotypes are."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import chain
from typing import Any, NamedTuple, Self

#: The lists that describe variants, as files name them.
LISTS = "ids", "chromosomes", "positions", "counted", "other"


class Haploids(StrEnum):
    """How a haploid call is counted, such as a man's on X."""

    #: 0 or 2, which is how PLINK's files store it. Release 0.2.0 reads these alike.
    AS_STORED = "as stored"
    #: 0 or 2, from VCF Zarr that may have such calls. Release 0.2.0 would count 0 or 1.
    DOUBLED = "doubled"
    #: Stored by release 0.2.0: 0 or 2 from PLINK's files, and 0 or 1 from VCF Zarr. It did not
    #: record which.
    BY_FORMAT = "by format"


@dataclass(frozen=True, repr=False)
class Variants:
    """Each variant's id, site, counted allele and other allele.

    Unknown text is empty, and an unknown position is 0. Alleles may be lists with commas.
    """

    ids: Sequence[str]
    chromosomes: Sequence[str]
    positions: Sequence[int]
    counted: Sequence[str]
    other: Sequence[str]
    #: The default is also what a pickle of release 0.2.0 gets.
    haploids: Haploids = field(default=Haploids.BY_FORMAT, compare=False)

    def __len__(self) -> int:
        return len(self.ids)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The parts' variants in order. If any has haploids `BY_FORMAT`, so has the result."""
        lists: Any = {k: list(chain(*(getattr(part, k) for part in parts))) for k in LISTS}
        haploids = max((part.haploids for part in parts), key=list(Haploids).index)
        return cls(**lists, haploids=haploids)

    def lists(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in LISTS}

    @classmethod
    def unpacked(cls, packed: Any) -> Self:
        """From JSON."""
        lists = {name: packed[name] for name in LISTS}
        for name, values in lists.items():
            kind = int if name == "positions" else str
            if not isinstance(values, list) or set(map(type, values)) != {kind}:
                raise ValueError(f"its variants' {name} are not a list of {kind.__name__}")
            if len(values) != len(lists["ids"]):
                raise ValueError(f"its variants' {name} are too few or too many")
        return cls(**lists, haploids=Haploids(packed.get("haploids", Haploids.BY_FORMAT)))

    def place(self, k: int) -> str:
        other, counted = self.other[k] or ".", self.counted[k] or "."
        return f"{self.chromosomes[k]}:{self.positions[k]}:{other}:{counted}"

    def described(self, k: int) -> str:
        """Variant k's id and place, for a message."""
        return f"{self.ids[k] or 'no id'} at {self.place(k)}"

    def names(self) -> list[str]:
        """The id or, if that is absent or shared, the place. Copies of one variant are numbered."""
        counts, names = Counter(self.ids), list(self.ids)
        seen = Counter(name for name, count in counts.items() if name and count == 1)
        for k in (k for k, name in enumerate(self.ids) if not name or counts[name] > 1):
            name = self.place(k)
            seen[name] += 1
            names[k] = name if seen[name] == 1 else f"{name}#{seen[name]}"
        return names


class Placed(NamedTuple):
    """A model's variants, which are its features from `left` on."""

    variants: Variants
    left: int
    #: What a missing call counted as in the fit, by the variant's number, where that may not be the
    #: feature's mean in training.
    fills: Mapping[int, float] | None = None

    @property
    def columns(self) -> slice:
        return slice(self.left, self.left + len(self.variants))

    @property
    def version(self) -> int:
        """The lowest version of the model file format that can hold these variants."""
        return 3 if self.variants.haploids is Haploids.DOUBLED else 2

    def packed(self) -> dict[str, Any]:
        packed = {"left": self.left, **self.variants.lists()}
        packed["haploids"] = self.variants.haploids.value
        if self.fills:
            packed["fills"] = {str(k): fill for k, fill in self.fills.items()}
        return packed

    @classmethod
    def unpacked(cls, packed: Mapping[str, Any]) -> "Placed":
        """From JSON."""
        variants, left, fills = Variants.unpacked(packed), packed["left"], packed.get("fills", {})
        if not isinstance(left, int) or not isinstance(fills, dict):
            raise ValueError("its variants have no valid place or fills")
        for k, fill in fills.items():
            if not (0 <= int(k) < len(variants) and type(fill) is float and math.isfinite(fill)):
                raise ValueError("its fills do not fit its variants")
        return cls(variants, left, {int(k): fill for k, fill in fills.items()} or None)
