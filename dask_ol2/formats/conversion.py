"""From any input to a dataset."""

import tempfile
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from dask_ol2 import progress as reporting
from dask_ol2.cluster.runner import choose_runner
from dask_ol2.cluster.tasks import OptionalClient
from dask_ol2.data.sources.zarr_dense import read_ahead
from dask_ol2.datasets.cohort_writer import write_cohort
from dask_ol2.datasets.dataset import Dataset
from dask_ol2.datasets.opening import of_cohort, open_dataset, samples_of, stored_beside
from dask_ol2.datasets.piles import check_distinct, members_of, piled
from dask_ol2.datasets.preparation import MARKS
from dask_ol2.datasets.staging import check_free, drafting
from dask_ol2.errors import DataError, DataWarning
from dask_ol2.formats import (
    delimited,
    filtering,
    parquet,
    phenotypes,
    plink_raw,
    registry,
    zarr_store,
)
from dask_ol2.formats.beside import with_beside
from dask_ol2.formats.options import BARS, ID_FILES, LISTS, ReadOptions, flag
from dask_ol2.formats.tables.assembly import write_table
from dask_ol2.formats.tables.joining import Second, with_second
from dask_ol2.formats.tables.several import one_table
from dask_ol2.formats.tables.table import Format, Input, Table
from dask_ol2.genotypes import plink
from dask_ol2.genotypes.cohort import Cohort
from dask_ol2.genotypes.opening import open_cohort
from dask_ol2.storage.location import Location, PathLike

#: Options for a text table that also hold for a second file, even if the data is one too.
_SHARED = ("encoding", "decimal", "thousands")
#: The options that apply to genotypes themselves. Others may apply to their second files.
_FILTERS = (*ID_FILES, *BARS)
_OF_COHORTS = {"target", "target_file", "covariate_file", "join", "missing", "id", *LISTS, *MARKS}
_OF_COHORTS |= {"weight", "offset", *_FILTERS}
_GENOTYPES = Format("genotypes", _FILTERS, bool, zarr_store.read)

#: Inputs that are looked at together.
AT_ONCE = 16

#: One input, or several. Genotypes stand side by side, and the others one above the other.
Paths: TypeAlias = PathLike | Sequence[PathLike]
#: Gives a client. It is asked only if workers could do the work.
Workers: TypeAlias = Callable[[], OptionalClient]


def _is_plink(source: Input) -> bool:
    """Whether this is a PLINK set, and not the genome browsers' text table that is also .bed."""
    members = plink.members(source.location)
    if not members or source.options.format:
        return False
    return members[1].exists() or not source.is_file or source.head.startswith(plink.MAGIC)


def _datasets_in(source: Input) -> list[Location]:
    """Those in a folder that has nothing else."""
    is_plain = source.kind == "folder" and not source.location.is_http
    return members_of(source.location) if is_plain else []


def _check_several(source: Input, reader: Format) -> None:
    check_distinct([source.location, *source.others])
    first, *others = source.each()
    if reader not in (parquet.FORMAT, delimited.FORMAT, zarr_store.FORMAT):
        raise first.error(
            f"it is {reader.title}. Only text tables, Parquet, zarr stores and genotypes can be "
            "given several at a time."
        )
    if source.options.transpose:
        raise source.error("--transpose takes one file.")
    for own in filter(_is_plink, others):
        raise own.error(f"it holds genotypes, but {first.location} is {reader.title}.")
    for own, found in zip(others, read_ahead(registry.format_of, others, AT_ONCE), strict=True):
        if found is not reader:
            raise own.error(f"it is {found.title}, but {first.location} is {reader.title}.")


