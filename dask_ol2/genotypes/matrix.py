"""A cohort's calls, from files that stand side by side, as a matrix of samples × variants."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from dask_ol2.arrays import Array, Block, Indices, Mask, Vector
from dask_ol2.data import tiling
from dask_ol2.data.packed import Calls
from dask_ol2.data.sources.base import BLOCK_BYTES, Source, Span, regular_edges
from dask_ol2.data.sources.zarr_dense import read_ahead
from dask_ol2.genotypes.call_files import AsDosages, CallFile
from dask_ol2.genotypes.codings import PACKED, Dosages
from dask_ol2.genotypes.finding import Term
from dask_ol2.genotypes.variants import Haploids, Variants
from dask_ol2.storage.location import Location
from dask_ol2.storage.tally import Tally

#: A file that can be cut anywhere is taken to have chunks of this size.
CHUNK_BYTES = BLOCK_BYTES // 8


class Picks(NamedTuple):
    """Which of a cohort's columns give each of a model's variants.

    Each variant has a row of terms, whose counts are summed. With no term, all its calls are
    missing.
    """

    #: Each term's column in the cohort, or −1 for no term.
    columns: Indices
    swapped: Mask
    alleles: Indices
    #: What a missing call counts as.
    fills: Vector

    @classmethod
    def of(cls, terms: Mapping[int, Sequence[Term]], fills: Vector) -> "Picks":
        shape = fills.size, max([1, *map(len, terms.values())])
        columns, turned, alleles = np.full(shape, -1), np.zeros(shape, bool), np.zeros(shape, int)
        for k, own in terms.items():
            for at, term in enumerate(own):
                columns[k, at], turned[k, at], alleles[k, at] = term
        return cls(columns, turned, alleles, fills)

    def take(self, which: Indices | slice) -> "Picks":
        return Picks(
            self.columns[which], self.swapped[which], self.alleles[which], self.fills[which]
        )


@dataclass(frozen=True, repr=False)
class GenotypeReader:
    files: Sequence[CallFile]
    #: The samples that take part, as bits. None for all.
    kept: Array | None
    #: The picks for the columns from `left` on. None reads the files' own variants, and fills
    #: missing calls with their own means.
    picks: Picks | None = None
    left: int = 0
    #: Whether to ask after each read if the files have changed. A fit asks once, at its end.
    is_wary: bool = False

    def _codes(self, columns: Indices, alleles: Indices, tally: Tally) -> Array:
        blank = partial(self.files[0].coding.blank, columns.size, self.files[0].samples)
        left, out = 0, None
        for file in self.files:
            places = ((columns >= left) & (columns < left + file.count)).nonzero()[0]
            places = places[columns[places].argsort(kind="stable")]
            wanted, left = columns[places] - left, left + file.count
            if places.size == columns.size and (np.diff(columns) == 1).all() and not alleles.any():
                return file.read(int(wanted[0]), int(wanted[-1]) + 1, tally)
            for run in file.runs(wanted):
                out = blank() if out is None else out
                out[places[run]] = file.pick(wanted[run], alleles[places[run]], tally)
        return blank() if out is None else out

    def _picked(self, picks: Picks, tally: Tally) -> Array:
        """The picked variants' codes. All terms are read at once, as they mostly share chunks."""
        is_read = picks.columns >= 0
        is_read[:, 0] = True
        codes = np.array(self._codes(picks.columns[is_read], picks.alleles[is_read], tally))
        turned, coding = picks.swapped[is_read], self.files[0].coding
        codes[turned] = coding.swapped(codes[turned])
        rows, ranks = is_read.nonzero()
        total = np.ascontiguousarray(codes[ranks == 0])
        for rank in range(1, is_read.shape[1]):
            own = ranks == rank
            total[rows[own]] = coding.summed(total[rows[own]], codes[own])
        return total

    def calls(self, columns: Indices, tally: Tally) -> Calls | Dosages:
        samples, kind = self.files[0].samples, self.files[0].coding.kind
        if self.picks is None:
            calls = kind.with_means(self._codes(columns, np.zeros_like(columns), tally), samples)
        else:
            picks = self.picks.take(columns - self.left)
            calls = kind(self._picked(picks, tally), samples, picks.fills)
        if self.kept is None:
            return calls
        return calls.of_samples(np.unpackbits(self.kept, count=samples).view(bool))

    def blocks(self, spans: Sequence[Span], tally: Tally, ahead: int = 0) -> Iterator[Block]:
        def read(span: Span) -> tuple[Block, int]:
            (rows, columns), parts = span, []
            # Even for a band of rows, whole variants are read, since their means fill the gaps.
            step = max(file.step for file in self.files)
            step *= max(1, 2 * BLOCK_BYTES // (step * self.files[0].row_bytes))
            for left in range(columns.start, columns.stop, step):
                calls = self.calls(np.arange(left, min(left + step, columns.stop)), tally)
                parts.append(calls[rows])
            for file in self.files if self.is_wary else ():
                file.check_unchanged()
            whole = self.files[0].coding.joined(parts) if parts[1:] else parts[0]
            return whole, calls.samples * whole.shape[1]

        for block, elements in read_ahead(read, spans, ahead):
            tally.elements += elements
            yield block


class Genotypes(Source):
    """The matrix of a dataset of genotypes. A column counts one allele of a variant."""

    dtype = np.dtype(np.float64)

    def __init__(
        self,
        files: Sequence[CallFile],
        variants: Variants | None,
        kept: Mask | None = None,
        picks: Picks | None = None,
        is_wary: bool = False,
    ) -> None:
        if variants is not None and variants.haploids is Haploids.BY_FORMAT:
            files = [file.undoubled() for file in files]
        self.packed = all(file.coding is PACKED for file in files)
        if not self.packed:
            files = [AsDosages(f.samples, f.count, f) if f.coding is PACKED else f for f in files]
        self.files, self.variants, self._kept, self.picks = files, variants, kept, picks
        n = files[0].samples if kept is None else int(kept.sum())
        p = sum(file.count for file in files) if picks is None else picks.fills.size
        self.name, self.shape, self.size = "the matrix", (n, p), n * p
        self.remote = any(file.is_remote for file in files)
        self._reader = GenotypeReader(
            files, None if kept is None else np.packbits(kept), is_wary=is_wary
        )

    def __repr__(self) -> str:
        return "<genotypes of {:,} samples × {:,} variants>".format(*self.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        span = slice(0, self.shape[0]), slice(0, self.shape[1])
        calls = next(self.readers([span])[0].blocks([span], Tally()))
        self.check_unchanged()
        return np.asarray(calls, dtype)

    @property
    def has_all_samples(self) -> bool:
        return self._kept is None

    def separable(self) -> list[bool]:
        """For each of the files' variants, whether its alternate alleles can be told apart."""
        return [file.is_separable for file in self.files for _ in range(file.count)]

    def fills(self, columns: Indices) -> Vector:
        """What a missing call of each of these variants counts as."""
        reader = replace(self._reader, kept=None, picks=self.picks)
        step = max(1, BLOCK_BYTES // self.files[0].row_bytes)
        parts = np.split(columns, range(step, columns.size, step))
        return np.concatenate([reader.calls(part, Tally()).fills for part in parts])

    def counts(self) -> Iterator[Array]:
        """For runs of variants: their counted alleles and their missing calls, in two rows."""
        for band in tiling.bands(self, 1, max(BLOCK_BYTES, self.band_bytes(1))).spans():
            calls = self._reader.calls(np.arange(band[1].start, band[1].stop), Tally())
            yield self.files[0].coding.counted(calls.codes, calls.samples)

    def of_samples(self, rows: Indices) -> "Genotypes":
        """The genotypes of some samples. `rows` are sorted positions among the files' samples."""
        kept = np.isin(np.arange(self.files[0].samples), rows)
        return Genotypes(self.files, self.variants, None if kept.all() else kept, self.picks)

    def picked(self, variants: Variants, picks: Picks) -> "Genotypes":
        return Genotypes(self.files, variants, self._kept, picks)

    def only(self, used: Mask) -> tuple[Source, Indices | slice]:
        """A source for predictions. They may be computed much later, so it checks for changes."""
        if self.picks is None:
            return Genotypes(self.files, self.variants, self._kept, is_wary=True), slice(None)
        columns = used.nonzero()[0] if used.any() else np.arange(1)
        columns = columns[self.picks.columns[columns, 0].argsort(kind="stable")]
        return Genotypes(self.files, None, self._kept, self.picks.take(columns), True), columns

    def take(self, columns: Indices, tally: Tally) -> Block | None:
        if self.remote or self.picks is not None or any(file.step > 1 for file in self.files):
            return None
        tally.elements += self.shape[0] * columns.size
        return self._reader.calls(columns, tally)[:].T

    @property
    def nbytes(self) -> int:
        return self.shape[1] * (self.files[0].coding.row_bytes(self.shape[0]) + 8)

    def _step(self, file: CallFile) -> int:
        return file.step if file.step > 1 else max(1, CHUNK_BYTES // (file.chunk_bytes + 8))

    def edges(self, axis: int) -> Indices:
        if not axis:
            return np.array([0, self.shape[0]])
        if self.picks is not None:
            return regular_edges(self.shape[1], self._step(self.files[0]))
        lefts = accumulate((file.count for file in self.files), initial=0)
        own = (regular_edges(file.count, self._step(file))[1:] for file in self.files)
        return np.concatenate([[0], *(e + left for e, left in zip(own, lefts, strict=False))])

    @property
    def chunk_bytes(self) -> int:
        sizes = (max(f.chunk_bytes, self._step(f) * f.row_bytes) for f in self.files)
        return min(max(sizes), max(self.nbytes, *(file.chunk_bytes for file in self.files)))

    def readers(self, spans: Sequence[Span]) -> list[Any]:
        if (picks := self.picks) is None:
            return [self._reader] * len(spans)
        return [replace(self._reader, picks=picks.take(c), left=c.start) for _, c in spans]

    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr([file.fingerprint() for file in self.files]).encode())
        for array in *([] if self._kept is None else [self._kept]), *(self.picks or ()):
            digest.update(array.tobytes())
        return digest.hexdigest()

    def holds(self, place: Location) -> bool:
        return any(file.location and file.location.holds(place) for file in self.files)

    def check_unchanged(self) -> None:
        for file in self.files:
            file.check_unchanged()
