"""Each solver's whole call, as a user would write it. Each returns coefficients and intercepts."""

from typing import Any

import numpy as np
from sklearn.linear_model import Ridge
from sortedl1 import Slope

#: In place of the peers' own limits, so that only their tolerance stops them.
NO_LIMIT = 10**7


def fitted(model: Any, X: Any, y: Any) -> tuple[Any, Any]:
    model.fit(X, y)
    return model.coef_, model.intercept_


def slope(
    X: Any, y: Any, alpha: float, settings: dict[str, Any], tol: float, **form: Any
) -> tuple[Any, Any]:
    if form.get("loss") == "squared":
        form["loss"] = "quadratic"
    return fitted(Slope(alpha=alpha, tol=tol, max_iter=NO_LIMIT, **settings, **form), X, y)


def slope_path(
    X: Any, y: Any, alphas: Any, settings: dict[str, Any], tol: float
) -> tuple[Any, Any]:
    whole = {"tol_dev_change": 0.0, "tol_dev_ratio": 1.0, "max_clusters": X.shape[1] + 1}
    path = Slope(tol=tol, max_iter=NO_LIMIT, **settings).path(X, y, alphas=alphas, **whole)
    return np.reshape(path.coefs, (X.shape[1], -1)), np.ravel(path.intercepts)


def ridge(X: Any, y: Any, alpha: float, solver: str, tol: float) -> tuple[Any, Any]:
    return fitted(Ridge(alpha, tol=tol, solver=solver), X, y)
