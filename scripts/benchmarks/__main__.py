"""Runs benchmarks and prints their tables. Nothing else should be running."""

import argparse
import importlib
import platform
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.common import Run, timed
from dask_ol2 import native
from dask_ol2.cluster.capacity import format_bytes, machine_cores, machine_memory

#: Each is a module with a `main(run)`.
NAMES = (
    "cv",
    "command",
    "drawn",
    "peers",
    "tall",
    "streaming",
    "search",
    "tiles",
    "quality",
    "discovery",
    "logistic_streaming",
    "survival",
    "genotypes",
    "targets",
    "growth",
    "convert",
    "lake",
    "scaling",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark.sh", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}; or all")
    parser.add_argument("--folder", type=Path, help="keep the generated data here, for reuse")
    parser.add_argument("--repeats", type=int, default=3, help="timings to take the median of")
    parser.add_argument("--seed", type=int, default=0, help="of the synthetic data")
    parser.add_argument("--scale", type=float, default=1.0, help="shrink the data, for a trial")
    parser.add_argument("--only", default="", help="only the rows whose label matches this regex")
    arguments = vars(parser.parse_args())
    names, folder = arguments.pop("names") or NAMES, arguments.pop("folder")
    if unknown := set(names) - set(NAMES):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    memory, python = format_bytes(machine_memory()), platform.python_version()
    built = "with" if native.routines else "WITHOUT"
    print(f"{machine_cores()} cores, {memory}, {platform.machine()}, Python {python}, {built} C")
    with tempfile.TemporaryDirectory(prefix="dask-ol2-benchmark-") as scratch:
        run = Run(folder=(folder or Path(scratch)).absolute(), **arguments)
        run.folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            seconds, _ = timed(partial(importlib.import_module(f"benchmarks.{name}").main, run))
            print(f"\n`{name}` took {seconds / 60:.1f} min.", flush=True)


if __name__ == "__main__":
    main()
