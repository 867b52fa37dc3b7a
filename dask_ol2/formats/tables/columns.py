"""Which column plays which part: feature, target, weight or row label."""

import difflib
import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from dask_ol2.datasets.preparation import PLAIN, Preparation
from dask_ol2.errors import DataError, listed, quoted
from dask_ol2.formats.tables.table import MOST_KEYS, ROLES, ROW_NAMES, Batch, Input, Table

#: How many names are searched for near ones. It keeps a refusal quick.
SUGGESTED_AMONG = 50_000
#: So many names are looked for one by one. An index of a million names takes much memory.
SCANS = 6
#: The columns by which PLINK's files say who a sample is.
PLINK_IDS = "FID", "#FID", "IID", "#IID", "SID", "PAT", "MAT"
#: What pandas calls an index column that it has read back as data.
PANDAS_INDEX = re.compile(r"Unnamed: 0(\.\d+)?|__index_level_\d+__")


def folded(name: str) -> str:
    """A name without what people vary by accident: letter case, spaces and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def list_name(name: str) -> str:
    """The name of the list column that a feature such as pcs[3] comes from, or else ""."""
    stem, _, position = name.rpartition("[")
    return stem if position[:-1].isdigit() and position.endswith("]") else ""


def numbered(count: int) -> list[str]:
    return [f"x{k}" for k in range(1, count + 1)]


def ranged(text: str, names: Sequence[str]) -> list[str]:
    """The names from one to a later one, if the text is those two with a hyphen between."""
    keys = list(map(folded, names)) if "-" in text else []
    for k in (k for k, letter in enumerate(text) if letter == "-"):
        first, last = folded(text[:k]), folded(text[k + 1 :])
        if first in keys and last in keys[keys.index(first) :]:
            return list(names[keys.index(first) : keys.index(last, keys.index(first)) + 1])
    return []


class Names:
    def __init__(self, source: Input, names: Sequence[str], unit: str = "column") -> None:
        self._source, self._names, self._unit = source, names, unit
        self._asked = 0

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self._names):
            places.setdefault(folded(name), []).append(place)
        return places

    @cached_property
    def _unique(self) -> dict[str, int]:
        counts = Counter(self._names)
        return {name: place for place, name in enumerate(self._names) if counts[name] == 1}

    @cached_property
    def _elements(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self._names):
            if stem := list_name(name):
                places.setdefault(folded(stem), []).append(place)
        return places

    def all(self, name: str) -> list[int]:
        """The places with just this name or, failing those, with one that folds to the same."""
        self._asked, key = self._asked + 1, folded(name)
        if self._asked <= SCANS:
            exact = [place for place, other in enumerate(self._names) if other == name]
            return exact or [k for k, other in enumerate(self._names) if folded(other) == key]
        if name in self._unique:
            return [self._unique[name]]
        near = self._places.get(key, [])
        return [place for place in near if self._names[place] == name] or near

    def one(self, name: str, flag: str) -> int:
        places = self.all(name)
        if not places:
            raise self.unknown(name, flag)
        if places[1:]:
            found = ", ".join(f"{quoted(self._names[k])} (number {k + 1})" for k in places[:5])
            raise self._source.error(
                f"{flag} {quoted(name)} fits more than one {self._unit}: {found}. Give its exact "
                "name, or rename the duplicates."
            )
        return places[0]

    def parted(self, names: Iterable[str]) -> list[str]:
        """A name with commas is a list, and PC1-PC10 a range, unless it is a name as it stands."""
        elsewhere, found = self._source.elsewhere, []
        others = set(map(folded, elsewhere))

        def is_name(name: str) -> bool:
            return bool(self.all(name) or folded(name) in others)

        for name in names:
            whole = "," not in name or is_name(name)
            for part in [name] if whole else filter(None, map(str.strip, name.split(","))):
                may_be_range = "-" in part and not is_name(part)
                within = may_be_range and (ranged(part, self._names) or ranged(part, elsewhere))
                found += within or [part]
        return found

    def each(self, names: Iterable[str], flag: str) -> Iterator[int]:
        """The places of the named columns. A name that is not here must be in the other file.

        The name of a column of lists stands for all its elements.
        """
        source = self._source
        others = {folded(each) for name in source.elsewhere for each in (name, list_name(name))}
        for name in self.parted(names):
            places = self.all(name) or self._elements.get(folded(name), [])
            if not (places or source.of_covariates or folded(name) in others):
                raise self.unknown(name, flag)
            yield from places

    def unknown(self, name: str, flag: str) -> DataError:
        known = {folded(other): other for other in self._names[:SUGGESTED_AMONG]}
        near = [known[key] for key in difflib.get_close_matches(folded(name), known)]
        hint = f"The nearest: {listed(near)}" if near else f"It has {listed(self._names, 8)}"
        return self._source.error(f"there is no {self._unit} {quoted(name)} for {flag}. {hint}.")


@dataclass(frozen=True)
class Selection:
    """Positions among the input's columns."""

    features: list[int]
    names: list[str]
    target: int | None = None
    weight: int | None = None
    labels: int | None = None
    offset: int | None = None
    #: The features that a flag, or a model, says are categories.
    coded: Collection[int] = ()
    #: Columns that may hold the ids for a join, with their names.
    keys: dict[int, str] = field(default_factory=dict)
    target_name: str | None = None
    label_name: str | None = None
    preparation: Preparation = PLAIN
    #: A model's columns that are left unread.
    omitted: Sequence[str] = ()
    #: The columns of --group and --split, by those two names.
    marks: dict[str, int] = field(default_factory=dict)
    #: In place of `target`, where several are asked for.
    targets: Sequence[int] = ()

    @property
    def vectors(self) -> list[int]:
        """The columns that have one of the `ROLES`."""
        return [*(k for role in ROLES if (k := getattr(self, role)) is not None), *self.targets]

    def table(
        self,
        batches: Iterator[Batch],
        texts: Collection[int],
        rows: int | None,
        typed: Collection[int] = (),
    ) -> Table:
        """`texts` are the columns that the batches give as text. For `typed`, see `Table`."""
        places = [k for k, column in enumerate(self.features) if column in texts] if texts else []
        return Table(
            batches,
            self.names,
            self.target_name,
            rows,
            places,
            {self.names[k] for k in places if self.features[k] in self.coded},
            list(self.keys.values()),
            self.label_name,
            preparation=self.preparation,
            omitted=self.omitted,
            typed={self.names[k] for k in places if self.features[k] in typed},
        )


