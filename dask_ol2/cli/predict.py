"""`dask-ol2 predict`: a model's predictions, and its score where the target is known."""

import copy
import dataclasses
from collections import deque
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import click

from dask_ol2.cli import console, flags, outputs, startup, summaries
from dask_ol2.cli.placement import Sites, take_placement
from dask_ol2.datasets.preparation import PLAIN
from dask_ol2.errors import DataError

if TYPE_CHECKING:
    from dask_ol2.datasets.dataset import Dataset


#: The lines of a score that are repeated for the covariates alone.
_SCORES = ("Score", "AUC")


@click.command("predict", cls=flags.Command, short_help="Predict from a model, and score it.")
@click.argument("model_path", metavar="MODEL")
@flags.data
@click.option(
    "-o", "--output", metavar="FILE", help="A CSV file, or a name that ends in .parquet or .zarr."
)
@click.option(
    "--parts", is_flag=True, help="Give the features' part of each score, and the covariates'."
)
@flags.force
@flags.scratch
@flags.storage
@flags.reporting
@flags.cluster
@flags.reading
def command(
    model_path: str,
    data: tuple[str, ...],
    output: str | None,
    parts: bool,
    force: bool,
    scratch: str | None,
    storage_options: dict[str, Any] | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Predict each row of DATA, out of core, and score MODEL if DATA has the target.

    Columns are matched by name, text and gaps are treated as in the fit, and row labels are kept.
    Variants are matched by id or position, and by their alleles. Without -o, the CSV goes to
    standard output and the score to standard error; with --json, only the score is printed.

    \b
    Examples:
      dask-ol2 predict y.model test.csv -o predictions.csv
      dask-ol2 predict y.model test.csv --json
      dask-ol2 predict y.model test.zarr -o predictions.zarr --workers 4
    """
    reading, placement = flags.take_read_options(given), take_placement(given)
    ending, place = (output or "").lower().rstrip("/"), None
    if not ending.endswith(".parquet"):
        refusal = (
            "predict writes plain CSV, Parquet or zarr. End the name in .csv, .parquet or .zarr."
        )
        outputs.check_csv_name(output, refusal)
    if reading.covariate or reading.categorical:
        raise click.UsageError(
            "The model knows its covariates and its levels: leave those flags out."
        )
    inputs = [model_path, *data, *reading.inputs]
    outputs.check_outside({"--scratch": scratch}, inputs, storage_options)
    if output is not None:
        claim = outputs.free_store if ending.endswith(".zarr") else outputs.free_file
        place = claim(output, force, inputs, storage_options)
    outputs.check_present(inputs, storage_options)
    startup.load_estimators()
    from dask_ol2 import load_model, progress
    from dask_ol2.cli import model_reading, predictions
    from dask_ol2.estimators.gathering import target_names
    from dask_ol2.estimators.saved import printable
    from dask_ol2.formats.conversion import opened

    fitted = load_model(model_path, storage_options=storage_options)
    if hasattr(fitted, "classes_"):
        fitted.classes_ = printable(fitted.classes_)
    model, reading = model_reading.planned(fitted, data, reading, storage_options)
    model.memory_limit = placement.memory_limit
    access: dict[str, Any] = {"storage_options": storage_options, "progress": console.progress()}
    with ExitStack() as stack:
        sites = Sites(placement, stack)
        access |= {"scratch": scratch, "workers": sites.for_converting(scratch)}
        dataset = stack.enter_context(opened(data, reading, **access))
        site = sites.open(stay_here=True)
        stack.enter_context(progress.showing(console.progress() if place or as_json else False))
        model_reading.check_places(model, dataset)
        X, variants = model._matched(dataset.X)
        dataset = dataclasses.replace(dataset, X=X)
        score, classes = _score(model, dataset), list(getattr(model, "classes_", ()))
        has_baseline = parts and score is not None and bool(summaries.covariates(fitted))
        alone = copy.deepcopy(score) if has_baseline else None
        compute = stack.enter_context(predictions.computing(site.client))
        found = predictions.batches(model, dataset, compute, score, parts, alone)
        labels = classes or target_names(model)
        if place is not None and ending.endswith(".zarr"):
            predictions.write_zarr(place, force, found, labels, dataset.shape[0])
        elif place is not None and ending.endswith(".parquet"):
            predictions.write_parquet(place, found, labels)
        elif place is not None or not as_json:
            predictions.write_csv(place, found, labels)
        elif score is not None:
            deque(found, maxlen=0)
        else:
            cause = "The data has no target to score" if dataset.y is None else "There is no score"
            raise DataError(f"{cause}. Pass -o, to keep the predictions.")
    facts: summaries.Facts = {"n_samples": dataset.shape[0], "metric": None, "score": None}
    rows: summaries.Rows = [("Rows", f"{dataset.shape[0]:,}")]
    if variants is not None:
        facts["variants"] = variants._asdict()
        rows.append(("Variants", variants.described()))
    if score is not None and dataset._scored is not None:
        facts["n_scored"] = int(dataset._scored.sum())
        rows.append(("Scored", f"the {facts['n_scored']:,} that have the target"))
    if score is not None:
        measures, lines = score.result()
        if classes:
            score.note_unknown_labels()
        facts |= measures
        rows += lines
    if alone is not None:
        facts["without_features"], lines = alone.result()
        shown = [
            f"{label} {line}".removeprefix("Score ") for label, line in lines if label in _SCORES
        ]
        rows.append(("No features", f"{'; '.join(shown)}, with every feature at its mean"))
    facts["positive_class"] = summaries.positive_class(model)
    rows += summaries.prediction_rows(fitted, scored=score is not None)
    if reading.files:
        facts["joins"] = summaries.joins(dataset._preparation)[-len(reading.files) :]
        rows[1:1] = summaries.join_rows(facts)
    if place is not None:
        rows.append(("Wrote", place))
    if place is not None or as_json:
        console.report(facts | {"output": place and str(place)}, rows, as_json)
    elif len(rows) > 1:
        click.echo(console.tabled(rows), err=True)
    if not model.converged_:
        console.note(f"This model did not converge: its duality gap is {model.gap_:.1e}.")


def _score(model: Any, dataset: "Dataset") -> Any:
    from dask_ol2.cli.scores import Accuracy, Concordance, DSquared, EachTarget, RSquared
    from dask_ol2.estimators.names import has_offset

    if dataset.offset is None and has_offset(model):
        cause = "The model was fitted with an offset, and --offset names none"
        if (name := getattr(model, "_preparation", PLAIN).offset) is not None:
            cause = f"The data has no column {name!r} for the offset"
        console.note(
            f"{cause}, so the predictions are rates for an exposure of 1, and are not scored."
        )
        return None
    if dataset.y is None:
        return None
    if (hasattr(model, "estimators_") or dataset.target_names) and dataset.classes is None:
        return EachTarget.of(model, dataset)
    if hasattr(model, "classes_"):
        return Accuracy(model.classes_.tolist(), dataset.classes, hasattr(model, "predict_proba"))
    if dataset.classes is not None:
        console.note(
            f"There is no score: the model predicts numbers, but the target here is text "
            f"({summaries.listed(dataset.classes)})."
        )
        return None
    if summaries.loss_name(model) == "cox":
        return Concordance.of(model, dataset)
    return DSquared() if summaries.loss_name(model) == "poisson" else RSquared()
