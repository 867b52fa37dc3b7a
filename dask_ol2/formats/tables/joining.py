"""A target or covariates from a second file, which is held whole while the data streams past."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import accumulate, chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dask_ol2.arrays import Indices, Mask
from dask_ol2.data import blocks
from dask_ol2.data.sources.base import BLOCK_BYTES
from dask_ol2.datasets.preparation import Join
from dask_ol2.errors import quoted
from dask_ol2.formats.tables.columns import folded, numbered
from dask_ol2.formats.tables.keys import POSITION, Key, Pair, choose, loosely, none_match
from dask_ol2.formats.tables.levels import Levels
from dask_ol2.formats.tables.matrix import as_labels
from dask_ol2.formats.tables.missing import Screen
from dask_ol2.formats.tables.table import (
    MOST_KEYS,
    ROW_NAMES,
    Batch,
    Input,
    Table,
    joined,
    side_by_side,
)

#: The key is chosen on this many of the data's first rows, or on as many as take this much memory.
FIRST_ROWS, FIRST_BYTES = 1000, 4 * BLOCK_BYTES


def _is_asked(source: Input, name: str) -> bool:
    return folded(name) in (folded(source.options.id or ""), folded(source.options.join or ""))


def _plain(cells: Any) -> list[str]:
    return [(cell or "").strip() for cell in cells.to_pylist()]


class Second:
    def __init__(self, source: Input, table: Table) -> None:
        self.source, self.table = source, table
        batches = [batch for batch in table.batches if batch.X.shape[0]]
        if not batches:
            raise source.error("it is empty: there are no rows of data.")
        if source.options.features == () and batches[0].target is None:
            raise source.error("it holds no target. Name its column with --target.")
        self._tops = np.array([0, *accumulate(batch.X.shape[0] for batch in batches)])
        self._places, self.size = [batch.place for batch in batches], int(self._tops[-1])
        self.X = np.vstack([blocks.dense(batch.X) for batch in batches])
        self.target = None if batches[0].target is None else joined([b.target for b in batches])
        self.vectors = {
            role: joined([getattr(batch, role) for batch in batches])
            for role in ("weight", "offset")
            if getattr(batches[0], role) is not None
        }
        self.marks = {mark: joined([b.marks[mark] for b in batches]) for mark in batches[0].marks}
        self.texts = [
            pa.concat_arrays([part.cast(pa.string()) for part in parts])
            for parts in zip(*(batch.texts for batch in batches), strict=True)
        ]
        columns = zip(table.keys, zip(*(batch.keys for batch in batches), strict=True), strict=True)
        self.keys = [self._key(name, parts, False) for name, parts in columns]
        if batches[0].labels is not None:
            name = table.label_name or ROW_NAMES
            self.keys.insert(0, self._key(name, [batch.labels for batch in batches], True))

    def _key(self, name: str, parts: Sequence[Any], is_label: bool) -> Key:
        values = [value for part in parts for value in part.tolist()]
        return Key(name, values, is_label, _is_asked(self.source, name))

    def place(self, row: int) -> str:
        batch = int(self._tops.searchsorted(row, "right")) - 1
        return self._places[batch](int(row - self._tops[batch]))

    @property
    def columns(self) -> list[str]:
        """The file's columns that a flag may have named: those kept, and those dropped."""
        return [*(self.table.names or ()), *self.table.preparation.dropped]

    def has_ids(self, labels: Sequence[str]) -> bool:
        keys = (key for key in self.keys if key.is_id or not (key.is_index or key.is_measure))
        return any(2 * (key.find(labels) >= 0).sum() > len(labels) for key in keys)

    def leave_out_keys(self, pairs: Sequence[Pair]) -> None:
        """What names the rows is no covariate."""
        keys = {pair.other.name for pair in pairs}
        keys |= {key.name for key in self.keys if key.is_automatic or (key.is_id and key.is_whole)}
        keys -= {*self.source.options.covariate, *(self.source.options.features or ())}
        self.table, numbers, texts = _without(self.table, keys)
        self.X, self.texts = self.X[:, numbers], [self.texts[k] for k in texts]
        if not (names := self.table.names):
            raise self.source.error("it has no column left to serve as a covariate.")
        for k, cells in zip(self.table.texts, self.texts, strict=True):
            if names[k] not in self.table.trusted:
                levels = Levels(self.source, names[k], False, names[k] in self.table.typed)
                levels.encode(cells, np.ones(self.size, bool), self.place)
                levels.finish()


