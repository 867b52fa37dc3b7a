"""The output of `coef --scores`: a model's scoring file, perhaps with the PGS Catalog's header."""

import re
import sys
from contextlib import nullcontext
from itertools import chain
from typing import Any

import numpy as np

from dask_ol2.errors import DataError, DataWarning, warn
from dask_ol2.estimators.ranking import contrast
from dask_ol2.estimators.saved import loss_name
from dask_ol2.genotypes.scoring_file import COLUMNS, ScoringFile
from dask_ol2.storage.location import Location


def write_scores(
    model: Any, place: Location | None, build: str | None = None, name: str = ""
) -> None:
    """Given a genome's `build`, the file gets the Catalog's header, with `name` for the score."""
    placed, coefs = getattr(model, "_variants", None), np.atleast_2d(model.coef_)
    if placed is None:
        raise DataError("--scores needs a model that was fitted to PLINK files or VCF Zarr.")
    if len(coefs) > 1:
        raise DataError(
            f"--scores needs one weight a variant, but the model has {len(coefs)} classes."
        )
    scores = ScoringFile(placed.variants, coefs[0, placed.columns])
    rows = list(scores.rows(for_catalog=build is not None))
    header = [] if build is None else _header(model, build, name, len(rows))
    with nullcontext(sys.stdout.buffer) if place is None else place.writing() as stream:
        for line in chain(header, map("\t".join, [COLUMNS, *rows])):
            stream.write(f"{line}\n".encode())
        stream.flush()  # so that a closed pipe is met here, and not as Python exits
    for caveat in chain(scores.chromosome_caveats(), scores.id_caveats() if build is None else ()):
        warn(caveat, DataWarning)


def _header(model: Any, build: str, name: str, count: int) -> list[str]:
    """Format 2.0, but for the lines that only the Catalog can fill."""
    trait, classes = model.target_name_ or "NR", contrast(model)
    facts = {
        "pgs_id": re.sub(r"[^A-Za-z0-9]", "", name) or "score",
        "pgs_name": name or "score",
        "trait_reported": f"{trait}: {classes[0]} against {classes[1]}" if classes else trait,
        "genome_build": build,
        "variants_number": str(count),
        "weight_type": {"logistic": "log(OR)", "cox": "log(HR)"}.get(loss_name(model), "beta"),
    }
    return [
        "###PGS CATALOG SCORING FILE - see https://www.pgscatalog.org/downloads/#dl_ftp_scoring "
        "for additional information",
        "#format_version=2.0",
        "##POLYGENIC SCORE (PGS) INFORMATION",
        # The Catalog's reader parts a line at every =.
        *(f"#{key}={' '.join(value.replace('=', ' ').split())}" for key, value in facts.items()),
    ]
