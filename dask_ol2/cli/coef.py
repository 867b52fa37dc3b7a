"""`dask-ol2 coef`: a model's coefficients, by name."""

from collections.abc import Iterator
from itertools import chain
from pathlib import PurePosixPath
from typing import Any, TypeAlias

import click

from dask_ol2.cli import console, flags, outputs, several, summaries
from dask_ol2.storage.location import Location
from dask_ol2.storage.spreadsheets import as_text

Record: TypeAlias = dict[str, Any]

#: The intercept's entry in the column of features.
INTERCEPT = "(intercept)"
#: Genome builds, as the PGS Catalog writes them.
BUILDS = ("GRCh37", "GRCh38", "NCBI36", "NR")


@click.command("coef", cls=flags.Command, short_help="List a model's coefficients.")
@click.argument("model_path", metavar="MODEL")
@click.option("-o", "--output", metavar="FILE", help="Write the CSV here, and not to the screen.")
@click.option("--top", type=click.IntRange(1), metavar="N", help="Only the N largest.")
@click.option("--all", "with_zeros", is_flag=True, help="List the zero coefficients too.")
@click.option("--target", metavar="NAME", help="Only this one of several targets.")
@click.option("--intercept", "with_intercept", is_flag=True, help="List the intercept too.")
@click.option(
    "--scores", is_flag=True, help="For genotypes: a scoring file, as for plink2 --score."
)
@click.option(
    "--pgs-header",
    "build",
    type=click.Choice(BUILDS, case_sensitive=False),
    metavar="|".join(BUILDS),
    help="With --scores: add the PGS Catalog's header, for this genome build. NR is unknown.",
)
@flags.force
@flags.storage
@flags.reporting
def command(
    model_path: str,
    output: str | None,
    top: int | None,
    with_zeros: bool,
    target: str | None,
    with_intercept: bool,
    scores: bool,
    build: str | None,
    force: bool,
    storage_options: dict[str, Any] | None,
    as_json: bool,
) -> None:
    """List the non-zero coefficients of MODEL as CSV, largest first, in the data's own units.

    Features with the same rank are tied in magnitude. A standardized model ranks its standardized
    coefficients, and lists those too. Covariates come after the features, and a last column,
    `role`, marks them and the intercept.

    \b
    Examples:
      dask-ol2 coef y.model --top 10
      dask-ol2 coef y.model --all --intercept -o coefficients.csv
      dask-ol2 coef height.model --scores > height.tsv
    """
    if scores and (top or with_zeros or with_intercept or (as_json and not output)):
        raise click.UsageError(
            "--scores is a table of all the variants' weights: not with --top, --all, --intercept "
            "or, without -o, --json."
        )
    if build is not None and not scores:
        raise click.UsageError("--pgs-header has no effect without --scores.")
    place = outputs.free_file(output, force, [model_path], storage_options) if output else None
    import numpy as np

    from dask_ol2.estimators.saved import outline

    source = Location.of(model_path, storage_options)
    model = outline(source)
    model = several.one_of(model, target) if scores or target is not None else model
    facts: summaries.Facts = {"positive_class": summaries.positive_class(model)}
    if scores:
        from dask_ol2.cli.scoring_file import write_scores

        write_scores(model, place, build, PurePosixPath(str(source)).stem)
        if summaries.covariates(model):
            console.note("A score omits the intercept and covariates: see `coef --intercept`.")
    else:
        columns, records = _columns(model, with_intercept), _records(model, top, with_zeros)
        records = chain(records, _intercepts(model) if with_intercept else ())
        intercepts = model.intercept_ * np.ones(1)
        facts = {"intercept": intercepts[0] if intercepts.size == 1 else intercepts, **facts}
        if as_json and place is None:
            listed = [{key: record[key] for key in columns} for record in records]
            console.report(facts | {"coefficients": listed}, [], as_json)
            return
        _write_csv(place, columns, records)
    # This goes in a note, since programs that read either table would trip over a comment.
    if meaning := summaries.sign(model, "weight" if scores else "coefficient"):
        console.note(f"In this table, {meaning}.")
    if place is not None:
        console.report(facts | {"output": str(place)}, [("Wrote", place)], as_json)


def _columns(model: Any, with_intercept: bool) -> list[str]:
    columns = ["feature", "coefficient", *["standardized"] * bool(model.standardize), "rank"]
    if len(getattr(model, "classes_", ())) > 2:
        columns.insert(0, "class")
    if hasattr(model, "estimators_"):
        columns.insert(0, "target")
    if with_intercept or summaries.covariates(model):
        columns.append("role")
    return columns


def _write_csv(place: Location | None, columns: list[str], records: Iterator[Record]) -> None:
    with outputs.csv_writer(place) as writer:
        writer.writerow(columns)
        for record in records:
            cells = (record[key] for key in columns)
            writer.writerow(as_text(v) if isinstance(v, str) else v for v in cells)


def _labels(model: Any) -> list[Any]:
    """The class or the target of each row of coefficients, where there are several."""
    from dask_ol2.estimators.gathering import target_names

    if len(getattr(model, "classes_", ())) > 2:
        return list(model.classes_.tolist())
    return [*target_names(model)] or [None]


def _records(model: Any, top: int | None, with_zeros: bool) -> Iterator[Record]:
    import numpy as np

    from dask_ol2.estimators.ranking import as_penalised, covariate_mask, ranked_apart, standardized

    names, coefs = summaries.feature_names(model), np.atleast_2d(model.coef_)
    is_covariate = covariate_mask(model, coefs.shape[1])
    owners = getattr(model, "estimators_", [model] * len(coefs))
    for label, coef, own in zip(_labels(model), coefs, owners, strict=True):
        scaled, in_deviations = as_penalised(own, coef)[0], standardized(own, coef)
        order, cluster = ranked_apart(scaled, is_covariate)
        ranks = cluster.searchsorted(cluster) + 1
        if with_zeros:
            zeros = np.flatnonzero(scaled == 0)
            order, ranks = np.r_[order, zeros], np.r_[ranks, np.full(zeros.size, order.size + 1)]
        for j, rank in zip(order[:top].tolist(), ranks[:top].tolist(), strict=True):
            yield {
                **dict.fromkeys(("class", "target"), label),
                "feature": str(names[j]),
                "coefficient": float(coef[j]) + 0.0,  # which turns −0.0 into 0.0
                "standardized": float(in_deviations[j]) + 0.0,
                "rank": rank,
                "role": "covariate" if is_covariate[j] else "feature",
            }


def _intercepts(model: Any) -> Iterator[Record]:
    import numpy as np

    for label, intercept in zip(_labels(model), np.ravel(model.intercept_), strict=True):
        yield {
            **dict.fromkeys(("class", "target"), label),
            "feature": INTERCEPT,
            "coefficient": float(intercept) + 0.0,
            "standardized": None,
            "rank": None,
            "role": "intercept",
        }
