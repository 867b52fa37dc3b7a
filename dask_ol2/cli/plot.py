"""`dask-ol2 plot`: a picture of a model."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from dask_ol2.cli import console, flags, outputs, several, summaries
from dask_ol2.storage.location import Location

#: Each kind's function in `dask_ol2.plots`.
KINDS = {
    "coefficients": "coefficients",
    "genome": "genome",
    "path": "path",
    "cv": "cv_curve",
    "convergence": "convergence",
    "sequence": "sequence",
}
BY_FEATURE, BY_ALPHA = ("coefficients", "genome", "path"), ("path", "cv")
IMAGE_FORMATS = ("png", "svg", "pdf")
BARS, DPI, HEIGHT = 20, 120, 4.2


@click.command("plot", cls=flags.Command, short_help="Draw a model.")
@click.argument("model_path", metavar="MODEL")
@click.option("-o", "--output", required=True, metavar="FILE", help="A .png, .svg or .pdf file.")
@click.option("--kind", type=click.Choice(list(KINDS)), default="coefficients", show_default=True)
@click.option("--top", type=click.IntRange(1, 250), metavar="N", help="How many features to name.")
@click.option("--class", "label", metavar="LABEL", help="Which of three or more classes to draw.")
@click.option("--target", metavar="NAME", help="Which of several targets to draw.")
@flags.force
@flags.storage
@flags.reporting
def command(
    model_path: str,
    output: str,
    kind: str,
    top: int | None,
    label: str | None,
    target: str | None,
    force: bool,
    storage_options: dict[str, Any] | None,
    as_json: bool,
) -> None:
    """Draw the largest coefficients of MODEL with their ties, or another --kind of plot.

    \b
    Examples:
      dask-ol2 plot y.model -o coefficients.png --top 30
      dask-ol2 plot y.model -o cv.svg --kind cv
    """
    image_format = image_format_of(output, "-o")
    if kind not in BY_FEATURE and (top is not None or label is not None):
        raise click.UsageError(f"--top and --class have no effect on --kind {kind}.")
    place = outputs.free_file(output, force, [model_path], storage_options)
    outputs.check_present([model_path], storage_options)
    from dask_ol2 import load_model, plots

    plots.require_matplotlib()
    model = several.one_of(load_model(model_path, storage_options=storage_options), target)
    if kind in BY_ALPHA and not hasattr(model, "alphas_"):
        raise ValueError(f"--kind {kind} needs a cross-validated model. Fit one without --alpha.")
    chosen: dict[str, Any] = {} if top is None else {"top": top}
    if label is not None:
        chosen["class_label"] = _class_named(model, label)
    height = max(HEIGHT, 1.2 + 0.2 * (top or BARS)) if kind == "coefficients" else HEIGHT
    with drawing(place, image_format, height) as (ax,):
        getattr(plots, KINDS[kind])(model, ax=ax, **chosen)
    console.report({"kind": kind, "output": str(place)}, [("Wrote", place)], as_json)


def image_format_of(name: str, flag: str) -> str:
    ending = os.path.splitext(name)[1][1:].lower()
    if ending not in IMAGE_FORMATS:
        raise click.UsageError(f"The name after {flag} must end in .png, .svg or .pdf.")
    return ending


@contextmanager
def drawing(
    place: Location, image_format: str, height: float = HEIGHT, count: int = 1
) -> Iterator[Any]:
    """So many axes, in a grid, whose figure is written when the block ends."""
    from matplotlib.figure import Figure

    across = math.ceil((count / 4) ** 0.5)
    down = math.ceil(count / across)
    figure = Figure(figsize=(8 * across, height * down), layout="constrained")
    yield [figure.add_subplot(down, across, k + 1) for k in range(count)]
    with place.writing() as file:
        figure.savefig(file, format=image_format, dpi=DPI)


def _class_named(model: Any, label: str) -> Any:
    classes = model.classes_.tolist() if hasattr(model, "classes_") else []
    if len(classes) < 3:
        raise ValueError("--class needs a classifier of three classes or more.")
    named = {str(each): each for each in classes}
    if label not in named:
        raise ValueError(f"The model has no class {label!r}. It has {summaries.listed(classes)}.")
    return named[label]
