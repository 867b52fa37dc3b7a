"""All that a command says: results on standard output, and notes and failures on standard error."""

import json
import logging
import math
import re
import sys
import time
import traceback
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import click

from dask_ol2.cli import signals, startup
from dask_ol2.errors import (
    ClusterError,
    ConvergenceWarning,
    GuessWarning,
    MissingValueError,
    OutputExistsError,
)
from dask_ol2.storage.location import redact

#: A result for `--json`, and the same as labelled lines for a person.
Facts: TypeAlias = dict[str, Any]
Rows: TypeAlias = list[tuple[str, object]]

#: Exit codes. Click's own for a wrong command line is 2, and a signal's is 128 plus its number.
FAILED, NOT_CONVERGED = 1, 3
#: Keys of click's `meta`, which the flags of the same names set.
QUIET, STORAGE_OPTIONS = "dask_ol2.quiet", "dask_ol2.storage_options"
LOG_EVERY = "dask_ol2.log_every"

#: The library's messages name its arguments. Here they name the flags. Where a user's own name,
#: such as the indicator tol=1, could look like an argument, a pattern takes in the words around it.
_AS_FLAGS = {
    r"\bstandardize=True": "--standardize",
    r"\b(strategy|selection)='(\w+)'": r"--\1 \2",
    r"\bmax_iter=(\d)": r"--max-iter \1",
    r"\b(above|Pass|With) (tol|eps|patience)=(\d)": r"\1 --\2 \3",
    r"Raise max_iter\b": "Raise --max-iter",
    r"Raise tol\b": "Raise --tol",
    r"\blower memory_limit\b": "lower --memory-limit",
    r"\bsample_weight (is|must|has)\b": r"the weight \1",
    r"\bunpenalized column": "covariate",
    r"\bbut n_samples = (\d)": r"but there are \1",
    r"Use the bh sequence, or a larger n or q": "Use --sequence bh, or a larger --q",
    r"` or write_dataset\b": "`",
    # How a checkpoint differs from this fit.
    r"\b(tol|standardize)(?= \(\S+ then)": r"--\1",
    r"Delete it to start afresh": "Delete it or pass --replace-checkpoint, to start afresh",
    r"\bmax_iter(?= \(\S+ then)": "--max-iter",
    r"\bfit_intercept(?= \(\S+ then)": "the intercept",
    r"(differs in: .*)\bsample_weight\b": r"\1the weights",
    r"(differs in: .*)\bunpenalized\b": r"\1the covariates",
}
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def _meta(key: str) -> Any:
    context = click.get_current_context(silent=True)
    return context.meta.get(key) if context else None


def printable(text: object) -> str:
    """A name from a user's file, on one line and unable to steer the terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], str(text)).replace("\n", "\\n")


def _message(text: object, secrets: Mapping[str, Any] | None) -> str:
    message = redact(str(text), secrets or {})
    for pattern, flag in _AS_FLAGS.items():
        message = re.sub(pattern, flag, message)
    return "\n".join(map(printable, message.split("\n")))


def _tell(kind: str, text: object, secrets: Mapping[str, Any] | None) -> None:
    erase = "\r\x1b[K" if sys.stderr.isatty() else ""  # a progress bar may be on this line
    click.echo(f"{erase}{kind}: {_message(text, secrets)}", err=True)


def note(text: str) -> None:
    if not _meta(QUIET):
        _tell("Note", text, _meta(STORAGE_OPTIONS))


def warning(text: str) -> None:
    """Print a warning. Unlike a note, it is given even with --quiet."""
    _tell("Warning", text, _meta(STORAGE_OPTIONS))


def say(text: str) -> None:
    """What the command is doing now."""
    if not _meta(QUIET):
        click.echo(text, err=True)


def exit_unless(converged: bool) -> None:
    if not converged:
        raise click.exceptions.Exit(NOT_CONVERGED)


def progress() -> bool | None:
    """The library's `progress` argument: a bar at a terminal and else a log, unless --quiet."""
    return False if _meta(QUIET) else None


