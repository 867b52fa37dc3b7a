"""Flags that several commands share."""

import dataclasses
import json
import math
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import click

from dask_ol2.cli import console, repeats
from dask_ol2.formats.options import FORMATS, MISSING, ReadOptions
from dask_ol2.storage.location import redact

Decorator: TypeAlias = Callable[[Any], Any]

# The library's own lists cannot be imported without NumPy. A test keeps these equal to them.
SEQUENCES = ("bh", "gaussian", "adjusted", "constant")
STRATEGIES = ("auto", "gram", "kernel", "working_set", "matrix_free")
PENALTY: dict[str, Any] = {
    "type": click.Choice(["ridge", "lasso", "elastic-net"]),
    "default": "elastic-net",
    "help": "Each is ordered. Default: elastic-net.",
}
SCORES = (
    "roc_auc",
    "accuracy",
    "balanced_accuracy",
    "neg_mean_absolute_error",
    "r2",
    "concordance",
)
CASE: dict[str, Any] = {
    "metavar": "LABEL",
    "help": "Of two classes, the one that a positive weight favours. Default: the later in order. "
    "For --loss cox, the value of --event that is an event.",
}
FACTORS: dict[str, Any] = {
    "metavar": "FILE",
    "help": "A table of names and penalty factors: 0 frees a feature, and inf leaves it out.",
}
SEED: dict[str, Any] = {
    "type": click.IntRange(0, 2**32 - 1),
    "metavar": "N",
    "help": "Of the shuffle. Default: 0.",
}


class Number(click.FloatRange):
    """A finite number in a range. Click's own range lets NaN and infinity through."""

    name = "number"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


class Shares(Number):
    """Numbers from 0 to 1, listed with commas."""

    def __init__(self) -> None:
        super().__init__(0, 1)

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if re.fullmatch(r"0,\d{2,}", value):
            self.fail(f"write {value} with a point. Commas list several.", param, ctx)
        return tuple(Number.convert(self, part, param, ctx) for part in value.split(","))