@dataclass(frozen=True)
class _Header:
    source: Input
    names: Sequence[str]
    lookup: Names
    #: Columns of row labels, those that may be features, and those that are only if asked for.
    index: Sequence[int]
    free: list[int]
    beside: range
    named: bool

    def places(self, *names: str | None) -> list[int]:
        return [place for name in names if name for place in self.lookup.all(name)]

    @cached_property
    def marks(self) -> dict[str, int]:
        """The marks that are here. Where there are several files, any of them may have one."""
        options = self.source.options
        is_alone = not (options.files or self.source.of_covariates or options.features == ())
        return {
            mark: self.lookup.one(name, f"--{mark}")
            for mark, name in options.marks.items()
            if (is_alone and options.needs_mark(mark)) or self.lookup.all(name)
        }

    @cached_property
    def vectors(self) -> dict[str, int]:
        """Those of a cohort's second file, either of which may have its weight or its offset."""
        names = {role: getattr(self.source.options, role) for role in ("weight", "offset")}
        here = {role: name for role, name in names.items() if name and self.lookup.all(name)}
        return {role: self.lookup.one(name, f"--{role}") for role, name in here.items()}

    def targets(self, name: str | None, required: bool) -> list[int]:
        """The columns of a list or a range of targets. Empty where the name is that of one."""
        options, lookup = self.source.options, self.lookup
        if options.known_targets and name == options.known_target:
            here = filter(lookup.all, options.known_targets)
            return [lookup.one(each, "the model's target") for each in here]
        if not (name and required) or (parts := lookup.parted([name])) == [name]:
            return []
        places = [lookup.one(part, "--target") for part in parts]
        for place in (place for at, place in enumerate(places) if place in places[:at]):
            raise self.source.error(f"--target {quoted(self.names[place])} is given twice.")
        if len(places) < 2:
            raise lookup.unknown(name, "--target")
        return places

    def title(self, place: int) -> str:
        unnamed = place in self.index and self.names[place] == f"x{place + 1}"
        return (
            ROW_NAMES if unnamed or PANDAS_INDEX.fullmatch(self.names[place]) else self.names[place]
        )

    def described(self, chosen: Selection, spare: Iterable[int], **facts: Any) -> Selection:
        """The selection, with its columns' names filled in. `spare` columns may serve as keys."""
        options, names, labels = self.source.options, self.names, chosen.labels
        spare = [
            k for k in dict.fromkeys(spare) if k not in (labels, chosen.target, *chosen.targets)
        ]
        asked = self.places(options.join)
        keys = {k: self.title(k) for at, k in enumerate(spare) if at < MOST_KEYS or k in asked}
        title = None if labels is None else self.title(labels)
        if labels is not None and labels in self.places(options.id):
            title = names[labels]
        facts |= {"has_index": title == ROW_NAMES, "layer": options.layer}
        title = None if title == ROW_NAMES else title
        coded = set(self.lookup.each(options.categorical, "--categorical"))
        unused = coded - {*chosen.features, *self.beside}
        if unused and not self.source.of_covariates:
            raise self.source.error(f"--categorical {quoted(names[min(unused)])} is no feature.")
        if options.prepared and options.prepared.levels:
            known = zip(chosen.features, chosen.names, strict=True)
            coded = {k for k, name in known if name in options.prepared.levels}
        offset = None if chosen.offset is None else names[chosen.offset]
        facts["targets"] = [names[place] for place in chosen.targets] or ()
        facts["marks"] = {mark: names[place] for mark, place in self.marks.items()}
        return replace(
            chosen,
            marks=self.marks,
            keys=keys,
            coded=coded.intersection(chosen.features) if coded else coded,
            target_name=None if chosen.target is None else names[chosen.target],
            label_name=title,
            preparation=Preparation(id=title, offset=offset, **facts),
        )


