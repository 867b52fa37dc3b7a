"""What a reader is given, and what it gives: a table, as batches of rows."""

import bz2
import gzip
import importlib
import io
import lzma
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from dask_ol2 import progress as reporting
from dask_ol2.arrays import Block
from dask_ol2.datasets.preparation import PLAIN, Preparation
from dask_ol2.errors import DataError, DataWarning, GuessWarning, warn
from dask_ol2.formats.options import ReadOptions
from dask_ol2.storage.files import open_file
from dask_ol2.storage.location import Location
from dask_ol2.storage.probing import kind_of

#: A NumPy vector: of numbers with NaN for a missing one, or of strings (dtype object) with None.
Column: TypeAlias = Any

#: The most features in any input. A vector of coefficients then takes 800 MB.
MAX_FEATURES = 10**8
#: Bytes from which a file's format and encoding are told.
HEAD_BYTES = 2**16
#: How many spare columns are tried as the key of a join, besides any that a flag names.
MOST_KEYS = 20
#: What messages, and --join, call row labels whose column has no name.
ROW_NAMES = "row names"
#: The column that counts the rows of a matrix which stays where it is, for others to be joined to.
ROW_NUMBER = "\0row"
#: The vectors that may go with the rows, as a batch and a selection name them.
ROLES = ("target", "weight", "labels", "offset")

_DECOMPRESSORS: dict[tuple[bytes, ...], Any] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d%b" % (k, end) for k in range(1, 10) for end in (b"1AY&", b"\x17rE8")): bz2.open,
    (b"\xfd7zXZ\x00",): lzma.open,
}


_heard: ContextVar[list[tuple[str, bool]] | None] = ContextVar("heard", default=None)


@contextmanager
def hearing() -> Iterator[list[tuple[str, bool]]]:
    """Inputs' notes are gathered for `Input.repeat`, as a worker's would reach only its log."""
    heard: list[tuple[str, bool]] = []
    token = _heard.set(heard)
    try:
        yield heard
    finally:
        _heard.reset(token)


@dataclass(frozen=True)
class Input:
    """A file or folder that is to be read."""

    location: Location
    options: ReadOptions
    #: The folder for temporary files.
    scratch: str | None = None
    #: Whether it is a file of covariates.
    of_covariates: bool = False
    #: Whether it is a second file for genotypes, and so may follow PLINK's customs.
    of_cohort: bool = False
    #: The options of its format that flags can set. None for all. Advice must keep to these.
    settable: Collection[str] | None = None
    #: Whether it is a table yet to be transposed, whose columns are thus the samples.
    is_across: bool = False
    #: For the data: the columns of its covariate file, those by which a second file may be joined,
    #: and whether a second file has some ids. For a cohort's second file: whether it has one.
    elsewhere: Sequence[str] = ()
    join_columns: Sequence[str] = ()
    has_ids: Callable[[Sequence[str]], bool] | None = None
    #: Further files or folders, whose rows follow its own.
    others: Sequence[Location] = ()
    #: Of one file among several: the columns that hold text in any of them.
    texts: Collection[str] | None = None
    #: Of a workbook: how messages name the sheet, and its cells as text.
    part: str = ""
    text: bytes | None = field(default=None, repr=False)
    #: What has been learnt of the location. A copy with other options shares it, to save requests.
    _known: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    def error(self, message: str) -> DataError:
        return DataError(f"{self.location}{self.part}: {message}")

    def takes(self, option: str) -> bool:
        return self.settable is None or option in self.settable

    def note(self, message: str) -> None:
        self.repeat([(f"{self.location}{self.part}: {message}", False)])

    def repeat(self, heard: Sequence[tuple[str, bool]]) -> None:
        """Give these messages, each of which may be an alert."""
        for message, is_alert in heard:
            if (listener := _heard.get()) is not None:
                listener.append((message, is_alert))
            elif message not in (told := self._known.setdefault("told", set())):
                told.add(message)
                warn(message, GuessWarning if is_alert else DataWarning)

    def forget_notes(self) -> None:
        """Let notes be given again. Until this is called, each is given only once."""
        self._known.pop("told", None)

    def alert(self, message: str) -> None:
        self.repeat([(f"{self.location}{self.part}: {message}", True)])

    def library(self, module: str, kind: str, extra: str) -> Any:
        """Import an optional library that only this kind of file needs."""
        try:
            return importlib.import_module(module)
        except ImportError:
            raise ImportError(
                f"{self.location} is {kind}, which needs the {extra} extra. Install it: "
                f"pip install {module.replace('_', '-')}"
            ) from None

    def member(self, name: str) -> "Input":
        """A file in this folder."""
        return Input(self.location / name, ReadOptions(), self.scratch)

    def sibling(self, location: Location) -> "Input":
        """Another input with the same options. Between them, each note is given once."""
        told = self._known.setdefault("told", set())
        known = self._known if location is self.location else {"told": told}
        return replace(self, location=location, others=(), part="", _known=known)

    def each(self) -> list["Input"]:
        """This one and its `others`, each on its own."""
        return list(map(self.sibling, (self.location, *self.others)))

    def for_workers(self) -> "Input":
        """With nothing that is only this process's."""
        return replace(self, scratch=None, has_ids=None, others=(), _known={})

    @property
    def listing(self) -> dict[str, dict[str, Any]]:
        """Of a folder's files."""
        if "listing" not in self._known:
            self._known["listing"] = self.location.listing()
        return self._known["listing"]

    @property
    def kind(self) -> str | None:
        """Whether it is a "file", a "folder" or neither."""
        if "kind" not in self._known:
            self._known["kind"] = kind_of(self.location)
        return self._known["kind"]

    @property
    def is_file(self) -> bool:
        return self.kind == "file"

    @property
    def head(self) -> bytes:
        """The first bytes, decompressed. A folder has none."""
        if self.text is not None:
            return self.text[:HEAD_BYTES]
        if not self.is_file:
            return b""
        if "head" not in self._known:
            with self.reading(shown=False, ahead=HEAD_BYTES) as read:
                self._known["head"] = read(HEAD_BYTES)
        return self._known["head"]

    @contextmanager
    def reading(
        self, shown: bool = True, ahead: int | None = None
    ) -> Iterator[Callable[[int], bytes]]:
        """A function that reads the next so many bytes, decompressed. `ahead` is `open_file`'s."""
        if self.text is not None:
            yield io.BytesIO(self.text).read
            return
        raw, size = open_file(self.location, ahead)
        with raw:
            with self.location.reporting("read"):
                magic = raw.peek(8)
            openers = [opener for key, opener in _DECOMPRESSORS.items() if magic.startswith(key)]
            file, done = openers[0](raw) if openers else raw, 0
            if shown:
                reporting.stage("Reading", size, "B")

            def read(count: int) -> bytes:
                nonlocal done
                with self.location.reporting("read"):
                    try:
                        data: bytes = file.read(count)
                    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
                        of_storage = getattr(error, "errno", None) or hasattr(error, "location")
                        if not openers or of_storage:
                            raise
                        raise self.error(f"it is truncated or corrupt ({error}).") from None
                if shown:
                    reporting.advance(raw.tell() - done)
                    done = raw.tell()
                return data

            yield read


