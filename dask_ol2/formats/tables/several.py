"""Several files as one table, with the rows of each in turn. Their columns are matched by name."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_ol2.data import blocks
from dask_ol2.data.sources.zarr_dense import read_ahead
from dask_ol2.errors import listed
from dask_ol2.formats.tables.columns import folded
from dask_ol2.formats.tables.table import ROLES, Batch, Format, Input, Table

#: The files whose starts are read at once.
FILES_AT_ONCE = 4


class _Start(NamedTuple):
    """What the start of a file shows."""

    #: With no batches.
    table: Table
    #: Of a store: one row of its matrix, and which of `ROLES` it has.
    sample: Any = None
    roles: frozenset[str] = frozenset()


def _start(reader: Format, source: Input) -> _Start:
    table = reader.read(source)
    bare = replace(table, batches=iter(()))
    if reader.has_untyped_columns or (first := next(table.batches, None)) is None:
        has_labels = table.label_name is not None or table.preparation.has_index
        roles = {"labels": has_labels, "target": table.target_name or table.preparation.targets}
        return _Start(bare, np.empty((0, 0)), frozenset(k for k, has in roles.items() if has))
    roles_had = frozenset(role for role in ROLES if getattr(first, role) is not None)
    return _Start(bare, first.X[:1].copy(), roles_had)


def _as_first(first: Input, names: Sequence[str], other: Input, own: Sequence[str]) -> list[str]:
    """Each of the first file's columns, as another file spells it."""
    spellings, has = {folded(name): name for name in own}, set(own)
    found = [name if name in has else spellings.get(folded(name), name) for name in names]
    if len(found) == len(own) and set(found) == has:
        return found
    lacking = [name for name, spelt in zip(names, found, strict=True) if spelt not in has]
    sides = (first, lacking), (other, [name for name in own if name not in set(found)])
    causes = [f"only {who.location} has {listed(lone)}" for who, lone in sides if lone]
    cause = ", and ".join(causes) or "some are alike but for their letter case"
    raise replace(first, part="").error(f"the files differ in their columns: {cause}.")


def _placed(place: Callable[[int], str], name: str, row: int) -> str:
    return f"{place(row)} of {name}"


@dataclass(frozen=True, repr=False)
class _Rows:
    """Those of one file, in the whole table's columns and format."""

    reader: Format
    source: Input
    #: The table's columns of numbers and of text, as this file spells them.
    numbers: Sequence[str] | None
    texts: Sequence[str]
    dtype: np.dtype[Any]
    sparse: bool
    has_labels: bool

    def __call__(self) -> Iterator[Batch]:
        table = self.reader.read(replace(self.source, texts=self.texts))
        places = {name: k for k, name in enumerate(table.numeric_names or ())}
        order = [places[name] for name in self.numbers or ()]
        texts = {(table.names or ())[place]: k for k, place in enumerate(table.texts)}
        for batch in table.batches:
            X = batch.X if order == sorted(order) else batch.X[:, order]
            yield replace(
                batch,
                X=blocks.converted(X, self.dtype, self.sparse),
                place=partial(_placed, batch.place, str(self.source.location)),
                texts=[batch.texts[texts[name]] for name in self.texts],
                labels=batch.labels if self.has_labels else None,
            )


def _check_alike(sources: Sequence[Input], starts: Sequence[_Start]) -> None:
    first = starts[0]
    for source, own in zip(sources[1:], starts[1:], strict=True):
        pair = f"{sources[0].location} and {source.location}"
        if odd := sorted((own.roles ^ first.roles) - {"labels"}):
            raise source.error(f"only one of {pair} has the {odd[0]}.")
        titles = {folded(each.table.target_name) for each in (first, own) if each.table.target_name}
        if len(titles) > 1:
            raise source.error(f"{pair} differ in their target: {listed(sorted(titles))}.")
        if len({tuple(map(folded, s.table.preparation.targets)) for s in (first, own)}) > 1:
            raise source.error(f"{pair} differ in their targets.")
        facts = [
            (set(s.table.preparation.covariates), s.table.preparation.marks.keys())
            for s in (first, own)
        ]
        if len(facts[0][0]) != len(facts[1][0]) or facts[0][1] != facts[1][1]:
            raise source.error(
                f"{pair} differ in their covariates, --group, --split, --event or --strata."
            )
        is_bare = own.table.names is None
        if is_bare != (first.table.names is None):
            raise source.error(f"only one of {pair} names its columns.")
        if is_bare and own.sample.shape[1] != first.sample.shape[1]:
            raise source.error(f"{pair} differ in their number of columns.")


def one_table(reader: Format, sources: Sequence[Input]) -> Table:
    starts = list(read_ahead(partial(_start, reader), sources, FILES_AT_ONCE))
    _check_alike(sources, starts)
    first, tables = starts[0].table, [start.table for start in starts]
    names, pairs = first.names or (), list(zip(sources, tables, strict=True))
    spelt = [_as_first(sources[0], names, source, own.names or ()) for source, own in pairs]

    def marked(among: Callable[[Table], Any]) -> list[set[int]]:
        """For each file, the places of some of its columns."""
        found = zip(spelt, map(set, map(among, tables)), strict=True)
        return [{k for k, name in enumerate(own) if name in some} for own, some in found]

    each = marked(lambda own: [(own.names or ())[k] for k in own.texts])
    texts = sorted(set().union(*each))
    for source, own in zip(sources, each, strict=True):
        if not reader.has_untyped_columns and (odd := [names[k] for k in texts if k not in own]):
            raise source.error(f"it has numbers in {listed(odd)}, where another file has text.")
    sparse = any(not isinstance(start.sample, np.ndarray) for start in starts)
    form = blocks.common_dtype([start.sample for start in starts], sparse), sparse
    has_labels = all("labels" in start.roles for start in starts)
    numeric = sorted(set(range(len(names))) - set(texts))
    parts = [
        _Rows(reader, source, [own[k] for k in numeric], [own[k] for k in texts], *form, has_labels)
        for source, own in zip(sources, spelt, strict=True)
    ]
    facts = replace(first.preparation, has_index=first.preparation.has_index and has_labels)
    sent = [replace(part, source=part.source.for_workers()) for part in parts]
    return replace(
        first,
        batches=(batch for part in parts for batch in part()),
        parts=sent if reader.has_untyped_columns else (),
        rows=None if first.rows is None else sum(own.rows or 0 for own in tables),
        texts=texts,
        trusted={names[k] for own in marked(lambda own: own.trusted) for k in own},
        label_name=first.label_name if has_labels else None,
        preparation=facts if has_labels else replace(facts, id=None),
    )