def _without(table: Table, names: set[str]) -> tuple[Table, list[int], list[int]]:
    """The description of a table less some columns, and the numbers and texts that it keeps."""
    own = table.names or []
    numbers = [k for k, name in enumerate(table.numeric_names or ()) if name not in names]
    texts = [k for k, place in enumerate(table.texts) if own[place] not in names]
    kept, are_text = [name for name in own if name not in names], {own[k] for k in table.texts}
    places = [k for k, name in enumerate(kept) if name in are_text]
    return replace(table, names=kept, texts=places), numbers, texts


class _Candidate(NamedTuple):
    name: str
    #: Its values in a batch whose first row has this number.
    read: Callable[[Batch, int], list[str]]
    is_label: bool = False
    is_feature: bool = False


def _candidates(source: Input, table: Table, second: Second, first: Batch) -> list[_Candidate]:
    """The row labels, spare and text columns, and others that have a name of the second file's."""
    found, names = [], table.names or ()
    wanted = {folded(key.name) for key in second.keys} | {folded(source.options.join or "")}

    def add(name: str, read: Callable[..., Any], which: Any, **kind: bool) -> None:
        found.append(_Candidate(name, partial(read, which), **kind))

    def numbers(k: int, batch: Batch, _: int) -> list[str]:
        return list(as_labels(blocks.dense(batch.X[:, [k]])[:, 0]))

    def beside(values: Any, batch: Batch, top: int) -> list[str]:
        return list(values[top : top + batch.X.shape[0]])

    if first.labels is not None:
        name = table.label_name or ROW_NAMES
        found.append(_Candidate(name, lambda batch, _: batch.labels.tolist(), is_label=True))
    for k, name in enumerate(table.keys):
        add(name, lambda k, batch, _: batch.keys[k].tolist(), k)
    for k, place in enumerate(table.texts):
        if k < MOST_KEYS or folded(names[place]) in wanted:
            add(names[place], lambda k, batch, _: _plain(batch.texts[k]), k, is_feature=True)
    for k, name in enumerate(table.numeric_names or ()):
        if name.casefold() in wanted:
            add(name, numbers, k, is_feature=True)
    for name, load in table.annotations.items():
        if folded(name) in wanted:
            add(name, beside, as_labels(load()))
    return found


def _first(batches: Iterator[Batch]) -> list[Batch]:
    found: list[Batch] = []
    for batch in batches:
        found += [batch] if batch.X.shape[0] else []
        rows, size = sum(b.X.shape[0] for b in found), sum(blocks.nbytes(b.X) for b in found)
        if rows >= FIRST_ROWS or size >= FIRST_BYTES:
            break
    return found