class _Job:
    """An input and its second files (target, covariates), each with its format and options."""

    def __init__(
        self, path: Paths, options: ReadOptions, storage: Mapping[str, Any] | None
    ) -> None:
        options = registry.checked(options)
        paths: Any = path if isinstance(path, list | tuple) else [path]
        self.locations = [Location.of(each, storage) for each in paths]
        self.source, self._storage = Input(self.locations[0], options), storage
        if not paths[1:] and (members := _datasets_in(self.source)):
            self.locations, self.source = members, Input(members[0], options)
        self.cohort: Cohort | None = None
        if _is_plink(self.source):
            self.cohort = open_cohort(self.locations)
        elif (reader := registry.format_of(self.source)) is zarr_store.FORMAT:
            self.cohort = zarr_store.cohort_of(self.source)
            if self.cohort and self.locations[1:]:
                self.cohort = open_cohort(self.locations)
        self.reader = _GENOTYPES if self.cohort else reader
        if self.locations[1:] and not self.cohort:
            more = f" and {len(self.locations) - 1:,} more"
            self.source = replace(self.source, others=self.locations[1:], part=more)
            _check_several(self.source, self.reader)
        self.source = replace(self.source, settable=self.reader.options)
        is_genetic = self.reader in (_GENOTYPES, plink_raw.FORMAT)
        self.seconds: list[tuple[Input, Format]] = []
        for name, of_covariates in (options.target_file, False), (options.covariate_file, True):
            if name is not None:
                second = Input(
                    Location.of(name, storage), ReadOptions(), None, of_covariates, is_genetic
                )
                if self.cohort:
                    second = replace(second, has_ids=self._has_sample)
                self.seconds.append(self._suited(second, registry.format_of(second)))
        registry.check_applicable(self.source, self.reader, *(each for _, each in self.seconds))
        if self.cohort:
            self._check_for_cohort()

    def _has_sample(self, ids: Sequence[str]) -> bool:
        return self.cohort is not None and not set(ids).isdisjoint(self.cohort.samples.ids)

    def _check_for_cohort(self) -> None:
        options = self.source.options
        taken = {*_OF_COHORTS, *(name for _, reader in self.seconds for name in reader.options)}
        taken -= {"drop"} if options.covariate_file is None else set()
        taken -= {"id"} if not self.seconds and options.id_required else set()
        for name in (name for name in options.given() if name not in taken):
            raise self.source.error(f"{flag(name)} does not apply to genotypes.")
        if options.prepared is not None and options.variants is None:
            raise self.source.error("it holds genotypes, but the model was fitted to a table.")

    @property
    def _joins(self) -> bool:
        return bool({*self.source.options.given()} - {*_FILTERS} or self.source.options.prepared)

    @contextmanager
    def _beside(self, cohort: Cohort) -> Iterator[Dataset]:
        """What is joined to a cohort, as a small dataset of its own."""
        source, options = self.source, self.source.options
        if cohort.group is not None and options.prepared is None:
            source.note("the target and covariates that were converted with it are set aside.")
        table, scored = phenotypes.beside(source, cohort, [self._second(*s) for s in self.seconds])
        means = options.means
        own = replace(
            options,
            features=None if options.features is None else tuple(table.names or ()),
            means=None if means is None else np.r_[0.0, means[options.variants :]],
        )
        with _temporary(None, None) as place:
            with drafting(place, False) as draft:
                write_table(draft, replace(source, options=own), table)
            yield replace(open_dataset(place.url), _scored=scored)

    def with_cohort(self, cohort: Cohort) -> Dataset:
        cohort = filtering.by_lists(self.source, cohort, self._storage)
        options, own = self.source.options, {*MARKS, *_FILTERS}
        if cohort.group is not None and set(options.given()) <= own and not options.prepared:
            cohort = self._frequent(cohort, stored_beside(cohort))
            return phenotypes.as_converted(self.source, cohort)
        with self._beside(cohort) as beside:
            return of_cohort(self._frequent(cohort, beside), beside)

    def _frequent(self, cohort: Cohort, beside: Dataset | None) -> Cohort:
        rows = None if beside is None else samples_of(beside)
        return filtering.by_frequencies(self.source, cohort, rows)

    @staticmethod
    def _second(second: Input, reader: Format) -> Second:
        table = reader.read(second)
        return Second(
            second, plink_raw.without_gap_codes(table, True) if second.of_cohort else table
        )

    def _suited(self, second: Input, reader: Format) -> tuple[Input, Format]:
        options = self.source.options
        passed = tuple(
            name
            for name in reader.options
            if name != "transpose" and (name in _SHARED or name not in self.reader.options)
        )
        names = (*passed, "id", "join", "missing", "known_target", "known_targets", *MARKS)
        names += ("weight", "offset") * (self.cohort is not None)
        own: dict[str, Any] = {"features": (), "target": options.target}
        if self.cohort and options.prepared and options.offset is None:
            options = replace(options, offset=options.prepared.offset)
        if second.of_covariates:
            names += (*LISTS, "prepared")
            own["features"] = tuple(options.prepared.covariates) if options.prepared else None
        own |= {name: getattr(options, name) for name in names}
        second = replace(second, options=ReadOptions(**own), settable=passed)
        return second, replace(reader, options=passed)

    def _opened(self, scratch: str | None) -> tuple[Input, list[Second]]:
        """The second files, and the data with the options that those leave to it."""
        source, seconds = replace(self.source, scratch=scratch), []
        for second, reader in self.seconds:
            second = replace(second, scratch=scratch)
            seconds.append(found := self._second(second, reader))
            options, supplied = source.options, set(found.table.names or ())
            if not second.of_covariates:
                options = replace(options, target=None)
            elif options.features is not None:
                rest = tuple(name for name in options.features if name not in supplied)
                options = replace(options, features=rest, expected_features=len(rest))
            source = replace(source, options=options, elsewhere=found.columns)
        if seconds:
            source = replace(
                source,
                join_columns=[key.name for second in seconds for key in second.keys],
                has_ids=lambda ids: any(second.has_ids(ids) for second in seconds),
            )
        return source, seconds

    def _joined(self, source: Input, table: Table, seconds: list[Second]) -> Table:
        several = seconds[0].table.preparation.targets if seconds else ()
        named = [self.source.options.target, *several] * (source.options.target_file is not None)
        for name in (name for name in named if name in (table.names or ())):
            raise source.error(
                f"{name!r} is the target in --target-file, and also a feature here. Pass --drop "
                "for it, or leave out --target-file."
            )
        for second in seconds:
            table = with_second(source, table, second)
        for mark, column in source.options.marks.items():
            if mark not in table.preparation.marks and source.options.needs_mark(mark):
                files = " or ".join(str(second.source.location) for second in seconds)
                raise source.error(
                    f"there is no column {column!r} for --{mark}, here or in {files}."
                )
        return table

    def _table(self, source: Input) -> Table:
        if source.others and self.reader is not parquet.FORMAT:
            return one_table(self.reader, source.each())
        return self.reader.read(source)

    def write(self, destination: Location, overwrite: bool, workers: Workers | None) -> Dataset:
        # The workers stop before a draft that has failed is removed.
        with drafting(destination, overwrite) as draft, ExitStack() as stack:
            if self.cohort:
                cohort = filtering.by_lists(self.source, self.cohort, self._storage)
                with self._beside(cohort) if self._joins else nullcontext() as beside:
                    write_cohort(draft, self._frequent(cohort, beside), beside)
            else:
                source, seconds = self._opened(draft.scratch)
                table, runner = self._joined(source, self._table(source), seconds), None
                if workers and table.parts and not seconds and (client := workers()):
                    runner = stack.enter_context(closing(choose_runner(client, False, None)))
                write_table(draft, replace(source, options=self.source.options), table, runner)
        return open_dataset(destination.url, storage_options=destination.options)

    def in_place(self) -> Dataset | None:
        """A store whose matrix is not copied, with what is joined to it in memory."""
        source, seconds = self._opened(None)
        if source.others:
            return None if seconds else _piled_in_place(source)
        found = zarr_store.in_place(source)
        if found is None or not seconds:
            return found and found.dataset
        with _temporary(None, None) as place:
            with drafting(place, False) as draft:
                table = self._joined(source, found.rows, seconds)
                write_table(draft, replace(source, options=self.source.options), table)
            whole = with_beside(found.dataset, open_dataset(place.url))
        wanted = self.source.options.features
        if (
            whole
            and wanted
            and tuple(whole._preparation.columns(whole.feature_names or ())) != wanted
        ):
            return whole if whole.feature_names is None else None
        return whole


