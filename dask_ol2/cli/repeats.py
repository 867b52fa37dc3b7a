"""Warnings of a command line that says one thing twice, or two things of one column.

They are not errors, since a script may add a flag in order to override an earlier one.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import click

from dask_ol2.cli import console
from dask_ol2.datasets.preparation import MARKS
from dask_ol2.formats.options import LISTS, ReadOptions, flag

if TYPE_CHECKING:
    from dask_ol2.datasets.dataset import Dataset

#: Flags that take one column out of the features.
_ROLES = ("target", "id", "weight", "offset", *MARKS)
#: Pairs of flags that may well name the same column.
_COMPATIBLE = [{"covariate", "categorical"}, {"id", "join"}, {"drop", "join"}, {"split", "drop"}]
_COMPATIBLE += [{"group", other} for other in ("id", "join", "drop")]


def _all_values(options: Sequence[click.Option], words: Sequence[str]) -> dict[str, Any]:
    """By each option's name: its values or, of an on/off pair, the sides that were given.

    Click keeps only the last value, so the words are parsed again, by options that keep all.
    """
    twins: list[click.Parameter] = []
    for option in options:
        names = [str(option.name), *option.opts]
        if option.secondary_opts:
            names[-1] += "/" + option.secondary_opts[0]
        twins.append(click.Option(names, is_flag=option.is_flag or None, multiple=True))
    twins.append(click.Argument(["arguments"], nargs=-1))
    return click.Command(None, params=twins).make_context(None, list(words)).params


def warn_of_repeated_flags(options: Sequence[click.Option], words: Sequence[str]) -> None:
    """`words` are a command's arguments, which have been parsed once with no fault."""
    given = _all_values(options, words)
    for option in options:
        values, name = list(given[str(option.name)] or ()), option.opts[-1]
        if option.multiple or len(values) < 2:
            continue
        if option.secondary_opts and len(set(values)) > 1:
            last = name if values[-1] else option.secondary_opts[0]
            both = f"{name} and {option.secondary_opts[0]}"
            console.warning(f"{both} are both given, and only the last counts: {last}.")
        elif not option.is_flag:
            console.warning(_overridden(name, values, option.name in _ROLES))


def _overridden(name: str, values: Sequence[str], is_role: bool) -> str:
    message = f"{name} is given {len(values)} times, and only the last counts: {values[-1]!r}."
    lost = ", ".join(repr(value) for value in dict.fromkeys(values) if value != values[-1])
    if not lost:
        return message
    risk = " A column that has no role may be taken for a feature." if is_role else ""
    return f"{message} It passes over {lost}.{risk}"


def warn_of_shared_columns(reading: ReadOptions) -> None:
    """One table's reader refuses a column with two roles. Several files are each read alone."""
    if not reading.files:
        return
    roles: dict[str, dict[str, str]] = defaultdict(dict)
    for role in (*_ROLES, "join", *LISTS):
        given = getattr(reading, role)
        names = [part for each in given for part in each.split(",")] if role in LISTS else [given]
        names = reading.target_words if role == "target" else names
        for name in filter(None, names):
            roles[name.strip().casefold()][role] = name.strip()
    # The data's own copy of a target that comes from another file has to be dropped.
    compatible = _COMPATIBLE + ([{"target", "drop"}] if reading.target_file else [])
    for found in roles.values():
        for first, second in combinations(found, 2):
            if {first, second} not in compatible:
                console.warning(
                    f"{found[first]!r} is given to {flag(first)} and to {flag(second)}."
                )


def warn_if_target_is_a_feature(dataset: "Dataset") -> None:
    """Warn if the target is also a feature, as it can be if they come from different files."""
    targets = dataset.target_names or [dataset.target_name or ""]
    features = dataset._preparation.columns(dataset.feature_names or ()) if any(targets) else ()
    for target in (target for target in targets if target in features):
        console.warning(
            f"{target!r} is the target, and also the name of a feature or covariate. If they are "
            "one column, the model will predict the target from itself."
        )
