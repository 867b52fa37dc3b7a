"""What the commands say of a model that may have several targets."""

from collections.abc import Sequence
from typing import Any

from dask_ol2.cli import console, summaries
from dask_ol2.cli.console import Facts, Rows

#: The facts of the whole that are those of its least certain target.
_OF_THE_WORST = ("estimator", "loss", "standardize", "gap", "converged", "strategy", "n_passes")
_SCORES = {"held_out": "Held-out R²", "tested": "Test R²"}
#: How many of a target's largest coefficients its line names.
NAMED = 3


def one_of(model: Any, target: str | None) -> Any:
    """The model of the target that --target names."""
    from dask_ol2.estimators.gathering import target_names

    names = target_names(model)
    if not names and target is None:
        return model
    if not names:
        raise ValueError("--target chooses among several targets, but the model has one.")
    alike = [name for name in names if name.casefold() == (target or "").strip().casefold()]
    if target not in names and len(alike) != 1:
        cause = "has several targets" if target is None else f"has no target {target!r}"
        raise ValueError(f"The model {cause}. Give --target one of {summaries.listed(names)}.")
    return model.estimators_[names.index(target if target in names else alike[0])]


def described(model: Any, each: Sequence[Facts], where: str | None = None) -> tuple[Facts, Rows]:
    """From the `model_facts` of each of its targets."""
    if len(each) == 1:
        return each[0], summaries.model_rows(model, each[0], where)
    worst, facts = max(each, key=lambda own: own["gap"]), summaries.data_facts(model)
    each = [own | {"target": name} for own, name in zip(each, facts["target_names"], strict=True)]
    facts |= {key: worst[key] for key in (*_OF_THE_WORST, "in_memory")} | {"targets": each}
    penalties = set(map(summaries.penalty_line, each))
    table = console.tabled(_lines(each, len(penalties) > 1)).splitlines()
    return facts, [
        *summaries.data_rows(facts),
        *[("Penalty", min(penalties))] * (len(penalties) == 1),
        *(("" if k else "Models", line) for k, line in enumerate(table)),
        *summaries.work_rows(facts, where),
    ]


def _lines(each: Sequence[Facts], with_penalty: bool) -> list[tuple[str, ...]]:
    lines = []
    for facts in each:
        cells = {"Target": facts["target"], "Rows": f"{facts['n_samples']:,}"}
        cells |= {"Penalty": _brief(facts)} if with_penalty else {}
        cells |= {"Alpha": f"{facts['alpha']:.3g}", "Selected": f"{facts['n_nonzero']:,}"}
        for key, title in _SCORES.items():
            if any(own[key] for own in each):
                cells[title] = f"{facts[key][0]['value']:z.3f}" if facts[key] else ""
        cells["Largest"] = ", ".join(own["feature"] for own in facts["largest"][:NAMED])
        lines.append(tuple(cells.values()))
    return [tuple(cells), *lines]


def _brief(facts: Facts) -> str:
    kind = "plain" if facts["sequence"] == "constant" else "ordered"
    relaxed = f", relax {facts['relax']:g}" if facts["relax"] else ""
    return f"{kind} {facts['penalty'].replace('-', ' ')}{relaxed}"