def _piled_in_place(source: Input) -> Dataset | None:
    found = {}
    for each in source.each():
        if (own := zarr_store.in_place(each)) is None:
            return None
        found[str(each.location)] = own.dataset
    return piled(found)


def convert(
    source: Paths,
    destination: PathLike,
    options: ReadOptions,
    *,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    workers: Workers | None = None,
) -> Dataset:
    """Write an input of any format as a dataset, atomically and in bounded memory.

    What is dropped, imputed or assumed is told by a `DataWarning`.
    """
    job = _Job(source, options, storage_options)
    place = Location.of(destination, storage_options)
    given: Any = source if isinstance(source, list | tuple) else [source]
    for read in (
        *(Location.of(each, storage_options) for each in given),
        *(Location.of(each, storage_options) for each in options.inputs),
    ):
        if place.overlaps(read):
            raise DataError(f"Writing {place} would change the input {read}.")
    check_free(place, overwrite)
    with reporting.showing(progress):
        return job.write(place, overwrite, workers)


def holds_genotypes(
    source: Paths, options: ReadOptions, storage_options: Mapping[str, Any] | None
) -> bool:
    """Whether an input is read as a cohort, with covariates beside its variants."""
    job = _Job(source, options, storage_options)
    return job.cohort is not None or job.reader is plink_raw.FORMAT


