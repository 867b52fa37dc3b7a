"""What every kind of input offers: its grid of chunks, and readers for parts of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from dask_ol2.arrays import Block, Indices, Mask
from dask_ol2.errors import DataError
from dask_ol2.storage.location import Location
from dask_ol2.storage.tally import Tally

#: Rows and columns of the whole matrix.
Span: TypeAlias = tuple[slice, slice]

#: The size at which a block reads fastest: a smaller one pays for its request, and a larger one
#: for page faults and cache misses.
BLOCK_BYTES = 8 * 2**20


class Reader(Protocol):
    """Reads blocks of a source. It is pickled and sent to the worker that reads them."""

    def blocks(self, spans: Sequence[Span], tally: Tally, ahead: int = 0) -> Iterator[Block]:
        """The block at each span, in its stored dtype, reading up to `ahead` of them early."""


class Slicing(NamedTuple):
    """What it costs to read each band in slices."""

    #: The bytes that one slice takes.
    size: int
    #: How many times each chunk is then read.
    passes: int
    #: Whether `passes` is reached only if one task takes all the slices of a band.
    together: bool = False


class Source(ABC):
    """A matrix. A vector counts as a matrix of one column."""

    #: How messages refer to it.
    name: str
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    #: The number of stored elements: the non-zeros, if it is sparse.
    size: int
    sparse = False
    #: Whether its blocks are `Calls`.
    packed = False
    #: Whether it is in this process's memory.
    resident = False
    #: Whether Dask computes it, so that a task is handed its whole part at once.
    computed = False
    #: Whether a read waits on a network.
    remote = False
    #: Whether it is made of other sources, as by `hstack` or `vstack`.
    is_composite = False
    #: Passes that were spent on finding its shape.
    passes_spent: float = 0

    @property
    def parts(self) -> Sequence["Source"]:
        """The matrices that stand side by side in it."""
        return (self,)

    @property
    def element_bytes(self) -> int:
        return self.dtype.itemsize + (4 if self.sparse else 0)

    @property
    def nbytes(self) -> int:
        return self.size * self.element_bytes

    @property
    def stored_bytes(self) -> int:
        """The size of all its tiles, with each part of an `hstack` in its own format."""
        return self.nbytes

    def column_bytes(self, without: Indices | None = None) -> int:
        """The bytes that one gathered column takes, if none of those in `without` is gathered."""
        return -(-self.nbytes // self.shape[1])

    def take(self, columns: Indices, tally: Tally) -> Block | None:
        """The given sorted columns, as rows. None if reading them would take a whole pass."""
        return None

    def only(self, used: Mask) -> tuple["Source", Indices | slice]:
        """A source that has at least the `used` columns, and their positions in this one."""
        return self, slice(None)

    def seams(self, axis: int) -> Sequence[int]:
        """Where two sources of a composite meet. A tile should end there, or it must be copied."""
        return ()

    @abstractmethod
    def edges(self, axis: int) -> Indices:
        """Where it can be cut along `axis` at no cost, from 0 to the length."""

    @property
    @abstractmethod
    def chunk_bytes(self) -> int:
        """The most that must be in memory to read any one element."""

    def band_bytes(self, axis: int) -> int:
        """The size of the largest band between two edges."""
        return -(-self.nbytes * int(np.diff(self.edges(axis)).max()) // self.shape[axis])

    def sliced(self, axis: int, count: int) -> Slicing:
        """The cost of cutting each band into `count` slices, because a whole one is too large."""
        passes = 1 if self.resident or self.computed else count
        return Slicing(-(-max(1, self.band_bytes(axis)) // count), passes)

    @abstractmethod
    def readers(self, spans: Sequence[Span]) -> list[Any]:
        """A `Reader` for each span of a grid, or a dask `Delayed` that gives one."""

    @abstractmethod
    def fingerprint(self) -> str:
        """Text that changes when the data does."""

    def holds(self, place: Location) -> bool:
        """Whether `place` lies inside its store. The store itself may be overwritten on request."""
        return False

    def check_unchanged(self) -> None:  # noqa: B027
        """Raise if the data is known to have been replaced since it was opened."""


def check_dtype(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind == "c":
        raise DataError(f"Complex data not supported: {name} has dtype {dtype}.")
    if dtype.kind not in "biuf":
        raise DataError(f"{capitalised(name)} must hold real numbers, but has dtype {dtype}.")


def as_matrix_shape(name: str, shape: Sequence[int]) -> tuple[int, int]:
    if len(shape) not in (1, 2):
        raise DataError(f"{capitalised(name)} has {len(shape)} dimensions: shape {tuple(shape)}.")
    return int(shape[0]), int(shape[1]) if len(shape) == 2 else 1


def capitalised(name: str) -> str:
    return name[:1].upper() + name[1:]


def regular_edges(length: int, step: int) -> Indices:
    return np.append(np.arange(0, length, max(1, step)), length)


def balanced_edges(indptr: Indices, count: int) -> Indices:
    """Edges that give about `count` stored elements, and at most that many lines, to each band."""
    lines = indptr.size - 1
    cuts = np.searchsorted(indptr, np.arange(count, indptr[-1], count), side="right") - 1
    return np.union1d(cuts, regular_edges(lines, count))


def whole(source: Source) -> Span:
    return slice(0, source.shape[0]), slice(0, source.shape[1])


def length(part: slice) -> int:
    return int(part.stop - part.start)


def relative(part: slice, origin: int) -> slice:
    return slice(part.start - origin, part.stop - origin)
