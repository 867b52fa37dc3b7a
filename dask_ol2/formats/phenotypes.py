"""A cohort's target and covariates, as a table whose first column has the samples' numbers."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dask_ol2.arrays import Indices, Mask
from dask_ol2.datasets.dataset import Dataset
from dask_ol2.datasets.opening import of_cohort
from dask_ol2.datasets.preparation import GAP, PLAIN, Join, Preparation
from dask_ol2.errors import listed, quoted
from dask_ol2.formats.tables.columns import folded, ranged
from dask_ol2.formats.tables.joining import Second
from dask_ol2.formats.tables.keys import POSITION, Key, Pair, examples
from dask_ol2.formats.tables.levels import level_of
from dask_ol2.formats.tables.marks import NEEDED, as_groups, unknown_part
from dask_ol2.formats.tables.matrix import as_labels
from dask_ol2.formats.tables.missing import absent
from dask_ol2.formats.tables.table import ROW_NUMBER, Batch, Input, Table
from dask_ol2.genotypes.cohort import FAMILY, GAP_CODE, PEDIGREE, PHENOTYPE, SEX, Cohort, as_cases

#: What PLINK writes for a missing category, besides what any table may have.
_NO_CATEGORY = GAP, "NONE", str(GAP_CODE)


class Beside(NamedTuple):
    table: Table
    #: At prediction, which of the table's rows have a true target. None if all do.
    scored: Mask | None


def _pairs(source: Input, cohort: Cohort, second: Second) -> list[Pair]:
    """The ways to match, the surest first."""
    own, asked = Key("IID", cohort.samples.ids, True), source.options.join or source.options.id
    keys = {folded(key.name).lstrip("#"): key for key in second.keys}
    pairs = [(own, key) for key in second.keys if not (key.is_measure or key.is_index)]
    if asked and folded(asked).lstrip("#") not in {*keys, "iid"}:
        flag = "--join" if source.options.join else "--id"
        raise second.source.error(f"{flag} {quoted(asked)} is none of its columns.")
    if named := keys.get(folded(asked or "").lstrip("#")) or keys.get("iid"):
        pairs = [(own, named)]
    if named and named is keys.get("iid") and "fid" in keys:
        # A VCF that PLINK wrote joins the two ids with an underscore.
        has_families = any(cohort.samples.families)
        both = zip(keys["fid"].values, named.values, strict=True)
        other = Key("FID IID", [("_", " ")[has_families].join(pair) for pair in both])
        mine = map(" ".join, zip(cohort.samples.families, own.values, strict=True))
        pairs.insert(0, (Key("FID IID", [pair.strip() for pair in mine]), other))
    found = [Pair(0, mine, other, other.find(mine.values)) for mine, other in pairs]
    if not named:
        found.sort(key=lambda pair: -pair.matches * pair.is_credible)
    if not (good := [pair for pair in found if pair.matches and (named or pair.is_credible)]):
        has = examples(source, own, found[-1 if named else 0].other) if found else "it has no ids"
        raise second.source.error(
            f"it shares no sample ids with the genotypes: {has}. Give it a column IID or, if its "
            f"rows are in their order, pass --join {POSITION}."
        )
    return good


def _rows(source: Input, cohort: Cohort, second: Second) -> tuple[Indices, Join, list[Pair]]:
    """Each sample's row in a second file, or −1."""
    n, name = cohort.X.shape[0], str(second.source.location).rstrip("/").rpartition("/")[2]
    if source.options.join == POSITION:
        if second.size != n:
            raise second.source.error(f"it has {second.size:,} rows, for {n:,} samples.")
        return np.arange(n), Join(name, None, n, n), []
    pair = _pairs(source, cohort, second)[0]
    rows, counts = np.unique(pair.rows[pair.rows >= 0], return_counts=True)
    # As in PLINK, it does not matter what the file says of samples that are not in the cohort.
    labels, repeats = pair.other.values, Counter(pair.other.values)
    if label := next((labels[row] for row in rows.tolist() if repeats[labels[row]] > 1), None):
        twins = [second.place(row) for row, other in enumerate(labels) if other == label]
        places = " and ".join(twins[:2])
        raise second.source.error(f"{places} have the same {pair.other.name}, {quoted(label)}.")
    if counts.max() > 1:
        row = int(rows[counts.argmax()])
        raise second.source.error(
            f"{second.place(row)} has the {pair.other.name} {quoted(pair.other.values[row])}, "
            f"which several samples of {cohort.name} have. Give both FID and IID, or rename them."
        )
    return pair.rows, Join(name, pair.title, pair.matches, n), [pair]


