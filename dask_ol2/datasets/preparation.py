"""How a file became a matrix. A dataset keeps it, and a model reads later files by it."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import MISSING, asdict, dataclass, field, fields
from typing import Any, Self

#: A mark is a column of labels that goes with the rows, and is no feature.
MARKS = ("group", "split", "event", "strata")
#: The level of a text column's missing cells.
GAP = "NA"
#: A whole number with a decimal point, such as 250.0. It is the level 250, unless its column also
#: has another spelling of that number.
WHOLE_WITH_POINT = re.compile(r"(-?\d+)\.0+")


def in_order(levels: Collection[str]) -> list[str]:
    """By their values if all are numbers, and otherwise by their spelling."""
    is_numeric = all(re.fullmatch(r"-?\d+(\.\d+)?", level) for level in levels)
    return sorted(levels, key=lambda level: (is_numeric and float(level), level))


def numbered_targets(names: Iterable[str | None]) -> list[str]:
    """Several targets with no names are y1, y2 and so on."""
    return [name or f"y{k + 1}" for k, name in enumerate(names)]


def restore_fields(instance: Any, state: dict[str, Any]) -> None:
    """A dataclass's `__setstate__`. An earlier release's pickle lacks the fields added since.

    The class itself supplies a plain default, but not one that a factory makes.
    """
    makers = {own.name: own.default_factory for own in fields(instance)}
    vars(instance).update({k: make() for k, make in makers.items() if make is not MISSING} | state)


@dataclass
class Join:
    """How a second file's rows were matched. The counts are whole once the data has been read."""

    file: str
    #: The column that was matched on. None if the rows were matched by position.
    key: str | None
    matched: int = 0
    rows: int = 0


@dataclass(frozen=True)
class Preparation:
    """How a file's columns became features. A text column's name stands for all its indicators."""

    levels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    covariates: Sequence[str] = ()
    dropped: Sequence[str] = ()
    id: str | None = None
    offset: str | None = None
    layer: str | None = None
    #: Whether the row labels are an index that had no name, and so may be only row numbers.
    has_index: bool = False
    fills_means: bool = False
    joins: Sequence[Join] = ()
    #: For genotypes: the number of samples in the files, whether controls and cases were written
    #: "1/2" or "0/1", and the number of cases.
    cohort_size: int = 0
    cases: str | None = None
    n_cases: int = 0
    #: Whether a merged cell of a workbook gave its value to all that it covers. Up to version 0.2
    #: it did not. It is recorded only where gaps are learnt from: with levels or means.
    fills_merged: bool = False
    #: The columns of --group, --split, --event and --strata, by those words.
    marks: Mapping[str, str] = field(default_factory=dict)
    #: What a fit found in them: how many "groups", and how many rows of "train", "val" and "test".
    mark_counts: Mapping[str, int] = field(default_factory=dict)
    #: And the values of its --event. The last stands for an event.
    events: Sequence[str] = ()
    #: The names of several targets, and the `cases` of those that have some.
    targets: Sequence[str] = ()
    codings: Mapping[str, str] = field(default_factory=dict)

    __setstate__ = restore_fields

    @property
    def learnt_merged_as_gaps(self) -> bool:
        """Whether a model may owe its coefficients to the gaps that merged cells once left."""
        takes_gaps = self.fills_means or any(GAP in each for each in self.levels.values())
        return takes_gaps and not self.fills_merged

    @property
    def version(self) -> int:
        """The least format that holds it. A reader of format 1 passes over the rest unharmed."""
        if any(WHOLE_WITH_POINT.fullmatch(k) for each in self.levels.values() for k in each):
            return 3  # a reader of format 2 would take 250.0 for 250
        return 2 if self.levels or self.covariates or self.offset is not None else 1

    @property
    def dataset_version(self) -> int:
        """A reader of format 2 would pass over a dataset's marks, and so fit its test rows."""
        return 3 if self.marks or self.targets else self.version

    def expanded(self, columns: Iterable[str]) -> list[str]:
        """The features' names."""
        names: list[str] = []
        for column in columns:
            levels = self.levels.get(column)
            names += [column] if levels is None else (f"{column}={level}" for level in levels)
        return names

    def owners(self, names: Sequence[str]) -> Sequence[str]:
        """The column that each feature comes from."""
        owners = {name: column for column in self.levels for name in self.expanded([column])}
        return [owners.get(name, name) for name in names] if owners else names

    def columns(self, names: Sequence[str]) -> Sequence[str]:
        return list(dict.fromkeys(self.owners(names))) if self.levels else names

    def packed(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value}

    @classmethod
    def unpacked(cls, packed: Any, names: Sequence[str] | None) -> Self:
        """From JSON. `names` are the features', and are needed only with levels."""
        known = {name: value for name, value in _of(dict, packed).items() if name in _CHECKS}
        found = cls(**{name: _CHECKS[name](value) for name, value in known.items()})
        if found.levels:
            columns = found.columns(names or ())
            if found.expanded(columns) != names or not found.levels.keys() <= set(columns):
                raise ValueError("its levels do not fit its feature names")
        return found


def _of(kind: Any, value: Any) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"its preparation has a misplaced {type(value).__name__}")
    return value


def _texts(values: Any) -> list[str]:
    return [_of(str, value) for value in _of(list | tuple, values)]


def _join(packed: Any) -> Join:
    kinds = {"file": str, "key": str | None, "matched": int, "rows": int}
    return Join(*(_of(kind, _of(dict, packed).get(name)) for name, kind in kinds.items()))


_CHECKS: dict[str, Any] = {
    "levels": lambda levels: {name: _texts(each) for name, each in _of(dict, levels).items()},
    **dict.fromkeys(
        ("marks", "codings"), lambda each: {k: _of(str, v) for k, v in _of(dict, each).items()}
    ),
    "mark_counts": lambda counts: {key: _of(int, k) for key, k in _of(dict, counts).items()},
    "joins": lambda joins: list(map(_join, _of(list | tuple, joins))),
    **dict.fromkeys(("covariates", "dropped", "events", "targets"), _texts),
    **dict.fromkeys(("id", "offset", "layer", "cases"), lambda value: _of(str, value)),
    **dict.fromkeys(("cohort_size", "n_cases"), lambda value: _of(int, value)),
    **dict.fromkeys(("has_index", "fills_means", "fills_merged"), lambda value: _of(bool, value)),
}

PLAIN = Preparation()
