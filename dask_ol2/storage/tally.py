"""A count of what was read."""

from dataclasses import dataclass, field
from typing import Self

from dask_ol2.errors import DataWarning, warn


@dataclass
class Tally:
    """How much was read, and which chunks were absent."""

    #: Stored elements fetched. A chunk counts whole, however little of it was wanted.
    elements: int = 0
    #: The chunks of foreign stores that were absent.
    absent: set[str] = field(default_factory=set)

    def add(self, other: Self) -> None:
        self.elements += other.elements
        self.absent |= other.absent

    def warn_of_absent_chunks(self) -> None:
        if self.absent:
            warn(
                f"{len(self.absent)} chunk(s) are absent from the store, such as "
                f"{min(self.absent)}, and were read as its fill value. That is right only if its "
                "writer left out empty chunks.",
                DataWarning,
            )