class _Matcher:
    """Finds each row's partner, and refuses whatever would make that a guess."""

    def __init__(self, source: Input, table: Table, second: Second, first: list[Batch]) -> None:
        self._source, self._second = source, second
        self.candidates = _candidates(source, table, second, first[0])
        tops = list(accumulate((batch.X.shape[0] for batch in first), initial=0))
        self._own = []
        for each in self.candidates:
            values = [v for part in zip(first, tops, strict=False) for v in each.read(*part)]
            is_asked = _is_asked(source, each.name)
            self._own.append(Key(each.name, values[:FIRST_ROWS], each.is_label, is_asked))
        self.pairs = choose(source, second.source, self._own, second.keys)
        if self.pairs and (rows := self.pairs[0].other.repeat()):
            key, places = self.pairs[0].other, " and ".join(map(second.place, rows))
            raise second.source.error(
                f"{places} have the same {key.name}, {quoted(key.values[rows[0]])}. Remove one, "
                f"or pass --join {POSITION} if the two files' rows are in the same order."
            )
        name = str(second.source.location).rstrip("/").rpartition("/")[2]
        self.join = Join(name, self.pairs[0].title if self.pairs else None)
        self._used = np.zeros(second.size, bool)
        #: The rows that were given to a label of another spelling, with that label.
        self._inexact: dict[int, str] = {}

    def rows(self, batch: Batch) -> Indices:
        """Each row's partner in the second file, or −1 where there is none."""
        top, count = self.join.rows, batch.X.shape[0]
        rows = self._by_key(batch, top) if self.pairs else self._by_position(batch, top)
        self.join.rows, self.join.matched = top + count, self.join.matched + int((rows >= 0).sum())
        return rows

    def _by_key(self, batch: Batch, top: int) -> Indices:
        source, second, (pair, *rivals) = self._source, self._second.source, self.pairs
        labels = self.candidates[pair.place].read(batch, top)
        rows = pair.other.find(labels)
        self._settle_spellings(labels, rows, batch)
        for rival in rivals:
            others = rival.other.find(self.candidates[rival.place].read(batch, top))
            if (clash := (rows != others) & (rows >= 0) & (others >= 0)).any():
                raise second.error(
                    f"{quoted(pair.title)} and {quoted(rival.title)} both match it to "
                    f"{source.location}, but give {batch.place(int(clash.argmax()))} there "
                    "different rows. Say which is the id, with --join."
                )
        is_strict = source.options.missing == "error" or pair.own.is_index or pair.other.is_index
        if is_strict and rows.min() < 0:
            row = int(rows.argmin())
            cure = "Pass --missing drop to leave out such rows, or" * (not pair.own.is_index)
            raise second.error(
                f"it has no row labelled {quoted(labels[row])}, for {batch.place(row)} of "
                f"{source.location}. Rows are matched by {quoted(pair.title)}. {cure or 'Pass'} "
                "--join to match them otherwise."
            )
        found = (rows >= 0).nonzero()[0]
        again = np.ones(found.size, bool)
        again[np.unique(rows[found], return_index=True)[1]] = False
        if (again := again | self._used[rows[found]]).any():
            row = int(found[again.argmax()])
            raise source.error(
                f"{batch.place(row)} has the {pair.own.name} {quoted(labels[row])} of an earlier "
                f"row, so both would get one row of {second.location}. Remove one, or pass --join "
                f"{POSITION} if the two files' rows are in the same order."
            )
        self._used[rows[found]] = True
        return rows

    def _settle_spellings(self, labels: list[str], rows: Indices, batch: Batch) -> None:
        """As `Key.find` does within a batch: a row is for the label that has its very spelling."""
        key, second = self.pairs[0].other, self._second
        for k, (label, row) in enumerate(zip(labels, rows.tolist(), strict=True)):
            if row < 0:
                continue
            if key.values[row] != label and self._used[row] and row not in self._inexact:
                rows[k] = -1
            elif key.values[row] != label:
                self._inexact.setdefault(row, label)
            elif row in self._inexact:
                other = quoted(self._inexact[row])
                raise second.source.error(
                    f"{second.place(row)} is for {quoted(label)}, of {batch.place(k)} of "
                    f"{self._source.location}, but was also matched to the earlier {other}. Add a "
                    f"row for {other}: if its values are unknown, leave them empty and pass "
                    "--missing drop."
                )

    @cached_property
    def _witnesses(self) -> list[tuple[_Candidate, Key]]:
        """Columns that both have under one name, and ids that might match further on."""
        if self._source.options.join == POSITION:
            return []
        return [
            (candidate, other)
            for candidate, own in zip(self.candidates, self._own, strict=True)
            for other in self._second.keys
            if not (own.is_index or other.is_index or own.is_measure or other.is_measure)
            if folded(own.name) == folded(other.name) or (own.is_id and not own.is_whole)
        ]

    def _by_position(self, batch: Batch, top: int) -> Indices:
        rows = np.arange(top, top + batch.X.shape[0])
        rows[rows >= self._second.size] = -1
        for candidate, other in self._witnesses if rows.min() >= 0 else ():
            labels = candidate.read(batch, top)
            for row in (other.find(labels) >= 0).nonzero()[0].tolist():
                there = other.values[top + row]
                if there and there != labels[row] and loosely(there) != loosely(labels[row]):
                    raise self._second.source.error(
                        f"its rows are not in the order of {self._source.location}: "
                        f"{self._second.place(top + row)} has {quoted(there)} for "
                        f"{quoted(other.name)}, and {batch.place(row)} there has "
                        f"{quoted(labels[row])}. Name a column of ids with --join, or pass --join "
                        f"{POSITION}."
                    )
        return rows

    def report(self) -> None:
        source, second, join = self._source, self._second, self.join
        if not self.pairs and join.rows != second.size:
            what = "rows" if second.target is None else "targets"
            turn = " or, if the data's rows are the features, pass --transpose"
            may_turn = source.takes("transpose") and not source.options.transpose
            raise second.source.error(
                f"it has {second.size:,} {what}, but {source.location} has {join.rows:,} rows, "
                f"and they share no ids. Name those with --join{turn * may_turn}."
            )
        if not join.matched:
            raise none_match(source, second.source, self.pairs[0])
        if 0 < len(self._inexact) < join.matched:
            row, label = next(iter(self._inexact.items()))
            second.source.note(
                f"{len(self._inexact):,} of its ids are matched though they are spelt otherwise in "
                f"the data, such as {quoted(self.pairs[0].other.values[row])} to {quoted(label)}."
            )
        if join.matched < join.rows:
            second.source.note(f"{join.rows - join.matched:,} of the data's rows are not in it.")
        if join.matched < second.size:
            second.source.note(f"{second.size - join.matched:,} of its rows are not in the data.")