def select(
    source: Input,
    names: Sequence[str],
    *,
    index: Sequence[int] = (),
    blank: Collection[int] = (),
    annotations: int = 0,
    named: bool = True,
) -> Selection:
    """Apply the options to an input's columns.

    `index` are columns of row labels, and `blank` ones hold nothing. The last `annotations` are
    features only as covariates. `named` is false if `names` only number the columns.
    """
    options, width = source.options, len(names) - annotations
    if source.of_covariates and not named:
        names = [f"covariate{k + 1}" for k in range(len(names))]
    if source.of_cohort and not named and len(names) > 1:
        ids = ["FID", "IID"][len(names) == 2 :]
        names = [*ids, *names[len(ids) :]]
    lookup = Names(source, names, "row" if options.transpose else "column")
    free = [k for k in range(width) if k not in blank and k not in index]
    header = _Header(source, names, lookup, index, free, range(width, len(names)), named)
    if source.of_covariates:
        return _covariates_alone(header)
    return _target_alone(header) if options.features == () else _data(header)


def _claims(header: _Header) -> tuple[dict[str, int], dict[int, str], list[int]]:
    """The column of each flag that names one, the flag of each non-feature, and `targets`."""
    source, lookup, options = header.source, header.lookup, header.source.options
    roles: dict[str, int] = {}
    # Columns with no names, and just as many as the model has, are all features.
    bare = not header.named and len(header.free) == len(options.features or ())
    targets = header.targets(options.target, options.target_required)
    targets *= options.target_required or not bare
    for flag, name, required in (
        ("--target", None if targets else options.target, options.target_required),
        ("--weight", options.weight, True),
        ("--id", options.id, options.id_required),
        ("--offset", options.offset or (options.prepared or PLAIN).offset, bool(options.offset)),
    ):
        if name is not None and (required or (lookup.all(name) and not bare)):
            roles[flag] = lookup.one(name, flag)
    taken: dict[int, str] = {}
    dropped = [("--drop", place) for place in lookup.each(options.drop, "--drop")]
    for flag, place in (*roles.items(), *(("--target", k) for k in targets), *dropped):
        if taken.setdefault(place, flag) != flag:
            name = quoted(header.names[place])
            raise source.error(f"{name} is given to {flag} and to {taken[place]}.")
    for mark, place in header.marks.items():
        # Row labels may well be groups too, such as the patient that each sample came from.
        if taken.setdefault(place, f"--{mark}") not in (f"--{mark}", "--id", "--drop"):
            name = quoted(header.names[place])
            raise source.error(f"{name} is given to --{mark} and to {taken[place]}.")
    return roles, taken, targets


