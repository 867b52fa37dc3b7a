"""`dask-ol2 select`: which features matter."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import click

from dask_ol2.cli import console, flags, outputs, plot, startup, summaries
from dask_ol2.cli.models import BY_LOSS
from dask_ol2.cli.opening import Input, Opened
from dask_ol2.errors import DataError
from dask_ol2.storage.location import Location
from dask_ol2.storage.spreadsheets import as_text

#: Where a file has them all, the screen shows so many discoveries.
SHOWN = 20

_selection = flags.in_section("The selection")


@click.command("select", cls=flags.Command, short_help="Find the features that matter.")
@flags.data
@click.option("-o", "--output", metavar="FILE", help="Write the discoveries here, as CSV.")
@click.option("--plot", "picture", metavar="FILE", help="Draw them, as .png, .svg or .pdf.")
@flags.force
@flags.scratch
@flags.storage
@flags.reporting
@_selection(
    "--fdr",
    type=flags.Number(0, 1, min_open=True, max_open=True),
    help="The share of the discoveries that may be false. Default: 0.1.",
)
@_selection(
    "--loss",
    type=click.Choice(list(BY_LOSS)),
    help="poisson is for counts, and cox for times. Default: logistic for text or two values, "
    "else squared.",
)
@_selection("--penalty-factors", **flags.FACTORS)
@_selection("--case", **flags.CASE)
@_selection(
    "--n-splits", type=click.IntRange(2), metavar="N", help="How many halves, even. Default: 20."
)
@_selection("--seed", "random_state", **flags.SEED)
@flags.solver
@flags.cluster
@flags.marks
@flags.reading
def command(
    output: str | None, picture: str | None, force: bool, as_json: bool, **given: Any
) -> None:
    """Find the features of DATA that bear on the target, so that few of those found are false.

    A discovery is a group of correlated features that the data cannot tell apart, with a leader.
    The rate of false ones is measured, not proven. To find nothing is a result, with exit code 0.

    \b
    Examples:
      dask-ol2 select train.csv --target y
      dask-ol2 select cases.csv --target ill --covariate age --fdr 0.05 -o found.csv
      dask-ol2 select chr*.bed --target-file pheno.txt --group FID --plot found.png
    """
    source = Input.taken(given)
    if (given["n_splits"] or 0) % 2:
        raise click.UsageError("--n-splits must be even, since each cut is used both ways.")
    outputs.check_csv_name(output, "select writes plain CSV. End the name in .csv.", ".zarr")
    image_format = picture and plot.image_format_of(picture, "--plot")
    table, image = source.places(force, output, picture)
    if table is not None and image is not None and table.overlaps(image):
        raise click.UsageError("-o and --plot name one file.")
    startup.load_estimators()
    from dask_ol2 import plots
    from dask_ol2.estimators.gathering import members

    if image is not None:
        plots.require_matplotlib()
    with source.opened() as opened:
        selector = source.resuming(partial(_fitted, opened, **given))
    found = _discoveries(selector)
    facts: summaries.Facts = _facts(selector, len(found)) | {"discoveries": found}
    if table is not None:
        _write_csv(table, selector, found)
    if image is not None:
        with plot.drawing(image, str(image_format), count=len(members(selector))) as axes:
            for own, ax in zip(members(selector), axes, strict=True):
                plots.frequencies(own, ax=ax)
                if len(axes) > 1:
                    ax.set_title(own.target_name_, loc="left", parse_math=False)
    rows = _rows(selector, facts, opened.where) + [("Wrote", at) for at in (table, image) if at]
    console.report(
        facts | {"output": table and str(table), "plot": image and str(image)}, rows, as_json
    )
    if found and not as_json:
        console.show(f"\n{_on_screen(found, len(found) if table is None else SHOWN)}")
    console.exit_unless(facts["converged"])


def _fitted(opened: Opened, loss: str | None, case: str | None, **parameters: Any) -> Any:
    from dask_ol2 import OrderedSelector
    from dask_ol2.cli.training import arguments_of, matrix_of, remember

    dataset = opened.dataset
    if loss == "squared" and dataset.classes is not None:
        raise DataError(
            f"The target is text ({summaries.listed(dataset.classes)}), which needs the logistic "
            "loss. Leave --loss out."
        )
    given = arguments_of(dataset, loss, case, opened.load)
    parameters = {name: value for name, value in parameters.items() if value is not None}
    parameters |= opened.running | {"penalty_factor": opened.factors}
    selector = OrderedSelector(loss=given.loss, unpenalized=given.unpenalized, **parameters)
    X = matrix_of(dataset, opened.load)
    selector.fit(X, given.y, given.weights, given.marks.groups, **given.beside)
    remember(selector, dataset, mark_counts=given.marks.counts(), events=given.events)
    return selector


def _discoveries(selector: Any) -> list[summaries.Facts]:
    if several := getattr(selector, "estimators_", ()):
        return [
            {"target": own.target_name_} | each for own in several for each in _discoveries(own)
        ]
    names, placed, found = summaries.feature_names(selector), selector._variants, []
    for each in selector.discoveries_:
        facts = {"leader": names[each.leader], "frequency": each.frequency, "effect": each.effect}
        if placed is not None:
            k, variants = each.leader - placed.left, placed.variants
            lists = variants.chromosomes, variants.positions, variants.counted
            site = [own[k] or None if 0 <= k < len(variants) else None for own in lists]
            facts |= dict(zip(_SITE, site, strict=True))
        found.append(facts | {"members": [names[k] for k in each.members]})
    return found


#: What is said of a leader that is a variant.
_SITE = ("chromosome", "position", "effect_allele")


def _facts(selector: Any, count: int) -> summaries.Facts:
    return {
        **summaries.data_facts(selector),
        "loss": selector.loss,
        "fdr": selector.fdr,
        "n_splits": selector.n_splits,
        "seed": selector.random_state,
        "n_discoveries": count,
        "gap": selector.gap_,
        "converged": selector.gap_ <= selector.tol,
        "strategy": selector.plan_.strategy,
        "n_passes": selector.n_passes_,
        "in_memory": selector._in_memory,
    }


def _rows(selector: Any, facts: summaries.Facts, where: str) -> summaries.Rows:
    count, rate = facts["n_discoveries"], f"a false discovery rate of {facts['fdr']:g}"
    result = f"{console.counted(count, 'discovery', 'discoveries')}, at {rate}"
    if not count:
        result = f"nothing, at {rate}. Any effects are too weak for these rows to show."
    elif "target_names" in facts:
        result += " for each target"
    return [
        *summaries.data_rows(facts),
        ("Found", result),
        *summaries.sign_rows(selector, "effect") * bool(count),
        *summaries.work_rows(facts, where),
    ]


def _effects(facts: summaries.Facts) -> Sequence[float]:
    return facts["effect"] if isinstance(facts["effect"], tuple) else [facts["effect"]]


def _on_screen(found: list[summaries.Facts], most: int) -> str:
    target = ["target"] * ("target" in found[0])
    lines = [(*map(str.title, target), "Leader", "Frequency", "Effect", "Also in its group")]
    for each in found[:most]:
        effects = ", ".join(f"{effect:.3g}" for effect in _effects(each))
        cells = *(each[key] for key in target), each["leader"], f"{each['frequency']:.2f}", effects
        lines.append((*cells, summaries.listed(each["members"][1:])))
    return console.tabled(lines) + f"\nand {len(found) - most:,} more" * (len(found) > most)


def _write_csv(place: Location, selector: Any, found: list[summaries.Facts]) -> None:
    classes, site = getattr(selector, "classes_", ()), _SITE * (selector._variants is not None)
    effects = [f"effect_{label}" for label in classes] if len(classes) > 2 else ["effect"]
    keys = *["target"] * hasattr(selector, "estimators_"), "leader", *site, "frequency"
    with outputs.csv_writer(place) as writer:
        writer.writerow([*keys, *effects, "n_members", "members"])
        for each in found:
            cells = [*(each[key] for key in keys), *_effects(each)]
            cells += [len(each["members"]), "; ".join(each["members"])]
            writer.writerow(as_text(cell) if isinstance(cell, str) else cell for cell in cells)
