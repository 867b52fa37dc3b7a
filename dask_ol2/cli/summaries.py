"""Models and datasets, as facts for `--json` and as lines for a person."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from dask_ol2.cli import search_summary
from dask_ol2.cli.console import Facts as Facts
from dask_ol2.cli.console import Rows as Rows
from dask_ol2.cli.console import counted
from dask_ol2.datasets.preparation import PLAIN, Preparation

if TYPE_CHECKING:
    from dask_ol2.datasets.dataset import Dataset

#: How many names a line lists.
LISTED = 6
#: A target is constant if the empty model misses it by at most this share of its value.
CONSTANT = 1e-14


def listed(names: Sequence[object]) -> str:
    more = f" and {len(names) - LISTED:,} more" if len(names) > LISTED else ""
    return ", ".join(map(str, names[:LISTED])) + more


def feature_names(model: Any) -> Sequence[str]:
    from dask_ol2.estimators import names

    return names.feature_names(model)


def _setting(model: Any, name: str) -> Any:
    """What cross-validation chose, or else what the model was given."""
    return getattr(model, f"{name}_", getattr(model, name, None))


def covariates(model: Any) -> list[int]:
    """The places of the unpenalised features."""
    from dask_ol2.estimators import names

    return names.covariates(model)


def positive_class(model: Any) -> Any:
    """Of two classes, the one that a positive coefficient favours, as `predict` writes it."""
    if getattr(model, "_preparation", PLAIN).cases:
        return 1
    classes = getattr(model, "classes_", ())
    return model.classes_.tolist()[1] if len(classes) == 2 else None


def sign(model: Any, quantity: str = "coefficient") -> str | None:
    """What a positive number means, where the target has classes."""
    from dask_ol2.estimators.ranking import contrast

    if sides := contrast(model):
        return f"a positive {quantity} favours {sides[0]} over {sides[1]}"
    if loss_name(model) == "cox":
        return f"a positive {quantity} raises the hazard, and so brings the event sooner"
    return f"a positive {quantity} favours its own class" if hasattr(model, "classes_") else None


def sign_rows(model: Any, quantity: str = "coefficient") -> Rows:
    meaning = sign(model, quantity)
    return [] if meaning is None else [("Sign", meaning)]


def prediction_rows(model: Any, scored: bool) -> Rows:
    """How to read the columns and the score of `predict`."""
    from dask_ol2.estimators.ranking import contrast

    rows: Rows = []
    if scored and (free := covariates(model)):
        names = feature_names(model)
        rows.append(("Covariates", f"the score includes {listed([names[j] for j in free])}"))
    if loss_name(model) == "cox":
        rows.append(("Sign", "a prediction is a log risk: a greater one means an earlier event"))
    if sides := contrast(model):
        parts = [sign(model, "decision")] if hasattr(model, "classes_") else []
        if loss_name(model) == "logistic":
            parts.append(f"the probability is that of {sides[0]}")
        if getattr(model, "_preparation", PLAIN).cases:
            parts.append("a prediction of 1 is a case, and 0 a control")
        rows.append(("Sign", "; ".join(map(str, parts))))
    return rows


def loss_name(model: Any) -> str:
    from dask_ol2.estimators import saved

    return saved.loss_name(model)


def _largest(model: Any) -> list[Facts]:
    """The largest coefficients, as `coef` ranks them. Of many classes, each feature's largest."""
    import numpy as np

    from dask_ol2.estimators.ranking import as_penalised

    coefs = np.atleast_2d(model.coef_)
    sizes = np.abs(as_penalised(model, coefs)[0])
    top, names = sizes.max(axis=0), feature_names(model)
    top[covariates(model)] = 0.0
    return [
        {"feature": str(names[j]), "coefficient": coefs[sizes[:, j].argmax(), j]}
        for j in np.argsort(-top, kind="stable")[:LISTED]
        if top[j]
    ]


def joins(preparation: Preparation) -> list[Facts]:
    return list(map(asdict, preparation.joins))


def _prepared(preparation: Preparation) -> Facts:
    levels = {name: len(each) for name, each in preparation.levels.items()}
    facts = {"levels": levels, "offset": preparation.offset, "joins": joins(preparation)}
    if not preparation.cohort_size:
        return facts
    cases = preparation.cases and {"coding": preparation.cases, "n_cases": preparation.n_cases}
    return facts | {"cohort_size": preparation.cohort_size, "cases": cases}


def join_rows(facts: Mapping[str, Any]) -> Rows:
    line = "{file} by {how}: {matched:,} of {rows:,} rows matched"
    return [("Joined", line.format(**j, how=j["key"] or "position")) for j in facts["joins"]]