def _check(second: Second, rows: Indices, title: str, values: Any) -> None:
    """Refuse an empty or infinite column now, while the error can still name its own file."""
    rows = rows[rows >= 0]
    if absent(values[rows]).all():
        raise second.source.error(f"{title} has no value for any of the samples.")
    if values.dtype != object and (bad := rows[np.isinf(values[rows])]).size:
        raise second.source.error(f"{second.place(int(bad[0]))}: {title} is infinite.")


def _parted(names: Sequence[str], among: Sequence[str]) -> list[str]:
    parts, known = (
        (part.strip() for name in names for part in name.split(",")),
        {*map(folded, among)},
    )
    return [
        name
        for part in parts
        for name in (folded(part) not in known and ranged(part, among)) or [part]
    ]


def _categories(cells: Iterable[str | None]) -> Any:
    """A column's categories as they are spelt, with None for a gap."""
    return np.array([None if level_of(cell) in _NO_CATEGORY else cell for cell in cells], object)


def _spread(values: Any, rows: Indices) -> Any:
    found = values[rows].astype(object if values.dtype == object else np.float64)
    found[rows < 0] = None if values.dtype == object else np.nan
    return found


def _target(source: Input, cohort: Cohort, second: Second | None) -> tuple[Any, Any, list[Join]]:
    options = source.options
    if second is not None:
        rows, join, _ = _rows(source, cohort, second)
        values: Any = second.target
        values = _categories(values) if values.dtype == object else values
        for name, own in zip(second.table.preparation.targets, values.T, strict=False):
            _check(second, rows, f"the target {quoted(name)}", own)
        if values.ndim == 1:
            _check(second, rows, "the target", values)
        return _spread(values, rows), second.table.target_name, [join]
    if folded(options.target or PHENOTYPE) != folded(PHENOTYPE):
        if options.target_required:
            raise source.error(
                f"it has no column {quoted(options.target or '')}, only genotypes and a "
                f"{PHENOTYPE}. Give the file that has it, with --target-file."
            )
        return None, None, []
    if options.target is None and options.prepared is not None:
        return None, PHENOTYPE, []
    categories = cohort.categories()
    return cohort.phenotypes() if categories is None else categories, PHENOTYPE, []


def _covariates(
    source: Input, cohort: Cohort, second: Second | None
) -> tuple[dict[str, Any], list[Join], list[str]]:
    """The covariates by name, as numbers or as text; their joins; and those that are variants."""
    options, columns, joins = source.options, {}, []
    if second is not None:
        rows, join, pairs = _rows(source, cohort, second)
        second.leave_out_keys(pairs)
        gone = {*map(folded, (*second.table.preparation.dropped, *PEDIGREE))}
        dropped = _parted(options.drop, second.table.preparation.dropped)
        if unknown := [name for name in dropped if folded(name) not in gone]:
            raise second.source.error(f"--drop {listed(unknown)} is none of its columns.")
        numbers, texts, joins = iter(second.X.T), iter(second.texts), [join]
        for k, name in enumerate(second.table.names or ()):
            if k in second.table.texts:
                values = _categories(next(texts).to_pylist())
            else:
                values = next(numbers)
            _check(second, rows, f"column {quoted(name)}", values)
            columns[name] = _spread(values, rows)
    given = _parted(options.covariate, list(columns))
    wanted = list(options.features[options.variants :]) if options.features else given
    have = set(map(folded, columns))
    variants = [name for name in given if folded(name) not in {*have, folded(SEX)}]
    variants = (
        [*{*variants}.intersection(cohort.names or cohort.variants.names())] if variants else []
    )
    wanted = [name for name in wanted if name not in variants]
    if any(folded(name) == folded(SEX) for name in wanted) and folded(SEX) not in have:
        codes = {"1": 1.0, "2": 2.0, "M": 1.0, "F": 2.0}
        columns[SEX] = np.array([codes.get(cell.upper(), np.nan) for cell in cohort.samples.sexes])
        have.add(folded(SEX))
        if SEX in (options.prepared or PLAIN).levels or folded(SEX) in map(
            folded, options.categorical
        ):
            columns[SEX] = np.array([None if v != v else f"{v:g}" for v in columns[SEX]], object)
    if lacking := [name for name in wanted if folded(name) not in have]:
        whose = "the model's covariates" if options.features else "--covariate"
        if second is None:
            raise source.error(
                f"it lacks {whose} {listed(lacking)}, which --covariate-file can supply."
            )
        raise second.source.error(f"it lacks {whose} {listed(lacking)}.")
    categorical = _parted(options.categorical, list(columns))
    if lacking := [name for name in categorical if folded(name) not in have]:
        raise source.error(f"--categorical {listed(lacking)} is none of its covariates.")
    return (
        {name: columns[name] for name in wanted} if options.features else columns,
        joins,
        sorted(variants),
    )