def _in_place(job: _Job) -> Dataset | None:
    """Try to use a store in place. Notes wait for success, as a conversion would repeat them."""
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", DataWarning)
        dataset = job.in_place()
    for note in notes if dataset else ():
        warnings.warn_explicit(note.message, note.category, note.filename, note.lineno)
    return dataset


@contextmanager
def opened(
    source: Paths,
    options: ReadOptions,
    *,
    scratch: PathLike | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    workers: Workers | None = None,
) -> Iterator[Dataset]:
    """An input as a dataset: a zarr store in place if the options allow, else a temporary copy.

    The copy is made under the folder or URL `scratch`, and removed afterwards. Beside a matrix that
    is used in place, what comes from AnnData's obs or a second file is held in memory.
    """
    job = _Job(source, options, storage_options)
    is_raw = job.reader is plink_raw.FORMAT
    if cohort := plink_raw.cohort_of(job.source) if is_raw else job.cohort:
        yield job.with_cohort(cohort)
        return
    if job.reader is zarr_store.FORMAT and (dataset := _in_place(job)):
        yield dataset
        return
    for each in job.source, *(second for second, _ in job.seconds):
        each.forget_notes()
    with _temporary(scratch, storage_options) as place:
        with reporting.showing(progress):
            dataset = job.write(place, False, workers)
        yield dataset


@contextmanager
def _temporary(scratch: PathLike | None, storage: Mapping[str, Any] | None) -> Iterator[Location]:
    parent = Location.of(tempfile.gettempdir() if scratch is None else scratch, storage)
    if parent.is_local:
        with parent.reporting("write in"):
            folder = tempfile.TemporaryDirectory(prefix="dask-ol2-", dir=parent.url)
        with folder:
            yield Location(folder.name) / "data.zarr"
        return
    place = parent / f"dask-ol2-{uuid.uuid4().hex}.zarr"
    try:
        yield place
    finally:
        place.remove()