def _prepared_rows(facts: Mapping[str, Any]) -> Rows:
    levels, rows = facts["levels"], join_rows(facts)
    if levels:
        made = f"{counted(len(levels), 'column')} as {counted(sum(levels.values()), 'indicator')}"
        rows.insert(0, ("Text", f"{made}: {listed(list(levels))}"))
    if size := facts.get("cohort_size"):
        rows.append(("Samples", f"{facts['n_samples']:,} of {size:,} take part"))
    if cases := facts.get("cases"):
        (control, case), count = cases["coding"].split("/"), cases["n_cases"]
        controls = f"{facts['n_samples'] - count:,} controls, written as {control}"
        rows.append(("Cases", f"{count:,}, written as {case}, and {controls}"))
    return rows + [("Offset", facts["offset"])] * (facts["offset"] is not None)


def data_facts(fitted: Any) -> Facts:
    """What a model or a selector knows of the data that it was fitted to."""
    from dask_ol2.estimators.gathering import target_names

    names, preparation = feature_names(fitted), getattr(fitted, "_preparation", PLAIN)
    return {
        **({"target_names": several} if (several := target_names(fitted)) else {}),
        "covariates": [names[j] for j in covariates(fitted)],
        **_prepared(preparation),
        "n_samples": fitted.n_samples_seen_,
        "n_features": fitted.n_features_in_,
        "target": fitted.target_name_,
        "classes": getattr(fitted, "classes_", None),
        "positive_class": positive_class(fitted),
        **_marks(preparation),
    }


def _marks(preparation: Preparation) -> Facts:
    """Those that a fit made use of."""
    names, counts = preparation.marks, dict(preparation.mark_counts)
    groups = counts.pop("groups", None)
    return {
        "group": groups and {"column": names.get("group"), "n_groups": groups},
        "split": {"column": names.get("split"), **counts} if counts else None,
        **{mark: names[mark] for mark in ("event", "strata") if mark in names},
        **({"event_value": preparation.events[-1]} if preparation.events else {}),
    }


def model_facts(model: Any) -> Facts:
    """What `--json` says of an estimator, or of the outline of a saved one."""
    import numpy as np

    from dask_ol2.estimators.saved import is_automatic, kind_of

    kind = kind_of(model)
    penalty = "ridge" if "Ridge" in kind else "lasso" if "Lasso" in kind else "elastic-net"
    sequence = model.sequence if isinstance(model.sequence, str) else "given"
    if is_automatic(kind):
        sequence = model.best_params_["sequence"]
        penalty = {0.0: "ridge", 1.0: "lasso"}.get(model.l1_ratio_, penalty)
    intercept, free = np.ravel(model.intercept_), covariates(model)
    missed = (2 * model.objective_ / model.n_samples_seen_) ** 0.5
    return {
        "estimator": kind,
        "loss": loss_name(model),
        "positive": model.positive,
        **data_facts(model),
        "n_nonzero": int(np.delete(np.atleast_2d(model.coef_).any(axis=0), free).sum()),
        "largest": _largest(model),
        "constant_target": not model.coef_.any() and bool(missed <= CONSTANT * abs(intercept[0])),
        "penalty": penalty,
        "alpha": _setting(model, "alpha"),
        "l1_ratio": {"ridge": 0.0, "lasso": 1.0}.get(penalty, _setting(model, "l1_ratio")),
        "sequence": sequence,
        "q": None if sequence in ("constant", "given") else _setting(model, "q"),
        "relax": _setting(model, "relax") or 0.0,
        "standardize": model.standardize,
        **search_summary.search_facts(model, bool(free)),
        "intercept": intercept[0] if intercept.size == 1 else intercept,
        "objective": model.objective_,
        "gap": model.gap_,
        "converged": model.converged_,
        "n_iter": model.n_iter_,
        "strategy": model.strategy_,
        "solvers": dict(model.plan_.solvers),
        "n_passes": model.n_passes_,
        "in_memory": getattr(model, "_in_memory", False),
    }


def _size(facts: Mapping[str, Any]) -> str:
    return f"{counted(facts['n_samples'], 'row')} × {counted(facts['n_features'], 'feature')}"


def _target(facts: Mapping[str, Any]) -> str:
    name, classes = facts["target"] or "(no name)", facts["classes"]
    if several := facts.get("target_names"):
        return f"{len(several):,}: {listed(several)}"
    if classes is None:
        return f"{name}, which is constant" if facts.get("constant_target") else str(name)
    return f"{name}, with {counted(len(classes), 'class', 'classes')}: {listed(list(classes))}"


def data_rows(facts: Mapping[str, Any]) -> Rows:
    rows: Rows = [
        ("Data", _size(facts) + (", standardized" if facts.get("standardize") else "")),
        *_prepared_rows(facts),
        ("Targets" if "target_names" in facts else "Target", _target(facts)),
        *[("Loss", facts["loss"])] * (facts["loss"] != "squared"),
        *[("Covariates", listed(facts["covariates"]))] * bool(facts["covariates"]),
    ]
    if "event" in facts:
        rows.append(("Event", f"where {facts['event']} is {facts['event_value']}"))
    rows += [("Strata", f"by {facts['strata']}")] if "strata" in facts else []
    if group := facts["group"]:
        rows.append(("Groups", "{n_groups:,} by {column}".format_map(group)))
    if split := facts["split"]:
        line = "by {column}: {train:,} train, {val:,} val and {test:,} test rows".format_map(split)
        idle = facts["n_samples"] - split["train"] - split["val"] - split["test"]
        rows.append(("Split", line + f", and {idle:,} in no part" * bool(idle)))
    return rows