def _is_family(cohort: Cohort, mark: str, name: str) -> bool:
    is_named = mark in ("group", "strata") and folded(name).lstrip("#") == folded(FAMILY)
    return is_named and any(cohort.samples.families)


def _marks(
    source: Input, cohort: Cohort, seconds: Sequence[Second]
) -> tuple[dict[str, Any], dict[str, str]]:
    """Each sample's group and part, with None for a gap, and the names of those columns."""
    marks, titles = {}, {}
    for mark, name in source.options.marks.items():
        if _is_family(cohort, mark, name):
            marks[mark], titles[mark] = np.array(cohort.samples.families, object), FAMILY
            continue
        second = next((each for each in seconds if mark in each.marks), None)
        if second is None and not source.options.needs_mark(mark):
            continue
        if second is None:
            own = f"{FAMILY} or " * _is_family(cohort, mark, FAMILY)
            raise source.error(
                f"there is no column {quoted(name)} for --{mark}. Name {own}a column of "
                "--target-file or --covariate-file."
            )
        rows, cells = _rows(source, cohort, second)[0], _categories(second.marks[mark])
        is_judged = np.isin(np.arange(second.size), rows)
        if mark == "split" and (fault := unknown_part(cells, is_judged, second.place)):
            raise second.source.error(fault)
        marks[mark], titles[mark] = _spread(cells, rows), second.table.preparation.marks[mark]
        _check(second, rows, f"column {quoted(titles[mark])}", cells)
    return marks, titles


def _vectors(
    source: Input, cohort: Cohort, seconds: Sequence[Second]
) -> tuple[dict[str, Any], str | None]:
    """Each sample's weight and offset, with NaN for a gap, and the name of the offset's column."""
    found, title = {}, None
    for role in "weight", "offset":
        if (second := next((each for each in seconds if role in each.vectors), None)) is not None:
            rows = _rows(source, cohort, second)[0]
            _check(second, rows, f"the {role}", second.vectors[role])
            found[role] = _spread(second.vectors[role], rows)
            title = second.table.preparation.offset if role == "offset" else None
        elif (name := getattr(source.options, role)) is not None:
            raise source.error(
                f"there is no column {quoted(name)} for --{role}. Name a column of --target-file "
                "or --covariate-file."
            )
    return found, title


def as_converted(source: Input, cohort: Cohort) -> Dataset:
    """A cohort with what was joined to it as it was converted. Only its families can be added."""
    asked = source.options.marks
    dataset = of_cohort(cohort, by_family=_is_family(cohort, "group", asked.get("group", "")))
    for mark, name in asked.items():
        if folded(name).lstrip("#") != folded(dataset._preparation.marks.get(mark, "")).lstrip("#"):
            raise source.error(
                f"it was not converted with --{mark} {quoted(name)}. Give the file that has that "
                "column and the target, with --target-file."
            )
    return dataset


def _as_cases(source: Input, values: Any, known: str | None, title: str) -> tuple[Any, str | None]:
    """A target of controls and cases as 0 and 1, with its coding. `known` is that of a model."""
    options = source.options
    if values.dtype == object or not (known if options.prepared else not options.counts):
        return values, None
    found, cases = as_cases(values, known)
    if cases == "1/2" and (zeros := np.count_nonzero(values == 0)):
        source.note(
            f"{title} has only 0, 1 and 2, so it is read as in PLINK: 2 is a case, 1 a control, "
            f"and 0 is missing, for {zeros:,} sample(s)."
            + " If 0 is a value, add 1 to them all."
            * (options.prepared is None)
        )
    return found, cases