def tabled(lines: Iterable[Sequence[object]]) -> str:
    """Cells, in columns."""
    cells = [list(map(printable, line)) for line in lines]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells)


def counted(count: float, noun: str, plural: str | None = None) -> str:
    whole = count >= 100 or round(count, 2) == round(count)
    number = f"{count:,.0f}" if whole else f"{count:,.2f}"
    return f"{number} {noun if number == '1' else plural or noun + 's'}"


def _plain(value: Any) -> Any:
    """A value for strict JSON: no NumPy types, and null for what is not finite."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def report(facts: Mapping[str, Any], rows: Iterable[tuple[str, object]], as_json: bool) -> None:
    """A command's result: one JSON object, or a few lines for a person."""
    show(json.dumps(_plain(facts), default=str) if as_json else tabled(rows))


def show(text: str) -> None:
    """On standard output, whatever its encoding."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding))


@contextmanager
def _warnings_as_notes(meta: Mapping[str, Any]) -> Iterator[None]:
    told: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        serious = issubclass(category, ConvergenceWarning | GuessWarning)
        if str(message) not in told and (serious or not meta.get(QUIET)):
            told.add(str(message))
            _tell("Warning" if serious else "Note", message, meta.get(STORAGE_OPTIONS))

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # pyparsing's are UserWarnings too
        warnings.showwarning = show
        yield


class _LogLines(logging.Handler):
    def __init__(self, secrets: Mapping[str, Any] | None) -> None:
        super().__init__()
        self._secrets = secrets or {}

    def emit(self, record: logging.LogRecord) -> None:
        when = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created))
        click.echo(f"{when} {printable(redact(record.getMessage(), self._secrets))}", err=True)


@contextmanager
def logged(meta: Mapping[str, Any]) -> Iterator[None]:
    """Away from a terminal, the library's log goes to standard error, if the command has one."""
    if LOG_EVERY not in meta or meta.get(QUIET) or sys.stderr.isatty():
        yield
        return
    from dask_ol2.progress import LOGGER, USUAL_INTERVAL, Log, tracking

    handler, every, level = _LogLines(meta.get(STORAGE_OPTIONS)), meta[LOG_EVERY], LOGGER.level
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    try:
        with tracking(Log(every or USUAL_INTERVAL, waits=every is None)):
            yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)


class Program(click.Group):
    """Turns whatever ends a command into a message with no secret in it, and an exit code."""

    def __call__(self, *args: Any, **options: Any) -> Any:
        if not args and "args" not in options:
            startup.own_process()
        return super().__call__(*args, **options)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with signals.stopping(), _warnings_as_notes(ctx.meta):
                return super().invoke(ctx)
        except click.UsageError as error:
            message = redact(error.format_message(), ctx.meta.get(STORAGE_OPTIONS) or {})
            raise click.UsageError(message, error.ctx) from None
        except (click.exceptions.Exit, BrokenPipeError):
            raise  # click ends quietly on both
        except signals.Stopped as stop:
            warnings.simplefilter("ignore")  # of work that was begun, and never awaited
            click.echo("Interrupted.", err=True)
            ctx.exit(128 + stop.number)
        except OutputExistsError as error:
            failure = str(OutputExistsError(error.place, "--force"))
        except MissingValueError as error:
            failure = (
                f"{error} Pass --missing mean to fill such gaps, or --missing drop to leave out "
                "their rows."
            )
        except (ValueError, OSError, MemoryError, ImportError, ClusterError) as error:
            failure = str(error) or type(error).__name__
        except Exception:
            failure = f"dask-ol2 met a fault that it did not expect.\n{traceback.format_exc()}"
        _tell("Error", failure, ctx.meta.get(STORAGE_OPTIONS))
        ctx.exit(FAILED)
