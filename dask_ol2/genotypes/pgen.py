"""The calls or dosages of a PLINK 2 .pgen file, which pgenlib reads."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_ol2.arrays import Array, Indices
from dask_ol2.data.packed import pack, width_of
from dask_ol2.errors import DataError
from dask_ol2.genotypes.call_files import PickedCalls, PlinkFile
from dask_ol2.genotypes.codings import DOSAGES, PACKED, Coding
from dask_ol2.storage.location import Location
from dask_ol2.storage.tally import Tally

#: Hard calls come at a byte each, and are packed while this many are still in the cache.
SLAB_CALLS = 2**18
#: The header's index is in blocks of this many variants.
INDEX_BLOCK = 2**16
#: The modes in a file's third byte: those of a fixed width, with whether they hold dosages, and
#: those with an index.
_FIXED, _INDEXED = {2: False, 3: True, 4: True}, (0x10, 0x11)
#: The bits of a variant's record type that tell of dosages.
_DOSAGE_BITS = 0x60
#: From a byte of four counts of the reference allele, with 3 for a gap, to one of our codes.
_FROM_REFERENCE = pack(
    np.array([0, 2, 3, 1], np.uint8)[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3]
).tobytes()


def _pgenlib(place: Location) -> Any:
    try:
        import pgenlib
    except ImportError:
        raise ImportError(
            f"{place} is a PLINK 2 file, which needs the pgen extra, on the workers too. Install "
            "it: pip install pgenlib"
        ) from None
    return pgenlib


def read_header(place: Location) -> tuple[int, int, bool]:
    """The numbers of variants and of samples, and whether any variant has dosages.

    pgenlib does not tell the last, so this follows the header's layout in the specification.
    """
    if not place.is_local:
        raise DataError(
            f"{place}: pgenlib reads only files on a disk. Copy the set there, and then store it "
            "at a URL with `dask-ol2 convert`."
        )
    with place.reporting("read"), open(place.url, "rb") as file:
        head = file.read(12)
        if len(head) < 12 or head[:2] != b"\x6c\x1b" or head[2] not in (*_FIXED, *_INDEXED):
            raise DataError(
                f"{place}: it does not begin as a .pgen file that holds its own index does. If "
                "plink2 can read it, rewrite it: plink2 --pfile PREFIX --make-pgen --out NEW."
            )
        (variants, samples), layout = np.frombuffer(head, "<u4", 2, 3).tolist(), head[11]
        if head[2] in _FIXED or layout & 15 not in range(4, 8):  # only those have 8-bit types
            return variants, samples, _FIXED.get(head[2], False)
        blocks = range(0, variants, INDEX_BLOCK)
        file.seek(8 * len(blocks), os.SEEK_CUR)
        for count in (min(INDEX_BLOCK, variants - first) for first in blocks):
            if (np.frombuffer(file.read(count), np.uint8) & _DOSAGE_BITS).any():
                return variants, samples, True
            # The records' lengths, the counts of alleles, and a bit for a provisional reference.
            rest = count * (1 + (layout & 3) + (layout >> 4 & 3))
            file.seek(rest + (layout >> 6 == 3) * -(-count // 8), os.SEEK_CUR)
    return variants, samples, False


@dataclass(frozen=True, repr=False)
class PgenFile(PickedCalls, PlinkFile):
    """A feature counts all the alleles that are not the reference."""

    has_dosages: bool = False
    #: Each variant with more than two alleles: its row in the file, and how many more it has.
    multiallelic: tuple[tuple[int, int], ...] = ()

    @property
    def coding(self) -> Coding:
        return DOSAGES if self.has_dosages else PACKED

    @property
    def gap(self) -> int:
        return self.count  # each opening reads the index, and `pick` then skips gaps for free

    def pick(self, wanted: Indices, alleles: Indices, tally: Tally) -> Array:
        rows = self.rows(wanted).astype(np.uint32)
        with self._opened() as reader:
            return self._dosages(reader, rows) if self.has_dosages else self._calls(reader, rows)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        self.check_seen()
        offsets = None
        if self.multiallelic:
            counts = np.full(self.count + len(self.skipped), 2)
            rows, more = np.array(self.multiallelic).T
            counts[rows] += more
            offsets = np.r_[0, counts.cumsum()].astype(np.uintp)
        library, path = _pgenlib(self.place), os.fsencode(self.place.url)
        try:
            with library.PgenReader(path, self.samples, allele_idx_offsets=offsets) as reader:
                yield reader
        except RuntimeError as error:
            self.check_unchanged()
            raise DataError(f"{self.place}: it is truncated or damaged ({error}).") from None

    def _calls(self, reader: Any, rows: Array) -> Array:
        out = np.empty((rows.size, width_of(self.samples)), np.uint8)
        slab = np.empty((max(1, SLAB_CALLS // self.samples), self.samples), np.int8)
        for first in range(0, rows.size, len(slab)):
            own = rows[first : first + len(slab)]
            reader.read_list(own, counts := slab[: own.size], allele_idx=0)
            counts &= 3  # a gap is −9
            codes = pack(counts.view(np.uint8)).tobytes().translate(_FROM_REFERENCE)
            out[first : first + own.size] = np.frombuffer(codes, np.uint8).reshape(own.size, -1)
        return out

    def _dosages(self, reader: Any, rows: Array) -> Array:
        out = np.empty((rows.size, self.samples))
        for row, own in zip(rows.tolist(), out, strict=True):
            reader.read_dosages(row, own, allele_idx=0)
        out[out < 0] = np.nan
        return np.subtract(2, out, out=out)