def _data(header: _Header) -> Selection:
    source, names, options = header.source, header.names, header.source.options
    roles, taken, targets = _claims(header)
    spare = [k for k in header.index if taken.get(k) in (None, "--group", "--strata")]
    labels = roles["--id"] if "--id" in roles else spare.pop(0) if spare else None
    if idle := [names[k] for k in spare if k not in taken]:
        source.note(f"left out the index column(s) {listed(idle)}.")
    free = [k for k in header.free if k not in taken]
    covariates = list(header.lookup.each(options.covariate, "--covariate"))
    for at, place in enumerate(covariates):
        if place in covariates[:at]:
            raise source.error(f"--covariate {quoted(names[place])} is given twice.")
        if place in taken or place in header.index:
            role = f"is given to {taken[place]}" if place in taken else "labels the rows"
            raise source.error(f"--covariate {quoted(names[place])} {role}, and so is no feature.")
    others: list[int] = []
    if options.features is None:
        features = free + [k for k in covariates if k in header.beside]
        kept, omitted = [names[k] for k in features], []
        _check_distinct(source, kept, features)
    else:
        needed, others = _for_model(header, free)
        features, kept = list(needed.values()), list(needed)
        omitted = [name for name in options.features if name not in needed]
    if not (features or omitted):
        raise source.error(f"no feature is left among its columns: {listed(names)}.")
    dropped = [k for k, flag in taken.items() if flag == "--drop" and k not in header.beside]
    marked = [k for k in header.marks.values() if k not in header.beside]
    spare = [*spare, *dropped, *others, *marked] if options.files else []
    target, weight, offset = map(roles.get, ("--target", "--weight", "--offset"))
    return header.described(
        Selection(features, kept, target, weight, labels, offset, omitted=omitted, targets=targets),
        spare,
        covariates=[names[k] for k in covariates],
        dropped=[names[k] for k in dropped],
    )


def _check_distinct(source: Input, names: list[str], places: list[int]) -> None:
    if len(set(names)) == len(names):
        return
    name = next(name for name, count in Counter(names).items() if count > 1)
    where = [str(place + 1) for place, other in zip(places, names, strict=True) if other == name]
    unit = "rows" if source.options.transpose else "columns"
    raise source.error(
        f"the name {quoted(name)} is a duplicate: {unit} {', '.join(where[:5])} have it. Rename "
        f"them, or leave them all out with --drop {shlex.quote(name)}."
    )


def _for_model(header: _Header, free: list[int]) -> tuple[dict[str, int], list[int]]:
    """The place of each of the model's columns that is to be read, and those foreign to it."""
    source, names, lookup = header.source, header.names, header.lookup
    options, available = source.options, {*free, *header.beside}
    wanted, prepared = options.features or (), options.prepared or PLAIN
    found = {name: [k for k in lookup.all(name) if k in available] for name in wanted}
    # A column with no coefficient may yet hold the ids for a second file.
    keys = set(map(folded, (*source.join_columns, *filter(None, [options.join]))))
    needed = [
        name
        for name in wanted
        if name not in options.unused or (keys and found[name] and folded(name) in keys)
    ]
    absent = [name for name in wanted if not found[name]]
    if absent and not header.named and len(free) == len(wanted):
        source.note("its columns have no names, so they are taken to be in the model's order.")
        in_order = dict(zip(wanted, free, strict=True))
        return {name: in_order[name] for name in needed}, []
    # Without names, there is no telling which columns are the absent ones.
    if lacking := [name for name in absent if not (header.named and name in options.unused)]:
        hint = "" if header.named else f" Its {len(free):,} columns have no names."
        if set(lacking) <= set(prepared.covariates):
            hint = " They are covariates, which --covariate-file can supply."
        raise source.error(
            f"it lacks {len(lacking):,} of the model's {len(wanted):,} features: "
            f"{listed(lacking)}.{hint}"
        )
    places = {name: lookup.one(name, "the model's feature") for name in needed}
    readers = Counter(places.values())
    for name, place in places.items():
        if readers[place] > 1 or (names[place] != name and names[place] in found):
            shared = quoted(names[place])
            raise source.error(f"{shared} fits several features of the model: one is missing.")
    if absent:
        source.note(
            f"it lacks {len(absent):,} of the model's features, which have no coefficient and are "
            f"not needed: {listed(absent)}."
        )
    others = sorted(set(free).difference(*found.values()))
    known = {*prepared.dropped, *prepared.marks.values()}
    if foreign := [names[k] for k in others if names[k] not in known]:
        source.note(f"passed over what the model does not use: {listed(foreign)}.")
    return places, others


