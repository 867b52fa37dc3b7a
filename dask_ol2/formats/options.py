"""How to read an input. Only the standard library is imported, so that `--help` starts at once."""

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

from dask_ol2.datasets.preparation import MARKS

if TYPE_CHECKING:
    from dask_ol2.arrays import Vector
    from dask_ol2.datasets.preparation import Preparation

#: The values of `format`.
FORMATS = (
    "csv",
    "workbook",
    "parquet",
    "libsvm",
    "npy",
    "mtx",
    "zarr",
    "h5ad",
    "10x",
    "geo",
    "raw",
)
#: The values of `missing`.
MISSING = ("error", "drop", "mean")
#: Fields that a command or a model sets, and no flag.
NO_FLAGS = (
    "target_required",
    "id_required",
    "features",
    "unused",
    "expected_features",
    "prepared",
    "means",
    "known_target",
    "known_targets",
    "most_features",
    "variants",
    "counts",
    "has_policy",
    "assumes_means",
)
#: Fields that list columns.
LISTS = ("drop", "categorical", "covariate")
#: PLINK's filters: the files that list samples or variants, and the bars for a variant's shares.
ID_FILES, BARS = ("keep", "remove", "extract", "exclude"), ("maf", "geno")


@dataclass(frozen=True)
class ReadOptions:
    """Each field is named as its flag. None means that it is detected, or not wanted.

    Attributes
    ----------
    target, id, weight, drop : the columns that hold the target, the row labels and the sample
        weights, and those to leave out. Columns with no header are named x1, x2 ... The target may
        be a list or a range.
    offset, covariate, categorical : the column of offsets, those that are not to be penalised, and
        those whose numbers are codes.
    group, split : the columns of each row's group, and of its part: train, val or test.
    event, strata : for the Cox loss, those of each row's event and of its stratum.
    keep, remove, extract, exclude, maf, geno : filters of genotypes, as in PLINK.
    target_file, covariate_file, join : second files, and what matches their rows to the data's.
    missing : for a missing value: refuse it, drop its row, or put in its column's mean.
    transpose : whether the input's rows are the features.
    layer, sheet : the AnnData layer to read, and not X; the sheet of a workbook.
    format : one of `FORMATS`.
    delimiter, decimal, thousands, encoding, header, skip_rows : how a text table is written.
    index_base, n_features : the first index (0 or 1) and the width of a LIBSVM file.
    target_required : whether a named target that is absent is an error. If not, y is None.
    id_required : the same for `id`. If not, rows keep whatever labels the input gives them.
    features : the names of a model's columns. Just these are kept, in this order.
    unused : those of `features` whose coefficients are all zero. They may be absent, and what they
        hold is not judged.
    expected_features : a model's feature count, to which a LIBSVM file is padded.
    prepared, means : how a model's data was read, and the training mean of each of its columns.
    known_target : a model's target, for a target file that has several columns.
    known_targets : its several targets, if it has several. `known_target` is then their list.
    most_features : the widest matrix that a fit has the memory for.
    variants : how many of a model's first columns are variants, if it was fitted to genotypes.
    counts : whether the target is counts or times, so 1 and 2 are not controls and cases.
    has_policy : whether `missing` was given. If not, a cohort's samples with gaps are left out.
    assumes_means : whether `missing` is "mean" by a command's own default, and not by its flag.
    """

    target: str | None = None
    target_file: str | None = None
    id: str | None = None
    drop: tuple[str, ...] = ()
    weight: str | None = None
    missing: str = "error"
    transpose: bool = False
    layer: str | None = None
    format: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    index_base: int | None = None
    n_features: int | None = None
    sheet: str | None = None
    categorical: tuple[str, ...] = ()
    covariate: tuple[str, ...] = ()
    covariate_file: str | None = None
    offset: str | None = None
    join: str | None = None
    group: str | None = None
    split: str | None = None
    event: str | None = None
    strata: str | None = None
    keep: str | None = None
    remove: str | None = None
    extract: str | None = None
    exclude: str | None = None
    maf: float | None = None
    geno: float | None = None
    target_required: bool = True
    id_required: bool = True
    features: tuple[str, ...] | None = None
    expected_features: int | None = None
    prepared: "Preparation | None" = None
    means: "Vector | None" = None
    known_target: str | None = None
    most_features: int | None = None
    variants: int | None = None
    counts: bool = False
    has_policy: bool = False
    assumes_means: bool = False
    unused: frozenset[str] = frozenset()
    known_targets: tuple[str, ...] = ()

    @property
    def target_words(self) -> list[str]:
        """Names that the target's columns may have, before a file's own are known."""
        whole = self.target or ""
        return [*filter(None, {whole, *map(str.strip, whole.split(","))}), *self.known_targets]

    @property
    def files(self) -> list[str]:
        return [path for path in (self.target_file, self.covariate_file) if path is not None]

    @property
    def inputs(self) -> list[str]:
        """All the files that are read beside the data."""
        return [*self.files, *filter(None, (getattr(self, name) for name in ID_FILES))]

    @property
    def marks(self) -> dict[str, str]:
        """The column of each mark that is asked for."""
        return {mark: name for mark in MARKS if (name := getattr(self, mark)) is not None}

    def without_mark(self, mark: str) -> "ReadOptions":
        cleared: dict[str, Any] = {mark: None}
        return replace(self, **cleared)

    def needs_mark(self, mark: str) -> bool:
        """Whether its absence is an error. A model's own marks are wanted only for its score."""
        return not (self.prepared and self.prepared.marks.get(mark) == getattr(self, mark))

    def given(self) -> list[str]:
        """The fields that a flag has changed from their default."""
        unflagged = (*NO_FLAGS, "missing") if self.assumes_means else NO_FLAGS
        return [
            field.name
            for field in fields(self)
            if field.name not in unflagged and getattr(self, field.name) != field.default
        ]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
