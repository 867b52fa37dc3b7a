"""The kinds of storage for genotype calls. Each reads a run of variants, in its coding."""

import hashlib
import os
import socket
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from dask_ol2.arrays import Array, Indices
from dask_ol2.data.packed import CODES, MISSING, as_dosages, pack, width_of
from dask_ol2.data.sources.base import BLOCK_BYTES
from dask_ol2.errors import DataError
from dask_ol2.genotypes.codings import DOSAGES, PACKED, Coding
from dask_ol2.storage import stores
from dask_ol2.storage.location import Location, changed, stamp
from dask_ol2.storage.tally import Tally

BED_HEADER_BYTES = 3
#: Over a network, reading through a gap of this size costs less than another request.
REMOTE_GAP_BYTES = 2**18


@dataclass(frozen=True, repr=False)
class CallFile(ABC):
    """The calls of `samples` samples at `count` variants, in one file or array."""

    samples: int
    count: int

    #: Whether it can count one of a variant's several alternate alleles.
    is_separable: ClassVar[bool] = False

    @property
    def step(self) -> int:
        """How many variants are read together, at the least."""
        return 1

    @property
    def coding(self) -> Coding:
        return PACKED

    @property
    def row_bytes(self) -> int:
        return self.coding.row_bytes(self.samples)

    @property
    def chunk_bytes(self) -> int:
        return self.step * self.row_bytes

    @property
    def gap(self) -> int:
        """How many steps that are not wanted may lie within one run."""
        return self.is_remote * (REMOTE_GAP_BYTES // (self.step * self.row_bytes))

    def runs(self, wanted: Indices, gap: int = 0) -> list[Indices]:
        """The places among `wanted`, which is in order, that are read together."""
        chunks = wanted // self.step
        bands = chunks // max(1, BLOCK_BYTES // (self.step * self.row_bytes))
        ends = ((np.diff(chunks) > 1 + max(gap, self.gap)) | (np.diff(bands) > 0)).nonzero()[0] + 1
        return np.split(np.arange(wanted.size), ends) if wanted.size else []

    @property
    def location(self) -> Location | None:
        return None

    @property
    def is_remote(self) -> bool:
        return self.location is not None and not self.location.is_local

    @abstractmethod
    def read(self, start: int, stop: int, tally: Tally) -> Array: ...

    def pick(self, wanted: Indices, alleles: Indices, tally: Tally) -> Array:
        """Some variants of one run, in order. Each counts that alternate allele or, for 0, all."""
        first, last = wanted[[0, -1]].tolist()
        return self.read(first, last + 1, tally)[wanted - first]

    def undoubled(self) -> "CallFile":
        """The same file, with haploid calls counted as release 0.2.0 counted them."""
        return self

    @abstractmethod
    def fingerprint(self) -> str: ...

    def check_unchanged(self) -> None:  # noqa: B027
        pass


class PickedCalls(CallFile):
    """For a kind that has its own `pick`, of which a run is just one case."""

    def read(self, start: int, stop: int, tally: Tally) -> Array:
        return self.pick(np.arange(start, stop), np.zeros(stop - start, np.intp), tally)


@dataclass(frozen=True, repr=False)
class HeldCalls(CallFile):
    codes: Array

    def read(self, start: int, stop: int, tally: Tally) -> Array:
        return self.codes[start:stop]

    def fingerprint(self) -> str:
        return hashlib.sha256(np.ascontiguousarray(self.codes).data).hexdigest()


@dataclass(frozen=True, repr=False)
class WrappedCalls(PickedCalls):
    """Another file's calls, changed as they are read."""

    file: CallFile

    @property
    def is_separable(self) -> bool:  # type: ignore[override]
        return self.file.is_separable

    @property
    def step(self) -> int:
        return max(1, self.file.step * self.count // self.file.count)

    @property
    def gap(self) -> int:
        return self.file.gap

    @property
    def location(self) -> Location | None:
        return self.file.location

    def undoubled(self) -> CallFile:
        return replace(self, file=self.file.undoubled())

    def fingerprint(self) -> str:
        return self.file.fingerprint()

    def check_unchanged(self) -> None:
        self.file.check_unchanged()


@dataclass(frozen=True, repr=False)
class AsDosages(WrappedCalls):
    """Hard calls that stand beside a file of dosages."""

    @property
    def coding(self) -> Coding:
        return DOSAGES

    def pick(self, wanted: Indices, alleles: Indices, tally: Tally) -> Array:
        return as_dosages(self.file.pick(wanted, alleles, tally), self.samples)


@dataclass(frozen=True, repr=False)
class PlinkFile(CallFile):
    place: Location
    #: What its storage said of its version, when it was opened.
    version: Any
    #: The sorted rows of the file that are left out, since their position is negative.
    skipped: tuple[int, ...] = ()

    @property
    def location(self) -> Location:
        return self.place

    def rows(self, wanted: Indices) -> Indices:
        kept_before = self.skipped - np.arange(len(self.skipped))
        return wanted + kept_before.searchsorted(wanted, "right")

    def check_seen(self) -> None:
        if not os.path.exists(self.place.url):
            raise FileNotFoundError(
                f"{self.place} cannot be seen from {socket.gethostname()}. Every worker needs it "
                "at that path: use a shared file system or object storage."
            )

    def fingerprint(self) -> str:
        if self.version is None:
            raise DataError(
                f"A checkpoint cannot tell whether {self.place} changes, since it has no date. "
                "Copy it with `dask-ol2 convert`."
            )
        return f"{self.samples} {self.count} {self.version}"

    def check_unchanged(self) -> None:
        if stamp(self.place.info()) != self.version:
            raise changed(str(self.place))


@dataclass(frozen=True, repr=False)
class BedFile(PlinkFile):
    @property
    def size(self) -> int:
        return BED_HEADER_BYTES + (self.count + len(self.skipped)) * width_of(self.samples)

    def read(self, start: int, stop: int, tally: Tally) -> Array:
        if not self.skipped:
            return self._rows(start, stop)
        rows = self.rows(np.arange(start, stop))
        return self._rows(int(rows[0]), int(rows[-1]) + 1)[rows - rows[0]]

    def _rows(self, start: int, stop: int) -> Array:
        width = width_of(self.samples)
        first, last = (BED_HEADER_BYTES + k * width for k in (start, stop))
        if self.place.is_local:
            found = self._read_here(first, last)
        else:
            found = np.frombuffer(self.place.read_range(first, last, self.size), np.uint8)
        if found.size != last - first:
            raise changed(str(self.place))
        return found.reshape(stop - start, width)

    def _read_here(self, first: int, last: int) -> Array:
        self.check_seen()
        with self.place.reporting("read"), open(self.place.url, "rb") as file:
            if os.fstat(file.fileno()).st_size != self.size:
                raise changed(str(self.place))
            found = np.empty(last - first, np.uint8)
            file.seek(first)
            return found[: file.readinto(found.data)]


@dataclass(frozen=True, repr=False)
class StoredCalls(CallFile):
    """A zarr array of ours, with the bytes of a .bed file."""

    array: Any

    @property
    def step(self) -> int:
        return int(self.array.chunks[0])

    @property
    def location(self) -> Location | None:
        return stores.location_of(self.array)

    def read(self, start: int, stop: int, tally: Tally) -> Array:
        checked = stores.CheckedArray(self.array, tally, decode=False)
        return np.asarray(checked[slice(start, stop), slice(0, self.array.shape[1])])

    def fingerprint(self) -> str:
        return stores.fingerprint(self.array)

    def check_unchanged(self) -> None:
        stores.check_unchanged(self.array)


@dataclass(frozen=True, repr=False)
class AlleleCalls(PickedCalls, StoredCalls):
    """VCF Zarr's `call_genotype`: each allele's number, −1 if missing, or −2 if there is none."""

    #: Whether a haploid call counts twice, as in a .bed file.
    doubles: bool = True
    #: Whether its ploidy or its chromosomes suggest that it has such calls.
    may_be_haploid: bool = False

    is_separable: ClassVar[bool] = True

    @property
    def chunk_bytes(self) -> int:
        return super().chunk_bytes + int(np.prod(self.array.chunks)) * self.array.dtype.itemsize

    def undoubled(self) -> CallFile:
        return replace(self, doubles=False)

    def fingerprint(self) -> str:
        """The array's fingerprint, changed where release 0.2.0 counted its calls otherwise."""
        return super().fingerprint() + " doubled" * (self.doubles and self.may_be_haploid)

    def pick(self, wanted: Indices, alleles: Indices, tally: Tally) -> Array:
        checked = stores.CheckedArray(self.array, tally, decode=False)
        out, step = np.empty((wanted.size, width_of(self.samples)), np.uint8), self.array.chunks[1]
        tops = np.flatnonzero(np.diff(wanted // self.step, prepend=-1)).tolist()
        for top, bottom in pairwise([*tops, wanted.size]):
            rows, own = out[top:bottom], wanted[top:bottom]
            variants = slice(int(own[0]), int(own[-1]) + 1)
            chosen = slice(None) if (np.diff(own) == 1).all() else own - own[0]
            waiting, done = np.empty((len(rows), 0), np.uint8), 0
            for left in range(0, self.samples, step):
                right = min(left + step, self.samples)
                calls = checked[variants, slice(left, right)][chosen]
                codes = _codes(calls, alleles[top:bottom], self.doubles)
                codes = np.hstack([waiting, codes]) if waiting.size else codes
                ready = codes.shape[1] if right == self.samples else codes.shape[1] // 4 * 4
                rows[:, done : done + width_of(ready)] = pack(codes[:, :ready])
                waiting, done = codes[:, ready:], done + ready // 4
        return out


def _codes(calls: Array, alleles: Indices, doubles: bool) -> Array:
    """Two-bit codes from allele numbers. A call with either allele missing is missing."""
    is_counted = calls > 0
    for row in alleles.nonzero()[0].tolist():
        is_counted[row] = calls[row] == alleles[row]
    first, gaps = is_counted[..., 0], calls[..., 0] < 0
    if calls.shape[2] == 1:
        second = first & doubles
    else:
        second = is_counted[..., 1]
        gaps |= calls[..., 1] == -1
        if doubles and calls.min() < -1:
            second = second | (first & (calls[..., 1] < -1))
    counts = first.view(np.uint8) + second.view(np.uint8)
    codes = CODES[0] - counts - (counts >> 1)
    codes[gaps] = MISSING
    return np.asarray(codes)