def _taken(second: Second, rows: Indices, lacking: Mask, marks: Collection[str]) -> Batch:
    """Some rows of the second file, checked now, while an error can still name that file."""
    X, target = second.X[rows], None if second.target is None else second.target[rows]
    present = rows[~lacking]
    Screen(second.source, second.table.numeric_names).kept(
        Batch(
            X[~lacking],
            lambda k: second.place(present[k]),
            target if target is None else target[~lacking],
            marks={mark: second.marks[mark][present] for mark in marks},
        )
    )
    X[lacking] = 0.0
    texts = [cells.take(rows % second.size) for cells in second.texts]
    taken = {mark: second.marks[mark][rows] for mark in marks}
    return Batch(X, second.place, target, texts=texts, marks=taken)


def with_second(source: Input, table: Table, second: Second) -> Table:
    first = _first(table.batches)
    if not first:
        return table
    matcher, has_target = _Matcher(source, table, second, first), second.target is not None
    if has_target and first[0].target is not None:
        source.note("its own target is set aside for that of --target-file.")
    rest, facts = table.batches, table.preparation
    own = [matcher.candidates[pair.place] for pair in matcher.pairs]
    kept = {*(source.options.features or ()), *facts.covariates}
    spent = {each.name for each in own if each.is_feature} - kept
    numbers: list[int] = []
    texts: list[int] = []
    if spent:
        table, numbers, texts = _without(table, spent)
        if not table.names:
            raise source.error(f"no feature is left beside its ids, {quoted(own[0].name)}.")
    relabels = bool(own) and not own[0].is_label and table.label_name is None
    if relabels:
        table = replace(table, label_name=own[0].name)
        facts = replace(facts, id=own[0].name, has_index=False)
    facts = replace(facts, joins=[*facts.joins, matcher.join], dropped=[*facts.dropped, *spent])
    # A mark that several files have is taken from the first of them.
    offered = second.table.preparation.marks
    marks = {m: offered[m] for m in source.options.marks if m in offered and m not in facts.marks}
    facts = replace(facts, marks={**facts.marks, **marks})

    def batches() -> Iterator[Batch]:
        for batch in chain((first.pop(0) for _ in range(len(first))), rest):
            if not batch.X.shape[0]:
                continue
            labels = batch.labels
            if relabels:
                labels = np.array(own[0].read(batch, matcher.join.rows), object)
            rows = matcher.rows(batch)
            if rows.min() < 0 and not matcher.pairs:
                continue  # it is counted, for the refusal
            more = _taken(second, rows, rows < 0, marks)
            if spent:
                batch = replace(batch, X=batch.X[:, numbers], texts=[batch.texts[k] for k in texts])
            yield replace(
                batch,
                X=side_by_side(batch.X, more.X),
                texts=[*batch.texts, *more.texts],
                target=more.target if has_target else batch.target,
                labels=labels,
                marks={**batch.marks, **more.marks},
                lacking=(rows < 0) | batch.lacking,
            )
        matcher.report()

    if has_target:
        facts = replace(facts, targets=second.table.preparation.targets)
        return replace(
            table, batches=batches(), target_name=second.table.target_name, preparation=facts
        )
    second.leave_out_keys(matcher.pairs)
    names, added = list(table.names or numbered(first[0].X.shape[1])), second.table.names or []
    if shared := set(added).intersection(names):
        raise second.source.error(
            f"its column {quoted(min(shared))} is in {source.location} too. Remove it from one of "
            "them, or name with --covariate the columns to take from this one."
        )
    facts = replace(
        facts,
        covariates=[*facts.covariates, *added],
        dropped=[*facts.dropped, *second.table.preparation.dropped],
    )
    return replace(
        table,
        batches=batches(),
        names=[*names, *added],
        texts=[*table.texts, *(len(names) + k for k in second.table.texts)],
        trusted={*table.trusted, *added},
        typed={*table.typed, *second.table.typed},
        preparation=facts,
    )
