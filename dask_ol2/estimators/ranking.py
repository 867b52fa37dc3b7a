"""Coefficients as the penalty sees them: in its units, by rank, and with their ties.

Also what a reader needs beside them: which are covariates, and which class they favour.
"""

from typing import Any

import numpy as np

from dask_ol2.arrays import Indices, Mask, Matrix, Vector
from dask_ol2.datasets.preparation import PLAIN
from dask_ol2.estimators import names

#: Magnitudes this close, relatively, are tied. It allows for a round trip through the data's units.
TIE_TOLERANCE = 1e-10


def ranked(coef: Vector) -> tuple[Indices, Indices]:
    """The non-zero features, largest first, and the tie cluster of each, counted from 0."""
    order = np.argsort(-np.abs(coef), kind="stable")[: np.count_nonzero(coef)]
    sizes = np.abs(coef[order])
    falls = np.diff(sizes, prepend=sizes[:1]) < -TIE_TOLERANCE * sizes
    cluster = falls.astype(np.intp).cumsum()
    # Within a tie, the order of the columns decides, and rounding does not.
    return order[np.lexsort((order, cluster))], cluster


def ranked_apart(coef: Vector, is_covariate: Mask) -> tuple[Indices, Indices]:
    """As `ranked`, with the covariates last. The penalty neither ranks those nor ties them."""
    order, cluster = ranked(np.where(is_covariate, 0.0, coef))
    rest = ranked(np.where(is_covariate, coef, 0.0))[0]
    alone = cluster.max(initial=-1) + 1 + np.arange(rest.size)
    return np.concatenate([order, rest]), np.concatenate([cluster, alone])


def covariate_mask(fit: Any, width: int) -> Mask:
    """Which columns are unpenalised. Only an estimator knows of any."""
    mask = np.zeros(width, dtype=bool)
    if hasattr(fit, "unpenalized"):
        mask[names.covariates(fit)] = True
    return mask


def contrast(fit: Any) -> tuple[str, str] | None:
    """The class that a positive coefficient favours, and the other. None unless there are two."""
    if coding := getattr(fit, "_preparation", PLAIN).cases:
        # The model's own 1 is a case, where the file's 1 may be a control.
        control, case = coding.split("/")
        return f"cases (written as {case})", f"controls (written as {control})"
    classes = np.asarray(getattr(fit, "classes_", [])).tolist()
    return (str(classes[1]), str(classes[0])) if len(classes) == 2 else None


def standardized(fit: Any, coef: Matrix) -> Matrix:
    return np.asarray(coef * np.where(fit.feature_std_ > 0, fit.feature_std_, 1))


def as_penalised(fit: Any, coef: Matrix) -> tuple[Matrix, str]:
    """Coefficients of shape (…, p) in the units where the penalty ranks and ties them."""
    name = "coefficient"
    if getattr(fit, "standardize", False):
        coef, name = standardized(fit, coef), f"standardized {name}"
    if (factors := getattr(fit, "_factors", None)) is not None:
        coef, name = (
            coef * np.where((factors > 0) & (factors < np.inf), factors, 1),
            f"{name} × factor",
        )
    return coef, name