@dataclass(frozen=True)
class Batch:
    #: The numeric columns: dense or CSR, with NaN for a missing value.
    X: Block
    #: Where the batch's i-th row is in the input, such as "line 7".
    place: Callable[[int], str]
    #: Several targets are a matrix of numbers.
    target: Column = None
    weight: Column = None
    labels: Column = None
    offset: Column = None
    #: The text columns, as Arrow arrays of strings or dictionaries, and the spare ones, as strings.
    texts: Sequence[Any] = ()
    keys: Sequence[Column] = ()
    #: The rows that a second file lacks.
    lacking: Any = False
    #: The columns of --group and --split, as strings, by those two names.
    marks: Mapping[str, Column] = field(default_factory=dict)
    #: Where a worker has left the numbers. X then has only those that are not finite.
    parked: Any = None


#: Reads some of a table's batches. It can be sent to a worker.
Part: TypeAlias = Callable[[], Iterator[Batch]]


@dataclass(frozen=True)
class Table:
    batches: Iterator[Batch]
    #: The names of the columns that are to be features, including the text ones.
    names: Sequence[str] | None
    target_name: str | None = None
    #: The number of rows, if it is known beforehand. It always is for a sparse table.
    rows: int | None = None
    #: The places of the text columns among `names`, and the names of those known to be categories.
    texts: Sequence[int] = ()
    trusted: Collection[str] = ()
    #: What a join may use: the names of the spare columns, of the labels, and what lies beside.
    keys: Sequence[str] = ()
    label_name: str | None = None
    annotations: Mapping[str, Callable[[], Column]] = field(default_factory=dict)
    preparation: Preparation = PLAIN
    #: A model's columns that are not read, as it does not use them. The matrix has zeros there.
    omitted: Sequence[str] = ()
    #: The text columns of a file that tells text from numbers, so that 250.0 is not 250.
    typed: Collection[str] = ()
    #: Whether it is a dataset of version 0.2, in which merged cells may have left gaps.
    has_merged_gaps: bool = False
    #: The same batches, in runs that workers can read. Empty where only this process can.
    parts: Sequence[Part] = ()

    @property
    def numeric_names(self) -> Sequence[str] | None:
        if not (texts := set(self.texts)):
            return self.names
        return [name for k, name in enumerate(self.names or ()) if k not in texts]


@dataclass(frozen=True)
class Format:
    #: How messages refer to it.
    title: str
    #: The options that it takes, besides those that every format does.
    options: tuple[str, ...]
    recognises: Callable[[Input], bool]
    read: Callable[[Input], Table]
    #: Whether only a column's cells tell if it holds text.
    has_untyped_columns: bool = False


def joined(parts: list[Column]) -> Column:
    if any(part.dtype == object for part in parts):  # a part with no value at all has NaN
        parts = [part if part.dtype == object else np.full(len(part), None) for part in parts]
    return np.concatenate(parts)


def side_by_side(X: Block, more: Block) -> Block:
    """Dense columns after those of a batch."""
    if not more.size:
        return X
    return sp.hstack([X, sp.csr_array(more)], "csr") if sp.issparse(X) else np.hstack([X, more])


@dataclass(frozen=True)
class Counted:
    """Names the rows from `top` on: by their line numbers if there are any, else from 1."""

    top: int
    lines: Any = None
    unit: str = "row"

    def __call__(self, row: int) -> str:
        row += self.top
        return f"{self.unit} {row + 1}" if self.lines is None else f"line {self.lines[row]}"
