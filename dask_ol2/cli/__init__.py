"""The `dask-ol2` command.

A command imports what it needs when it runs, so that `--help` loads neither NumPy nor Dask.
"""

import click

from dask_ol2._version import __version__
from dask_ol2.cli import coef, convert, demo, fit, info, plot, predict, select
from dask_ol2.cli.console import Program


@click.group(
    "dask-ol2",
    cls=Program,
    commands=[module.command for module in (demo, convert, fit, select, predict, coef, info, plot)],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="dask-ol2", message="%(prog)s %(version)s")
def main() -> None:
    """Ordered ridge, ordered elastic net and SLOPE, certified, on data of any size.

    \b
    Examples:
      dask-ol2 demo
      dask-ol2 fit train.csv --target y --auto -o y.model
      dask-ol2 select train.csv --target y
      dask-ol2 predict y.model test.csv -o predictions.csv
      dask-ol2 plot y.model -o coefficients.png

    `dask-ol2 COMMAND --help` describes a command.
    """
