"""`dask-ol2 fit`: from any data to a certified model."""

from functools import partial
from typing import Any

import click

from dask_ol2.cli import console, flags, models, several, startup, summaries
from dask_ol2.cli.opening import Input

#: Columns whose standard deviations differ by more than this get a hint to standardize.
UNEVEN_SCALES = 100

_model = flags.in_section("The model")
_search = flags.in_section("The search, without --alpha")


@click.command("fit", cls=flags.Command, short_help="Fit a model to a file or a dataset.")
@flags.data
@click.option("-o", "--output", metavar="MODEL", help="Save the model to this file or URL.")
@flags.force
@flags.scratch
@flags.storage
@flags.reporting
@_model(
    "--auto",
    is_flag=True,
    help="Choose the loss, the penalty and --relax, standardize, and fill gaps with means. A flag "
    "that is given overrides its choice.",
)
@_model(
    "--loss",
    type=click.Choice(list(models.BY_LOSS)),
    help="logistic is for two classes or more, poisson for counts, and cox for times to an "
    "--event. Default: squared.",
)
@_model("--penalty", **flags.PENALTY | {"default": None})
@_model(
    "--alpha",
    type=flags.Number(0, min_open=True),
    help="The penalty's strength. Without it, cross-validation chooses.",
)
@_model("--l1-ratio", type=flags.Number(0, 1), help="The elastic net's share of l1. Default: 0.5.")
@_model("--sequence", type=click.Choice(flags.SEQUENCES), help="The weights by rank. Default: bh.")
@_model("--q", type=flags.Number(0, 1, min_open=True), help="Shapes the sequence. Default: 0.1.")
@_model(
    "--relax",
    type=flags.Shares(),
    metavar="SHARE",
    help="How far to undo the shrinking. List several, with commas, to search them. Default: 0.",
)
@_model("--penalty-factors", **flags.FACTORS)
@_model("--positive", is_flag=True, help="Hold the penalised coefficients at or above zero.")
@_model(
    "--class-weight",
    type=click.Choice(["balanced"]),
    help="With --loss logistic, give every class the same total weight.",
)
@_model("--case", **flags.CASE)
@_model("--standardize", is_flag=True, help="Penalise columns as if scaled to unit deviation.")
@_model("--no-intercept", is_flag=True, help="Fit no intercept.")
@_search("--cv", type=click.IntRange(2), metavar="FOLDS", help="Default: 5.")
@_search("--alphas", type=click.IntRange(1), metavar="N", help="How many to try. Default: 100.")
@_search(
    "--eps",
    type=flags.Number(0, 1, min_open=True, max_open=True),
    help="The last alpha, as a share of the first. Default: as low as the data needs.",
)
@_search(
    "--patience",
    type=click.IntRange(0),
    metavar="N",
    help=f"Stop after N alphas that lower no error; 0 tries all. Default: {models.PATIENCE}.",
)
@_search(
    "--selection",
    type=click.Choice(["min", "1se"]),
    help="The least error, or the largest alpha within a standard error of it. Default: min.",
)
@_search(
    "--scoring",
    type=click.Choice(flags.SCORES),
    metavar="SCORE",
    help=f"What chooses: {', '.join(flags.SCORES)}. Default: the deviance.",
)
@_search("--seed", **flags.SEED)
@flags.solver
@flags.cluster
@flags.marks
@flags.reading
def command(output: str | None, force: bool, as_json: bool, **given: Any) -> None:
    """Fit DATA: a zarr dataset, or any file that `convert` reads. A text target gives a classifier.

    Several datasets, a folder of them, or several tables are fitted as one, with all their rows.

    Small data is fitted in this process, and large data on a local cluster, unless a flag says
    where. The exit code is 3 if the fit did not converge.

    \b
    Examples:
      dask-ol2 fit train.csv --target y --auto -o y.model
      dask-ol2 fit cases.csv --target ill --auto --covariate age --group family
      dask-ol2 fit genes.csv --target hour0-hour8 --auto
      dask-ol2 fit chr*.bed --target-file pheno.txt --target height --covariate-file covar.txt
      dask-ol2 fit train.zarr --penalty ridge --alpha 10 --workers 4 --memory-limit 2GiB
      dask-ol2 fit s3://bucket/train.zarr --scheduler tcp://scheduler:8786 --json
    """
    if not given["auto"]:
        given["loss"] = given["loss"] or "squared"
        given["penalty"] = given["penalty"] or flags.PENALTY["default"]
    source, request = Input.taken(given), models.Request(**given)
    source, reading = source.with_means() if request.auto else source, source.reading
    if request.alpha is not None and reading.group is not None and reading.split is None:
        raise models.no_effect("--group", "--alpha")
    (place,) = source.places(force, output)
    startup.load_estimators()
    from dask_ol2 import save_model
    from dask_ol2.estimators.gathering import members

    with source.opened() as opened:
        model, scale = source.resuming(partial(models.fit, request, opened))
        for own in model, *members(model):
            own.id_name_ = reading.id or opened.dataset._preparation.id
        # Saved before the cluster stops, in case it does not stop cleanly.
        if place is not None:
            save_model(model, place.url, overwrite=force, storage_options=source.storage_options)
    each = list(map(summaries.model_facts, members(model)))
    for own in each:
        own["alpha"], own["penalty"] = (
            request.alpha or own["alpha"] * scale,
            request.penalty or own["penalty"],
        )
    facts, rows = several.described(model, each, opened.where)
    if request.alpha is None:
        better = "`fit --auto` often predicts better, with fewer features; " * (not request.auto)
        rows.append(("See also", f"{better}`select` says which features matter"))
    if place is not None:
        rows.append(("Wrote", place))
    console.report(facts | {"output": place and str(place)}, rows, as_json)
    _advise_of_scales(members(model)[0], each[0])
    for own in each:
        if advice := _advice(request, own):
            console.note(f"{own['target']}: {advice}" if each[1:] else advice)
    console.exit_unless(model.converged_)


def _advise_of_scales(model: Any, facts: summaries.Facts) -> None:
    spreads = model.feature_std_.copy()
    spreads[summaries.covariates(model)] = 0.0
    varying = spreads.nonzero()[0]
    if varying.size and not facts["standardize"]:
        low, high = varying[spreads[varying].argmin()], spreads.argmax()
        if spreads[high] > UNEVEN_SCALES * spreads[low]:
            names = summaries.feature_names(model)
            console.note(
                f"The columns' standard deviations run from {spreads[low]:.3g} ({names[low]}) to "
                f"{spreads[high]:.3g} ({names[high]}), so the penalty favours the wide ones. "
                "--standardize treats them alike."
            )


def _advice(request: models.Request, facts: summaries.Facts) -> str | None:
    if facts["constant_target"]:
        return "The target is the same in every row, so there is nothing to predict."
    if not facts["converged"]:
        return None  # a warning has said what to do, and the coefficients prove nothing
    if request.alpha is not None and not facts["n_nonzero"]:
        each = "penalised coefficient" if facts["covariates"] else "coefficient"
        held = " With --positive, it may be that none can rise above zero." * request.positive
        return f"Every {each} is zero. Lower --alpha, or leave it out to have it chosen.{held}"
    if not facts["n_nonzero"]:
        return "The model is empty: no feature helped enough to predict held-out rows."
    score = None if facts["loss"] == "logistic" else facts["cv_score"]
    if score is not None and score <= facts["trivial_score"]:
        rival = "the covariates alone" if facts["covariates"] else "one with no features"
        return f"On held-out rows, the model did no better than {rival}."
    return None