class _Sectioned(click.Option):
    """An option that `--help` lists under a heading of its own."""

    def __init__(self, *args: Any, section: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.section = section


class Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words = list(args)  # which the parser uses up
        rest = super().parse_args(ctx, args)
        if not ctx.resilient_parsing:  # as it is while a shell completes a line
            options = [param for param in self.params if isinstance(param, click.Option)]
            repeats.warn_of_repeated_flags(options, words)
        return rest

    def invoke(self, ctx: click.Context) -> Any:
        with console.logged(ctx.meta):
            return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for param in self.get_params(ctx):
            if isinstance(param, click.Option) and (record := param.get_help_record(ctx)):
                sections.setdefault(getattr(param, "section", "Options"), []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def in_section(section: str) -> Callable[..., Decorator]:
    return lambda *names, **more: click.option(*names, cls=_Sectioned, section=section, **more)


def _storage_options(ctx: click.Context, _: click.Parameter, pairs: tuple[str, ...]) -> Any:
    options: dict[str, Any] = {}
    for pair in pairs:
        key, _equals, value = pair.partition("=")
        # No message here repeats what was typed, which may be a secret.
        if not (key and value):
            raise click.BadParameter("write it as KEY=VALUE, with no space.")
        if value.lower() in ("true", "false"):
            options[key] = value.lower() == "true"
        elif value.isascii() and value.isdigit() and redact("0000", {key: "0000"}) == "0000":
            options[key] = int(value)  # a port or a size; a secret stays text
        elif value.startswith("{"):
            try:
                options[key] = json.loads(value)
            except ValueError:
                raise click.BadParameter("a value that starts with { must be JSON.") from None
        else:
            options[key] = value
    ctx.meta[console.STORAGE_OPTIONS] = options
    return options or None


def _memory_limit(ctx: click.Context, _: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    from dask_ol2.cluster.capacity import parse_limit

    try:
        return parse_limit(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a size such as 512MiB or 4GB.") from None


def _quiet(ctx: click.Context, _: click.Parameter, value: bool) -> None:
    ctx.meta[console.QUIET] = value


#: The input. Several stand one above the other, or side by side if they are genotypes.
data = click.argument("data", nargs=-1, required=True)
force = click.option("--force", is_flag=True, help="Replace the output if it exists.")
reporting = together(
    click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object."),
    click.option(
        "--quiet",
        is_flag=True,
        expose_value=False,
        callback=_quiet,
        help="Show no progress and no notes.",
    ),
)
log = click.option(
    "--log-every",
    type=Number(0, min_open=True),
    metavar="SECONDS",
    expose_value=False,
    callback=lambda ctx, _, seconds: ctx.meta.update({console.LOG_EVERY: seconds}),
    help="Away from a terminal, how often to tell the progress on standard error. Default: 30.",
)
storage = click.option(
    "--storage-option",
    "storage_options",
    metavar="KEY=VALUE",
    multiple=True,
    is_eager=True,  # so that secrets are known before any other flag can fail
    callback=_storage_options,
    help="For every URL, such as endpoint_url=... or anon=true. May be repeated.",
)
scratch = click.option(
    "--scratch",
    metavar="FOLDER",
    help="A folder or URL for the temporary zarr copy of a file. The default is the system's.",
)

_solver = in_section("The solver")
solver = together(
    _solver(
        "--tol",
        type=Number(0, 1, min_open=True, max_open=True),
        help="The relative duality gap to reach. Default: 1e-6.",
    ),
    _solver("--max-iter", type=click.IntRange(1), metavar="N", help="Default: 10000."),
    _solver("--strategy", type=click.Choice(STRATEGIES), help="Default: auto."),
    _solver("--checkpoint", metavar="FOLDER", help="Save progress here. The same command resumes."),
    _solver(
        "--replace-checkpoint",
        is_flag=True,
        help="Start afresh if the checkpoint is of another fit, as when the data has changed.",
    ),
)

_cluster = in_section("Where it runs")
local_cluster = together(
    _cluster(
        "--workers",
        type=click.IntRange(1),
        metavar="N",
        help="How many worker processes to start.",
    ),
    _cluster(
        "--memory-limit",
        metavar="SIZE",
        callback=_memory_limit,
        help="The memory of each worker, such as 512MiB.",
    ),
)
cluster = together(
    _cluster("--scheduler", metavar="ADDRESS", help="A running Dask scheduler to use."),
    local_cluster,
    log,
)

_marks = in_section("Holding rows out")
marks = together(
    _marks("--group", metavar="COLUMN", help="Rows with one value, such as a FID, stay together."),
    _marks(
        "--split",
        metavar="COLUMN",
        help="Its train rows are fitted, val rows choose, and test rows are only scored.",
    ),
)

_read, _filter = in_section("Reading DATA"), in_section("Filters of genotypes, as in PLINK")
_LIST: dict[str, Any] = {"metavar": "COLUMNS", "multiple": True}
reading = together(
    _read(
        "--target",
        metavar="COLUMN",
        help="The column to predict. Least squares takes several, as a,b,c or as a range.",
    ),
    _read("--target-file", metavar="FILE", help="A second file, which holds the target."),
    _read("--covariate-file", metavar="FILE", help="A second file, whose columns are covariates."),
    _read(
        "--join",
        metavar="COLUMN|position",
        help="What matches a second file's rows. Default: the ids that the two share.",
    ),
    _read("--id", metavar="COLUMN", help="The column of row labels."),
    _read("--drop", **_LIST, help="Columns to omit. Repeat it, or list them with commas."),
    _read("--covariate", **_LIST, help="Features to adjust for, with no penalty."),
    _read("--categorical", **_LIST, help="Columns of codes, which become indicators as text does."),
    _read("--weight", metavar="COLUMN", help="The column of sample weights."),
    _read("--offset", metavar="COLUMN", help="For --loss poisson: the log of the exposure."),
    _read("--event", metavar="COLUMN", help="For --loss cox: 1 for an event, and 0 if censored."),
    _read("--strata", metavar="COLUMN", help="For --loss cox: each has its own baseline hazard."),
    _read(
        "--missing",
        type=click.Choice(MISSING),
        help="Refuse a missing value (the default), drop its row, or use its column's mean.",
    ),
    _read("--transpose", is_flag=True, help="The file's rows are the features."),
    _read("--layer", metavar="NAME", help="The AnnData layer to read in place of X, or raw."),
    _read("--sheet", metavar="NAME", help="The sheet of a workbook, if several have data."),
    _read("--format", type=click.Choice(FORMATS), help="This and the rest are usually detected."),
    _read(
        "--delimiter",
        metavar="CHAR",
        help="What separates cells: a character, tab or space.",
    ),
    _read("--decimal", metavar="CHAR", help="The decimal mark."),
    _read("--thousands", metavar="CHAR", help="The mark that groups digits."),
    _read("--encoding", metavar="NAME", help="The text encoding, such as cp1250."),
    _read("--header/--no-header", default=None, help="Whether the first row holds names."),
    _read("--skip-rows", type=click.IntRange(0), metavar="N", help="Lines above the table."),
    _read("--index-base", type=click.IntRange(0, 1), metavar="0|1", help="LIBSVM's first index."),
    _read("--n-features", type=click.IntRange(1), metavar="N", help="A LIBSVM file's width."),
    _filter("--keep", metavar="FILE", help="Only the samples that it lists, by FID and IID."),
    _filter("--remove", metavar="FILE", help="All but those."),
    _filter("--extract", metavar="FILE", help="Only the variants whose ids it lists."),
    _filter("--exclude", metavar="FILE", help="All but those."),
    _filter("--maf", type=Number(0, 0.5), help="The least frequency of a variant's minor allele."),
    _filter(
        "--geno", type=Number(0, 1), help="The largest share of a variant's calls to be missing."
    ),
)


def take_read_options(given: dict[str, Any]) -> ReadOptions:
    """Take the values of the `reading` flags out of `given`."""
    given["has_policy"] = given.get("missing") is not None
    given["missing"] = given.get("missing") or ReadOptions.missing
    if given.get("join") and not (given["target_file"] or given["covariate_file"]):
        raise click.UsageError("--join has no effect without --target-file or --covariate-file.")
    names = [field.name for field in dataclasses.fields(ReadOptions) if field.name in given]
    options = ReadOptions(**{name: given.pop(name) for name in names})
    repeats.warn_of_shared_columns(options)
    return options
