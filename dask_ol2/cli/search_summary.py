"""What a search tried and scored, as facts for `--json` and as lines for a person."""

from collections.abc import Mapping
from typing import Any

from dask_ol2.cli.console import Facts, Rows

_MEASURES = {
    "r2": "R²",
    "d2": "D²",
    "concordance": "C-index",
    "roc_auc": "AUC",
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "neg_mean_absolute_error": "mean absolute error",
}
_WEIGHTINGS = {
    "balanced_accuracy": ", where the classes are balanced",
    "weighted_accuracy": ", where the classes are weighted",
}
_OF_FOLDS = ("cv_folds", "cv_mse", "cv_deviance", "cv_score", "trivial_score", "cv_metric")


def search_facts(model: Any, has_covariates: bool) -> Facts:
    """A model that was not searched has the same keys, with nothing in them."""
    import numpy as np

    from dask_ol2.estimators import saved

    facts: Facts = dict.fromkeys((*_OF_FOLDS, "baseline", "scoring"))
    if not hasattr(model, "alphas_"):
        return facts | {"held_out": [], "tested": [], "candidates": []}
    scores, loss = saved.held_out_scores(model), saved.loss_name(model)
    errors = getattr(model, f"{saved.errors_name(saved.kind_of(model))}_")
    alphas = model.alphas_.reshape(-1, model.alphas_.shape[-1])
    means, is_chosen = np.nanmean(errors, axis=-1).reshape(alphas.shape), alphas == model.alpha_
    curves = getattr(model, "_chosen_curve", slice(None))
    facts["cv_mse" if loss == "squared" else "cv_deviance"] = means[curves][is_chosen[curves]].min()
    facts |= {"cv_folds": errors.shape[-1], "scoring": getattr(model, "scoring", None)}
    facts |= {"held_out": [each._asdict() for each in scores], "candidates": _candidates(model)}
    facts["tested"] = [each._asdict() for each in getattr(model, "_tested", ())]
    metric, baseline = {"squared": "r2", "cox": "concordance"}.get(loss, "d2"), "no_features"
    if hasattr(model, "classes_"):
        weights = getattr(model, "class_weight", None)
        kind = "" if weights is None else "balanced_" if weights == "balanced" else "weighted_"
        metric, baseline = f"{kind}accuracy", "one_class"
        has_covariates &= hasattr(model, "_held_out")  # release 0.2.0 did not score those
    if scores:
        facts |= {"cv_score": scores[0].value, "trivial_score": scores[0].baseline}
    if scores or facts["tested"]:
        facts |= {"cv_metric": metric, "baseline": "covariates" if has_covariates else baseline}
    return facts


def _candidates(model: Any) -> list[Facts]:
    """Those of an automatic search, the winner first."""
    results = getattr(model, "cv_results_", {"params": []})
    return [
        params | {"score": results["mean_test_score"][k], "n_nonzero": results["mean_n_nonzero"][k]}
        for k, params in enumerate(results["params"])
    ]


def _error_name(facts: Mapping[str, Any]) -> str:
    return "mean squared error" if facts["loss"] == "squared" else "mean deviance"


def alpha_row(facts: Mapping[str, Any], was_given: bool) -> Rows:
    line, split = f"{facts['alpha']:.6g}", facts["split"]
    if facts["cv_folds"] and not was_given:
        how = f"by {facts['cv_folds']}-fold cross-validation"
        how = "on the val rows" if split and split["val"] else how
        how += f", for its {_MEASURES[facts['scoring']]}" if facts["scoring"] else ""
        error = facts["cv_mse" if facts["loss"] == "squared" else "cv_deviance"]
        line += f", chosen {how} ({_error_name(facts)} {error:.4g})"
    return [("Alpha", line)]


def candidate_rows(facts: Mapping[str, Any]) -> Rows:
    rows: Rows = []
    best, scoring = facts["candidates"][:2], facts["scoring"]
    for label, each in zip(("Won", "Second"), best, strict=False):
        name = {0.0: "ridge", 1.0: "lasso"}.get(each["l1_ratio"], "elastic net")
        name = ("plain " if each["sequence"] == "constant" else "ordered ") + name
        name += f", relaxed by {each['relax']:g}" if each["relax"] else ""
        measure = _MEASURES[scoring] if scoring else _error_name(facts)
        value = -each["score"] if scoring in (None, "neg_mean_absolute_error") else each["score"]
        line = f"{name}: {measure} {value:z.4g}, with about {each['n_nonzero']:,.0f} coefficients"
        if each["score"] > best[0]["score"]:
            is_larger = bool(each["n_nonzero"] > best[0]["n_nonzero"])
            line += f". That is within the noise{', so the smaller model won' * is_larger}."
        rows.append((label, line))
    return rows


def _score_line(score: Mapping[str, Any], facts: Mapping[str, Any]) -> str:
    metric, alone = score["metric"], facts["baseline"] == "covariates"
    rival = "with the covariates alone" if alone else "with no features"
    form, sign = "z.3f", 1
    if metric == "neg_mean_absolute_error":
        form, sign = ".4g", -1
    elif metric.endswith("accuracy"):
        is_plain = metric == facts["cv_metric"] == "accuracy"
        form = ".1%"
        rival = rival if alone else "for the commonest class" if is_plain else "for one class"
        rival += _WEIGHTINGS.get(facts["cv_metric"], "") if metric == "accuracy" else ""
    value, baseline = (format(sign * score[key], form) for key in ("value", "baseline"))
    line, error = (
        f"{_MEASURES[metric]} {value}, against {baseline} {rival}",
        score["standard_error"],
    )
    return line if error is None else f"{line} (standard error {error:{form}})"


def score_rows(facts: Mapping[str, Any]) -> Rows:
    return [
        ("" if k else label, _score_line(score, facts))
        for label, key in (("Held out", "held_out"), ("Test rows", "tested"))
        for k, score in enumerate(facts[key])
    ]
