"""Every loss written out plainly, and its minimum by cvxpy."""

from functools import cached_property

import numpy as np
from scipy.special import expit, logsumexp, softmax, xlogy

from dask_ol2 import OrderedPenalty, sequences
from tests.minima.problems import any_loss
from tests.reference import dense, penalty_value, regression

LOSSES = ["squared", "logistic", "poisson", "multinomial"]
CLASSES = 3


def study(loss, n, p, seed=0, density=None):
    """A matrix, and a target that is drawn from a model with this loss."""
    rng, (A, b) = np.random.default_rng([seed, 1]), regression(n, p, seed, density)
    score = (b - b.mean()) / b.std()
    if loss == "logistic":
        b = rng.random(n) < expit(1.5 * score)
    elif loss == "poisson":
        b = rng.poisson(np.exp(0.7 + 0.7 * score))
    elif loss == "multinomial":
        b = (np.outer(score, [-1, 0, 1]) + rng.gumbel(size=(n, CLASSES))).argmax(axis=1)
    return A, b.astype(float)


def net(loss, columns, l1, l2):
    weights = sequences.bh(columns * (CLASSES if loss == "multinomial" else 1))
    return OrderedPenalty(l1 * weights, l2 * weights)


def losses(loss, y, scores):
    """Of each row, for scores of shape (n, K)."""
    eta = scores[:, 0]
    if loss == "multinomial":
        return logsumexp(scores, axis=1) - scores[np.arange(len(y)), y.astype(int)]
    if loss == "poisson":
        return np.exp(eta) - y * eta + xlogy(y, y) - y
    return np.logaddexp(0, eta) - y * eta if loss == "logistic" else (y - eta) ** 2 / 2


def probabilities(scores):
    return softmax(scores, axis=1)


class LossReference:
    """It takes the arguments of `solve`."""

    def __init__(self, A, b, penalty, loss="squared", fit_intercept=False, **options):
        self.A, self.b, self.loss, self.intercept = dense(A), dense(b), loss, fit_intercept
        (n, p), given = self.A.shape, {k: v for k, v in options.items() if v is not None}
        self.w, self.offset = (
            given.get("sample_weight", np.ones(n)),
            given.get("offset", np.zeros(n)),
        )
        self.positive = given.get("positive", False)
        self.kept = np.delete(np.arange(p), given.get("unpenalized", []))
        self.weights = (penalty.l1, penalty.l2, isinstance(penalty, OrderedPenalty))
        mean = np.average(self.A, axis=0, weights=self.w)
        std = np.sqrt(np.average((self.A - mean) ** 2, axis=0, weights=self.w))
        varies = np.ptp(self.A[self.w > 0], axis=0) > 0
        self.scale = np.where(varies & given.get("standardize", False), std, 1.0)

    def objective(self, coef, intercept):
        coef = np.atleast_2d(coef)
        scores = self.A @ coef.T + intercept + self.offset[:, None]
        x = (coef * self.scale)[:, self.kept].ravel()
        assert not self.positive or x.min() >= 0
        return self.w @ losses(self.loss, self.b, scores) + penalty_value(x, *self.weights)

    @cached_property
    def solution(self):
        data = self.A / self.scale, self.b, self.w, self.offset
        form = self.intercept, self.kept, self.positive
        point = any_loss(self.loss, *data, *form, *self.weights)
        coef, intercept = point[:, :-1] / self.scale, point[:, -1]
        if self.positive:
            coef[:, self.kept] = np.maximum(coef[:, self.kept], 0)
        return coef, intercept

    @cached_property
    def minimum(self):
        """At least the true one."""
        return self.objective(*self.solution)

    def check(self, fit, tol=1e-6):
        """The fit is certified, its objective is true, and its gap covers its distance to cvxpy."""
        actual = self.objective(fit.coef, fit.intercept)
        assert fit.converged
        assert fit.gap <= tol
        np.testing.assert_allclose(fit.objective, actual, rtol=1e-8)
        assert actual - self.minimum <= (fit.gap + 1e-11) * actual
        assert self.minimum <= actual * (1 + 1e-5)  # or the reference itself is no good
