"""Missing values: refused, dropped with their rows, or replaced by their column's mean."""

import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Block, Indices, Mask, Vector
from dask_ol2.errors import quoted
from dask_ol2.formats.tables.marks import NEEDED, as_events, as_groups, unknown_part
from dask_ol2.formats.tables.table import Batch, Column, Input


def absent(column: Column) -> Mask:
    return ~column.astype(bool) if column.dtype == object else np.isnan(column)


def column_title(names: Sequence[str] | None, column: int) -> str:
    return f"column {quoted(names[column]) if names else column + 1}"


def _or_drop(source: Input, names: Sequence[str] | None, column: int) -> str:
    """Advice to leave out a feature. A model cannot do without it."""
    if source.options.prepared is not None:
        return ""
    name = shlex.quote(names[column]) if names else f"x{column + 1}"
    return f", or leave the column out with --drop {name}"


def _where(X: Block, test: Any) -> tuple[Indices, Indices]:
    """The rows and columns of the values that pass a test, row by row."""
    if not sp.issparse(X):
        rows, columns = np.nonzero(test(X))
        return rows, columns
    found = np.flatnonzero(test(X.data))
    return np.searchsorted(X.indptr, found, "right") - 1, X.indices[found]


class Screen:
    """Checks each batch, and tells which of its rows stay."""

    def __init__(self, source: Input, names: Sequence[str] | None) -> None:
        self._source, self._names, self._policy = source, names, source.options.missing
        self.dropped, self._first_dropped = 0, ""
        #: Where a target that is wanted only for a score is first missing.
        self.unscored = ""
        #: Whether any row has its target, weight and offset, and so lacks at most a feature.
        self._may_be_filled = False
        self._lacking_mark = ""
        self._events: dict[str, None] = {}
        #: Whether the target is text, once a batch has shown that.
        self._has_classes: bool | None = None

    def kept(self, batch: Batch) -> Any:
        source, X, place = self._source, batch.X, batch.place
        kept = np.ones(X.shape[0], bool) ^ batch.lacking
        has_vectors = kept.copy()
        if X.dtype.kind == "f" and not np.isfinite(X.data if sp.issparse(X) else X).all():
            rows, columns = _where(X, np.isinf)
            if rows.size:
                raise source.error(
                    f"{place(rows[0])}, {column_title(self._names, columns[0])}: the value is "
                    f"infinite. Correct it{_or_drop(source, self._names, columns[0])}."
                )
            rows, columns = _where(X, np.isnan)
            if self._policy == "error":
                raise source.error(
                    f"{place(rows[0])}, {column_title(self._names, columns[0])}: a value is "
                    "missing. Pass --missing drop to leave out such rows, or --missing mean to "
                    "put in the column's mean."
                )
            kept[rows] &= self._policy == "mean"
        for role in ("target", "weight", "offset"):
            title, column = f"the {role}", getattr(batch, role)
            if column is None:
                continue
            if column.ndim == 2:  # a gap in one of several targets is no fault, and drops no row
                if (bad := np.isinf(column).any(axis=1) & kept).any():
                    raise source.error(f"{place(bad.argmax())}: a target is infinite.")
                continue
            if column.dtype != object:
                bad = (np.isinf(column) | ((column < 0) & (role == "weight"))) & kept
                if bad.any():
                    row = bad.argmax()
                    cause = "infinite" if np.isinf(column[row]) else f"negative ({column[row]:g})"
                    raise source.error(f"{place(row)}: {title} is {cause}.")
            if role != "target" or source.options.target_required:
                has_vectors &= ~absent(column)
            gaps = absent(column) & kept
            if not gaps.any():
                continue
            if role == "target" and not source.options.target_required:
                self.unscored = self.unscored or place(gaps.argmax())
            elif self._policy == "error":
                raise source.error(
                    f"{place(gaps.argmax())}: {title} is missing. Pass --missing drop to leave "
                    "out such rows."
                )
            else:
                kept &= ~gaps
        self._screen_marks(batch, kept)
        self._check_target(batch, kept)
        self._may_be_filled |= bool(has_vectors.any())
        if not kept.all():
            self._first_dropped = self._first_dropped or place(int(kept.argmin()))
            self.dropped += int((~kept).sum())
        return kept

    def _check_target(self, batch: Batch, kept: Mask) -> None:
        """Several files are each read alone, and may disagree."""
        if batch.target is None or batch.target.ndim == 2:
            return
        if not (known := kept & ~absent(batch.target)).any():
            return
        is_text = batch.target.dtype == object
        if self._has_classes not in (None, is_text):
            kinds = ("a number", "text") if self._has_classes else ("text", "a number")
            raise self._source.error(
                f"{batch.place(int(known.argmax()))}: the target is {kinds[0]}, but in the files "
                f"before it is {kinds[1]}."
            )
        self._has_classes = is_text

    def _screen_marks(self, batch: Batch, kept: Mask) -> None:
        """Refuse an unknown part or event, and take the rows that lack a mark out of `kept`."""
        split, source = batch.marks.get("split"), self._source
        if split is not None and (fault := unknown_part(split, kept, batch.place)):
            raise source.error(fault)
        for mark in (
            mark for mark in batch.marks if mark in NEEDED and not source.options.prepared
        ):
            if not (gaps := absent(as_groups(batch.marks[mark])) & kept).any():
                continue
            if self._policy == "error":
                raise source.error(
                    f"{batch.place(int(gaps.argmax()))}: the {NEEDED[mark]} is missing. Give it "
                    "one, or pass --missing drop to leave out such rows."
                )
            kept &= ~gaps
            self._lacking_mark = mark
        if "event" in batch.marks and not source.options.prepared:
            cells = as_events(batch.marks["event"])
            self._events |= dict.fromkeys(cells[kept].tolist())
            if len(self._events) > 2:
                first, second, third, *_ = self._events
                raise source.error(
                    f"{batch.place(int(((cells == third) & kept).argmax()))}: --event needs two "
                    f"values, but has {third!r} beside {first!r} and {second!r}."
                )

    def report(self, rows: int) -> None:
        if self.dropped and not rows:
            cure = "Pass --missing mean"
            if self._lacking_mark:
                cure = f"See that --{self._lacking_mark} names the right column"
            elif not self._may_be_filled:
                cure = (
                    "None has its target, weight and offset: see that those are the right columns"
                )
            elif self._source.options.prepared is None:
                cure = "Leave out the emptiest columns with --drop, or pass --missing mean"
            raise self._source.error(
                f"all {self.dropped:,} rows have a missing value, so none is left. {cure}."
            )
        if self.dropped:
            mark = NEEDED.get(self._lacking_mark)
            what = f"target, weight or {mark}" if mark else "target or weight"
            what = "value" if self._policy == "drop" else what
            self._source.note(
                f"dropped {self.dropped:,} of {rows + self.dropped:,} rows for a missing {what}, "
                f"the first at {self._first_dropped}."
            )
        if self.unscored:
            self._source.note(f"the target is missing at {self.unscored}, so it is not used.")