def work_rows(facts: Mapping[str, Any], where: str | None) -> Rows:
    verdict = "converged" if facts["converged"] else "NOT converged"
    reading = f"{counted(facts['n_passes'], 'pass', 'passes')} over the data"
    if facts["in_memory"] and facts["n_passes"] != 1:
        reading = "with the data in memory"
    return [
        ("Gap", f"{facts['gap']:.1e}, {verdict}"),
        ("Strategy", ", ".join(filter(None, [facts["strategy"], reading, where]))),
    ]


def _selected(facts: Mapping[str, Any]) -> Rows:
    penalised = facts["n_features"] - len(facts["covariates"])
    count = f"{facts['n_nonzero']:,} of {counted(penalised, 'feature')}"
    if not facts["largest"]:
        how = "from the covariates alone" if facts["covariates"] else "the same for every row"
        return [("Selected", f"{count}: the model is empty, and predicts {how}")]
    shown = "{feature}" if facts["intercept"].ndim else "{feature} ({coefficient:.3g})"
    return [("Selected", count), ("Largest", ", ".join(map(shown.format_map, facts["largest"])))]


def penalty_line(facts: Mapping[str, Any]) -> str:
    penalty = [f"ordered {facts['penalty'].replace('-', ' ')}"]
    if facts["penalty"] == "elastic-net":
        penalty.append(f"l1 ratio {facts['l1_ratio']:g}")
    penalty.append(f"{facts['sequence']} sequence")
    if facts["q"] is not None:
        penalty.append(f"q {facts['q']:g}")
    if facts["positive"]:
        penalty.append("no negative coefficient")
    if facts["relax"]:
        penalty.append(f"relaxed by {facts['relax']:g}")
    return ", ".join(penalty)


def model_rows(model: Any, facts: Mapping[str, Any], where: str | None = None) -> Rows:
    solvers = ", ".join(f"{name} ({count:,})" for name, count in facts["solvers"].items())
    intercepts = facts["intercept"] if facts["intercept"].ndim else [facts["intercept"]]
    has_one_alpha = bool(facts["split"]) and model.alphas_.shape[-1] == 1
    return [
        *data_rows(facts),
        *search_summary.candidate_rows(facts),
        ("Penalty", penalty_line(facts)),
        *search_summary.alpha_row(facts, was_given=has_one_alpha),
        *search_summary.score_rows(facts),
        *_selected(facts),
        *sign_rows(model),
        *[("Intercept", listed([f"{value:.6g}" for value in intercepts]))]
        * (facts["loss"] != "cox"),
        ("Objective", f"{facts['objective']:.9g}"),
        *work_rows(facts, where),
        *[("Solvers", solvers)] * bool(solvers),
    ]


def dataset_facts(dataset: "Dataset") -> Facts:
    import numpy as np

    from dask_ol2.data.inputs import as_source

    matrix = as_source(dataset.X)
    packed = matrix.parts[0].packed
    return {
        "n_samples": dataset.shape[0],
        "n_features": dataset.shape[1],
        "dtype": "genotypes" if packed else matrix.dtype.name,
        "sparse": matrix.sparse,
        "n_bytes": matrix.stored_bytes if packed else matrix.nbytes,
        "chunks": [int(np.diff(matrix.edges(axis)).max()) for axis in (0, 1)],
        "has_target": dataset.y is not None,
        "target": dataset.target_name,
        **({"target_names": dataset.target_names} if dataset.target_names else {}),
        "classes": dataset.classes,
        "has_weights": dataset.sample_weight is not None,
        "has_row_labels": dataset.row_labels is not None,
        "covariates": list(dataset._preparation.covariates),
        "marks": dict(dataset._preparation.marks),
        **_prepared(dataset._preparation),
    }


def dataset_rows(facts: Mapping[str, Any]) -> Rows:
    from dask_ol2.cluster.capacity import format_bytes

    kind = f"{'sparse' if facts['sparse'] else 'dense'} {facts['dtype']}"
    kind = "packed genotypes" if facts["dtype"] == "genotypes" else kind
    rows: Rows = [
        ("Data", f"{_size(facts)}, {kind}, {format_bytes(facts['n_bytes'])}"),
        ("Chunks", "{:,} × {:,}".format(*facts["chunks"])),
        *_prepared_rows(facts),
        (
            "Targets" if "target_names" in facts else "Target",
            _target(facts) if facts["has_target"] else "none",
        ),
        *[("Covariates", listed(facts["covariates"]))] * bool(facts["covariates"]),
        *[(mark.title(), f"by {column}") for mark, column in facts["marks"].items()],
    ]
    extras = {"sample weights": facts["has_weights"], "row labels": facts["has_row_labels"]}
    if any(extras.values()):
        rows.append(("Also", ", ".join(name for name, held in extras.items() if held)))
    return rows
