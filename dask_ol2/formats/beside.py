"""A stored matrix that stays where it is, with a target or covariates from second files."""

from dataclasses import replace
from typing import Any

import numpy as np

from dask_ol2.data import blocks
from dask_ol2.data.inputs import as_source
from dask_ol2.data.stacking import hstack
from dask_ol2.datasets.bands import bands
from dask_ol2.datasets.dataset import Dataset, marks_in_memory, read_text, text_array
from dask_ol2.errors import DataError
from dask_ol2.formats.tables.columns import numbered


def _loaded(vector: Any) -> Any:
    return None if vector is None else np.asarray(vector[:])


def with_beside(stored: Dataset, joined: Dataset) -> Dataset | None:
    """`joined` has the row numbers of `stored`, and then its covariates. None if it lost a row."""
    if joined.shape[0] != stored.shape[0]:
        return None
    (n, p), added = stored.shape, (joined.feature_names or [])[1:]
    facts, levels = joined._preparation, stored._preparation.levels
    whole = replace(
        stored,
        y=_loaded(joined.y),
        classes=joined.classes,
        target_name=joined.target_name,
        row_labels=None if joined.row_labels is None else text_array(read_text(joined.row_labels)),
        _marks=marks_in_memory(joined),
        _preparation=replace(facts, levels={**levels, **facts.levels}),
    )
    if not added:
        return whole
    names = stored.feature_names or numbered(p)
    if shared := set(facts.columns(added)).intersection(stored._preparation.columns(names)):
        raise DataError(f"The data and its covariate file both have the column {min(shared)!r}.")
    covariates = blocks.stack_rows(list(bands(as_source(joined.X), 0, None)))[:, 1:]
    own, more = (_loaded(each._means) for each in (stored, joined))
    return replace(
        whole,
        X=hstack([stored.X, covariates]),  # type: ignore[arg-type]
        shape=(n, p + len(added)),
        _names=text_array([*names, *added]),
        _means=np.r_[
            np.full(p, np.nan) if own is None else own,
            np.full(len(added), np.nan) if more is None else more[1:],
        ],
    )