def _target_alone(header: _Header) -> Selection:
    """For a target file: the target, and the columns that may name its rows."""
    source, options = header.source, header.source.options
    ids = header.places(options.id)
    keys = ids + header.places(options.join, *PLINK_IDS * source.of_cohort)
    others = [
        k for k in header.free if k not in (*keys, *header.marks.values(), *header.vectors.values())
    ]
    name = options.target or (header.places(options.known_target) and options.known_target)
    target, targets = (
        None,
        header.targets(options.target or options.known_target, bool(options.target)),
    )
    if not (targets or name or len(others) == 1):
        raise source.error(f"choose the target with --target, among {listed(header.names, 8)}.")
    if not targets:
        target = header.lookup.one(name, "--target") if name else others[0]
    for mark, place in header.marks.items():
        if place in (target, *targets):
            name = quoted(header.names[place])
            raise source.error(f"{name} is given to --{mark} and to --target.")
    labels = next((k for k in (*ids, *header.index) if k not in (target, *targets)), None)
    weight, offset = map(header.vectors.get, ("weight", "offset"))
    chosen = Selection([], [], target, weight, labels, offset, targets=targets)
    found = header.described(chosen, [*header.index, *header.free])
    return found if header.named else replace(found, target_name=None)


def _covariates_alone(header: _Header) -> Selection:
    """For a covariate file: all its columns, or those that a flag or a model names."""
    source, names, options = header.source, header.names, header.source.options
    ids, dropped = header.places(options.id), list(header.lookup.each(options.drop, "--drop"))
    others = {*ids, *dropped, *header.places(options.join, options.target, "FID", "#FID")}
    others.update(header.places(*PLINK_IDS * source.of_cohort), header.marks.values())
    others.update(header.vectors.values())
    others.update(header.places(*header.lookup.parted(filter(None, [options.target]))))
    features = list(dict.fromkeys(header.lookup.each(options.covariate, "--covariate")))
    features = features or [k for k in header.free if k not in others]
    kept = [names[k] for k in features]
    if options.features is not None:
        kept = [name for name in options.features if header.lookup.all(name)]
        features = [header.lookup.one(name, "the model's covariate") for name in kept]
        if not kept:
            raise source.error(
                f"it has none of the model's covariates: {listed(options.features)}."
            )
    _check_distinct(source, kept, features)
    weight, offset = map(header.vectors.get, ("weight", "offset"))
    chosen = Selection(
        features, kept, None, weight, next(iter([*ids, *header.index]), None), offset
    )
    spare = [*header.index, *header.free]
    return header.described(chosen, spare, dropped=[names[k] for k in dropped])


def with_declared_codes(source: Input, chosen: Selection, codes: set[int]) -> Selection:
    """`codes` are columns of numbers that the file declares to be categories.

    At prediction it is the model that says which columns have levels.
    """
    if source.options.prepared is not None or not codes:
        return chosen
    if chosen.target in codes:
        source.note(
            f"the target {quoted(chosen.target_name or '')} has categories that are numbers. They "
            "are fitted as classes by --loss logistic, and otherwise as quantities."
        )
    return replace(chosen, coded={*chosen.coded, *codes.intersection(chosen.features)})


def cures_for(source: Input, column: str, *, as_levels: bool, as_target: bool) -> str:
    """The flags that would give a column of text another part. Only those that would work."""
    name, options = shlex.quote(column), source.options
    is_main = not (source.of_covariates or source.is_across)
    cures = [f"--id {name} if it labels the rows"] * (not (options.id or source.of_covariates))
    cures += [f"--drop {name} to leave it out"]
    if as_target and is_main and not (options.target or options.target_file):
        cures += [f"--target {name} to predict it"]
    flagged = (part for each in options.covariate for part in (each, *each.split(",")))
    if folded(column) in map(folded, flagged):  # it can have no other part
        cures = [f"--drop {name} in place of --covariate {name}"]
    if as_levels:
        cures.insert(2, f"--categorical {name} for an indicator of each value")
    return ", ".join(cures[:-1]) + ", or " * (len(cures) > 1) + cures[-1]


def text_target(source: Input, name: str) -> DataError:
    return source.error(
        f"the target {quoted(name)} is not numbers, as each of several targets must be. Fit it on "
        "its own."
    )


def text_columns(
    source: Input, names: Sequence[str], example: str, may_be_target: bool = True
) -> DataError:
    """The refusal of columns that can be no features. `example` says what the first one holds."""
    others = f" The same goes for {listed(names[1:])}." if names[1:] else ""
    if source.options.features:
        advice = "The model needs numbers there."
    else:
        advice = f"Pass {cures_for(source, names[0], as_levels=False, as_target=may_be_target)}."
    return source.error(f"column {quoted(names[0])} holds {example}, not numbers. {advice}{others}")
