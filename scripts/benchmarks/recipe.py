"""The plain recipe that `OrderedSelector` started from, as a floor for the features that it finds.

It was stated for least squares. For another loss, its unpenalised fit gives Wald tests.
"""

from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit, softmax

import dask_ol2 as ol2

HALVINGS, STRENGTH, PRUNED_AT, GROUPED_AT, LEAST_FREQUENCY = 10, 0.55, 0.7, 0.6, 0.4
MEANS = {
    "squared": lambda scores: scores,
    "logistic": expit,
    "poisson": lambda scores: np.exp(np.minimum(scores, 30)),
    "multinomial": lambda scores: softmax(scores, axis=1),
}


def standardised(X: Any) -> Any:
    deviations = X.std(axis=0)
    return (X - X.mean(axis=0)) / np.where(deviations > 1e-12, deviations, np.inf)


def _encoded(y: Any, loss: str) -> Any:
    return np.eye(y.max() + 1)[y] if loss == "multinomial" else 1.0 * y[:, None]


def _proposed(X: Any, y: Any, loss: str) -> Any:
    """SLOPE's coefficients, with a row for each score."""
    targets, (rows, p) = _encoded(y, loss), X.shape
    weights, means = ol2.sequences.bh(p * targets.shape[1], 0.1), targets.mean(axis=0)
    for _ in range(2):
        l1 = STRENGTH * np.sqrt(np.mean((targets - means) ** 2) * rows) * weights
        fit = ol2.solve(X, y, ol2.OrderedPenalty(l1=l1), loss=loss, fit_intercept=True, tol=1e-5)
        means = MEANS[loss](X @ np.atleast_2d(fit.coef).T + fit.intercept)
    return np.atleast_2d(fit.coef)


def _pruned(X: Any, coefs: Any) -> Any:
    sizes, kept = np.abs(coefs).max(axis=0), []
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    is_alike = np.abs(X[:, order].T @ X[:, order]) >= PRUNED_AT * len(X)
    for k in range(order.size):
        if len(kept) < len(X) // 4 and not is_alike[k, kept].any():
            kept.append(k)
    return order[kept]


def _p_values(X: Any, y: Any, loss: str, proposed: Any) -> Any:
    """One-sided, for each column's coefficients in the direction of the `proposed` ones."""
    A, targets = np.c_[np.ones(len(X)), X], _encoded(y, loss)
    (rows, k), outputs = A.shape, targets.shape[1]
    coefs = np.zeros((outputs, k))
    coefs[0, 0] = np.log(y.mean()) if loss == "poisson" else 0.0
    for _ in range(1 if loss == "squared" else 25):
        means = MEANS[loss](A @ coefs.T)
        curvature = np.eye(outputs) * (np.ones_like(means) if loss == "squared" else means)[:, None]
        if loss in ("logistic", "multinomial"):
            curvature -= means[:, None] * means[:, :, None]
        hessian = np.block([[A.T * each @ A for each in line] for line in curvature.T])
        inverse = np.linalg.inv(hessian + 1e-6 * np.eye(len(hessian)))
        step = (inverse @ ((targets - means).T @ A).ravel()).reshape(coefs.shape)
        coefs += step if loss == "squared" else step / max(1, np.abs(A @ step.T).max() / 3)
        if np.abs(step).max() < 1e-4:
            break
    contrasts = proposed - proposed.mean(axis=0) * (outputs > 1)
    blocks = np.einsum("ajbj->abj", inverse.reshape(outputs, k, outputs, k))[..., 1:]
    errors = np.sqrt(np.einsum("aj,abj,bj->j", contrasts, blocks, contrasts))
    z = (contrasts * coefs[:, 1:]).sum(axis=0) / errors
    if loss != "squared":
        return stats.norm.sf(z)
    return stats.t.sf(z / np.sqrt(np.sum((y - A @ coefs[0]) ** 2) / (rows - k)), rows - k)


def _leaders(X: Any, found: Any) -> list[int]:
    """`found` says which columns each split found."""
    counts, leaders = found.sum(axis=0), []
    left = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    is_near = np.abs(X[:, left].T @ X[:, left]) >= GROUPED_AT * len(X)
    while left.size:
        is_member = is_near[0]
        if found[:, left[is_member]].any(axis=1).mean() >= LEAST_FREQUENCY:
            leaders.append(int(left[0]))
        left, is_near = left[~is_member], is_near[np.ix_(~is_member, ~is_member)]
    return leaders


def leaders(X: Any, y: Any, loss: str, fdrs: tuple[float, ...], seed: int) -> list[list[int]]:
    """At each rate, for standardised columns."""
    rng, found = np.random.default_rng(seed), np.zeros((len(fdrs), 2 * HALVINGS, X.shape[1]), bool)
    cuts = [np.array_split(rng.permutation(len(X)), 2) for _ in range(HALVINGS)]
    for split, (first, second) in enumerate(pair for cut in cuts for pair in (cut, cut[::-1])):
        half = standardised(X[first])
        coefs = _proposed(half, y[first], loss)
        if (kept := _pruned(half, coefs)).size:
            p_values = _p_values(X[np.ix_(second, kept)], y[second], loss, coefs[:, kept])
            found[:, split, kept] = stats.false_discovery_control(p_values) <= np.c_[list(fdrs)]
    return [_leaders(X, own) for own in found]
