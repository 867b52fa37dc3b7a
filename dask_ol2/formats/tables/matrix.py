"""A matrix of known shape, with whatever describes its rows and columns, as a table."""

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from dask_ol2.arrays import Block
from dask_ol2.datasets.preparation import PLAIN, Preparation
from dask_ol2.errors import quoted
from dask_ol2.formats.options import LISTS, ReadOptions
from dask_ol2.formats.tables.columns import (
    Selection,
    folded,
    numbered,
    ranged,
    select,
    text_columns,
    text_target,
    with_declared_codes,
)
from dask_ol2.formats.tables.table import (
    MAX_FEATURES,
    ROLES,
    Batch,
    Column,
    Counted,
    Input,
    Table,
    side_by_side,
)

#: A matrix with no names has its columns numbered, for flags to name, up to so many.
MAX_NUMBERED = 10**7


def as_labels(values: Column) -> Column:
    def label(value: Any) -> str:
        whole = isinstance(value, float) and value.is_integer()
        return "" if value is None or value != value else str(int(value) if whole else value)

    return np.array([label(value) for value in values.tolist()], dtype=object)


@dataclass(frozen=True)
class Matrix:
    shape: tuple[int, int]
    #: Gives bands of whole rows, once.
    bands: Callable[[], Iterator[Block]]
    names: Sequence[str] | None = None
    #: Loaders of columns that lie beside the matrix, which flags may name.
    annotations: Mapping[str, Callable[[], Column]] = field(default_factory=dict)
    #: The true content of columns that the matrix cannot hold, as they are text.
    overrides: Mapping[str, Column] = field(default_factory=dict)
    #: Gives whether the file declares an annotation to be categories, though they may be numbers.
    is_categorical: Callable[[str], bool] = lambda name: False
    #: What serves if no flag names another column. Each is a `Column`, or slices to one.
    target: Any = None
    weight: Any = None
    labels: Any = None
    offset: Any = None
    #: Likewise for --group and --split, by those two names.
    marks: Mapping[str, Any] = field(default_factory=dict)
    target_name: str | None = None
    label_name: str | None = None
    #: Each row's line number, in a text file.
    lines: Any = None
    #: Of a dataset. The bands have one column for each that has levels, which holds their codes.
    preparation: Preparation = PLAIN
    #: By place, once it is resolved: chosen columns that are not in the bands, levels, and text.
    _outside: Mapping[int, Column] = field(default_factory=dict)
    _levels: Mapping[int, Sequence[str]] = field(default_factory=dict)
    _texts: Set[int] = frozenset()

    def _options(self, source: Input) -> ReadOptions:
        """The input's options, without those that the matrix itself already satisfies."""
        options, p = source.options, self.shape[1]
        name = ",".join(self.preparation.targets) or self.target_name or "y"
        own = folded(options.target or "") == folded(name)
        if self.target is not None and (own or not options.target_required):
            options = replace(options, target=None)
        if self.label_name and folded(options.id or "") == folded(self.label_name):
            is_column = options.id in self.annotations or options.id in (self.names or ())
            options = options if is_column else replace(options, id=None)
        if self.offset is not None:
            own = folded(options.offset or "") == folded(self.preparation.offset or "")
            options = replace(options, offset=None) if own else options
        if self.names is None and options.expected_features == p:  # no column is to spare
            options = replace(
                options,
                target=options.target if options.target_required else None,
                id=options.id if options.id_required else None,
            )
        return options

    def _with_own_marks(self, options: ReadOptions) -> tuple["Matrix", ReadOptions]:
        """The matrix with the marks that it can supply itself, and the options without those.

        A dataset's stored mark serves unless a flag names another column. Row labels can be groups.
        """
        marks, titles = dict(self.marks), dict(self.preparation.marks)
        for mark, name in options.marks.items():
            is_column = name in self.annotations or name in (self.names or ())
            is_labels = mark == "group" and folded(name) == folded(self.label_name or "")
            if mark in marks and folded(name) == folded(titles[mark]):
                options = options.without_mark(mark)
            elif is_labels and self.labels is not None and not is_column:
                marks[mark], titles[mark] = self.labels, str(self.label_name)
                options = options.without_mark(mark)
            elif mark in marks:
                del marks[mark], titles[mark]
        preparation = replace(self.preparation, marks=titles)
        return replace(self, marks=marks, preparation=preparation), options

    def _check_shape(self, source: Input) -> None:
        (n, p), most = self.shape, source.options.most_features
        if not n or not p:
            raise source.error(f"it is empty: its shape is {n} × {p}.")
        if p > MAX_FEATURES:
            raise source.error(f"it has {p:,} features, past the limit of {MAX_FEATURES:,}.")
        if most is not None and p > most:
            raise source.error(
                f"it is {p:,} features wide, and this machine has the memory to fit {most:,}. If "
                "few of them are ever used, number those from 1."
            )

    def resolved(self, source: Input) -> tuple["Matrix", Selection | None]:
        """The matrix with the vectors that flags name, and the choice of columns, if any."""
        self._check_shape(source)
        matrix, options = self._with_own_marks(self._options(source))
        return matrix._resolved(source, options)

    def _resolved(self, source: Input, options: ReadOptions) -> tuple["Matrix", Selection | None]:
        p = self.shape[1]
        if options.features == () and options.target is None and self.target is not None:
            return self, Selection([], [])
        roles = options.target, options.id, options.weight, options.offset, *options.marks.values()
        roles += (*options.target_words, *ranged(options.target or "", list(self.annotations)))
        flagged = any(roles) or any(getattr(options, name) for name in LISTS)
        if (
            self.names is None
            and not (flagged or source.of_covariates)
            and options.features is None
        ):
            return self, None
        if self.names is None and p > MAX_NUMBERED:
            raise source.error(f"flags cannot name a column among more than {MAX_NUMBERED:,}.")
        names, beside = list(self.names or numbered(p)), list(self.annotations)
        # An annotation comes before a feature of the same name.
        hidden = {name for name in roles if name in beside}
        shown = [f"{name}\0" if name in hidden else name for name in names]
        beside = [name for name in beside if name in hidden or name not in names]
        if options.features and hidden:
            masked = (f"{name}\0" if name in hidden else name for name in options.features)
            options = replace(options, features=tuple(masked), unused=options.unused - hidden)
        chosen = select(
            replace(source, options=options),
            shown + beside,
            annotations=len(beside),
            named=self.names is not None,
        )
        names += beside
        outside = {
            k: self.annotations[names[k]]() if k >= p else self.overrides[names[k]]
            for k in (*chosen.vectors, *chosen.marks.values(), *chosen.features)
            if k >= p or names[k] in self.overrides
        }
        levels = {k: own for k in range(p) if (own := self.preparation.levels.get(names[k]))}
        texts = {*levels, *(k for k, values in outside.items() if values.dtype == object)}
        for role in "weight", "offset":
            if (place := getattr(chosen, role)) in texts:
                raise source.error(f"--{role} {quoted(names[place])} holds text, not numbers.")
        for place in texts.intersection(chosen.targets):
            raise text_target(source, names[place])
        texts = texts.intersection(chosen.features) if texts else texts
        if options.features and (odd := sorted(texts.difference(chosen.coded))):
            raise text_columns(source, [names[k] for k in odd], "text")
        numeric = (k for k, values in outside.items() if k >= p and values.dtype != object)
        codes = {k for k in numeric if self.is_categorical(names[k])}
        chosen = with_declared_codes(source, chosen, codes)
        chosen = replace(
            chosen,
            names=[name.removesuffix("\0") for name in chosen.names],
            coded={*chosen.coded, *texts.intersection(levels)},
            keys={
                k: name
                for k, name in chosen.keys.items()
                if k < p and names[k] not in self.overrides
            },
        )
        return replace(
            self, _outside=outside, _levels=levels, _texts={*texts, *chosen.coded}
        ), chosen

    def is_whole(self, chosen: Selection | None) -> bool:
        """Whether the features are the bands as they stand, and no vector is among those."""
        if chosen is None:
            return True
        is_plain = self._texts == self._levels.keys() and self._outside.keys().isdisjoint(
            chosen.features
        )
        return is_plain and chosen.features == list(range(self.shape[1]))

    def vector(self, chosen: Selection | None, role: str) -> Any:
        """What serves for a role, unless that is a column of the bands."""
        if role == "target" and chosen and chosen.targets:
            if not self._outside.keys() >= set(chosen.targets):
                return None
            return np.array([self._outside[k] for k in chosen.targets], np.float64).T
        place = getattr(chosen, role, None)
        values = getattr(self, role) if place is None else self._outside.get(place)
        is_raw = role == "labels" and place is not None and values is not None
        return as_labels(values) if is_raw else values

    def mark_vectors(self, chosen: Selection | None) -> dict[str, Any]:
        """The marks, but for those that are columns of the bands."""
        places = chosen.marks.items() if chosen else ()
        named = {mark: as_labels(self._outside[k]) for mark, k in places if k in self._outside}
        return {**self.marks, **named}

    def table(self, source: Input) -> Table:
        matrix, chosen = self.resolved(source)
        return matrix.chosen_table(source, chosen)

    def chosen_table(self, source: Input, chosen: Selection | None) -> Table:
        """The chosen columns as a table. The matrix must come from `resolved`."""
        batches = self._batches(chosen, "sample" if source.options.transpose else "row")
        table = Table(batches, None, rows=self.shape[0])
        if chosen is not None:
            # Overrides come from a text table, which has no types.
            typed = {k for k in self._texts if k in self._levels or k >= self.shape[1]}
            table = chosen.table(batches, self._texts, self.shape[0], typed)
        old, new = self.preparation, table.preparation
        is_bare = not (source.options.features or source.of_covariates or new.covariates)
        has_own_labels = getattr(chosen, "labels", None) is None
        present = set(table.names or ()) if old.covariates else set()
        return replace(
            table,
            names=None if self.names is None and is_bare and self.is_whole(chosen) else table.names,
            target_name=None if new.targets else table.target_name or self.target_name,
            label_name=self.label_name if has_own_labels else table.label_name,
            annotations=self.annotations,
            has_merged_gaps=old.learnt_merged_as_gaps,
            preparation=replace(
                old,
                levels={},
                covariates=list(
                    dict.fromkeys([*filter(present.__contains__, old.covariates), *new.covariates])
                ),
                dropped=[*old.dropped, *new.dropped],
                id=new.id or old.id,
                offset=new.offset or old.offset,
                targets=new.targets or (() if table.target_name else old.targets),
                marks={**old.marks, **new.marks},
                layer=old.layer or source.options.layer,
                has_index=has_own_labels and self.labels is not None and not self.label_name,
            ),
        )

    def _batches(self, chosen: Selection | None, unit: str) -> Iterator[Batch]:
        whole, top = self.is_whole(chosen) and not self._texts, 0
        features = [] if chosen is None or whole else chosen.features
        texts = [k for k in features if k in self._texts]
        numbers = np.array([k for k in features if k not in self._texts], np.intp)
        borrowed = [k for k in numbers.tolist() if k in self._outside]
        own = ~np.isin(numbers, borrowed)
        order = np.r_[own.nonzero()[0], (~own).nonzero()[0]].argsort()
        vectors = {role: self.vector(chosen, role) for role in ROLES}
        beside = self.mark_vectors(chosen)
        among = {m: k for m, k in (chosen.marks.items() if chosen else ()) if m not in beside}

        def column(band: Block, rows: slice, k: int) -> Column:
            if k in self._outside:
                return self._outside[k][rows]
            values = band[:, [k]]
            values = (values.toarray() if sp.issparse(values) else values)[:, 0]
            return (
                np.array(self._levels[k], object)[values.astype(np.intp)]
                if k in self._levels
                else values
            )

        for band in self.bands():
            band = sp.csr_array(band) if sp.issparse(band) else band
            rows, parts = slice(top, top + band.shape[0]), {}
            for role, values in vectors.items():
                if values is not None:
                    parts[role] = values[rows]
                elif role == "target" and chosen and chosen.targets:
                    parts[role] = np.array([column(band, rows, k) for k in chosen.targets], float).T
                elif (place := getattr(chosen, role, None)) is not None:
                    found = column(band, rows, place)
                    parts[role] = as_labels(found) if role == "labels" else found
            X = band if whole else band[:, numbers[own]]
            if borrowed:
                X = side_by_side(X, np.array([column(band, rows, k) for k in borrowed], float).T)[
                    :, order
                ]
            yield Batch(
                X,
                Counted(top, self.lines, unit),
                texts=[pa.array(as_labels(column(band, rows, k)), pa.string()) for k in texts],
                keys=[as_labels(column(band, rows, k)) for k in (chosen.keys if chosen else ())],
                marks={mark: values[rows] for mark, values in beside.items()}
                | {mark: as_labels(column(band, rows, k)) for mark, k in among.items()},
                **parts,
            )
            top = rows.stop