def _recoded(source: Input, target: Any, several: Sequence[str]) -> tuple[Any, dict[str, Any]]:
    """By `_as_cases`, with what a `Preparation` records of that."""
    known = source.options.prepared or PLAIN
    if not several:
        target, cases = _as_cases(source, target, known.cases, "the target")
        return None if absent(target).all() else target, {"cases": cases}
    pairs = {
        name: _as_cases(source, own, known.codings.get(name), f"the target {quoted(name)}")
        for name, own in zip(several, target.T, strict=True)
    }
    codings = {name: cases for name, (_, cases) in pairs.items() if cases}
    values = np.column_stack([own for own, _ in pairs.values()])
    return values, {"targets": several, "codings": codings}


def beside(source: Input, cohort: Cohort, seconds: Sequence[Second]) -> Beside:
    """Samples that lack a value are left out, unless --missing says otherwise."""
    options, ids = source.options, cohort.samples.labels()
    of_covariates = {second.source.of_covariates: second for second in seconds}
    target, target_name, joins = _target(source, cohort, of_covariates.get(False))
    columns, more, variants = _covariates(source, cohort, of_covariates.get(True))
    several = of_covariates[False].table.preparation.targets if False in of_covariates else ()
    target, coded = (None, {}) if target is None else _recoded(source, target, several)
    gaps = {f"covariate {quoted(name)}": absent(values) for name, values in columns.items()}
    gaps = {} if options.missing == "mean" else gaps
    if target is not None and options.prepared is None:
        gaps = {"target": np.asarray(absent(target).reshape(len(ids), -1).all(axis=1)), **gaps}
    marks, titles = _marks(source, cohort, seconds)
    vectors, offset = _vectors(source, cohort, seconds)
    gaps |= {role: absent(values) for role, values in vectors.items()}
    for mark in (mark for mark in marks if mark in NEEDED and options.prepared is None):
        gaps[NEEDED[mark]] = absent(as_groups(marks[mark]))
    for what, lacks in gaps.items():
        if lacks.any() and options.missing == "error" and options.has_policy:
            sample = quoted(ids[int(lacks.argmax())])
            raise source.error(f"sample {sample} has no {what}. Pass --missing drop.")
    rows = np.flatnonzero(~np.any([np.zeros(len(ids), bool), *gaps.values()], axis=0))
    if not rows.size:
        raise source.error("no sample has the target and all the covariates.")
    if rows.size < len(ids):
        causes = [f"{lacks.sum():,} with no {what}" for what, lacks in gaps.items() if lacks.any()]
        source.note(
            f"left out {len(ids) - rows.size:,} of {len(ids):,} samples: {', '.join(causes[:4])}."
        )
    scored = None
    if target is not None and absent(target := target[rows]).any() and not several:
        scored = ~absent(target)
        target = np.where(scored, target, target[scored.argmax()]) if scored.any() else None
    are_text = [name for name, values in columns.items() if values.dtype == object]
    batch = Batch(
        np.column_stack([rows, *(v[rows] for k, v in columns.items() if k not in are_text)]).astype(
            float
        ),
        lambda row: f"sample {quoted(ids[rows[row]])}",
        target,
        labels=np.array(ids, object)[rows],
        texts=[pa.array(columns[name][rows], pa.string()) for name in are_text],
        marks={mark: as_labels(values[rows]) for mark, values in marks.items()},
        **{role: values[rows] for role, values in vectors.items()},
    )
    names, facts = (
        [ROW_NUMBER, *columns],
        Preparation(covariates=[*columns, *variants], joins=joins + more),
    )
    facts = replace(facts, cohort_size=len(ids), marks=titles, offset=offset, **coded)
    facts = replace(facts, n_cases=int(np.sum(target)) if facts.cases and target is not None else 0)
    texts, name = list(map(names.index, are_text)), None if target is None else target_name
    table = Table(iter([batch]), names, name, rows.size, texts, are_text, preparation=facts)
    typed = of_covariates[True].table.typed if True in of_covariates else ()
    return Beside(replace(table, typed=typed), scored)