def column_sums(X: Block) -> Vector:
    """Without the gaps."""
    if sp.issparse(X):
        return np.bincount(X.indices, np.nan_to_num(X.data), X.shape[1]).astype(np.float64)
    sums = np.sum(X, axis=0, dtype=np.float64)
    return np.asarray(np.nansum(X, axis=0, dtype=np.float64) if np.isnan(sums).any() else sums)


class Means:
    """A model's means, or else the mean of what each column has. Unstored zeros count."""

    def __init__(self, known: Vector | None) -> None:
        self._known, self.are_known, self._rows = known, known is not None, 0
        self._sums: Any = 0.0
        self._gaps: Any = 0

    def add(self, X: Block, sums: Vector | None = None) -> None:
        """With its `column_sums`, X needs only its gaps."""
        self._gaps += np.bincount(_where(X, np.isnan)[1], minlength=X.shape[1])
        self._rows += X.shape[0]
        if not self.are_known:
            self._sums += column_sums(X) if sums is None else sums

    def report(self, source: Input, names: Sequence[str] | None) -> Vector:
        """The means, once all the rows have been added."""
        emptiest = self._gaps.size and column_title(names, int(self._gaps.argmax()))
        if self._known is None:
            if (self._gaps == self._rows).any():
                cure = _or_drop(source, names, int(self._gaps.argmax()))
                raise source.error(
                    f"{emptiest} has no value at all, and so no mean. Fill it{cure}."
                )
            self._known = self._sums / (self._rows - self._gaps)
        if self._gaps.any():
            whose = "the model's training" if self.are_known else "this file's column"
            source.note(
                f"put {whose} means in place of {self._gaps.sum():,} missing value(s) in "
                f"{np.count_nonzero(self._gaps):,} column(s), most of them in {emptiest}."
            )
        if self._gaps.any() and source.options.prepared and not self.are_known:
            source.alert(
                "the model is from a version that kept no training means, so a prediction depends "
                "on the other rows of this file. Fit it again, to mend that."
            )
        return self._known

    def fill(self, X: Block) -> Block:
        assert self._known is not None
        values = X.data if sp.issparse(X) else X
        if (gaps := np.isnan(values)).any():
            X = X if values.flags.writeable else X.copy()
            (X.data if sp.issparse(X) else X)[gaps] = self._known[_where(X, np.isnan)[1]]
        return X
