"""How to read an input. Only the standard library is imported, so that `--help` starts at once."""

from dataclasses import dataclass, fields

#: The values of `format`.
FORMATS = ("csv", "parquet", "libsvm", "npy", "mtx", "zarr")
#: The values of `missing`.
MISSING = ("error", "drop", "mean")
#: Fields that a model sets, and no flag.
FOR_PREDICTION = ("target_required", "id_required", "features", "expected_features")


@dataclass(frozen=True)
class ReadOptions:
    """Each field is named as its flag. None means that it is detected, or not wanted.

    Attributes
    ----------
    target, id, weight, drop : the columns that hold the target, the row labels and the sample
        weights, and those to leave out. Columns with no header are named x1, x2 ...
    target_file : a second file, which holds the target.
    missing : for a missing value: refuse it, drop its row, or put in its column's mean.
    transpose : whether the input's rows are the features.
    layer : the AnnData layer to read, and not X.
    format : one of `FORMATS`.
    delimiter, decimal, thousands, encoding, header, skip_rows : how a text table is written.
    index_base, n_features : the first index (0 or 1) and the width of a LIBSVM file.
    target_required : whether a named target that is absent is an error. If not, y is None.
    id_required : the same for `id`. If not, rows keep whatever labels the input gives them.
    features : a model's feature names. Just these columns are kept, in this order.
    expected_features : a model's feature count, to which a LIBSVM file is padded.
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
    target_required: bool = True
    id_required: bool = True
    features: tuple[str, ...] | None = None
    expected_features: int | None = None

    def given(self) -> list[str]:
        """The fields that a flag has changed from their default."""
        return [
            field.name
            for field in fields(self)
            if field.name not in FOR_PREDICTION and getattr(self, field.name) != field.default
        ]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
