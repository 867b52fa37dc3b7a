"""What a user is told about the free columns."""

import math
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from dask_ol2.design.free_columns import FreeColumns
from dask_ol2.errors import DataWarning, warn
from dask_ol2.objective.likelihood.separation import Separation
from dask_ol2.objective.losses.base import Loss

#: Beyond this gain, what tells free columns apart is as likely to be the rounding of a file.
DOUBTFUL_GAIN = 1e10


def rows_name(fold: int) -> str:
    return f"the training rows of fold {fold - 1}" if fold else "the data"


def warn_of_faint_columns(free: FreeColumns) -> None:
    if free.basis is None or free.basis.gain <= DOUBTFUL_GAIN:
        return
    faintest = np.zeros((1, free.size))
    faintest[0, free.intercept + np.abs(free.basis.forward).max(axis=0).argmax()] = 1.0
    warn(
        f"To {math.log10(free.basis.gain):.0f} digits, {free.described(free.leading(faintest))} "
        "are linearly dependent. They are fitted as they are, with huge coefficients that nearly "
        "cancel. If only rounding tells them apart, drop one. Otherwise centre them, or take their "
        "differences.",
        DataWarning,
    )


def warn_of_separations(free: FreeColumns, loss: Loss, by_fold: Mapping[int, Separation]) -> None:
    """Fold 0 is all the rows. What holds there is not said again of the others."""
    known: set[int] = set()
    if whole := by_fold.get(0):
        known = {*whole.levels, *whole.others}
        warn(
            f"{loss.separation.capitalize()} {_where(free, [whole])}. The other rows are fitted as "
            "usual, and these get a coefficient so large that the outcome is all but impossible "
            "there. To predict such rows better, merge rare levels or penalise them.",
            DataWarning,
        )
    if where := _where(free, by_fold.values(), known):
        warn(
            f"When some folds are held out, {loss.separation} {where}. Those folds' errors leave "
            "such rows out, so that they have no say in the choice of alpha.",
            DataWarning,
        )


def _where(free: FreeColumns, found: Collection[Separation], known: Iterable[int] = ()) -> str:
    """Which rows are separated, in words, but for the `known` columns. Empty if none are."""
    levels = sorted({k for each in found for k in each.levels} - {*known})
    others = sorted({k for each in found for k in each.others} - {*known, *levels})
    parts = [f"in the rows marked by {free.described(levels)}"] * bool(levels)
    parts += [f"in some rows set apart by {free.described(others)}"] * bool(others)
    return ", and ".join(parts)
