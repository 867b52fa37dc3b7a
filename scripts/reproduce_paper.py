#!/usr/bin/env python
"""Rerun the experiments of Humayoo and Cheng (2019), and write the figures and tables of paper.md.

The leukemia part needs leukemia/leu.bz2 and leukemia/leu.t.bz2 under $DASK_OL2_DATA.
"""

import argparse
import os
import sys
from pathlib import Path

from paper import leukemia, synthetic, weights
from paper.page import Page

PARTS = ("sequences", "synthetic", "leukemia")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="may be repeated")
    parser.add_argument(
        "--docs",
        type=Path,
        default=Path(__file__).resolve().parents[1] / "docs",
        help="the folder that holds paper.md",
    )
    arguments = parser.parse_args()
    parts, page = arguments.only or PARTS, Page(arguments.docs)
    data = Path(os.environ.get("DASK_OL2_DATA", ""), "leukemia")
    if not page.file.is_file():
        sys.exit(f"{page.file} is missing. Its marker comments say where the tables go.")
    if "leukemia" in parts and not all((data / name).is_file() for name in leukemia.FILES):
        sys.exit(
            "Set DASK_OL2_DATA to a folder with leukemia/leu.bz2 and leukemia/leu.t.bz2, from the "
            "LIBSVM collection, or pass --only sequences --only synthetic."
        )
    if "sequences" in parts:
        weights.run(page)
    if "synthetic" in parts:
        synthetic.run(page)
    if "leukemia" in parts:
        leukemia.run(page, data)


if __name__ == "__main__":
    main()
